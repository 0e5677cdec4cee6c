"""Checks of what a single `@node` declares."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Mapping
from numbers import Integral

import networkx as nx

from flowbo.pipeline.graph import Column, Node, Parameter
from flowbo.pipeline.nodes import Declaration
from flowbo.pipeline.parameters import Choice, Each, Range, as_range
from flowbo.pipeline.returns import as_real
from flowbo.pipeline.steps import MAX_STEPS


def declaration_problems(function: Callable[..., object], declared: Declaration) -> list[str]:
    found = []
    cost = declared.cost
    if not (cost is None or callable(cost) or _is_amount(cost)):
        found.append(f"has the cost {cost!r}. A cost is never negative: give 0 or more, a function, or None")
    if declared.known and (cost or declared.noisy or declared.free):
        found.append("is known, so it is exact and costs nothing. Remove known=True, or cost, noisy and free")
    if declared.timeout is not None and not (_is_amount(declared.timeout) and declared.timeout > 0):
        found.append(f"needs a timeout in seconds above 0, not {declared.timeout!r}")
    if not isinstance(declared.version, str | None):
        found.append(f"needs a string as its version, not {declared.version!r}")
    if not (declared.where is None or callable(declared.where)):
        found.append("needs a function as its where, such as lambda low, high: low < high")
    if not isinstance(declared.params, Mapping):
        found.append("needs a dict as its params, such as {'rate': (0, 1)}")
    if not isinstance(declared.free, Mapping):
        found.append("needs a dict as its free, such as {'parent': (0, 1)}")
    if not (isinstance(declared.resources, Mapping) and all(map(_is_amount, declared.resources.values()))):
        found.append("needs a dict of amounts as its resources, such as {'GPU': 1}")
    found += _step_problems(declared)
    if inspect.iscoroutinefunction(function):
        found.append("is async. Wrap it in a plain function that calls asyncio.run")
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
    """Names in `cost`, `where` and `free` that the node does not have."""
    found = []
    for role, offered, kinds in (
        ("cost", (*node.tuned, *node.parents, *node.defaults), "parameters and numeric parents"),
        ("where", (*node.tuned, *node.defaults), "parameters"),
    ):
        function = getattr(node.declared, role)
        for name, argument in inspect.signature(function).parameters.items() if callable(function) else ():
            is_required = argument.default is argument.empty and argument.kind is not argument.VAR_KEYWORD
            if is_required and name not in offered:
                found.append(f"has a {role} that takes {name!r}. It may take only the node's {kinds}")
    for name, ends in node.declared.free.items() if isinstance(node.declared.free, Mapping) else ():
        reals = [as_real(end) for end in ends] if isinstance(ends, tuple | list) else []
        finite = [real for real in reals if real is not None and math.isfinite(real)]
        if name not in node.parents:
            found.append(f"has a free range for {name!r}, which is not one of its parents")
        elif not (len(finite) == len(reals) == 2 and finite[0] < finite[1]):
            found.append(f"needs (low, high) with low below high as the free range of {name!r}, not {ends!r}")
    return [f"{node.name}() {problem}." for problem in found]


def read_parameters(
    function: Callable[..., object], declared: Declaration, problems: list[str]
) -> dict[Column, Parameter]:
    """The node's own parameters. What is wrong with them is added to `problems`."""
    arguments = inspect.signature(function).parameters
    ranges: dict[str, Range] = {}
    for name, given in declared.params.items() if isinstance(declared.params, Mapping) else ():
        numbers = as_range(given, arguments[name].annotation if name in arguments else None)
        if numbers is None:
            found = [f"is {given!r}, which is no range. Use (low, high), a list, a range, Float, Int or Choice"]
        elif not (found := numbers.problems()):
            ranges[name] = numbers
        problems += [f"{declared.name}.{name} {problem}." for problem in found]

    parameters = {}
    dependencies = nx.DiGraph()
    for name, numbers in ranges.items():
        column = Column(declared.name, name)
        parameters[column] = Parameter(numbers, _conditions(column, ranges, problems))
        dependencies.add_edges_from((other.name, name) for other in parameters[column].conditions)
    if not nx.is_directed_acyclic_graph(dependencies):
        names = ", ".join(edge[0] for edge in nx.find_cycle(dependencies))
        problems.append(f"In {declared.name}(), the conditions of {names} form a cycle. Remove one when=.")
    return parameters


def _conditions(column: Column, ranges: Mapping[str, Range], problems: list[str]) -> dict[Column, frozenset[int]]:
    when = ranges[column.name].when or {}
    if not isinstance(when, Mapping):
        problems.append(f"{column} needs a dict as its when, such as {{'model': 'tree'}}.")
        return {}
    conditions = {}
    for name, wanted in when.items():
        choice = ranges.get(name)
        if not isinstance(choice, Choice) or isinstance(choice, Each):
            problems.append(f"{column} depends on {name!r}, which must be a Choice of the same node.")
            continue
        is_several = isinstance(wanted, list | tuple | set | frozenset) and choice.index(wanted) is None
        indices = [choice.index(option) for option in (wanted if is_several else [wanted])]
        if None in indices or not indices:
            problems.append(f"{column} needs {name}={wanted!r}, but its options are {list(choice.options)}.")
        conditions[Column(column.node, name)] = frozenset(index for index in indices if index is not None)
    return conditions


def _is_amount(value: object) -> bool:
    real = as_real(value)
    return real is not None and 0 <= real < math.inf
