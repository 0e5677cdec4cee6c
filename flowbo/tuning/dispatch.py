"""Starts stages and records how they end."""

from __future__ import annotations

import contextlib
import logging
import time
from collections import Counter
from dataclasses import replace
from typing import NamedTuple

from flowbo.edits.adoption import adopt_outline
from flowbo.errors import StageError
from flowbo.interrupts import DeferredInterrupts, InterruptWatch, logging_signals
from flowbo.pipeline.readings import Reading
from flowbo.pipeline.returns import not_a_number
from flowbo.runners.placement import Placement
from flowbo.runners.protocol import Outcome
from flowbo.runners.routing import RunnerRouter
from flowbo.session import Session
from flowbo.storage.crashes import MOST_CRASHES, CrashCount
from flowbo.storage.history import total
from flowbo.storage.outputs import UnloadableOutput
from flowbo.storage.records import Call, Record, Status
from flowbo.storage.running import RunningStage
from flowbo.tuning.checks import check_goals, check_steps_are_taken, has_given, warn_of_equal_outputs
from flowbo.tuning.plan_queue import Hold, PlanQueue, Ready
from flowbo.tuning.preemption import Preemptions
from flowbo.tuning.routes import ASKED_FOR
from flowbo.tuning.sharing import sharing_of
from flowbo.tuning.steps import note_passed_steps, note_step
from flowbo.tuning.tasks import MOST_LOSSES, TaskMaker

logger = logging.getLogger(__name__)


class Finished(NamedTuple):
    record: Record
    exception: BaseException | None


