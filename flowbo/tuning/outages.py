"""Tells an outage, in which a stage fails at any setting for a while, from a region in which it really fails."""

from __future__ import annotations

import math
from typing import NamedTuple

from flowbo.errors import StageError
from flowbo.history.records import Record
from flowbo.report.mishaps import has_outside_cause
from flowbo.report.text import counted, headline
from flowbo.session.state import Session
from flowbo.tuning.checks import forget_runs, rerun_plan
from flowbo.tuning.dispatch import Dispatcher, Finished
from flowbo.tuning.plan_queue import PlanQueue

# So many failures in a row are looked into. It takes more where nothing suggests that the stage depends on anything
# but its arguments, and more again while the node's rate of failure makes them likelier than `_UNLIKELY`.
_FEWEST, _FEWEST_IF_PURE, _MOST = 3, 6, 16
_UNLIKELY = 0.01
_FEWEST_CONTROLS, _RECENT_SUCCESSES = 2, 64


class _Streak(NamedTuple):
    """The failures of a node since its last success began, oldest first, and its recent runs from before them."""

    failures: list[Record]
    successes: list[Record]
    earlier_failures: int

    @property
    def settled(self) -> list[Record]:
        """The failures that were not tried again."""
        return [run for run in self.failures if not run.is_retried]


