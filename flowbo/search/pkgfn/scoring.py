"""Scores candidate plans, and takes the best of them.

A plan's score is its corrected gain, weighed by the chance of success, and divided by its cost.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from flowbo.history.records import Reason
from flowbo.model.observations import Signal
from flowbo.pipeline.space import Array, row_hashes
from flowbo.search.corrections import Candidates, Corrector
from flowbo.search.fitted import FittedModel
from flowbo.search.maximise import best_first
from flowbo.search.plans import Offer, Plan
from flowbo.search.pricing import Quote

_CHECKED = 12
# Where a node has no process, plans this close in their features are taken to tell much the same.
_REACH = 0.15


class Scorer:
    """Scores plans that end in one node. A plan is a row: its design, and then a value for each parent in `free`.

    Args:
        gain: Maps the node's inputs (count, d) to gains (count,). It is None for a node with nothing to learn.
        allowance: The most that a plan may cost.
        free: The range of each parent for which a chosen value stands in.

    Attributes:
        free_ends: The low and the high ends (2, parents) of those ranges.
    """

    def __init__(
        self,
        model: FittedModel,
        name: str,
        gain: Callable[[Tensor], Tensor] | None,
        allowance: float,
        free: Mapping[str, tuple[float, float]],
    ) -> None:
        self.model, self.name, self.free = model, name, list(free)
        self.free_ends = np.array(list(free.values()), float).reshape(-1, 2).T
        self._noisy = model.network.layouts[name].noisy
        self._gain, self._allowance = gain, allowance
        self._corrector = Corrector(model, name, is_free=bool(free))

    def quote(self, designs: Array) -> Quote:
        return self.model.situation.inventory.quote(self.name, designs, self._noisy, self.free)

    def __call__(self, rows: Array, known_gains: Array | None = None) -> Array:
        """Return the scores of rows (count, width) as an array (count, 4), using `known_gains` (count,) if given.

        Its columns are the score, which is minus infinity if the plan cannot run, the corrected gain, the cost, and
        whether the plan is a repeat.
        """
        model, situation = self.model, self.model.situation
        designs = rows[:, : model.space.size]
        quote = self.quote(designs)
        inputs, signals = self.inputs(rows, quote)
        costs = situation.inventory.price(quote, designs, signals)
        is_open = quote.is_open & situation.affordable(costs, self._allowance) & (costs >= situation.least_price)
        scores = np.full(len(rows), -np.inf)
        gains = np.zeros(len(rows)) if known_gains is None else known_gains.copy()
        if is_open.any():
            designs, inputs = designs[is_open], inputs[torch.from_numpy(is_open)]
            if self._gain and known_gains is None:
                # This is not inside `Gain`, which `research.KnowledgeGradient` differentiates.
                with torch.inference_mode():
                    gains[is_open] = self._gain(inputs).numpy()
            runs = {name: (is_run & ~quote.is_begun[name])[is_open] for name, is_run in quote.runs.items()}
            prices = np.maximum(costs[is_open], situation.least_cost)
            candidates = Candidates(designs, inputs, runs, prices, self._shares(designs, prices))
            gains[is_open], weights = self._corrector(candidates, np.nan_to_num(gains[is_open]))
            weights *= model.failures.weight(designs, situation.pipeline.lineage[self.name])
            scores[is_open] = np.nan_to_num(gains[is_open] * weights) / prices
        return np.column_stack([scores, gains, costs, quote.is_repeat])

    def inputs(self, rows: Array, quote: Quote) -> tuple[Tensor, dict[Signal, Array]]:
        """Return the node's inputs (count, d) for quoted rows, and its upstream signals (count,)."""
        designs, values = np.hsplit(rows, [self.model.space.size])
        return self.model.node_inputs(self.name, designs, quote, dict(zip(self.free, values.T, strict=True)))

    def offer(self, row: Array, scored: Array) -> Offer:
        """Return the offer of one row (width,), given its scores (4,)."""
        design, values = np.split(row, [self.model.space.size])
        score, gain, cost, is_repeat = scored.tolist()
        free = dict(zip(self.free, values.tolist(), strict=True))
        redraw = self._noisy if is_repeat else frozenset()
        return Offer(Plan(self.model.space.point(design), Reason("gain", self.name), free, redraw), gain, cost, score)

    def _shares(self, designs: Array, prices: Array) -> Array | float:
        """Return each plan's share of what its setting's remaining items cost, or 0 if those cannot be paid for."""
        situation = self.model.situation
        if self.name != situation.pipeline.objective or not (remaining := situation.inventory.remaining(designs)).any():
            return 1.0
        remaining = np.maximum(remaining, prices)
        return prices / remaining * (remaining <= situation.room)


class Shortlist:
    """The scored plans that end in one node, from which a decision takes one or several.

    `offers` has the best plan that can run, and then the best at another price, which users see as the alternative.
    """

    def __init__(self, scorer: Scorer, rows: Array, scored: Array) -> None:
        self._scorer, self._model, self._rows = scorer, scorer.model, rows
        self._scored, self._scores, self._costs = scored, scored[:, 0], scored[:, 2]
        self.offers: list[Offer] = []
        for index in _finalists(self._scores, self._costs):
            if self.offers and _is_same_price(self._costs[index], self.offers[0].cost):
                continue
            if self._model.situation.accepts((offer := self._offer(index)).plan):
                self.offers.append(offer)
                if len(self.offers) == 2:
                    break
                self._first = index

    def best_score(self, allowance: float) -> float:
        """Return the score of the best plan that is left within the allowance, or 0."""
        return float(self._scores[self._costs <= allowance].max(initial=0))

    def take(self, allowance: float | None = None) -> Offer:
        """Take the best plan that is left within the allowance, or with no allowance the first of `offers`.

        The plans that would tell much the same lose that share of their score.
        """
        index = self._first
        if allowance is not None:
            index = int(np.where(self._costs <= allowance, self._scores, -1).argmax())
        offer = self._offer(index)
        self._scores = np.where(self._hashes == self._hashes[index], 0, self._scores.clip(0) * self._unlike(index))
        return offer

    def _offer(self, index: int) -> Offer:
        return self._scorer.offer(self._rows[index], np.append(self._scores[index], self._scored[index, 1:]))

    @cached_property
    def _hashes(self) -> Array:
        mask = np.append(self._model.space.masks[self._scorer.name], [True] * len(self._scorer.free))
        return row_hashes(self._rows, mask[None].astype(bool))[:, 0]

    @cached_property
    def _unlike(self) -> Callable[[int], Array]:
        """A function from a row's index to the share (count,) of each row's variance that running it would leave."""
        network, designs = self._model.network, self._rows[:, : self._model.space.size]
        if not (processes := network.models[self._scorer.name].processes):
            features = network.features(designs)
            return lambda index: -np.expm1(-np.square(features - features[index]).sum(1) / _REACH**2)
        inputs = self._scorer.inputs(self._rows, self._scorer.quote(designs))[0]
        correlations = [process.correlation_with(inputs, is_exact=True) for process in processes.values()]
        return lambda index: 1 - np.mean([own(inputs[index, None])[0].numpy() ** 2 for own in correlations], 0)


def _finalists(scores: Array, costs: Array) -> list[int]:
    """Return the indices of the few best plans, and of the best one at another price than the first."""
    order = best_first(scores)
    order = order[scores[order] >= 0]
    if not len(order):
        return []
    at_other_prices = order[~_is_same_price(costs[order], costs[order[0]])]
    return [*order[:_CHECKED], *at_other_prices[:1]]


def _is_same_price(costs: Array, price: float) -> Array:
    return np.abs(costs - price) <= 0.2 * price
