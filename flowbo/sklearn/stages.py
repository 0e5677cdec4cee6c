"""An estimator as nodes: one for each step of a Pipeline, or else one for the whole."""

from __future__ import annotations

import inspect
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import sklearn
from sklearn.base import clone
from sklearn.metrics import check_scoring
from sklearn.model_selection import cross_validate
from sklearn.pipeline import Pipeline
from sklearn.utils import _safe_indexing, get_tags

from flowbo import Each, UsageError, node
from flowbo.sklearn.spaces import SPACE, Dimension

FOLD = "fold_"
_SETTINGS = ("transform_output", "enable_metadata_routing", "assume_finite")


@dataclass(frozen=True)
class Data:
    X: Any
    y: Any
    splits: Sequence[tuple[Any, Any]]


@dataclass(frozen=True)
class Scoring:
    """`metric` is the name of the score to maximise. If it `needs_pipeline`, the last step alone cannot be scored."""

    scoring: Any
    metric: str
    has_train_scores: bool

    @property
    def needs_pipeline(self) -> bool:
        scorers = self.scoring.values() if isinstance(self.scoring, dict) else [self.scoring]
        is_custom = any(callable(item) and not type(item).__module__.startswith("sklearn.") for item in scorers)
        return is_custom or self.has_train_scores

    def named(self, part: str, scores: Any) -> dict[str, float]:
        """A lone score also goes by the name that `refit` gives it."""
        scores = scores if isinstance(scores, Mapping) else {"score": scores, self.metric: scores}
        return {f"{part}_{name}": float(score) for name, score in scores.items()}


@dataclass(frozen=True)
class Step:
    """`tables` has the values of the parameters that are tuned by position. `config` is scikit-learn's own."""

    name: str
    estimator: Any
    tables: Mapping[str, Sequence[Any]]
    fit_params: Mapping[str, Any]
    config: Mapping[str, Any]
    keeps_fitted: bool

    def settings(self, chosen: Mapping[str, Any]) -> dict[str, Any]:
        """`chosen` has this step's parameters by label."""
        return {
            label.partition("#")[0]: clone(self.tables[label][value] if label in self.tables else value, safe=False)
            for label, value in chosen.items()
        }


@dataclass(frozen=True)
class Fold:
    """One split's rows as the steps so far have left them, and those steps if scoring needs them."""

    index: int
    count: int
    rows: Any
    train: Any
    test: Any
    y_train: Any
    y_test: Any
    fitted: tuple[tuple[str, Any], ...] = ()


def build_nodes(
    estimator: Any,
    dimensions: list[Dimension],
    spaces: int,
    data: Data,
    scoring: Scoring,
    fit_params: Mapping[str, Any],
) -> tuple[dict[str, Callable[..., Any]], dict[str, Any]]:
    """The nodes by name, in order, and the study's inputs."""
    is_staged = _is_staged(estimator, dimensions, fit_params)
    parts = dict(estimator.steps) if is_staged else {"estimator": estimator}
    config = {name: sklearn.get_config()[name] for name in _SETTINGS}
    nodes: dict[str, Callable[..., Any]] = {}
    steps, has_space = {}, False
    for index, (name, part) in enumerate(parts.items()):
        own = [item for item in dimensions if not is_staged or item.name.partition("__")[0] == name]
        given = {key.partition("__")[2]: item for key, item in fit_params.items() if key.partition("__")[0] == name}
        tables = {item.label: item.table for item in own if item.table is not None}
        steps[str(index)] = Step(name, part, tables, given if is_staged else fit_params, config, scoring.needs_pipeline)
        params: dict[str, Any] = {item.label: item.declared for item in own}
        shared = [SPACE] if any(item.spaces for item in own) else []
        if shared and not has_space:
            params[SPACE], has_space = list(range(spaces)), True
        sources = {"step_": f"#steps.{index}", "before_": list(parts)[index - 1]} if index else {"step_": "#steps.0"}
        is_last = index == len(parts) - 1
        params |= {} if index else {FOLD: Each(range(len(data.splits)))}
        sources |= {"data_": "#data"} if not index or (is_last and scoring.needs_pipeline) else {}
        sources |= {"scoring_": "#scoring"} if is_last else {}
        work = _score_whole if not is_staged else _score_last if is_last else _transform
        function = _stage(work, {item.label: item.spaces for item in own}, shared)
        nodes[name] = node(params=params, name=name, inputs=sources, version="1")(function)
    return nodes, {"#data": data, "#steps": steps, "#scoring": scoring}


