"""What a stepped stage calls: `checkpoint`, `resume` and `total_steps`."""

from __future__ import annotations

import inspect
import traceback
from collections.abc import Callable, Mapping
from typing import Any, Protocol

from flowbo.errors import UsageError
from flowbo.pipeline.nodes import declared_steps
from flowbo.pipeline.returns import Output
from flowbo.runners.protocol import Task
from flowbo.runners.running import current_run, is_stage_running


class Paused(BaseException):
    """Raised by `checkpoint` to end a run. Let it through: `finally` is the place to clean up.

    It is no `Exception`, so that `except Exception` in a training loop does not catch it.

    Example:
        >>> from flowbo import checkpoint, node
        >>> @node(cost=3, steps=3)
        ... def train():
        ...     try:
        ...         for epoch in range(3):
        ...             checkpoint(1 / 2**epoch)
        ...     finally:
        ...         print("Cleaning up.")
    """


class Misuse(UsageError):
    """A stage cannot run as it is, at any setting. That stops the study, and is no failure of the setting."""


class StartAgain(Exception):
    """This attempt at a run is of no use, by no fault of its setting. It is not recorded, and the run is made anew.

    With a message, which says why, the checkpoint that it went on from is given up too.
    """


class StepTaker(Protocol):
    """Takes the steps of the running stage. `can_resume` says whether a new call could go on from its latest."""

    can_resume: bool

    def conclude(self, output: Output[Any], *, is_step: bool) -> None:
        """Note that the stage is about to return this in the place of its last checkpoint, or as one more step."""

    def checkpoint(self, output: Output[Any], save: Callable[[], Any] | None, is_final: bool) -> None: ...

    def resume(self) -> tuple[int, Output[Any] | None]: ...

    def total(self) -> int: ...


def checkpoint(
    value: Any,
    metrics: Mapping[str, float] | None = None,
    *,
    artifact: Any = None,
    save: Callable[[], Any] | None = None,
    final: bool = False,
) -> None:
    """End a step. The arguments are what the stage would give if it ended now. Outside a study it does nothing.

    Args:
        value: The stage's output at this step.
        metrics: Numbers that hint at its quality, as in `Output`.
        artifact: All that the stage needs to go on from here, which `resume` gives back.
        save: A function that returns the artifact, or a whole `Output`. It is called only if this step is kept: at
            once, or when the stage returns with no further step.
        final: The stage takes no further step, as after early stopping. So it is saved now, and is not paused.

    Raises:
        Paused: If the study wants no more steps for now. The last step never raises it.
        UsageError: If both `artifact` and `save` are given, or the node has no `steps`.

    Example:
        >>> from flowbo import Study, checkpoint, node
        >>> @node(cost=3, steps=3)
        ... def train():
        ...     for epoch in range(3):
        ...         checkpoint(1 / 2**epoch)
        >>> Study([train], direction="minimize").evaluate({})
        0.25
    """
    if save is not None and (artifact is not None or not callable(save)):
        raise Misuse("checkpoint takes an artifact, or as save= a function that returns one. Give one of the two.")
    if (steps := _steps()) is not None:
        steps.checkpoint(Output(value, {} if metrics is None else metrics, artifact), save, final)


def resume() -> tuple[int, Output[Any] | None]:
    """The number of steps that are done, and what the last of them gave to `checkpoint`. At first, `(0, None)`.

    A stage that calls it can be paused and continued. One that does not is started again when it is to go further.

    Example:
        >>> from flowbo import checkpoint, node, resume
        >>> @node(cost=3, steps=3)
        ... def train():
        ...     done, last = resume()
        ...     losses = last.artifact if last else []
        ...     for epoch in range(done, 3):
        ...         losses = [*losses, 1 / 2**epoch]
        ...         checkpoint(losses[-1], artifact=losses)
        ...     return losses[-1]
        >>> train()
        0.25
    """
    steps = _steps()
    return (0, None) if steps is None else steps.resume()


def total_steps() -> int | None:
    """The `steps` of the node that is running, or that you have called directly. Outside a node it is None.

    Raises:
        UsageError: The running node has no `steps`.

    Example:
        >>> from flowbo import node, total_steps
        >>> @node(cost=30, steps=30)
        ... def train():
        ...     return total_steps()
        >>> train()
        30
    """
    if (steps := _steps()) is not None:
        return steps.total()
    callers = traceback.walk_stack(inspect.currentframe())
    return next(filter(None, (declared_steps(frame.f_code) for frame, _ in callers)), None)


class WithoutSteps:
    """The run of a stage that has no steps."""

    def __init__(self, task: Task) -> None:
        self.task, self.can_resume = task, False

    def conclude(self, output: Output[Any], *, is_step: bool) -> None:
        self.total()

    def checkpoint(self, output: Output[Any], save: Callable[[], Any] | None, is_final: bool) -> None:
        self.total()

    def total(self) -> int:
        raise Misuse(f"{self.task.node}() calls checkpoint, but has no steps. Say how many: @node(steps=...).")

    def resume(self) -> tuple[int, None]:
        return 0, None


def running_steps() -> StepTaker:
    """For code that only runs inside a study, what takes the steps of its stage."""
    if (steps := _steps()) is None:
        raise Misuse("The stage calls checkpoint, but has no steps. Say how many: @node(steps=...).")
    return steps


def _steps() -> StepTaker | None:
    # A forked child has a copy of the stage, whose steps the study would never hear of.
    return current_run() if is_stage_running() else None
