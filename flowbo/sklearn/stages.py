"""An estimator as nodes: one for each step of a Pipeline, or else one for the whole."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from traceback import format_exc
from typing import Any

import numpy as np
import sklearn
from sklearn.base import clone
from sklearn.pipeline import Pipeline
from sklearn.utils import _safe_indexing, get_tags
from sklearn.utils.multiclass import type_of_target
from sklearn.utils.validation import _num_samples

from flowbo import Choice, Each, Fidelity, Float, Int, Run, UsageError, node
from flowbo.sklearn.outcomes import FIT, Outcome
from flowbo.sklearn.scoring import Data, Metadata, Rows, Scoring, for_rows, score_whole
from flowbo.sklearn.spaces import SPACE, Dimension, holds

# The parameters that say which fold a run has, and which share of that fold's training rows.
FOLD, SHARE = "fold_", "share_"
_FACTOR, _MOST_ROUGH_LEVELS, _FEWEST_ROWS = 4, 2, 200
_WEIGHTED = "#scorer_gets_sample_weight"
_SETTINGS = ("transform_output", "enable_metadata_routing", "assume_finite")


# The fields of Step are part of the keys of stored runs, and stored outputs name Fold with this module.
@dataclass(frozen=True)
class Step:
    """One step of a Pipeline, or a whole estimator, as the input of its node.

    Attributes:
        tables: By label, the values of the parameters that are tuned by position.
        config: Those of scikit-learn's global settings that may change a result.
        keeps_fitted: Whether the fitted step is passed on, because the scorer needs the whole Pipeline.
    """

    _flowbo_digest = "89a8678efdd2d8e68fb41059fc61b83c"

    name: str
    estimator: Any
    tables: Mapping[str, Sequence[Any]]
    fit_params: Mapping[str, Any]
    config: Mapping[str, Any]
    keeps_fitted: bool

    def settings(self, chosen: Mapping[str, Any]) -> dict[str, Any]:
        """Return the arguments of `set_params`, given what the study has `chosen` for this step by label."""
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
    """What the stages need beside their inputs. It is in no key: it follows from the inputs, or changes no outcome.

    Attributes:
        key: The score that is maximised, such as "test_score".
        config: All of scikit-learn's global settings, which a worker would otherwise lack.
    """

    metadata: Metadata
    key: str
    error_score: float
    config: Mapping[str, Any] = field(default_factory=sklearn.get_config)
    is_classifier: bool = False


@dataclass(frozen=True)
class Stages:
    """An estimator as a pipeline: its nodes by name and in order, the study's inputs, and the ranges of each node."""

    nodes: dict[str, Callable[..., Any]]
    inputs: dict[str, Any]
    ranges: dict[str, dict[str, Float | Int | Choice]]

    @property
    def last(self) -> str:
        return list(self.nodes)[-1]

    def is_fit(self, run: Run) -> bool:
        """Return whether a run settles a candidate's fold: it is one of the last step, or it failed."""
        return run.node == self.last or run.status != "ok"

    def completed(self, params: Mapping[str, Mapping[str, Any]]) -> dict[str, dict[str, Any]] | None:
        """Return a run's configuration, with first values for the steps that it did not reach.

        It is None if the run lies outside today's space.
        """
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
    """Return a node for each step of a Pipeline, or else one for the whole estimator.

    The first node has the folds as an Each. If it `has_shares`, that node also has a Fidelity of the training rows.
    """
    fit_params = conduct.metadata.consumed
    is_staged = _is_staged(estimator, dimensions, fit_params)
    parts = dict(estimator.steps) if is_staged else {"estimator": estimator}
    config = {name: conduct.config[name] for name in _SETTINGS}
    steps: dict[str, Step] = {}
    stages = Stages({}, {"#data": data, "#steps": steps, "#scoring": scoring}, {})
    for index, (name, part) in enumerate(parts.items()):
        own, given = dimensions, fit_params
        if is_staged:
            own = [item for item in dimensions if item.name.partition("__")[0] == name]
            given = {key.partition("__")[2]: item for key, item in fit_params.items() if key.partition("__")[0] == name}
        tables = {item.label: item.table for item in own if item.table is not None}
        steps[str(index)] = Step(name, part, tables, given, config, scoring.needs_pipeline)

        ranges = stages.ranges[name] = {item.label: item.declared for item in own}
        shared = [SPACE] if any(item.spaces for item in own) else []
        if shared and not any(SPACE in earlier for earlier in stages.ranges.values()):
            ranges[SPACE] = Choice(range(spaces))

        params, sources = dict(ranges), {"step_": f"#steps.{index}"}
        is_last = index == len(parts) - 1
        if index == 0:
            params[FOLD], sources["data_"] = Each(range(len(data.splits))), "#data"
            if has_shares:
                params[SHARE] = Fidelity(_shares(data))
        else:
            sources["before_"] = list(parts)[index - 1]
            if is_last and scoring.needs_pipeline:  # It splits the rows again, to score the whole Pipeline.
                sources["data_"] = "#data"
                if has_shares:
                    shared.append(SHARE)

        work: Callable[..., Any] = _transform
        if is_last:
            work = _score_last if is_staged else _score_whole
            sources["scoring_"] = "#scoring"
            if conduct.metadata.score and not config["enable_metadata_routing"]:
                # Runs whose scorer had no weights must not be reused. The warning about them shows the input's name.
                sources["weighted_"], stages.inputs[_WEIGHTED] = _WEIGHTED, True
        function = _stage(work, conduct, {item.label: item.spaces for item in own}, shared)
        stages.nodes[name] = node(params=params, name=name, inputs=sources, version="1", noisy=False)(function)
    return stages


