"""The end of a budget: keep enough back to measure the recommendation, then spend the rest on measuring."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from flowbo.pipeline.space import Array, distinct
from flowbo.search.fitted import FittedModel
from flowbo.search.maximise import Effort, best_first, maximise
from flowbo.search.partial.way import Way
from flowbo.search.plans import Plan
from flowbo.search.pricing import Quote
from flowbo.search.situation import Situation

_GRID_LIMIT = 20_000
_CHECKED = 32
_REPEATED_SHARE, _MOST_REPEATS = 0.1, 3


def reserve(model: FittedModel) -> float:
    situation = model.situation
    usual = [Way(situation), *situation.ways][-1].reserve(model)
    return max(usual, _repeats(situation) * situation.cost_margin * situation.whole_cost)


def _repeats(situation: Situation) -> int:
    """How many whole runs at the end measure a noisy best again. The items of an Each already average its noise."""
    pipeline, total = situation.pipeline, situation.observations.history.spent + situation.room
    if not (situation.confirm and pipeline.noisy and total < np.inf) or pipeline.each or pipeline.has_front:
        return 0
    return min(round(_REPEATED_SHARE * total / situation.whole_cost), _MOST_REPEATS) if situation.whole_cost else 0


def last_resort(model: FittedModel) -> tuple[list[Plan], bool]:
    """The recommendation, or else the most promising untried configuration. Also says if none is left."""
    situation, designs = model.situation, _candidates(model)
    quote = _quote(model, designs)
    runnable = designs[_is_runnable(model, designs, quote)]
    # Short of time, it is better to finish a setting that is less promising than none.
    is_in_time = situation.remaining(runnable) <= situation.room
    runnable = runnable[is_in_time] if is_in_time.any() else runnable
    return _last_plans(model, runnable), not (quote.is_untried | quote.is_repeat).any()


def _last_plans(model: FittedModel, runnable: Array) -> list[Plan]:
    situation = model.situation

    def first(designs: Iterable[Array], kind: str) -> list[Plan]:
        plan = situation.first_accepted(designs, kind, situation.left, situation.pipeline.noisy)
        return [plan] if plan else []

    if not situation.observations.has_result:
        return first(runnable[:_CHECKED], "start")
    if _repeats(situation) and situation.room < reserve(model) + situation.whole_cost and model.incumbent:
        leader = model.observations.design(model.incumbent[0])
        if again := first([leader], "confirm"):
            return again
    plans: list[Plan] = next(filter(None, (way.last_plans(model, runnable) for way in situation.ways[::-1])), [])
    if plans or not len(runnable):
        return plans
    # Where settings are measured in part, finishing a leader is cheaper than a whole run of the recommendation.
    if situation.confirm and not situation.ways and min(situation.budget, situation.seconds_left) < np.inf:
        plans = first([model.polished_maximiser()], "confirm")
    return plans or first(_ranked(model, runnable), "untried")


def _candidates(model: FittedModel) -> Array:
    """Every design if there are few enough, which is the only way to know that none is left."""
    space = model.space
    if (grid := space.grid(_GRID_LIMIT)) is not None:
        return model.rng.permutation(grid)
    designs = space.sample(512, model.rng)
    if model.observations.has_result:
        designs = np.concatenate(
            [np.tile(model.contenders, (4, 1)), designs, model.continuations(model.situation.pipeline.objective)]
        )
    if model.settings.reuses_outputs:
        spliced = model.situation.inventory.splice(model.situation.pipeline.objective, designs, model.rng)
        designs = np.concatenate([designs, spliced[space.allowed(spliced)]])
    return distinct(designs)


def _ranked(model: FittedModel, designs: Array) -> Array:
    space = model.space

    def move(parents: Array, reach: float) -> Array:
        moved = space.perturb(parents, reach, model.situation.inventory.movable(_quote(model, parents)), model.rng)
        return moved[space.allowed(moved) & _is_runnable(model, moved, _quote(model, moved))]

    designs, scores = maximise(model.promise, designs, move, Effort(4, 16, 4, shrink=0.37, reach=0.1))
    return designs[best_first(scores)[:_CHECKED]]


def _quote(model: FittedModel, designs: Array) -> Quote:
    return model.situation.inventory.quote(model.situation.pipeline.objective, designs, model.situation.pipeline.noisy)


def _is_runnable(model: FittedModel, designs: Array, quote: Quote) -> Array:
    situation = model.situation
    prices = np.maximum(situation.inventory.price(quote, designs), situation.remaining(designs))
    return np.asarray(
        quote.is_open & situation.affordable(prices, situation.left) & (prices >= situation.least_useful_price)
    )
