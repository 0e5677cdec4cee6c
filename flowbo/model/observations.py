"""The study's runs as designs and numbers."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from flowbo.pipeline.returns import Numbers
from flowbo.pipeline.snapshot import Snapshot
from flowbo.pipeline.space import Array
from flowbo.storage.history import History
from flowbo.storage.records import Record


class Signal(NamedTuple):
    """One number that a node gives: its value, a component of its value, or a metric."""

    node: str
    part: str | int | None = None
    is_metric: bool = False


@dataclass(frozen=True, eq=False)
class Observation:
    """A run, with the design and the signals of its whole lineage.

    It is `placed` if every value has a place on today's axes, and `inside` if it also lies in today's space.
    It `is_usable` if it succeeded, and no step of its lineage is one that only informs the search.
    """

    record: Record
    design: Array
    signals: Mapping[Signal, float]
    placed: bool
    inside: bool
    is_usable: bool


def value_signals(node: str, numbers: Numbers | None) -> dict[Signal, float]:
    if numbers is None:
        return {}
    if isinstance(numbers, Mapping):
        return {Signal(node, name): numbers[name] for name in sorted(numbers)}
    if isinstance(numbers, tuple):
        return {Signal(node, index): number for index, number in enumerate(numbers)}
    return {Signal(node): numbers}


class Observations:
    """Follows a history as it grows, and converts each run once."""

    def __init__(self, snapshot: Snapshot, history: History) -> None:
        self.snapshot, self.history = snapshot, history
        self.space, self.pipeline = snapshot.space, snapshot.pipeline
        self._by_id: dict[int, Observation] = {}
        self._by_node: dict[str, list[Observation]] = {name: [] for name in self.pipeline.nodes}

    def of(self, node: str) -> list[Observation]:
        """Every run of a node, failures included, oldest first."""
        self._catch_up()
        return self._by_node[node]

    def settings(self, node: str) -> list[Observation]:
        """The same, with only the latest of each training."""
        runs = self.of(node)
        return list({run.record.call.training: run for run in runs}.values()) if node in self.pipeline.steps else runs

    def get(self, record: Record) -> Observation:
        self._catch_up()
        return self._by_id[record.id]

    def successes(self, node: str) -> list[Observation]:
        """What a model can learn from. An output that was only computed again counts once.

        Of a training, that is its rungs and its end.
        """
        good = [item for item in self.of(node) if item.placed and item.record.status == "ok"]
        if node in self.pipeline.steps:
            rungs = set(self.pipeline.steps[node].rungs[:-1])
            good = [
                item for item in good if item.record.call.step in rungs or item.record.is_end or item.record.is_imported
            ]
        return list({item.record.key: item for item in good if item.record.source != "placeholder"}.values())

    def measured(self) -> list[Observation]:
        """The runs of the objective that could be the best."""
        objective = self.pipeline.objective
        runs = self.of(objective) if objective in self.pipeline.steps else self.successes(objective)
        return list({item.record.key: item for item in runs if item.inside and item.is_usable}.values())

    def designs(self, observations: list[Observation]) -> Array:
        return np.array([item.design for item in observations]).reshape(len(observations), self.space.size)

    def _catch_up(self) -> None:
        for record in self.history.records[len(self._by_id) :]:
            observation = self._by_id[record.id] = self._convert(record)
            self._by_node[record.node].append(observation)

    def _convert(self, record: Record) -> Observation:
        call, node, space = record.call, self.pipeline.nodes[record.node], self.space
        parents = [self._by_id[id] for id in call.parents.values()]
        design = np.full(space.size, np.nan)
        signals = {Signal(name): call.arguments[name] for name in call.free}
        placed = all(parent.placed for parent in parents)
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
            inside &= call.step <= last
        for part in (*[parent.design for parent in parents], own):
            # Two parameters that have since become one shared parameter may disagree.
            placed &= not (np.abs(part - design) > 0).any()
            design = np.where(np.isnan(part), design, part)
        for parent in parents:
            signals.update(parent.signals)
        signals.update(value_signals(node.name, record.numbers))
        signals.update(self._credit(record))
        signals.update({Signal(node.name, name, True): metric for name, metric in record.metrics.items()})

        declared = space.mask(column for column in node.tuned.values() if column.node == node.name)
        applies = ~np.isnan(space.deactivate(np.nan_to_num(design, nan=-1)[None])[0])
        design[declared & ~applies] = np.nan
        inside &= placed and not np.isnan(design[declared & applies]).any()
        for column in node.tuned.values():
            number = design[space.index[column]]
            inside &= bool(np.isnan(number) or space.axes[space.index[column]].snap(number) == number)
        inside = inside and node.allows(space.arguments(node, design))
        is_usable = record.status == "ok" and self.history.is_usable(record) and all(item.is_usable for item in parents)
        return Observation(record, design, signals, placed, inside, is_usable)

    def _credit(self, record: Record) -> dict[Signal, float]:
        """Where any step can be the best, a training is worth the best of its steps so far."""
        name, step, sign = record.node, record.call.step, self.history.outline.sign
        declared = self.pipeline.nodes[name].declared
        if name != self.pipeline.objective or step is None or declared.final_only or declared.noisy:
            return {}
        if (
            record.numbers is None
            or record.is_imported
            or not (record.is_end or step in self.pipeline.steps[name].rungs)
        ):
            return {}
        return {Signal(name): sign * self.history.training(record.call).peak(step, sign)}