def _first(values: Float | Int | Choice) -> Any:
    return values.options[0] if isinstance(values, Choice) else values.native(values.low)


def _is_staged(estimator: Any, dimensions: list[Dimension], fit_params: Mapping[str, Any]) -> bool:
    """Return whether an estimator is a Pipeline whose steps can be nodes of their own.

    A subclass may pass on more than X, and routed metadata is for the Pipeline itself to hand out.
    """
    if type(estimator) is not Pipeline or len(estimator.steps) < 2 or get_tags(estimator).input_tags.pairwise:
        return False
    if fit_params and sklearn.get_config()["enable_metadata_routing"]:
        return False
    names = dict(estimator.steps)
    if len(names) < len(estimator.steps):
        raise UsageError("Two steps of the Pipeline have the same name. Rename one.")
    for key in fit_params:
        if "__" not in key or key.partition("__")[0] not in names:
            raise UsageError(f"A Pipeline's fit parameter starts with a step's name, as in {list(names)[-1]}__{key}.")
    return all(item.name.partition("__")[0] in names for item in dimensions)


def _stage(
    work: Callable[..., Any], conduct: Conduct, spaces: Mapping[str, tuple[int, ...] | None], shared: list[str]
) -> Callable[..., Any]:
    """Return the function of a node, which turns the study's parameters into a step's settings and calls `work`.

    `spaces` has the spaces of each of the step's parameters by label, and `shared` names others that it takes.
    """

    def stage(step_: Step, **arguments: Any) -> Any:
        space = arguments.pop(SPACE, None)
        chosen = {label: arguments.pop(label) for label in spaces}
        active = {label: value for label, value in chosen.items() if space in (spaces[label] or [space])}
        if SHARE in arguments:
            fold = arguments[FOLD] if FOLD in arguments else getattr(arguments["before_"], "index", 0)
            arguments["data_"] = _with_share(arguments["data_"], fold, arguments.pop(SHARE), conduct.is_classifier)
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
    """Fit one transformer on the training rows of a fold, and return the fold as it leaves them."""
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
    """Fit the last step of a Pipeline on a fold, and return its scores."""
    if isinstance(before_, BrokenFold):
        return before_.outcome.reported(conduct.key, conduct.error_score)
    fit = partial(_fit_last, _configured(step, settings), step, before_)
    fold = before_ if data_ is None else _split(data_, before_.index)
    outcome = scoring_.outcome(fit, Rows(fold.test, fold.y_test, {}), Rows(fold.train, fold.y_train, {}))
    return outcome.reported(conduct.key, conduct.error_score)


def _fit_last(estimator: Any, step: Step, fold: Fold) -> Any:
    """Fit the last step, and return what the scorer gets: that step, or the whole Pipeline."""
    if estimator is not None:
        estimator.fit(fold.train, fold.y_train, **_fit_params(step, fold))
    last = "passthrough" if estimator is None else estimator
    return Pipeline([*fold.fitted, (step.name, last)]) if step.keeps_fitted else last


def _score_whole(
    conduct: Conduct, step: Step, settings: dict[str, Any], data_: Data, fold_: int, scoring_: Scoring, **_: object
) -> dict[str, Any]:
    """Fit an estimator that is one node on a fold, and return its scores."""
    outcome = score_whole(step.estimator, settings, data_, fold_, scoring_, conduct.metadata)
    return outcome.reported(conduct.key, conduct.error_score)


def _configured(step: Step, settings: dict[str, Any]) -> Any:
    """Return an unfitted copy of a step with some settings, or None if the step is skipped."""
    estimator = Pipeline([(step.name, clone(step.estimator, safe=False))]).set_params(**settings).steps[0][1]
    return None if isinstance(estimator, str) and estimator == "passthrough" else estimator


def _split(data: Data, index: int) -> Fold:
    rows = data.splits[index]
    parts = [None if whole is None else _safe_indexing(whole, some) for whole in (data.X, data.y) for some in rows]
    train, test, y_train, y_test = parts
    return Fold(index, _num_samples(data.X), rows[0], train, test, y_train, y_test)


def _fit_params(step: Step, fold: Fold) -> dict[str, Any]:
    return for_rows(step.fit_params, range(fold.count), fold.rows)


def _shares(data: Data) -> list[float]:
    """Return the shares of the training rows that are the levels of a search with `resource="n_samples"`.

    Each has four times the rows of the one before. A second rough one is used if it keeps enough of them.
    """
    rows = min(len(train) for train, _ in data.splits)
    rough = [_FACTOR**-power for power in range(_MOST_ROUGH_LEVELS, 1, -1) if rows >= _FEWEST_ROWS * _FACTOR**power]
    return [*rough, 1 / _FACTOR, 1.0]


def _with_share(data: Data, fold: int, share: float, is_stratified: bool) -> Data:
    """Return the data with only a share of one fold's training rows, in their order.

    The fold keeps all its test rows, and a larger share has the rows of a smaller one.
    """
    if share == 1:
        return data
    rows, test = data.splits[fold]
    rows = np.random.default_rng(fold).permutation(rows)
    has_classes = is_stratified and type_of_target(data.y) in ("binary", "multiclass")
    classes = np.unique(np.ravel(data.y)[rows], return_inverse=True)[1] if has_classes else np.zeros(len(rows), int)
    groups = [rows[classes == kind] for kind in range(classes.max() + 1)]
    kept = np.concatenate([group[: max(round(share * len(group)), 2)] for group in groups])
    train = np.asarray(data.splits[fold][0])
    return replace(data, splits=[*data.splits[:fold], (train[np.isin(train, kept)], test), *data.splits[fold + 1 :]])
