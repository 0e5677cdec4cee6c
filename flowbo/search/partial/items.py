"""Measuring a setting in part, on some items of an Each."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from flowbo.pipeline.space import Array, distinct
from flowbo.search.partial.way import Way
from flowbo.search.plans import Plan
from flowbo.search.stock import Tally

_LEADERS, _UNFINISHED, _CHECKED = 3, 16, 32


class ItemWay(Way):
    """Hands out one item at a time. Only a setting that has had every item can be the best."""

    is_piecemeal = True

    @property
    def _tally(self) -> Tally:
        return self.situation.inventory.tally

    def first_look(self, design: Array) -> Array:
        """Put a design on the first item, since settings are easiest to compare on one."""
        return np.where(self.space.is_item, 0, design)

    def follow_up(self, quotas: Mapping[str, int], allowance: float) -> Plan | None:
        """Measure one setting on every item, so that there is a best.

        It is the one that has had the most items, and among those the leader.
        """
        situation = self.situation
        if self.observations.measured() or not len(designs := self._open(situation.ranked[0])):
            return None
        counts = np.max([list(map(len, self._tally.items(end, designs))) for end in self.pipeline.ends], 0)
        if counts.max() < 2 and any(plan.reason.kind == "start" for plan, _ in situation.pending):
            return None
        return situation.first_accepted(self._next_of(designs[counts.argmax()]), "start", situation.left)

    def continuations(self, target: str) -> list[Array]:
        """Return each leading setting at the items that it lacks, but at no more than it has had."""
        if target != self.pipeline.objective:
            return []
        lacking = map(self._next_of, self._unfinished)
        return [rows[: np.clip(self.space.items - len(rows), 1, _UNFINISHED)] for rows in lacking]

    def reserve(self) -> float:
        """Keep enough to finish any of the leading settings."""
        situation = self.situation
        if (not situation.confirm and self.observations.measured()) or situation.room > 2 * situation.full_cost:
            return 0.0
        leaders = np.concatenate([self._unfinished[:_LEADERS], self.model.maximiser[0][None]])
        return situation.cost_margin * float(situation.inventory.remaining(leaders).max())

    def last_plans(self, runnable: Array, ways: list[Way]) -> list[Plan]:
        """Return a plan for the most promising setting's next item, and for more of its items if workers are idle."""
        situation = self.situation
        ranked = self.model.most_promising(runnable, _CHECKED)
        if (plan := situation.first_accepted(ranked, "untried", situation.left, self.pipeline.noisy)) is None:
            return []
        plans, cost = [plan], situation.price(plan)
        for design in self._next_of(self.space.design(plan.point)):
            if not situation.wants_more(len(plans), cost):
                break
            more = situation.first_accepted([design], "untried", situation.left - cost)
            if more and more.point != plan.point:
                plans, cost = [*plans, more], cost + situation.price(more)
        return plans

    def _lacking(self, designs: Array) -> Array:
        """Return the most items (count,) that any last node lacks at each design's setting."""
        return np.max([self._tally.lacking(end, designs) for end in self.pipeline.ends], 0)

    @cached_property
    def _unfinished(self) -> Array:
        """The most promising settings that a last node has begun, that lack items and that can still get them."""
        runs = [run for run in self.observations.successes(self.pipeline.objective) if run.inside]
        designs = distinct(self._open(self.observations.designs(runs)), self.space.is_setting)
        return self.model.most_promising(designs[self._lacking(designs) > 0], _UNFINISHED)

    def _open(self, designs: Array) -> Array:
        """Return those of the designs, completed, whose settings can still get every item."""
        designs = self.space.complete(self.space.in_full(designs), np.random.default_rng(0))
        no_entry = np.zeros(len(designs), bool)
        is_closed = np.any([self._tally.status(name, designs, no_entry)[1] for name in self.pipeline.nodes], 0)
        return designs[~is_closed]

    def _order(self, design: Array) -> Sequence[int]:
        """Return the order in which a design's setting takes the items."""
        return range(self.space.items)

    def _next_of(self, design: Array) -> Array:
        """Return a design at each item that it lacks (items, parameters), those with the most stages cached first."""
        by_item = [name for name in self.pipeline.nodes if self.pipeline.runs_per_result(name) > 1]
        had = {name: self._tally.items(name, design[None])[0] for name in by_item}
        ends = [name for name in self.pipeline.ends if name in had]
        done = set.intersection(*[had[name] for name in ends]) if ends else set()
        lacking = [item for item in self._order(design) if item not in done]
        if begun := Counter(item for items in had.values() for item in items - done):
            lacking.sort(key=lambda item: -begun.get(item, 0))
        return np.where(self.space.is_item, np.array(lacking, float)[:, None], design)
