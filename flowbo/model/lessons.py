"""What a network's processes take from hints."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from flowbo.model.fit_data import RelatedHints
from flowbo.model.fitting import Priors
from flowbo.model.hints import Hints, Table
from flowbo.model.kernel import Structure
from flowbo.model.observations import Signal
from flowbo.model.process import Process
from flowbo.model.scaling import objective_fence, signal_fence
from flowbo.model.transfer import LEAST_LINK, Relation, relate
from flowbo.pipeline.space import Array

# Gives a node's inputs at some designs, from the upstream signals that are known there.
InputsOf = Callable[[str, Array, Callable[[Signal], Array]], Array]


class Subject(NamedTuple):
    """A process to be fitted. Its `targets` are today's values times `sign`, unless that is 0."""

    signal: Signal
    sign: int
    inputs: Array
    targets: Array
    features: int
    structure: Structure
    priors: Priors


class Lessons:
    """`relations` has, by signal and the name of a source, how the two were found to compare."""

    def __init__(self, hints: Hints, memory: Mapping[str, Any], inputs_of: InputsOf) -> None:
        self._hints, self._memory, self._inputs_of = hints, memory, inputs_of
        self.memory: dict[str, Any] = {}
        self.relations: dict[Signal, dict[str, Relation]] = {}

    def related(self, subject: Subject) -> list[RelatedHints]:
        """The hints of each source that agrees with today's runs. Ask for a node's ancestors first."""
        signal, related = subject.signal, []
        for table in self._hints.tables(signal.name):
            inputs = self._inputs_of(signal.node, table.designs, partial(self._upstream, table))
            values = table.values * (subject.sign or 1)
            fence = (objective_fence if subject.sign else signal_fence)(values)
            key, data = repr((*signal, table.source.name)), (inputs, fence(values), subject.features)
            own = Process(*data, subject.structure, subject.priors, self._memory.get(key))
            self.memory[key] = own.memory
            relation = relate(own, fence, subject.inputs, subject.targets)
            self.relations.setdefault(signal, {})[table.source.name] = relation
            related += [RelatedHints(inputs, relation(values), relation.link)] * (relation.link >= LEAST_LINK)
        return related

    def _upstream(self, table: Table, signal: Signal) -> Array:
        """What the hints' ancestors gave. If today's give values of quite another size, those are scaled to match."""
        values = np.array([hint.upstream.get(signal.name, np.nan) for hint in table.hints])
        relation, seen = self.relations.get(signal, {}).get(table.source.name), values[~np.isnan(values)]
        if relation is None or not len(seen) or np.abs(relation(seen) - seen).max() <= np.ptp(seen):
            return values
        return relation(values)
