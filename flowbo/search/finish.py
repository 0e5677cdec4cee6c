"""The end of a budget: keep enough back to measure the recommendation, then spend the rest on measuring."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from flowbo.pipeline.space import Array, distinct
from flowbo.search.fitted import FittedModel
from flowbo.search.maximise import Effort, best_first, maximise
from flowbo.search.partial.way import Way, all_continuations
from flowbo.search.plans import Plan
from flowbo.search.pricing import Quote

_GRID_LIMIT = 20_000
_CHECKED = 32
# Under noise, this share of the budget and at most so many whole runs go to measuring the best again.
_REPEATED_SHARE, _MOST_REPEATS = 0.1, 3
_EFFORT = Effort(leaders=4, children=16, rounds=4, shrink=0.37, reach=0.1)


class Finish:
    """What one decision keeps back for the end, and what it runs when the strategy offers nothing."""

    def __init__(self, model: FittedModel, ways: list[Way]) -> None:
        self._model, self._ways, self._situation = model, ways, model.situation
        self._space, self._pipeline = model.space, model.space.pipeline

    @property
    def reserve(self) -> float:
        """The part of the budget that the strategy must leave."""
        way = self._ways[-1] if self._ways else Way(self._model)
        return max(way.reserve(), self._repeats * self._situation.cost_margin * self._situation.whole_cost)

    def plans(self) -> tuple[list[Plan], bool]:
        """Return plans for the recommendation or the most promising untried design, and whether none is left at all."""
        designs = self._candidates()
        quote = self._quote(designs)
        runnable = designs[self._is_runnable(designs, quote)]
        # Short of time, it is better to finish a setting that is less promising than none.
        is_in_time = self._situation.inventory.remaining(runnable) <= self._situation.room
        if is_in_time.any():
            runnable = runnable[is_in_time]
        return self._choose(runnable), not (quote.is_untried | quote.is_repeat).any()

    @property
    def has_tried_all(self) -> bool:
        """Whether a study with no budget has tried every configuration, and has only noise that nobody declared.

        Its user expects it to end there, and not to repeat them for ever.
        """
        if not self._pipeline.noisy or self._pipeline.noisy != self._pipeline.found.noisy:
            return False
        grid = self._space.grid(_GRID_LIMIT) if np.isinf(self._situation.budget) else None
        return grid is not None and not self._quote(grid).is_untried.any()

    @property
    def _repeats(self) -> int:
        """How many whole runs at the end measure a noisy best again. The items of an Each already average its noise."""
        situation, pipeline = self._situation, self._pipeline
        total = situation.observations.history.spent + situation.room
        is_wanted = situation.confirm and pipeline.noisy and not (pipeline.each or pipeline.has_front)
        if not (is_wanted and total < np.inf and situation.whole_cost):
            return 0
        return min(round(_REPEATED_SHARE * total / situation.whole_cost), _MOST_REPEATS)

    def _choose(self, runnable: Array) -> list[Plan]:
        """Return the plans of the first kind that can run: a repeat, a way's own, the recommendation, or any other."""
        model, situation = self._model, self._situation

        def first(designs: Iterable[Array], kind: str) -> list[Plan]:
            plan = situation.first_accepted(designs, kind, situation.left, self._pipeline.noisy)
            return [plan] if plan else []

        if not model.observations.has_result:
            return first(runnable[:_CHECKED], "start")
        if self._repeats and situation.room < self.reserve + situation.whole_cost and model.incumbent:
            leader = model.observations.design(model.incumbent[0])
            if plans := first([leader], "confirm"):
                return plans
        for way in reversed(self._ways):
            if plans := way.last_plans(runnable, self._ways):
                return plans
        if not len(runnable):
            return []
        # Where settings are measured in part, finishing a leader is cheaper than a whole run of the recommendation.
        is_confirming = situation.confirm and not self._ways and min(situation.budget, situation.seconds_left) < np.inf
        if is_confirming and (plans := first([model.polished_maximiser()], "confirm")):
            return plans
        return first(self._ranked(runnable), "untried")

    def _candidates(self) -> Array:
        """Return many designs, and all if there are few enough, which is the only way to know that none is left."""
        model, space, objective = self._model, self._space, self._pipeline.objective
        if (grid := space.grid(_GRID_LIMIT)) is not None:
            return model.rng.permutation(grid)
        designs = space.sample(512, model.rng)
        if model.observations.has_result:
            contenders = np.tile(model.contenders, (4, 1))
            designs = np.concatenate([contenders, designs, *all_continuations(self._ways, objective)])
        if model.settings.reuses_outputs:
            spliced = self._situation.inventory.splice(objective, designs, model.rng)
            designs = np.concatenate([designs, spliced[space.allowed(spliced)]])
        return distinct(designs)

    def _ranked(self, designs: Array) -> Array:
        """Return the most promising of some runnable designs and their runnable neighbours, best first."""

        def move(parents: Array, reach: float) -> Array:
            movable = self._situation.inventory.movable(self._quote(parents))
            moved = self._space.perturb(parents, reach, movable, self._model.rng)
            return moved[self._space.allowed(moved) & self._is_runnable(moved, self._quote(moved))]

        designs, scores = maximise(self._model.promise, designs, move, _EFFORT)
        return designs[best_first(scores)[:_CHECKED]]

    def _quote(self, designs: Array) -> Quote:
        return self._situation.inventory.quote(self._pipeline.objective, designs, self._pipeline.noisy)

    def _is_runnable(self, designs: Array, quote: Quote) -> Array:
        """Mark the designs that can run now, and whose whole setting the rest of the budget can pay for."""
        situation = self._situation
        prices = np.maximum(situation.inventory.price(quote, designs), situation.inventory.remaining(designs))
        return quote.is_open & situation.affordable(prices, situation.left) & (prices >= situation.least_useful_price)
