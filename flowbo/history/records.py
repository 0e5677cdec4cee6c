"""The journal's rows, and the run as users see it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal, NoReturn, TypeAlias

from flowbo.hashing.digests import is_marked
from flowbo.pipeline.goals import Numbers, Reading
from flowbo.pipeline.tokens import Token

Status: TypeAlias = Literal["ok", "failed", "timeout"]
# A "placeholder" stands for an ancestor of an imported result that was not itself measured.
# A "step" is one that a run passed on its way, and an "extra" is a run of a node that the objective does not need.
# A "bill" has only what a run charged that is not kept.
Source: TypeAlias = Literal["stage", "told", "imported", "placeholder", "step", "extra", "bill"]
PlanState: TypeAlias = Literal["open", "done", "failed", "dropped"]
# What was concluded from a run. A repeat shows that its node is "noisy" or "steady", or leaves it "unsure". A failure
# was due to an "outage", or is the "fault" of its setting.
Verdict: TypeAlias = Literal["noisy", "steady", "unsure", "outage", "fault"]

LONGEST_LOG = 4000
# How the first line of an error begins if the failed run left files.
KEPT_FILES = "The files of this run are kept in"


@dataclass(frozen=True)
class Receipt:
    """Where an output is, and how to tell that it is whole.

    A plain float is kept as `number` and has no file. `content` is equal for equal outputs. `folder` is the
    digest of the run's own folder if it used one, and `files` has those of other paths in the output.
    `python` is the version that pickled it. An artifact is a second pickle in the same file.
    """

    content: str
    name: str = ""
    size: int = 0
    checksum: str = ""
    number: float | None = None
    folder: str | None = None
    files: Mapping[str, str] = field(default_factory=dict)
    python: str = ""


@dataclass(frozen=True)
class Call:
    """A node with every argument settled. `key` is its lineage, and `parents` are ids of records.

    Of the `arguments`, `tuned` were active parameters, `inactive` were conditional ones that did not apply,
    and `free` stood in for parents. The rest were inputs and defaults. A stepped node goes on from `done` to `step`.
    The `skipped` parents were not run, because of their `when`.
    """

    node: str
    key: str
    code: str
    arguments: Mapping[str, Token]
    tuned: list[str]
    inactive: list[str]
    free: list[str]
    parents: Mapping[str, int]
    step: int | None = None
    done: int = 0
    skipped: list[str] = field(default_factory=list)

    @cached_property
    def training(self) -> str:
        """The key that the calls of all steps share."""
        return self.key.partition("@")[0]

    @property
    def has_marked_digests(self) -> bool:
        """Whether none of its digests is one of format 1."""
        digests = [self.code, *[token["digest"] for token in self.arguments.values() if type(token) is dict]]
        return all(map(is_marked, digests))

    def between(self, done: int, step: int) -> Call:
        return replace(self, key=f"{self.training}@{step}", done=done, step=step)


@dataclass(frozen=True)
class Curve:
    """The numbers of consecutive steps, with None where a step gave none."""

    numbers: list[Any] = field(default_factory=list)
    metrics: dict[str, list[float | None]] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, index: int) -> Reading:
        numbers = self.numbers[index]
        metrics = {name: value for name, values in self.metrics.items() if (value := values[index]) is not None}
        return Reading(tuple(numbers) if type(numbers) is list else numbers, metrics)

    def column(self, key: str | None) -> list[Any]:
        """Each step's numbers, or its metric or entry of this name."""
        if key is None:
            return self.numbers
        return self.metrics.get(key) or [item.get(key) if isinstance(item, dict) else None for item in self.numbers]

    def append(self, reading: Reading) -> None:
        for name in reading.metrics.keys() - self.metrics.keys():
            self.metrics[name] = [None] * len(self)
        for name, values in self.metrics.items():
            values.append(reading.metrics.get(name))
        self.numbers.append(reading.numbers)


@dataclass(frozen=True)
class Progress:
    """What a stepped stage did between two of its records.

    Attributes:
        curve: The steps that it completed after its call's `done`.
        is_plain: They gave only numbers, so the curve is all their output.
        is_end: The stage returned, so there are no further steps.
        can_resume: A new call of the stage could go on from here.
        setup_seconds: The time to its first checkpoint, if the function was called afresh for these steps.
        follows: The id of the record that the same run made before this one.
        was_asked_for: The user chose this step, so its output stays when later ones overtake it.
    """

    curve: Curve
    is_plain: bool = False
    is_end: bool = False
    can_resume: bool = True
    setup_seconds: float | None = None
    follows: int | None = None
    was_asked_for: bool = False


