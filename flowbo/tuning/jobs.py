"""Stages that are run by hand or by another system."""

from __future__ import annotations

import logging
import math
import time
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import Any

from flowbo.errors import FlowboError, UsageError
from flowbo.pipeline.graph import Configuration
from flowbo.pipeline.readings import Reading
from flowbo.pipeline.returns import Expected, Output, artifact_of, outputs_problem, read_result
from flowbo.runners.execution import unstorable_message
from flowbo.session import Session
from flowbo.storage.journal import JobRow
from flowbo.storage.outputs import LostOutput, UnloadableOutput
from flowbo.storage.records import Call, Curve, Progress, Record
from flowbo.tuning.checks import missing_result
from flowbo.tuning.dispatch import Dispatcher
from flowbo.tuning.limits import amount
from flowbo.tuning.plan_queue import PlanQueue, Ready
from flowbo.tuning.steps import note_passed_steps

logger = logging.getLogger(__name__)

NOT_GIVEN: Any = object()


@dataclass(frozen=True)
class Job:
    """One stage to run elsewhere.

    Attributes:
        id: Its number, which `tell` also accepts.
        params: The node's and its ancestors' parameters, as a configuration.
        inputs: Its parents' outputs by argument.
        steps: For a node with steps, how many are done and the last to run.
        checkpoint: The `Output` of the step that is done, as `resume` would give it.
    """

    id: int
    node: str
    params: Configuration
    inputs: dict[str, Any] = field(compare=False, repr=False)
    steps: tuple[int, int] | None = None
    checkpoint: Output[Any] | None = field(default=None, compare=False, repr=False)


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


def tell(session: Session, job: object, value: object, cost: object, error: object, curve: object) -> None:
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

    reading, receipt, steps = None, None, _read_curve(row.call, curve, pipeline.expected(name))
    if error is None:
        expected = pipeline.expected(name)
        output, reading = read_result(value, expected)
        if reading.problem is None or output is None:
            for goal in (goal for goal in expected.goals if goal.read(reading) is None):
                raise UsageError(f"{missing_result(session, goal, reading)} The job is still pending.")
        if reading.problem is None and (misfit := outputs_problem(output, expected)):
            raise UsageError(f"{misfit} The job is still pending.")
        error = reading.problem
    if error is None:
        try:
            receipt = session.store.put(output, session.classes(name), artifact_of(value))
        except FlowboError:
            raise
        except Exception as problem:
            raise UsageError(unstorable_message(name, value, problem)) from problem
    call, progress = row.call, None
    if call.step is not None:
        if error is not None and len(steps):
            call = call.between(call.done, call.done + len(steps) + 1)
            charge *= (len(steps) + 1) / ((row.call.step or 0) - call.done) if cost is None and not is_measured else 1
        elif reading is not None and error is None:
            steps = _with_last(steps, reading, (call.step or 0) - call.done)
        last = pipeline.nodes[name].declared.steps if name in pipeline.nodes else None
        is_plain = receipt is None or not receipt.name
        is_noisy = name in pipeline.noisy
        ends = (last, end.call.step) if (end := session.history.training(call).end) and not is_noisy else (last,)
        progress = Progress(steps, is_plain, is_end=error is None and call.step in ends)
    with session.transaction():
        session.journal.close_job(row.id)
        if progress is not None:
            note_passed_steps(session, call, progress, row.plan, reading if error is None else None)
        draft = Record(call=call, source="told", plan=row.plan, cost=charge, seconds=seconds, progress=progress)
        if error is not None:
            draft = replace(draft, status="failed", error=str(error), is_retried=reading is None)
        session.record(draft.with_reading(reading or Reading()), receipt)
        session.note_best()
    if not session.history.is_current(row.call):
        logger.warning(
            "Job %d was handed out before %s or an ancestor changed. Its run is stored but set aside.", row.id, name
        )


def _read_curve(call: Call, curve: object, expected: Expected) -> Curve:
    """The finite numbers that were told for the job's steps before its last."""
    if curve is None:
        return Curve()
    if call.step is None:
        raise UsageError(f"{call.node}() has no steps, so its job has no curve. Remove curve=.")
    if not isinstance(curve, Mapping):
        raise UsageError(f"curve must be a dict of a number by step, such as {{1: 0.7, 2: 0.8}}, not {curve!r:.80}.")
    values = {}
    for step, value in curve.items():
        if isinstance(step, bool) or not isinstance(step, Integral) or not 1 <= int(step) <= call.step:
            raise UsageError(f"This job has the steps {call.done + 1} to {call.step}, so its curve has no {step!r}.")
        reading = read_result(value, expected)[1]
        if reading.numbers is None and (value is None or reading.problem is None):
            raise UsageError(f"Step {step} of the curve is {value!r:.80}. Give a real number, or an Output of one.")
        if call.done < int(step) < call.step and reading.problem is None:
            values[int(step)] = reading
    told = Curve()
    for step in range(call.done + 1, max(values, default=0) + 1):
        told.append(values.get(step, Reading()))
    return told


def _with_last(curve: Curve, reading: Reading, count: int) -> Curve:
    for last in (*[Reading()] * (count - 1 - len(curve)), reading):
        curve.append(last)
    return curve


def _job(session: Session, row: JobRow, inputs: dict[str, Any], checkpoint: Output[Any] | None) -> Job:
    call = row.call
    steps = None if call.step is None else (call.done, call.step)
    binding = session.snapshot.pipeline.nodes[call.node].binding
    taken = {name: feed.take(inputs[feed.source]) for name, feed in binding.feeds.items() if feed.source in inputs}
    inputs = {name: value for name, value in inputs.items() if name not in binding.hidden} | taken
    return Job(row.id, call.node, _params(session, call), inputs, steps, checkpoint)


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
