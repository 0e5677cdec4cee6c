"""One call of a stepped stage's function, which may span several tasks.

The function runs in a greenlet. A task ends when `checkpoint` has written its output and switches away, and the stage
then waits there. So the study can record a step, or decide what is next, without the stage losing its place.
"""

from __future__ import annotations

import os
import shutil
import signal
import time
from collections.abc import Callable, Mapping
from contextlib import ExitStack, closing
from contextvars import copy_context
from dataclasses import replace
from pathlib import Path
from typing import Any

from greenlet import getcurrent, greenlet

from flowbo.history.records import Curve, Progress
from flowbo.interrupts import HandlerSwap
from flowbo.pipeline.goals import Reading
from flowbo.pipeline.returns import Output, artifact_of, as_real, read_result
from flowbo.runners.checkpoints import Paused
from flowbo.runners.execution import (
    Hooks,
    StateWatch,
    Unloadable,
    call_stage,
    load_arguments,
    own_run_folder,
    store_result,
    watching_task,
)
from flowbo.runners.failures import failed_outcome
from flowbo.runners.protocol import Stage, StepOrder, Task, TaskEnd
from flowbo.storage.pickling import read_with_artifact
from flowbo.storage.run_files import OutputPlace, RunFiles
from flowbo.validity.questions import Evidence
from flowbo.validity.watching import working_folder

# Writing gets this share of the stage's time. Half of it is kept for steps that are a new best.
_WRITING_SHARE = 0.05


