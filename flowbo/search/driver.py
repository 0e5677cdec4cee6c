"""The course of every strategy: requests, the first result, the start, its own choices, and the finish."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from flowbo.history.records import Reason
from flowbo.pipeline.graph import Point
from flowbo.pipeline.space import distinct
from flowbo.search.corrections import needs_check
from flowbo.search.descent import Descent
from flowbo.search.finish import Finish
from flowbo.search.fitted import FittedModel
from flowbo.search.maximise import best_first
from flowbo.search.partial import ways_of
from flowbo.search.partial.race import Race
from flowbo.search.partial.way import Way
from flowbo.search.plans import Plan
from flowbo.search.situation import Situation
from flowbo.search.start import Start, first_plans
from flowbo.search.strategies import Strategy


@dataclass(frozen=True)
class Proposal:
    """The outcome of one decision.

    Attributes:
        plans: What to run next.
        memory: What the next decision starts from, as JSON.
        stop: Why there are no plans, if there are none.
        best: Under noise, the id of the run that the model takes to be the best.
    """

    plans: list[Plan]
    memory: Mapping[str, Any]
    stop: Literal["budget", "exhausted"] = "budget"
    best: int | None = None


def decide(situation: Situation, strategy: Strategy) -> Proposal:
    """Decide what to run next. Call it inside `isolated`, so that the answer depends on nothing but the situation."""
    model = FittedModel(situation, strategy.settings)
    if situation.request is not None:
        return Proposal(_requested(model, situation.request), situation.memory)
    descent = Descent(model)
    answer = _chosen(model, strategy, descent)
    hints = model.head_start.links(model.network if model.is_fitted else None) if answer.plans else {}
    plans = [replace(plan, reason=replace(plan.reason, hints=hints)) for plan in answer.plans]
    return replace(answer, plans=plans, memory={**answer.memory, **descent.memory})


def _chosen(model: FittedModel, strategy: Strategy, descent: Descent) -> Proposal:
    """Return the first answer of the phases: the first result, a descent, the start, the strategy and the finish."""
    situation = model.situation
    ways = ways_of(model)
    way = ways[-1] if ways else Way(model)
    if plans := first_plans(model, way):
        return Proposal(plans, situation.memory)
    start = Start(model, ways)
    if (plan := start.rescoring()) is not None:
        return Proposal(way.widened(plan), situation.memory)
    if plans := descent.plans():
        return Proposal(plans, model.memory)
    if (plan := start.plan()) is not None:
        return Proposal(way.widened(plan), situation.memory)
    if needs_check(model) and (plan := start.check()) is not None:
        return Proposal(way.widened(plan), model.memory)
    if isinstance(way, Race):
        return _proposal(model, *way.round())
    finish = Finish(model, ways)
    if finish.has_tried_all:
        return Proposal([], situation.memory, "exhausted")
    plans, is_exhausted = [], False
    if situation.observations.has_result and situation.room >= (reserve := finish.reserve):
        plans = strategy.choose(model, ways, situation.left - reserve)
    if not plans:
        plans, is_exhausted = finish.plans()
    return _proposal(model, plans, is_exhausted)


def _proposal(model: FittedModel, plans: list[Plan], is_exhausted: bool) -> Proposal:
    favourite = model.favourite if model.is_fitted and model.situation.pipeline.noisy else None
    return Proposal(plans, model.memory, "exhausted" if is_exhausted else "budget", favourite)


def _requested(model: FittedModel, request: Point) -> list[Plan]:
    """Return the plans that complete an enqueued configuration, on cached outputs where that promises as much."""
    situation = model.situation
    space, objective, inventory, rng = situation.space, situation.pipeline.objective, situation.inventory, situation.rng
    fixed = space.design(request)
    designs = distinct(space.sample(128, rng, fixed))
    if len(designs) > 1 and situation.observations.has_result:
        spliced = inventory.splice(objective, designs, rng)
        spliced = space.complete(np.where(np.isnan(fixed), spliced, fixed), rng)
        designs = np.concatenate([designs, spliced[space.allowed(spliced)]])
        quote = inventory.quote(objective, designs)
        prices = np.maximum(inventory.price(quote, designs), situation.least_cost)
        is_fit = quote.is_untried & (prices <= situation.left)
        designs = designs[best_first(np.where(is_fit, model.promise(designs) / prices, -1))]
    if not len(designs):
        return []
    points = space.on_every_item(space.point(designs[0]))
    redraws = _redraws(situation, points) if situation.pipeline.noisy else [frozenset[str]()] * len(points)
    return [Plan(point, Reason("enqueued", objective), redraw=own) for point, own in zip(points, redraws, strict=True)]


def _redraws(situation: Situation, points: list[Point]) -> Iterator[frozenset[str]]:
    """Yield, for each item of an enqueued configuration, the noisy nodes of which it gets a draw of its own.

    That is all of them for a replicate. A new configuration builds on what is cached.
    """
    pipeline = situation.pipeline
    quote = situation.inventory.quote(pipeline.objective, np.array([situation.space.design(point) for point in points]))
    for place, is_new in enumerate(quote.is_untried):
        # A stage that all items share is drawn once.
        names = (name for name in pipeline.noisy if not place or pipeline.runs_per_result(name) > 1)
        yield frozenset(
            name for name in names if not is_new or (quote.runs[name][place] and name not in pipeline.steps)
        )
