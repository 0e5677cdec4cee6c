"""What the user adds to a study: configurations to try, and results obtained elsewhere."""

from __future__ import annotations

import json
from collections import Counter
from dataclasses import replace

from flowbo.pipeline.graph import Point
from flowbo.search.plans import make_call
from flowbo.storage.records import Record, Source
from flowbo.storage.relabelling import imported_key
from flowbo.tuning.ledger import Ledger
from flowbo.tuning.results import Result


def enqueue(ledger: Ledger, point: Point, asked_before: set[str]) -> None:
    """A script that is run again adds nothing. Asking twice in one process retries a failure."""
    tokens, code = ledger.snapshot.to_tokens(point), ledger.snapshot.outline.code_digest()
    text = json.dumps(tokens, sort_keys=True)
    states = [
        row.state
        for row in ledger.journal.requests()
        if json.dumps(row.configuration, sort_keys=True) == text and (row.code == code or row.state in (None, "open"))
    ]
    if not states or states[-1] == "dropped" or (states[-1] == "failed" and text in asked_before):
        with ledger.writing():
            ledger.journal.add_request(tokens, code)
    asked_before.add(text)


def add_results(ledger: Ledger, results: list[Result]) -> int:
    """Record the results that the study does not have yet, and return how many those were."""
    pipeline, added = ledger.snapshot.pipeline, 0
    repeats: Counter[str] = Counter()
    with ledger.writing():
        for result in results:
            records: dict[str, Record] = {}
            count = len(ledger.history.records)
            members = {member for name in result.readings for member in pipeline.lineage[name]}
            for name in (name for name in pipeline.nodes if name in members):
                call, reading = make_call(ledger.snapshot, name, result.point, records, {}), result.readings.get(name)
                key = imported_key(call.key, reading)
                repeats[key] += bool(pipeline.noisy) and reading is not None
                call = replace(call, key=imported_key(call.key, reading, max(repeats[key], 1)))
                source: Source = "placeholder" if reading is None else "imported"
                records[name] = ledger.history.head(call.key) or ledger.record(
                    call, "ok", source=source, reading=reading
                )
            added += len(ledger.history.records) > count
        ledger.note_best()
    return added
