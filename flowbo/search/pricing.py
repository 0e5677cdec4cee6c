"""The outputs that plans can build on, and the price of thousands of candidate plans at once."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from flowbo.model.observations import Signal, value_signals
from flowbo.pipeline.goals import WHOLE
from flowbo.pipeline.space import Array, row_hashes
from flowbo.search.stock import BARRED, BROKEN, CACHED, EVICTED, PENDING, UNTRIED, Entry, Stock

if TYPE_CHECKING:
    from flowbo.search.situation import Situation

_POOL = 384


@dataclass(frozen=True)
class _Index:
    """One node's entries, and their hashes and states in sorted `order`. The last stands for all other designs."""

    hashes: Array
    states: Array
    order: Array
    entries: list[Entry]
    pool: Array
    paused: Array

    def at(self, places: Array) -> list[Entry]:
        return [self.entries[position] for position in self.order[places].tolist()]


@dataclass(frozen=True)
class Quote:
    """For each candidate: which stages it runs, whether that is a repeat, and whether it can be run at all.

    `is_begun` says whether a node has had some parts of the candidate's setting.
    """

    target: str
    runs: dict[str, Array]
    is_repeat: Array
    is_open: Array
    is_untried: Array
    places: dict[str, Array]
    is_begun: dict[str, Array]


