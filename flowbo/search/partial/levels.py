"""The levels of a Fidelity. A plan is valued at the last level, and run at the one that tells most for its cost."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from flowbo.pipeline.space import Array, distinct
from flowbo.search.maximise import best_first
from flowbo.search.partial.ladder import Climbing, Ladder
from flowbo.search.plans import Plan

if TYPE_CHECKING:
    from flowbo.search.fitted import FittedModel

_CONTINUED = 16


class Levels(Climbing):
    is_piecemeal = True

    @cached_property
    def ladders(self) -> list[Ladder]:
        index, cost = self.space.roles.index("level"), sum(self.situation.typical_costs[name] for name in self._varying)
        return [Ladder(self.pipeline.objective, index, range(int(self.space.axes[index].high) + 1), cost)]

    def note(self, name: str, designs: Array, states: Array) -> None:
        reached = self._reached.setdefault(name, {})
        levels = designs[:, self.ladders[0].column].tolist()
        for setting, level in zip(self.space.setting_hashes(name, designs), levels, strict=True):
            reached[setting] = max(reached.get(setting, -1), level)

    def status(self, name: str, designs: Array, has_entry: Array) -> tuple[Array | bool, bool]:
        return name in self._varying and self._highest(name, designs) >= 0, False

    def start_share(self, name: str) -> float:
        """With a third of the settings taken on at each level, every level costs about as much as the first."""
        if name not in self._varying or not (whole := self.situation.typical_costs[name]):
            return 1.0
        rough = self.situation.costs.costs(name, self.first_look(self.situation.typical_designs))
        return min(float(np.median(rough)) / whole * len(self.ladders[0].rungs), 1)

    def continuations(self, model: FittedModel, target: str) -> list[Array]:
        """The most promising settings that have had only a rough level."""
        if target not in (*self._varying, self.pipeline.objective):
            return []
        runs = [run for run in self.observations.successes(target) if run.inside and not run.is_usable]
        designs = self.observations.designs(runs)
        designs = distinct(model.usable(np.where(self.space.masks[target], designs, model.maximiser[0])))
        return [designs[best_first(model.promise(designs))[:_CONTINUED]]] if len(designs) else []

    def shortened(self, plan: Plan, model: FittedModel) -> Plan:
        """A rough level must tell a larger share of what the last would than its share of the cost."""
        situation, ladder, design = self.situation, self.ladders[0], self.space.design(plan.point)
        varying = [name for name in self.pipeline.lineage[plan.target] if name in self._varying]
        if not varying or plan.redraw or plan.free:
            return plan
        # Only a stage that has to run at all can be looked at roughly.
        runs = situation.inventory.quote(plan.target, design[None]).runs
        reached = int(self._highest(varying[-1], design[None])[0])
        if not (levels := ladder.rungs[reached + 1 : -1]) or not any(runs[name][0] for name in varying):
            return plan
        designs = np.array([ladder.at(design, level) for level in (*levels, ladder.rungs[-1])])
        quote = situation.inventory.quote(plan.target, designs)
        own = replace(quote, runs={name: quote.runs[name] for name in varying})
        prices = np.maximum(situation.inventory.price(own, designs), situation.least_cost)
        rates = self._told(model, varying, designs) / prices
        for place in best_first(rates).tolist():
            rough = replace(plan, point=self.space.point(designs[place]))
            leaves_enough = prices[place] + situation.price(plan) <= situation.room
            if place == len(levels) or (leaves_enough and situation.accepts(rough)):
                return rough
        return plan

    @cached_property
    def _varying(self) -> list[str]:
        """The nodes whose output depends on the level."""
        return [name for name in self.pipeline.nodes if self.pipeline.level in self.pipeline.columns(name)]

    @cached_property
    def _reached(self) -> dict[str, dict[int, float]]:
        """By node and the hash of a setting, the highest level that it has had or is under way at."""
        return {}

    def _highest(self, name: str, designs: Array) -> Array:
        return np.array([self._reached[name].get(setting, -1) for setting in self.space.setting_hashes(name, designs)])

    def _told(self, model: FittedModel, varying: list[str], designs: Array) -> Array:
        """For each design, the share of the doubt about the last one that running it would remove."""
        for name in varying:
            if model.network.models[name].is_learned:
                inputs = model.node_inputs(name, designs, self.situation.inventory.quote(name, designs), {})[0]
                return np.append(model.network.models[name].correlation(inputs[-1], inputs[:-1]) ** 2, 1)
        return np.ones(len(designs))
