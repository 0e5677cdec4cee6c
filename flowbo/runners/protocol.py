"""What the study hands to a runner, and what it gets back."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Literal, Protocol

from flowbo.pipeline.returns import Reading
from flowbo.storage.outputs import Receipt


@dataclass(frozen=True)
class Stage:
    """All that a runner knows of a node. `inputs` are the study's inputs that it takes, by argument."""

    name: str
    function: Callable[..., object]
    inputs: Mapping[str, object] = field(default_factory=dict)
    choices: Mapping[str, tuple[object, ...]] = field(default_factory=dict)
    is_objective: bool = False
    timeout: float | None = None
    resources: Mapping[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class Task:
    """One call of a stage, with every argument passed by name."""

    id: int
    node: str
    values: Mapping[str, object]
    parents: Mapping[str, Receipt]


@dataclass(frozen=True)
class Outcome:
    """How a task ended.

    "ok" comes with a receipt for an output that is already safe in the store. "unstorable" means that the
    stage finished but its output cannot be pickled. "unreadable" means that the stage never started, because
    the output of the parent named in `parent` would not load.
    """

    task_id: int
    status: Literal["ok", "failed", "timeout", "unstorable", "unreadable"]
    seconds: float = 0.0
    handling_seconds: float = 0.0
    reading: Reading = field(default_factory=Reading)
    receipt: Receipt | None = None
    error: str | None = None
    parent: str | None = None
    exception: BaseException | None = None


class Runner(Protocol):
    """Runs tasks, `slots` at a time."""

    @property
    def slots(self) -> int: ...

    def submit(self, task: Task) -> None:
        """Start a task. Raises `LostOutput`, and starts nothing, if a parent's output fails its check."""

    def wait(self, timeout: float | None = None) -> list[Outcome]:
        """Block until a task has ended or `timeout` seconds have passed, and return all that have ended."""

    def close(self) -> None:
        """End whatever still runs and leave no process behind."""
