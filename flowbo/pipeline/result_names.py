"""Turns a study's `objective`, `direction` and `constraints` into goals."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from flowbo.errors import UsageError, suggestion
from flowbo.pipeline.goals import SIGNS, Goal
from flowbo.pipeline.graph import Node
from flowbo.pipeline.nodes import declaration_of
from flowbo.pipeline.returns import as_real

MAX_OBJECTIVES, MAX_BOUNDS = 4, 16


def read_goals(
    nodes: Mapping[str, Node], objective: object, direction: object, constraints: object, problems: list[str]
) -> tuple[Goal, ...]:
    """Return a study's objectives in their order, and then the results that are only bounded.

    A name that stands for no result is added to `problems`.

    Raises:
        UsageError: `direction` or `constraints` has the wrong form.
    """
    bounds = _bounds(constraints)
    signs = _signs(direction, objective)
    bounded = {name: _resolve(nodes, name, "bound", problems) for name in bounds if name not in signs}
    if None in signs:
        end = _only_end(nodes, {goal.node for goal in bounded.values() if goal}, problems)
        signs = {end: signs[None]}
    found = {name: _resolve(nodes, name, "objective", problems) for name in signs if name is not None}
    found |= {name: goal for name, goal in bounded.items() if name not in signs}
    goals = [replace(goal, sign=signs.get(name, 0), **bounds.get(name, {})) for name, goal in found.items() if goal]
    if len({(goal.node, goal.key) for goal in goals}) < len(goals):
        problems.append("Two of the objectives and bounds name the same result. Use one name for it.")
    return tuple(goals)


def _signs(direction: Any, objective: object) -> dict[str | None, int]:
    """Return the sign of each objective by its result name. That name is None if the user gave none."""
    if not isinstance(direction, Mapping):
        direction = {None if objective is None else _name(objective): direction}
    elif objective is not None:
        raise UsageError("direction names the objectives already. Remove objective=.")
    elif not 1 <= len(direction) <= MAX_OBJECTIVES:
        raise UsageError(
            f"direction names {len(direction)} objectives. Give 1 to {MAX_OBJECTIVES}, and bound the rest."
        )
    else:
        direction = {_name(name): way for name, way in direction.items()}
    for way in direction.values():
        if not isinstance(way, str) or way not in SIGNS:
            raise UsageError(
                f"direction must be 'minimize' or 'maximize', not {way!r}. For several objectives give a dict, such "
                "as {'score': 'maximize', 'score.latency': 'minimize'}."
            )
    return {name: SIGNS[way] for name, way in direction.items()}


def _bounds(constraints: object) -> dict[str, dict[str, Any]]:
    """Return the `low` and `high` of each bounded result by its name."""
    if constraints is None:
        return {}
    if not isinstance(constraints, Mapping):
        raise UsageError(f"constraints must be a dict, such as {{'train.size_mb': (None, 200)}}, not {constraints!r}.")
    if len(constraints) > MAX_BOUNDS:
        raise UsageError(f"There are more than {MAX_BOUNDS} constraints, which is the limit. Merge some in a node.")
    return {_name(name): _bound(name, ends) for name, ends in constraints.items()}


def _bound(name: object, ends: Any) -> dict[str, Any]:
    low = high = None
    if isinstance(ends, tuple | list) and len(ends) == 2:
        low = -math.inf if ends[0] is None else as_real(ends[0])
        high = math.inf if ends[1] is None else as_real(ends[1])
    if low is None or high is None or math.isnan(low) or math.isnan(high):
        raise UsageError(f"The bound on {name!r} must be (low, high), with None for an open end, not {ends!r}.")
    if low > high or low == math.inf or high == -math.inf:
        raise UsageError(f"The bound on {name!r} is empty: nothing lies between {low:g} and {high:g}. Swap them.")
    if math.isinf(low) and math.isinf(high):
        raise UsageError(f"The bound on {name!r} is empty: both ends are open. Give one a number, or remove it.")
    return {"low": low if math.isfinite(low) else None, "high": high if math.isfinite(high) else None}


def _name(given: object) -> str:
    """Return a result name, which may be given as the node's function."""
    declaration = declaration_of(given)
    return declaration.name if declaration else str(given)


def _only_end(nodes: Mapping[str, Node], bounded: set[str], problems: list[str]) -> str | None:
    """Return the node that nothing consumes, which is the default objective. One that is not `bounded` comes first."""
    ends = sorted(nodes.keys() - {parent for node in nodes.values() for parent in node.parents})
    ends = [name for name in ends if name not in bounded] or ends
    if len(ends) > 1:
        problems.append(
            f"More than one node could be the objective, since nothing consumes {', '.join(map(repr, ends))}. "
            "Name one with objective=."
        )
    return ends[0] if ends else None


def _resolve(nodes: Mapping[str, Node], name: str, role: str, problems: list[str]) -> Goal | None:
    """Return the goal that a result name stands for, or else add a problem that calls it by its `role`."""
    if name in nodes:
        return Goal(name, name)
    for node in nodes.values():
        if isinstance(node.declared.outputs, list | tuple) and name in node.declared.outputs:
            return Goal(name, node.name, name)
    found = [Goal(name, node, name[len(node) + 1 :]) for node in nodes if name.startswith(f"{node}.")]
    if any(str(column) == name for node in nodes.values() for column in node.tuned.values()):
        problems.append(
            f"The {role} {name!r} is ambiguous, because it names a parameter. Limit a parameter by its range or with "
            "where=, or report the result under another name."
        )
    elif len(found) > 1:
        owners = " or ".join(repr(goal.node) for goal in found)
        problems.append(f"The {role} {name!r} is ambiguous: it could belong to {owners}. Rename one of these nodes.")
    elif found and found[0].key:
        return found[0]
    else:
        near = suggestion(name.partition(".")[0], nodes) or " Give a node's name, or node.metric."
        problems.append(f"The {role} {name!r} is no node, nor a metric or key of one.{near}")
    return None
