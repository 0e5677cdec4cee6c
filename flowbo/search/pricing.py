"""The outputs that plans can build on, and the price of thousands of candidate plans at once."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from flowbo.model.costs import CostModel
from flowbo.model.observations import Observation, Observations, Signal, value_signals
from flowbo.pipeline.space import Array, row_hashes
from flowbo.search.plans import Plan, needed_nodes

# Plans under way, with the stages that each has yet to finish.
Pending: TypeAlias = Sequence[tuple[Plan, Sequence[str]]]

_NOTHING, _FAILED, _EVICTED, _PENDING, _CACHED = range(5)
_POOL = 384


@dataclass(frozen=True)
class _Index:
    """One node's settings, sorted by hash. The last entry stands for every setting that is not there."""

    hashes: Array
    states: Array
    runs: list[Observation | None]
    pool: Array


@dataclass(frozen=True)
class Quote:
    """For each candidate: which stages it runs, whether that is a repeat, and whether it can be run at all."""

    runs: dict[str, Array]
    is_repeat: Array
    is_open: Array
    is_untried: Array
    places: dict[str, Array]


class Inventory:
    """Runs under way count as cached, since they are about to be."""

    def __init__(self, observations: Observations, costs: CostModel, pending: Pending, *, may_wait: bool) -> None:
        self._observations, self._costs, self._pending, self._may_wait = observations, costs, pending, may_wait
        self._space, self._pipeline = self._observations.space, self._observations.pipeline
        self._order = {name: index for index, name in enumerate(self._pipeline.nodes)}
        self.masks = {name: self._space.mask(self._pipeline.columns(name)) for name in self._pipeline.nodes}
        self._stacked = np.array(list(self.masks.values()))
        self._reachable: set[str] = set()
        self._indexes = {name: self._index(name) for name in self._pipeline.nodes}
        self._signals: dict[Signal, Array] = {}
        variable = [node for node in self._pipeline.nodes.values() if node.is_measured or node.cost_arguments]
        parents = {parent for node in variable for parent in node.parents}
        latest = [run.record for parent in parents for run in self._observations.successes(parent)[-1:]]
        self._priced_by = [signal for record in latest for signal in value_signals(record.node, record.numbers)]

    def pool(self, name: str) -> Array:
        """The designs of a node's cached outputs, oldest first."""
        return self._indexes[name].pool

    def quote(self, target: str, designs: Array, redraw: Collection[str] = (), free: Collection[str] = ()) -> Quote:
        """A design that is cached already is run again from the nodes in `redraw`, if there are any."""
        members = needed_nodes(self._pipeline, target, free)
        hashes = row_hashes(designs, self._stacked[[self._order[name] for name in members]])
        places, states = {}, {}
        for position, name in enumerate(members):
            index = self._indexes[name]
            found = np.searchsorted(index.hashes[:-1], hashes[:, position])
            places[name] = np.where(index.hashes[found] == hashes[:, position], found, -1)
            states[name] = index.states[places[name]]
        if free:
            states[target] = np.full(len(designs), _NOTHING)
        is_untried = states[target] == _NOTHING
        is_repeat = np.isin(states[target], (_CACHED, _EVICTED)) & bool(redraw)
        is_open, wanted, runs = is_untried | is_repeat, {target: is_untried | is_repeat}, {}
        for name in reversed(members):
            is_redrawn = is_repeat & any(member in redraw for member in self._pipeline.lineage[name])
            runs[name] = wanted[name] & ((states[name] < _PENDING) | is_redrawn)
            is_untried = is_untried & ~(runs[name] & (states[name] == _FAILED))
            is_open = is_open & ~(runs[name] & (states[name] == _FAILED))
            if not self._may_wait:
                is_open &= ~(wanted[name] & (states[name] == _PENDING))
            for parent in self._pipeline.nodes[name].parents:
                if name != target or parent not in free:
                    wanted[parent] = wanted.get(parent, False) | runs[name]
        return Quote(runs, is_repeat, is_open, is_untried, places)

    def signal(self, quote: Quote, signal: Signal) -> Array | None:
        """A signal's cached value for each candidate, and NaN where it has yet to be run."""
        if signal.node not in quote.places:
            return None
        if signal not in self._signals:
            runs = self._indexes[signal.node].runs
            self._signals[signal] = np.array([run.signals.get(signal, np.nan) if run else np.nan for run in runs])
        return self._signals[signal][quote.places[signal.node]]

    def price(self, quote: Quote, designs: Array, signals: Mapping[Signal, Array] | None = None) -> Array:
        """`signals` has upstream values, for costs that depend on them. By default it has the cached ones."""
        if signals is None:
            known = {signal: self.signal(quote, signal) for signal in self._priced_by}
            signals = {signal: values for signal, values in known.items() if values is not None}
        total = np.zeros(len(designs))
        for name, runs in quote.runs.items():
            if runs.any():
                chosen = {signal: values[runs] for signal, values in signals.items()}
                total[runs] += self._costs.costs(name, designs[runs], chosen)
        return total

    def movable(self, quote: Quote) -> Array:
        """(candidates, parameters): what can change without giving up a cached output."""
        is_held = np.zeros((len(quote.is_open), self._space.size), bool)
        target = next(iter(quote.runs))
        for name, runs in quote.runs.items():
            if name != target:
                is_held |= ~runs[:, None] & self.masks[name]
        return self.masks[target] & ~is_held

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
            is_parent = name in self._pipeline.nodes[target].parents
            rows = np.flatnonzero(is_spliced & np.where(takes_parents, is_parent, single == position))
            pool, mask = self.pool(name), self.masks[name]
            if len(pool) > _POOL:
                pool = np.concatenate([pool[-_POOL // 2 :], rng.choice(pool[: -_POOL // 2], _POOL // 2, replace=False)])
            own, theirs = (np.nan_to_num(self._space.to_unit(part)[:, mask], nan=-1) for part in (designs[rows], pool))
            # Two parents must agree on their common ancestors, so a part already taken weighs most.
            weights = is_nearest[rows, None] + 1e6 * is_held[rows][:, mask]
            distances = weights @ (theirs**2).T - 2 * (weights * own) @ theirs.T
            chosen = (distances + 1e-6 * rng.random(distances.shape)).argmin(1)
            designs[rows] = np.where(mask, pool[chosen], designs[rows])
            is_held[rows] |= mask
        return self._space.complete(designs, rng)

    def _index(self, name: str) -> _Index:
        history = self._observations.history
        runs: list[Observation | None] = []
        designs, states = [], []
        latest = {run.record.call.key: run for run in self._observations.of(name) if run.inside}
        for call_key, run in latest.items():
            record, state = run.record, _FAILED
            if record.is_imported:
                if name != self._pipeline.objective:
                    continue
                state = _EVICTED
            elif not all(history.by_id[parent].key in self._reachable for parent in record.call.parents.values()):
                continue
            elif head := record if record.status == "ok" else history.head(call_key):
                self._reachable.add(head.key)
                run = self._observations.get(head)
                state = _CACHED if head.key in history.receipts else _EVICTED if head is record else _FAILED
            runs.append(run)
            designs.append(run.design)
            states.append(state)
        for plan, missing in self._pending:
            if name in missing and not (plan.free and name == plan.target):
                runs.append(None)
                designs.append(self._space.design(plan.point))
                states.append(_PENDING)
        rows, kinds = np.array(designs).reshape(len(designs), self._space.size), np.array(states, int)
        hashes = row_hashes(rows, self.masks[name][None])[:, 0]
        # Of entries with one hash, a search finds the first: one under way, or else the most useful.
        order = np.lexsort((-kinds, kinds != _PENDING, hashes))
        is_usable = (kinds == _CACHED) | ((kinds == _PENDING) & self._may_wait)
        return _Index(
            np.append(hashes[order], np.uint64(0)),
            np.append(kinds[order], _NOTHING),
            [*[runs[position] for position in order], None],
            rows[is_usable],
        )
