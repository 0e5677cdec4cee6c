"""The estimator that takes the place of `RandomizedSearchCV`."""

from __future__ import annotations

import math
import os
import time
from collections.abc import Callable, Mapping
from datetime import timedelta
from numbers import Integral, Real
from typing import Any, ClassVar

import joblib
import numpy as np
from sklearn.base import is_classifier
from sklearn.metrics import check_scoring
from sklearn.model_selection import check_cv
from sklearn.model_selection._search import BaseSearchCV
from sklearn.utils import check_random_state, get_tags, indexable
from sklearn.utils._param_validation import StrOptions

from flowbo import Study, UsageError, Versioned
from flowbo.imports.cells import parse
from flowbo.imports.tables import raw_rows
from flowbo.sklearn.candidates import Candidate, cv_results, report_failures
from flowbo.sklearn.fitting import Fitting
from flowbo.sklearn.outcomes import ALIASED, FIT, SEVERAL, Outcome
from flowbo.sklearn.scoring import Data, Metadata, Scoring, configured, score_whole
from flowbo.sklearn.spaces import SPACE, Dimension, read_spaces
from flowbo.sklearn.stages import Conduct, Stages, build_stages
from flowbo.study.learning import is_table, listed_sources

_MOST_FOLDS = 1000


class FlowSearchCV(BaseSearchCV):
    """Like `RandomizedSearchCV`, but it reuses each step's output and drops a poor candidate after a fold or two.

    It has the usual attributes, and the methods of the best estimator. `cv_results_` has NaN for the folds that were
    not run.

    Args:
        estimator: An estimator. Each step of a `Pipeline` becomes a node.
        param_distributions: A list, a distribution or a flowbo range by parameter name, or a list of such dicts.
        n_iter: It makes at most this many fits of the last step for each fold.
        budget: Seconds to search for, or a timedelta, in place of `n_iter`. One candidate is always completed.
        scoring: The scorer or scorers, as for `RandomizedSearchCV`.
        cv: The splitter or the number of folds, as for `RandomizedSearchCV`. It may give up to 1,000 splits.
        n_jobs: The number of local worker processes.
        refit: Whether to fit the best candidate on all rows. With several scorers it names the one to maximise.
        random_state: It fixes the first candidates. Later ones depend on measured times too.
        error_score: The score of a fold that cannot be fitted or scored, or "raise".
        return_train_score: Whether `cv_results_` also has scores on the training rows.
        pre_dispatch: It is accepted, and has no effect.
        path: A folder for the study, so that `fit` carries on where it stopped.
        resource: With "n_samples", candidates are also tried on shares of the training rows, for a share of a fit.
        learn_from: Results that guide the search, as for a `Study`: the `path` or the `cv_results_` of another one.
        cache: A folder through which several searches share their fits.
        verbose: Above 0, the study shows its progress.

    Attributes:
        study_: The `flowbo.Study`. It is left out when the search is pickled.

    Example:
        >>> from sklearn.datasets import load_iris
        >>> from sklearn.pipeline import make_pipeline
        >>> from sklearn.preprocessing import StandardScaler
        >>> from sklearn.svm import SVC
        >>> from flowbo.sklearn import FlowSearchCV
        >>> pipeline = make_pipeline(StandardScaler(), SVC())
        >>> search = FlowSearchCV(pipeline, {"svc__C": [0.01, 1.0]}, n_iter=2, cv=2).fit(*load_iris(return_X_y=True))
        >>> search.best_params_
        {'svc__C': 1.0}
    """

    _parameter_constraints: ClassVar[dict[str, Any]] = {
        **BaseSearchCV._parameter_constraints,
        "param_distributions": [Mapping, list, tuple],
        "n_iter": [Integral],
        "budget": [Real, timedelta, None],
        "random_state": ["random_state"],
        "pre_dispatch": [Integral, str, None],
        "path": [str, os.PathLike, None],
        "resource": [StrOptions({"n_samples"}), None],
        "learn_from": "no_validation",
        "cache": "no_validation",
    }

    def __init__(
        self,
        estimator: Any,
        param_distributions: Any,
        *,
        n_iter: int = 10,
        budget: float | timedelta | None = None,
        scoring: Any = None,
        cv: Any = None,
        n_jobs: int | None = None,
        refit: Any = True,
        random_state: Any = None,
        error_score: Any = np.nan,
        return_train_score: bool = False,
        pre_dispatch: Any = None,
        path: str | os.PathLike[str] | None = None,
        resource: str | None = None,
        learn_from: object = None,
        cache: Any = None,
        verbose: int = 0,
    ) -> None:
        super().__init__(
            estimator, scoring=scoring, n_jobs=n_jobs, refit=refit, cv=cv, verbose=verbose, pre_dispatch=pre_dispatch,
            error_score=error_score, return_train_score=return_train_score,
        )  # fmt: skip
        self.param_distributions = param_distributions
        self.n_iter = n_iter
        self.budget = budget
        self.random_state = random_state
        self.path = path
        self.resource = resource
        self.learn_from = learn_from
        self.cache = cache

    def fit(self, X: Any, y: Any = None, **params: Any) -> FlowSearchCV:
        """Search, refit the best candidate on all rows, and return this search.

        Args:
            X: The rows.
            y: Their targets, if the estimator needs some.
            **params: Such as `sample_weight` or `groups`. They are handed out as by `RandomizedSearchCV`.

        Raises:
            UsageError: A parameter cannot be set, a fit parameter names no step, `refit` names no scorer, or `n_iter`,
                `budget` or the number of splits is out of range.
            ValueError: Every fit failed. With `error_score="raise"`, the error of a failed fold is raised itself.
        """
        began = time.monotonic()
        self._validate_params()
        seconds, scoring = self._seconds(), Scoring(self.scoring, self._metric(), self.return_train_score)
        scorer, raises = self._scorer(), self.error_score == "raise"
        error_score = math.nan if raises else float(self.error_score)
        dimensions, spaces = read_spaces(self.estimator, self.param_distributions)
        X, y = indexable(X, y)
        metadata = Metadata.of(self, X, params)
        data = Data(X, y, self._splits(X, y, metadata.split))
        conduct = Conduct(metadata, scoring.key, error_score, is_classifier=is_classifier(self.estimator))
        folds, has_shares = len(data.splits), self.resource is not None
        stages = build_stages(self.estimator, dimensions, spaces, data, scoring, conduct, has_shares=has_shares)
        study, workers = self._study(dimensions, stages, scoring.key), joblib.effective_n_jobs(self.n_jobs)
        most_fits = self.n_iter * folds if self.budget is None else math.inf
        deadline = began + seconds - study.spent / workers
        fitting = Fitting(study, dimensions, stages, scoring, folds, most_fits, deadline, error_score, raises)
        candidates = fitting.run(workers, is_shown=self.verbose > 0)

        def score(candidate: Candidate, fold: int) -> Outcome:
            return score_whole(self.estimator, candidate.params, data, fold, scoring, metadata, raises=raises)

        if raises:
            _raise_failure(candidates, score)
        if not any(len(item.outcomes) == folds for item in candidates):
            for leader in fitting.ranked(candidates)[:1]:
                _complete(leader, folds, score)
        report_failures(candidates, scoring.key, error_score)
        self.study_, self.scorer_, self.n_splits_ = study, scorer, folds
        self._note_results(candidates, scoring.metric, error_score)
        if self.refit:
            self._refit(X, y, metadata.fit)
        return self

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = get_tags(self.estimator).target_tags.multi_output
        return tags

    def __getstate__(self) -> dict[str, Any]:
        state = dict(super().__getstate__())
        return state | {"study_": None} if "study_" in state else state

    def _seconds(self) -> float:
        seconds = self.budget.total_seconds() if isinstance(self.budget, timedelta) else self.budget
        if self.n_iter < 1 or not (seconds is None or 0 <= seconds < math.inf):
            raise UsageError(
                f"n_iter must be 1 or more and budget some seconds or None, not {self.n_iter!r} and {self.budget!r}."
            )
        return math.inf if seconds is None else seconds

    def _metric(self) -> str:
        """Return the name of the score to maximise."""
        if not isinstance(self.scoring, list | tuple | dict):
            return self.refit if isinstance(self.refit, str) and callable(self.scoring) else "score"
        if self.refit is True or (isinstance(self.refit, str) and self.refit not in self.scoring) or not self.scoring:
            raise UsageError(
                f"With several scorers, refit must name the one to maximise. Choose from {list(self.scoring)}."
            )
        return self.refit if isinstance(self.refit, str) else next(iter(self.scoring))

    def _scorer(self) -> Any:
        """Return `scorer_`, which is a dict of scorers by name if there are several."""
        scorer = check_scoring(self.estimator, self.scoring)
        if not isinstance(self.scoring, list | tuple | dict):
            return scorer
        named = self.scoring if isinstance(self.scoring, dict) else {name: name for name in self.scoring}
        return {name: check_scoring(self.estimator, scoring) for name, scoring in named.items()}

    def _splits(self, X: Any, y: Any, params: Mapping[str, Any]) -> list[tuple[Any, Any]]:
        cv = check_cv(self.cv, y, classifier=is_classifier(self.estimator))
        count = cv.get_n_splits(X, y, **params)
        if not 0 < count <= _MOST_FOLDS:
            raise UsageError(f"cv gives {count:,} splits, and it must give 1 to {_MOST_FOLDS:,}. Use KFold.")
        return list(cv.split(X, y, **params))

    def _study(self, dimensions: list[Dimension], stages: Stages, key: str) -> Study:
        # What is not kept need not be recognised again, which spares hashing the data.
        is_kept = self.path is not None or self.cache is not None
        inputs = {name: value if is_kept else Versioned(value, "1") for name, value in stages.inputs.items()}
        study = Study(
            stages.nodes.values(),
            direction="maximize",
            objective=f"{stages.last}.{key}",
            inputs=inputs,
            path=self.path,
            seed=int(check_random_state(self.random_state).randint(2**31 - 1)),
            learn_from=_as_sources(self.learn_from, dimensions, stages),
            cache=self.cache,
        )
        # The stages' signatures have no defaults, and hints come before those.
        is_hinted = len(study._session.observations.hints.leaders) > 0
        if not is_hinted and (settings := _own_settings(self.estimator, dimensions, stages)):
            study.enqueue(settings)
        return study

    def _score_names(self, candidates: list[Candidate], metric: str) -> list[str] | None:
        """Return the names of several scores, or None for a lone one. Only its results show what a function gives."""
        if isinstance(self.scorer_, dict):
            return list(self.scorer_)
        outcomes = [outcome for item in candidates for outcome in item.outcomes.values()]
        names = list(dict.fromkeys(key.partition("_")[2] for outcome in outcomes for key in outcome.keys))
        marks = {name for outcome in outcomes for name in outcome.scores}
        if not names or ("score" in names and SEVERAL not in marks):
            return None
        names = [name for name in names if name != metric or ALIASED not in marks]
        self._check_refit_for_multimetric(names)
        return names

    def _note_results(self, candidates: list[Candidate], metric: str, error_score: float) -> None:
        """Set `cv_results_`, and the attributes of the best candidate among those that have had every fold."""
        names = self._score_names(candidates, metric)
        parts = ["test", "train"] if self.return_train_score else ["test"]
        keys = [f"{part}_{name}" for name in names or ["score"] for part in parts]
        self.multimetric_ = names is not None
        self.cv_results_ = results = cv_results(candidates, self.n_splits_, error_score, keys)
        if not self.refit and self.multimetric_:
            return
        name = metric if self.multimetric_ else "score"
        whole = [index for index, item in enumerate(candidates) if len(item.outcomes) == self.n_splits_]
        offered = cv_results([candidates[index] for index in whole], self.n_splits_, error_score, keys)
        self.best_index_ = whole[self._select_best_index(self.refit, name, offered)]
        self.best_params_ = results["params"][self.best_index_]
        if not callable(self.refit):
            self.best_score_ = results[f"mean_test_{name}"][self.best_index_]

    def _refit(self, X: Any, y: Any, params: Mapping[str, Any]) -> None:
        estimator, began = configured(self.estimator, self.best_params_), time.perf_counter()
        rows = [X] if y is None else [X, y]
        estimator.fit(*rows, **params)
        self.best_estimator_, self.refit_time_ = estimator, time.perf_counter() - began
        if hasattr(estimator, "feature_names_in_"):
            self.feature_names_in_ = estimator.feature_names_in_


