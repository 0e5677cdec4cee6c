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
    """The objectives in their order, then the results that are only bounded. Wrong names are added to `problems`."""
    bounds = {_name(name): _bound(name, ends) for name, ends in _checked_constraints(constraints).items()}
    signs = _signs(direction, objective)
    bounded = {name: _resolve(nodes, name, "bound", problems) for name in bounds if name not in signs}
    if None in signs:
        signs = {_only_end(nodes, {goal.node for goal in bounded.values() if goal}, problems): signs[None]}
    objectives = {name: _resolve(nodes, name, "objective", problems) for name in signs if name is not None}
    goals = [
        replace(goal, sign=signs.get(name, 0), **bounds.get(name, {}))
        for name, goal in (objectives | {name: goal for name, goal in bounded.items() if name not in signs}).items()
        if goal is not None
    ]
    if len({(goal.node, goal.key) for goal in goals}) < len(goals):
        problems.append("Two of the objectives and bounds name the same result. Use one name for it.")
    return tuple(goals)


def _signs(direction: Any, objective: object) -> dict[str | None, int]:
    """By result name, which is None where the graph is to say."""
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


def _checked_constraints(constraints: object) -> Mapping[Any, object]:
    if not isinstance(constraints, Mapping | None):
        raise UsageError(f"constraints must be a dict, such as {{'train.size_mb': (None, 200)}}, not {constraints!r}.")
    if len(constraints or {}) > MAX_BOUNDS:
        raise UsageError(f"There are more than {MAX_BOUNDS} constraints, which is the limit. Merge some in a node.")
    return constraints or {}


def _bound(name: object, ends: Any) -> dict[str, Any]:
    given = list(ends) if isinstance(ends, tuple | list) else []
    pairs = zip(given, (-math.inf, math.inf), strict=False)
    reals = [math.nan if (real := as_real(open if end is None else end)) is None else real for end, open in pairs]
    if len(given) != 2 or any(map(math.isnan, reals)):
        raise UsageError(f"The bound on {name!r} must be (low, high), with None for an open end, not {ends!r}.")
    low, high = reals
    if low > high or low == math.inf or high == -math.inf:
        raise UsageError(f"The bound on {name!r} is empty: nothing lies between {low:g} and {high:g}. Swap them.")
    if math.isinf(low) and math.isinf(high):
        raise UsageError(f"The bound on {name!r} is empty: both ends are open. Give one a number, or remove it.")
    return {"low": low if math.isfinite(low) else None, "high": high if math.isfinite(high) else None}


def _name(given: object) -> str:
    declaration = declaration_of(given)
    return declaration.name if declaration else str(given)


def _only_end(nodes: Mapping[str, Node], bounded: set[str], problems: list[str]) -> str | None:
    ends = sorted(nodes.keys() - {parent for node in nodes.values() for parent in node.parents})
    ends = [name for name in ends if name not in bounded] or ends
    if len(ends) > 1:
        problems.append(
            f"More than one node could be the objective, since nothing consumes {', '.join(map(repr, ends))}. "
            "Name one with objective=."
        )
    return ends[0] if ends else None


def _resolve(nodes: Mapping[str, Node], name: str, role: str, problems: list[str]) -> Goal | None:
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
