"""A study's runs as scikit-learn's candidates, and what a search tells of those: `cv_results_` and the failures."""

from __future__ import annotations

import math
import warnings
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.stats import rankdata
from sklearn.exceptions import FitFailedWarning

from flowbo import FlowboWarning, Run
from flowbo.sklearn.outcomes import FIT, TIMES, Outcome
from flowbo.sklearn.spaces import Dimension
from flowbo.sklearn.stages import FOLD, SHARE, Stages

_MOST_CAUSES = 5
_CALLER_OF_FIT = 3


@dataclass
class Candidate:
    """One setting of the estimator, with what it gave on the folds that it has had.

    Attributes:
        configuration: The setting as the study has it.
        params: The setting as scikit-learn has it.
        outcomes: What it gave, by fold.
        failed_runs: The runs that failed, by fold. After one, the study gives the candidate no more folds.
    """

    configuration: dict[str, dict[str, Any]]
    params: dict[str, Any]
    outcomes: dict[int, Outcome] = field(default_factory=dict)
    failed_runs: dict[int, Run] = field(default_factory=dict)


def candidates_of(runs: Iterable[Run], dimensions: list[Dimension], stages: Stages) -> list[Candidate]:
    """Return the candidates in today's space that were scored on a whole fold or failed on one, oldest first."""
    found: dict[object, Candidate] = {}
    for run in filter(stages.is_fit, runs):
        if share_of(run) < 1 or (configuration := stages.completed(run.params)) is None:
            continue
        chosen = {label: value for values in configuration.values() for label, value in values.items()}
        # A run holds the very option that was declared, which may be neither hashable nor comparable.
        key = frozenset((label, repr(value) if np.isscalar(value) else id(value)) for label, value in chosen.items())
        params = {item.name: item.value(chosen[item.label]) for item in dimensions if item.label in chosen}
        candidate = found.setdefault(key, Candidate(configuration, params))
        fold = next(values[FOLD] for values in run.params.values() if FOLD in values)
        candidate.outcomes[fold] = Outcome.of(run)
        candidate.failed_runs.pop(fold, None)
        if run.status != "ok":
            candidate.failed_runs[fold] = run
    return list(found.values())


def share_of(run: Run) -> float:
    """Return the share of its fold's training rows that a run had."""
    return float(next((values[SHARE] for values in run.params.values() if SHARE in values), 1))


def likely_means(candidates: list[Candidate], key: str, folds: int, error_score: float) -> list[float]:
    """Return each candidate's mean score, allowing for some folds being harder. With no finite score it is -inf."""
    scores = _table(candidates, key, folds, error_score)
    is_known, offsets = np.isfinite(scores), np.zeros(folds)
    scores[~is_known] = np.nan
    is_linking = is_known & (is_known.sum(1, keepdims=True) > 1)
    for _ in range(10):
        means = np.nansum(scores - offsets, 1) / is_known.sum(1).clip(1)
        offsets = np.where(is_linking, scores - means[:, None], 0).sum(0) / is_linking.sum(0).clip(1)
    return list(np.where(is_known.any(1), means, -np.inf))


def cv_results(candidates: list[Candidate], folds: int, error_score: float, keys: list[str]) -> dict[str, Any]:
    """Return `cv_results_`. Only a candidate that has had every fold has a mean, and the others share the last rank."""
    results: dict[str, Any] = {}
    for key in TIMES:
        times = np.ma.masked_invalid(_table(candidates, key, folds, np.nan))
        results |= {f"mean_{key}": times.mean(1).filled(np.nan), f"std_{key}": times.std(1).filled(np.nan)}
    for name in dict.fromkeys(name for item in candidates for name in item.params):
        results[f"param_{name}"] = _masked([item.params for item in candidates], name)
    results["params"] = [item.params for item in candidates]
    is_whole = np.array([len(item.outcomes) == folds for item in candidates])
    for key in keys:
        scores = _table(candidates, key, folds, error_score)
        with np.errstate(invalid="ignore"):  # A score may be infinite.
            means, deviations = (np.where(is_whole, part, np.nan) for part in (scores.mean(1), scores.std(1)))
        results |= {f"split{fold}_{key}": scores[:, fold] for fold in range(folds)}
        results |= {f"mean_{key}": means, f"std_{key}": deviations}
        if key.startswith("test_"):
            results[f"rank_{key}"] = rankdata(-np.nan_to_num(means, nan=-np.inf), method="min").astype(np.int32)
    return results


def report_failures(candidates: list[Candidate], key: str, error_score: float) -> None:
    """Warn of the folds that failed, as scikit-learn's searches do. `key` is the score that is maximised.

    Raises:
        ValueError: Every fit failed.
    """
    outcomes = [outcome for item in candidates for outcome in item.outcomes.values()]
    fits = [outcome.failures[FIT] for outcome in outcomes if FIT in outcome.failures]
    scorings = [text for outcome in outcomes for place, text in outcome.failures.items() if place != FIT]
    if len(fits) == len(outcomes):
        raise ValueError(f"All the {len(fits)} fits failed. Set error_score='raise' to debug them.{_causes(fits)}")
    if fits:
        message = f"{len(fits)} fits failed out of {len(outcomes)}, and their scores are {error_score}.{_causes(fits)}"
        warnings.warn(message, FitFailedWarning, _CALLER_OF_FIT)
    if scorings:
        message = f"Scoring failed {len(scorings)} times, and those scores are {error_score}.{_causes(scorings)}"
        warnings.warn(message, UserWarning, _CALLER_OF_FIT)
    if odd := {name for item in outcomes for name, score in item.scores.items() if not math.isfinite(score)}:
        warnings.warn(f"Some scores are non-finite, in {', '.join(sorted(odd))}.", UserWarning, _CALLER_OF_FIT)
    stored = {item.scores[key] for item in outcomes if item.has_failed(key) and key in item.scores}
    if others := sorted(stored - {error_score}):
        message = (
            f"The study at path= has failed folds from a search with error_score={others[0]:g}. The results give them "
            f"{error_score}, but study_ still ranks them by the earlier value. Use another path to search afresh."
        )
        warnings.warn(message, FlowboWarning, _CALLER_OF_FIT)


def _causes(errors: Iterable[str]) -> str:
    return "".join(f"\n\n{count} failed with:\n{error}" for error, count in Counter(errors).most_common(_MOST_CAUSES))


def _table(candidates: list[Candidate], key: str, folds: int, error_score: float) -> Any:
    """Return one score or time as an array (candidates, folds), with NaN for the folds that were not run."""
    table = np.full((len(candidates), folds), np.nan)
    for row, item in zip(table, candidates, strict=True):
        row[list(item.outcomes)] = [outcome.value(key, error_score) for outcome in item.outcomes.values()]
    return table


def _masked(rows: list[dict[str, Any]], name: str) -> Any:
    """Return one parameter's value in each row, masked where a row lacks it."""
    values = [row[name] for row in rows if name in row]
    is_numeric = all(type(value) in (int, float) for value in values)
    column = np.ma.masked_all(len(rows), np.array(values).dtype if is_numeric else object)
    for index, row in enumerate(rows):
        if name in row:
            column[index] = row[name]
    return column
