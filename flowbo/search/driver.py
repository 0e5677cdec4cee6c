"""The course of every strategy: requests, the first result, the start, its own choices, and the finish."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from flowbo.pipeline.graph import Point
from flowbo.pipeline.space import distinct
from flowbo.search import finish
from flowbo.search.corrections import needs_check
from flowbo.search.first import first_plans
from flowbo.search.fitted import FittedModel
from flowbo.search.maximise import best_first
from flowbo.search.plans import Plan
from flowbo.search.situation import Situation
from flowbo.search.start import Start
from flowbo.search.strategies import Strategy
from flowbo.storage.records import Reason


@dataclass(frozen=True)
class Answer:
    """Plans, or else why there is none. `best` is the run that the model favours, under noise."""

    plans: list[Plan]
    memory: Mapping[str, Any]
    stop: Literal["budget", "exhausted"] = "budget"
    best: int | None = None


def decide(situation: Situation, strategy: Strategy) -> Answer:
    model = FittedModel(situation, strategy.settings)
    if situation.request is not None:
        return Answer(_requested(model, situation.request), situation.memory)
    answer = _chosen(model, strategy)
    network = model.network if model.is_fitted else None
    plans = [replace(plan, reason=model.head_start.explain(plan.reason, network)) for plan in answer.plans]
    return replace(answer, plans=plans)


def _chosen(model: FittedModel, strategy: Strategy) -> Answer:
    situation = model.situation
    if plans := first_plans(situation, model.head_start):
        return Answer(plans, situation.memory)
    start = Start(situation, is_tree=strategy.settings.reuses_outputs, is_informed=model.head_start.informs_model)
    if (plan := start.plan()) is not None:
        return Answer([plan], situation.memory)
    if needs_check(model) and (plan := start.check()) is not None:
        return Answer([plan], model.memory)

    plans, is_exhausted = [], False
    if situation.observations.has_result and situation.room >= (reserve := finish.reserve(model)):
        plans = strategy.choose(model, situation.left - reserve)
    if not plans:
        plans, is_exhausted = finish.last_resort(model)
    favourite = model.favourite if model.is_fitted and situation.pipeline.noisy else None
    return Answer(plans, model.memory, "exhausted" if is_exhausted else "budget", favourite)


def _requested(model: FittedModel, request: Point) -> list[Plan]:
    """Complete an enqueued configuration, on cached outputs where that promises as much for the money."""
    situation = model.situation
    space, objective, inventory, rng = situation.space, situation.pipeline.objective, situation.inventory, situation.rng
    fixed = space.design(request)
    designs = distinct(space.sample(128, rng, fixed))
    if len(designs) > 1 and situation.observations.has_result:
        spliced = space.complete(np.where(np.isnan(fixed), inventory.splice(objective, designs, rng), fixed), rng)
        designs = np.concatenate([designs, spliced[space.allowed(spliced)]])
        quote = inventory.quote(objective, designs)
        prices = np.maximum(inventory.price(quote, designs), situation.least_cost)
        is_fit = quote.is_untried & (prices <= situation.left)
        designs = designs[best_first(np.where(is_fit, model.promise(designs) / prices, -1))]
    points = space.on_every_item(space.point(designs[0])) if len(designs) else []
    return [Plan(point, Reason("enqueued", objective)) for point in points]
