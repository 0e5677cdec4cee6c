"""Measuring a setting in part, at the rough levels of a Fidelity."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from flowbo.pipeline.space import Array, distinct
from flowbo.search.maximise import best_first
from flowbo.search.partial.way import Climbing, Ladder
from flowbo.search.plans import Plan
from flowbo.search.stock import with_value

_CONTINUED = 16


class LevelWay(Climbing):
    """Values a plan at the last level, and runs it at the level that tells most about the last for its cost."""

    is_piecemeal = True

    @cached_property
    def ladders(self) -> list[Ladder]:
        column = self.space.roles.index("level")
        cost = sum(self.situation.typical_costs[name] for name in self._varying)
        return [Ladder(self.pipeline.objective, column, range(int(self.space.axes[column].high) + 1), cost)]

    def start_share(self, name: str) -> float:
        """Count each level as dear as the first, since a third of the settings go on at each."""
        if name not in self._varying or not (whole := self.situation.typical_costs[name]):
            return 1.0
        rough = self.situation.costs.costs(name, self.first_look(self.situation.typical_designs))
        return min(float(np.median(rough)) / whole * len(self.ladders[0].rungs), 1)

    def continuations(self, target: str) -> list[Array]:
        """Return the most promising settings that have had only a rough level."""
        if target not in (*self._varying, self.pipeline.objective):
            return []
        runs = [run for run in self.observations.successes(target) if run.inside and not run.is_usable]
        designs = self.observations.designs(runs)
        designs = distinct(self.model.usable(np.where(self.space.masks[target], designs, self.model.maximiser[0])))
        return [self.model.most_promising(designs, _CONTINUED)]

    def shortened(self, plan: Plan) -> Plan:
        """Move a plan to a rough level, if that tells a larger share of what the last would than it costs."""
        situation, ladder, design = self.situation, self.ladders[0], self.space.design(plan.point)
        varying = [name for name in self.pipeline.lineage[plan.target] if name in self._varying]
        if not varying or plan.redraw or plan.free:
            return plan
        # Only a stage that has to run at all can be looked at roughly.
        runs = situation.inventory.quote(plan.target, design[None]).runs
        reached = int(situation.inventory.tally.highest_level(varying[-1], design[None])[0])
        levels = ladder.rungs[reached + 1 : -1]
        if not levels or not any(runs[name][0] for name in varying):
            return plan
        designs = np.array([with_value(design, ladder.column, level) for level in (*levels, ladder.rungs[-1])])
        quote = situation.inventory.quote(plan.target, designs)
        own = replace(quote, runs={name: quote.runs[name] for name in varying})
        prices = np.maximum(situation.inventory.price(own, designs), situation.least_cost)
        rates = self._told(varying, designs) / prices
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

    def _told(self, varying: list[str], designs: Array) -> Array:
        """Return the share (count,) of the doubt about the last of the designs that running each would remove."""
        for name in varying:
            if self.model.network.models[name].is_learned:
                inputs = self.model.node_inputs(name, designs, self.situation.inventory.quote(name, designs), {})[0]
                return np.append(self.model.network.models[name].correlation(inputs[-1], inputs[:-1]) ** 2, 1)
        return np.ones(len(designs))
