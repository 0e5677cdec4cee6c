"""The course of every strategy: requests, the start, its own choices, and the confirmation at the end."""

from __future__ import annotations

from dataclasses import astuple

import numpy as np

from flowbo.pipeline.graph import Point
from flowbo.pipeline.space import distinct
from flowbo.search import finish
from flowbo.search.context import Context
from flowbo.search.doubt import MOST_ROUGHNESS, Doubt, is_futile
from flowbo.search.plans import Plan
from flowbo.search.situation import Answer, Situation
from flowbo.search.strategies import Strategy
from flowbo.storage.records import Reason

# A plan that costs more than this share of a whole run is worth a second thought.
_DEAR = 0.2


def decide(situation: Situation, strategy: Strategy) -> Answer:
    context = Context(situation, strategy)
    if situation.request is not None:
        return Answer(_requested(context, situation.request), situation.memory)
    if (plan := _started(context)) is not None:
        return Answer(plan, situation.memory)

    doubt = Doubt(*situation.memory.get("doubt", ()))
    if context.has_model and strategy.is_fast:
        plan, context, doubt = _chosen_with_doubt(context, doubt)
    elif context.has_model:
        plan = _chosen(context)

    is_exhausted = False
    if plan is None:
        context = context.afresh()
        plan, is_exhausted = finish.last_resort(context)
    return Answer(
        plan, {**context.memory, "doubt": astuple(doubt)}, "exhausted" if is_exhausted else "budget", context.favourite
    )


def _chosen(context: Context, roughness: float | None = None, target: str | None = None) -> Plan | None:
    context.roughness, context.target = roughness, target
    context.allowance = context.situation.left - finish.reserve(context)
    return context.strategy.choose(context) if context.allowance >= 0 else None


def _chosen_with_doubt(context: Context, doubt: Doubt) -> tuple[Plan | None, Context, Doubt]:
    """A dear plan that promises little is chosen again, with shorter lengthscales."""
    while (plan := _chosen(context, doubt.roughness)) is not None:
        revised = doubt.revised(plan.reason, context)
        is_dear = plan.reason.cost >= _DEAR * context.whole_cost
        if is_dear and revised.roughness > doubt.roughness:
            context, doubt = context.afresh(), revised
            continue
        if is_dear and doubt.roughness < MOST_ROUGHNESS and is_futile(plan.reason, context):
            # There is no credit for doubt, but this run would be wasted without it.
            plan = _chosen(context.afresh(), MOST_ROUGHNESS, plan.target) or plan
        return plan, context, revised.charged(plan.reason.cost / (context.whole_cost or 1))
    return None, context, doubt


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
