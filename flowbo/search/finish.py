"""The end of a budget: keep enough back to measure the recommendation, then spend the rest on measuring."""

from __future__ import annotations

import numpy as np

from flowbo.pipeline.space import Array, distinct
from flowbo.search.fitted import FittedModel
from flowbo.search.maximise import Effort, best_first, maximise
from flowbo.search.plans import Plan
from flowbo.search.pricing import Quote
from flowbo.storage.records import Reason

_GRID_LIMIT = 20_000
_CHECKED = 32
_LEADERS = 3
_NEAR_THE_END = 8
# A measured cost is only an estimate.
_MEASURED_MARGIN = 1.1


def reserve(model: FittedModel) -> float:
    """The whole cost of the recommendation, since the next runs may move it off every cached output."""
    situation = model.situation
    if situation.pipeline.each is not None:
        return _reserve_for_items(model)
    # With steps, every plan that is begun can be finished, and the paused ones are the cheapest to measure.
    is_needed = not situation.observations.measured() if situation.pipeline.steps else situation.confirm
    if not is_needed or situation.room > _NEAR_THE_END * situation.whole_cost:
        return 0.0
    best, nodes = model.maximiser[0][None], situation.pipeline.nodes
    costs = [situation.costs.costs(name, best)[0] for name in nodes]
    margin = _MEASURED_MARGIN if any(node.is_measured for node in nodes.values()) else 1.0
    return margin * float(np.nan_to_num(costs, posinf=0).sum())


def _reserve_for_items(model: FittedModel) -> float:
    """Only a setting that has had every item can be the best, so keep enough to finish any of the leading ones."""
    situation = model.situation
    if (not situation.confirm and situation.observations.measured()) or situation.room > 2 * situation.full_cost:
        return 0.0
    leaders = np.concatenate([model.unfinished[:_LEADERS], model.maximiser[0][None]])
    margin = _MEASURED_MARGIN if any(node.is_measured for node in situation.pipeline.nodes.values()) else 1.0
    return margin * float(situation.inventory.items.remaining(leaders).max())


def last_resort(model: FittedModel) -> tuple[list[Plan], bool]:
    """The recommendation, or else the most promising untried configuration. Also says if none is left."""
    plan, is_exhausted = _last_plan(model)
    situation = model.situation
    if plan is None or situation.pipeline.each is None or not situation.has_result:
        return [plan] if plan else [], is_exhausted
    plans, cost = [plan], situation.price(plan)
    for design in situation.inventory.items.next_of(model.space.design(plan.point)):
        if not situation.wants_more(len(plans), cost):
            break
        if (more := situation.first_accepted([design], "untried", situation.left - cost)) and more.point != plan.point:
            plans, cost = [*plans, more], cost + situation.price(more)
    return plans, is_exhausted


def _last_plan(model: FittedModel) -> tuple[Plan | None, bool]:
    noisy, situation = model.situation.pipeline.noisy, model.situation
    designs = _candidates(model)
    quote = _quote(model, designs)
    is_exhausted = not (quote.is_untried | quote.is_repeat).any()
    runnable = designs[_is_runnable(model, designs, quote)]
    if situation.pipeline.each is not None:
        # Short of time, it is better to finish a setting that is less promising than none.
        is_in_time = situation.inventory.items.remaining(runnable) <= situation.room
        runnable = runnable[is_in_time] if is_in_time.any() else runnable
        if situation.has_result and len(runnable):
            ranked = runnable[best_first(model.promise(runnable))[:_CHECKED]]
            return situation.first_accepted(ranked, "untried", situation.left, noisy), is_exhausted
    if not len(runnable) and situation.has_result:
        return _last_steps(model), is_exhausted
    if not situation.has_result:
        return situation.first_accepted(runnable[:_CHECKED], "start", situation.left, noisy), is_exhausted
    is_ending = np.isfinite(min(situation.budget, situation.seconds_left))
    if situation.confirm and is_ending and not situation.pipeline.steps:
        plan = situation.first_accepted([model.polished_maximiser()], "confirm", situation.left, noisy)
        if plan is not None:
            return plan, False
    return situation.first_accepted(_ranked(model, runnable), "untried", situation.left, noisy), is_exhausted


def _last_steps(model: FittedModel) -> Plan | None:
    """Take the most promising training as far as the budget goes, if a step on the way can be the best."""
    situation, objective = model.situation, model.situation.pipeline.objective
    if objective not in situation.pipeline.steps or situation.pipeline.nodes[objective].declared.final_only:
        return None
    inventory, index = situation.inventory, model.space.step_index[objective]
    designs = model.continuations(objective)
    if not len(designs):
        return None
    designs = designs[best_first(model.network.expected(designs))[:_CHECKED]]
    quote = inventory.quote(objective, designs)
    shares = np.minimum(situation.left / np.maximum(inventory.price(quote, designs), 1e-300), 1)
    for design, done, share in zip(designs, quote.done[objective], shares, strict=True):
        reached = inventory.reached(objective, design)
        design[index] = done + np.floor(share * (design[index] - done) + 1e-9)
        plan = Plan(model.space.point(design), Reason("untried", objective))
        if design[index] > reached and situation.accepts(plan):
            return plan
    return None


def _candidates(model: FittedModel) -> Array:
    """Every design if there are few enough, which is the only way to know that none is left."""
    space = model.space
    if (grid := space.grid(_GRID_LIMIT)) is not None:
        return model.rng.permutation(grid)
    designs = space.sample(512, model.rng)
    if model.situation.has_result:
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
    return np.asarray(
        quote.is_open
        & model.situation.affordable(model.situation.inventory.price_in_full(quote, designs), model.situation.left)
    )
