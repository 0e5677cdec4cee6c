"""What the search asks of a way to measure in part. Each default is what holds for a setting that is measured whole."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from flowbo.pipeline.space import Array
from flowbo.search.plans import Plan

if TYPE_CHECKING:
    from flowbo.search.fitted import FittedModel
    from flowbo.search.situation import Situation
    from flowbo.search.stock import Entry

# The share of the budget that the start may use, and how many whole runs before its end something is kept back.
START_SHARE, _NEAR_THE_END = 0.12, 8


class Way:
    """One is made for each decision. If it `is_piecemeal`, no part is a result until all have been measured.

    `measuring` replaces the usual weight of the correction of that name.
    """

    is_piecemeal = False
    measuring: float | None = None

    def __init__(self, situation: Situation) -> None:
        self.situation, self.observations = situation, situation.observations
        self.space, self.pipeline = situation.space, situation.pipeline

    def expand(self, name: str, entries: list[Entry]) -> list[Entry]:
        """What can be built on, given the entries of one training or one pending run. It is kept until they change."""
        return entries

    def note(self, name: str, designs: Array, states: Array) -> None:
        """Take in all of a node's entries, before any quote is made."""

    def status(self, name: str, designs: Array, has_entry: Array) -> tuple[Array | bool, Array | bool]:
        """Where a node has had some parts of a design's setting, and where the rest can no longer be had."""
        return False, False

    def remaining(self, designs: Array) -> Array:
        """What the parts cost that each design's setting lacks, where one plan cannot run them all."""
        return np.zeros(len(designs))

    def start_share(self, name: str) -> float:
        """The share of a node's cost that the start spends on each of its settings."""
        return 1.0

    def first_look(self, design: Array) -> Array:
        """The part of a design that the start measures."""
        return design

    def follow_up(self, quotas: Mapping[str, int], allowance: float) -> Plan | None:
        """More of a setting that the start has looked at. `quotas` has how many settings it gives each node."""
        return None

    def continuations(self, model: FittedModel, target: str) -> list[Array]:
        """Batches of designs that go on with settings which the target's lineage has begun."""
        return []

    def shortened(self, plan: Plan, model: FittedModel) -> Plan:
        """As much of a chosen plan as should run before the next decision."""
        return plan

    def reserve(self, model: FittedModel) -> float:
        """What to keep back for the end of the budget."""
        return self.whole_run_reserve(model) if self.situation.confirm else 0.0

    def whole_run_reserve(self, model: FittedModel) -> float:
        """The whole cost of the recommendation, since the next runs may move it off every cached output."""
        situation = self.situation
        if situation.room > _NEAR_THE_END * situation.whole_cost:
            return 0.0
        costs = [situation.costs.costs(name, model.maximiser[0][None])[0] for name in self.pipeline.nodes]
        return situation.cost_margin * float(np.nan_to_num(costs, posinf=0).sum())

    def last_plans(self, model: FittedModel, runnable: Array) -> list[Plan]:
        """What to spend the last of the budget on, if not on the most promising of the `runnable` designs."""
        return []
