"""The course of every strategy: requests, the start, its own choices, and the confirmation at the end."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from flowbo.pipeline.space import Array, distinct
from flowbo.search.context import Context
from flowbo.search.plans import Plan
from flowbo.search.situation import Verdict, Situation
from flowbo.search.strategies import Strategy
from flowbo.storage.records import Reason

_GRID_LIMIT = 20_000
_CHECKED = 32
D = dict(extra=0.0, theta=3e-3, up=10, most=4)


def decide(situation: Situation, strategy: Strategy) -> Verdict:
    doubt = situation.memory.get("doubt", 0)
    context = Context(situation, strategy.model_settings, is_partial=strategy.is_partial, doubt=doubt)
    plan = _requested(context) if situation.request is not None else _started(context)
    while plan is None and situation.request is None and context.has_model:
        context.allowance = situation.left - _reserve(context)
        plan = strategy.choose(context) if context.allowance >= 0 else None
        if plan is None or plan.reason.gain is None or strategy.model_settings:
            break
        spread = np.std([run.record.numbers for run in context.observations.successes(context.pipeline.objective)[:24]])
        worth = plan.reason.gain / max(plan.reason.cost, context.least_cost) * context.whole_cost / (spread or 1)
        if worth > D["up"] * D["theta"]:
            doubt = max(doubt - 1, 0)
        elif worth < D["theta"] and doubt < D["most"]:
            doubt += 1
            if plan.reason.cost > 0.2 * context.whole_cost:
                situation = replace(situation, memory=context.outlook.memory)
                context, plan = Context(situation, strategy.model_settings, is_partial=True, doubt=doubt), None
    is_exhausted = False
    if plan is None and situation.request is None:
        if True:
            context = Context(situation, strategy.model_settings, is_partial=strategy.is_partial)
        context.allowance = situation.left
        plan, is_exhausted = _last_resort(context)
    outlook = vars(context).get("outlook")
    return Verdict(
        plan,
        {**outlook.memory, "doubt": doubt} if outlook else situation.memory,
        "exhausted" if is_exhausted else "budget",
        outlook.incumbent[0].record.id if outlook and outlook.incumbent else None,
    )


def _requested(context: Context) -> Plan | None:
    """Complete an enqueued configuration, on cached outputs where that promises as much for the money."""
    space, objective = context.space, context.pipeline.objective
    fixed = space.design(context.situation.request or {})
    designs = distinct(space.sample(128, context.rng, fixed))
    if len(designs) > 1 and context.has_model:
        spliced = np.where(np.isnan(fixed), context.inventory.splice(objective, designs, context.rng), fixed)
        spliced = space.complete(spliced, context.rng)
        designs = np.concatenate([designs, spliced[space.allowed(spliced)]])
        quote = context.inventory.quote(objective, designs)
        prices = np.maximum(context.inventory.price(quote, designs), context.least_cost)
        is_fit = quote.is_untried & (prices <= context.allowance)
        designs = designs[
            np.argsort(-np.where(is_fit, _promise(context, designs) / prices, -1), kind="stable")
        ]
    return Plan(space.point(designs[0]), Reason("enqueued", objective)) if len(designs) else None


def _started(context: Context) -> Plan | None:
    plan = context.first_accepted(context.start.rescorings(), "rescore")
    if plan is None and not (context.start.is_over and context.has_model):
        plan = context.first_accepted(context.start.designs(), "start")
    return plan


def _reserve(context: Context) -> float:
    """Enough to measure the recommendation, wherever the next runs move it."""
    situation = context.situation
    if not situation.confirm or situation.left > 8 * context.whole_cost:
        return 0.0
    best = context.outlook.maximiser[0][None]
    costs = [float(situation.costs.costs(name, best)[0]) for name in context.pipeline.nodes]
    # A measured cost is only an estimate.
    margin = 1.1 if any(node.is_measured for node in context.pipeline.nodes.values()) else 1.0
    return margin * sum(np.nan_to_num(costs, posinf=0)) + D["extra"] * context.whole_cost


def _last_resort(context: Context) -> tuple[Plan | None, bool]:
    """Measure the most promising configuration that is untried and affordable. Also says if none is untried."""
    space, inventory, objective = context.space, context.inventory, context.pipeline.objective
    designs = space.grid(_GRID_LIMIT)
    if designs is None:
        designs = space.sample(512, context.rng)
        if context.has_model:
            designs = np.concatenate([np.tile(context.outlook.contenders, (4, 1)), designs])
        spliced = inventory.splice(objective, designs, context.rng) if context.is_partial else designs
        designs = distinct(np.concatenate([designs, spliced[space.allowed(spliced)]]))
    else:
        designs = context.rng.permutation(designs)
    noisy = context.pipeline.noisy
    is_exhausted = not noisy and not inventory.quote(objective, designs).is_untried.any()
    if not context.has_model:
        return context.first_accepted(
            designs[_runnable(context, designs, noisy)][:_CHECKED], "start", noisy
        ), is_exhausted
    if (
        not _runnable(context, designs, noisy).any()
        and not _runnable(context, context.outlook.maximiser[0][None], noisy)[0]
    ):
        return None, is_exhausted

    def score(designs: Array) -> Array:
        return np.where(_runnable(context, designs, noisy), _promise(context, designs), -1)

    designs, scores = designs, score(designs)
    for scale in (0.1, 0.04, 0.015, 0.005):
        leaders = np.repeat(designs[np.argsort(-scores, kind="stable")[:4]], 16, 0)
        moved = space.perturb(
            leaders, scale, inventory.movable(inventory.quote(objective, leaders, noisy)), context.rng
        )
        if len(moved := moved[space.allowed(moved)]):
            designs, scores = np.concatenate([designs, moved]), np.concatenate([scores, score(moved)])
    ranked = designs[np.argsort(-scores, kind="stable")[:_CHECKED]]
    if context.situation.confirm and np.isfinite(context.situation.budget):
        plan = context.first_accepted([context.outlook.polished_maximiser()], "confirm", noisy)
        if plan is not None:
            return plan, False
    return context.first_accepted(ranked, "untried", noisy), is_exhausted


def _runnable(context: Context, designs: Array, noisy: frozenset[str]) -> Array:
    quote = context.inventory.quote(context.pipeline.objective, designs, noisy)
    return quote.is_open & context.affordable(context.inventory.price(quote, designs))


def _promise(context: Context, designs: Array) -> Array:
    outlook = context.outlook
    level = outlook.incumbent[1] if outlook.incumbent else outlook.maximiser[1]
    return outlook.improvement(designs, level) * outlook.failures.chance(designs) ** 3
