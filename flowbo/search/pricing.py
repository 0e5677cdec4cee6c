"""The outputs that plans can build on, and the price of thousands of candidate plans at once."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from flowbo.history.records import Record
from flowbo.model.costs import CostModel
from flowbo.model.observations import Signal
from flowbo.pipeline.goals import WHOLE
from flowbo.pipeline.space import Array, row_hashes
from flowbo.search.plans import Plan
from flowbo.search.stock import BARRED, BROKEN, CACHED, EVICTED, PENDING, UNTRIED, Entry, Stock, Tally

# A splice chooses among at most so many of a node's cached outputs.
_POOL = 384


@dataclass(frozen=True)
class _Index:
    """One node's entries, sorted by the hash of their designs so that many designs can be looked up at once.

    `hashes` and `states` are in sorted order, and `order` gives each one's position in `entries`. The last of each
    stands for all designs that have no entry. `pool` and `paused` are what the methods of those names return.
    """

    hashes: Array
    states: Array
    order: Array
    entries: list[Entry]
    pool: Array
    paused: Array

    def at(self, places: Array) -> list[Entry]:
        """Return the entries at some positions of the sorted order."""
        return [self.entries[position] for position in self.order[places].tolist()]


@dataclass(frozen=True)
class Quote:
    """What each of many candidate plans would run. Every array has the shape (candidates,).

    Attributes:
        target: The node that the plans end in.
        runs: By node, whether the plan runs it.
        is_repeat: Whether the plan draws a noisy result again.
        is_open: Whether the plan can be run now.
        is_untried: Whether the plan would give a new result, now or once workers are free.
        places: By node, the position of the plan's entry in the node's index, or -1.
        is_begun: By node, whether it has had some parts of the plan's setting.
    """

    target: str
    runs: dict[str, Array]
    is_repeat: Array
    is_open: Array
    is_untried: Array
    places: dict[str, Array]
    is_begun: dict[str, Array]


class Inventory:
    """An index of the stock for one decision. Runs under way count as cached, since they are about to be.

    Args:
        pending: The plans under way, with the stages that each has yet to finish.
        held: By training, the record at which a stage is waiting to go on.
        full: The nodes for which no plan is wanted now.
        may_wait: Whether a plan may queue behind an output that is still being computed.
    """

    def __init__(
        self,
        stock: Stock,
        costs: CostModel,
        pending: Sequence[tuple[Plan, Sequence[str]]],
        held: Mapping[str, Record],
        full: Collection[str],
        may_wait: bool,
    ) -> None:
        observations = stock.observations
        self._space, self._pipeline, self._masks = observations.space, observations.pipeline, observations.space.masks
        self._costs, self._full, self._may_wait = costs, full, may_wait
        self.tally = Tally(observations)
        self._indexes: dict[str, _Index] = {}
        for name, entries in stock.entries(held).items():
            for plan, missing in pending:
                if name in missing and not (plan.free and name == plan.target):
                    entries += stock.with_rungs(name, [Entry(self._space.design(plan.point), PENDING)])
            self._indexes[name] = self._index(name, entries)
        # The signals that some cost depends on.
        variable = [
            node for node in self._pipeline.nodes.values() if costs.is_learned(node.name) or node.cost_arguments
        ]
        parents = {parent for node in variable for parent in node.parents}
        self._priced_by = [
            signal for parent in parents for run in observations.successes(parent)[-1:] for signal in run.shape
        ]

    def pool(self, name: str) -> Array:
        """Return the designs of a node's cached outputs, oldest first. The objective has none to build on."""
        return self._indexes[name].pool

    def paused(self, name: str) -> Array:
        """Return the designs (count, parameters) at which a node can go on with a training."""
        return self._indexes[name].paused

    def entry(self, name: str, design: Array) -> Entry:
        """Return a node's entry at a design (parameters,), which is a blank UNTRIED one if it has none."""
        return self._indexes[name].at(self.quote(name, design[None]).places[name])[0]

    def quote(self, target: str, designs: Array, redraw: Collection[str] = (), free: Collection[str] = ()) -> Quote:
        """Work out which stages a plan would run that ends in `target`, for each of designs (count, parameters).

        A design that is cached already is run again from the noisy nodes in `redraw`, if there are any. The target's
        parents in `free` are not run, since a chosen value stands in for each.
        """
        members = self._pipeline.needed(target, free)
        hashes = row_hashes(designs, np.array([self._masks[name] for name in members]))
        places, states, is_begun = {}, {}, {}
        is_blocked = np.zeros(len(designs), bool)
        for position, name in enumerate(members):
            index = self._indexes[name]
            found = np.searchsorted(index.hashes[:-1], hashes[:, position])
            places[name] = np.where(index.hashes[found] == hashes[:, position], found, -1)
            states[name] = index.states[places[name]]
            is_begun[name], is_closed = self.tally.status(name, designs, places[name] >= 0)
            is_blocked |= is_closed
        if free:
            states[target] = np.full(len(designs), UNTRIED)

        ends = self._pipeline.ends if target == WHOLE else (target,)
        is_new = {name: states[name] == UNTRIED for name in ends}
        is_blocked |= np.any([state == BROKEN for state in states.values()], 0)
        is_blocked |= np.any([states[name] == BARRED for name in ends], 0)
        is_blocked |= ~self._space.runs(target, designs)
        is_untried = np.any(list(is_new.values()), 0) & ~is_blocked
        is_repeat = np.all([np.isin(states[name], (CACHED, EVICTED)) for name in ends], 0) & ~is_blocked & bool(redraw)
        is_open = is_untried | is_repeat

        # Going up the graph, a stage runs if its output is wanted and is not to be had.
        is_wanted = {name: (is_untried & is_new[name]) | is_repeat for name in ends}
        runs = {}
        for name in reversed(members):
            is_redrawn = is_repeat & any(member in redraw for member in self._pipeline.lineage[name])
            is_wanted[name] = is_wanted[name] & self._space.runs(name, designs)
            runs[name] = is_wanted[name] & ((states[name] < PENDING) | is_redrawn)
            is_barred = states[name] == BARRED
            is_untried = is_untried & ~(runs[name] & is_barred)
            is_open = is_open & ~(runs[name] & (is_barred | (name in self._full)))
            if not self._may_wait:
                is_open &= ~(is_wanted[name] & (states[name] == PENDING))
            for parent in self._pipeline.nodes[name].parents:
                if name != target or parent not in free:
                    is_wanted[parent] = is_wanted.get(parent, False) | runs[name]
        return Quote(target, runs, is_repeat, is_open, is_untried, places, is_begun)

    def signal(self, quote: Quote, signal: Signal) -> Array | None:
        """Return a signal's cached value (candidates,), with NaN where it has yet to be run.

        Returns None if the quoted plans do not need its node.
        """
        if signal.node not in quote.places:
            return None
        entries = self._indexes[signal.node].at(quote.places[signal.node])
        runs = [entry.run if entry.state != UNTRIED else None for entry in entries]
        return np.array([run.signals.get(signal, np.nan) if run else np.nan for run in runs])

    def price(self, quote: Quote, designs: Array, signals: Mapping[Signal, Array] | None = None) -> Array:
        """Return the cost (candidates,) of the stages that each quoted design would run.

        `signals` has upstream values, for costs that depend on them. By default it has the cached ones.
        """
        if signals is None:
            known = {signal: self.signal(quote, signal) for signal in self._priced_by}
            signals = {signal: values for signal, values in known.items() if values is not None}
        total = np.zeros(len(designs))
        for name, runs in quote.runs.items():
            if runs.any():
                chosen = {signal: values[runs] for signal, values in signals.items()}
                entries = self._indexes[name].at(quote.places[name][runs])
                done, is_held = np.array([(entry.done, entry.is_held) for entry in entries]).T
                total[runs] += self._costs.costs(name, designs[runs], chosen, done, is_held)
        return total

    def remaining(self, designs: Array, items: Array | None = None) -> Array:
        """Return what the items of an Each cost (count,) that each design's setting lacks. With no Each, that is 0.

        With `items` (count,), a setting is to have only so many.
        """
        pipeline, total = self._pipeline, np.zeros(len(designs))
        if not pipeline.each:
            return total
        designs = self._space.at_last_steps(designs)
        is_needed = {name: np.full(len(designs), name in pipeline.ends) for name in pipeline.nodes}
        for name, node in reversed(list(pipeline.nodes.items())):
            runs = self.tally.lacking(name, designs)
            if items is not None and pipeline.runs_per_result(name) > 1:
                runs = np.maximum(runs - (self._space.items - items), 0)
            runs = runs * is_needed[name]
            total += runs * np.nan_to_num(self._costs.costs(name, designs), posinf=0)
            for parent in node.parents:
                is_needed[parent] |= runs > 0
        # A failure counts as one more item, which could leave less than nothing.
        return np.maximum(total, 0)

    def movable(self, quote: Quote) -> Array:
        """Mark (candidates, parameters) what can change in each quoted design without giving up a cached output."""
        is_fixed = np.zeros((len(quote.is_open), self._space.size), bool)
        for name, runs in quote.runs.items():
            is_reused = ~runs & (name != quote.target)
            is_fixed |= (quote.is_begun[name] | is_reused)[:, None] & self._masks[name]
        return self._masks[quote.target] & ~is_fixed

    def splice(self, target: str, designs: Array, rng: np.random.Generator) -> Array:
        """Return designs of which most have taken over the parameters of a cached output of the target's ancestors.

        The output is the nearest or a random one. The result may break rules.
        """
        ancestors = [name for name in self._pipeline.lineage[target][:-1] if len(self.pool(name))]
        if not ancestors:
            return designs
        designs, count = designs.copy(), len(designs)
        # A design takes an output of every parent, or else of a single ancestor.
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

    def _index(self, name: str, entries: list[Entry]) -> _Index:
        """Sort a node's entries into an index, and count them in the tally."""
        joined = b"".join([entry.design.tobytes() for entry in entries])  # Several times quicker than stacking.
        rows = np.frombuffer(joined).reshape(len(entries), self._space.size)
        states = np.array([entry.state for entry in entries], int)
        self.tally.note(name, rows, states)
        hashes = row_hashes(rows, self._masks[name][None])[:, 0]
        # Of entries with one hash, a search finds the first: one under way, or else the most useful.
        order = np.append(np.lexsort((-states, states != PENDING, hashes)), len(rows))
        is_usable = (states == CACHED) | ((states == PENDING) & self._may_wait)
        usable = np.flatnonzero(is_usable & (name != self._pipeline.objective)).tolist()
        pool = rows[sorted(usable, key=lambda position: entries[position].since)]
        paused = rows[(states == UNTRIED) & ~np.isin(hashes, hashes[states != UNTRIED])]
        hashes, states = np.append(hashes, np.uint64(0))[order], np.append(states, UNTRIED)[order]
        return _Index(hashes, states, order, [*entries, Entry(np.empty(0), UNTRIED)], pool, paused)
