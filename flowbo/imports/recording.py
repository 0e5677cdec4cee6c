"""Records results obtained elsewhere as runs that cost nothing."""

from __future__ import annotations

from collections import Counter
from dataclasses import replace

from flowbo.imports.results import ImportedRow
from flowbo.pipeline.readings import Reading
from flowbo.session import Session
from flowbo.storage.calls import make_call
from flowbo.storage.records import Record, Source
from flowbo.storage.relabelling import imported_key


def add_results(session: Session, rows: list[list[ImportedRow]]) -> int:
    """Record the results that the study does not have yet, and return how many rows had some."""
    added = 0
    repeats: Counter[str] = Counter()
    with session.transaction():
        for results in rows:
            count = len(session.history.records)
            for result in results:
                _record(session, result, repeats)
            added += len(session.history.records) > count
        session.note_best()
    return added


def _record(session: Session, result: ImportedRow, repeats: Counter[str]) -> None:
    pipeline = session.snapshot.pipeline
    records: dict[str, Record] = {}
    members = {member for name in result.readings for member in pipeline.lineage[name]}
    for name in (name for name in pipeline.nodes if name in members):
        call, reading = make_call(session.snapshot, name, result.point, records, {}), result.readings.get(name)
        key = imported_key(call.key, reading)
        repeats[key] += bool(pipeline.noisy) and reading is not None
        call = replace(call, key=imported_key(call.key, reading, max(repeats[key], 1)))
        source: Source = "placeholder" if reading is None else "imported"
        draft = Record(call=call, source=source).with_reading(reading or Reading())
        records[name] = session.history.head(call.key) or session.record(draft)
