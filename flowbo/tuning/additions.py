"""What the user adds to a study: configurations to try, and results obtained elsewhere."""

from __future__ import annotations

import json
from collections import Counter
from dataclasses import replace

from flowbo.pipeline.graph import Point
from flowbo.search.plans import make_call
from flowbo.session import Session
from flowbo.storage.records import Record, Source
from flowbo.storage.relabelling import imported_key
from flowbo.tuning.results import Result


def enqueue(session: Session, point: Point, asked_before: set[str]) -> None:
    """A script that is run again adds nothing. Asking twice in one process retries a failure."""
    tokens, code = session.snapshot.to_tokens(point), session.snapshot.outline.code_digest()
    text = json.dumps(tokens, sort_keys=True)
    states = [
        row.state
        for row in session.journal.requests()
        if json.dumps(row.configuration, sort_keys=True) == text and (row.code == code or row.state in (None, "open"))
    ]
    if not states or states[-1] == "dropped" or (states[-1] == "failed" and text in asked_before):
        with session.transaction():
            session.journal.add_request(tokens, code)
    asked_before.add(text)


def add_results(session: Session, results: list[Result]) -> int:
    """Record the results that the study does not have yet, and return how many those were."""
    pipeline, added = session.snapshot.pipeline, 0
    repeats: Counter[str] = Counter()
    with session.transaction():
        for result in results:
            records: dict[str, Record] = {}
            count = len(session.history.records)
            members = {member for name in result.readings for member in pipeline.lineage[name]}
            for name in (name for name in pipeline.nodes if name in members):
                call, reading = make_call(session.snapshot, name, result.point, records, {}), result.readings.get(name)
                key = imported_key(call.key, reading)
                repeats[key] += bool(pipeline.noisy) and reading is not None
                call = replace(call, key=imported_key(call.key, reading, max(repeats[key], 1)))
                source: Source = "placeholder" if reading is None else "imported"
                records[name] = session.history.head(call.key) or session.record(
                    call, "ok", source=source, reading=reading
                )
            added += len(session.history.records) > count
        session.note_best()
    return added
