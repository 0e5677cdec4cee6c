"""Checks what each `@node` declares, and reads its ranges and their conditions."""

from __future__ import annotations

import inspect
import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from numbers import Integral
from typing import Any, TypeAlias

import networkx as nx

from flowbo.errors import FlowboWarning
from flowbo.pipeline.graph import Column, Node, Parameter
from flowbo.pipeline.mixtures import Mixture
from flowbo.pipeline.nodes import Declaration
from flowbo.pipeline.parameters import MAX_STEPS, Choice, Each, Fidelity, Int, Range, as_range
from flowbo.pipeline.returns import as_real

_MOST_CONDITION_VALUES = 10_000
Declared: TypeAlias = Range | Mixture


def as_mapping(given: object) -> Mapping[Any, Any]:
    """Return what should be a dict, or an empty one if it is something else, which has a problem of its own."""
    return given if isinstance(given, Mapping) else {}


def declaration_problems(function: Callable[..., object], declared: Declaration) -> list[str]:
    """Return a message for each argument of a node's `@node` that is wrong in itself."""
    found = []
    cost = declared.cost
    if not (cost is None or callable(cost) or _is_amount(cost)):
        found.append(f"has the cost {cost!r}. A cost is never negative: give 0 or more, a function, or None")
    if declared.known and (cost or declared.noisy or declared.free):
        found.append("is known, so it is exact and costs nothing. Remove known=True, or cost, noisy and free")
    if declared.noisy not in (None, True, False):
        found.append(f"needs True, False or None as its noisy, not {declared.noisy!r}")
    if declared.timeout is not None and not (_is_amount(declared.timeout) and declared.timeout > 0):
        found.append(f"needs a timeout in seconds above 0, not {declared.timeout!r}")
    if not isinstance(declared.version, str | None):
        found.append(f"needs a string as its version, not {declared.version!r}")
    if not (declared.where is None or callable(declared.where)):
        found.append("needs a function as its where, such as lambda low, high: low < high")
    if not isinstance(declared.params, Mapping):
        found.append("needs a dict as its params, such as {'rate': (0, 1)}")
    if not isinstance(declared.when, Mapping | None):
        found.append("needs a dict as its when, such as {'retriever': ['dense']}")
    if not isinstance(declared.free, Mapping):
        found.append("needs a dict as its free, such as {'parent': (0, 1)}")
    if not (isinstance(declared.resources, Mapping) and all(map(_is_amount, declared.resources.values()))):
        found.append("needs a dict of amounts as its resources, such as {'GPU': 1}")
    if not _is_texts(declared.outputs) or len(set(declared.outputs)) < len(declared.outputs):
        found.append(f"needs a list of different names as its outputs, not {declared.outputs!r}")
    if not (isinstance(declared.inputs, Mapping) and _is_texts([*declared.inputs, *declared.inputs.values()])):
        found.append("needs a dict of names as its inputs, such as {'data': 'table', 'options': 'config.model'}")
    if isinstance(declared.retries, bool) or not isinstance(declared.retries, Integral) or declared.retries < 0:
        found.append(f"needs a whole number of 0 or more as its retries, not {declared.retries!r}")
    found += _step_problems(declared)
    if inspect.iscoroutinefunction(function) and declared.known:
        found.append("is known, so it is a formula that the optimiser calls directly. Remove known=True or async")
    return [f"{declared.name}() {problem}." for problem in found]


def _step_problems(declared: Declaration) -> list[str]:
    steps = declared.steps
    if steps is None:
        return ["is final_only but has no steps. Add steps=, or remove final_only"] if declared.final_only else []
    if isinstance(steps, bool) or not isinstance(steps, Integral) or steps < 1:
        return [f"needs a whole number of 1 or more as its steps, not {steps!r}"]
    if steps > MAX_STEPS:
        return [f"has {steps:,} steps, and the limit is {MAX_STEPS:,}. Call checkpoint less often"]
    return ["is known, so it is a formula and has no steps. Remove known=True or steps"] if declared.known else []


