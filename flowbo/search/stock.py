"""What each node has run, in whole or in part, and whether a plan can build on it."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from itertools import chain
from typing import NamedTuple

import numpy as np

from flowbo.history.records import Record
from flowbo.model.observations import Observation, Observations
from flowbo.pipeline.space import MEAN_ITEM, Array

# The states of an entry. One that is barred cannot be run now, as after a failure. One that is evicted has run, but its
# output is gone. Nothing may be built on one that has broken a bound. The states below PENDING have no output to use.
UNTRIED, BARRED, EVICTED, PENDING, CACHED, BROKEN = range(6)


class Entry(NamedTuple):
    """One design of a node that has been run, is under way, or can be reached by going on with a training.

    Attributes:
        state: UNTRIED, BARRED, EVICTED, PENDING, CACHED or BROKEN.
        run: The run that gave its output, or from whose training it would go on.
        done: The step from which the training would go on.
        is_held: Whether the stage is waiting at that step, and so need not start up again.
        since: The id of its first attempt, by which outputs are ordered.
    """

    design: Array
    state: int
    run: Observation | None = None
    done: int = 0
    is_held: bool = False
    since: float = float("inf")


class Stock:
    """Keeps the entries of every node across decisions, and works out again only the trainings that have changed."""

    def __init__(self, observations: Observations) -> None:
        self.observations, self._history, self._pipeline = observations, observations.history, observations.pipeline
        # By node and training. A node without steps has one call to a training.
        self._runs: dict[str, dict[str, dict[str, Observation]]] = defaultdict(dict)
        self._entries: dict[str, dict[str, list[Entry]]] = defaultdict(dict)
        # By training, the keys of the outputs that children may be built on.
        self._heads: dict[str, set[str]] = defaultdict(set)
        self._seen: dict[str, int] = defaultdict(int)
        self._stored: set[str] = set()
        self._held: dict[str, Record] = {}

    def entries(self, held: Mapping[str, Record]) -> dict[str, list[Entry]]:
        """Return each node's entries. `held` has, by training, the record at which a stage is waiting to go on."""
        stored = set(self._history.receipts)
        # The key of an output begins with that of its training.
        changed = {key.rpartition(".")[0].partition("@")[0] for key in stored ^ self._stored} | {*self._held, *held}
        self._stored, self._held = stored, dict(held)
        stale: set[str] = set()
        for name in self._pipeline.nodes:
            trainings, entries, runs = self._runs[name], self._entries[name], self.observations.of(name)
            for run in runs[self._seen[name] :]:
                if run.inside:
                    key = run.record.call.training
                    trainings.setdefault(key, {})[run.record.call.key] = run
                    entries.setdefault(key, [])
                    changed.add(key)
            self._seen[name] = len(runs)
            for key in trainings if name in stale else changed & trainings.keys():
                found = [entry for run in trainings[key].values() if (entry := self._entry(run))]
                heads = {entry.run.record.key for entry in found if entry.run and entry.run.record.status == "ok"}
                if self._heads[key] - heads:
                    stale.update(self._pipeline.descendants[name])
                self._heads[key], entries[key] = heads, self.with_rungs(name, found)
        return {name: list(chain.from_iterable(self._entries[name].values())) for name in self._pipeline.nodes}

    def with_rungs(self, name: str, entries: list[Entry]) -> list[Entry]:
        """Return what can be built on, given the entries of one training of a node, or of one that is under way.

        That is each step that has an output, and for each rung either where it would go on from or that it is barred.
        """
        if name not in self._pipeline.steps or not entries:
            return entries
        history, rungs, last = self._history, self._pipeline.steps[name].rungs, entries[-1]
        column = self.observations.space.step_index[name]
        further = [Entry(with_value(last.design, column, rung), BARRED) for rung in rungs]
        if last.state == PENDING or last.run is None:
            return entries + further
        key = last.run.record.call.training
        if (training := history.trainings.get(key)) is None:
            return entries
        checkpoint = training.checkpoint(rungs[-1], history.receipts, self._held.get(key))
        done = (checkpoint.call.step or 0) if checkpoint else 0
        # A stage that resumes never repeats a step, so it ends where its checkpoint was given up.
        is_over = training.end is not None or (training.can_resume and not done)
        for place, rung in enumerate(rungs):
            is_passed = rung <= training.reached < rungs[-1] or rung < done
            if not (is_over or is_passed or training.failure(rung)):
                further[place] = Entry(further[place].design, UNTRIED, last.run, done, key in self._held)
        kept = [entry for entry in entries if not entry.run or not self._was_only_passed(entry.run)]
        taken = {entry.design[column] for entry in kept}
        return kept + [entry for entry, rung in zip(further, rungs, strict=True) if rung not in taken]

    def _was_only_passed(self, run: Observation) -> bool:
        """Say whether a run is a step on a training's way, with no output to build on."""
        has_output = run.is_usable and run.record.key in self._history.receipts
        return run.record.status == "ok" and not run.record.is_end and not has_output

    def _entry(self, run: Observation) -> Entry | None:
        """Return a run's entry, or None if its parent has since given another output."""
        history, record = self._history, run.record
        if record.is_imported:
            return Entry(run.design, EVICTED, run) if record.node in self._pipeline.ends else None
        parents = [history.by_id[id] for id in record.call.parents.values()]
        if not all(parent.key in self._heads[parent.call.training] for parent in parents):
            return None
        if (head := record if record.status == "ok" else history.head(record.call.key)) is None:
            return Entry(run.design, BARRED, run)
        if self._pipeline.breaks_bound(record.node, head.reading):
            state = BROKEN
        elif head.key in history.receipts:
            state = CACHED
        else:
            state = EVICTED if head is record else BARRED
        run = self.observations.get(head)
        return Entry(run.design, state, run, since=history.attempts(record.call.key)[0].id)


