"""What one call leaves for a later one to run: open plans, and enqueued configurations."""

from __future__ import annotations

import json
from collections import Counter

from flowbo.history.records import PlanRecord
from flowbo.pipeline.graph import Column, Point
from flowbo.pipeline.snapshot import Snapshot
from flowbo.search.plans import Plan
from flowbo.session.state import Session


def reopen(snapshot: Snapshot, stored: PlanRecord) -> Plan | None:
    """A plan from an earlier call, unless an edit has since put it outside the space."""
    space, pipeline, target = snapshot.space, snapshot.pipeline, stored.reason.target
    if target not in (*pipeline.nodes, pipeline.objective) or stored.reason.kind in ("restore", "recheck", "rescore"):
        return None
    point = snapshot.from_tokens(stored.configuration)
    # A constant that has since become a parameter is at its default.
    given = {Column(node, name) for node, values in stored.configuration.items() for name in values}
    point |= {column: value for column, value in snapshot.default_point().items() if column not in given}
    point = space.point(space.deactivate(space.design(point)[None])[0])
    free = pipeline.nodes[target].declared.free if target in pipeline.nodes else {}
    if space.filled(space.design(point)) != point or stored.free.keys() - free.keys():
        return None
    return Plan(point, stored.reason, stored.free, frozenset(stored.redraw), stored.id)


def enqueue(session: Session, point: Point, asked: Counter[str]) -> None:
    """Store a configuration to be tried next.

    A script that is run again adds nothing. `asked` counts this study's calls by configuration, since asking twice
    retries a failure, and under noise measures once more.
    """
    tokens, code = session.snapshot.to_tokens(point), session.snapshot.outline.code_digest()
    text = json.dumps(tokens, sort_keys=True)
    states = [
        row.state
        for row in session.journal.requests()
        if json.dumps(row.configuration, sort_keys=True) == text and (row.code == code or row.state in (None, "open"))
    ]
    asked[text] += 1
    if session.snapshot.pipeline.noisy:
        is_wanted = sum(state != "dropped" for state in states) < asked[text]
    else:
        is_wanted = not states or states[-1] == "dropped" or (states[-1] == "failed" and asked[text] > 1)
    if is_wanted:
        with session.transaction():
            session.journal.add_request(tokens, code)
