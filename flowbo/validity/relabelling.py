"""Gives stored runs the keys that they would have had with other fingerprints. The caller holds a transaction."""

from __future__ import annotations

import json
from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from flowbo.hashing.digests import digest
from flowbo.history.records import Call, Record
from flowbo.pipeline.goals import Reading
from flowbo.pipeline.outline import Outline, call_key
from flowbo.pipeline.tokens import Token
from flowbo.storage.journal import Journal


def imported_key(key: str, reading: Reading | None, count: int = 1) -> str:
    """The key of an imported result of the call with this key.

    A key of its own keeps an imported result from passing for a cached output. `count` tells repeats apart.
    """
    numbers = json.dumps(reading and (reading.numbers, {**reading.entries, **reading.metrics}), sort_keys=True)
    return digest(digest("imported", key, numbers), str(count))


def relabel(
    journal: Journal,
    outline: Outline,
    translate: Callable[[Record], Record],
    translate_option: Callable[[str, str, Token], Token] | None = None,
) -> None:
    """Rewrite some runs and jobs, and the keys of all that was built on them.

    Args:
        translate: Gives a run with its new code and arguments. A pending job comes to it as a told run with the id 0.
        translate_option: Gives a parameter's new token from its node, its name and its old token.
    """
    records = {record.id: record for record in journal.records()}
    moved: dict[int, Record] = {}
    for id, record in records.items():
        if (new := translate(record)).call != record.call or moved.keys() & new.call.parents.values():
            moved[id] = new
    renamed = _rekey(records, moved, {name for name, node in outline.nodes.items() if node.noisy})
    journal.rewrite_records(records[id] for id in moved)

    receipts = journal.receipts()
    moving = {renamed[key]: receipts.pop(key) for key in renamed if key in receipts}
    for key in renamed:
        journal.set_receipt(key, None)
    for key, receipt in moving.items():
        journal.set_receipt(key, receipts.get(key, receipt))
    for job in journal.jobs():
        if records.keys() >= set(job.call.parents.values()):
            journal.replace_job_call(job.id, with_key(translate(Record(call=job.call, source="told")).call, records))
    if translate_option is None:
        return

    def configuration(tokens: Mapping[str, Mapping[str, Token]]) -> dict[str, Any]:
        return {
            node: {name: translate_option(node, name, token) for name, token in values.items()}
            for node, values in tokens.items()
        }

    journal.replace_configurations(configuration)


def _rekey(records: dict[int, Record], moved: Mapping[int, Record], noisy: set[str]) -> dict[str, str]:
    """Replaces the records, parents first, and returns each output's new key by its old one."""
    successes: dict[str, list[Record]] = defaultdict(list)
    for id, record in records.items():
        if id not in moved and record.status == "ok":
            successes[record.call.key].append(record)
    renamed: dict[str, str] = {}
    imported: dict[str, list[str]] = defaultdict(list)
    for id, new in moved.items():
        old, call = records[id], with_key(new.call, records)
        if old.is_imported:
            reading = old.reading if old.source == "imported" else None
            repeats = imported[imported_key(call.key, reading)]
            repeats.append(old.call.key)
            call = replace(call, key=imported_key(call.key, reading, len(repeats) if noisy and reading else 1))
        earlier = successes[call.key]
        same = [
            other.repeat
            for other in earlier
            if other.key == renamed.get(old.key) or (other.content == new.content and old.node not in noisy)
        ]
        repeat = same[-1] if same else max([other.repeat + 1 for other in earlier], default=0)
        records[id] = replace(new, call=call, repeat=repeat)
        if old.status == "ok":
            earlier.append(records[id])
            renamed[old.key] = records[id].key
    return renamed


def with_key(call: Call, records: Mapping[int, Record]) -> Call:
    """A call with the key that its code, its arguments and its parents among these records give it."""
    parents = {name: records[id].key if id in records else "" for name, id in call.parents.items()}
    return replace(call, key=call_key(call.node, call.code, call.arguments, parents, call.step))
