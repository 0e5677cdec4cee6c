"""Which items of an Each every setting has had, and what it would cost to run the rest."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

import numpy as np

from flowbo.model.costs import CostModel
from flowbo.model.observations import Observations
from flowbo.pipeline.space import MEAN_ITEM, Array, distinct, row_hashes


class Items:
    """A *setting* here is a design without its item. Runs under way count as done. With no Each it is empty."""

    def __init__(self, observations: Observations, costs: CostModel, masks: Mapping[str, Array]) -> None:
        self._observations, self._costs, self._masks = observations, costs, masks
        self._space, self._pipeline = observations.space, observations.pipeline
        self._done: dict[str, dict[int, set[int]]] = {}
        self._closed: dict[str, Array] = {}

    def note(self, name: str, designs: list[Array]) -> None:
        """Say at which designs a node has the runs that a result needs."""
        rows = np.reshape(designs, (len(designs), self._space.size))
        rows = np.where(self._masks[name], rows, np.nan)
        done = self._done[name] = {}
        for setting, item in zip(self._hashes(name, rows), self._items(rows), strict=True):
            done.setdefault(setting, set()).add(item)
        latest = {run.record.call.training: run for run in self._observations.of(name) if run.inside}.values()
        is_end = name in self._pipeline.ends
        designs = [
            run.design
            for run in latest
            if run.record.status != "ok" or (is_end and MEAN_ITEM in run.design[self._space.is_item])
        ]
        if designs:
            self._closed[name] = np.array(self._hashes(name, self._space.at_last_steps(np.array(designs))), np.uint64)

    def is_closed(self, names: Iterable[str], designs: Array) -> Array:
        """Where an item has failed, or the mean over all of them was imported."""
        is_closed = np.zeros(len(designs), bool)
        for name in self._closed.keys() & set(names):
            hashes = np.array(self._hashes(name, self._space.at_last_steps(designs)), np.uint64)
            is_closed |= np.isin(hashes, self._closed[name])
        return is_closed

    def counts(self, names: Iterable[str], designs: Array) -> dict[str, Array]:
        """For each of the nodes, how many items it has had at each design's setting."""
        return {
            name: np.array([len(self._done[name].get(setting, ())) for setting in self._hashes(name, designs)], int)
            for name in names
            if name in self._done
        }

    def remaining(self, designs: Array) -> Array:
        """What it costs to measure each design on every item."""
        total, designs = np.zeros(len(designs)), self._space.at_last_steps(designs)
        is_needed = {name: np.full(len(designs), name in self._pipeline.ends) for name in self._done}
        for name, counts in reversed(self.counts(self._pipeline.nodes, designs).items()):
            left = is_needed[name] * (self._wanted(name) - counts)
            total += left * np.nan_to_num(self._costs.costs(name, designs), posinf=0)
            for parent in self._pipeline.nodes[name].parents:
                is_needed[parent] |= left > 0
        return total

    def unfinished(self) -> Array:
        """The settings that a last node has begun, that lack items and can still get them."""
        observations, ends = self._observations, self._pipeline.ends
        runs = [run for end in ends for run in observations.successes(end) if run.inside]
        designs = self._space.complete(self._space.at_last_steps(observations.designs(runs)), np.random.default_rng(0))
        designs = distinct(designs, ~self._space.is_item)
        is_lacking = np.any([counts < self._wanted(end) for end, counts in self.counts(ends, designs).items()], 0)
        return np.asarray(designs[is_lacking & ~self.is_closed(self._pipeline.nodes, designs)])

    def next_of(self, design: Array) -> Array:
        """A design at each item that it lacks. First come those with the most stages cached."""
        done = {name: self._done[name].get(self._hashes(name, design[None])[0], set()) for name in self._done}
        ends = [name for name in self._pipeline.ends if self._wanted(name) > 1] or self._pipeline.ends
        lacking = [item for item in range(self._space.items) if any(item not in done[name] for name in ends)]
        lacking.sort(key=lambda item: -sum(item in items for items in done.values()))
        return np.where(self._space.is_item, np.array(lacking, float)[:, None], design)

    def _wanted(self, name: str) -> int:
        return self._space.items if (self._masks[name] & self._space.is_item).any() else 1

    def _items(self, designs: Array) -> list[int]:
        return list(np.nan_to_num(designs[:, self._space.is_item][:, 0], nan=MEAN_ITEM).astype(int).tolist())

    def _hashes(self, name: str, designs: Array) -> list[int]:
        return list(row_hashes(designs, (self._masks[name] & ~self._space.is_item)[None])[:, 0].tolist())
