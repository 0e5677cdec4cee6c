"""Starts stages and records how they end."""

from __future__ import annotations

import contextlib
import logging
import time
from collections import Counter
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

from flowbo.errors import StageError
from flowbo.hashing.digests import CLOCK_SLACK, changed_at, digest, marked
from flowbo.history.records import KEPT_FILES, Call, Record, Status
from flowbo.history.runs import total
from flowbo.interrupts import DeferredInterrupts, InterruptWatch, logging_signals
from flowbo.pipeline.goals import Reading
from flowbo.pipeline.outline import Outline
from flowbo.pipeline.returns import not_a_number
from flowbo.runners.protocol import TaskEnd
from flowbo.runners.routing import Placement, RunnerRouter
from flowbo.search.plans import Plan
from flowbo.session.charges import meet_first_charge, record_bills, warn_of_mixed_units
from flowbo.session.edits import meet_traits, store_outline
from flowbo.session.equal_outputs import bring_back_equal
from flowbo.session.state import Session
from flowbo.storage.bills import Bill, bill_file, read_bill
from flowbo.storage.outputs import UnloadableOutput
from flowbo.storage.under_way import RunningStage
from flowbo.tuning.faults import check_goals, check_steps_are_taken, has_given, warn_of_equal_outputs
from flowbo.tuning.losses import MOST_CRASHES, CrashCount, Preemptions
from flowbo.tuning.plan_queue import Hold, PlanQueue, Ready, slot_of
from flowbo.tuning.retries import seconds_to_rest
from flowbo.tuning.routes import ASKED_FOR
from flowbo.tuning.sharing import sharing_of
from flowbo.tuning.tasks import MOST_LOSSES, TaskMaker, note_passed_steps, note_step
from flowbo.validity.chance import OWN_GENERATOR
from flowbo.validity.handed import Timeline, WriteLogs
from flowbo.validity.questions import Evidence, Question
from flowbo.validity.relabelling import with_key

logger = logging.getLogger(__name__)


class Finished(NamedTuple):
    record: Record
    exception: BaseException | None


