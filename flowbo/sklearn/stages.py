"""An estimator as nodes: one for each step of a Pipeline, or else one for the whole."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from traceback import format_exc
from typing import Any

import sklearn
from sklearn.base import clone
from sklearn.pipeline import Pipeline
from sklearn.utils import _safe_indexing, get_tags
from sklearn.utils.validation import _num_samples

from flowbo import Choice, Each, Fidelity, Float, Int, UsageError, node
from flowbo.sklearn.metadata import Metadata, for_rows
from flowbo.sklearn.outcomes import FIT, Outcome
from flowbo.sklearn.scoring import Data, Rows, Scoring, score_whole
from flowbo.sklearn.shares import SHARE, levels_for, with_share
from flowbo.sklearn.spaces import SPACE, Dimension, holds

FOLD = "fold_"
_WEIGHTED = "#scorer_gets_sample_weight"
_SETTINGS = ("transform_output", "enable_metadata_routing", "assume_finite")


# The fields of Step are part of the keys of stored runs, and stored outputs name Fold with this module.
@dataclass(frozen=True)
class Step:
    """`tables` has the values of the parameters that are tuned by position. `config` is scikit-learn's own."""

    _flowbo_digest = "89a8678efdd2d8e68fb41059fc61b83c"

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


@dataclass(frozen=True)
class BrokenFold:
    """A fold on which a step with these `settings` failed. The later steps pass it on, and it gets the error score."""

    outcome: Outcome
    settings: str


@dataclass(frozen=True)
class Conduct:
    """What the stages need beside their inputs. It is in no key: it follows from the inputs, or changes no outcome."""

    metadata: Metadata
    key: str
    error_score: float
    config: Mapping[str, Any] = field(default_factory=sklearn.get_config)
    is_classifier: bool = False


@dataclass(frozen=True)
class Stages:
    """The nodes by name, in order, the study's inputs, and the ranges that each node tunes."""

    nodes: dict[str, Callable[..., Any]]
    inputs: dict[str, Any]
    ranges: dict[str, dict[str, Float | Int | Choice]]

    @property
    def last(self) -> str:
        return list(self.nodes)[-1]

    def completed(self, params: Mapping[str, Mapping[str, Any]]) -> dict[str, dict[str, Any]] | None:
        """A run's configuration, with first values for the steps that it did not reach. None if outside the space."""
        configuration: dict[str, dict[str, Any]] = {}
        space = 0
        for name, ranges in self.ranges.items():
            given = {label: value for label, value in params.get(name, {}).items() if label not in (FOLD, SHARE)}
            space = given.get(SPACE, space)
            active = {label: item for label, item in ranges.items() if not item.when or space in item.when[SPACE]}
            if name not in params:
                given = {label: _first(values) for label, values in active.items()}
            if given.keys() != active.keys() or not all(holds(active[label], given[label]) for label in given):
                return None
            configuration[name] = given
        return configuration


def build_stages(
    estimator: Any,
    dimensions: list[Dimension],
    spaces: int,
    data: Data,
    scoring: Scoring,
    conduct: Conduct,
    *,
    has_shares: bool = False,
) -> Stages:
    fit_params = conduct.metadata.consumed
    is_staged = _is_staged(estimator, dimensions, fit_params)
    parts = dict(estimator.steps) if is_staged else {"estimator": estimator}
    config = {name: conduct.config[name] for name in _SETTINGS}
    steps: dict[str, Step] = {}
    stages, has_space = Stages({}, {"#data": data, "#steps": steps, "#scoring": scoring}, {}), False
    for index, (name, part) in enumerate(parts.items()):
        own = [item for item in dimensions if not is_staged or item.name.partition("__")[0] == name]
        given = {key.partition("__")[2]: item for key, item in fit_params.items() if key.partition("__")[0] == name}
        tables = {item.label: item.table for item in own if item.table is not None}
        steps[str(index)] = Step(name, part, tables, given if is_staged else fit_params, config, scoring.needs_pipeline)
        ranges = stages.ranges[name] = {item.label: item.declared for item in own}
        shared = [SPACE] if any(item.spaces for item in own) else []
        if shared and not has_space:
            ranges[SPACE], has_space = Choice(range(spaces)), True
        sources = {"step_": f"#steps.{index}", "before_": list(parts)[index - 1]} if index else {"step_": "#steps.0"}
        is_last = index == len(parts) - 1
        params = ranges if index else ranges | {FOLD: Each(range(len(data.splits)))}
        params = params | {SHARE: Fidelity(levels_for(data))} if has_shares and not index else params
        # The last stage splits the rows again if it scores the whole Pipeline.
        shared += [SHARE] * bool(has_shares and index and is_last and scoring.needs_pipeline)
        sources |= {"data_": "#data"} if not index or (is_last and scoring.needs_pipeline) else {}
        sources |= {"scoring_": "#scoring"} if is_last else {}
        if is_last and conduct.metadata.score and not config["enable_metadata_routing"]:
            # Runs whose scorer had no weights must not be reused. The warning about them shows the input's name.
            sources["weighted_"], stages.inputs[_WEIGHTED] = _WEIGHTED, True
        work = _score_whole if not is_staged else _score_last if is_last else _transform
        function = _stage(work, conduct, {item.label: item.spaces for item in own}, shared)
        stages.nodes[name] = node(params=params, name=name, inputs=sources, version="1")(function)
    return stages