def reference_problems(node: Node) -> list[str]:
    """Return a message for each name in a node's `cost`, `where` and `free` that the node does not have."""
    found = []
    for setting, offered, kinds in (
        ("cost", (*node.tuned, *node.parents, *node.defaults), "parameters and numeric parents"),
        ("where", (*node.tuned, *node.defaults), "parameters"),
    ):
        function = getattr(node.declared, setting)
        if not callable(function):
            continue
        for name, argument in inspect.signature(function).parameters.items():
            is_required = argument.default is argument.empty and argument.kind is not argument.VAR_KEYWORD
            if is_required and name not in offered:
                found.append(f"has a {setting} that takes {name!r}. It may take only the node's {kinds}")
    for name, ends in as_mapping(node.declared.free).items():
        reals = [as_real(end) for end in ends] if isinstance(ends, tuple | list) else []
        finite = [real for real in reals if real is not None and math.isfinite(real)]
        if name not in node.parents:
            found.append(f"has a free range for {name!r}, which is not one of its parents")
        elif not (len(finite) == len(reals) == 2 and finite[0] < finite[1]):
            found.append(f"needs (low, high) with low below high as the free range of {name!r}, not {ends!r}")
    return [f"{node.name}() {problem}." for problem in found]


def read_ranges(function: Callable[..., object], declared: Declaration, problems: list[str]) -> dict[Column, Declared]:
    """Return the ranges of the parameters that a node declares. What is wrong with them is added to `problems`."""
    arguments = inspect.signature(function).parameters
    ranges: dict[Column, Declared] = {}
    for name, given in as_mapping(declared.params).items():
        annotation = arguments[name].annotation if name in arguments else None
        if (values := read_range(f"{declared.name}.{name}", given, annotation, problems)) is not None:
            ranges[Column(declared.name, name)] = values
    return ranges


def read_range(label: str, given: object, annotation: object, problems: list[str]) -> Declared | None:
    """Return the range that was `given`, or else add what is wrong with it to `problems`, under the `label`."""
    values = given if isinstance(given, Mixture) else as_range(given, annotation)
    if values is None:
        found = [f"is {given!r}, which is no range. Use (low, high), a list, a range, Float, Int or Choice"]
    else:
        found = values.problems()
    problems += [f"{label} {problem}." for problem in found]
    return None if found else values


def split_mixtures(
    nodes: Mapping[str, Node], declared: Mapping[Column, Declared]
) -> tuple[dict[str, Node], dict[Column, Range]]:
    """Return the nodes and the ranges with one parameter for each share in the place of each mixture."""
    ranges: dict[Column, Range] = {}
    for column, values in declared.items():
        parts = values.shares(column.name) if isinstance(values, Mixture) else {column.name: values}
        ranges |= {Column(column.node, name): part for name, part in parts.items()}

    def split(node: Node) -> Node:
        tuned, defaults, mixtures = dict(node.tuned), dict(node.defaults), {}
        for name, column in node.tuned.items():
            if isinstance(mixture := declared.get(column), Mixture):
                mixtures[name], default = mixture.parts, defaults.pop(name, None)
                del tuned[name]
                tuned |= {share: Column(column.node, share) for share in mixture.shares(name)}
                if isinstance(default, Mapping):
                    defaults |= {f"{name}.{part}": default.get(part, 0.0) for part in mixture.parts}
        return replace(node, tuned=tuned, defaults=defaults, binding=replace(node.binding, mixtures=mixtures))

    return {name: split(node) for name, node in nodes.items()}, ranges


def read_parameters(
    nodes: Mapping[str, Node], ranges: Mapping[Column, Range], problems: list[str]
) -> dict[Column, Parameter]:
    """Return every parameter with its conditions, which may name any other parameter that its node takes."""
    parameters = {
        column: Parameter(values, _conditions(column, nodes[column.node], ranges, problems))
        for column, values in ranges.items()
    }
    dependencies = nx.DiGraph([(other, column) for column, item in parameters.items() for other in item.conditions])
    if not nx.is_directed_acyclic_graph(dependencies):
        cycle = [edge[0] for edge in nx.find_cycle(dependencies)]
        names = ", ".join(column.name for column in cycle)
        problems.append(f"In {cycle[0].node}(), the conditions of {names} form a cycle. Remove one when=.")
    return parameters


