"""The study's runs as designs and numbers, which is the form that every model learns from."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from flowbo.hashing.digests import digest
from flowbo.history.hints import Source, result_name
from flowbo.history.records import Record, Result
from flowbo.history.results import Results, front
from flowbo.history.runs import History
from flowbo.model.curves import Curves, CurveStore
from flowbo.model.hints import Hints
from flowbo.model.pools import Pools
from flowbo.pipeline.fits import fit_in
from flowbo.pipeline.goals import WHOLE, Goal, Numbers, is_feasible
from flowbo.pipeline.graph import Point
from flowbo.pipeline.snapshot import Snapshot
from flowbo.pipeline.space import UNKNOWN, Array


class Signal(NamedTuple):
    """One number that a node gives: its value, a component of its value, or a metric."""

    node: str
    part: str | int | None = None
    is_metric: bool = False

    @property
    def name(self) -> str:
        """The signal's name as users write it, such as "score" or "score.latency"."""
        return result_name(self.node, self.part)

    @classmethod
    def of_steps(cls, node: str) -> Signal:
        """Return the signal that a node's steps report. It serves as a metric where the node returns an object."""
        return cls(node, None, True)


@dataclass(frozen=True, eq=False)
class Observation:
    """A run, with the design and the signals of its whole lineage.

    Attributes:
        row: Its position among all runs of the history.
        shape: The signals of the value that it returned.
        placed: Whether each of its parameter values has a place on today's axes.
        inside: Whether it is placed and also lies in today's space.
        is_usable: Whether it succeeded, and no step of its lineage is one that only informs the search.
        is_sound: Whether it succeeded, and gave a number for every goal of its node.
        errors: If it is the last of some pooled runs, the standard errors of its signals, which are their means.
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
    errors: Mapping[Signal, float] | None = None


def value_signals(node: str, numbers: Numbers | None) -> dict[Signal, float]:
    """Split the number, tuple or dict of numbers that a node returned into its signals."""
    if numbers is None:
        return {}
    if isinstance(numbers, Mapping):
        return {Signal(node, name): numbers[name] for name in sorted(numbers)}
    if isinstance(numbers, tuple):
        return {Signal(node, index): number for index, number in enumerate(numbers)}
    return {Signal(node): numbers}


def values_of(runs: Sequence[Observation], signal: Signal) -> Array:
    """Return a signal's value (runs,) in each run, and NaN where a run lacks it."""
    return np.array([run.signals.get(signal, np.nan) for run in runs])


def goal_signal(goal: Goal) -> Signal:
    """Return the signal under which an observation has a goal's value.

    An entry of a dict counts as a metric here, since which of the two a key is shows only in a run.
    """
    return Signal(goal.node, goal.key, goal.key is not None)


def _no_output(record: Record) -> object:
    raise LookupError(record.id)