class Dispatcher:
    """Starts the stages that are ready, and records how they end.

    A context manager. On the way out it keeps what has finished, and ends what has not.
    """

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
        self._changes: Counter[tuple[str, str]] = Counter()
        self._write_logs = WriteLogs(folder)
        self._ended: list[TaskEnd] = []
        self._ran_here: set[str] = set()
        self._looked_at: set[str] = set()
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
            if self._ran_here:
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
        self._queue.under_way[slot_of(call, ready.plan)] = ready.cost
        self._checking_seconds[task.name] = time.perf_counter() - began
        if self._router.is_inline(call.node):
            if self._crashes.is_hopeless(call.key):
                message = f"The process died {MOST_CRASHES} times while running {call.node}() at this setting."
                self._ended.append(TaskEnd(task.name, "failed", error=message))
                return
            with self._session.folder.writing():
                self._crashes.begin(call.key)
        if self._router.is_here(call.node):
            self._ran_here.add(call.node)
        self._router.submit(task)
        self._note_holds(self._router.held)

    def finish(self, plan: Plan) -> BaseException | None:
        """Run one open plan as far as it goes, and return the exception of its last run if that failed here."""
        exception = None
        while (ready := self._queue.ready_of(plan)) is not None:
            time.sleep(seconds_to_rest(self._session, ready.call))
            self.start(ready)
            while self.running:
                exception = next((result.exception for result in self.collect()), None)
        return exception

    def compare_workers(self) -> None:
        """Put runs in doubt if a variable that they read is different where the stages now run."""
        self._session.ledger.compare_workers(self._router.variables)

    def review(self) -> bool:
        """Ask every question of the traces again. Returns whether a change has set runs aside."""
        session, outline = self._session, self._session.snapshot.outline
        session.ledger.timeline = Timeline(session.history, self._running_since)
        session.ledger.review()
        if not (is_changed := self._meet_changes(outline)) and session.ledger.traces.has_new_doubts:
            store_outline(session)
        self._check_for_restless_data()
        return is_changed

    def look_for_results(self) -> None:
        """Note the workers that have finished, without waiting.

        If a worker has finished, there is no room until that is collected, so that no plan is made without it.
        """
        if self.running and not self._router.is_blocked:
            self._ended += self._router.finished()

    def collect(self, timeout: float | None = None) -> list[Finished]:
        """Wait until something has ended or for `timeout` seconds, and record all that has.

        A run that kept a checkpoint goes straight on.
        """
        self._interrupts.check()
        self._ended = self._ended or self._router.wait(timeout)
        self._deferred.hold()
        session, queue = self._session, self._queue
        finished, onward, is_check = [], [], False
        while self._ended:
            outcome = self._ended.pop(0)
            plan = self.running[outcome.task].plan
            record, is_check = self._finish(outcome), plan.reason.kind == "recheck"
            if record and outcome.held == outcome.task and (ready := queue.ready_of(plan, record.node)):
                onward.append((ready, record))
            elif record:
                finished.append(Finished(session.history.whole_run(record), outcome.exception))
        # The runs of a check may not be kept, so they must displace nothing.
        if not is_check:
            self._tidy([result.record for result in finished], has_news=bool(finished or onward))
        self._deferred.release()
        for ready, record in onward:
            self.start(ready, record)
        return finished

    def _tidy(self, finished: list[Record], *, has_news: bool) -> None:
        """Bring the study in line with the runs that have just been recorded."""
        session, queue = self._session, self._queue
        for record in finished:
            bring_back_equal(session, record)
        if finished and session.ledger.is_review_due:
            self.review()
        if sharing := sharing_of(session):
            sharing.give()
            sharing.take({*queue.busy, *queue.holds})
            meet_traits(session)
        if has_news and session.history.trainings:
            session.drop_spare_checkpoints(lambda: queue.outputs_in_use() | self._outputs_loading())
        if has_news and session.cache_limit is not None:
            session.evict(session.cache_limit, queue.outputs_in_use)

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

    def _finish(self, outcome: TaskEnd) -> Record | None:
        session = self._session
        ready, started = self.running.pop(outcome.task), self._started.pop(outcome.task)
        del self._queue.under_way[slot_of(ready.call, ready.plan)]
        bill = read_bill(file := bill_file(session.folder.spool / outcome.task))
        try:
            if outcome.status == "unwritable":
                raise session.folder.write_error(outcome.error or "")
            if outcome.status == "unreadable":
                raise UnloadableOutput.of(outcome.parent or "", outcome.error or "")
            outcome = self._preemptions.judged(ready.call, outcome)
            if is_void := outcome.status in ("released", "lost"):
                session.store.remove(outcome.task)
            if outcome.status == "released" and outcome.error:
                self.tasks.give_up_checkpoint(ready, outcome.error)
            record = None if is_void else self._record(ready, outcome, started, bill)
            if bill is not None:
                record_bills(session, [] if record else [bill])
                file.unlink()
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
        warn_of_mixed_units(session, record)
        if outcome.evidence.stale:
            raise StageError(
                f"{outcome.evidence.stale[0]} has changed, and {record.node}() did not read it again, so it may have "
                "kept the old content in memory. This run is set aside, and all others are kept. Restart Python, or "
                "load the file in a function under functools.cache, which flowbo empties when the file changes."
            )
        self._check_for_restless_data()
        return record

    def _record(self, ready: Ready, outcome: TaskEnd, started: float, bill: Bill | None) -> Record | None:
        began, session, plan = time.perf_counter(), self._session, ready.plan
        call = ready.call.between(*outcome.steps) if outcome.steps else ready.call
        evidence, follows = outcome.evidence, self._follows.pop(outcome.task, None)
        call, written = self._trace(call, outcome, started, is_check=plan.reason.kind == "recheck")
        used = [subject for kind, subject in evidence.asked if kind == "file"]
        if self.tasks.lacks_a_file(ready, self._running_since, used):
            session.store.remove(outcome.task)
            return None
        outcome = self._judged(call, outcome)
        if outcome.receipt is not None:
            session.store.take_in(outcome.receipt)
        elif kept := session.store.keep_failed(outcome.task, session.journal.next_record_id()):
            outcome = outcome.with_note(f"{KEPT_FILES} {kept}")
        node = session.snapshot.pipeline.nodes[call.node]
        overhead = self._checking_seconds.pop(outcome.task) + outcome.handling_seconds + time.perf_counter() - began
        cost = bill.amount if bill else self._cost(ready, call, outcome, overhead)
        is_first_charge = bill is not None and call.node not in session.history.charging
        status: Status = outcome.status if outcome.status in ("ok", "timeout") else "failed"
        is_unfit = status == "failed" and not outcome.is_raised  # The stage got to its end, so it met no outage.
        progress, same_as = outcome.progress, ready.checkpoint if outcome.is_unchanged else None
        with session.transaction():
            if progress is not None:
                is_asked_for = plan.reason.kind in ASKED_FOR and call.step == ready.call.step != node.declared.steps
                progress = replace(progress, follows=follows.id if follows else None, was_asked_for=is_asked_for)
                progress = replace(progress, can_resume=progress.can_resume and self.tasks.may_resume(call))
                note_passed_steps(session, call, progress, plan.id, outcome.reading if status == "ok" else None)
            draft = Record(
                call=call, status=status, plan=plan.id, cost=cost, seconds=outcome.seconds,
                bill=bill.task if bill else "",
                error=outcome.error, started=started, progress=progress, is_retried=outcome.is_raised,
                log=evidence.printed or outcome.log,
                signs=self._signs(call.node, evidence), verdict="fault" if is_unfit else None,
            )  # fmt: skip
            record = session.record(draft.with_reading(outcome.reading), outcome.receipt, same_as)
            session.ledger.handed.note_output(record, written, evidence.alone)
            session.snapshot.fingerprinter.note_run(call.node, outcome.states)
            session.save_learned()
            meet_traits(session)
            if is_first_charge:
                meet_first_charge(session, record)
            self._queue.settle(plan)
        return record

    def _cost(self, ready: Ready, call: Call, outcome: TaskEnd, overhead: float) -> float:
        """What a run costs that has not called `charge`. It made the `call`, and flowbo took `overhead` seconds."""
        node, plan = self._session.snapshot.pipeline.nodes[call.node], ready.plan
        if call.node in self._session.history.charging and (call.step or outcome.status != "ok"):
            return 0.0
        if node.is_measured:
            waited = self._preemptions.take_seconds(call) + self._queue.deciding_seconds(plan)
            cost = outcome.seconds + overhead + waited
        elif call.step and node.declared.steps:
            cost = total([ready.whole_cost * (call.step - call.done) / node.declared.steps])
            if cost > ready.cost and outcome.progress and not len(outcome.progress.curve):
                # A stage that takes no steps is a whole run, though its plan may have been admitted for a few.
                cost = max(min(cost, self._queue.left), ready.cost)
        else:
            cost = ready.whole_cost
        return cost * plan.is_charged

    def _signs(self, name: str, evidence: Evidence) -> dict[str, str]:
        """A run's signs of chance, unless the user has said whether its node is noisy."""
        snapshot = self._session.snapshot
        if snapshot.pipeline.nodes[name].declared.noisy is not None:
            return {}
        return evidence.signs | ({OWN_GENERATOR: ""} if snapshot.fingerprinter.has_generator(name) else {})

    def _judged(self, call: Call, outcome: TaskEnd) -> TaskEnd:
        """The end of a task, turned into a failure if the objective was no number.

        An objective that has given numbers fails when it gives something else. Until then it may be misnamed.
        """
        expected = self._session.snapshot.pipeline.expected(call.node)
        if outcome.status != "ok" or call.step or not expected.is_number or isinstance(outcome.reading.numbers, float):
            return outcome
        if not has_given(self._session, next(goal for goal in expected.goals if goal.key is None)):
            return outcome
        error = not_a_number(call.node, "something else")
        return replace(outcome, status="failed", receipt=None, reading=Reading(), error=error)

    def _trace(self, call: Call, outcome: TaskEnd, started: float, *, is_check: bool) -> tuple[Call, set[str]]:
        """Tell the ledger what a run did. Returns the call as it is to be recorded, and the files that it wrote."""
        session, evidence, node = self._session, outcome.evidence, call.node
        history, ledger, outline = session.history, session.ledger, session.snapshot.outline
        # With the look at the end of the call, this tells a counter from a default.
        if node in self._ran_here - self._looked_at:
            self._looked_at.add(node)
            session.snapshot.fingerprinter.note_changes(node)
        evidence.alone = self._write_logs.close(outcome.task, started, self._started)
        for key in history.parent_keys([call]) & history.receipts.keys():
            evidence.add({Question("file", name): True for name in history.receipts[key].files})
        returned = outcome.receipt.files if outcome.receipt else ()
        evidence.written.update(name for name in returned if changed_at(name) >= started - CLOCK_SLACK)
        running = self._running_since
        ledger.timeline = Timeline(history, running | {node: min(started, running.get(node, started))})
        ledger.note_run(node, evidence, started, is_check=is_check)
        written = {*evidence.written, *ledger.note_left(node, started)}
        self._meet_changes(outline)
        code = session.snapshot.outline.nodes[node].code
        if code == call.code and not evidence.stale:
            return call, written
        # A run that may have met the old surroundings and the new ones belongs to no version.
        files = [subject for kind, subject in evidence.asked if kind == "file" and subject not in evidence.written]
        unseen = [name for name in files if name not in evidence.opened and changed_at(name) >= started]
        if evidence.stale or evidence.altered or unseen or call.done:
            code = marked(digest("mixed", code))
        return with_key(replace(call, code=code), session.history.by_id), written

    def _meet_changes(self, outline: Outline) -> bool:
        """If the ledger has given a node another version since this outline, bring the study in line with that."""
        session = self._session
        moved = [name for name, node in session.snapshot.outline.nodes.items() if node.code != outline.nodes[name].code]
        if moved:
            self._changes.update({(name, session.ledger.changed[name][0]) for name in moved})
            store_outline(session)
        return bool(moved)

    def _check_for_restless_data(self) -> None:
        for (node, cause), count in self._changes.items():
            if count >= MOST_LOSSES:
                raise StageError(
                    f"What {node}() reads keeps changing: {cause} {count} times, and each change sets its runs aside. "
                    "Give the stage a copy that stays as it is, or pass it as flowbo.Versioned(path, version='1')."
                )

    def _keep_finished(self, *, is_crash: bool) -> None:
        with contextlib.suppress(Exception):
            for outcome in chain(self._ended, self._router.last_ends()):
                with contextlib.suppress(Exception):
                    self._finish(outcome)
        for ready in self.running.values() if not is_crash else ():
            with contextlib.suppress(OSError):
                self._crashes.end(ready.call.key)
