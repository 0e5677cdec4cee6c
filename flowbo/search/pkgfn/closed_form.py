"""p-KGFN on the fast path: for each node, find the plan with the most gain for its cost."""

from __future__ import annotations

from functools import partial

import numpy as np
import torch

from flowbo.model.failures import WORTH_TRYING
from flowbo.model.observations import Signal
from flowbo.model.process import MAX_POINTS
from flowbo.pipeline.space import Array, distinct
from flowbo.search.fitted import FittedModel
from flowbo.search.maximise import Effort, best_first, refine
from flowbo.search.offers import Offer, best_offer
from flowbo.search.pkgfn.gain import Gain
from flowbo.search.plans import Plan
from flowbo.search.settings import Settings
from flowbo.storage.records import Reason

# Users get the best measured configuration, so measuring a better one is a gain in itself.
_MEASURING = 0.3
_REUSING_DESIGNS = 32
_DOWNSTREAM_RUNS, _MOST_THINNING = 200, 5
_EFFORT = Effort(leaders=4, children=10, rounds=3, shrink=0.4, reach=0.12)
# Candidates that score less than this share of another node's best are not worth refining.
_HOPELESS = 0.1
_EDGE_WIDTH, _EDGE_DISCOUNT, _EDGE_DISTANCE = 0.12, 0.6, 0.2
_CHECKED = 12


class ClosedForm:
    def __init__(self, _: str) -> None:
        self.settings = Settings(corrections=frozenset({"doubt"}))

    def choose(self, model: FittedModel, allowance: float) -> Plan | None:
        offers: list[Offer] = []
        for name, layout in model.network.layouts.items():
            if (layout.is_modelled or name == model.situation.pipeline.objective) and model.target in (None, name):
                offers += _TargetSearch(
                    model, name, allowance, max([offer.score for offer in offers], default=0)
                ).offers()
        return best_offer(offers)


