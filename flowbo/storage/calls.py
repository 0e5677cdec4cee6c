"""Settles a node's arguments, which gives the call and its key."""

from __future__ import annotations

from collections.abc import Mapping

from flowbo.pipeline.graph import Point
from flowbo.pipeline.outline import call_key
from flowbo.pipeline.snapshot import Snapshot
from flowbo.storage.records import Call, Record


def make_call(
    snapshot: Snapshot, name: str, point: Point, records: Mapping[str, Record], free: Mapping[str, float]
) -> Call:
    node, outline = snapshot.pipeline.nodes[name], snapshot.outline.nodes[name]
    tuned = {
        argument: snapshot.token(column, point[column]) for argument, column in node.tuned.items() if column in point
    }
    arguments = {**outline.fixed, **tuned, **free}
    parents = {parent: records[parent] for parent in node.parents if parent not in free}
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
    )