class Outages:
    """Looks into failures in a row, for one call of `optimize`. What it runs to that end is free, and is not kept."""

    def __init__(self, session: Session, queue: PlanQueue, dispatcher: Dispatcher) -> None:
        self._session, self._queue, self._dispatcher = session, queue, dispatcher
        self._first_id = session.journal.next_record_id()

    def is_suspected(self, node: str, *, is_ending: bool = False) -> bool:
        """Whether a node's latest failures are to be looked into. When the call `is_ending`, fewer are enough."""
        streak, history = self._streak(node), self._session.history
        if not (settled := streak.settled):
            return False
        if not streak.successes:  # Only a second try can tell, and that is for a later call.
            return len(settled) > 1 and settled[-1].id < self._first_id and not is_ending
        is_outside = has_outside_cause(settled[-1])
        rate = (streak.earlier_failures + 1) / (streak.earlier_failures + len(streak.successes) + 2)
        fewest = _FEWEST if is_outside or history.shows_chance(node) else _FEWEST_IF_PURE
        return (is_ending and is_outside) or len(settled) >= max(fewest, _in_a_row(rate))

    def look_into(self, node: str) -> list[Finished]:
        """Run a setting that worked, and if it still does, perhaps one that failed. Returns the runs that are kept.

        Raises:
            StageError: There is an outage.
        """
        streak = self._streak(node)
        if not (settled := streak.settled):
            return []
        if control := self._control(streak):
            rate = streak.earlier_failures / (streak.earlier_failures + len(streak.successes))
            if not any(self._still_works(control) for _ in range(max(_FEWEST_CONTROLS, _in_a_row(rate)))):
                raise self._outage(streak, f"and so did the setting of run {control.id}, which had worked")
        may_be_over = settled[0].id < self._first_id or (len(settled) > 1 and has_outside_cause(settled[-1]))
        if may_be_over and (finished := self._succeeds_now(streak)):
            self._pardon(streak.failures)
            return finished
        if streak.successes:
            with self._session.transaction():
                self._session.journal.add_to_records("verdict", {streak.failures[-1].id: "fault"})
                self._session.reload()
        return []

    def check_never_reached(self, node: str) -> None:
        """Raise StageError if a node has only ever failed, and each time for want of a service or a disk."""
        streak = self._streak(node)
        if streak.failures and not streak.successes and all(map(has_outside_cause, streak.failures)):
            raise self._outage(streak, "and has never succeeded")

    def _streak(self, node: str) -> _Streak:
        history, runs, successes = self._session.history, list[Record](), list[Record]()
        for run in reversed(history.by_node[node]):
            if run.source != "stage" or run.verdict == "outage":
                continue
            if run.status != "ok":
                runs.append(run)
            elif run.id not in history.spare:
                successes.append(run)
            if len(successes) == _RECENT_SUCCESSES:
                break
        # Beside other workers, a run that began before an outage may end after it has begun.
        since = max((run.started or 0 for run in successes), default=0)
        cleared = max((run.id for run in runs if run.verdict == "fault"), default=0)
        failures = [run for run in reversed(runs) if (run.started or 0) > since and run.id > cleared]
        earlier = sum(not run.is_retried for run in runs) - sum(not run.is_retried for run in failures)
        return _Streak(failures, successes, earlier)

    def _control(self, streak: _Streak) -> Record | None:
        """The success that is cheapest to repeat, of those whose inputs are on disk if there are any."""
        history = self._session.history

        def effort(run: Record) -> tuple[bool, float]:
            return not history.parent_keys([run.call]) <= history.receipts.keys(), history.cost_to_reach(run)

        return min(filter(self._can_run_again, streak.successes), key=effort, default=None)

    def _can_run_again(self, run: Record) -> bool:
        return self._session.observations.get(run).inside and run.call.training not in self._queue.busy

    def _still_works(self, control: Record) -> bool:
        session, first_id = self._session, self._session.journal.next_record_id()
        plan = self._queue.open(rerun_plan(session, control, session.history.lineage(control)))
        try:
            self._dispatcher.finish(plan)
            return self._queue.route(plan).failure is None
        finally:
            forget_runs(session, range(first_id, session.journal.next_record_id()))

    def _succeeds_now(self, streak: _Streak) -> list[Finished]:
        """Try a failed setting again. A success is kept and charged, since the cost of the failures comes back."""
        session, queue, first_id = self._session, self._queue, self._session.journal.next_record_id()
        if (failed := next(filter(self._can_run_again, streak.settled), None)) is None:
            return []
        plan = rerun_plan(session, failed, session.history.lineage(failed), is_kept=True)
        if not queue.cost_of(plan) <= queue.left + sum(run.cost for run in streak.failures if not run.bill):
            return []
        plan, finished = queue.open(plan), []
        try:
            self._dispatcher.finish(plan)
            if not (route := queue.route(plan)).failure and not route.missing:
                finished = [Finished(run, None) for run in session.history.runs if run.id >= first_id]
        finally:
            if not finished:
                queue.withdraw(plan, "dropped")
                forget_runs(session, range(first_id, session.journal.next_record_id()))
        return finished

    def _outage(self, streak: _Streak, evidence: str) -> StageError:
        last = streak.failures[-1]
        cause = headline(last.error)
        # A run that needed no service may have succeeded in the middle of it.
        recent = (run for run in self._session.history.by_node[last.node] if run.id >= self._first_id)
        alike = [
            run for run in recent if run.verdict is None and headline(run.error) == cause and has_outside_cause(run)
        ]
        self._pardon([*alike, *streak.failures])
        return StageError(
            f"The study stopped for what looks like an outage: {cause}\n{last.node}() failed "
            f"{counted(len(streak.failures), 'time')} in a row, {evidence}. Those failures are not held against their "
            f"settings, and their declared costs are given back. Call optimize again when it is over. The last error:"
            f"\n\n{last.error}"
        )

    def _pardon(self, failures: list[Record]) -> None:
        """Let some failures count for nothing, and open the plans again that they ended."""
        session, journal, ids = self._session, self._session.journal, [run.id for run in failures]
        plans = {run.plan or 0 for run in failures}
        # A repeat that the outage cut short has not shown that its node is steady.
        judged = (run for runs in session.history.judged.values() for run in runs if run.plan in plans)
        with session.transaction():
            journal.add_to_records("verdict", {run.id: "unsure" for run in judged})
            journal.add_to_records("verdict", dict.fromkeys(ids, "outage"))
            journal.add_to_records("is_retried", dict.fromkeys(ids, True))
            if not session.snapshot.pipeline.nodes[failures[0].node].is_measured:
                journal.refund(run.id for run in failures if not run.bill)
            for plan in journal.plans("failed"):
                if plan.id >= min(plans) and plan.reason.kind not in ("evaluate", "compare", "noise", "retry"):
                    journal.set_plan_state(plan.id, "open")
            session.reload()
            self._queue.take_up_stored()


def _in_a_row(rate: float) -> int:
    """How many failures in a row are unlikely, if each run fails with this chance."""
    return min(math.ceil(math.log(_UNLIKELY) / math.log(rate)), _MOST) if rate else 0
