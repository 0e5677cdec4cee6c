"""Converts between the configurations that users see and the points that the study works with."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from numbers import Integral
from typing import Any

import numpy as np

from flowbo.errors import UsageError, suggestion
from flowbo.pipeline.graph import STEP, Column, Configuration, Point
from flowbo.pipeline.parameters import Choice
from flowbo.pipeline.returns import as_real
from flowbo.pipeline.space import Space
from flowbo.pipeline.space.axes import Axis, StepAxis
from flowbo.pipeline.tokens import is_written_as


def to_configuration(space: Space, point: Point) -> Configuration:
    """Return the setting and the level of a point as users see them: by node, the values that its stage receives."""
    configuration: Configuration = {}
    for column, number in space.point(space.design(space.setting(point))).items():
        configuration.setdefault(column.node, {})[column.name] = space.axes[space.index[column]].native(number)
    nodes = {**space.pipeline.nodes, **space.pipeline.unused}
    return {name: nodes[name].binding.mixed(values) for name, values in configuration.items()}


def to_point(
    space: Space, configuration: object, steps: object = None, *, partial: bool = False, was_used: bool = False
) -> dict[Column, float]:
    """Check a configuration that a user gave, and return its point, without the parameters that are inactive.

    A stepped node is at its last step, unless `steps` has another for it. An Each is at its first item, and a
    Fidelity at its last level unless another is given. A `partial` configuration may leave parameters out. One that
    `was_used` in an experiment may lie between the steps of a range.

    Raises:
        UsageError: The configuration or the steps are not valid. The message has every problem.
    """
    given, problems = _flatten(space, configuration)
    point = _step_point(space, {} if steps is None else steps)
    if (each := space.pipeline.each) is not None:
        given.pop(each, None)
        point[each] = 0.0
    if (level := space.pipeline.level) is not None and level not in given:
        point[level] = space.axes[space.index[level]].high
    for column, value in given.items():
        number = _given_number(space.axes[space.index[column]], value, was_used=was_used)
        if number is not None:
            point[column] = number
    if partial:
        _activate(space, point)
    design = space.deactivate(np.nan_to_num(space.design(point), nan=-1)[None])[0]
    active = space.point(design)
    for column in space.columns:
        # A partial configuration may leave it open whether a conditional parameter applies.
        is_open = partial and any(other not in point for other in space.pipeline.parameters[column].conditions)
        if column in given and column not in point and (column in active or is_open):
            problems.append(f"{column}={given[column]!r} is outside {space.pipeline.parameters[column].range}.")
        elif column in active and column not in point and column not in given and not partial:
            problems.append(f"{column} is missing. Give it a value.")
        elif column not in active and not is_open:
            point.pop(column, None)
    problems += [f"The {problem}." for item in space.simplices if (problem := item.problem(space.design(point)))]
    if problems:
        raise UsageError(" ".join(problems))
    point = space.rescaled(space.design(point))
    if space.filled(space.design(point)) is None:
        names = " or ".join(f"{rule.node}()" for rule in space.wheres)
        raise UsageError(f"{configuration} fails the where of {names}.")
    return point


def to_number(axis: Axis, value: object, *, was_used: bool = False) -> float | None:
    """Return the entry of a design that stands for a value, or None if the parameter cannot take that value.

    One that `was_used` in an experiment may lie between the steps of the range.
    """
    if isinstance(axis.range, Choice):
        return axis.range.index(value)
    number = None if isinstance(value, bool) else as_real(value)
    if number is None or not math.isfinite(number):
        return None
    if isinstance(axis, StepAxis):
        return number if 1 <= number <= axis.high and number.is_integer() else None
    nearest = float(axis.snap(np.array(number)))
    if abs(nearest - number) <= 1e-9 * (axis.step or abs(nearest)):
        return nearest
    return number if (was_used or number in axis.used) and axis.spans(number) else None


def by_node(space: Space, configuration: object) -> dict[Any, Any]:
    """Return a configuration with each parameter under its node, also one that was given as "rate" or "train.rate".

    Raises:
        UsageError: It is no dict, or several nodes have a parameter of a name that it gives.
    """
    if not isinstance(configuration, Mapping):
        raise UsageError(
            f"A configuration is a dict of dicts, such as {{'train': {{'rate': 0.1}}}}, not {configuration!r}."
        )
    pipeline = space.pipeline
    mixtures = [Column(*simplex.name.rsplit(".", 1)) for simplex in space.simplices]
    columns = [column for column in (*space.columns, *mixtures) if not column.is_step]
    nested: dict[Any, Any] = {}
    for name, value in configuration.items():
        is_node = isinstance(value, Mapping) and (name in pipeline.nodes or name in pipeline.unused)
        meant = [] if is_node else [column for column in columns if name in (str(column), column.name)]
        if len(meant) > 1:
            raise UsageError(f"{name!r} could be {' or '.join(map(str, meant))}. Give it one of those names.")
        node, values = (meant[0].node, {meant[0].name: value}) if meant else (name, value)
        nested[node] = {**nested.get(node, {}), **values} if isinstance(values, Mapping) else values
    return nested


def _given_number(axis: Axis, value: object, *, was_used: bool) -> float | None:
    """As `to_number`, but an option may also be given as a loaded study or `flowbo best --json` shows it."""
    if (number := to_number(axis, value, was_used=was_used)) is not None or not isinstance(axis.range, Choice):
        return number
    fitting = [index for index, option in enumerate(axis.range.options) if is_written_as(option, value)]
    return fitting[0] if len(fitting) == 1 else None


def _step_point(space: Space, steps: object) -> dict[Column, float]:
    nodes, limits = space.pipeline.nodes, {name: item.high for name, item in space.pipeline.steps.items()}
    if not isinstance(steps, Mapping):
        raise UsageError(f"steps must be a dict of a step by node, such as {{'train': 17}}, not {steps!r}.")
    for name, step in steps.items():
        if name not in limits:
            raise UsageError(f"{name!r} is no node with steps.{suggestion(name, limits) or ' Remove it from steps.'}")
        if isinstance(step, bool) or not isinstance(step, Integral) or not 1 <= int(step) <= limits[name]:
            raise UsageError(f"{name}() has the steps 1 to {limits[name]}, so it has no step {step!r}.")
    return {nodes[name].step_column: float(steps.get(name, last)) for name, last in limits.items()}


def _activate(space: Space, point: dict[Column, float]) -> None:
    """Add to a point, for each conditional parameter in it, a choice that makes that parameter apply."""
    waiting = list(point)
    while waiting:
        conditions = dict(space.pipeline.parameters[column := waiting.pop()].conditions)
        for taker in space.pipeline.takers_if_switched(column)[:1]:
            conditions |= space.pipeline.switches[taker].conditions
        for controller, options in conditions.items():
            if controller not in point:
                point[controller] = min(options)
                waiting.append(controller)


def _by_share(
    values: Mapping[str, object], mixtures: Mapping[str, tuple[str, ...]], problems: list[str]
) -> Iterator[tuple[str, object]]:
    """Yield a node's parameters by name, with each share of a mixture as a parameter of its own."""
    for name, value in values.items():
        if name not in mixtures:
            yield name, value
        elif isinstance(value, Mapping):
            yield from ((f"{name}.{part}", share) for part, share in value.items())
        else:
            problems.append(f"{name} needs a dict of the shares of {list(mixtures[name])}, not {value!r}.")


def _flatten(space: Space, configuration: object) -> tuple[dict[Column, object], list[str]]:
    """Return the values of a configuration by column, and the problems with its names and its shape."""
    pipeline = space.pipeline
    given, problems = {}, []
    for node, values in by_node(space, configuration).items():
        if node not in pipeline.nodes and node not in pipeline.unused:
            known = pipeline.nodes if isinstance(values, Mapping) else [column.name for column in space.columns]
            problems.append(f"{node!r} is no node or parameter.{suggestion(node, known)}")
        elif not isinstance(values, Mapping):
            problems.append(f"{node!r} needs a dict of its parameters, not {values!r}.")
        else:
            mixtures = (pipeline.nodes.get(node) or pipeline.unused[node]).binding.mixtures
            for name, value in _by_share(values, mixtures, problems):
                if Column(node, name) in space.index and name != STEP:
                    given[Column(node, name)] = value
                elif node not in pipeline.unused:
                    near = suggestion(f"{node}.{name}", map(str, space.columns))
                    problems.append(f"{node}() declares no parameter {name!r}.{near}")
    return given, problems
