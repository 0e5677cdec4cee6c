"""What the search asks of a way to measure a setting in part, and what the ways with rungs have in common."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from flowbo.pipeline.graph import Point
from flowbo.pipeline.space import Array, distinct
from flowbo.search.fitted import FittedModel
from flowbo.search.plans import Plan
from flowbo.search.stock import with_value

# The share of the budget that the start may use, and how many whole runs before its end something is kept back.
START_SHARE, _NEAR_THE_END = 0.12, 8
_THINNING = 3
# How far down the ranking of first rungs the laggard is. The very last has often diverged, which says nothing.
_LAGGARD = 0.75


class Way:
    """A way to measure in part, for one decision. Each default is what holds for a setting that is measured whole.

    Attributes:
        is_piecemeal: Whether no part is a result until all have been measured.
    """

    is_piecemeal = False

    def __init__(self, model: FittedModel) -> None:
        self.model, self.situation, self.observations = model, model.situation, model.observations
        self.space, self.pipeline = model.space, model.space.pipeline

    def start_share(self, name: str) -> float:
        """Return the share of a node's cost that the start spends on each of its settings."""
        return 1.0

    def first_look(self, design: Array) -> Array:
        """Return a design (parameters,) changed to the part of it that the start measures."""
        return design

    def follow_up(self, quotas: Mapping[str, int], allowance: float) -> Plan | None:
        """Return a plan for more of a setting that the start has looked at, if one is due within the allowance.

        `quotas` has how many settings the start gives each node.
        """
        return None

    def first_points(self, design: Array) -> list[Point]:
        """Return the points at which to run the user's defaults or the best hint."""
        return self.space.on_every_item(self.space.point(design))

    def widened(self, plan: Plan) -> list[Plan]:
        """Return what to run for a plan of the start."""
        return [plan]

    def continuations(self, target: str) -> list[Array]:
        """Return batches of designs (count, parameters) that go on with settings which the target's lineage began."""
        return []

    def shortened(self, plan: Plan) -> Plan:
        """Return as much of a chosen plan as should run before the next decision."""
        return plan

    def reserve(self) -> float:
        """Return what to keep back for the end of the budget."""
        return self.whole_run_reserve() if self.situation.confirm else 0.0

    def whole_run_reserve(self) -> float:
        """Return what a whole run of the recommendation costs, or 0 while the end of the budget is far off.

        It counts every stage, since the next runs may move the recommendation off every cached output.
        """
        situation = self.situation
        if situation.room > _NEAR_THE_END * situation.whole_cost:
            return 0.0
        costs = [situation.costs.costs(name, self.model.maximiser[0][None])[0] for name in self.pipeline.nodes]
        return situation.cost_margin * float(np.nan_to_num(costs, posinf=0).sum())

    def last_plans(self, runnable: Array, ways: list[Way]) -> list[Plan]:
        """Return what to spend the last of the budget on, or nothing to leave that to the finish.

        `runnable` (count, parameters) has the designs that can still be afforded, and `ways` all of the pipeline's.
        """
        return []


def all_continuations(ways: list[Way], target: str) -> list[Array]:
    """Return batches of designs that go on, in any of the ways, with a setting that the target's lineage has begun."""
    return [designs for way in ways for designs in way.continuations(target)]


class Ladder(NamedTuple):
    """The rungs of the column at the position `column`, which is one of `node`'s. Its last rung costs `cost`."""

    node: str
    column: int
    rungs: Sequence[int]
    cost: float


class Climbing(Way, ABC):
    """A way with rungs. The start looks at the lowest, and takes the best third of its settings up at each."""

    @property
    @abstractmethod
    def ladders(self) -> list[Ladder]:
        """The ladders whose low rungs are worth a run of the objective."""

    def first_look(self, design: Array) -> Array:
        for ladder in self.ladders:
            design = with_value(design, ladder.column, ladder.rungs[0])
        return design

    def follow_up(self, quotas: Mapping[str, int], allowance: float) -> Plan | None:
        plan = self.situation.first_accepted(self._promotions(quotas), "start", allowance)
        return plan or self.situation.first_accepted(self._laggards(quotas), "start", allowance)

    def reserve(self) -> float:
        """Keep something back only until there is a result, since every plan that is begun can be finished."""
        return 0.0 if self.observations.measured() else self.whole_run_reserve()

    def _promotions(self, quotas: Mapping[str, int]) -> Iterator[Array]:
        """Yield the best third of each rung's settings at the next rung, until one has reached the last."""
        for name, column, rungs, _ in self.ladders:
            designs, mask, count = self.situation.ranked[0], self.space.masks[name], quotas[name]
            if rungs[-1] in designs[:, column]:
                continue
            begun = np.concatenate([designs, self.situation.planned()])
            for rung, higher in pairwise(rungs):
                count = max(count // _THINNING, 1)
                if len(distinct(begun[begun[:, column] == higher], mask)) < count:
                    leaders = distinct(designs[designs[:, column] == rung], mask)[:count]
                    yield from self.space.complete(with_value(leaders, column, higher), self.situation.rng)

    def _laggards(self, quotas: Mapping[str, int]) -> Iterator[Array]:
        """Yield a setting of the start that began badly, at the last rung. Nothing else shows if low rungs mislead."""
        situation, count = self.situation, quotas[self.pipeline.objective]
        for _, column, rungs, cost in self.ladders:
            designs, ids = situation.ranked
            is_first = designs[:, column] == rungs[0]
            if cost <= START_SHARE * min(situation.budget, situation.seconds_left) and is_first.sum() >= count:
                of_start = designs[is_first & (ids <= np.sort(ids[is_first])[count - 1])]
                laggard = of_start[int(_LAGGARD * (count - 1))]
                yield from self.space.complete(with_value(laggard[None], column, rungs[-1]), situation.rng)
