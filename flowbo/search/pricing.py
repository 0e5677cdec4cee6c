"""The outputs that plans can build on, and the price of thousands of candidate plans at once."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from flowbo.model.costs import CostModel
from flowbo.model.observations import Observation, Observations, Signal, value_signals
from flowbo.pipeline.goals import WHOLE
from flowbo.pipeline.space import Array, row_hashes
from flowbo.search.items import Items
from flowbo.search.plans import Plan
from flowbo.storage.records import Record

# Plans under way, with the stages that each has yet to finish.
Pending: TypeAlias = Sequence[tuple[Plan, Sequence[str]]]

# A step that was passed has no output to build on, and nothing may be built on one that has broken a bound.
_NOTHING, _PASSED, _FAILED, _EVICTED, _PENDING, _CACHED, _BROKEN = range(7)
_POOL = 384


class _Entry(NamedTuple):
    """A setting of a node. A stepped one can go on from the steps that are `done`."""

    design: Array
    state: int
    run: Observation | None = None
    done: int = 0
    is_held: bool = False


@dataclass(frozen=True)
class _Index:
    """One node's settings, sorted by hash. The last entry stands for every setting that is not there."""

    hashes: Array
    states: Array
    runs: list[Observation | None]
    done: Array
    is_held: Array
    pool: Array
    paused: Array


@dataclass(frozen=True)
class Quote:
    """For each candidate: which stages it runs, whether that is a repeat, and whether it can be run at all.

    For each stepped node, `done` has the step from which it would go on. `is_begun` says whether a node's setting has
    had some of its steps or items.
    """

    target: str
    runs: dict[str, Array]
    is_repeat: Array
    is_open: Array
    is_untried: Array
    places: dict[str, Array]
    done: dict[str, Array]
    is_begun: dict[str, Array]


