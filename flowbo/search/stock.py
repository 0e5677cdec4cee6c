"""What each node has run, and whether a plan can build on it."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Collection
from typing import NamedTuple

from flowbo.model.observations import Observation, Observations
from flowbo.pipeline.space import Array

# One that is barred cannot be run now, as after a failure. Nothing may be built on one that has broken a bound.
UNTRIED, BARRED, EVICTED, PENDING, CACHED, BROKEN = range(6)


class Entry(NamedTuple):
    """One design of a node. A training goes on from the steps that are `done`, at once if it `is_held`."""

    design: Array
    state: int
    run: Observation | None = None
    done: int = 0
    is_held: bool = False
    since: float = float("inf")


class Stock:
    """Follows a history as it grows, and works out again only the trainings that have changed."""

    def __init__(self, observations: Observations) -> None:
        self._observations, self._history, self._pipeline = observations, observations.history, observations.pipeline
        # By node and training. A node without steps has one call to a training.
        self._runs: dict[str, dict[str, dict[str, Observation]]] = defaultdict(dict)
        self._entries: dict[str, dict[str, list[Entry]]] = defaultdict(dict)
        self._heads: dict[str, set[str]] = defaultdict(set)
        self._seen: dict[str, int] = defaultdict(int)
        self._stored: set[str] = set()
        self._held: set[str] = set()

    def entries(
        self, held: Collection[str], expand: Callable[[str, list[Entry]], list[Entry]]
    ) -> dict[str, list[Entry]]:
        """By node. `held` has the trainings whose stage is waiting, and `expand` gets the entries of each training."""
        stored, stale = set(self._history.receipts), set[str]()
        changed = {key.rpartition(".")[0].partition("@")[0] for key in stored ^ self._stored} | self._held | {*held}
        self._stored, self._held = stored, set(held)
        for name in self._pipeline.nodes:
            trainings, entries, runs = self._runs[name], self._entries[name], self._observations.of(name)
            for run in (run for run in runs[self._seen[name] :] if run.inside):
                trainings.setdefault(key := run.record.call.training, {})[run.record.call.key] = run
                entries.setdefault(key, [])
                changed.add(key)
            self._seen[name] = len(runs)
            for key in trainings if name in stale else changed & trainings.keys():
                found = [entry for run in trainings[key].values() if (entry := self._entry(run))]
                heads = {entry.run.record.key for entry in found if entry.run and entry.run.record.status == "ok"}
                stale.update(self._pipeline.descendants[name] if self._heads[key] - heads else ())
                self._heads[key], entries[key] = heads, expand(name, found)
        return {
            name: [entry for some in self._entries[name].values() for entry in some] for name in self._pipeline.nodes
        }

    def _entry(self, run: Observation) -> Entry | None:
        """None for a run whose parent has since given another output."""
        history, record = self._history, run.record
        if record.is_imported:
            return Entry(run.design, EVICTED, run) if record.node in self._pipeline.ends else None
        parents = [history.by_id[id] for id in record.call.parents.values()]
        if not all(parent.key in self._heads[parent.call.training] for parent in parents):
            return None
        if (head := record if record.status == "ok" else history.head(record.call.key)) is None:
            return Entry(run.design, BARRED, run)
        state = CACHED if head.key in history.receipts else EVICTED if head is record else BARRED
        state = BROKEN if self._pipeline.breaks_bound(record.node, head.reading) else state
        run = self._observations.get(head)
        return Entry(run.design, state, run, since=history.attempts(record.call.key)[0].id)
