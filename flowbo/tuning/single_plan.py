"""Runs one plan at once, outside the loop and whatever the budget."""

from __future__ import annotations

import numpy as np

from flowbo.errors import StageError, StorageError, UsageError
from flowbo.search.plans import Plan
from flowbo.session import Session
from flowbo.storage.records import Reason, Record
from flowbo.tuning.dispatch import Dispatcher
from flowbo.tuning.plan_queue import PlanQueue


def run_plan(queue: PlanQueue, dispatcher: Dispatcher, plan: Plan) -> Record:
    """Run one plan to its end and return its target's run. A failure is recorded and raised."""
    # The same call may have been cut short, and is then taken up where it stopped.
    purpose = (plan.point, plan.target, plan.reason.kind)
    plan = next((other for other in queue.plans if (other.point, other.target, other.reason.kind) == purpose), plan)
    if plan.id is None and queue.route(plan).missing:
        plan = queue.open(plan)
    exception = None
    while (ready := queue.ready_of(plan)) is not None:
        dispatcher.start(ready)
        while dispatcher.running:
            exception = next((result.exception for result in dispatcher.collect()), None)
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
    return route.records[plan.target]


def compute_unused(session: Session, queue: PlanQueue, dispatcher: Dispatcher, name: str, best: Record) -> Record:
    """Run a node that the session is `including`, on the best configuration."""
    space = session.snapshot.space
    known = session.observations.get(session.history.by_id[best.id]).design
    design = np.where(np.isnan(known), space.at_last_steps(known), known)
    return run_plan(queue, dispatcher, Plan(space.point(design), Reason("restore", name)))


def restore(session: Session, queue: PlanQueue, dispatcher: Dispatcher, record: Record, problem: str) -> Record:
    """Compute a lost output again. Its new run is returned only if the output is the one that was measured."""
    pipeline = session.snapshot.pipeline
    session.lose_output(record, problem)
    if (
        session.history.is_current(record.call)
        and record.source in ("stage", "step")
        and not pipeline.nodes[record.node].declared.noisy
    ):
        design = session.snapshot.space.sample(1, np.random.default_rng(0), session.observations.get(record).design)[0]
        again = run_plan(queue, dispatcher, Plan(session.snapshot.space.point(design), Reason("restore", record.node)))
        if again.key == record.key:
            return again
    raise StorageError(
        f"The output of {record.node} {problem}, and running the stage again does not give the same one. "
        "Call study.evaluate(best.params) to measure the configuration afresh."
    )
