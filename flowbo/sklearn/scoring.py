"""Fits and scores an estimator on one fold, as scikit-learn's searches do."""

from __future__ import annotations

import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from numbers import Real
from traceback import format_exc
from typing import Any, NamedTuple

from sklearn.base import clone
from sklearn.metrics import check_scoring
from sklearn.utils.metaestimators import _safe_split
from sklearn.utils.validation import _check_method_params

from flowbo.sklearn.outcomes import ALIASED, FIT, SEVERAL, Outcome


# The fields of Data and Scoring are part of the keys of stored runs, and `_flowbo_digest` stands for the class there.
@dataclass(frozen=True)
class Data:
    """All the rows of a search, and the training and test rows of each fold."""

    _flowbo_digest = "eeac7728985d35a7403b3f4dfc34abe2"

    X: Any
    y: Any
    splits: Sequence[tuple[Any, Any]]


@dataclass(frozen=True)
class Metadata:
    """The keyword arguments of a search's `fit`, by who receives them. Each has its entries for all rows.

    Attributes:
        fit: What the estimator's `fit` receives.
        score: What the scorer receives.
        split: What the splitter receives.
        consumed: The arguments that reach the estimator or the scorer, as they were given. Runs are known by these.
    """

    fit: Mapping[str, Any]
    score: Mapping[str, Any]
    split: Mapping[str, Any]
    consumed: Mapping[str, Any]

    @classmethod
    def of(cls, search: Any, X: Any, given: Mapping[str, Any]) -> Metadata:
        """Hand out the arguments as scikit-learn's own search would, since the rules differ between its versions."""
        checked = _check_method_params(X, given)
        routed = search._get_routed_params_for_fit(checked)
        fit, score = dict(routed.estimator.fit), dict(routed.scorer.score)
        received = {id(value) for value in (*fit.values(), *score.values())}
        consumed = {}
        for name, value in given.items():
            # One None cannot be told from another, and only `groups` goes to the splitter alone.
            is_received = name != "groups" if value is None else id(checked[name]) in received
            if is_received:
                consumed[name] = value
        return cls(fit, score, dict(routed.splitter.split), consumed)


def for_rows(params: Mapping[str, Any], X: Any, rows: Any) -> dict[str, Any]:
    """Return keyword arguments, with those that have an entry for each row of `X` cut down to some `rows`."""
    return dict(_check_method_params(X, params, rows))


class Rows(NamedTuple):
    """The training or the test rows of a fold, and the scorer's arguments for them."""

    X: Any
    y: Any
    params: Mapping[str, Any]

    @property
    def arguments(self) -> tuple[Any, ...]:
        return (self.X,) if self.y is None else (self.X, self.y)


@dataclass(frozen=True)
class Scoring:
    """How a fitted estimator is scored. `scoring` is scikit-learn's, and `metric` names the score to maximise."""

    _flowbo_digest = "1c07e5f47b536240427bb27edc21dd69"

    scoring: Any
    metric: str
    has_train_scores: bool

    @property
    def key(self) -> str:
        return f"test_{self.metric}"

    @property
    def is_several(self) -> bool:
        return isinstance(self.scoring, list | tuple | dict)

    @property
    def needs_pipeline(self) -> bool:
        """Whether the scorer must get the whole Pipeline and the raw rows, and not only its last step."""
        named = getattr(self.scoring, "_scorers", self.scoring)  # check_scoring makes one scorer of several.
        scorers = named.values() if isinstance(named, dict) else [named]
        is_custom = any(callable(item) and not type(item).__module__.startswith("sklearn.") for item in scorers)
        return is_custom or self.has_train_scores

    def outcome(self, fit: Callable[[], Any], test: Rows, train: Rows, *, raises: bool = False) -> Outcome:
        """Score the estimator that `fit` returns. What fails is noted in the outcome, unless it `raises`."""
        began = time.perf_counter()
        try:
            estimator = fit()
        except Exception:
            if raises:
                raise
            return Outcome({"fit_time": time.perf_counter() - began, "score_time": 0.0}, {FIT: format_exc()})
        fitted = time.perf_counter()
        found = self._scored("test", estimator, test, raises)
        times = {"fit_time": fitted - began, "score_time": time.perf_counter() - fitted}
        more = self._scored("train", estimator, train, raises) if self.has_train_scores else Outcome()
        return Outcome({**times, **found.scores, **more.scores}, {**found.failures, **more.failures})

    def _scored(self, part: str, estimator: Any, rows: Rows, raises: bool) -> Outcome:
        """Return the scores on the "test" or the "train" `part` of a fold."""
        try:
            scorer = check_scoring(estimator, self.scoring, raise_exc=raises)
            given = scorer(estimator, *rows.arguments, **rows.params)
        except Exception:
            # One of several scorers that fails gives its traceback. What they raise together is no scorer's failure.
            if raises or self.is_several:
                raise
            return Outcome(failures={part: format_exc()})
        scores, failures = {}, {}
        if not isinstance(given, dict):
            given = {"score": given, self.metric: given}  # A lone score also goes by the name that `refit` gives it.
        elif not self.is_several and self.metric not in given:
            scores = {SEVERAL: 1.0, ALIASED: 1.0}
            given = {**given, self.metric: next(iter(given.values()), None)}
        elif not self.is_several and "score" in given:
            scores = {SEVERAL: 1.0}
        for name, score in given.items():
            if isinstance(score, str) and score.startswith("Traceback"):
                failures[f"{part}_{name}"] = score
            else:
                scores[f"{part}_{name}"] = _number(score, name)
        return Outcome(scores, failures)


def score_whole(
    estimator: Any,
    params: Mapping[str, Any],
    data: Data,
    fold: int,
    scoring: Scoring,
    metadata: Metadata,
    *,
    raises: bool = False,
) -> Outcome:
    """Fit a copy of the estimator with a candidate's `params`, all of its steps at once, and score it."""
    estimator = configured(estimator, params)
    train_rows, test_rows = data.splits[fold]
    X, y = data.X, data.y
    X_train, y_train = _safe_split(estimator, X, y, train_rows)
    X_test, y_test = _safe_split(estimator, X, y, test_rows, train_rows)
    train = Rows(X_train, y_train, for_rows(metadata.score, X, train_rows))
    test = Rows(X_test, y_test, for_rows(metadata.score, X, test_rows))

    def fit() -> Any:
        estimator.fit(*train.arguments, **for_rows(metadata.fit, X, train_rows))
        return estimator

    return scoring.outcome(fit, test, train, raises=raises)


def configured(estimator: Any, params: Mapping[str, Any]) -> Any:
    """Return an unfitted copy of an estimator with a candidate's `params`, which may be estimators themselves."""
    return clone(estimator).set_params(**clone(dict(params), safe=False))


def _number(score: Any, name: str) -> float:
    with suppress(AttributeError, ValueError):
        score = score.item()
    if not isinstance(score, Real):
        raise ValueError(f"scoring must return a number, and for {name!r} it returned {score!r:.80}.")
    return float(score)
