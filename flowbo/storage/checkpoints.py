"""Chooses the checkpoints that are no longer worth their space."""

from __future__ import annotations

import math
from collections.abc import Collection

from flowbo.storage.history import History
from flowbo.storage.records import Record

_SMALL_BYTES = 1_000_000
# Of the large checkpoints at which trainings stand, so many are kept for each factor of 3 in steps.
_MOST_PAUSED = 16


def spare_checkpoints(history: History, in_use: Collection[str]) -> list[str]:
    """The keys of those that were overtaken, and of large ones that many others have beaten."""
    needed = set(in_use)
    spare: set[str] = set()
    paused: dict[tuple[str, int], list[Record]] = {}
    for training in history.trainings.values():
        stored = [
            record for record in training.records if (receipt := history.receipts.get(record.key)) and receipt.name
        ]
        latest = max(stored, key=lambda record: (record.call.step, record.id), default=None)
        for record in stored:
            is_large = history.receipts[record.key].size > _SMALL_BYTES
            if record.source != "stage" or (record.progress and record.progress.was_asked_for):
                needed.add(record.key)
            elif record is not latest:
                spare.add(record.key)
            elif is_large:
                paused.setdefault((record.node, round(math.log(record.call.step or 1, 3))), []).append(record)
            else:
                needed.add(record.key)
    if not spare and all(len(records) <= _MOST_PAUSED for records in paused.values()):
        return []
    merits = _merits(history)
    # A small output that has been scored may be built on again.
    needed |= {
        key
        for key in spare & merits.keys()
        if history.receipts[key].size <= _SMALL_BYTES and merits[key][1] not in history.outline.ends
    }
    for records in paused.values():
        ranked = sorted(records, key=lambda record: (merits.get(record.key, (math.inf,))[0], record.id), reverse=True)
        needed.update(record.key for record in ranked[:_MOST_PAUSED])
        spare.update(record.key for record in ranked[_MOST_PAUSED:])
    return sorted(spare - needed)


def _merits(history: History) -> dict[str, tuple[float, str]]:
    """By key, the best signed objective that an output has led to, and its node."""
    goal = history.outline.goals[0]
    values = [(goal.read(record.reading), record.id) for record in history.by_node[goal.node]]
    scored = sorted((goal.sign * value, id) for value, id in values if value is not None)
    return {
        member.key: (merit, member.node)
        for merit, id in scored
        for member in history.lineage(history.by_id[id]).values()
    }
