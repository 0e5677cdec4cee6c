"""The loop of `optimize`."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterable

from flowbo.errors import StageError
from flowbo.history.records import Reason, Record, Result
from flowbo.report.mishaps import has_outside_cause
from flowbo.search.plans import Plan
from flowbo.session.state import Session
from flowbo.storage.under_way import RunningStage, announce
from flowbo.tuning.checks import Checker
from flowbo.tuning.dispatch import Dispatcher, Finished
from flowbo.tuning.faults import MOST_FAILURES
from flowbo.tuning.limits import Limits, Pace
from flowbo.tuning.outages import Outages
from flowbo.tuning.plan_queue import PlanQueue

_NAP_SECONDS = 0.1


class Loop:
    """Starts stages and collects their results until a limit is reached.

    `on_change` is called when a stage starts, and `on_run` for each run once it is recorded.

    `front` gives the results that would be reported now, which must have been checked by the end.
    """

    def __init__(
        self,
        session: Session,
        queue: PlanQueue,
        dispatcher: Dispatcher,
        limits: Limits,
        on_change: Callable[[list[RunningStage]], None],
        on_run: Callable[[Record], None],
        front: Callable[[], list[Result]],
    ) -> None:
        self._session, self._queue, self._dispatcher, self._limits = session, queue, dispatcher, limits
        self._on_change, self._on_run, self._front = on_change, on_run, front
        self._finished = 0
        self._old_failures = [record.id for record in session.history.records if record.status != "ok"]
        self._outages = Outages(session, queue, dispatcher)
        self._suspects: list[str] = []
        self._unreached: list[Finished] = []
        self.is_stopped = False

    def run(self) -> str:
        """Tune, and return why it stopped. Stages that are running by then are waited for."""
        dispatcher, queue, nodes = self._dispatcher, self._queue, self._session.snapshot.pipeline.nodes
        pace = Pace(self._limits.deadline, lambda: any(map(self._session.history.is_timed, nodes)))
        idle_at: tuple[int, int] | None = None
        self._check_front()
        self._suspect(nodes)
        while True:
            if time.time() >= queue.rests_until:
                idle_at, queue.rests_until = None, math.inf
            while self._may_start and idle_at != (self._finished, dispatcher.slots):
                pace.slots, pace.idle = dispatcher.slots, dispatcher.slots - len(dispatcher.running)
                ready = queue.next_ready(pace, dispatcher.has_room_for)
                if ready is None:
                    idle_at = None if self._retry_an_old_failure() else (self._finished, dispatcher.slots)
                elif not self._limit():
                    dispatcher.start(ready)
                    dispatcher.look_for_results()
            # Waking now and then keeps a stop and a timeout prompt.
            rest = min(max(queue.rests_until - time.time(), 0), _NAP_SECONDS) if queue.rests_until < math.inf else None
            if not dispatcher.running and rest is not None and self._may_start:
                time.sleep(rest)
                continue
            if not dispatcher.running:
                queue.settle()
                if self._look_for_outages() or (self._finished and dispatcher.review()) | self._check_front():
                    idle_at = None
                    continue
                reason = self._limit() or queue.stop_reason
                self._check_for_a_result(reason)
                return reason
            before = len(dispatcher.running)
            announce(self._session.folder, stages := dispatcher.stages)
            self._on_change(stages)
            if self._limit() not in (None, "max_runs") or time.monotonic() >= self._limits.deadline:
                dispatcher.withdraw()
            results = dispatcher.collect(rest)
            idle_at = idle_at if len(dispatcher.running) == before else None
            self._finished += len(results)
            for result in results:
                self._on_run(result.record)
            waiting, self._unreached = self._unreached, []
            for result in (*results, *waiting[:1]):
                self._check_not_broken(result)
            self._suspect(result.record.node for result in results if result.record.status != "ok")

    @property
    def _may_start(self) -> bool:
        return self._dispatcher.has_room and not self._suspects and not self._unreached and not self._limit()

    def _suspect(self, nodes: Iterable[str], *, is_ending: bool = False) -> None:
        """Note the nodes that may be in an outage. Nothing more is started until that has been looked into."""
        new = (name for name in dict.fromkeys(nodes) if name not in self._suspects)
        self._suspects += [name for name in new if self._outages.is_suspected(name, is_ending=is_ending)]

    def _look_for_outages(self) -> bool:
        """Look into the failures of each suspect node while nothing runs, and return whether there was any."""
        if self._limit():
            return False
        if not self._suspects:
            self._suspect(self._session.snapshot.pipeline.nodes, is_ending=True)
        suspects, self._suspects = self._suspects, []
        for result in (result for name in suspects for result in self._outages.look_into(name)):
            self._finished += 1
            self._on_run(result.record)
        return bool(suspects)

    def _check_front(self) -> bool:
        """Check the front, and return whether runs were set aside. A call that must end now starts no check."""
        if self.is_stopped or time.monotonic() >= self._limits.deadline:
            return False
        checker = Checker(self._session, self._queue, self._dispatcher)
        return checker.check_all(lambda: [result.records for result in self._front()])

    def _limit(self) -> str | None:
        limits = self._limits
        if self.is_stopped:
            return "stopped"
        if limits.target and any(map(limits.is_met_by, self._session.front())):
            return "target"
        if limits.is_patience_spent(self._session):
            return "patience"
        if self._finished + len(self._dispatcher.running) >= limits.max_runs:
            return "max_runs"
        return "timeout" if time.monotonic() >= limits.deadline else None

    def _retry_an_old_failure(self) -> bool:
        """Plan to try an old failure again, and return whether there was one.

        Where a failure of an earlier call leaves nothing else to run, it may have been a passing one.
        """
        session, queue = self._session, self._queue
        if queue.stop_reason != "exhausted" or queue.under_way:
            return False
        space, has_result = session.snapshot.space, bool(session.observations.measured())
        while self._old_failures:
            record = session.history.by_id.get(self._old_failures.pop())
            if record is None or record.is_retried or record.call.free or not session.history.is_current(record.call):
                continue
            if has_result and space.pipeline.columns(record.node) and not has_outside_cause(record):
                continue
            run = session.observations.get(record)
            is_latest = session.history.attempts(record.call.key)[-1:] == [record]
            if run.inside and is_latest and (point := session.observations.point_of(record)) is not None:
                queue.open(Plan(point, Reason("retry", record.node)))
                return True
        return False

    def _check_not_broken(self, result: Finished) -> None:
        record, history = result.record, self._session.history
        if record.status == "ok" or record.is_retried:
            return
        own = history.by_node[record.node]
        if any(run.status == "ok" and not run.is_imported for run in own):
            return
        runs = [run for run in own if not run.is_imported]
        if len({history.setting(run) for run in runs if not run.is_retried}) >= MOST_FAILURES:
            if has_outside_cause(record) and any(
                item.call.node == record.node for item in self._dispatcher.running.values()
            ):
                self._unreached.append(result)  # Those that fail beside it are to be pardoned with it.
                return
            self._outages.check_never_reached(record.node)
            raise StageError(
                f"{record.node}() has failed {len(runs)} times and never succeeded, so the study stopped. Mend "
                f"it and run again: the outputs of the other stages are kept. Its last error:\n\n{record.error}"
            ) from result.exception

    def _check_for_a_result(self, reason: str) -> None:
        failures = [record for record in self._session.history.records if record.status != "ok"]
        if (
            reason == "exhausted"
            and failures
            and not self._queue.under_way
            and not self._session.observations.measured()
        ):
            self._outages.check_never_reached(failures[-1].node)
            raise StageError(
                f"Every configuration has failed, the last in {failures[-1].node}(). Mend it and run again, or "
                f"retry a configuration with study.evaluate. Its error:\n\n{failures[-1].error}"
            )