def _is_staged(estimator: Any, dimensions: list[Dimension], fit_params: Mapping[str, Any]) -> bool:
    """A subclass may pass on more than X, and routed metadata is for the Pipeline itself to hand out."""
    if type(estimator) is not Pipeline or len(estimator.steps) < 2 or get_tags(estimator).input_tags.pairwise:
        return False
    if fit_params and sklearn.get_config()["enable_metadata_routing"]:
        return False
    names = dict(estimator.steps)
    if len(names) < len(estimator.steps):
        raise UsageError("Two steps of the Pipeline have the same name. Rename one.")
    for key in (key for key in fit_params if "__" not in key or key.partition("__")[0] not in names):
        raise UsageError(f"A Pipeline's fit parameter starts with a step's name, as in {list(names)[-1]}__{key}.")
    return all(item.name.partition("__")[0] in names for item in dimensions)


def _stage(
    work: Callable[..., Any], spaces: Mapping[str, tuple[int, ...] | None], shared: list[str]
) -> Callable[..., Any]:
    def stage(step_: Step, **arguments: Any) -> Any:
        space, chosen = arguments.pop(SPACE, None), {label: arguments.pop(label) for label in spaces}
        active = {label: value for label, value in chosen.items() if space in (spaces[label] or [space])}
        with sklearn.config_context(**step_.config):
            return work(step_, step_.settings(active), **arguments)

    # A parameter of another node is shared by naming it in the signature.
    named = [inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY) for name in shared]
    stage.__signature__ = inspect.Signature(  # type: ignore[attr-defined]
        [*named, inspect.Parameter("arguments", inspect.Parameter.VAR_KEYWORD)]
    )
    return stage


def _transform(
    step: Step, settings: dict[str, Any], before_: Fold | None = None, data_: Any = None, fold_: int = 0
) -> Fold:
    fold = before_ or _split(data_, fold_)
    if (estimator := _configured(step, settings)) is None:
        return fold
    arguments, params = (fold.train, fold.y_train), _fit_params(step, fold)
    if hasattr(estimator, "fit_transform"):
        train = estimator.fit_transform(*arguments, **params)
    else:
        train = estimator.fit(*arguments, **params).transform(fold.train)
    if step.keeps_fitted:
        return replace(fold, train=train, test=None, fitted=(*fold.fitted, (step.name, estimator)))
    return replace(fold, train=train, test=estimator.transform(fold.test))


def _score_last(
    step: Step, settings: dict[str, Any], before_: Fold, scoring_: Scoring, data_: Data | None = None
) -> dict[str, float]:
    began, estimator, fold = time.perf_counter(), _configured(step, settings), before_
    if estimator is not None:
        estimator.fit(fold.train, fold.y_train, **_fit_params(step, fold))
    fitted = time.perf_counter()
    if data_ is not None:
        estimator, fold = (
            Pipeline([*fold.fitted, (step.name, "passthrough" if estimator is None else estimator)]),
            _split(data_, fold.index),
        )
    scorer = check_scoring(estimator, scoring_.scoring)
    scores = scoring_.named("test", _score(scorer, estimator, fold.test, fold.y_test))
    scores |= {"fit_time": fitted - began, "score_time": time.perf_counter() - fitted}
    if scoring_.has_train_scores:
        scores |= scoring_.named("train", _score(scorer, estimator, fold.train, fold.y_train))
    return scores


def _score_whole(step: Step, settings: dict[str, Any], data_: Data, fold_: int, scoring_: Scoring) -> dict[str, float]:
    results = cross_validate(
        clone(step.estimator).set_params(**settings),
        data_.X,
        data_.y,
        scoring=scoring_.scoring,
        cv=[data_.splits[fold_]],
        params=dict(step.fit_params),
        return_train_score=scoring_.has_train_scores,
        error_score="raise",
    )
    scores = {name: float(values[0]) for name, values in results.items()}
    return (scoring_.named("test", scores["test_score"]) if "test_score" in scores else {}) | scores


def _configured(step: Step, settings: dict[str, Any]) -> Any:
    """None for a step that is skipped."""
    estimator = Pipeline([(step.name, clone(step.estimator, safe=False))]).set_params(**settings).steps[0][1]
    return None if isinstance(estimator, str) and estimator == "passthrough" else estimator


def _split(data: Data, index: int) -> Fold:
    rows = data.splits[index]
    parts = [None if whole is None else _safe_indexing(whole, some) for whole in (data.X, data.y) for some in rows]
    train, test, y_train, y_test = parts
    return Fold(index, _length(data.X) or 0, rows[0], train, test, y_train, y_test)


def _fit_params(step: Step, fold: Fold) -> dict[str, Any]:
    """Those with an entry for each row are cut to the training rows."""
    return {
        name: _safe_indexing(value, fold.rows) if _length(value) == fold.count else value
        for name, value in step.fit_params.items()
    }


def _length(value: Any) -> int | None:
    if hasattr(value, "shape"):
        return int(value.shape[0]) if value.shape else None
    return (
        len(value)
        if isinstance(value, list | tuple)
        else len(np.asarray(value))
        if hasattr(value, "__array__")
        else None
    )


def _score(scorer: Any, estimator: Any, X: Any, y: Any) -> Any:
    return scorer(estimator, X) if y is None else scorer(estimator, X, y)
