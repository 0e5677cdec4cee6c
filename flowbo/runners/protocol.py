"""What the study hands to a runner, and what it gets back."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, Protocol, TypeVar

from flowbo.hashing.states import Watched
from flowbo.history.records import Call, Progress, Receipt
from flowbo.pipeline.bindings import Binding
from flowbo.pipeline.goals import Reading
from flowbo.pipeline.returns import Expected
from flowbo.storage.pickling import Classes
from flowbo.storage.run_files import OutputPlace
from flowbo.validity.questions import Evidence


@dataclass(frozen=True)
class Stage:
    """All that a runner knows of a node. `inputs` are the study's inputs that it takes, by name.

    `watched` are the objects whose state after a run is of interest, and `project` is the folder of its code.
    `caches` are the functions under `functools.cache` that it may call. If it `remembers`, it keeps other state too.
    """

    name: str
    function: Callable[..., object]
    inputs: Mapping[str, object] = field(default_factory=dict)
    defaults: Mapping[str, object] = field(default_factory=dict)
    choices: Mapping[str, tuple[object, ...]] = field(default_factory=dict)
    classes: Classes = field(default_factory=dict)
    watched: Mapping[str, Watched] = field(default_factory=dict)
    project: str = ""
    expected: Expected = field(default=Expected(""))
    binding: Binding = field(default_factory=Binding)
    timeout: float | None = None
    resources: Mapping[str, float] = field(default_factory=dict)
    steps: int | None = None
    caches: Sequence[object] = ()
    remembers: bool = False


@dataclass(frozen=True)
class StepOrder:
    """Go on from `done` to `last`.

    Attributes:
        reading: The numbers of step `done`.
        checkpoint: Its output, if that is more than a float.
        best: The signed value that a step must beat to be the study's best, if this stage's steps can be.
        seconds: How long the run has taken in its earlier tasks.
    """

    done: int
    last: int
    reading: Reading = field(default_factory=Reading)
    checkpoint: OutputPlace | None = None
    best: float | None = None
    seconds: float = 0.0


@dataclass(frozen=True)
class Task:
    """One call of a stage.

    `values` has the numbers that it takes, an option's index for each of the stage's `choices`, and None for
    an inactive parameter with no default. `parents` are checked outputs to load. The stage's own output is to
    be written to `destination`, under `name`, which is also the task's identity. A task that `continues` the
    stage that another has left waiting needs no arguments. `surroundings` changes whenever the node's trace does.
    """

    name: str
    call: Call
    values: Mapping[str, float | None]
    parents: Mapping[str, OutputPlace]
    destination: OutputPlace
    reports_states: bool = False
    steps: StepOrder | None = None
    continues: str | None = None
    surroundings: str = ""

    @property
    def node(self) -> str:
        return self.call.node

    @property
    def places(self) -> list[OutputPlace]:
        """The outputs that it loads."""
        return [*self.parents.values(), *([self.steps.checkpoint] if self.steps and self.steps.checkpoint else [])]


@dataclass(frozen=True)
class TaskEnd:
    """How a task ended.

    "ok" comes with the receipt of a synced output. "unstorable" means that the stage finished but its output
    cannot be kept, and "unwritable" that the disk refused it. "unreadable" means that the stage never started,
    because the output of `parent` would not load. `exception` is set only in the process that raised it.
    `states` has the digests of the watched objects that the run changed without teaching them anything.

    A stepped stage took the `steps` after the first number, up to the second. If its output `is_unchanged`, it returned
    nothing and took no step. `held` names the task whose stage now waits in that process. "released" means that there
    is no run to record, as when the stage to continue waits no longer. Its `error` then says why its checkpoint is of
    no use. A `misuse` stops the study.

    "lost" means that its worker was taken away, which is no fault of the setting. A failure `is_raised` unless the
    stage returned something unfit. `log` is the end of what it printed in a worker or a thread.
    """

    task: str
    status: Literal["ok", "failed", "timeout", "unstorable", "unwritable", "unreadable", "released", "lost"]
    seconds: float = 0.0
    handling_seconds: float = 0.0
    reading: Reading = field(default_factory=Reading)
    receipt: Receipt | None = None
    error: str | None = None
    parent: str | None = None
    exception: BaseException | None = None
    evidence: Evidence = field(default_factory=Evidence)
    states: Mapping[str, str] = field(default_factory=dict)
    steps: tuple[int, int] | None = None
    progress: Progress | None = None
    held: str | None = None
    is_unchanged: bool = False
    misuse: str | None = None
    is_raised: bool = False
    log: str = ""

    def with_note(self, note: str) -> TaskEnd:
        """The note goes first, so that a traceback still ends with its error."""
        if self.exception is not None:
            self.exception.add_note(note)
        return replace(self, error=f"{note}\n{self.error}")


class Holder(Protocol):
    @property
    def held(self) -> str | None:
        """The task whose stage waits at a checkpoint in this slot."""


AnyHolder = TypeVar("AnyHolder", bound=Holder)


def take_slot(idle: list[AnyHolder], task: Task) -> AnyHolder:
    """The one that holds the task's stage, or else the latest that holds none, or else the one longest idle."""
    fitting = [slot for slot in idle if slot.held == task.continues] or idle[:1]
    idle.remove(fitting[-1])
    return fitting[-1]


class Runner(Protocol):
    """Runs tasks, `slots` at a time. Building one raises PipelineError for a stage that it cannot run."""

    @property
    def slots(self) -> int: ...

    @property
    def held(self) -> Collection[str]:
        """The tasks whose stages wait at a checkpoint. They count as free slots, and a new task may pause one."""

    def pause(self) -> list[str]:
        """End the stages that wait, and return what they did wrong."""

    def has_room_for(self, node: str, runs: int) -> bool:
        """Whether free slots have what so many more runs of a node need."""

    def withdraw(self) -> list[TaskEnd]:
        """Take back the tasks that are still waiting for a worker."""

    def submit(self, task: Task) -> None:
        """Start a task in a free slot."""

    def wait(self, timeout: float | None = None) -> list[TaskEnd]:
        """Block until a task has ended or `timeout` seconds have passed, and return all that have ended."""

    def close(self) -> None:
        """End whatever still runs and leave no process behind."""
