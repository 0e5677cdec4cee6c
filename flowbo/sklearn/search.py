"""The estimator that takes the place of `RandomizedSearchCV`."""

from __future__ import annotations

import math
import os
import time
import warnings
from collections import Counter
from collections.abc import Mapping
from datetime import timedelta
from numbers import Integral, Real
from typing import Any, ClassVar

import joblib
import numpy as np
from sklearn.base import clone, is_classifier
from sklearn.exceptions import FitFailedWarning
from sklearn.metrics import check_scoring
from sklearn.model_selection import check_cv, cross_validate
from sklearn.model_selection._search import BaseSearchCV
from sklearn.utils import check_random_state, get_tags, indexable

from flowbo import Study, UsageError, Versioned
from flowbo.sklearn.candidates import Candidate, cv_results
from flowbo.sklearn.fitting import Tuning
from flowbo.sklearn.spaces import read_spaces
from flowbo.sklearn.stages import Data, Scoring, build_nodes

_MOST_FOLDS = 1000


class FlowSearchCV(BaseSearchCV):
    """Like `RandomizedSearchCV`, but it reuses each step's output and drops a poor candidate after a fold or two.

    Only the arguments that differ are listed. `pre_dispatch` is accepted and has no effect.

    Args:
        n_iter: It makes at most this many fits of the last step for each fold.
        budget: Seconds to search for, or a timedelta, in place of `n_iter`. One candidate is always completed.
        path: A folder for the study, so that `fit` carries on where it stopped.
        verbose: Above 0, the study shows its progress.

    Attributes:
        study_: The `flowbo.Study`. It is left out when the search is pickled.
    """

    _parameter_constraints: ClassVar[dict[str, Any]] = {
        **BaseSearchCV._parameter_constraints,
        "param_distributions": [Mapping, list, tuple],
        "n_iter": [Integral],
        "budget": [Real, timedelta, None],
        "random_state": ["random_state"],
        "pre_dispatch": [Integral, str, None],
        "path": [str, os.PathLike, None],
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
        verbose: int = 0,
    ) -> None:
        super().__init__(
            estimator, scoring=scoring, n_jobs=n_jobs, refit=refit, cv=cv, verbose=verbose, pre_dispatch=pre_dispatch,
            error_score=error_score, return_train_score=return_train_score,
        )  # fmt: skip
        self.param_distributions, self.n_iter, self.budget = param_distributions, n_iter, budget
        self.random_state, self.path = random_state, path

    def fit(self, X: Any, y: Any = None, **params: Any) -> FlowSearchCV:
        """Search, and refit the best candidate on all rows. `groups` goes to `cv`, and any other parameter to `fit`."""
        began = time.monotonic()
        self._validate_params()
        seconds, scoring = self._seconds(), Scoring(self.scoring, self._metric(), self.return_train_score)
        scorer = self._scorer()
        dimensions, spaces = read_spaces(self.estimator, self.param_distributions)
        X, y, groups = indexable(X, y, params.pop("groups", None))
        data = Data(X, y, self._splits(X, y, groups))
        nodes, inputs = build_nodes(self.estimator, dimensions, spaces, data, scoring, params)
        last, key, folds = list(nodes)[-1], f"test_{scoring.metric}", len(data.splits)
        study = Study(
            nodes.values(),
            direction="maximize",
            objective=f"{last}.{key}",
            # What is not kept need not be recognised again, which spares hashing the data.
            inputs={name: Versioned(value, "1") if self.path is None else value for name, value in inputs.items()},
            path=self.path,
            seed=int(check_random_state(self.random_state).randint(2**31 - 1)),
        )
        workers = joblib.effective_n_jobs(self.n_jobs)
        most_fits, deadline = (
            self.n_iter * folds if self.budget is None else math.inf,
            began + seconds - study.spent / workers,
        )
        tuning = Tuning(study, dimensions, last, key, folds, most_fits, deadline, self.error_score == "raise")
        candidates = tuning.run(workers, is_shown=self.verbose > 0)
        self._report_failures(candidates, data, params)
        self.study_, self.scorer_, self.n_splits_ = study, scorer, folds
        self._note_results(candidates, scoring.metric)
        if self.refit:
            self._refit(X, y, params)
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
        if not isinstance(self.scoring, list | tuple | dict):
            return self.refit if isinstance(self.refit, str) and callable(self.scoring) else "score"
        if self.refit is True or (isinstance(self.refit, str) and self.refit not in self.scoring) or not self.scoring:
            raise UsageError(
                f"With several scorers, refit must name the one to maximise. Choose from {list(self.scoring)}."
            )
        return self.refit if isinstance(self.refit, str) else next(iter(self.scoring))

    def _scorer(self) -> Any:
        scorer = check_scoring(self.estimator, self.scoring)
        if not isinstance(self.scoring, list | tuple | dict):
            return scorer
        named = self.scoring if isinstance(self.scoring, dict) else {name: name for name in self.scoring}
        return {name: check_scoring(self.estimator, scoring) for name, scoring in named.items()}

    def _splits(self, X: Any, y: Any, groups: Any) -> list[tuple[Any, Any]]:
        cv = check_cv(self.cv, y, classifier=is_classifier(self.estimator))
        count = cv.get_n_splits(X, y, groups)
        if not 0 < count <= _MOST_FOLDS:
            raise UsageError(f"cv gives {count:,} splits, and it must give 1 to {_MOST_FOLDS:,}. Use KFold.")
        return list(cv.split(X, y, groups))

    def _report_failures(self, candidates: list[Candidate], data: Data, params: dict[str, Any]) -> None:
        failed = [(item, fold, error) for item in candidates for fold, error in item.errors.items()]
        if failed and self.error_score == "raise":
            # A run keeps only the text of its error, so the fit is made once more for the exception itself.
            item, fold, error = failed[-1]
            estimator = clone(self.estimator).set_params(**clone(item.params, safe=False))
            cv = [data.splits[fold]]
            cross_validate(estimator, data.X, data.y, scoring=self.scoring, cv=cv, params=params, error_score="raise")
            raise ValueError(error)
        causes = Counter(error for _, _, error in failed).most_common(5)
        details = "".join(f"\n\n{count} failed with:\n{error}" for error, count in causes)
        if not any(len(item.scores) == len(data.splits) for item in candidates):
            raise ValueError(f"All the {len(failed)} fits failed. Set error_score='raise' to debug them.{details}")
        if failed:
            warnings.warn(
                f"{len(failed)} fits failed, and their candidates were dropped.{details}", FitFailedWarning, 3
            )

    def _note_results(self, candidates: list[Candidate], metric: str) -> None:
        scores = next(scores for item in candidates for scores in item.scores.values())
        self.multimetric_ = isinstance(self.scorer_, dict) or "test_score" not in scores
        alias = None if self.multimetric_ or metric == "score" else metric
        error_score = np.nan if self.error_score == "raise" else self.error_score
        self.cv_results_ = results = cv_results(candidates, self.n_splits_, error_score, alias)
        if callable(self.refit):
            whole = [index for index, item in enumerate(candidates) if len(item.scores) == self.n_splits_]
            offered = cv_results([candidates[index] for index in whole], self.n_splits_, error_score, alias)
            self.best_index_ = whole[self.refit(offered)]
        elif self.refit or not self.multimetric_:
            name = metric if self.multimetric_ else "score"
            self.best_index_ = int(results[f"rank_test_{name}"].argmin())
            self.best_score_ = results[f"mean_test_{name}"][self.best_index_]
        else:
            return
        self.best_params_ = results["params"][self.best_index_]

    def _refit(self, X: Any, y: Any, params: dict[str, Any]) -> None:
        estimator, began = clone(self.estimator).set_params(**clone(self.best_params_, safe=False)), time.perf_counter()
        estimator.fit(*([X] if y is None else [X, y]), **params)
        self.best_estimator_, self.refit_time_ = estimator, time.perf_counter() - began
        if hasattr(estimator, "feature_names_in_"):
            self.feature_names_in_ = estimator.feature_names_in_
