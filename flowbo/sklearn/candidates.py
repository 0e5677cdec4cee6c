"""A study's runs as scikit-learn's candidates, and those as `cv_results_`."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.stats import rankdata

from flowbo import Run
from flowbo.sklearn.spaces import Dimension
from flowbo.sklearn.stages import FOLD


@dataclass
class Candidate:
    """`configuration` is the study's, and `params` are scikit-learn's. `scores` and `errors` are by fold."""

    configuration: dict[str, dict[str, Any]]
    params: dict[str, Any]
    scores: dict[int, Mapping[str, float]] = field(default_factory=dict)
    errors: dict[int, str] = field(default_factory=dict)


def candidates_of(runs: Iterable[Run], dimensions: list[Dimension], last: str) -> list[Candidate]:
    """Those in today's space that were scored on a fold or failed, oldest first."""
    by_label, found = {item.label: item for item in dimensions}, dict[object, Candidate]()
    for run in (run for run in runs if run.node == last or run.status != "ok"):
        chosen = {label: value for values in run.params.values() for label, value in values.items()}
        fold, tuned = chosen.pop(FOLD), {label: item for label, item in by_label.items() if label in chosen}
        if not all(item.holds(chosen[label]) for label, item in tuned.items()):
            continue
        # A run holds the very option that was declared, which may be neither hashable nor comparable.
        key = frozenset((label, repr(value) if np.isscalar(value) else id(value)) for label, value in chosen.items())
        params = {item.name: item.value(chosen[label]) for label, item in tuned.items()}
        candidate = found.setdefault(key, Candidate({name: dict(part) for name, part in run.params.items()}, params))
        if isinstance(run.value, Mapping):
            candidate.scores[fold] = run.value
            candidate.errors.pop(fold, None)
        else:
            candidate.errors[fold] = run.error or ""
    return list(found.values())


def likely_means(candidates: list[Candidate], key: str, folds: int) -> list[float]:
    """Each one's mean score, allowing for some folds being harder than others."""
    scores = _table(candidates, key, folds, np.nan)
    is_known, offsets = ~np.isnan(scores), np.zeros(folds)
    is_linking = is_known & (is_known.sum(1, keepdims=True) > 1)
    for _ in range(10):
        means = np.nansum(scores - offsets, 1) / is_known.sum(1).clip(1)
        offsets = np.where(is_linking, scores - means[:, None], 0).sum(0) / is_linking.sum(0).clip(1)
    return list(means)


def cv_results(candidates: list[Candidate], folds: int, error_score: float, hidden: str | None) -> dict[str, Any]:
    """Only a candidate that has had every fold has a mean, and the others share the last rank."""
    keys = dict.fromkeys(key for item in candidates for scores in item.scores.values() for key in scores)
    results: dict[str, Any] = {}
    for key in ("fit_time", "score_time"):
        times = np.ma.masked_invalid(_table(candidates, key, folds, np.nan))
        results |= {f"mean_{key}": times.mean(1).filled(np.nan), f"std_{key}": times.std(1).filled(np.nan)}
    for name in dict.fromkeys(name for item in candidates for name in item.params):
        results[f"param_{name}"] = _masked([item.params for item in candidates], name)
    results["params"] = [item.params for item in candidates]
    is_whole = np.array([len(item.scores) == folds for item in candidates])
    for key in (key for key in keys if key.startswith(("test_", "train_")) and key.partition("_")[2] != hidden):
        scores = _table(candidates, key, folds, error_score)
        means = np.where(is_whole, scores.mean(1), np.nan)
        results |= {f"split{fold}_{key}": scores[:, fold] for fold in range(folds)}
        results |= {f"mean_{key}": means, f"std_{key}": np.where(is_whole, scores.std(1), np.nan)}
        if key.startswith("test_"):
            results[f"rank_{key}"] = rankdata(-np.nan_to_num(means, nan=-np.inf), method="min").astype(np.int32)
    return results


def _table(candidates: list[Candidate], key: str, folds: int, error_score: float) -> Any:
    table = np.full((len(candidates), folds), np.nan)
    for row, item in zip(table, candidates, strict=True):
        row[list(item.errors)] = error_score
        row[list(item.scores)] = [scores.get(key, np.nan) for scores in item.scores.values()]
    return table


def _masked(rows: list[dict[str, Any]], name: str) -> Any:
    values = [row[name] for row in rows if name in row]
    is_numeric = all(type(value) in (int, float) for value in values)
    column = np.ma.masked_all(len(rows), np.array(values).dtype if is_numeric else object)
    for index, row in enumerate(rows):
        if name in row:
            column[index] = row[name]
    return column
