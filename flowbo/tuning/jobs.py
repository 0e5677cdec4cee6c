"""Hands out stages that are run by hand or by another system, and takes them back."""

from __future__ import annotations

import logging
import time
from dataclasses import replace
from typing import Any

from flowbo.errors import UsageError
from flowbo.history.records import Call, Curve, Progress, Record
from flowbo.pipeline.returns import Output
from flowbo.pipeline.tokens import shown_value
from flowbo.session.state import Session
from flowbo.storage.journal import JobRow, JobState
from flowbo.storage.outputs import LostOutput, UnloadableOutput
from flowbo.storage.under_way import Job, job_of
from flowbo.tuning.dispatch import Dispatcher
from flowbo.tuning.imported_curves import scorings
from flowbo.tuning.plan_queue import PlanQueue, Ready

logger = logging.getLogger(__name__)


def ask(session: Session, queue: PlanQueue, dispatcher: Dispatcher) -> Job | None:
    queue.is_asking = True
    while True:
        run_known(session, queue, dispatcher)
        ready = queue.next_ready()
        if ready is None:
            return None
        if _is_run_here(session, ready):
            continue
        inputs, losses = _inputs(session, ready.call)
        for parent, problem in losses.items():
            dispatcher.tasks.lose(ready, parent, problem)
        checkpoint = _checkpoint(session, ready.call)
        if not losses and (checkpoint is not None or not ready.call.done):
            with session.transaction():
                row = session.journal.add_job(ready.plan.id or 0, ready.call, ready.cost, time.time())
            return _job(session, row, inputs, checkpoint)


def run_known(session: Session, queue: PlanQueue, dispatcher: Dispatcher) -> None:
    while ready := next((ready for ready in queue.all_ready() if _is_run_here(session, ready)), None):
        if _has_no_steps(ready):
            end = Record(call=ready.call, source="step", plan=ready.plan.id, progress=Progress(Curve(), is_end=True))
            session.record(end, same_as=ready.checkpoint)
            continue
        dispatcher.start(ready)
        while dispatcher.running:
            dispatcher.collect()


def score_imported(session: Session, queue: PlanQueue, dispatcher: Dispatcher) -> None:
    """Run the known nodes that are due, also on each imported curve that needs nothing else for a result."""
    nodes = session.snapshot.pipeline.nodes
    for plan in list(scorings(session)):
        route = queue.route(plan)
        if route.missing and not route.failure and all(nodes[name].declared.known for name in route.missing):
            dispatcher.finish(queue.open(plan))
    run_known(session, queue, dispatcher)


def _is_run_here(session: Session, ready: Ready) -> bool:
    """Known nodes are formulas, and a step that was passed needs only a record, so neither is handed out."""
    return ready.is_passed or _has_no_steps(ready) or session.snapshot.pipeline.nodes[ready.call.node].declared.known


def _has_no_steps(ready: Ready) -> bool:
    """Whether a stage has only to return. Its checkpoint then serves as its final output."""
    return ready.checkpoint is not None and ready.call.done == ready.call.step


def pending(session: Session) -> list[Job]:
    jobs = []
    for row in session.journal.jobs():
        if session.history.is_current(row.call):
            try:
                (inputs, losses), checkpoint = _inputs(session, row.call), _checkpoint(session, row.call)
            except UnloadableOutput as error:  # The job can still be told from here.
                logger.warning("Job %d lacks its inputs. %s", row.id, error)
                inputs, losses, checkpoint = {}, {}, None
            for parent, problem in losses.items():
                logger.warning("Job %d lacks an input: the output of %s %s.", row.id, parent, problem)
            jobs.append(_job(session, row, inputs, checkpoint))
    return jobs


def cancel(session: Session, queue: PlanQueue, job: object) -> None:
    """Take back a job that was never run.

    What the user enqueued stays wanted. The search's own plans are dropped, so that it chooses afresh.
    """
    row = find_job(session, job, "cancel")
    if row.state == JobState.TOLD:
        raise UsageError(f"Job {row.id} was already told. To forget its run, pass that to study.discard.")
    with session.transaction():
        for plan in queue.waiting_for(row.call, row.plan):
            if plan.reason.kind != "enqueued":
                queue.withdraw(plan, "dropped")
        session.journal.save_job(row._replace(state=JobState.CANCELLED))


def find_job(session: Session, job: object, taker: str) -> JobRow:
    """The journal's row for a job or its id, in whatever state. `taker` names the method, for errors."""
    id: Any = job.id if isinstance(job, Job) else job
    if isinstance(id, bool) or not hasattr(id, "__index__"):
        raise UsageError(f"{taker} takes a job from ask() or pending, or its id, not {job!r}.")
    row = session.journal.job(int(id))
    if row is None or (isinstance(job, Job) and row.state == JobState.OPEN and _is_foreign(session, job, row)):
        raise UsageError(f"Job {id} was not handed out by this study. See study.pending.")
    return row


def _is_foreign(session: Session, job: Job, row: JobRow) -> bool:
    """Whether the job is another study's with the same id."""
    if not session.history.is_current(row.call):
        return False
    # Options need be neither equal to their copies nor printed alike, so either sign of a match will do.
    own = [job_of(row, session.history, value_of).params for value_of in (session.snapshot.value, shown_value)]
    return job.node != row.call.node or not any(repr(job.params) == repr(item) or job.params == item for item in own)


def _job(session: Session, row: JobRow, inputs: dict[str, Any], checkpoint: Output[Any] | None) -> Job:
    call = row.call
    binding = session.snapshot.pipeline.nodes[call.node].binding
    feeds = {name: feed for name, feed in binding.feeds.items() if feed.source in inputs}
    taken = {
        name: None if feed.source in call.skipped else feed.take(inputs[feed.source]) for name, feed in feeds.items()
    }
    inputs = {name: value for name, value in inputs.items() if name not in binding.hidden} | taken
    return replace(job_of(row, session.history, session.snapshot.value), inputs=inputs, checkpoint=checkpoint)


def _checkpoint(session: Session, call: Call) -> Output[Any] | None:
    record = session.history.training(call).checkpoint(call.done, session.history.receipts) if call.done else None
    if record is None:
        return None
    try:
        value, artifact = session.load(record, with_artifact=True)
    except LostOutput as problem:
        if session.writer is not None:
            session.lose_output(record, str(problem))
        return None
    return Output(value, dict(record.metrics), artifact)


def _inputs(session: Session, call: Call) -> tuple[dict[str, Any], dict[str, str]]:
    """The parents' outputs, and what is wrong with those that cannot be had."""
    inputs, losses = {name: call.arguments[name] for name in call.free} | dict.fromkeys(call.skipped), {}
    for name, id in call.parents.items():
        try:
            inputs[name] = session.load(session.history.by_id[id])
        except LostOutput as problem:
            losses[name] = str(problem)
    return inputs, losses