def _first(values: Float | Int | Choice) -> Any:
    return values.options[0] if isinstance(values, Choice) else values.native(values.low)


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
    work: Callable[..., Any], conduct: Conduct, spaces: Mapping[str, tuple[int, ...] | None], shared: list[str]
) -> Callable[..., Any]:
    def stage(step_: Step, **arguments: Any) -> Any:
        space, chosen = arguments.pop(SPACE, None), {label: arguments.pop(label) for label in spaces}
        active = {label: value for label, value in chosen.items() if space in (spaces[label] or [space])}
        if SHARE in arguments:
            fold = arguments[FOLD] if FOLD in arguments else getattr(arguments["before_"], "index", 0)
            share, is_stratified = arguments.pop(SHARE), conduct.is_classifier
            arguments["data_"] = with_share(arguments["data_"], fold, share, is_stratified=is_stratified)
        with sklearn.config_context(**conduct.config):
            return work(conduct, step_, step_.settings(active), **arguments)

    # A parameter of another node is shared by naming it in the signature.
    named = [inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY) for name in shared]
    stage.__signature__ = inspect.Signature(  # type: ignore[attr-defined]
        [*named, inspect.Parameter("arguments", inspect.Parameter.VAR_KEYWORD)]
    )
    return stage


def _transform(
    conduct: Conduct,
    step: Step,
    settings: dict[str, Any],
    before_: Fold | BrokenFold | None = None,
    data_: Any = None,
    fold_: int = 0,
) -> Fold | BrokenFold:
    fold = before_ or _split(data_, fold_)
    if isinstance(fold, BrokenFold):
        return replace(fold, settings=f"{fold.settings} {settings}")
    if (estimator := _configured(step, settings)) is None:
        return fold
    arguments, params, place = (fold.train, fold.y_train), _fit_params(step, fold), FIT
    try:
        if hasattr(estimator, "fit_transform"):
            train = estimator.fit_transform(*arguments, **params)
        else:
            train = estimator.fit(*arguments, **params).transform(fold.train)
        if step.keeps_fitted:
            return replace(fold, train=train, test=None, fitted=(*fold.fitted, (step.name, estimator)))
        place = "test"
        return replace(fold, train=train, test=estimator.transform(fold.test))
    except Exception:
        outcome = Outcome(failures={place: format_exc()})
    outcome.reported(conduct.key, conduct.error_score)  # With no error score to give, it is this run that fails.
    return BrokenFold(outcome, f"{fold.index} {settings}")


def _score_last(
    conduct: Conduct,
    step: Step,
    settings: dict[str, Any],
    before_: Fold | BrokenFold,
    scoring_: Scoring,
    data_: Data | None = None,
) -> dict[str, Any]:
    if isinstance(before_, BrokenFold):
        return before_.outcome.reported(conduct.key, conduct.error_score)
    fit = partial(_fit_last, _configured(step, settings), step, before_)
    fold = before_ if data_ is None else _split(data_, before_.index)
    outcome = scoring_.outcome(fit, Rows(fold.test, fold.y_test, {}), Rows(fold.train, fold.y_train, {}))
    return outcome.reported(conduct.key, conduct.error_score)


def _fit_last(estimator: Any, step: Step, fold: Fold) -> Any:
    """Returns what the scorer gets: the last step, or the whole Pipeline."""
    if estimator is not None:
        estimator.fit(fold.train, fold.y_train, **_fit_params(step, fold))
    last = "passthrough" if estimator is None else estimator
    return Pipeline([*fold.fitted, (step.name, last)]) if step.keeps_fitted else last


def _score_whole(
    conduct: Conduct, step: Step, settings: dict[str, Any], data_: Data, fold_: int, scoring_: Scoring, **_: object
) -> dict[str, Any]:
    outcome = score_whole(step.estimator, settings, data_, fold_, scoring_, conduct.metadata)
    return outcome.reported(conduct.key, conduct.error_score)


def _configured(step: Step, settings: dict[str, Any]) -> Any:
    """None for a step that is skipped."""
    estimator = Pipeline([(step.name, clone(step.estimator, safe=False))]).set_params(**settings).steps[0][1]
    return None if isinstance(estimator, str) and estimator == "passthrough" else estimator


def _split(data: Data, index: int) -> Fold:
    rows = data.splits[index]
    parts = [None if whole is None else _safe_indexing(whole, some) for whole in (data.X, data.y) for some in rows]
    train, test, y_train, y_test = parts
    return Fold(index, _num_samples(data.X), rows[0], train, test, y_train, y_test)


def _fit_params(step: Step, fold: Fold) -> dict[str, Any]:
    return for_rows(step.fit_params, range(fold.count), fold.rows)
