"""A study's runs as scikit-learn's candidates, and those as `cv_results_`."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.stats import rankdata

from flowbo import Run
from flowbo.sklearn.outcomes import TIMES, Outcome
from flowbo.sklearn.shares import SHARE
from flowbo.sklearn.spaces import Dimension
from flowbo.sklearn.stages import FOLD, Stages


@dataclass
class Candidate:
    """`configuration` is the study's, and `params` are scikit-learn's.

    `outcomes` are by fold, and so are the `failed_runs`, after which the study gives the candidate no more folds.
    """

    configuration: dict[str, dict[str, Any]]
    params: dict[str, Any]
    outcomes: dict[int, Outcome] = field(default_factory=dict)
    failed_runs: dict[int, Run] = field(default_factory=dict)


def candidates_of(runs: Iterable[Run], dimensions: list[Dimension], stages: Stages) -> list[Candidate]:
    """The candidates in today's space that were scored on a fold or failed, oldest first."""
    found: dict[object, Candidate] = {}
    for run in (run for run in runs if run.node == stages.last or run.status != "ok"):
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
    """The share of its fold's training rows that a run had."""
    return float(next((values[SHARE] for values in run.params.values() if SHARE in values), 1))


def likely_means(candidates: list[Candidate], key: str, folds: int, error_score: float) -> list[float]:
    """Each one's mean score, allowing for some folds being harder than others. With no finite score it is -inf."""
    scores = _table(candidates, key, folds, error_score)
    is_known, offsets = np.isfinite(scores), np.zeros(folds)
    scores[~is_known] = np.nan
    is_linking = is_known & (is_known.sum(1, keepdims=True) > 1)
    for _ in range(10):
        means = np.nansum(scores - offsets, 1) / is_known.sum(1).clip(1)
        offsets = np.where(is_linking, scores - means[:, None], 0).sum(0) / is_linking.sum(0).clip(1)
    return list(np.where(is_known.any(1), means, -np.inf))


def cv_results(candidates: list[Candidate], folds: int, error_score: float, keys: list[str]) -> dict[str, Any]:
    """Only a candidate that has had every fold has a mean, and the others share the last rank."""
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


def _table(candidates: list[Candidate], key: str, folds: int, error_score: float) -> Any:
    table = np.full((len(candidates), folds), np.nan)
    for row, item in zip(table, candidates, strict=True):
        row[list(item.outcomes)] = [outcome.value(key, error_score) for outcome in item.outcomes.values()]
    return table


def _masked(rows: list[dict[str, Any]], name: str) -> Any:
    values = [row[name] for row in rows if name in row]
    is_numeric = all(type(value) in (int, float) for value in values)
    column = np.ma.masked_all(len(rows), np.array(values).dtype if is_numeric else object)
    for index, row in enumerate(rows):
        if name in row:
            column[index] = row[name]
    return column