class Dispatcher:
    """A context manager. On the way out it keeps what has finished, and ends what has not."""

    def __init__(self, session: Session, queue: PlanQueue, interrupts: InterruptWatch, placement: Placement) -> None:
        self._session, self._queue, self._interrupts, self._deferred = session, queue, interrupts, DeferredInterrupts()
        folder = session.folder
        self._crashes, self._preemptions = CrashCount(folder), Preemptions(placement.executor is not None)
        with contextlib.ExitStack() as stack, folder.writing():
            stack.enter_context(logging_signals(folder.signals))
            stack.enter_context(interrupts.ending_promptly())
            self._router = RunnerRouter(
                session.snapshot, folder, interrupts, self._deferred, placement, session.cache_limit
            )
            self._signal_watches = stack.pop_all()
        self.tasks = TaskMaker(session)
        self._checking_seconds: dict[str, float] = {}
        self._started: dict[str, float] = {}
        self._file_changes: Counter[str] = Counter()
        self._ended: list[Outcome] = []
        self._ran_inline = False
        self._holds: list[Hold] = []
        self._follows: dict[str, Record] = {}
        self.running: dict[str, Ready] = {}

    def __enter__(self) -> Dispatcher:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        try:
            if self.running:
                self._keep_finished(
                    is_crash=kind is not None and not issubclass(kind, Exception | KeyboardInterrupt | SystemExit)
                )
            if kind is None and (misuses := self._router.pause()):
                raise StageError(misuses[0])
        finally:
            self._note_holds(set())
            self._router.close()
            if self._ran_inline:
                self._session.snapshot.fingerprinter.note_side_effects()
            self._signal_watches.close()
            self._deferred.release()

    @property
    def slots(self) -> int:
        return self._router.slots

    @property
    def has_room(self) -> bool:
        return len(self.running) < self.slots and not self._router.is_blocked and not self._ended

    @property
    def stages(self) -> list[RunningStage]:
        return [RunningStage.of(ready.call, self._started[task]) for task, ready in self.running.items()]

    def has_room_for(self, node: str, runs: int) -> bool:
        return self._router.has_room_for(node, runs)

    def withdraw(self) -> None:
        """Take back the stages that are still waiting for a worker."""
        self._ended += self._router.withdraw()

    def start(self, ready: Ready, follows: Record | None = None) -> None:
        """Does nothing more than note the loss if a parent's output fails its check.

        A run that has only stopped to have a checkpoint kept `follows` that record.
        """
        began, call = time.perf_counter(), ready.call
        if ready.is_passed and (passed := self._session.history.training(call).passed(call.done)):
            note_step(self._session, call, passed[0], ready.plan.id, is_kept=passed[1])
            self._queue.settle(ready.plan)
            return
        if follows is None and (sharing := sharing_of(self._session)) and sharing.restore(call):
            self._queue.settle(ready.plan)
            return
        task = self.tasks.make(ready, follows, self._running_since, self._queue.holds.get(call.training))
        self._interrupts.check()
        if task is None:
            return
        self.running[task.name], self._started[task.name] = ready, time.time()
        self._preemptions.note_start(task.name)
        self._follows |= {task.name: follows} if follows else {}
        self._queue.under_way[call.training] = ready.cost
        self._checking_seconds[task.name] = time.perf_counter() - began
        if self._router.is_inline(call.node):
            if self._crashes.is_hopeless(call.key):
                message = f"The process died {MOST_CRASHES} times while running {call.node}() at this setting."
                self._ended.append(Outcome(task.name, "failed", error=message))
                return
            with self._session.folder.writing():
                self._crashes.begin(call.key)
            self._ran_inline = True
        self._router.submit(task)
        self._note_holds(self._router.held)

    def look_for_results(self) -> None:
        """If a worker has finished, there is no room until that is collected, so that no plan is made without it."""
        if self.running and not self._router.is_blocked:
            self._ended += self._router.finished()

    def collect(self) -> list[Finished]:
        """Wait until something has ended, and record all that has. A run that kept a checkpoint goes straight on."""
        self._interrupts.check()
        self._ended = self._ended or self._router.wait()
        self._deferred.hold()
        session, queue = self._session, self._queue
        finished, onward = [], []
        while self._ended:
            outcome = self._ended.pop(0)
            plan = self.running[outcome.task].plan
            record = self._finish(outcome)
            if record and outcome.held == outcome.task and (ready := queue.ready_of(plan, record.node)):
                onward.append((ready, record))
            elif record:
                finished.append(Finished(session.history.whole_run(record), outcome.exception))
        if sharing := sharing_of(session):
            sharing.give()
            sharing.take({*queue.under_way, *queue.holds})
        if (finished or onward) and session.history.trainings:
            session.drop_spare_checkpoints(lambda: queue.outputs_in_use() | self._outputs_loading())
        if (finished or onward) and session.cache_limit is not None:
            session.evict(session.cache_limit, queue.outputs_in_use)
        self._deferred.release()
        for ready, record in onward:
            self.start(ready, record)
        return finished

    def _outputs_loading(self) -> set[str]:
        """The keys of the checkpoints of running stages, which may not have read them yet."""
        return {ready.checkpoint.key for ready in self.running.values() if ready.checkpoint}

    def _note_holds(self, held: set[str]) -> None:
        self._queue.holds = {hold.record.call.training: hold for hold in self._holds if hold.task in held}
        # A worker that is busy with another stage does not say whether it still holds one.
        self._holds = [hold for hold in self._holds if hold.task in held or self.running]

    @property
    def _running_since(self) -> dict[str, float]:
        return {ready.call.node: self._started[name] for name, ready in reversed(self.running.items())}

    def _finish(self, outcome: Outcome) -> Record | None:
        session = self._session
        ready, started = self.running.pop(outcome.task), self._started.pop(outcome.task)
        del self._queue.under_way[ready.call.training]
        try:
            if outcome.status == "unwritable":
                raise session.folder.write_error(outcome.error or "")
            if outcome.status == "unreadable":
                raise UnloadableOutput.of(outcome.parent or "", outcome.error or "")
            outcome = self._preemptions.judged(ready.call, outcome)
            if outcome.status == "lost":
                session.store.remove(outcome.task)
            record = None if outcome.status in ("released", "lost") else self._record(ready, outcome, started)
            if record and record.status == "ok":
                self._preemptions.forgive(ready.call)
            if record and outcome.held == outcome.task:
                self._holds.append(Hold(outcome.task, record))
        finally:
            self._note_holds(self._router.held)
            with contextlib.suppress(OSError):
                self._crashes.end(ready.call.key)
        if outcome.misuse or outcome.status == "unstorable":
            raise StageError(outcome.misuse or outcome.error)
        if record is None:
            return None
        logger.info("Run %d of %s: %s, cost %g.", record.id, record.node, record.error or "ok", record.cost)
        check_goals(session, record)
        check_steps_are_taken(session, record)
        warn_of_equal_outputs(session, record)
        if changing := [name for name, count in self._file_changes.items() if count >= MOST_LOSSES]:
            raise StageError(
                f"{changing[0]}, which {record.node}() reads, keeps changing, and each change sets its runs aside. "
                "Give the stage a copy that stays as it is, or pass the path as flowbo.Versioned(path, version='1')."
            )
        return record

    def _record(self, ready: Ready, outcome: Outcome, started: float) -> Record | None:
        began, session, plan = time.perf_counter(), self._session, ready.plan
        call = ready.call.between(*outcome.steps) if outcome.steps else ready.call
        call, follows = self._note_files(call, outcome, started), self._follows.pop(outcome.task, None)
        if self.tasks.lacks_a_file(ready, self._running_since, outcome.files):
            session.store.remove(outcome.task)
            return None
        outcome = self._judged(call, outcome)
        if outcome.receipt is not None:
            session.store.adopt(outcome.receipt)
        elif kept := session.store.keep_failed(outcome.task, session.journal.next_record_id()):
            outcome = outcome.with_note(f"The files of this run are kept in {kept}")
        node = session.snapshot.pipeline.nodes[call.node]
        cost = (
            total([ready.whole_cost * (call.step - call.done) / node.declared.steps])
            if call.step and node.declared.steps
            else ready.cost
        )
        if cost > ready.cost and outcome.progress and not len(outcome.progress.curve):
            # A stage that takes no steps is a whole run, though its plan may have been admitted for a few.
            cost = max(min(cost, self._queue.left), ready.cost)
        overhead = self._checking_seconds.pop(outcome.task) + outcome.handling_seconds + time.perf_counter() - began
        if node.is_measured:
            cost = (
                outcome.seconds + overhead + self._preemptions.take_seconds(call) + self._queue.deciding_seconds(plan)
            )
        status: Status = outcome.status if outcome.status in ("ok", "timeout") else "failed"
        progress, same_as = outcome.progress, ready.checkpoint if outcome.is_unchanged else None
        with session.transaction():
            if progress is not None:
                is_asked_for = plan.reason.kind in ASKED_FOR and call.step == ready.call.step != node.declared.steps
                progress = replace(progress, follows=follows.id if follows else None, was_asked_for=is_asked_for)
                note_passed_steps(session, call, progress, plan.id, outcome.reading if status == "ok" else None)
            draft = Record(
                call=call, status=status, plan=plan.id, cost=cost * plan.is_charged, seconds=outcome.seconds,
                error=outcome.error, started=started, progress=progress, is_retried=outcome.is_raised, log=outcome.log,
            )  # fmt: skip
            record = session.record(draft.with_reading(outcome.reading), outcome.receipt, same_as)
            session.files.handed.note_output(record, outcome.files, outcome.receipt.files if outcome.receipt else ())
            session.snapshot.fingerprinter.note_run(call.node, outcome.states)
            session.save_learned()
            self._queue.settle(plan)
        return record

    def _judged(self, call: Call, outcome: Outcome) -> Outcome:
        """An objective that has given numbers fails when it gives something else. Until then it may be misnamed."""
        expected = self._session.snapshot.pipeline.expected(call.node)
        if outcome.status != "ok" or call.step or not expected.is_number or isinstance(outcome.reading.numbers, float):
            return outcome
        if not has_given(self._session, next(goal for goal in expected.goals if goal.key is None)):
            return outcome
        error = not_a_number(call.node, "something else")
        return replace(outcome, status="failed", receipt=None, reading=Reading(), error=error)

    def _note_files(self, call: Call, outcome: Outcome, started: float) -> Call:
        """Returns the call as it is to be recorded, which differs if one of its files has changed from outside."""
        session, use = self._session, outcome.files
        use.alone = session.files.write_logs.close(outcome.task, started, self._started)
        for id in call.parents.values():
            if receipt := session.history.receipts.get(session.history.by_id[id].key):
                use.passed.update(receipt.files)
        if changed := session.files.note_run(call, use, started, session.history):
            self._file_changes.update(changed)
            call = session.files.follow_change(call, changed, use, session.history)
            adopt_outline(session)
        return call

    def _keep_finished(self, *, is_crash: bool) -> None:
        with contextlib.suppress(Exception):
            self._ended += self._router.finished()
        for outcome in self._ended:
            with contextlib.suppress(Exception):
                self._finish(outcome)
        for ready in self.running.values() if not is_crash else ():
            with contextlib.suppress(OSError):
                self._crashes.end(ready.call.key)
