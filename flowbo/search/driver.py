"""The course of every strategy: requests, the start, its own choices, and the finish."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import astuple, dataclass, replace
from typing import Any, Literal

import numpy as np

from flowbo.pipeline.graph import Point
from flowbo.pipeline.space import distinct
from flowbo.search import finish
from flowbo.search.doubt import MOST_ROUGHNESS, Doubt, is_futile
from flowbo.search.fitted import FittedModel
from flowbo.search.maximise import best_first
from flowbo.search.plans import Plan
from flowbo.search.situation import Situation
from flowbo.search.start import Start
from flowbo.search.strategy import Strategy
from flowbo.storage.records import Reason

# A plan that costs more than this share of a whole run is worth a second thought.
_DEAR = 0.2


@dataclass(frozen=True)
class Answer:
    """A plan, or else why there is none. `best` is the run that the model favours, under noise."""

    plan: Plan | None
    memory: Mapping[str, Any]
    stop: Literal["budget", "exhausted"] = "budget"
    best: int | None = None


def decide(situation: Situation, strategy: Strategy) -> Answer:
    model = FittedModel(situation, strategy.settings)
    if situation.request is not None:
        return Answer(_requested(model, situation.request), situation.memory)
    if (plan := Start(situation, is_tree=strategy.settings.reuses_outputs).plan()) is not None:
        return Answer(plan, situation.memory)

    doubt = Doubt(*situation.memory.get("doubt", ()))
    if situation.has_result and "doubt" in strategy.settings.corrections:
        plan, model, doubt = _chosen_with_doubt(situation, strategy, doubt)
    elif situation.has_result:
        plan = _chosen(model, strategy)

    is_exhausted = False
    if plan is None:
        model = FittedModel(replace(situation, memory=model.memory), strategy.settings)
        plan, is_exhausted = finish.last_resort(model)
    memory = {**model.memory, "doubt": astuple(doubt)}
    return Answer(plan, memory, "exhausted" if is_exhausted else "budget", model.favourite if model.is_fitted else None)


def _chosen(model: FittedModel, strategy: Strategy) -> Plan | None:
    allowance = model.situation.left - finish.reserve(model)
    return strategy.choose(model, allowance) if allowance >= 0 else None


def _chosen_with_doubt(
    situation: Situation, strategy: Strategy, doubt: Doubt
) -> tuple[Plan | None, FittedModel, Doubt]:
    """A dear plan that promises little is chosen again, with shorter lengthscales."""
    model = FittedModel(situation, strategy.settings, doubt.roughness)
    while (plan := _chosen(model, strategy)) is not None:
        revised, again = doubt.revised(plan.reason, model), replace(situation, memory=model.memory)
        is_dear = plan.reason.cost >= _DEAR * situation.whole_cost
        if is_dear and revised.roughness > doubt.roughness:
            model, doubt = FittedModel(again, strategy.settings, revised.roughness), revised
            continue
        if is_dear and doubt.roughness < MOST_ROUGHNESS and is_futile(plan.reason, model):
            # There is no credit for doubt, but this run would be wasted without it.
            plan = _chosen(FittedModel(again, strategy.settings, MOST_ROUGHNESS, plan.target), strategy) or plan
        return plan, model, revised.charged(plan.reason.cost / (situation.whole_cost or 1))
    return None, model, doubt


def _requested(model: FittedModel, request: Point) -> Plan | None:
    """Complete an enqueued configuration, on cached outputs where that promises as much for the money."""
    situation = model.situation
    space, objective, inventory, rng = situation.space, situation.pipeline.objective, situation.inventory, situation.rng
    fixed = space.design(request)
    designs = distinct(space.sample(128, rng, fixed))
    if len(designs) > 1 and situation.has_result:
        spliced = space.complete(np.where(np.isnan(fixed), inventory.splice(objective, designs, rng), fixed), rng)
        designs = np.concatenate([designs, spliced[space.allowed(spliced)]])
        quote = inventory.quote(objective, designs)
        prices = np.maximum(inventory.price(quote, designs), situation.least_cost)
        is_fit = quote.is_untried & (prices <= situation.left)
        designs = designs[best_first(np.where(is_fit, model.promise(designs) / prices, -1))]
    return Plan(space.point(designs[0]), Reason("enqueued", objective)) if len(designs) else None