class Inventory:
    """Runs under way count as cached, since they are about to be."""

    def __init__(
        self,
        observations: Observations,
        costs: CostModel,
        pending: Pending,
        full: Collection[str],
        held: Mapping[str, Record],
        *,
        may_wait: bool,
    ) -> None:
        self._full, self._held = full, held
        self._observations, self._costs, self._pending, self._may_wait = observations, costs, pending, may_wait
        self._space, self._pipeline = self._observations.space, self._observations.pipeline
        self._order = {name: index for index, name in enumerate(self._pipeline.nodes)}
        self.masks = {name: self._space.mask(self._pipeline.columns(name)) for name in (*self._order, WHOLE)}
        self._stacked = np.array(list(self.masks.values()))
        self._reachable: set[str] = set()
        self.items = Items(observations, costs, self.masks)
        self._indexes = {name: self._index(name) for name in self._pipeline.nodes}
        self._signals: dict[Signal, Array] = {}
        variable = [node for node in self._pipeline.nodes.values() if node.is_measured or node.cost_arguments]
        parents = {parent for node in variable for parent in node.parents}
        latest = [run.record for parent in parents for run in self._observations.successes(parent)[-1:]]
        self._priced_by = [signal for record in latest for signal in value_signals(record.node, record.numbers)]

    def pool(self, name: str) -> Array:
        """The designs of a node's cached outputs, oldest first."""
        return self._indexes[name].pool

    def paused(self, name: str) -> Array:
        """The designs that would take a node's unfinished trainings to their last step, or under a trade-off to any."""
        return self._indexes[name].paused

    def reached(self, name: str, design: Array) -> int:
        """The furthest step of a design's training. A stage that cannot resume has to start again all the same."""
        index = self._indexes[name]
        run = index.runs[self.quote(name, design[None]).places[name][0]]
        return self._observations.history.training(run.record.call).reached if run else 0

    def quote(self, target: str, designs: Array, redraw: Collection[str] = (), free: Collection[str] = ()) -> Quote:
        """A design that is cached already is run again from the nodes in `redraw`, if there are any."""
        members = self._pipeline.needed(target, free)
        hashes = row_hashes(designs, self._stacked[[self._order[name] for name in members]])
        places, states = {}, {}
        for position, name in enumerate(members):
            index = self._indexes[name]
            found = np.searchsorted(index.hashes[:-1], hashes[:, position])
            places[name] = np.where(index.hashes[found] == hashes[:, position], found, -1)
            states[name] = index.states[places[name]]
        if free:
            states[target] = np.full(len(designs), _NOTHING)
        ends = self._pipeline.ends if target == WHOLE else (target,)
        is_new = {name: states[name] == _NOTHING for name in ends}
        is_blocked = np.any([state == _BROKEN for state in states.values()], 0) | self.items.is_closed(members, designs)
        is_blocked |= np.any([states[name] == _FAILED for name in ends], 0)
        is_untried = np.any(list(is_new.values()), 0) & ~is_blocked
        is_repeat = (
            np.all([np.isin(states[name], (_CACHED, _EVICTED)) for name in ends], 0) & ~is_blocked & bool(redraw)
        )
        is_open, runs = is_untried | is_repeat, {}
        wanted = {name: (is_untried & is_new[name]) | is_repeat for name in ends}
        for name in reversed(members):
            is_redrawn = is_repeat & any(member in redraw for member in self._pipeline.lineage[name])
            runs[name] = wanted[name] & ((states[name] < _PENDING) | is_redrawn)
            is_untried = is_untried & ~(runs[name] & (states[name] == _FAILED))
            is_open = is_open & ~(runs[name] & ((states[name] == _FAILED) | (name in self._full)))
            if not self._may_wait:
                is_open &= ~(wanted[name] & (states[name] == _PENDING))
            for parent in self._pipeline.nodes[name].parents:
                if name != target or parent not in free:
                    wanted[parent] = wanted.get(parent, False) | runs[name]
        done = {name: self._indexes[name].done[places[name]] for name in members if name in self._pipeline.steps}
        is_begun = {name: places[name] >= 0 for name in done}
        for name, counts in self.items.counts(members, designs).items():
            is_begun[name] = is_begun.get(name, False) | (counts > 0)
        return Quote(target, runs, is_repeat, is_open, is_untried, places, done, is_begun)

    def signal(self, quote: Quote, signal: Signal) -> Array | None:
        """A signal's cached value for each candidate, and NaN where it has yet to be run."""
        if signal.node not in quote.places:
            return None
        if signal not in self._signals:
            index = self._indexes[signal.node]
            values = [run.signals.get(signal, np.nan) if run else np.nan for run in index.runs]
            self._signals[signal] = np.where(index.states == _NOTHING, np.nan, values)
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
                index, places = self._indexes[name], quote.places[name][runs]
                total[runs] += self._costs.costs(name, designs[runs], chosen, index.done[places], index.is_held[places])
        return total

    def price_in_full(self, quote: Quote, designs: Array) -> Array:
        """The price of all that it takes to measure each design: with an Each, of every item that is left."""
        prices = self.price(quote, designs)
        return prices if self._pipeline.each is None else np.maximum(prices, self.items.remaining(designs))

    def movable(self, quote: Quote) -> Array:
        """(candidates, parameters): what can change without giving up a cached output."""
        is_held = np.zeros((len(quote.is_open), self._space.size), bool)
        target = quote.target
        for name, runs in quote.runs.items():
            if name != target:
                is_held |= ~runs[:, None] & self.masks[name]
        for name, is_begun in quote.is_begun.items():
            is_held |= is_begun[:, None] & self.masks[name]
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
            is_parent = name in self._pipeline.parents(target)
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
        entries = self._entries(name)
        for plan, missing in self._pending:
            if name in missing and not (plan.free and name == plan.target):
                entries.append(_Entry(self._space.design(plan.point), _PENDING))
        if self._pipeline.each is not None:
            had = (_CACHED, _PENDING, *([_EVICTED] if name in self._pipeline.ends else []))
            self.items.note(name, [entry.design for entry in entries if entry.state in had])
        if name in self._pipeline.steps:
            further = self._further_steps(name, entries)
            entries = [entry for entry in entries if entry.state != _PASSED] + further
        rows = np.array([entry.design for entry in entries]).reshape(len(entries), self._space.size)
        kinds, done = (np.array([entry[part] for entry in entries], int) for part in (1, 3))
        hashes = row_hashes(rows, self.masks[name][None])[:, 0]
        # Of entries with one hash, a search finds the first: one under way, or else the most useful.
        order = np.lexsort((-kinds, kinds != _PENDING, hashes))
        ordered = [*[entries[position] for position in order], _Entry(np.empty(0), _NOTHING)]
        is_usable = (kinds == _CACHED) | ((kinds == _PENDING) & self._may_wait)
        is_paused = kinds == _NOTHING
        if name in self._pipeline.steps and not self._pipeline.has_trade_off:
            is_paused &= rows[:, self._space.step_index[name]] == self._pipeline.steps[name].high
        return _Index(
            np.append(hashes[order], np.uint64(0)),
            np.append(kinds[order], _NOTHING),
            [entry.run for entry in ordered],
            np.append(done[order], 0),
            np.array([entry.is_held for entry in ordered]),
            rows[is_usable],
            rows[is_paused],
        )

    def _entries(self, name: str) -> list[_Entry]:
        history, entries = self._observations.history, []
        latest = {run.record.call.key: run for run in self._observations.of(name) if run.inside}
        for call_key, run in latest.items():
            record, state = run.record, _FAILED
            if record.is_imported:
                if name not in self._pipeline.ends:
                    continue
                state = _EVICTED
            elif not all(history.by_id[parent].key in self._reachable for parent in record.call.parents.values()):
                continue
            elif head := record if record.status == "ok" else history.head(call_key):
                self._reachable.add(head.key)
                run = self._observations.get(head)
                state = _CACHED if head.key in history.receipts else _EVICTED if head is record else _FAILED
                if record.call.step is not None and not record.is_end and (state != _CACHED or not run.is_usable):
                    state = _PASSED
                elif self._pipeline.breaks_bound(name, head.reading):
                    state = _BROKEN
            entries.append(_Entry(run.design, state, run))
        return entries

    def _further_steps(self, name: str, entries: list[_Entry]) -> list[_Entry]:
        """For each training, an entry for each rung: where it would go on from, or that it cannot get there."""
        history, index = self._observations.history, self._space.step_index[name]
        rungs, further = self._pipeline.steps[name].rungs, []

        def at(design: Array, rung: int) -> Array:
            return np.where(np.arange(len(design)) == index, rung, design)

        mask = self.masks[name] & (np.arange(self._space.size) != index)
        busy = [entry.design for entry in entries if entry.state == _PENDING]
        further += [_Entry(at(design, rung), _FAILED) for design in busy for rung in rungs]
        latest = {entry.run.record.call.training: entry for entry in entries if entry.run}
        for key, (design, _, run, *_) in latest.items():
            if (training := history.trainings.get(key)) is None or any(
                np.array_equal(design[mask], other[mask], equal_nan=True) for other in busy
            ):
                continue
            checkpoint = training.checkpoint(rungs[-1], history.receipts, self._held.get(key))
            done = checkpoint.call.step or 0 if checkpoint else 0
            # A stage that resumes never repeats a step, so it ends where its checkpoint was given up.
            is_over = training.end is not None or (training.can_resume and not done)
            for rung in rungs:
                if is_over or training.failure(rung) or rung <= training.reached < rungs[-1] or rung < done:
                    further.append(_Entry(at(design, rung), _FAILED))
                else:
                    further.append(_Entry(at(design, rung), _NOTHING, run, done, key in self._held))
        return further
