"""The journal's rows, and the run as users see it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, NoReturn, TypeAlias

from flowbo.pipeline.returns import Numbers
from flowbo.pipeline.tokens import Token

Status: TypeAlias = Literal["ok", "failed", "timeout"]
# A "placeholder" stands for an ancestor of an imported result that was not itself measured.
Source: TypeAlias = Literal["stage", "told", "imported", "placeholder"]
PlanState: TypeAlias = Literal["open", "done", "failed", "dropped"]


@dataclass(frozen=True)
class Receipt:
    """Where an output is, and how to tell that it is whole.

    A plain float is kept as `number` and has no file. `content` is equal for equal outputs. `folder` is the
    digest of the run's own folder if it used one, and `files` has those of other paths in the output.
    `python` is the version that pickled it.
    """

    content: str
    name: str = ""
    size: int = 0
    checksum: str = ""
    number: float | None = None
    folder: str | None = None
    files: Mapping[str, str] = field(default_factory=dict)
    python: str = ""


@dataclass
class FileUse:
    """The files that a run was seen to use.

    Those `passed` went to another program or a database. Those `altered` changed after it had opened them.
    """

    opened: set[str] = field(default_factory=set)
    written: set[str] = field(default_factory=set)
    passed: set[str] = field(default_factory=set)
    listed: set[str] = field(default_factory=set)
    altered: set[str] = field(default_factory=set)


@dataclass(frozen=True)
class Call:
    """A node with every argument settled. `key` is its lineage, and `parents` are ids of records.

    Of the `arguments`, `tuned` were active parameters, `inactive` were conditional ones that did not apply,
    and `free` stood in for parents. The rest were inputs and defaults.
    """

    node: str
    key: str
    code: str
    arguments: Mapping[str, Token]
    tuned: list[str]
    inactive: list[str]
    free: list[str]
    parents: Mapping[str, int]


@dataclass(frozen=True, eq=False)
class Record:
    """One run. `repeat` rises when the same call gives another output."""

    id: int
    call: Call
    repeat: int
    status: Status
    source: Source
    plan: int | None
    numbers: Numbers | None
    metrics: Mapping[str, float]
    cost: float
    seconds: float
    finished: float
    error: str | None
    content: str | None
    started: float | None = None

    @property
    def node(self) -> str:
        return self.call.node

    @property
    def key(self) -> str:
        """The name of this run's output in its children's lineage."""
        return f"{self.call.key}.{self.repeat}"

    @property
    def is_imported(self) -> bool:
        return self.source in ("imported", "placeholder")


@dataclass(frozen=True)
class BestRecord:
    """The best run, its value (under noise the mean of its repeats) and its configuration."""

    record: Record
    value: float
    tokens: Mapping[str, Mapping[str, Token]]


@dataclass(frozen=True)
class Reason:
    """Why a plan was chosen. `gain` is in the objective's unit, and `alternative` is the next best target's."""

    kind: str
    target: str
    cost: float = 0.0
    gain: float | None = None
    stages: list[str] = field(default_factory=list)
    cached: list[str] = field(default_factory=list)
    alternative: Mapping[str, Any] | None = None


@dataclass(frozen=True)
class PlanRecord:
    """A decision, with its configuration as tokens."""

    id: int
    state: PlanState
    reason: Reason
    configuration: Mapping[str, Mapping[str, Token]]
    free: Mapping[str, float]
    redraw: list[str]
    seconds: float


class FrozenDict(dict[str, Any]):
    """A dict that cannot be changed. It still compares, prints and serialises as one."""

    def _refuse(self, *_: object, **__: object) -> NoReturn:
        raise TypeError("A run cannot be changed. Edit a copy made with copy.deepcopy.")

    __setitem__ = __delitem__ = __ior__ = clear = pop = popitem = setdefault = update = _refuse

    def __reduce__(self) -> tuple[type, tuple[dict[str, Any]]]:
        return dict, (dict(self),)


@dataclass(frozen=True)
class Run:
    """One execution of a node. A cache hit is not a run.

    Attributes:
        id: Its number in the journal.
        params: The node's and its ancestors' parameters, as a configuration.
        value: The number, tuple or dict of numbers that it returned, or None for any other output.
        cost: What it was charged.
        seconds: The time in the stage alone.
        error: The traceback or the reason, if the status is "failed" or "timeout".
        metrics: The metrics of its `Output`.
        free: Values that stood in for parents.
    """

    id: int
    node: str
    params: Mapping[str, Mapping[str, Any]]
    value: Numbers | None
    cost: float
    seconds: float
    status: Status
    error: str | None
    metrics: Mapping[str, float]
    free: Mapping[str, float]
