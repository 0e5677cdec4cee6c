"""Checks and records what a user tells about a job, also one that was not run as asked or was told wrongly."""

from __future__ import annotations

import logging
import math
import re
import time
from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np

from flowbo.errors import FlowboError, UsageError
from flowbo.history.calls import make_call
from flowbo.history.records import Call, Curve, Progress, Receipt, Record
from flowbo.model.observations import value_signals
from flowbo.pipeline.goals import Reading
from flowbo.pipeline.graph import Column, Point
from flowbo.pipeline.returns import Expected, artifact_of, as_real, outputs_problem, read_result
from flowbo.pipeline.space.configurations import by_node, to_configuration, to_point
from flowbo.report.text import joined, printable, short
from flowbo.runners.execution import unstorable_message
from flowbo.session.edits import meet_traits
from flowbo.session.state import Session
from flowbo.session.verdicts import MATTERS, conclude, gap
from flowbo.storage.journal import JobRow, JobState
from flowbo.storage.pruning import forget, with_descendants
from flowbo.tuning.faults import missing_result
from flowbo.tuning.jobs import find_job
from flowbo.tuning.limits import amount
from flowbo.tuning.plan_queue import PlanQueue
from flowbo.tuning.tasks import note_passed_steps

logger = logging.getLogger(__name__)

NOT_GIVEN: Any = object()

_DECIMAL_COMMA = re.compile(r"\s*[-+]?\d*,\d+\s*")
_MOST_LISTED = 10


@dataclass(frozen=True)
class Told:
    """The arguments of `Study.tell`, as given."""

    value: object
    curve: object
    cost: object
    error: object
    params: object
    replaces: bool
    std: object


def tell(session: Session, job: object, told: Told) -> None:
    asked = find_job(session, job, "tell")
    if asked.state == JobState.CANCELLED:
        raise UsageError(f"Job {asked.id} was cancelled. If it was run after all, give its result to add_results.")
    if asked.state == JobState.TOLD and not told.replaces:
        raise UsageError(
            f"Job {asked.id} was already told, and its first result stands. To correct that, add replace=True."
        )
    old = told_run(session, asked) if asked.state == JobState.TOLD else None
    row, used = (asked, {}) if told.params is None else as_used(session, asked, told.params)
    draft, receipt = _draft(session, row, told)
    with session.transaction():
        if old is not None:
            session.journal.set_plan_state(asked.plan, "open")
        if used:
            row = row._replace(plan=follow(session, asked, used))
        session.journal.save_job(row._replace(state=JobState.TOLD))
        draft = replace(draft, plan=row.plan)
        if old is not None:
            cost, std = old.cost if told.cost is None else draft.cost, old.std if told.std is None else draft.std
            correct(session, old, replace(draft, cost=cost, std=std), receipt)
        if draft.progress is not None:
            ending = draft.reading if draft.status == "ok" else None
            note_passed_steps(session, draft.call, draft.progress, row.plan, ending)
        _look_for_noise(session, session.history.by_id[old.id] if old else session.record(draft, receipt))
        meet_traits(session)
        session.note_best()
    if not session.history.is_current(row.call):
        logger.warning(
            "Job %d was handed out before %s or an ancestor changed. Its run is stored but set aside.",
            *(row.id, row.call.node),
        )


def _look_for_noise(session: Session, run: Record) -> None:
    """A stage is noisy if it is told with a standard error, or gives two values for one call."""
    history, pipeline = session.history, session.snapshot.pipeline
    if run.status != "ok" or run.node in pipeline.noisy or not history.is_current(run.call):
        return
    others = (other for other in history.attempts(run.call.key) if other.status == "ok" and other.source == "told")
    other = next((other for other in others if gap(session, other, run) > MATTERS), None)
    if pipeline.nodes[run.node].declared.noisy is None and (other or run.std):
        conclude(session, run, "noisy", other)
    elif other is not None:
        logger.warning(
            "%s is declared to have no noise, and runs %d and %d gave different values at one setting. Both count. If "
            "one was a slip, correct it with tell(..., replace=True).",
            *(printable(run.node), other.id, run.id),
        )


def _checked_std(session: Session, name: str, given: object, reading: Reading) -> float | None:
    if given is None:
        return None
    pipeline, std = session.snapshot.pipeline, None if isinstance(given, bool) else as_real(given)
    if std is None or not 0 <= std < math.inf:
        raise UsageError(f"std is a standard error, so it must be a finite number of 0 or more, not {given!r}.")
    if name in pipeline.nodes and pipeline.nodes[name].declared.noisy is False:
        raise UsageError(f"{name}() is declared to have no noise, so it has no std. Remove std, or noisy=False.")
    if reading.problem is None and not (isinstance(reading.numbers, float) or pipeline.expected(name).goals):
        raise UsageError(f"std is the error of one number, and {name}() gave something else. Remove std.")
    return std or None


