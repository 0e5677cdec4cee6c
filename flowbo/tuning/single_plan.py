"""Runs one plan at once, outside the loop and whatever the budget."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from statistics import fmean

import numpy as np

from flowbo.errors import StageError, StorageError, UsageError
from flowbo.history.doubts import unchecked
from flowbo.history.records import Reason, Record, Result
from flowbo.pipeline.goals import Goal
from flowbo.pipeline.graph import Point
from flowbo.search.plans import Plan
from flowbo.session.state import Session
from flowbo.session.verdicts import MATTERS, gap
from flowbo.tuning.checks import Checker
from flowbo.tuning.dispatch import Dispatcher
from flowbo.tuning.faults import missing_result
from flowbo.tuning.plan_queue import PlanQueue


def run_plan(queue: PlanQueue, dispatcher: Dispatcher, plan: Plan) -> Mapping[str, Record]:
    """Run one plan to its end and return its runs by node. A failure is recorded and raised."""
    # The same call may have been cut short, and is then taken up where it stopped.
    purpose = (plan.point, plan.target, plan.reason.kind)
    same = (other for other in queue.plans.values() if (other.point, other.target, other.reason.kind) == purpose)
    plan = next(same, plan)
    if plan.id is None and queue.route(plan).missing:
        plan = queue.open(plan)
    exception = dispatcher.finish(plan)
    route = queue.route(plan)
    if exception is not None:
        exception.add_note(
            f"Raised by the stage {route.failure.node if route.failure else ''}(). The run is recorded as failed."
        )
        raise exception
    if route.failure is not None:
        raise StageError(f"{route.failure.node}() failed, and the run is recorded:\n\n{route.failure.error}")
    if route.missing:
        queue.withdraw(plan, "dropped")
        raise UsageError(
            f"This configuration needs a job of {route.missing[0]}() that is still pending. Tell it first."
        )
    return route.records


def evaluate(
    session: Session, queue: PlanQueue, dispatcher: Dispatcher, point: Point, kind: str, redraw: frozenset[str]
) -> Result:
    """Run a configuration on every item, with plans of this kind that draw some noisy nodes afresh.

    The result has its objectives.
    """
    pipeline, ends = session.snapshot.pipeline, list[Record]()
    values: dict[Goal, dict[str, float]] = {goal: {} for goal in pipeline.goals if goal.sign}
    Checker(session, queue, dispatcher).check_all(lambda: [_reused(session, queue, point)])
    for item in session.snapshot.space.on_every_item(point):
        records = run_plan(queue, dispatcher, Plan(item, Reason(kind, pipeline.objective), redraw=redraw))
        ends += [records[name] for name in pipeline.ends]
        # A stage that all items share is drawn once.
        redraw = frozenset(name for name in redraw if pipeline.each in pipeline.columns(name))
        for goal, found in values.items():
            if (value := goal.read(records[goal.node].reading)) is None:
                raise StageError(missing_result(session, goal, records[goal.node].reading))
            found[records[goal.node].key] = value
    return Result(tuple(ends), {goal.name: fmean(found.values()) for goal, found in values.items()})


def _reused(session: Session, queue: PlanQueue, point: Point) -> list[Record]:
    """The last of the stored runs that evaluating a configuration would build on, for each item."""
    pipeline, found = session.snapshot.pipeline, dict[int, Record]()
    for item in session.snapshot.space.on_every_item(point):
        route = queue.route(Plan(item, Reason("evaluate", pipeline.objective), redraw=pipeline.noisy))
        runs = route.checkpoints | route.records
        inner = {parent for run in runs.values() for parent in run.call.parents}
        found |= {run.id: run for name, run in runs.items() if name not in inner}
    return list(found.values())


def compute_unused(session: Session, queue: PlanQueue, dispatcher: Dispatcher, name: str, best: Result) -> list[Record]:
    """Run a node that the session is `including` on the best configuration, for each item that it depends on."""
    space = session.snapshot.space
    known = session.observations.design(best)
    point = space.point(np.where(np.isnan(known), space.at_last_steps(known), known))
    if name in space.skipped(space.design(point)):
        return []
    items = space.on_every_item(point) if space.pipeline.each in space.pipeline.columns(name) else [point]
    members = session.history.members(best)
    plans = [
        Plan(item, Reason("restore", name), given={node: runs[index % len(runs)] for node, runs in members.items()})
        for index, item in enumerate(items)
    ]
    stored = [run for plan in plans if (run := queue.route(plan).records.get(name))]
    if any(run.node == name for run, _ in unchecked(stored, session.history, session.ledger.traces.doubts)):
        plans = [replace(plan, redraw=frozenset([name])) for plan in plans]
    return [_read(session, queue, dispatcher, replace(plan, is_charged=False))[name] for plan in plans]


def restore(session: Session, queue: PlanQueue, dispatcher: Dispatcher, record: Record, problem: str) -> Record:
    """Compute a lost output again, as the one that was measured. One that flowbo itself deleted is not charged."""
    history, is_damaged = session.history, record.key in session.history.receipts
    session.lose_output(record, problem)
    point = session.observations.point_of(record) if history.is_current(record.call) else None
    if point is None:
        raise _cannot_repeat(record.node, problem)
    plan = Plan(point, Reason("restore", record.node), given=history.lineage(record), is_charged=is_damaged)
    return _read(session, queue, dispatcher, plan, problem)[record.node]


def _read(
    session: Session, queue: PlanQueue, dispatcher: Dispatcher, plan: Plan, problem: str = "is no longer on disk"
) -> Mapping[str, Record]:
    """Run a plan on the outputs that it is given. One that is gone must come out as it was, or as good as that."""
    lost = [name for name in queue.route(plan).missing if name in plan.given]
    for name in lost:
        if name in session.snapshot.pipeline.noisy or not _is_repeatable(plan.given[name]):
            raise _cannot_repeat(name, problem)
    if lost:  # An earlier call may have made their stand-ins.
        latest = queue.route(replace(plan, given={}))
        if not latest.missing and _can_stand_in(session, queue, dispatcher, plan.given, latest.records):
            return latest.records
    records = run_plan(queue, dispatcher, plan)
    if not _can_stand_in(session, queue, dispatcher, plan.given, records):
        raise _cannot_repeat(_differing(plan.given, records)[0], problem)
    return records


def _is_repeatable(run: Record) -> bool:
    return run.source in ("stage", "step")


def _differing(old: Mapping[str, Record], new: Mapping[str, Record]) -> list[str]:
    return [name for name, run in new.items() if name in old and run.key != old[name].key]


def _can_stand_in(
    session: Session, queue: PlanQueue, dispatcher: Dispatcher, old: Mapping[str, Record], new: Mapping[str, Record]
) -> bool:
    """Whether the `new` runs differ from the `old` by too little to matter, as a GPU's sums do.

    A lost output cannot be compared. So the later stages of a result that was built on it are run on the new one, free
    of charge, and every number that they give must stay as it was.
    """
    if not (differing := _differing(old, new)):
        return True
    history, snapshot = session.history, session.snapshot
    old_keys = {old[name].key for name in differing}
    runs = [end for result in (*session.observations.measured(), *session.front()) for end in result.records]
    overlap = {end.id: sum(run.key in old_keys for run in history.lineage(end).values()) for end in runs}
    # For each end of the pipeline, the run that rests most on the old ones. The front wins a tie.
    ends = {end.node: end for end in sorted(runs, key=lambda end: overlap[end.id]) if overlap[end.id]}
    for end in ends.values():
        lineage = history.lineage(end)
        swapped = {name: new[name] for name in differing if name in lineage and lineage[name].key in old_keys}
        later = {child for name in swapped for child in snapshot.pipeline.descendants[name] if child in lineage}
        if later & snapshot.pipeline.noisy and all(map(history.is_steady, swapped.keys() - later)):
            continue  # Their noise would drown the difference, which a repeat has shown to be too small to matter.
        point = session.observations.point_of(end)
        if point is None or not all(_is_repeatable(lineage[name]) for name in later):
            return False
        given = {name: run for name, run in lineage.items() if name not in later} | swapped
        again = run_plan(queue, dispatcher, Plan(point, Reason("restore", end.node), given=given, is_charged=False))
        if any(gap(session, lineage[name], again[name]) > MATTERS for name in _differing(lineage, again)):
            return False
    return bool(ends)


def _cannot_repeat(node: str, problem: str) -> StorageError:
    return StorageError(
        f"The output of {node} {problem}, and running the stage again does not give the same one. "
        "Call study.evaluate(best.params) to measure the configuration afresh."
    )
