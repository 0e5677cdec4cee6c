"""Records results obtained elsewhere as runs that cost nothing."""

from __future__ import annotations

import warnings
from collections import Counter
from collections.abc import Hashable, Iterator
from dataclasses import replace

from flowbo.errors import FlowboWarning
from flowbo.imports.results import ImportedRow
from flowbo.pipeline.readings import Reading
from flowbo.report.text import printable
from flowbo.session import Session
from flowbo.storage.calls import make_call
from flowbo.storage.history import History
from flowbo.storage.records import Record, Source
from flowbo.validity.relabelling import imported_key

_LISTED = 5


def add_results(session: Session, rows: list[list[ImportedRow]]) -> int:
    """Record the results that the study does not have yet, and return how many rows had some."""
    added = 0
    repeats: Counter[str] = Counter()
    earlier = len(session.history.records)
    with session.transaction():
        for results in rows:
            count = len(session.history.records)
            for result in results:
                _record(session, result, repeats)
            added += len(session.history.records) > count
        session.note_best()
    if conflicts := list(_conflicts(session.history, earlier)):
        more = f" So it is for {len(conflicts) - _LISTED:,} more." if conflicts[_LISTED:] else ""
        message = f"{' '.join(conflicts[:_LISTED])}{more} If these are repeats, declare the node noisy=True."
        warnings.warn(message, FlowboWarning, stacklevel=3)
    return added


def _conflicts(history: History, earlier: int) -> Iterator[str]:
    """The records after the `earlier` ones that give a second value for a setting of a stage that is not noisy."""
    firsts: dict[Hashable, Record] = {}
    for place, record in enumerate(history.records if history.records[earlier:] else ()):
        if record.source != "imported" or any(history.outline.nodes[name].noisy for name in history.lineage(record)):
            continue
        steps = frozenset(history.steps(record).items())
        first = firsts.setdefault((record.node, history.setting(record), history.item(record), steps), record)
        old, new = ({record.node: run.numbers, **run.metrics} for run in (first, record))
        differing = [name for name in old if None not in (old[name], new.get(name)) and old[name] != new[name]]
        for name in differing[:1] if place >= earlier else ():
            yield (
                f"{printable(name)} was imported as {old[name]} in run {first.id}, and for the same setting as "
                f"{new[name]} in run {record.id}. Both count. If the first was a slip, call study.discard({first.id})."
            )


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