@dataclass(frozen=True, eq=False, kw_only=True)
class Record:
    """One run, or a stepped run up to one of its checkpoints. `repeat` rises when a call gives another output.

    A failure that `is_retried` does not count against its setting. `log` is the end of what it printed in a worker.
    When it was made, its node had `last_step` steps, and an imported mean was over the items with the digest `items`.
    One that `is_shared` was made by another study, and taken from the cache that they share.

    `signs` are its signs of chance, as `validity/chance.py` gives them. A `verdict` on noise comes from comparing it
    with the run whose id it `repeats`. `std` is a standard error that the user gave, and `table` is the id of the first
    record that was imported from the same table. If its cost is what it charged, `bill` is the name of its task.
    """

    call: Call
    id: int = 0
    repeat: int = 0
    status: Status = "ok"
    source: Source = "stage"
    plan: int | None = None
    numbers: Numbers | None = None
    metrics: Mapping[str, float] = field(default_factory=dict)
    cost: float = 0.0
    seconds: float = 0.0
    finished: float = 0.0
    error: str | None = None
    content: str | None = None
    started: float | None = None
    progress: Progress | None = None
    entries: Mapping[str, float] = field(default_factory=dict)
    is_retried: bool = False
    log: str = ""
    last_step: int | None = None
    items: str | None = None
    is_shared: bool = False
    signs: Mapping[str, str] = field(default_factory=dict)
    verdict: Verdict | None = None
    repeats: int | None = None
    std: float | None = None
    table: int | None = None
    bill: str = ""

    def with_reading(self, reading: Reading) -> Record:
        return replace(self, numbers=reading.numbers, metrics=reading.metrics, entries=reading.entries)

    @property
    def reading(self) -> Reading:
        return Reading(self.numbers, self.metrics, entries=self.entries)

    @property
    def node(self) -> str:
        return self.call.node

    @cached_property
    def key(self) -> str:
        """The name of this run's output in its children's lineage."""
        return f"{self.call.key}.{self.repeat}"

    @property
    def is_imported(self) -> bool:
        return self.source in ("imported", "placeholder")

    @property
    def is_end(self) -> bool:
        """Whether a stepped stage returned here."""
        return self.progress is not None and self.progress.is_end

    @property
    def is_stepless(self) -> bool:
        """Whether a stepped stage did all its work at once, and returned with no checkpoint."""
        return self.progress is not None and self.is_end and not self.call.done and not len(self.progress.curve)


@dataclass(frozen=True, eq=False)
class Result:
    """A configuration that has been measured whole.

    Attributes:
        records: The runs of the last nodes, for every item and draw, oldest first.
        values: The objectives and then the bounded results by name, as means over those runs.
    """

    records: tuple[Record, ...]
    values: Mapping[str, float]

    @property
    def record(self) -> Record:
        """The run that completed it."""
        return self.records[-1]

    @property
    def value(self) -> float:
        return next(iter(self.values.values()))


@dataclass(frozen=True, eq=False)
class BestRecord(Result):
    """A result that nothing beats, with its configuration."""

    tokens: Mapping[str, Mapping[str, Token]]


@dataclass(frozen=True)
class Reason:
    """Why a plan was chosen. `gain` is in the objective's unit, and `alternative` is the next best target's.

    `steps` has (done, last) for each stepped stage, and `continued` the id of the run that it goes on from.
    `hints` has the name of each source of hints, and how well it agreed with today's runs if that was known.
    A plan that looks for noise `repeats` the runs with these ids, by node.
    """

    kind: str
    target: str
    cost: float = 0.0
    gain: float | None = None
    stages: list[str] = field(default_factory=list)
    cached: list[str] = field(default_factory=list)
    alternative: Mapping[str, Any] | None = None
    steps: Mapping[str, Any] = field(default_factory=dict)
    continued: Mapping[str, int] = field(default_factory=dict)
    hints: Mapping[str, float | None] = field(default_factory=dict)
    repeats: Mapping[str, int] = field(default_factory=dict)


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


class FrozenDict(dict[Any, Any]):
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
        value: The number, tuple or dict of numbers that it returned, or None for any other output. Of a last
            node's dict, the entries that are numbers.
        cost: What it was charged.
        seconds: The time in the stage alone.
        error: The traceback or the reason, if the status is "failed" or "timeout".
        metrics: The metrics of its `Output`.
        free: Values that stood in for parents.
        step: The step at which it ended, if its node has steps.
        curve: The value of each step that it took, where that is a number.
        log: The end of what it printed, if it ran in a worker or a thread.

    Example:
        >>> run = study.runs[0]
        >>> run.node, run.status, run.value
        ('loss', 'ok', 0.0625)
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
    step: int | None = None
    curve: Mapping[int, float] = field(default_factory=FrozenDict, repr=False)
    log: str = field(default="", repr=False)
