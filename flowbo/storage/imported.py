"""Finds the imported results that a measurement of the same setting has replaced."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable
from typing import TYPE_CHECKING

from flowbo.pipeline.tokens import EVERY_ITEM, identity
from flowbo.storage.records import Record

if TYPE_CHECKING:
    from flowbo.storage.history import History

MEAN = identity(EVERY_ITEM)


class Replacements:
    """`by_id` has, for each imported record that no longer counts, the runs that stand in its place.

    Those are one run, or one for each item if it was a mean. Under noise an import is one more draw, and stays.
    """

    def __init__(self, history: History) -> None:
        self._history = history
        self.by_id: dict[int, list[Record]] = {}
        self.changes = 0
        self._imported: dict[Hashable, list[Record]] = defaultdict(list)
        self._measured: dict[Hashable, dict[str | None, Record]] = defaultdict(dict)
        self._seen = 0

    def note(self, record: Record) -> list[Record]:
        """Take in the history's latest record, and return the imported ones that it affects."""
        affected: list[Record] = []
        if record.source == "imported" or self._seen:
            for each in self._history.records[self._seen :]:
                affected = self._add(each)
            self._seen = len(self._history.records)
        return affected

    def _add(self, record: Record) -> list[Record]:
        history = self._history
        lineage = history.lineage(record)
        is_noisy = any(history.outline.nodes[name].noisy for name in lineage)
        if is_noisy or record.source == "placeholder" or record.is_retried or record.call.free:
            return []
        key = record.node, history.setting(record), frozenset(history.nominal_steps(record).items())
        item = history.item(record)
        if record.is_imported:
            self._imported[key].append(record)
        elif record.status == "ok" or item not in self._measured[key]:
            self._measured[key][item] = record
        affected = []
        for imported in [record] if record.is_imported else self._imported.get(key, ()):
            runs = self._runs_for(history.item(imported), self._measured.get(key, {}))
            if runs and runs != self.by_id.get(imported.id):
                affected += [imported] * (imported.id not in self.by_id)
                self.by_id[imported.id] = runs
                self.changes += 1
        return affected

    def _runs_for(self, item: str | None, measured: dict[str | None, Record]) -> list[Record]:
        wanted: list[str | None] = [*self._history.outline.items] if item == MEAN else [item]
        runs = [measured[each] for each in wanted if each in measured]
        return [run for run in runs if run.status != "ok"][:1] or (runs if len(runs) == len(wanted) else [])