class Observations:
    """Follows a history as it grows, and turns each of its runs into an `Observation` once.

    `sources` gives the sources of hints. `load` gives a run's output, or raises LookupError.
    """

    def __init__(
        self,
        snapshot: Snapshot,
        history: History,
        sources: Callable[[], Sequence[Source]] = list,
        load: Callable[[Record], object] = _no_output,
    ) -> None:
        self.snapshot, self.history = snapshot, history
        self.hints, self.curve_store = Hints(snapshot, sources), CurveStore(history, load)
        self.space, self.pipeline = snapshot.space, snapshot.pipeline
        self._by_id: dict[int, Observation] = {}
        self._designs = np.empty((0, self.space.size))
        self._by_node: dict[str, list[Observation]] = {name: [] for name in self.pipeline.nodes}
        self._learned: dict[str, dict[str, Observation]] = {name: {} for name in self.pipeline.nodes}
        self._failures: dict[str, list[Observation]] = {name: [] for name in self.pipeline.nodes}
        self._pooled: dict[str, tuple[int, list[Observation]]] = {}
        self.results = Results(history)
        self._basis: list[Result] = []
        self._measured: list[Result] = []
        self._front: list[Result] = []
        self._is_inside: dict[Result, bool] = {}

    def of(self, node: str) -> list[Observation]:
        """Return every run of a node, oldest first. Failures are included unless they were tried again."""
        self._catch_up()
        if node == WHOLE:
            return [run for end in self.pipeline.ends for run in self.of(end)]
        return self._by_node[node]

    def settings(self, node: str, latest: int = 0) -> list[Observation]:
        """Return the last run of each setting or training of a node, looking at only its `latest` runs if given."""
        runs = self.of(node)[-latest:]
        if self.pipeline.each or self.pipeline.level:
            settings = self.space.setting_hashes(node, self.designs(runs))
            return list(dict(zip(settings, runs, strict=True)).values())
        if node in self.pipeline.steps:
            return list({run.record.call.training: run for run in runs}.values())
        return runs

    def failures(self, node: str) -> list[Observation]:
        """Return a node's runs that failed or lack one of its goals, oldest first."""
        self._catch_up()
        return self._failures[node]

    def get(self, record: Record) -> Observation:
        self._catch_up()
        return self._by_id[record.id]

    def successes(self, node: str) -> list[Observation]:
        """Return the runs of a node that a model can learn from.

        An output that was only computed again counts once. Of a training, only the rungs and the end count. Over
        many items, there is one for each setting.
        """
        if node == WHOLE:
            return [run for end in self.pipeline.ends for run in self.successes(end)]
        self._catch_up()
        if not self.pipeline.is_pooled(node):
            return self._unreplaced(node)
        if self._pooled.get(node, (None,))[0] != len(self._by_node[node]):
            self._pooled[node] = len(self._by_node[node]), self._pool(node, self._unreplaced(node))
        return list(self._pooled[node][1])

    def _unreplaced(self, node: str) -> list[Observation]:
        runs, replaced = list(self._learned[node].values()), self.history.replacements.by_id
        return [run for run in runs if run.record.id not in replaced] if replaced else runs

    def _pool(self, node: str, runs: list[Observation]) -> list[Observation]:
        if not runs:
            return []
        pools, is_noisy = Pools.of(self.space, self.designs(runs)), self.pipeline.has_noise(node)
        lasts = [runs[place] for place in pools.lasts]
        signals = dict.fromkeys(signal for run in lasts for signal in run.signals)
        found = {signal: pools.estimate(values_of(runs, signal), is_noisy=is_noisy) for signal in signals}
        return [
            replace(
                run,
                signals={signal: float(found[signal][0][place]) for signal in run.signals},
                errors={signal: float(found[signal][1][place]) for signal in run.signals},
            )
            for place, run in enumerate(lasts)
        ]

    @cached_property
    def shuffled_items(self) -> list[int]:
        """The items in a random order, since data sets are often sorted. New ones leave the others in their order."""
        items = self.history.outline.items
        return sorted(range(len(items)), key=lambda place: digest(items[place]))

    @property
    def has_result(self) -> bool:
        """Whether some goal has been measured. Until then there can be no model."""
        return any(self.successes(goal.node) for goal in self.pipeline.goals)

    def measured(self) -> list[Result]:
        """Return the results that lie in today's space."""
        if (results := self.results.all()) is not self._basis:
            self._catch_up()
            self._basis = results
            new = [result for result in results if result not in self._is_inside]
            self._is_inside |= {result: all(self.get(run).inside for run in result.records) for result in new}
            self._measured = list(filter(self._is_inside.get, results))
            rivals = self._measured
            if set(results).issuperset(self._front):
                # What the old front dominated is still dominated, so only new results can join it.
                rivals = [*self._front, *filter(self._is_inside.get, new)]
            self._front = front(self.pipeline.goals, rivals)
        return self._measured

    def feasible(self) -> list[Result]:
        """Return the results that lie in today's space and within the bounds."""
        return [result for result in self.measured() if is_feasible(self.pipeline.goals, result.values)]

    def front(self) -> list[Result]:
        """Return the feasible results that nothing dominates, best first."""
        self.measured()
        return self._front

    def curves(self, node: str) -> Curves | None:
        """Return a node's outputs as curves, or None if it has too few or they are not arrays of one shape."""
        runs = [run.record for run in self.successes(node)]
        return self.curve_store.curves(node, runs, self.measured(), self.front())

    def is_curve(self, node: str) -> bool:
        """Say whether a node gives more than a number or a record of a few. An array or a list counts at any length."""
        if (run := self._latest_stored(node)) is None or isinstance(run.numbers, float | Mapping):
            return False
        return run.numbers is None or not isinstance(self.curve_store.sample(run), tuple)

    @property
    def gives_fits(self) -> bool:
        """Whether the node of the first objective returns a `Fit` for it."""
        goal = self.pipeline.goals[0]
        return fit_in(self.sample(goal.node), goal.key) is not None

    def sample(self, node: str) -> object:
        """Return some stored output of a node, to tell its kind by, or None if it has none."""
        return (run := self._latest_stored(node)) and self.curve_store.sample(run)

    def _latest_stored(self, node: str) -> Record | None:
        runs = (run.record for run in reversed(self.of(node)) if run.is_sound)
        return next((run for run in runs if run.key in self.history.receipts), None)

    def constant(self, node: str, design: Array | None = None) -> object:
        """Return a node's output at a design (parameters,), or its only one. Raises LookupError if there is none."""
        runs, mask = self.successes(node), self.space.masks[node]
        if design is not None:
            runs = [run for run in runs if np.array_equal(run.design[mask], design[mask], equal_nan=True)]
        return self.curve_store.constant(runs[-1].record)

    def design(self, result: Result) -> Array:
        """Return the design (parameters,) of a result. With an Each, it has one of the items."""
        latest = {record.node: self.get(record).design for record in result.records}
        return np.fmax.reduce(list(latest.values()))

    def result_designs(self, results: list[Result]) -> Array:
        """Return the designs (count, parameters) of some results."""
        return np.array([self.design(result) for result in results]).reshape(len(results), self.space.size)

    def designs(self, runs: list[Observation]) -> Array:
        """Return the designs (count, parameters) of some runs."""
        return self._designs[[run.row for run in runs]]

    def _catch_up(self) -> None:
        """Convert the runs that the history has gained, and file each as a success or a failure of its node."""
        if not (records := self.history.records[len(self._by_id) :]):
            return
        for record in records:
            run = self._by_id[record.id] = self._convert(record)
            if record.is_retried or record.id in self.history.spare:
                continue
            self._by_node[record.node].append(run)
            if not run.is_sound:
                self._failures[record.node].append(run)
            elif run.placed and record.source != "placeholder" and self._is_telling(record):
                self._learned[record.node][record.key] = run
        if (count := len(self._by_id)) > len(self._designs):
            self._designs = np.resize(self._designs, (2 * count, self.space.size))
        self._designs[count - len(records) : count] = [self._by_id[record.id].design for record in records]

    def _is_telling(self, record: Record) -> bool:
        """Say whether models learn from a run, as they do from all but a training's steps between its rungs."""
        steps = self.pipeline.steps.get(record.node)
        if steps is None or record.is_end or record.is_imported:
            return True
        return record.call.step in steps.rungs[:-1] and not self.pipeline.is_pooled(record.node)

    def _convert(self, record: Record) -> Observation:
        name, call = record.node, record.call
        parents = [self._by_id[id] for id in call.parents.values()]
        design, placed, inside = self._place(record, parents)
        own = value_signals(name, record.numbers)
        goals = {goal: goal.read(record.reading) for goal in self.pipeline.goals if goal.node == name}
        # A step that can never be a result may leave a goal to the end.
        is_early = self.history.outline.nodes[name].final_only and not (record.is_end or record.is_imported)
        is_sound = record.status == "ok" and (is_early or None not in goals.values())
        is_usable = record.status == "ok" and self.history.is_usable(record) and all(run.is_usable for run in parents)

        signals = {Signal(parent): call.arguments[parent] for parent in call.free}
        for parent in parents:
            signals |= parent.signals
        signals |= self._step_signals(record) | own
        signals |= {Signal(name, key, True): metric for key, metric in record.metrics.items()}
        signals |= {goal_signal(goal): value for goal, value in goals.items() if value is not None}
        if is_sound:
            signals |= self._peak_signals(record)
        return Observation(record, len(self._by_id), design, signals, tuple(own), placed, inside, is_usable, is_sound)

    def _place(self, record: Record, parents: list[Observation]) -> tuple[Array, bool, bool]:
        """Return a run's design, whether it has a place on today's axes, and whether it lies in today's space."""
        call, node, space = record.call, self.pipeline.nodes[record.node], self.space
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

        design = np.full(space.size, np.nan)
        for part in (*[parent.design for parent in parents], own):
            # Two parameters that have since become one shared parameter may disagree.
            placed &= not (np.abs(part - design) > 0).any()
            design = np.where(np.isnan(part), design, part)

        declared = space.mask(column for column in node.tuned.values() if column.node == node.name)
        applies = ~np.isnan(space.deactivate(np.nan_to_num(design, nan=-1)[None])[0])
        design[declared & ~applies] = np.nan
        inside &= placed and not np.isnan(design[declared & applies]).any()
        for column in node.tuned.values():
            index = space.index[column]
            axis, number = space.axes[index], design[index]
            is_in_range = np.isnan(number) or axis.snap(number) == number or number in axis.used
            inside &= bool(is_in_range or not space.is_setting[index])
        if call.skipped or self.pipeline.switches:
            inside &= self._switch_off(record, design)
        return design, placed, inside and node.allows(space.arguments(node, design))

    def _switch_off(self, record: Record, design: Array) -> bool:
        """Put the nodes that a run did without at their last steps, in place, and say if today's `when`s agree."""
        space, switches, (ran, skipped) = self.space, self.pipeline.switches, self._ran_and_skipped(record)
        for name, index in space.step_index.items():
            if name in self.pipeline.lineage[record.node] and name not in ran:
                design[index] = self.pipeline.steps[name].high
        is_unknown = np.isnan(design) & ~space.masks[record.node]
        off = space.skipped(np.where(is_unknown, UNKNOWN, design))
        may_be_off = {name for name, switch in switches.items() if is_unknown[space.mask(switch.conditions)].any()}
        return off.isdisjoint(ran) and skipped <= off | may_be_off

    def _ran_and_skipped(self, record: Record) -> tuple[set[str], set[str]]:
        lineage = self.history.lineage(record)
        return set(lineage), {name for run in lineage.values() for name in run.call.skipped}

    def point_of(self, record: Record) -> Point | None:
        """Return a whole point at which a run would be made again, or None if the space has none."""
        return self.space.filled(self.get(record).design, *self._ran_and_skipped(record))

    def _step_signals(self, record: Record) -> dict[Signal, float]:
        """Return what a run's last step reported, which a returned object does not carry."""
        name, step = record.node, record.call.step
        if step is None or record.progress is None or name in self.pipeline.ends:
            return {}
        if (reading := self.history.training(record.call).reading(step)) is None:
            return {}
        signals = {Signal(name, key, True): metric for key, metric in reading.metrics.items()}
        if isinstance(reading.numbers, float):
            signals[Signal.of_steps(name)] = reading.numbers
        return signals

    @cached_property
    def peaked(self) -> str | None:
        """The node, if any, whose trainings are worth the best of their steps so far, since any can be the best."""
        pipeline, name = self.pipeline, self.pipeline.goals[0].node
        is_last_only = pipeline.is_final_only(name) or name in pipeline.noisy or pipeline.has_trade_off
        return name if name in pipeline.steps and not is_last_only else None

    def _peak_signals(self, record: Record) -> dict[Signal, float]:
        """Return the objective's best value over a training's steps so far, if the run is of the `peaked` node."""
        name, step, goal = record.node, record.call.step, self.pipeline.goals[0]
        if name != self.peaked or step is None or record.is_imported or not self._is_telling(record):
            return {}
        peak = self.history.training(record.call).peak(step, goal)
        return {goal_signal(goal): peak, Signal(name, goal.key): peak}