def _raise_failure(candidates: list[Candidate], score: Callable[[Candidate, int], Outcome]) -> None:
    """Raise the error of the last fold that failed, if any. A run keeps only its text, so the fold is scored again."""
    failed = [(item, fold) for item in candidates for fold, outcome in item.outcomes.items() if outcome.failures]
    if failed:
        candidate, fold = failed[-1]
        score(candidate, fold)
        raise ValueError("\n".join(candidate.outcomes[fold].failures.values()))


def _complete(candidate: Candidate, folds: int, score: Callable[[Candidate, int], Outcome]) -> None:
    """Score a candidate on the folds that the study left after a failure. If no fit works, they are not added."""
    rest = {fold: score(candidate, fold) for fold in range(folds) if fold not in candidate.outcomes}
    if not all(FIT in outcome.failures for outcome in (rest | candidate.outcomes).values()):
        candidate.outcomes |= rest


def _own_settings(estimator: Any, dimensions: list[Dimension], stages: Stages) -> dict[str, dict[str, Any]]:
    """Return those of an estimator's own settings that lie in the space that fits them best, as a configuration."""
    own = estimator.get_params()
    chosen = {item.label: item.chosen(own[item.name]) for item in dimensions if item.name in own}
    chosen = {label: value for label, value in chosen.items() if value is not ...}

    def labels(space: int) -> list[str]:
        return [item.label for item in dimensions if item.spaces is None or space in item.spaces]

    spaces = sorted({space for item in dimensions for space in item.spaces or ()}) or [0]
    space = max(spaces, key=lambda space: sum(label in chosen for label in labels(space)) / max(len(labels(space)), 1))
    if not (chosen := {label: chosen[label] for label in labels(space) if label in chosen}):
        return {}
    chosen[SPACE] = space
    return {
        node: {label: chosen[label] for label in ranges if label in chosen} for node, ranges in stages.ranges.items()
    }


def _as_sources(given: object, dimensions: list[Dimension], stages: Stages) -> object:
    """Return `learn_from` for the study, with its tables translated from scikit-learn's names and values."""
    if given is False:
        return False
    return [_translated(item, dimensions, stages) if is_table(item) else item for item in listed_sources(given)]


def _translated(table: object, dimensions: list[Dimension], stages: Stages) -> list[dict[Any, object]]:
    """Return the rows of a table with the study's name for each parameter, and a position where it tunes one."""
    owners = {label: node for node, ranges in stages.ranges.items() for label in ranges}
    names = {key: item.name for item in dimensions for key in (item.name, f"param_{item.name}")}
    rows = [dict(row) for _, row in raw_rows(table, "learn_from")]
    for row in rows:
        cells = {name: row.pop(key) for key, name in names.items() if key in row}
        for item in (item for item in dimensions if item.name in cells):
            value = item.chosen(parse(cells[item.name])) if item.table else cells[item.name]
            row[f"{owners[item.label]}.{item.label}"] = None if value is ... else value
    return rows
