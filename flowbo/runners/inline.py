"""Runs tasks one after another in this process, be it the study's own or a worker."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace

from flowbo.interrupts import DeferredInterrupts, InterruptWatch
from flowbo.runners.execution import Hooks, execute, own_inputs
from flowbo.runners.failures import MemorySweeper, is_device_error, is_gpu_spoiled
from flowbo.runners.protocol import Stage, Task, TaskEnd
from flowbo.runners.stepped_run import SteppedRun

_FIRST_WRITING_SECONDS = 0.005
_SPOILED = (
    "A GPU error has spoiled this process, so {node}() would now fail at any setting. The study stopped, and every run "
    "is kept. Restart Python and call optimize again. With gpus=[0] and no threads=, stages run in a worker, "
    "which flowbo replaces "
    "after such an error. The error was:\n\n{error}"
)


class TaskRunner:
    """Runs one task at a time, and keeps a stepped stage waiting between its tasks.

    `held` names the task whose stage is waiting at a checkpoint. `salvaged` has the steps before a Ctrl-C.

    Any task but its sequel first ends a waiting stage, or it would inherit all that the stage has set in the process.
    """

    def __init__(self, memory: MemorySweeper) -> None:
        self.held: str | None = None
        self.salvaged: list[TaskEnd] = []
        self._run: SteppedRun | None = None
        self._writing_seconds: dict[str, float] = {}
        self._memory = memory

    def run(self, stage: Stage, task: Task, inputs: Callable[[], Mapping[str, object]], hooks: Hooks) -> TaskEnd:
        outcome = self._run_task(stage, task, inputs, hooks)
        self._memory.note(outcome)
        if not outcome.held:
            self._memory.sweep()
        return outcome

    def run_for_good(
        self, stage: Stage, task: Task, inputs: Callable[[], Mapping[str, object]], hooks: Hooks
    ) -> TaskEnd:
        """Run a task in a process that cannot be replaced, so that the study stops if its GPU is spoiled."""
        was_spoiled = is_gpu_spoiled()
        outcome = self.run(stage, task, inputs, hooks)
        if not (is_device_error(outcome.error) and is_gpu_spoiled()):
            return outcome
        # Only the run that did the harm is held against its setting.
        kept = TaskEnd(task.name, "released") if was_spoiled else outcome
        return replace(kept, misuse=_SPOILED.format(node=task.node, error=outcome.error))

    def _run_task(self, stage: Stage, task: Task, inputs: Callable[[], Mapping[str, object]], hooks: Hooks) -> TaskEnd:
        if task.continues is not None and task.continues != self.held:
            return TaskEnd(task.name, "released", held=self.held)
        if task.continues is None and (misuse := self.pause()):
            return TaskEnd(task.name, "released", misuse=misuse)
        if task.steps is None:
            return execute(stage, task, inputs(), hooks)
        run = self._run or SteppedRun(stage, inputs(), self._writing_seconds.get(stage.name, _FIRST_WRITING_SECONDS))
        self.held = self._run = None
        try:
            outcome = run.advance(task, hooks)
        finally:
            self.salvaged += filter(None, [run.salvaged])
        self._writing_seconds[stage.name] = run.writing_seconds
        if outcome.held:
            self.held, self._run = task.name, run
        return outcome

    def pause(self) -> str | None:
        """End the stage that is waiting, if one is. Returns what it did wrong, if anything."""
        run, self.held, self._run = self._run, None, None
        if run is None:
            return None
        run.pause()
        misuse, run = run.misuse, None  # The sweep frees only what nothing refers to.
        self._memory.sweep()
        return misuse


class InlineRunner:
    """The stage runs inside `wait`. Once it returns Ctrl-C is held back, and one that it hid is raised."""

    slots = 1

    def __init__(self, stages: Mapping[str, Stage], interrupts: InterruptWatch, deferred: DeferredInterrupts) -> None:
        self._stages, self._interrupts, self._deferred = stages, interrupts, deferred
        self._waiting: list[Task] = []
        self._tasks = TaskRunner(MemorySweeper())

    @property
    def held(self) -> list[str]:
        return [self._tasks.held] if self._tasks.held and not self._waiting else []

    def pause(self) -> list[str]:
        return list(filter(None, [self._tasks.pause()]))

    def salvaged(self) -> list[TaskEnd]:
        outcomes, self._tasks.salvaged = self._tasks.salvaged, []
        return outcomes

    def submit(self, task: Task) -> None:
        self._waiting.append(task)

    def wait(self, timeout: float | None = None) -> list[TaskEnd]:
        if not self._waiting:
            return []
        task = self._waiting.pop(0)
        stage = self._stages[task.node]
        hooks = Hooks(self._interrupts.check, self._on_return)
        outcome = self._tasks.run_for_good(stage, task, lambda: own_inputs(stage.inputs), hooks)
        if outcome.status == "unreadable":
            self._interrupts.check()  # An output whose loading was interrupted is not at fault.
        return [outcome]

    def close(self) -> None:
        self._waiting.clear()
        self._tasks.pause()

    def _on_return(self) -> None:
        self._deferred.hold()
        self._interrupts.check()