def _draft(session: Session, row: JobRow, told: Told) -> tuple[Record, Receipt | None]:
    """The job's run, and its output in the store. Raises UsageError, and then nothing has changed."""
    call, pipeline = row.call, session.snapshot.pipeline
    # None is a value that a stage may return, but beside an error it stands for no value.
    has_value = told.value is not NOT_GIVEN and (told.value is not None or told.error is None)
    if has_value == (told.error is not None):
        raise UsageError("tell needs the stage's value, or error='...' for a failure, but not both.")
    seconds, node = max(time.time() - row.asked, 0), pipeline.nodes.get(call.node)
    is_measured = node is not None and node.is_measured
    usual = seconds if is_measured else row.cost
    charge = usual if told.cost is None else amount("cost", told.cost)
    if math.isinf(charge):
        raise UsageError("cost must be a finite number of 0 or more.")

    steps = _read_curve(call, told.curve, pipeline.expected(call.node))
    reading, receipt = _stored(session, row, told.value) if has_value else (Reading(problem=str(told.error)), None)
    progress, is_ok = None, reading.problem is None
    if call.step is not None:
        if is_ok:
            steps = _with_last(steps, reading, call.step - call.done)
        elif len(steps):
            charge *= (len(steps) + 1) / (call.step - call.done) if told.cost is None and not is_measured else 1
            call = call.between(call.done, call.done + len(steps) + 1)
        end = None if call.node in pipeline.noisy else session.history.training(call).end
        is_end = is_ok and call.step in (node and node.declared.steps, end and end.call.step)
        progress = Progress(steps, receipt is None or not receipt.name, is_end=is_end)
    std = _checked_std(session, call.node, told.std, reading)
    draft = Record(call=call, source="told", cost=charge, seconds=seconds, progress=progress, std=std)
    draft = draft.with_reading(reading)
    failure = replace(draft, status="failed", error=reading.problem, is_retried=not has_value)
    return draft if is_ok else failure, receipt


def _stored(session: Session, row: JobRow, value: object) -> tuple[Reading, Receipt | None]:
    name, unchanged = row.call.node, "The job is still pending." if row.state == JobState.OPEN else "Nothing changed."
    expected = session.snapshot.pipeline.expected(name)
    output, reading = read_result(value, expected)
    if isinstance(output, str) and _gives_numbers(session, name, output):
        raise UsageError(f"{name}() gives numbers, and {output!r:.80} is text. Give a number such as 0.82. {unchanged}")
    if reading.problem is None or output is None:
        for goal in (goal for goal in expected.goals if goal.read(reading) is None):
            raise UsageError(f"{missing_result(session, goal, reading)} {unchanged}")
    if reading.problem is not None:
        return reading, None
    if misfit := outputs_problem(output, expected):
        raise UsageError(f"{misfit} {unchanged}")
    try:
        return reading, session.store.put(output, session.classes(name), artifact_of(value))
    except FlowboError:
        raise
    except Exception as problem:
        raise UsageError(unstorable_message(name, value, problem)) from problem


def _gives_numbers(session: Session, name: str, text: str) -> bool:
    """By the node's runs so far, or before it has any, by the look of the text."""
    runs = [run for run in session.history.by_node.get(name, ()) if run.status == "ok" and run.source != "placeholder"]
    return all(run.numbers is not None for run in runs) if runs else bool(_DECIMAL_COMMA.fullmatch(text))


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