class SteppedRun:
    """One call of a stepped stage's function, which is advanced task by task.

    `writing_seconds` is how long a checkpoint is expected to take. `misuse` says what the stage did wrong.

    After Ctrl-C, `salvaged` has the steps that gave only numbers. An object may have changed since its step.
    """

    def __init__(self, stage: Stage, inputs: Mapping[str, object], writing_seconds: float) -> None:
        self.writing_seconds = writing_seconds
        self.misuse: str | None = None
        self.salvaged: TaskEnd | None = None
        self.stage, self._inputs, self._total = stage, inputs, stage.steps or 0
        self._greenlet = greenlet(self._run)
        self._greenlet.gr_context = copy_context()
        self._step = 0
        self._last: Output[Any] | None = None
        self._save: Callable[[], Any] | None = None
        # A `save` that gave a number of its own is asked again at the end, since early stopping may have gone back.
        self._revise: Callable[[], Any] | None = None
        self._checkpoint: tuple[int, Output[Any]] | None = None
        self.can_resume = self._is_paused = False
        self._ending: TaskEnd | None = None
        self._seconds = self._written_seconds = 0.0
        self._setup_seconds: float | None = None
        self._watches, self._handlers = ExitStack(), HandlerSwap()
        self._evidence = Evidence()

    def advance(self, task: Task, hooks: Hooks) -> TaskEnd:
        """Run until the task's last step, the stage's end, or a checkpoint that is worth keeping."""
        assert task.steps is not None
        self.task, self._hooks, self._began = task, hooks, time.perf_counter()
        self._order: StepOrder = task.steps
        self._done, self._curve, self._is_plain, self._best = self._step, Curve(), True, self._order.best
        self._handlers.enter_stage()
        outcome: TaskEnd = self._greenlet.switch()
        return replace(outcome, held=None if self._greenlet.dead else task.name, misuse=self.misuse or outcome.misuse)

    def pause(self) -> None:
        """End a stage that is waiting."""
        self._handlers.enter_stage()
        try:
            self._greenlet.throw(Paused())
        finally:
            self._handlers.leave_stage()

    def resume(self) -> tuple[int, Output[Any] | None]:
        if not self._step:
            self.can_resume = True
            if self._checkpoint is not None:
                self._done, self._last = self._checkpoint
                self._step, self._checkpoint = self._done, None
        return self._step, self._last

    def total(self) -> int:
        return self.stage.steps or 0

    def conclude(self, output: Output[Any], *, is_step: bool) -> None:
        if is_step:
            self._step, self._is_plain = self._step + 1, False
            self._curve.append(read_result(output, self.stage.expected)[1])
        self._last, self._save = output if self._step else None, None

    def checkpoint(self, output: Output[Any], save: Callable[[], Any] | None, is_final: bool) -> None:
        name = self.stage.name
        if self._is_paused:
            self.misuse = self.misuse or _swallowed(name)
            raise Paused
        if self._step == self._total:
            self._is_paused, self.misuse = True, _too_many(name, self._total)
            raise Paused
        if self._step == self._done and not self._seconds:
            self._setup_seconds = time.perf_counter() - self._since
        reading = read_result(output, self.stage.expected)[1]
        if reading.problem:
            failure = TaskEnd(self.task.name, "failed", error=f"At step {self._step + 1}, {reading.problem}")
            self._end_with(self._finished(failure, time.perf_counter() - self._since))
            return
        self._step, self._last, self._save, self._revise = self._step + 1, output, save, None
        self._curve.append(reading)
        self._is_plain = self._is_plain and save is None and self._gives_only_numbers(output, reading)
        is_own_thread = getcurrent() is self._greenlet
        if is_final and self._step < self._total:
            self._total = self._step
            self._whole_last()
        elif self._step == self._order.last < self._total and is_own_thread:
            self._hand_over()
        elif self._step == self._order.last < self._total:
            self._end_with(self._stored(None, time.perf_counter() - self._since))
        elif is_own_thread and self._is_worth_writing(reading):
            began = time.perf_counter()
            self._hand_over()
            # The study's part in keeping it counts too, since the stage waits for that.
            self._written_seconds += time.perf_counter() - began - self.writing_seconds
            self.writing_seconds = time.perf_counter() - began

    def _run(self) -> TaskEnd:
        task, stage = self.task, self.stage
        self._home = working_folder()
        # Each checkpoint gets a copy of the folder in which the stage works.
        self._files = files = RunFiles(
            OutputPlace(task.destination.payload, task.destination.payload.with_suffix(".work"))
        )
        with closing(files), ExitStack() as cleanup:
            cleanup.callback(shutil.rmtree, files.folder, ignore_errors=True)
            cleanup.enter_context(self._watches)
            try:
                arguments = load_arguments(stage, task, self._inputs, files)
                self._load_checkpoint()
            except Unloadable as problem:
                return problem.outcome(task)
            self._states = StateWatch(stage, task, arguments)
            self._enter()
            try:
                result, failure = call_stage(stage, arguments, files, self)
            except Paused:
                result, failure = None, None
            except (KeyboardInterrupt, SystemExit):
                if self._is_running and self._is_plain and self._step > self._done:
                    self.salvaged = self._stored(None, time.perf_counter() - self._since)
                raise
            else:
                # A library may turn Paused into an error of its own, or end only the thread that it was raised in.
                if self._is_paused and failure is None and self._ending is None:
                    self.misuse = self.misuse or _swallowed(stage.name)
            if self._ending is not None and self._is_running:
                self._leave()
            return self._ending or self._conclusion(result, failure)

    def _conclusion(self, result: object, failure: BaseException | None) -> TaskEnd:
        task, name = self.task, self.stage.name
        if self._is_paused and not self._is_running:
            return TaskEnd(task.name, "ok")  # Its last task has ended already, so nobody reads this.
        seconds = self._leave()
        if failure is not None and not self._is_paused:
            return self._finished(failed_outcome(task, failure), seconds)
        if self._last is None and result is None:
            self.misuse = never_checkpointed(name)
            return self._finished(TaskEnd(task.name, "failed", error=self.misuse), seconds)
        if self._last is None:  # It did all its work at once.
            self._step = self._total
            return self._stored(result, seconds, is_end=True)
        saved, self._save = self._last, self._save or (None if self._is_paused else self._revise)
        try:
            is_revised = self._revise is not None and (self._whole_last() or saved).value != saved.value
        except Exception as error:
            return self._finished(failed_outcome(task, error), seconds)
        if result is None and self._step == self._done and not is_revised:
            return self._finished(TaskEnd(task.name, "ok", is_unchanged=True), seconds, is_end=not self._is_paused)
        return self._stored(result, seconds, is_end=not self._is_paused)

    def _load_checkpoint(self) -> None:
        order, folder = self._order, self._files.folder
        value, artifact = order.reading.numbers, None
        if order.checkpoint is not None:
            try:
                if order.checkpoint.folder.exists():
                    shutil.copytree(order.checkpoint.folder, folder, symlinks=True)
                value, artifact = read_with_artifact(OutputPlace(order.checkpoint.payload, folder), self.stage.classes)
            except Exception as error:
                raise Unloadable(self.stage.name, error) from error
        if order.done:
            self._checkpoint = order.done, Output(value, dict(order.reading.metrics), artifact)

    def _gives_only_numbers(self, output: Output[Any], reading: Reading) -> bool:
        value = tuple(output.value.values()) if type(output.value) is dict else output.value
        parts = value if type(value) is tuple else [value]
        is_number = self.stage.expected.is_number and isinstance(reading.numbers, float)
        is_exact = is_number or all(isinstance(part, float) for part in parts)
        return is_exact and reading.numbers is not None and output.artifact is None and not self._files.folder.exists()

    def _is_worth_writing(self, reading: Reading) -> bool:
        if self._step == self._total:
            return not self._is_plain
        is_best = not self._is_plain and self._beats_the_best(reading)
        allowance = _WRITING_SHARE * (self._seconds + time.perf_counter() - self._since)
        is_useful = is_best or self.can_resume or self._is_plain
        return is_useful and self._written_seconds + self.writing_seconds <= allowance / (1 if is_best else 2)

    def _beats_the_best(self, reading: Reading) -> bool:
        goals = self.stage.expected.goals
        if self._best is None or any(goal.excess(goal.read(reading)) for goal in goals):
            return False
        return goals[0].sign * (goals[0].read(reading) or 0) > self._best

    def _hand_over(self) -> None:
        """Write this step, end the task, and wait."""
        is_terminated = self._handlers.leave_stage()
        seconds, began = self._leave(), time.perf_counter()
        if is_terminated:
            signal.raise_signal(signal.SIGTERM)  # It is held back until this step has been recorded.
        outcome = self._stored(None, seconds)
        self.writing_seconds = time.perf_counter() - began
        self._written_seconds += self.writing_seconds
        if outcome.status != "ok":
            self._end_with(outcome)
            return
        folder = working_folder()
        _change_folder(self._home)
        try:
            self._greenlet.parent.switch(outcome)
            self._enter()
        except Paused:
            self._is_paused = True
            raise
        finally:
            _change_folder(folder)

    def _end_with(self, outcome: TaskEnd) -> None:
        self._ending, self._is_paused = outcome, True
        if self._step + (outcome.status == "failed") < self._total:
            raise Paused

    def _enter(self) -> None:
        self._hooks.on_start()
        self._evidence = self._watches.enter_context(watching_task(self.stage, self.task, self._evidence))
        self._since, self._is_running = time.perf_counter(), True

    def _leave(self) -> float:
        """Stop the stage's clock and its watch, and return the seconds that it has had in this task."""
        seconds = time.perf_counter() - self._since
        self._seconds, self._is_running = self._seconds + seconds, False
        self._watches.close()
        self._hooks.on_return()
        return seconds

    def _whole_last(self) -> Output[Any] | None:
        """The last step, with the artifact that was left to be saved on demand."""
        if self._save is not None and self._last is not None:
            with own_run_folder(self._files.folder):
                saved = self._save()
            self._revise = self._save if isinstance(saved, Output) and as_real(saved.value) is not None else None
            self._last, self._save = saved if isinstance(saved, Output) else replace(self._last, artifact=saved), None
        return self._last

    def _stored(self, result: object, seconds: float, *, is_end: bool = False) -> TaskEnd:
        """Store the stage's output and end the task. `result` is what it returned, or None for its last step."""
        try:
            if artifact_of(result) is None and (last := self._whole_last()) is not None:
                if result is None:
                    result = last
                given = result if isinstance(result, Output) else Output(result)
                result = replace(given, artifact=last.artifact)
        except Exception as error:
            return self._finished(failed_outcome(self.task, error), seconds)
        files, folder = self._files, working_folder()
        files.saved.clear()
        if folder not in (self._home, None):
            files.working_folder = Path(folder or "")
        return self._finished(store_result(self.stage, self.task, result, files), seconds, is_end=is_end)

    def _finished(self, outcome: TaskEnd, seconds: float, *, is_end: bool = False) -> TaskEnd:
        task, is_ok = self.task, outcome.status == "ok"
        if outcome.status == "released":
            return replace(outcome, seconds=seconds)
        if not is_ok:
            task.destination.payload.unlink(missing_ok=True)
            self._files.keep_changes()
            if self._files.folder.exists():
                shutil.copytree(self._files.folder, task.destination.folder, symlinks=True, dirs_exist_ok=True)
        progress = Progress(self._curve, self._is_plain, is_end and is_ok, self.can_resume, self._setup_seconds)
        self._setup_seconds = None
        return replace(
            outcome,
            seconds=seconds,
            handling_seconds=time.perf_counter() - self._began - seconds,
            evidence=self._evidence,
            states=self._states.changes() if is_ok and task.reports_states else {},
            steps=(self._done, self._step if is_ok else min(self._step + 1, self._total)),
            progress=progress,
        )


def _change_folder(folder: str | None) -> None:
    if folder is not None and folder != working_folder():
        os.chdir(folder)


def never_checkpointed(node: str) -> str:
    return (
        f"{node}() has steps, but never called checkpoint. Call it after each step, or remove steps=. A call in "
        "another process, such as one that a launcher starts, does nothing: make it in the stage's own process."
    )


def _swallowed(node: str) -> str:
    return (
        f"{node}() caught flowbo.Paused and carried on. Let it through: catch Exception rather than BaseException, "
        "and clean up in a finally block."
    )


def _too_many(node: str, steps: int) -> str:
    return (
        f"{node}() called checkpoint for more than its {steps:,} steps. Raise steps=, or if it calls resume, start "
        "its loop at the number of steps that are done."
    )
