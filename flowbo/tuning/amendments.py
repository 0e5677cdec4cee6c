"""A job that was not run as it was handed out, and a told result that was wrong."""

from __future__ import annotations

import logging
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from flowbo.errors import UsageError
from flowbo.history.calls import make_call
from flowbo.history.records import Receipt, Record
from flowbo.model.observations import value_signals
from flowbo.pipeline.graph import Column, Point
from flowbo.pipeline.space.configurations import to_configuration, to_point
from flowbo.report.text import joined, printable, short
from flowbo.session import Session
from flowbo.storage.journal import JobRow
from flowbo.storage.pruning import forget, with_descendants
from flowbo.tuning.plan_queue import PlanQueue

logger = logging.getLogger(__name__)

_MOST_LISTED = 10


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
    applying = space.point(space.design(space.filled(space.design(point)) or {}))
    if missing := sorted(map(str, own & applying.keys() - used.keys())):
        raise UsageError(f"{joined(missing)} is missing. Give it a value.")
    point = {column: number for column, number in asked.items() if column not in own} | used
    point |= {} if call.step is None else {node.step_column: call.step}
    parents = {name: history.by_id[id] for name, id in call.parents.items()}
    free = {name: call.arguments[name] for name in call.free}
    numbers = {name: record.numbers for name, record in parents.items()} | free
    signals = {key: np.array([x]) for name, given in numbers.items() for key, x in value_signals(name, given).items()}
    cost = float(session.costs.costs(call.node, space.design(point)[None], signals)[0])
    return row._replace(call=make_call(snapshot, call.node, point, parents, free), cost=cost), used


def _amended(session: Session, asked: Point, params: Any) -> dict[Column, float]:
    space = session.snapshot.space
    if isinstance(params, Mapping) and all(isinstance(values, Mapping) for values in params.values()):
        given = to_configuration(space, asked)
        params = given | {name: given.get(name, {}) | dict(values) for name, values in params.items()}
    elif isinstance(params, Mapping):
        raise UsageError(f"params is a dict by node, as job.params is, such as {{'mix': {{'grams': 2}}}}: {params!r}.")
    return to_point(space, params, partial=True)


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
