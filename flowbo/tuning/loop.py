"""The loop of `optimize`, and the limits that end it."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from datetime import timedelta
from numbers import Integral
from typing import Any

import numpy as np

from flowbo.errors import StageError, StorageError, UsageError
from flowbo.pipeline.returns import as_real
from flowbo.search.plans import Plan
from flowbo.storage.history import total
from flowbo.storage.records import Reason, Record
from flowbo.tuning.agenda import Agenda
from flowbo.tuning.dispatch import Dispatcher, Finished
from flowbo.tuning.ledger import Ledger

_MOST_FAILURES = 5


@dataclass(frozen=True)
class Limits:
    budget: float
    max_runs: float
    deadline: float
    target: float | None

    @classmethod
    def checked(cls, budget: object, max_runs: object, timeout: object, target: object) -> Limits:
        if max_runs is not None and (
            isinstance(max_runs, bool) or not isinstance(max_runs, Integral) or int(max_runs) < 0
        ):
            raise UsageError(f"max_runs must be a whole number of 0 or more, not {max_runs!r}.")
        goal = as_real(target)
        if target is not None and (goal is None or math.isnan(goal)):
            raise UsageError(f"target must be a value of the objective, not {target!r}.")
        deadline = time.monotonic() + amount("timeout", timeout)
        return cls(amount("budget", budget), amount("max_runs", max_runs), deadline, goal)


def amount(name: str, given: object) -> float:
    """A number of 0 or more, a timedelta in seconds, or infinity for None."""
    if given is None:
        return math.inf
    number = given.total_seconds() if isinstance(given, timedelta) else as_real(given)
    if number is None or isinstance(given, bool) or not number >= 0:
        raise UsageError(f"{name} must be a number of 0 or more, or a timedelta, not {given!r}.")
    return number


def check_budget(ledger: Ledger, budget: float) -> None:
    """Refuse a budget that cannot buy a first result."""
    if ledger.history.records or math.isinf(budget):
        return
    space = ledger.snapshot.space
    rng = np.random.default_rng(0)
    corners = space.from_unit(rng.integers(2, size=(64, space.size)).astype(float))
    designs = np.concatenate([space.sample(256, rng), corners[space.allowed(corners)]])
    cheapest = total([sum(ledger.costs.costs(name, designs) for name in space.pipeline.nodes).min()])  # type: ignore[union-attr]
    if cheapest > budget:
        raise UsageError(
            f"The budget of {budget:g} is below the cost of one whole run, {cheapest:g}. Raise the budget. "
            "Nothing was spent."
        )


class Loop:
    """`on_change` is called when a stage starts, and `on_run` for each run once it is recorded."""

    def __init__(
        self,
        ledger: Ledger,
        agenda: Agenda,
        dispatcher: Dispatcher,
        limits: Limits,
        on_change: Callable[[list[str]], None],
        on_run: Callable[[Record], None],
    ) -> None:
        self._ledger, self._agenda, self._dispatcher, self._limits = ledger, agenda, dispatcher, limits
        self._on_change, self._on_run = on_change, on_run
        self._finished = 0
        self.is_stopped = False

    def run(self) -> str:
        """Returns why it stopped. Stages that are running by then are waited for."""
        dispatcher, agenda = self._dispatcher, self._agenda
        idle_at: tuple[int, int] | None = None
        while True:
            while dispatcher.has_room and not self._limit() and idle_at != (self._finished, dispatcher.slots):
                step = agenda.next_step(dispatcher.slots if dispatcher.slots > 1 else 0)
                if step is None:
                    idle_at = self._finished, dispatcher.slots
                elif not self._limit():
                    dispatcher.start(step)
            if not dispatcher.running:
                reason = self._limit() or agenda.stop_reason
                self._check_for_a_result(reason)
                return reason
            before = len(dispatcher.running)
            self._on_change([step.call.node for step in dispatcher.running.values()])
            results = dispatcher.collect()
            idle_at = idle_at if len(dispatcher.running) == before else None
            self._finished += len(results)
            for result in results:
                self._on_run(result.record)
            for result in results:
                self._check_not_broken(result)

    def _limit(self) -> str | None:
        limits = self._limits
        if self.is_stopped:
            return "stopped"
        if (
            limits.target is not None
            and (best := self._ledger.best())
            and self._ledger.snapshot.outline.sign * (best[1] - limits.target) >= 0
        ):
            return "target"
        if self._finished + len(self._dispatcher.running) >= limits.max_runs:
            return "max_runs"
        return "timeout" if time.monotonic() >= limits.deadline else None

    def _check_not_broken(self, result: Finished) -> None:
        record = result.record
        runs = [run for run in self._ledger.history.by_node[record.node] if not run.is_imported]
        if record.status != "ok" and len(runs) >= _MOST_FAILURES and all(run.status != "ok" for run in runs):
            raise StageError(
                f"{record.node}() has failed {len(runs)} times and never succeeded, so the study stopped. Mend "
                f"it and run again: the outputs of the other stages are kept. Its last error:\n\n{record.error}"
            ) from result.exception

    def _check_for_a_result(self, reason: str) -> None:
        failures = [record for record in self._ledger.history.records if record.status != "ok"]
        if reason == "exhausted" and failures and not self._agenda.under_way and self._ledger.best() is None:
            raise StageError(
                f"Every configuration has failed, the last in {failures[-1].node}(). Mend it and run again, or "
                f"retry a configuration with study.evaluate. Its error:\n\n{failures[-1].error}"
            )


def carry_out(agenda: Agenda, dispatcher: Dispatcher, plan: Plan) -> Record:
    """Run one plan to its end and return its target's run. A failure is recorded and raised."""
    plan = next(
        (
            other
            for other in agenda.plans
            if (other.point, other.target, other.reason.kind) == (plan.point, plan.target, plan.reason.kind)
        ),
        plan,
    )
    if plan.id is None and agenda.route(plan).missing:
        plan = agenda.open(plan)
    exception = None
    while (step := agenda.step_of(plan)) is not None:
        dispatcher.start(step)
        while dispatcher.running:
            exception = next((result.exception for result in dispatcher.collect()), None)
    route = agenda.route(plan)
    if exception is not None:
        exception.add_note(
            f"Raised by the stage {route.failure.node if route.failure else ''}(). The run is recorded as failed."
        )
        raise exception
    if route.failure is not None:
        raise StageError(f"{route.failure.node}() failed, and the run is recorded:\n\n{route.failure.error}")
    if route.missing:
        agenda.withdraw(plan, "dropped")
        raise UsageError(
            f"This configuration needs a job of {route.missing[0]}() that is still pending. Tell it first."
        )
    return route.records[plan.target]


def restore(ledger: Ledger, agenda: Agenda, dispatcher: Dispatcher, record: Record, problem: str) -> Any:
    """Compute a lost output again, and return it only if it is the one that was measured."""
    pipeline = ledger.snapshot.pipeline
    ledger.lose_output(record, problem)
    if (
        ledger.history.is_current(record.call)
        and record.source == "stage"
        and not pipeline.nodes[record.node].declared.noisy
    ):
        design = ledger.snapshot.space.sample(
            1, np.random.default_rng(0), ledger.observations.get(record).design
        )[0]
        again = carry_out(
            agenda, dispatcher, Plan(ledger.snapshot.space.point(design), Reason("restore", record.node))
        )
        if again.key == record.key:
            return ledger.load(again)
    raise StorageError(
        f"The output of {record.node} {problem}, and running the stage again does not give the same one. "
        "Call study.evaluate(best.params) to measure the configuration afresh."
    )
