"""`compare`: measures the lead of one configuration over another on fresh draws."""

from __future__ import annotations

from itertools import chain
from statistics import fmean

from flowbo.history.precision import draws_of, error_of, values_in
from flowbo.history.records import Result
from flowbo.pipeline.graph import Point
from flowbo.session.state import Session
from flowbo.tuning.dispatch import Dispatcher
from flowbo.tuning.noise import repeats_for_noise
from flowbo.tuning.plan_queue import PlanQueue
from flowbo.tuning.single_plan import evaluate


def compare(
    session: Session, queue: PlanQueue, dispatcher: Dispatcher, first: Point, second: Point, repeats: int
) -> tuple[float, float]:
    """The first objective at one point minus that at another, and the half-width of a 90% interval around that."""
    pipeline = session.snapshot.pipeline
    goal = pipeline.goals[0]

    def measure_both() -> tuple[Result, Result]:
        # A draw that both can share drops out of their difference.
        own = (
            name for name in pipeline.noisy if any(first.get(key) != second.get(key) for key in pipeline.columns(name))
        )
        one = evaluate(session, queue, dispatcher, first, "compare", pipeline.noisy)
        return one, evaluate(session, queue, dispatcher, second, "compare", frozenset(own))

    def by_item(result: Result) -> list[float]:
        return values_in(goal, chain.from_iterable(draws_of(session.history, goal, result).values()))

    noisy, pairs = pipeline.noisy, [measure_both()]
    while plan := next(repeats_for_noise(session, queue.route, pairs[0]), None):
        dispatcher.finish(queue.open(plan))
    if pipeline.noisy != noisy:  # The first pair may have come from the cache, with the luck that it had.
        pairs.clear()
    wanted = max(repeats, 2) if pipeline.has_noise(goal.node) else 1
    pairs += [measure_both() for _ in range(wanted - len(pairs))]

    leads = [[ours - theirs for ours, theirs in zip(*map(by_item, pair), strict=True)] for pair in pairs]
    by_draw, by_items = list(map(fmean, leads)), list(map(fmean, zip(*leads, strict=True)))
    # The items' scatter holds their own noise, but not that of a stage which they all share.
    return fmean(by_draw), max(error_of(by_draw).reach(), error_of(by_items).reach())