class Tally:
    """The parts of each setting that each node has had, for one decision. Runs under way count as had."""

    def __init__(self, observations: Observations) -> None:
        self._observations, self._space, self._pipeline = observations, observations.space, observations.pipeline
        # These are by node, and then by the hash of a setting. Only nodes that depend on the level have levels.
        self._levels: dict[str, dict[int, float]] = {}
        self._items: dict[str, dict[int, set[int]]] = {}

    def note(self, name: str, designs: Array, states: Array) -> None:
        """Take in the designs (count, parameters) and states (count,) of all of a node's entries."""
        space, observations = self._space, self._observations
        if self._pipeline.level in self._pipeline.columns(name):
            reached = self._levels[name] = {}
            levels = designs[:, space.is_level][:, 0].tolist()
            for setting, level in zip(space.setting_hashes(name, designs), levels, strict=True):
                reached[setting] = max(reached.get(setting, -1), level)
        if self._pipeline.each:
            had = self._items[name] = defaultdict(set)
            # A last node's number is all that is wanted of it, so there an evicted output counts too.
            counted = (CACHED, PENDING, EVICTED) if name in self._pipeline.ends else (CACHED, PENDING)
            rows = designs[np.isin(states, counted) & ~space.is_rough(designs)]
            items = np.nan_to_num((rows * space.masks[name])[:, space.is_item][:, 0]).astype(int).tolist()
            for setting, item in zip(space.setting_hashes(name, rows), items, strict=True):
                had[setting].add(item)
            failed = [
                run for run in observations.failures(name) if run.inside and observations.history.is_latest(run.record)
            ]
            for setting in space.setting_hashes(name, observations.designs(failed)):
                had[setting].add(MEAN_ITEM)

    def status(self, name: str, designs: Array, has_entry: Array) -> tuple[Array, Array]:
        """Mark (count,) the designs whose setting a node has begun, and those whose rest can no longer be had."""
        is_begun, is_closed = has_entry & (name in self._pipeline.steps), np.zeros(len(designs), bool)
        if name in self._levels:
            is_begun |= self.highest_level(name, designs) >= 0
        if name in self._items:
            items = self.items(name, designs)
            is_begun |= np.array([bool(some) for some in items], bool)
            is_closed |= np.array([MEAN_ITEM in some for some in items], bool)
        return is_begun, is_closed

    def highest_level(self, name: str, designs: Array) -> Array:
        """Return the highest level (count,) that a node has had at each design's setting, or -1."""
        return np.array([self._levels[name].get(setting, -1) for setting in self._space.setting_hashes(name, designs)])

    def items(self, name: str, designs: Array) -> list[set[int]]:
        """Return the items that a node has had at each design's setting. MEAN_ITEM marks a failure or an import."""
        return [self._items[name].get(setting, set()) for setting in self._space.setting_hashes(name, designs)]

    def lacking(self, name: str, designs: Array) -> Array:
        """Return how many more runs (count,) a node needs to have had every item of each design's setting."""
        return self._pipeline.runs_per_result(name) - np.array(list(map(len, self.items(name, designs))), int)


def with_value(designs: Array, column: int, value: float) -> Array:
    """Return a copy of designs (..., parameters) that has one value in the column at this position."""
    return np.where(np.arange(designs.shape[-1]) == column, value, designs)
