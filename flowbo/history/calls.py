"""The identity of a call: its arguments, its key, and whether a stored one is a call of today's node."""

from __future__ import annotations

from collections.abc import Mapping

from flowbo.history.records import Call, Record
from flowbo.pipeline.graph import Point
from flowbo.pipeline.outline import NodeOutline, call_key
from flowbo.pipeline.snapshot import Snapshot
from flowbo.pipeline.tokens import identity


def make_call(
    snapshot: Snapshot, name: str, point: Point, records: Mapping[str, Record], free: Mapping[str, float]
) -> Call:
    """The call of a node at a point. A parent that is neither among the `records` nor `free` is skipped."""
    node, outline = snapshot.pipeline.nodes[name], snapshot.outline.nodes[name]
    tuned = {
        argument: snapshot.token(column, point[column]) for argument, column in node.tuned.items() if column in point
    }
    arguments = {**outline.fixed, **tuned, **free}
    parents = {parent: records[parent] for parent in node.parents if parent not in free and parent in records}
    step = int(point[node.step_column]) if outline.steps else None
    return Call(
        node=name,
        key=call_key(name, outline.code, arguments, {parent: record.key for parent, record in parents.items()}, step),
        code=outline.code,
        arguments=arguments,
        tuned=sorted(tuned),
        inactive=sorted(node.tuned.keys() - tuned.keys()),
        free=sorted(free),
        parents={parent: record.id for parent, record in parents.items()},
        step=step,
        skipped=[parent for parent in node.parents if parent not in (*parents, *free)],
    )


def holds(call: Call, node: NodeOutline) -> bool:
    """Whether a call is one of this version of its node, whatever has become of its parents."""
    is_same_code = node.code == call.code and (node.steps is None) == (call.step is None)
    return (
        is_same_code and {*call.parents, *call.free, *call.skipped} == set(node.parents) and _arguments_hold(call, node)
    )


def _arguments_hold(call: Call, node: NodeOutline) -> bool:
    """Values that were tuned stay valid whatever happens to their range. Fixed ones must be unchanged."""
    if call.arguments.keys() - call.free != node.tuned.keys() | node.fixed.keys():
        return False
    for name, token in node.fixed.items():
        is_tuned = name in call.tuned or (name in node.tuned and name not in call.inactive)
        if not is_tuned and identity(token) != identity(call.arguments[name]):
            return False
    return not any(
        parameter.was_edited(call.arguments[name])
        for name, parameter in node.tuned.items()
        if parameter.options and name not in call.inactive
    )
