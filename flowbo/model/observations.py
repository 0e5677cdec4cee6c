"""The study's runs as designs and numbers."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from flowbo.model.curves import CurveStore
from flowbo.model.hints import Hints
from flowbo.pipeline.goals import WHOLE, Goal, is_feasible
from flowbo.pipeline.readings import Numbers
from flowbo.pipeline.snapshot import Snapshot
from flowbo.pipeline.space import Array
from flowbo.storage.hints import Source, result_name
from flowbo.storage.history import History
from flowbo.storage.records import Record, Result
from flowbo.storage.results import Results, front


class Signal(NamedTuple):
    """One number that a node gives: its value, a component of its value, or a metric."""

    node: str
    part: str | int | None = None
    is_metric: bool = False

    @property
    def name(self) -> str:
        return result_name(self.node, self.part)

    @classmethod
    def of_steps(cls, node: str) -> Signal:
        """The number that a node's steps report. It serves as a metric where the node returns something else."""
        return cls(node, None, True)


@dataclass(frozen=True, eq=False)
class Observation:
    """A run, with the design and the signals of its whole lineage. `shape` has the signals of its own value.

    It is `placed` if every value has a place on today's axes, and `inside` if it also lies in today's space.
    It `is_usable` if it succeeded, and no step of its lineage is one that only informs the search.
    It `is_sound` if it succeeded, and gave every number of its node that the study is after.
    """

    record: Record
    row: int
    design: Array
    signals: Mapping[Signal, float]
    shape: tuple[Signal, ...]
    placed: bool
    inside: bool
    is_usable: bool
    is_sound: bool


def value_signals(node: str, numbers: Numbers | None) -> dict[Signal, float]:
    if numbers is None:
        return {}
    if isinstance(numbers, Mapping):
        return {Signal(node, name): numbers[name] for name in sorted(numbers)}
    if isinstance(numbers, tuple):
        return {Signal(node, index): number for index, number in enumerate(numbers)}
    return {Signal(node): numbers}


def goal_signal(goal: Goal) -> Signal:
    """An entry of a dict counts as a metric here, since which of the two a key is shows only in a run."""
    return Signal(goal.node, goal.key, goal.key is not None)


def _no_output(record: Record) -> object:
    raise LookupError(record.id)


