"""A plan is valued at the step that it aims for, but only its next rung is run before the next decision."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from flowbo.pipeline.space import Array
from flowbo.search.plans import Plan
from flowbo.search.situation import Situation


def scored_early(situation: Situation) -> list[str]:
    """The stepped nodes whose early steps are worth a run of the objective, or are its own."""
    pipeline, costs = situation.pipeline, situation.typical_costs
    names = []
    for name, steps in pipeline.steps.items():
        later = [costs[node] * first_share(situation, node) for node in pipeline.descendants[name]]
        if name in pipeline.ends or (steps.is_early_useful and sum(later) <= costs[name] / 3):
            names.append(name)
    return names


def first_share(situation: Situation, name: str) -> float:
    """The share of a node's cost that its first rung takes."""
    steps = situation.pipeline.steps.get(name)
    return steps.rungs[0] / steps.high if steps else 1.0


def to_next_rung(situation: Situation, plan: Plan) -> Plan:
    """Stop each stepped stage at its next rung, if something can be learned there."""
    space, pipeline, target = situation.space, situation.pipeline, plan.target
    if not pipeline.steps or plan.redraw:
        return plan
    design, early = space.design(plan.point), scored_early(situation)
    for name in pipeline.lineage[plan.target]:
        if name not in pipeline.steps or name not in pipeline.lineage[target]:
            continue
        quote = situation.inventory.quote(target, design[None], (), plan.free if target == plan.target else ())
        if name not in quote.runs or not quote.runs[name][0] or not (name in early or _gives_numbers(situation, name)):
            continue
        index = space.step_index[name]
        rung = _next_rung(situation, name, design, int(quote.done[name][0]))
        if rung < design[index]:
            design[index], target = rung, target if name in early else name
    free = plan.free if target == plan.target else {}
    shorter = replace(plan, point=space.point(design), reason=replace(plan.reason, target=target), free=free)
    return shorter if situation.accepts(shorter) else plan


def _next_rung(situation: Situation, name: str, design: Array, done: int) -> int:
    """Under measured costs, it lies far enough on for the steps to cost more than stopping there."""
    index, rungs = situation.space.step_index[name], np.array(situation.pipeline.steps[name].rungs)
    designs = np.tile(design, (len(rungs) + 1, 1))
    designs[:, index] = [done, *rungs]
    overhead, *prices = situation.costs.costs(name, designs, None, done)
    reached = max(done, situation.inventory.reached(name, design))
    return int(next(iter(rungs[(rungs > reached) & (np.array(prices) >= 2 * overhead)]), rungs[-1]))


def _gives_numbers(situation: Situation, name: str) -> bool:
    runs = situation.observations.successes(name)
    return bool(runs) and (runs[-1].record.numbers is not None or bool(runs[-1].record.metrics))
