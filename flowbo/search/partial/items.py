"""The items of an Each. Only a setting that has had every item can be the best. Runs under way count as had."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from flowbo.pipeline.space import MEAN_ITEM, Array, distinct
from flowbo.search.maximise import best_first
from flowbo.search.partial.way import Way
from flowbo.search.plans import Plan
from flowbo.search.stock import CACHED, EVICTED, PENDING

if TYPE_CHECKING:
    from flowbo.search.fitted import FittedModel

_LEADERS, _UNFINISHED, _CHECKED = 3, 16, 32


class Items(Way):
    is_piecemeal, measuring = True, 0.5
    _leading: Array | None = None

    @cached_property
    def _had(self) -> dict[str, dict[int, set[int]]]:
        """By node and the hash of a setting, its items. The mean stands for one that failed or was imported."""
        return {}

    def note(self, name: str, designs: Array, states: Array) -> None:
        history, had = self.observations.history, self._had.setdefault(name, {})
        is_had = np.isin(states, (CACHED, PENDING, *[EVICTED] * (name in self.pipeline.ends)))
        rows = designs[is_had & ~self.space.is_rough(designs)]
        items = np.nan_to_num((rows * self.space.masks[name])[:, self.space.is_item][:, 0]).astype(int).tolist()
        for setting, item in zip(self.space.setting_hashes(name, rows), items, strict=True):
            had.setdefault(setting, set()).add(item)
        failed = [run for run in self.observations.failures(name) if run.inside and history.is_latest(run.record)]
        for setting in self.space.setting_hashes(name, self.observations.designs(failed)):
            had.setdefault(setting, set()).add(MEAN_ITEM)

    def status(self, name: str, designs: Array, has_entry: Array) -> tuple[Array, Array]:
        items = self._items(name, designs)
        return np.array([bool(some) for some in items], bool), np.array([MEAN_ITEM in some for some in items], bool)

    def remaining(self, designs: Array) -> Array:
        total, designs = np.zeros(len(designs)), self.space.at_last_steps(designs)
        is_needed = {name: np.full(len(designs), name in self.pipeline.ends) for name in self.pipeline.nodes}
        for name, node in reversed(list(self.pipeline.nodes.items())):
            left = is_needed[name] * self._lacking(name, designs)
            total += left * np.nan_to_num(self.situation.costs.costs(name, designs), posinf=0)
            for parent in node.parents:
                is_needed[parent] |= left > 0
        return total

    def first_look(self, design: Array) -> Array:
        """Settings are easiest to compare on one item."""
        return np.where(self.space.is_item, 0, design)

    def follow_up(self, quotas: Mapping[str, int], allowance: float) -> Plan | None:
        """One setting is measured on every item, so that there is a best: the one with most, or else the leader."""
        situation = self.situation
        if self.observations.measured() or not len(designs := self._open(situation.ranked[0])):
            return None
        counts = np.max([list(map(len, self._items(end, designs))) for end in self.pipeline.ends], 0)
        if counts.max() < 2 and any(plan.reason.kind == "start" for plan, _ in situation.pending):
            return None
        return situation.first_accepted(self._next_of(designs[counts.argmax()]), "start", situation.left)

    def continuations(self, model: FittedModel, target: str) -> list[Array]:
        """One decision can at most double the items that a setting has had."""
        lacking = map(self._next_of, self._unfinished(model) if target == self.pipeline.objective else ())
        return [rows[: np.clip(self.space.items - len(rows), 1, _UNFINISHED)] for rows in lacking]

    def reserve(self, model: FittedModel) -> float:
        """Keep enough to finish any of the leading settings."""
        situation = self.situation
        if (not situation.confirm and self.observations.measured()) or situation.room > 2 * situation.full_cost:
            return 0.0
        leaders = np.concatenate([self._unfinished(model)[:_LEADERS], model.maximiser[0][None]])
        return situation.cost_margin * float(self.remaining(leaders).max())

    def last_plans(self, model: FittedModel, runnable: Array) -> list[Plan]:
        """The most promising setting's next item, and more of its items for idle workers."""
        situation = self.situation
        ranked = runnable[best_first(model.promise(runnable))[:_CHECKED]] if len(runnable) else ()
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

    def _unfinished(self, model: FittedModel) -> Array:
        """The most promising settings that a last node has begun, that lack items and can still get them."""
        if self._leading is None:
            runs = [run for run in self.observations.successes(self.pipeline.objective) if run.inside]
            designs = distinct(self._open(self.observations.designs(runs)), self.space.is_setting)
            designs = designs[np.any([self._lacking(end, designs) > 0 for end in self.pipeline.ends], 0)]
            self._leading = designs[best_first(model.promise(designs))[:_UNFINISHED]] if len(designs) else designs
        return self._leading

    def _open(self, designs: Array) -> Array:
        """Those of the designs, completed, whose settings can still get every item."""
        designs = self.space.complete(self.space.in_full(designs), np.random.default_rng(0))
        return np.asarray(designs[~np.any([self.status(name, designs, designs)[1] for name in self._had], 0)])

    def _next_of(self, design: Array) -> Array:
        """A design at each item that it lacks. First come those with the most stages cached."""
        had = {
            name: self._items(name, design[None])[0] for name in self._had if self.pipeline.runs_per_result(name) > 1
        }
        ends = [name for name in self.pipeline.ends if name in had]
        lacking = [item for item in range(self.space.items) if not ends or any(item not in had[name] for name in ends)]
        lacking.sort(key=lambda item: -sum(item in items for items in had.values()))
        return np.where(self.space.is_item, np.array(lacking, float)[:, None], design)

    def _lacking(self, name: str, designs: Array) -> Array:
        return self.pipeline.runs_per_result(name) - np.array(list(map(len, self._items(name, designs))), int)

    def _items(self, name: str, designs: Array) -> list[set[int]]:
        return [self._had[name].get(setting, set()) for setting in self.space.setting_hashes(name, designs)]