class Observations:
    """Follows a history as it grows, and converts each run once."""

    def __init__(
        self,
        snapshot: Snapshot,
        history: History,
        sources: Callable[[], Sequence[Source]] = list,
        load: Callable[[Record], object] = _no_output,
    ) -> None:
        """`sources` gives the hints, and `load` a run's output."""
        self.curves = CurveStore(self, load)
        self.snapshot, self.history, self.hints = snapshot, history, Hints(snapshot, sources)
        self.space, self.pipeline = snapshot.space, snapshot.pipeline
        self._by_id: dict[int, Observation] = {}
        self._designs = np.empty((0, self.space.size))
        self._by_node: dict[str, list[Observation]] = {name: [] for name in self.pipeline.nodes}
        self._learned: dict[str, dict[str, Observation]] = {name: {} for name in self.pipeline.nodes}
        self._failures: dict[str, list[Observation]] = {name: [] for name in self.pipeline.nodes}
        self.results = Results(history)
        self._basis: list[Result] = []
        self._measured: list[Result] = []
        self._front: list[Result] = []
        self._is_inside: dict[Result, bool] = {}

    def of(self, node: str) -> list[Observation]:
        """Every run of a node, oldest first. Failures are included unless they were tried again."""
        self._catch_up()
        return [run for end in self.pipeline.ends for run in self.of(end)] if node == WHOLE else self._by_node[node]

    def settings(self, node: str, latest: int = 0) -> list[Observation]:
        """A node's runs, or its `latest`, with only the last of each training, and one run of each setting."""
        runs = self.of(node)[-latest:]
        if self.pipeline.each or self.pipeline.level:
            return list(dict(zip(self.space.setting_hashes(node, self.designs(runs)), runs, strict=True)).values())
        return list({run.record.call.training: run for run in runs}.values()) if node in self.pipeline.steps else runs

    def failures(self, node: str) -> list[Observation]:
        """A node's runs that are not sound, oldest first."""
        self._catch_up()
        return self._failures[node]

    def get(self, record: Record) -> Observation:
        self._catch_up()
        return self._by_id[record.id]

    def successes(self, node: str) -> list[Observation]:
        """What a model can learn from. An output that was only computed again counts once.

        Of a training, that is its rungs and its end.
        """
        if node == WHOLE:
            return [run for end in self.pipeline.ends for run in self.successes(end)]
        self._catch_up()
        runs, replaced = list(self._learned[node].values()), self.history.replacements.by_id
        return [run for run in runs if run.record.id not in replaced] if replaced else runs

    def measured(self) -> list[Result]:
        """The results that lie in today's space."""
        if (results := self.results.all()) is not self._basis:
            self._catch_up()
            known, self._basis = self._is_inside, results
            new = {item: all(self.get(run).inside for run in item.records) for item in results if item not in known}
            known |= new
            self._measured = list(filter(known.get, results))
            rivals = [*self._front, *filter(new.get, new)] if set(results).issuperset(self._front) else self._measured
            self._front = front(self.pipeline.goals, rivals)
        return self._measured

    def feasible(self) -> list[Result]:
        return [result for result in self.measured() if is_feasible(self.pipeline.goals, result.values)]

    def front(self) -> list[Result]:
        """The feasible results that nothing dominates, best first."""
        self.measured()
        return self._front

    def design(self, result: Result) -> Array:
        """With an Each, it has one of the items."""
        latest = {record.node: self.get(record).design for record in result.records}
        return np.asarray(np.fmax.reduce(list(latest.values())))

    def result_designs(self, results: list[Result]) -> Array:
        return np.array([self.design(result) for result in results]).reshape(len(results), self.space.size)

    def designs(self, observations: list[Observation]) -> Array:
        return self._designs[[item.row for item in observations]]

    def _catch_up(self) -> None:
        if not (records := self.history.records[len(self._by_id) :]):
            return
        for record in records:
            run = self._by_id[record.id] = self._convert(record)
            if record.is_retried or record.id in self.history.outdated:
                continue
            self._by_node[record.node].append(run)
            if not run.is_sound:
                self._failures[record.node].append(run)
            elif run.placed and record.source != "placeholder" and self._is_telling(record):
                self._learned[record.node][record.key] = run
        self._designs = np.concatenate([self._designs, [self._by_id[record.id].design for record in records]])

    def _is_telling(self, record: Record) -> bool:
        steps = self.pipeline.steps.get(record.node)
        return steps is None or record.call.step in steps.rungs[:-1] or record.is_end or record.is_imported

    def _convert(self, record: Record) -> Observation:
        call, node, space = record.call, self.pipeline.nodes[record.node], self.space
        parents = [self._by_id[id] for id in call.parents.values()]
        design = np.full(space.size, np.nan)
        signals = {Signal(name): call.arguments[name] for name in call.free}
        placed = all(parent.placed for parent in parents) and not self.history.is_over_other_items(record)
        inside = not call.free and all(parent.inside for parent in parents)
        own = np.full(space.size, np.nan)
        for name, column in node.tuned.items():
            if name not in call.inactive:
                number = self.snapshot.number(column, call.arguments[name])
                placed &= number is not None
                own[space.index[column]] = np.nan if number is None else number
        if call.step is not None:
            last = self.pipeline.steps[node.name].high
            own[space.step_index[node.name]] = last if record.is_end else call.step
            inside &= call.step <= last or record.is_stepless
        for part in (*[parent.design for parent in parents], own):
            # Two parameters that have since become one shared parameter may disagree.
            placed &= not (np.abs(part - design) > 0).any()
            design = np.where(np.isnan(part), design, part)
        for parent in parents:
            signals.update(parent.signals)
        signals.update(self._step_signals(record))
        signals.update(values := value_signals(node.name, record.numbers))
        signals.update({Signal(node.name, name, True): metric for name, metric in record.metrics.items()})
        goals = {goal: goal.read(record.reading) for goal in self.pipeline.goals if goal.node == node.name}
        signals.update({goal_signal(goal): value for goal, value in goals.items() if value is not None})
        is_sound = record.status == "ok" and None not in goals.values()
        signals.update(self._credit(record) if is_sound else {})

        declared = space.mask(column for column in node.tuned.values() if column.node == node.name)
        applies = ~np.isnan(space.deactivate(np.nan_to_num(design, nan=-1)[None])[0])
        design[declared & ~applies] = np.nan
        inside &= placed and not np.isnan(design[declared & applies]).any()
        for column in node.tuned.values():
            number = design[space.index[column]]
            is_in_range = np.isnan(number) or space.axes[space.index[column]].snap(number) == number
            inside &= bool(is_in_range or not space.is_setting[space.index[column]])
        inside = inside and node.allows(space.arguments(node, design))
        is_usable = record.status == "ok" and self.history.is_usable(record) and all(item.is_usable for item in parents)
        return Observation(
            record, len(self._by_id), design, signals, tuple(values), placed, inside, is_usable, is_sound
        )

    def _step_signals(self, record: Record) -> dict[Signal, float]:
        """What a run's last step reported, which a returned object does not carry."""
        name, step = record.node, record.call.step
        if step is None or record.progress is None or name in self.pipeline.ends:
            return {}
        if (reading := self.history.training(record.call).reading(step)) is None:
            return {}
        signals = {Signal(name, key, True): metric for key, metric in reading.metrics.items()}
        return signals | ({Signal.of_steps(name): reading.numbers} if isinstance(reading.numbers, float) else {})

    @cached_property
    def peaked(self) -> str | None:
        """The node, if any, whose trainings are worth the best of their steps so far, since any can be the best."""
        name = self.pipeline.goals[0].node
        declared = self.pipeline.nodes[name].declared
        is_last_only = not declared.steps or declared.final_only or declared.noisy or self.pipeline.has_trade_off
        return None if is_last_only else name

    def _credit(self, record: Record) -> dict[Signal, float]:
        name, step, goal = record.node, record.call.step, self.pipeline.goals[0]
        if name != self.peaked or step is None or record.is_imported or not self._is_telling(record):
            return {}
        peak = self.history.training(record.call).peak(step, goal)
        return {goal_signal(goal): peak, Signal(name, goal.key): peak}
