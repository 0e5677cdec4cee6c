"""Finds the imported results that a measurement of the same setting has replaced."""

from __future__ import annotations

import logging
import math
from collections import defaultdict
from collections.abc import Hashable
from statistics import fmean
from typing import TYPE_CHECKING

from flowbo.pipeline.goals import Goal
from flowbo.pipeline.tokens import EVERY_ITEM, identity
from flowbo.storage.records import Call, Record

if TYPE_CHECKING:
    from flowbo.storage.history import History

logger = logging.getLogger(__name__)

# The relative difference between an imported result and its measurement that is worth a warning.
_NOTABLE = 0.01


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

    def warn_of_difference(self, imported: Record) -> None:
        runs = self.by_id[imported.id]
        for goal in (goal for goal in self._history.outline.goals if goal.node == imported.node):
            given, measured = goal.read(imported.reading), mean_of(goal, runs)
            if given is not None and (measured is None or not math.isclose(given, measured, rel_tol=_NOTABLE)):
                logger.warning(
                    "%s was imported as %g, and at the same setting run %d %s. The measurement counts. Other imported "
                    "results may be out of date too.",
                    *(goal.name, given, runs[-1].id, "gave no value" if measured is None else f"gave {measured:g}"),
                )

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
        wanted: list[str | None] = [*self._history.outline.items] if item == identity(EVERY_ITEM) else [item]
        runs = [measured[each] for each in wanted if each in measured]
        return [run for run in runs if run.status != "ok"][:1] or (runs if len(runs) == len(wanted) else [])


def items_of(history: History, call: Call) -> str | None:
    """The digest of today's items, if a call stands for the mean over them."""
    owner, name = history.outline.each or ("", "")
    return history.outline.items_digest if history.call_tokens(call).get(owner, {}).get(name) == EVERY_ITEM else None


def mean_of(goal: Goal, runs: list[Record]) -> float | None:
    """A goal's mean over some runs, or None if one of them lacks it."""
    values = [value for run in runs if (value := goal.read(run.reading)) is not None]
    return fmean(values) if len(values) == len(runs) else None
