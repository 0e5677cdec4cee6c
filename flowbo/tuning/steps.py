"""The study's side of a stepped stage: what it is told to do, and the steps that it passed on the way."""

from __future__ import annotations

from flowbo.pipeline.returns import Reading
from flowbo.runners.protocol import StepOrder
from flowbo.session import Session
from flowbo.storage.records import Call, Progress, Receipt, Record
from flowbo.tuning.plan_queue import Ready


def step_order(session: Session, ready: Ready, *, is_held: bool, seconds: float) -> StepOrder:
    """Raises LostOutput if the checkpoint fails its check."""
    call, checkpoint, outline = ready.call, ready.checkpoint, session.snapshot.outline
    best = None
    if call.node == outline.objective and not outline.nodes[call.node].final_only:
        best = outline.sign * found[1] if (found := session.best()) else -float("inf")
    reading, place = Reading(), None
    if checkpoint is not None and not is_held:
        reading, receipt = Reading(checkpoint.numbers, checkpoint.metrics), session.history.receipts[checkpoint.key]
        place = session.store.locate(receipt) if receipt.name else None
    return StepOrder(call.done, call.step or 0, reading, place, best, seconds)


def note_passed_steps(
    session: Session, call: Call, progress: Progress, plan: int | None, ending: Reading | None
) -> None:
    """Give a record of their own to the steps that the search or the best may need.

    Those are the rungs, the best step, and the last before a failure. `ending` is None after a failure.
    """
    outline, curve = session.snapshot.outline, progress.curve
    if call.node not in session.snapshot.pipeline.steps:
        return
    given = {step: numbers for step, numbers in enumerate(curve.numbers, call.done + 1) if numbers is not None}
    wanted = set(session.snapshot.pipeline.steps[call.node].rungs)
    if given and ending is None:
        wanted.add(max(given))
    if given and progress.is_plain and call.node == outline.objective:
        wanted.add(max(given, key=lambda step: outline.sign * given[step]))
    for step in sorted(step for step in wanted if 0 <= step - call.done - 1 < len(curve)):
        reading, passed = curve[step - call.done - 1], call.between(step, step)
        is_own = ending is not None and step == call.step and (not progress.is_end or reading.numbers == ending.numbers)
        is_known = not outline.nodes[call.node].noisy and session.history.head(passed.key) is not None
        if not is_own and not is_known and (reading.numbers is not None or reading.metrics):
            note_step(session, passed, reading, plan, is_kept=progress.is_plain)


def note_step(session: Session, call: Call, reading: Reading, plan: int | None, *, is_kept: bool) -> Record:
    """Record one step that has been paid for. If it `is_kept`, its numbers are its output."""
    numbers, receipt = reading.numbers, None
    if is_kept and isinstance(numbers, float):
        receipt = Receipt(content=repr(numbers), number=numbers)
    elif is_kept:
        receipt = session.store.put(numbers, {})
    return session.record(call, "ok", source="step", plan=plan, reading=reading, receipt=receipt)
