"""The course of every strategy: requests, the start, its own choices, and the confirmation at the end."""

from __future__ import annotations

from dataclasses import astuple

import numpy as np

from flowbo.pipeline.graph import Point
from flowbo.pipeline.space import distinct
from flowbo.search import endgame
from flowbo.search.context import Context
from flowbo.search.doubt import Doubt
from flowbo.search.plans import Plan
from flowbo.search.situation import Situation, Verdict
from flowbo.search.strategies import Strategy
from flowbo.storage.records import Reason

# A plan that costs more than this share of a whole run is worth a second thought.
_DEAR = 0.2


def decide(situation: Situation, strategy: Strategy) -> Verdict:
    context = Context(situation, strategy)
    if situation.request is not None:
        return Verdict(_requested(context, situation.request), situation.memory)
    if (plan := _started(context)) is not None:
        return Verdict(plan, situation.memory)

    doubt = Doubt(*situation.memory.get("doubt", ()))
    while context.has_model:
        context.roughness = doubt.roughness if strategy.is_fast else None
        context.allowance = situation.left - endgame.reserve(context)
        plan = strategy.choose(context) if context.allowance >= 0 else None
        if plan is None or not strategy.is_fast:
            break
        revised = doubt.revised(plan.reason, context)
        if revised.roughness <= doubt.roughness or plan.reason.cost < _DEAR * context.whole_cost:
            doubt = revised.charged(plan.reason.cost / (context.whole_cost or 1))
            break
        context, doubt = context.afresh(), revised

    is_exhausted = False
    if plan is None:
        context = context.afresh()
        plan, is_exhausted = endgame.last_resort(context)
    return Verdict(
        plan, {**context.memory, "doubt": astuple(doubt)}, "exhausted" if is_exhausted else "budget", context.favourite
    )


def _requested(context: Context, request: Point) -> Plan | None:
    """Complete an enqueued configuration, on cached outputs where that promises as much for the money."""
    space, objective = context.space, context.pipeline.objective
    fixed = space.design(request)
    designs = distinct(space.sample(128, context.rng, fixed))
    if len(designs) > 1 and context.has_model:
        spliced = np.where(np.isnan(fixed), context.inventory.splice(objective, designs, context.rng), fixed)
        spliced = space.complete(spliced, context.rng)
        designs = np.concatenate([designs, spliced[space.allowed(spliced)]])
        quote = context.inventory.quote(objective, designs)
        prices = np.maximum(context.inventory.price(quote, designs), context.least_cost)
        is_fit = quote.is_untried & (prices <= context.allowance)
        scores = np.where(is_fit, context.outlook.promise(designs) / prices, -1)
        designs = designs[np.argsort(-scores, kind="stable")]
    return Plan(space.point(designs[0]), Reason("enqueued", objective)) if len(designs) else None


def _started(context: Context) -> Plan | None:
    plan = context.first_accepted(context.start.rescorings(), "rescore")
    if plan is None and not (context.start.is_over and context.has_model):
        plan = context.first_accepted(context.start.designs(), "start")
    return plan