class _TargetSearch:
    """`rival` is the best score of the nodes that were searched before."""

    def __init__(self, model: FittedModel, name: str, allowance: float, rival: float) -> None:
        self._model, self._name, self._rival = model, name, rival
        self._allowance, self._space, self._rng = allowance, model.space, model.rng
        self._layout = self._model.network.layouts[name]
        self._node = model.situation.pipeline.nodes[name]
        self._gain: Gain | None = None

    def offers(self) -> list[Offer]:
        """The best plan on real outputs, the best that pays for new ones, and the best on free inputs."""
        model, name, contenders = self._model, self._name, self._model.contenders
        own_costs = model.situation.costs.costs(name, contenders)
        if not callable(self._node.declared.cost) and own_costs.min() > 2 * self._allowance:
            return []
        designs = np.concatenate([contenders, self._space.sample(32, self._rng)])
        if self._node.parents:
            spliced = model.situation.inventory.splice(
                name, np.concatenate([designs, contenders, np.tile(contenders[0], (32, 1))]), self._rng
            )
            designs = np.concatenate([contenders[:1], spliced[self._space.allowed(spliced)]])
        designs = distinct(designs, model.situation.inventory.masks[name])
        if self._layout.is_modelled:
            self._gain = Gain(self._model.network, name, self._thinned(self._with_reuse(designs)))
        offers = self._search(designs, {})
        free = model.free_ranges(name)
        if free and self._gain is not None:
            signals = model.node_inputs(name, designs, model.situation.inventory.quote(name, designs), {})[1]
            lows, highs = np.array(list(free.values()), float).T
            likely = np.clip(np.column_stack([signals[Signal(parent)] for parent in free]), lows, highs)
            values = np.where(
                self._rng.random((len(designs), 1)) < 0.6, likely, self._rng.uniform(lows, highs, likely.shape)
            )
            offers += self._search(np.hstack([designs, values]), free)
        return offers

    def _with_reuse(self, designs: Array) -> Array:
        """The contenders, and the most promising designs on cached outputs, whose gain is otherwise missed."""
        model = self._model
        if not self._node.parents:
            return model.contenders
        chance = model.failures.chance(designs)
        promise = model.improvement(designs, model.maximiser[1]) * chance
        leading = best_first(promise)[:_REUSING_DESIGNS]
        return distinct(np.concatenate([model.contenders, designs[leading[chance[leading] >= WORTH_TRYING]]]))

    def _thinned(self, designs: Array) -> Array:
        """Each design is pushed through every later process, so the more runs those have, the fewer are kept."""
        later, observations = self._model.situation.pipeline.descendants[self._name], self._model.observations
        runs = sum(
            min(len(observations.of(signal.node)), MAX_POINTS)
            for signal in self._model.network.processes
            if signal.node in later
        )
        return designs[:: min(1 + runs // _DOWNSTREAM_RUNS, _MOST_THINNING)]

    def _search(self, rows: Array, free: dict[str, tuple[float, float]]) -> list[Offer]:
        size, score = self._space.size, partial(self._score, free=free)
        scored = score(rows)
        if scored[:, 0].max() >= _HOPELESS * self._rival:
            rows, scored = refine(score, rows, scored, partial(self._move, free=free), _EFFORT)
        scores, gains, costs, is_repeat = scored.T
        offers: list[Offer] = []
        for index in _finalists(scores, costs):
            plan = Plan(
                self._space.point(rows[index, :size]),
                Reason("gain", self._name),
                dict(zip(free, rows[index, size:].tolist(), strict=True)),
                self._layout.noisy if is_repeat[index] else frozenset(),
            )
            is_new_kind = not offers or abs(costs[index] - offers[0].cost) > 0.2 * offers[0].cost
            if is_new_kind and len(offers) < 2 and self._model.situation.accepts(plan):
                offers.append(Offer(plan, *[float(part[index]) for part in (gains, costs, scores)]))
        return offers

    def _move(self, rows: Array, reach: float, free: dict[str, tuple[float, float]]) -> Array:
        """Only in the coordinates that give up no cached output."""
        inventory, size = self._model.situation.inventory, self._space.size
        movable = inventory.movable(inventory.quote(self._name, rows[:, :size], self._layout.noisy, free))
        can_move = movable.any(1) | bool(free)
        rows, (lows, highs) = rows[can_move], np.array(list(free.values()), float).reshape(-1, 2).T
        moved = self._space.perturb(rows[:, :size], reach, movable[can_move], self._rng)
        values = rows[:, size:] + reach * (highs - lows) * self._rng.normal(size=(len(rows), len(free)))
        return np.hstack([moved, np.clip(values, lows, highs)])[self._space.allowed(moved)]

    def _score(self, rows: Array, free: dict[str, tuple[float, float]]) -> Array:
        """For rows of a design and free values, the columns: score, gain, cost, and whether it is a repeat."""
        model, name = self._model, self._name
        designs, values = rows[:, : self._space.size], rows[:, self._space.size :]
        quote = model.situation.inventory.quote(name, designs, self._layout.noisy, free)
        inputs, signals = model.node_inputs(name, designs, quote, dict(zip(free, values.T, strict=True)))
        costs = model.situation.inventory.price(quote, designs, signals)
        is_open = quote.is_open & model.situation.affordable(costs, self._allowance)
        gains = np.zeros(len(rows))
        if is_open.any():
            if self._gain is not None:
                gains[is_open] = self._gain(inputs[torch.from_numpy(is_open)]).numpy()
            if name == model.situation.pipeline.objective and not free and model.incumbent:
                gains[is_open] += _MEASURING * model.improvement(designs[is_open], model.incumbent[1])
            if self._layout.is_modelled:
                processes = [model.network.processes[signal] for signal in self._layout.signals]
                gains *= np.max([process.novelty(inputs).numpy() for process in processes], 0)
        movable = model.situation.inventory.movable(quote)
        weights = model.failures.weight(designs, model.situation.pipeline.lineage[name]) * self._edge_weights(
            designs, movable
        )
        prices = np.maximum(costs, model.situation.least_cost)
        if name in model.neglected:
            # It can take many runs of a cheap node before any one shows a gain, which one step ahead cannot see.
            weights *= np.maximum(model.situation.whole_cost / prices, 1) ** 2
        scores = np.nan_to_num(gains) * weights / prices
        return np.column_stack([np.where(is_open, scores, -np.inf), gains, costs, quote.is_repeat])

    def _edge_weights(self, designs: Array, movable: Array) -> Array:
        """A process is least sure at the ends of a range, and would spend dear runs on far corners.

        So a new value near an end counts for less, unless the maximiser is near that end too.
        """
        space = self._space
        units, best = space.to_unit(designs), space.to_unit(self._model.maximiser[0][None])
        is_fine = np.array([not axis.is_choice and axis.count > 1 / _EDGE_WIDTH for axis in space.axes], bool)
        nearness = np.clip(1 - np.minimum(units, 1 - units) / _EDGE_WIDTH, 0, 1)
        remoteness = np.clip(np.abs(units - best) / _EDGE_DISTANCE, 0, 1)
        return np.prod(1 - _EDGE_DISCOUNT * np.nan_to_num(nearness * remoteness) * (movable & is_fine), 1)


def _finalists(scores: Array, costs: Array) -> list[int]:
    """The best few, and the best at another price, which is shown as the alternative."""
    order = best_first(scores)
    order = order[scores[order] >= 0]
    if not len(order):
        return []
    other = order[np.abs(costs[order] - costs[order[0]]) > 0.2 * costs[order[0]]]
    return [*order[:_CHECKED], *other[:1]]