def _conditions(
    column: Column, node: Node, ranges: Mapping[Column, Range], problems: list[str]
) -> dict[Column, frozenset[int]]:
    when = ranges[column].when or {}
    if not isinstance(when, Mapping):
        problems.append(f"{column} needs a dict as its when, such as {{'model': 'tree'}}.")
        return {}
    conditions = {}
    for name, wanted in when.items():
        values = ranges.get(node.tuned[name]) if name in node.tuned else None
        if not isinstance(values, Choice | Int) or isinstance(values, Each | Fidelity):
            problems.append(f"{column} depends on {name!r}, which must be a Choice or an Int of the same node.")
            continue
        conditions[node.tuned[name]] = wanted_entries(str(column), name, values, wanted, problems)
    return conditions


def wanted_entries(label: str, name: str, values: Choice | Int, wanted: Any, problems: list[str]) -> frozenset[int]:
    """Return the entries of a design for which the parameter `name` has a value that a `when` wants."""
    entries = _entries(values, wanted)
    if len(entries) > _MOST_CONDITION_VALUES:
        problems.append(f"{label} needs one of over {_MOST_CONDITION_VALUES:,} values of {name}. Use a Choice.")
    elif None in entries or not entries:
        offered = list(values.options) if isinstance(values, Choice) else values
        problems.append(f"{label} needs {name}={wanted!r}, but its options are {offered}.")
    elif isinstance(wanted, tuple) and len(entries) == 2 and _has_values_between(values, wanted):
        low, high = wanted
        span = f"range({low}, {high + 1})" if isinstance(values, Int) else "a list of them"
        warnings.warn(
            f"{label} applies only when {name} is {low} or {high}, and not for the values between. To include "
            f"those, write {span}. Otherwise write {[low, high]}.",
            FlowboWarning,
            stacklevel=7,
        )
    return frozenset(entry for entry in entries if entry is not None)


def _has_values_between(values: Choice | Int, pair: tuple[Any, ...]) -> bool:
    """Return whether a pair in a `when` looks like the ends of a range, as it would be in `params`."""
    if isinstance(values, Int):
        return bool(pair[1] - pair[0] > values.step)
    numbers = [as_real(item) for item in (*pair, *values.options)]
    return None not in numbers and any(pair[0] < option < pair[1] for option in values.options)


def _entries(values: Choice | Int, wanted: Any) -> list[int | None]:
    """Return what a design holds for each value that a `when` wants, with None for one that the range lacks.

    A Python `range` may reach past the parameter's own.
    """
    several = wanted if isinstance(wanted, list | tuple | set | frozenset | range) else [wanted]
    if isinstance(values, Choice):
        if (index := values.index(wanted)) is not None:  # An option may itself be a list.
            return [index]
        if isinstance(wanted, range):
            return [index for index, option in enumerate(values.options) if type(option) is int and option in wanted]
        return list(map(values.index, several))
    taken = range(int(values.low), int(values.high) + 1, int(values.step))
    if not isinstance(wanted, range):
        return [int(item) if isinstance(item, Integral) and int(item) in taken else None for item in several]
    shorter, longer = sorted((taken, wanted), key=len)
    if len(shorter) > _MOST_CONDITION_VALUES:  # That is enough to be refused.
        return list(shorter[: _MOST_CONDITION_VALUES + 1])
    return [number for number in shorter if number in longer]


def _is_texts(names: object) -> bool:
    return isinstance(names, list | tuple) and all(isinstance(name, str) and name for name in names)


def _is_amount(value: object) -> bool:
    real = as_real(value)
    return real is not None and 0 <= real < math.inf
