"""The study's side of a stepped stage: what it is told to do, and the steps that it passed on the way."""

from __future__ import annotations

from operator import itemgetter

from flowbo.history.records import Call, Curve, Progress, Receipt, Record
from flowbo.pipeline.goals import Goal, non_dominated
from flowbo.pipeline.readings import Reading
from flowbo.runners.protocol import StepOrder
from flowbo.session.state import Session
from flowbo.tuning.plan_queue import Ready

_MOST_LEADING = 64


def step_order(session: Session, ready: Ready, *, is_held: bool, seconds: float) -> StepOrder:
    """Tell a stepped stage where to go on from, and how far. Raises LostOutput if its checkpoint is damaged."""
    call, checkpoint, outline = ready.call, ready.checkpoint, session.snapshot.outline
    best = None
    if call.node == outline.goals[0].node and not outline.nodes[call.node].final_only:
        best = outline.sign * front[0].value if (front := session.front()) else -float("inf")
    reading, place = Reading(), None
    if checkpoint is not None and not is_held:
        reading, receipt = checkpoint.reading, session.history.receipts[checkpoint.key]
        place = session.store.locate(receipt) if receipt.name else None
    return StepOrder(call.done, call.step or 0, reading, place, best, seconds)


def note_passed_steps(
    session: Session, call: Call, progress: Progress, plan: int | None, ending: Reading | None
) -> None:
    """Give a record of their own to the steps that the search or the best may need.

    Those are the rungs, the best steps, and the last before a failure. `ending` is None after a failure.
    """
    outline, curve = session.snapshot.outline, progress.curve
    if call.node not in session.snapshot.pipeline.steps:
        return
    given = {step: numbers for step, numbers in enumerate(curve.numbers, call.done + 1) if numbers is not None}
    wanted = set(session.snapshot.pipeline.steps[call.node].rungs)
    if given and ending is None:
        wanted.add(max(given))
    if given and progress.is_plain and call.node in outline.ends:
        wanted.update(
            call.done + 1 + index for index in _leading(curve, session.snapshot.pipeline.expected(call.node).goals)
        )
    for step in sorted(step for step in wanted if 0 <= step - call.done - 1 < len(curve)):
        reading, passed = curve[step - call.done - 1], call.between(step, step)
        is_own = ending is not None and step == call.step and (not progress.is_end or reading.numbers == ending.numbers)
        is_known = not outline.nodes[call.node].noisy and session.history.head(passed.key) is not None
        if not is_own and not is_known and (reading.numbers is not None or reading.metrics):
            note_step(session, passed, reading, plan, is_kept=progress.is_plain)


def _leading(curve: Curve, goals: tuple[Goal, ...]) -> list[int]:
    """The positions of the steps within the bounds that no other dominates, or an even spread of those."""
    columns = [curve.column(goal.key) for goal in goals]
    points = {
        index: tuple(goal.sign * value for goal, value in zip(goals, values, strict=True) if goal.sign)
        for index, values in enumerate(zip(*columns, strict=True))
        if all(isinstance(value, float) and not goal.excess(value) for goal, value in zip(goals, values, strict=True))
    }
    # Of equal steps the first will do.
    firsts = {point: index for index, point in reversed(points.items())}
    if len(next(iter(firsts), ())) < 2:
        return [firsts[max(firsts)]] if firsts else []
    distinct = list(firsts)
    distinct = [
        *distinct[:: 1 + len(distinct) // (8 * _MOST_LEADING)],
        *[max(distinct, key=itemgetter(axis)) for axis in range(len(distinct[0]))],
    ]
    front = [firsts[distinct[index]] for index in non_dominated(distinct)]
    return [*front[:: 1 + len(front) // _MOST_LEADING], front[-1]]


def note_step(session: Session, call: Call, reading: Reading, plan: int | None, *, is_kept: bool) -> Record:
    """Record one step that has been paid for. If it `is_kept`, its numbers are its output."""
    numbers, receipt = reading.numbers, None
    if is_kept and isinstance(numbers, float):
        receipt = Receipt(content=repr(numbers), number=numbers)
    elif is_kept:
        receipt = session.store.put(numbers, {})
    return session.record(Record(call=call, source="step", plan=plan).with_reading(reading), receipt)
