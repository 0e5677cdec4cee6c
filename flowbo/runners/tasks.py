"""Runs tasks one after another in this process."""

from __future__ import annotations

from collections.abc import Callable, Mapping

from flowbo.runners.execution import Hooks, execute
from flowbo.runners.failures import free_memory_after
from flowbo.runners.protocol import Outcome, Stage, Task
from flowbo.runners.stepped_run import SteppedRun

_FIRST_WRITING_SECONDS = 0.005


class TaskRunner:
    """`held` names the task whose stage is waiting at a checkpoint. `salvaged` has the steps before a Ctrl-C.

    Any task but its sequel first ends a waiting stage, or it would inherit all that the stage has set in the process.
    """

    def __init__(self) -> None:
        self.held: str | None = None
        self.salvaged: list[Outcome] = []
        self._run: SteppedRun | None = None
        self._writing_seconds: dict[str, float] = {}

    def run(self, stage: Stage, task: Task, inputs: Callable[[], Mapping[str, object]], hooks: Hooks) -> Outcome:
        outcome = self._run_task(stage, task, inputs, hooks)
        free_memory_after(outcome)
        return outcome

    def _run_task(self, stage: Stage, task: Task, inputs: Callable[[], Mapping[str, object]], hooks: Hooks) -> Outcome:
        if task.continues is not None and task.continues != self.held:
            return Outcome(task.name, "released", held=self.held)
        if task.continues is None and (misuse := self.pause()):
            return Outcome(task.name, "released", misuse=misuse)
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
        return run.misuse