def as_used(session: Session, row: JobRow, params: Any) -> tuple[JobRow, dict[Column, float]]:
    """The job at the parameters that were really used, and those of its node. They are empty if none differs."""
    snapshot, history, call = session.snapshot, session.history, row.call
    if not history.is_current(call):
        raise UsageError(f"Job {row.id} is of {call.node}() before it changed, so it can only be told as it was.")
    space, node = snapshot.space, snapshot.pipeline.nodes[call.node]
    asked = snapshot.from_tokens(history.call_tokens(call))
    point = _amended(session, asked, params)
    own = {column for column in node.tuned.values() if space.own_settings(call.node)[space.index[column]]}
    changed = {column for column in snapshot.pipeline.columns(call.node) if point.get(column) != asked.get(column)}
    changed -= {column for column in changed if column.is_step or column == snapshot.pipeline.each}
    if foreign := sorted(map(str, changed - own)):
        raise UsageError(
            f"Job {row.id} did not choose {joined(foreign)}, so it cannot be told at another value. Give only the "
            f"parameters of {call.node}(), or cancel the job and use add_results."
        )
    if not changed:
        return row, {}
    if call.done:
        raise UsageError(f"Job {row.id} goes on from step {call.done}, so its parameters were settled before it.")
    used = {column: point[column] for column in own if column in point}
    applying = space.point(space.design(space.filled(space.design(point), [call.node]) or {}))
    if missing := sorted(map(str, own & applying.keys() - used.keys())):
        raise UsageError(f"{joined(missing)} is missing. Give it a value.")
    point = {column: number for column, number in asked.items() if column not in own} | used
    point |= {} if call.step is None else {node.step_column: call.step}
    parents = {name: history.by_id[id] for name, id in call.parents.items()}
    free = {name: call.arguments[name] for name in call.free}
    numbers = {name: record.numbers for name, record in parents.items()} | free
    signals = {key: np.array([x]) for name, given in numbers.items() for key, x in value_signals(name, given).items()}
    cost = float(session.costs.costs(call.node, space.design(applying | point)[None], signals)[0])
    return row._replace(call=make_call(snapshot, call.node, point, parents, free), cost=cost), used


def _amended(session: Session, asked: Point, params: Any) -> dict[Column, float]:
    space = session.snapshot.space
    amended: dict[str, Any] = to_configuration(space, asked)
    for name, values in by_node(space, params).items():
        amended[name] = amended.get(name, {}) | values if isinstance(values, dict) else values
    return to_point(space, amended, partial=True, was_used=True)


def follow(session: Session, asked: JobRow, used: Point) -> int:
    """Move the plans that wait for a job to the parameters that were used. Returns the id of the job's own."""
    queue, space, moved = PlanQueue(session), session.snapshot.space, {}
    is_own = space.own_settings(asked.call.node)
    for plan in queue.waiting_for(asked.call, asked.plan):
        point = space.filled(np.where(is_own, space.design(used), space.design(plan.point)))
        queue.withdraw(plan, "done")
        if point is not None:
            moved[plan.id] = queue.open(replace(plan, point=point, id=None)).id
    return moved.get(asked.plan) or asked.plan


def told_run(session: Session, row: JobRow) -> Record:
    """The run that telling a job made."""
    history = session.history
    for record in history.by_node.get(row.call.node, [])[::-1]:
        is_same_call = (record.call.training, record.call.done) == (row.call.training, row.call.done)
        if record.source == "told" and record.plan == row.plan and is_same_call:
            return record
    raise UsageError(f"The run of job {row.id} has been discarded or set aside, so there is nothing to correct.")


def correct(session: Session, old: Record, draft: Record, receipt: Receipt | None) -> None:
    """Put a run in the place of a wrong one, which stays in the journal as discarded. Call it in a transaction."""
    history, journal, content = session.history, session.journal, receipt.content if receipt else None
    is_same = (draft.call.key, draft.reading, content) == (old.call.key, old.reading, old.content)
    repeat = old.repeat if is_same else history.repeat_number(draft.call.key, content, is_noisy=True)
    last_step = history.outline.nodes[old.node].steps if draft.is_end else None
    record = replace(
        draft, id=old.id, repeat=repeat, content=content, seconds=old.seconds, finished=old.finished,
        last_step=last_step, is_retried=draft.is_retried and old.is_retried,
    )  # fmt: skip
    training = history.training(old.call).records
    passed = {run.id for run in training if run.source == "step" and run.plan == old.plan}
    passed = {id for id in passed if old.call.done < (history.by_id[id].call.step or 0) <= (old.call.step or 0)}
    stale = with_descendants(history, passed if is_same else {old.id, *passed}) - {old.id}
    if draft.call.training != old.call.training:
        stale |= with_descendants(history, history.training(old.call).continuing({old.id})) - {old.id}
    made = [run for run in history.runs if run.id in stale]

    wrong = journal.replace_record(record)
    for job in journal.jobs() if not is_same else ():
        parents = {name: wrong if id == old.id else id for name, id in job.call.parents.items()}
        journal.replace_job_call(job.id, replace(job.call, parents=parents))
    for run in made:
        if run.plan is not None and history.outline.nodes[run.node].known:
            journal.set_plan_state(run.plan, "open")
    journal.set_receipt(old.key, None)
    forget(journal, history, stale)
    journal.set_receipt(record.key, receipt)
    session.reload()
    if paid := [run for run in made if run.source == "told" or run.cost]:
        listed = [f"run {run.id} of {printable(run.node)} ({short(run.numbers)})" for run in paid[:_MOST_LISTED]]
        logger.warning("Corrected run %d, and set aside what was made from it: %s.", old.id, joined(listed))
