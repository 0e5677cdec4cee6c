"""Runs stages in this process, one at a time."""

from __future__ import annotations

from collections.abc import Mapping

from flowbo.interrupts import DeferredInterrupts, InterruptWatch
from flowbo.runners.copies import own_inputs
from flowbo.runners.execution import Hooks
from flowbo.runners.protocol import Outcome, Stage, Task
from flowbo.runners.tasks import TaskRunner


class InlineRunner:
    """The stage runs inside `wait`. Once it returns Ctrl-C is held back, and one that it hid is raised."""

    slots = 1

    def __init__(self, stages: Mapping[str, Stage], interrupts: InterruptWatch, deferred: DeferredInterrupts) -> None:
        self._stages, self._interrupts, self._deferred = stages, interrupts, deferred
        self._waiting: list[Task] = []
        self._tasks = TaskRunner()

    @property
    def held(self) -> list[str]:
        return [self._tasks.held] if self._tasks.held and not self._waiting else []

    def pause(self) -> list[str]:
        return list(filter(None, [self._tasks.pause()]))

    def salvaged(self) -> list[Outcome]:
        outcomes, self._tasks.salvaged = self._tasks.salvaged, []
        return outcomes

    def submit(self, task: Task) -> None:
        self._waiting.append(task)

    def wait(self, timeout: float | None = None) -> list[Outcome]:
        if not self._waiting:
            return []
        task = self._waiting.pop(0)
        stage = self._stages[task.node]
        hooks = Hooks(self._interrupts.check, self._on_return)
        outcome = self._tasks.run(stage, task, lambda: own_inputs(stage.inputs), hooks)
        if outcome.status == "unreadable":
            self._interrupts.check()  # An output whose loading was interrupted is not at fault.
        return [outcome]

    def close(self) -> None:
        self._waiting.clear()
        self._tasks.pause()

    def _on_return(self) -> None:
        self._deferred.hold()
        self._interrupts.check()
