"""Stages that are run by hand or by another system."""

from __future__ import annotations

import logging
import math
import time
from dataclasses import dataclass, field
from typing import Any

from flowbo.errors import FlowboError, UsageError
from flowbo.pipeline.graph import Configuration
from flowbo.pipeline.returns import read_result
from flowbo.runners.execution import unstorable_message
from flowbo.session import Session
from flowbo.storage.journal import JobRow
from flowbo.storage.outputs import LostOutput, UnloadableOutput
from flowbo.storage.records import Call
from flowbo.tuning.dispatch import Dispatcher
from flowbo.tuning.limits import amount
from flowbo.tuning.plan_queue import PlanQueue

logger = logging.getLogger(__name__)

NOT_GIVEN: Any = object()


@dataclass(frozen=True)
class Job:
    """One stage to run elsewhere.

    Attributes:
        id: Its number, which `tell` also accepts.
        params: The node's and its ancestors' parameters, as a configuration.
        inputs: Its parents' outputs by name.
    """

    id: int
    node: str
    params: Configuration
    inputs: dict[str, Any] = field(compare=False, repr=False)


def ask(session: Session, queue: PlanQueue, dispatcher: Dispatcher) -> Job | None:
    while True:
        run_known(session, queue, dispatcher)
        step = queue.next_step(slots=0)
        if step is None:
            return None
        if not session.snapshot.pipeline.nodes[step.call.node].declared.known:
            inputs, losses = _inputs(session, step.call)
            for parent, problem in losses.items():
                dispatcher.lose(step, parent, problem)
            if not losses:
                with session.transaction():
                    row = session.journal.add_job(step.plan.id or 0, step.call, step.cost, time.time())
                return Job(row.id, step.call.node, _params(session, step.call), inputs)


def run_known(session: Session, queue: PlanQueue, dispatcher: Dispatcher) -> None:
    """Known nodes are formulas, so they are run here and never handed out."""
    known = [name for name, node in session.snapshot.pipeline.nodes.items() if node.declared.known]
    while step := next((step for step in queue.ready_steps() if step.call.node in known), None):
        dispatcher.start(step)
        while dispatcher.running:
            dispatcher.collect()


def pending(session: Session) -> list[Job]:
    jobs = []
    for row in session.journal.jobs():
        if session.history.is_current(row.call):
            try:
                inputs, losses = _inputs(session, row.call)
            except UnloadableOutput as error:  # The job can still be told from here.
                logger.warning("Job %d lacks its inputs. %s", row.id, error)
                inputs, losses = {}, {}
            for parent, problem in losses.items():
                logger.warning("Job %d lacks an input: the output of %s %s.", row.id, parent, problem)
            jobs.append(Job(row.id, row.call.node, _params(session, row.call), inputs))
    return jobs


def tell(session: Session, job: object, value: object, cost: object, error: object) -> None:
    row, pipeline = _find(session, job), session.snapshot.pipeline
    name = row.call.node
    # None is a value that a stage may return, but beside an error it stands for no value.
    has_value = value is not NOT_GIVEN and (value is not None or error is None)
    if has_value == (error is not None):
        raise UsageError("tell needs the stage's value, or error='...' for a failure, but not both.")
    seconds = max(time.time() - row.asked, 0)
    is_measured = name in pipeline.nodes and pipeline.nodes[name].is_measured
    charge = (seconds if is_measured else row.cost) if cost is None else amount("cost", cost)
    if math.isinf(charge):
        raise UsageError("cost must be a finite number of 0 or more.")

    reading, receipt = None, None
    if error is None:
        output, reading = read_result(value, name, is_objective=name == pipeline.objective)
        if reading.problem and read_result(value, name, is_objective=False)[1].problem is None:
            raise UsageError(f"{reading.problem} The job is still pending.")
        error = reading.problem
    if error is None:
        try:
            receipt = session.store.put(output, session.classes(name))
        except FlowboError:
            raise
        except Exception as problem:
            raise UsageError(unstorable_message(name, output, problem)) from problem
    with session.transaction():
        session.journal.close_job(row.id)
        session.record(
            row.call,
            "ok" if error is None else "failed",
            source="told",
            plan=row.plan,
            reading=reading,
            receipt=receipt,
            cost=charge,
            seconds=seconds,
            error=None if error is None else str(error),
        )
        session.note_best()
    if not session.history.is_current(row.call):
        logger.warning(
            "Job %d was handed out before %s or an ancestor changed. Its run is stored but set aside.", row.id, name
        )


def _find(session: Session, job: object) -> JobRow:
    id = job.id if isinstance(job, Job) else job
    if isinstance(id, bool) or not hasattr(id, "__index__"):
        raise UsageError(f"tell takes a job from ask() or pending, or its id, not {job!r}.")
    for row in session.journal.jobs():
        if row.id == id and not (isinstance(job, Job) and _is_foreign(session, job, row.call)):
            return row
    if any(row.id == id for row in session.journal.jobs(told=True)):
        raise UsageError(f"Job {id} was already told, and its first result stands. See study.pending for the others.")
    raise UsageError(f"Job {id} was not handed out by this study. See study.pending.")


def _is_foreign(session: Session, job: Job, call: Call) -> bool:
    """Whether the job is another study's with the same id."""
    if not session.history.is_current(call):
        return False
    params = _params(session, call)
    # Options need be neither equal to their copies nor printed alike, so either sign of a match will do.
    return job.node != call.node or (repr(job.params) != repr(params) and job.params != params)


def _inputs(session: Session, call: Call) -> tuple[dict[str, Any], dict[str, str]]:
    """The parents' outputs, and what is wrong with those that cannot be had."""
    inputs, losses = {name: call.arguments[name] for name in call.free}, {}
    for name, id in call.parents.items():
        try:
            inputs[name] = session.load(session.history.by_id[id])
        except LostOutput as problem:
            losses[name] = str(problem)
    return inputs, losses


def _params(session: Session, call: Call) -> Configuration:
    return {
        owner: {name: session.snapshot.value(owner, name, token) for name, token in values.items()}
        for owner, values in session.history.call_tokens(call).items()
    }
