"""The end of a budget: keep enough back to measure the recommendation, then spend the rest on measuring."""

from __future__ import annotations

import numpy as np

from flowbo.pipeline.space import Array, distinct
from flowbo.search.context import Context
from flowbo.search.maximise import Effort, best_first, maximise
from flowbo.search.plans import Plan
from flowbo.search.pricing import Quote

_GRID_LIMIT = 20_000
_CHECKED = 32
_NEAR_THE_END = 8
# A measured cost is only an estimate.
_MEASURED_MARGIN = 1.1


def reserve(context: Context) -> float:
    """The whole cost of the recommendation, since the next runs may move it off every cached output."""
    situation = context.situation
    if not situation.confirm or situation.left > _NEAR_THE_END * context.whole_cost:
        return 0.0
    best, nodes = context.outlook.maximiser[0][None], context.pipeline.nodes
    costs = [situation.costs.costs(name, best)[0] for name in nodes]
    margin = _MEASURED_MARGIN if any(node.is_measured for node in nodes.values()) else 1.0
    return margin * float(np.nan_to_num(costs, posinf=0).sum())


def last_resort(context: Context) -> tuple[Plan | None, bool]:
    """The recommendation, or else the most promising untried configuration. Also says if none is left."""
    noisy, situation = context.pipeline.noisy, context.situation
    designs = _candidates(context)
    quote = _quote(context, designs)
    is_exhausted = not (quote.is_untried | quote.is_repeat).any()
    runnable = designs[_is_runnable(context, designs, quote)]
    if not len(runnable) or not context.has_model:
        return context.first_accepted(runnable[:_CHECKED], "start", noisy), is_exhausted
    if situation.confirm and np.isfinite(situation.budget):
        plan = context.first_accepted([context.outlook.polished_maximiser()], "confirm", noisy)
        if plan is not None:
            return plan, False
    return context.first_accepted(_ranked(context, runnable), "untried", noisy), is_exhausted


def _candidates(context: Context) -> Array:
    """Every design if there are few enough, which is the only way to know that none is left."""
    space = context.space
    if (grid := space.grid(_GRID_LIMIT)) is not None:
        return context.rng.permutation(grid)
    designs = space.sample(512, context.rng)
    if context.has_model:
        designs = np.concatenate([np.tile(context.outlook.contenders, (4, 1)), designs])
    if context.strategy.is_partial:
        spliced = context.inventory.splice(context.pipeline.objective, designs, context.rng)
        designs = np.concatenate([designs, spliced[space.allowed(spliced)]])
    return distinct(designs)


def _ranked(context: Context, designs: Array) -> Array:
    space = context.space

    def move(parents: Array, reach: float) -> Array:
        moved = space.perturb(parents, reach, context.inventory.movable(_quote(context, parents)), context.rng)
        return moved[space.allowed(moved) & _is_runnable(context, moved, _quote(context, moved))]

    designs, scores = maximise(context.outlook.promise, designs, move, Effort(4, 16, 4, shrink=0.37, reach=0.1))
    return designs[best_first(scores)[:_CHECKED]]


def _quote(context: Context, designs: Array) -> Quote:
    return context.inventory.quote(context.pipeline.objective, designs, context.pipeline.noisy)


def _is_runnable(context: Context, designs: Array, quote: Quote) -> Array:
    return np.asarray(quote.is_open & context.affordable(context.inventory.price(quote, designs)))
