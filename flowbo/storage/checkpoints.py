"""Chooses the checkpoints that are no longer worth their space."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Collection

from flowbo.storage.history import History
from flowbo.storage.records import Record

_SMALL_BYTES = 1_000_000
# Of the large checkpoints at which trainings stand, so many are kept for each factor of 3 in steps.
_MOST_PAUSED = 16


class Checkpoints:
    """Follows a history as it grows, and looks only at the trainings that have changed."""

    def __init__(self, history: History) -> None:
        self._history, self._seen = history, 0
        self._overtaken: dict[str, Record] = {}
        self._large: dict[str, Record] = {}
        # By key, the best signed objective that an output has led to.
        self._merits: dict[str, float] = {}

    def spare(self, in_use: Callable[[], Collection[str]]) -> list[str]:
        """The keys of those that were overtaken, and of large ones that many others have beaten."""
        self._catch_up()
        receipts = self._history.receipts
        self._large = {key: record for key, record in self._large.items() if key in receipts}
        self._overtaken = {key: record for key, record in self._overtaken.items() if not self._is_settled(record)}
        spare, groups = set(self._overtaken), defaultdict(list)
        for record in self._large.values():
            groups[record.node, round(math.log(record.call.step or 1, 3))].append(record)
        for records in groups.values():
            records.sort(key=lambda record: (self._merits.get(record.key, math.inf), record.id), reverse=True)
            spare.update(record.key for record in records[_MOST_PAUSED:])
        return sorted(spare.difference(in_use())) if spare else []

    def _is_settled(self, record: Record) -> bool:
        """Whether it is gone, or stays for good: a small output that has been scored may be built on again."""
        receipt, is_end = self._history.receipts.get(record.key), record.node in self._history.outline.ends
        return receipt is None or (receipt.size <= _SMALL_BYTES and record.key in self._merits and not is_end)

    def _catch_up(self) -> None:
        history, goal = self._history, self._history.outline.goals[0]
        new, self._seen = history.records[self._seen :], len(history.records)
        for record in (record for record in new if record.node == goal.node):
            value = goal.read(record.reading)
            for member in history.lineage(record).values() if value is not None else ():
                self._merits[member.key] = max(self._merits.get(member.key, -math.inf), goal.sign * (value or 0))
        for key in {record.call.training for record in new} & history.trainings.keys():
            self._sort(history.trainings[key].records)

    def _sort(self, records: list[Record]) -> None:
        """A training stands at its furthest checkpoint. Its final output does not replace that of its last step."""
        receipts = self._history.receipts
        stored = [record for record in records if record.key in receipts and receipts[record.key].name]
        latest = max(stored, key=lambda record: (record.call.step, record.id), default=None)
        standing = [latest] if latest else []
        if latest and latest.is_end and latest.call.step == latest.last_step:
            standing += [record for record in stored if record.call.key == latest.call.key and not record.is_end][-1:]
        for record in stored:
            self._large.pop(record.key, None)
            self._overtaken[record.key] = record
        for record in standing:
            self._overtaken.pop(record.key, None)
            self._large |= {record.key: record} if receipts[record.key].size > _SMALL_BYTES else {}
        for record in stored:
            if record.source != "stage" or (record.progress and record.progress.was_asked_for):
                self._overtaken.pop(record.key, None)
                self._large.pop(record.key, None)