class Inventory:
    """Runs under way count as cached, since they are about to be."""

    def __init__(self, situation: Situation) -> None:
        self._situation, self._observations, self._ways = situation, situation.observations, situation.ways
        self._space, self._pipeline, self._masks = situation.space, situation.pipeline, situation.space.masks
        entries = (situation.stock or Stock(self._observations)).entries(situation.held, self._expanded)
        self._indexes = {name: self._index(name, own) for name, own in entries.items()}
        variable = [node for node in self._pipeline.nodes.values() if node.is_measured or node.cost_arguments]
        parents = {parent for node in variable for parent in node.parents}
        latest = [run.record for parent in parents for run in self._observations.successes(parent)[-1:]]
        self._priced_by = [signal for record in latest for signal in value_signals(record.node, record.numbers)]

    def pool(self, name: str) -> Array:
        """The designs of a node's cached outputs, oldest first. Nothing is built on the objective's, so it has none."""
        return self._indexes[name].pool

    def paused(self, name: str) -> Array:
        """The designs at which a node can go on from what it has run."""
        return self._indexes[name].paused

    def entry(self, name: str, design: Array) -> Entry:
        return self._indexes[name].at(self.quote(name, design[None]).places[name])[0]

    def quote(self, target: str, designs: Array, redraw: Collection[str] = (), free: Collection[str] = ()) -> Quote:
        """A design that is cached already is run again from the nodes in `redraw`, if there are any."""
        members = self._pipeline.needed(target, free)
        hashes = row_hashes(designs, np.array([self._masks[name] for name in members]))
        places, states, is_begun, is_blocked = {}, {}, {}, np.zeros(len(designs), bool)
        for position, name in enumerate(members):
            index = self._indexes[name]
            found = np.searchsorted(index.hashes[:-1], hashes[:, position])
            places[name] = np.where(index.hashes[found] == hashes[:, position], found, -1)
            states[name], is_begun[name] = index.states[places[name]], np.zeros(len(designs), bool)
            for begun, closed in (way.status(name, designs, places[name] >= 0) for way in self._ways):
                is_begun[name], is_blocked = is_begun[name] | begun, is_blocked | closed
        if free:
            states[target] = np.full(len(designs), UNTRIED)
        ends = self._pipeline.ends if target == WHOLE else (target,)
        is_new = {name: states[name] == UNTRIED for name in ends}
        is_blocked |= np.any([state == BROKEN for state in states.values()], 0)
        is_blocked |= np.any([states[name] == BARRED for name in ends], 0)
        is_untried = np.any(list(is_new.values()), 0) & ~is_blocked
        is_repeat = np.all([np.isin(states[name], (CACHED, EVICTED)) for name in ends], 0) & ~is_blocked & bool(redraw)
        is_open, runs = is_untried | is_repeat, {}
        wanted = {name: (is_untried & is_new[name]) | is_repeat for name in ends}
        for name in reversed(members):
            is_redrawn = is_repeat & any(member in redraw for member in self._pipeline.lineage[name])
            runs[name] = wanted[name] & ((states[name] < PENDING) | is_redrawn)
            is_untried = is_untried & ~(runs[name] & (states[name] == BARRED))
            is_open = is_open & ~(runs[name] & ((states[name] == BARRED) | (name in self._situation.full)))
            if not self._situation.may_wait:
                is_open &= ~(wanted[name] & (states[name] == PENDING))
            for parent in self._pipeline.nodes[name].parents:
                if name != target or parent not in free:
                    wanted[parent] = wanted.get(parent, False) | runs[name]
        return Quote(target, runs, is_repeat, is_open, is_untried, places, is_begun)

    def signal(self, quote: Quote, signal: Signal) -> Array | None:
        """A signal's cached value for each candidate, and NaN where it has yet to be run."""
        if signal.node not in quote.places:
            return None
        entries = self._indexes[signal.node].at(quote.places[signal.node])
        runs = [entry.run if entry.state != UNTRIED else None for entry in entries]
        return np.array([run.signals.get(signal, np.nan) if run else np.nan for run in runs])

    def price(self, quote: Quote, designs: Array, signals: Mapping[Signal, Array] | None = None) -> Array:
        """`signals` has upstream values, for costs that depend on them. By default it has the cached ones."""
        if signals is None:
            known = {signal: self.signal(quote, signal) for signal in self._priced_by}
            signals = {signal: values for signal, values in known.items() if values is not None}
        total, costs = np.zeros(len(designs)), self._situation.costs
        for name, runs in quote.runs.items():
            if runs.any():
                chosen = {signal: values[runs] for signal, values in signals.items()}
                done, is_held = np.array([entry[3:5] for entry in self._indexes[name].at(quote.places[name][runs])]).T
                total[runs] += costs.costs(name, designs[runs], chosen, done, is_held)
        return total

    def movable(self, quote: Quote) -> Array:
        """(candidates, parameters): what can change without giving up a cached output."""
        is_fixed = np.zeros((len(quote.is_open), self._space.size), bool)
        for name, runs in quote.runs.items():
            is_fixed |= (quote.is_begun[name] | (~runs & (name != quote.target)))[:, None] & self._masks[name]
        return np.asarray(self._masks[quote.target] & ~is_fixed)

    def splice(self, target: str, designs: Array, rng: np.random.Generator) -> Array:
        """Overwrite most designs in part with the lineage of a cached output, the nearest or a random one."""
        ancestors = [name for name in self._pipeline.lineage[target][:-1] if len(self.pool(name))]
        if not ancestors:
            return designs
        designs, count = designs.copy(), len(designs)
        is_spliced, takes_parents = rng.random(count) < 0.75, rng.random(count) < 0.6
        single, is_nearest = rng.integers(len(ancestors), size=count), rng.random(count) < 0.5
        is_held = np.zeros(designs.shape, bool)
        for position, name in reversed(list(enumerate(ancestors))):
            is_parent = name in self._pipeline.parents(target)
            rows = np.flatnonzero(is_spliced & np.where(takes_parents, is_parent, single == position))
            pool, mask = self.pool(name), self._masks[name]
            if len(pool) > _POOL:
                pool = np.concatenate([pool[-_POOL // 2 :], rng.choice(pool[: -_POOL // 2], _POOL // 2, replace=False)])
            own, theirs = (np.nan_to_num(self._space.to_unit(part)[:, mask], nan=-1) for part in (designs[rows], pool))
            # Two parents must agree on their common ancestors, so a part already taken weighs most.
            weights = is_nearest[rows, None] + 1e6 * is_held[rows][:, mask]
            distances = weights @ (theirs**2).T - 2 * (weights * own) @ theirs.T
            chosen = (distances + 1e-6 * rng.random(distances.shape)).argmin(1)
            designs[rows] = np.where(mask, pool[chosen], designs[rows])
            is_held[rows] |= mask
        return self._space.complete(self._space.at_last_level(designs), rng)

    def _expanded(self, name: str, entries: list[Entry]) -> list[Entry]:
        for way in self._ways:
            entries = way.expand(name, entries)
        return entries

    def _index(self, name: str, entries: list[Entry]) -> _Index:
        for plan, missing in self._situation.pending:
            if name in missing and not (plan.free and name == plan.target):
                entries += self._expanded(name, [Entry(self._space.design(plan.point), PENDING)])
        joined = b"".join([entry.design.tobytes() for entry in entries])  # Several times quicker than stacking.
        rows = np.frombuffer(joined).reshape(len(entries), self._space.size)
        states = np.array([entry.state for entry in entries], int)
        for way in self._ways:
            way.note(name, rows, states)
        hashes = row_hashes(rows, self._masks[name][None])[:, 0]
        # Of entries with one hash, a search finds the first: one under way, or else the most useful.
        order = np.append(np.lexsort((-states, states != PENDING, hashes)), len(rows))
        is_usable = (states == CACHED) | ((states == PENDING) & self._situation.may_wait)
        usable = np.flatnonzero(is_usable & (name != self._pipeline.objective)).tolist()
        pool = rows[sorted(usable, key=lambda position: entries[position].since)]
        paused = rows[(states == UNTRIED) & ~np.isin(hashes, hashes[states != UNTRIED])]
        hashes, states = np.append(hashes, np.uint64(0))[order], np.append(states, UNTRIED)[order]
        return _Index(hashes, states, order, [*entries, Entry(np.empty(0), UNTRIED)], pool, paused)
