"""The score of candidate plans: their gain, weighed by the chance of success and the corrections, over their cost."""

from __future__ import annotations

from collections.abc import Callable, Mapping

import numpy as np
import torch
from torch import Tensor

from flowbo.pipeline.space import Array
from flowbo.search.corrections import Candidates, Corrector
from flowbo.search.fitted import FittedModel
from flowbo.search.plans import Offer, Plan
from flowbo.search.pricing import Quote
from flowbo.storage.records import Reason


class Scorer:
    """For plans that end in one node. A row is a design, then a value for each parent in `free`."""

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
        self.noisy = model.network.layouts[name].noisy
        self._gain, self._allowance = gain, allowance
        self._corrector = Corrector(model, name, is_free=bool(free))

    def quote(self, designs: Array) -> Quote:
        return self.model.situation.inventory.quote(self.name, designs, self.noisy, self.free)

    def __call__(self, rows: Array, known_gains: Array | None = None) -> Array:
        """(rows, 4): the score, or minus infinity if it cannot run; the gain; the cost; whether it is a repeat."""
        model, situation = self.model, self.model.situation
        designs, values = np.hsplit(rows, [model.space.size])
        quote = self.quote(designs)
        inputs, signals = model.node_inputs(self.name, designs, quote, dict(zip(self.free, values.T, strict=True)))
        costs = situation.inventory.price(quote, designs, signals)
        is_open = quote.is_open & situation.affordable(costs, self._allowance) & (costs >= situation.least_price)
        scores, gains = np.full(len(rows), -np.inf), np.zeros(len(rows)) if known_gains is None else known_gains.copy()
        if is_open.any():
            runs = {name: (is_run & ~quote.is_begun[name])[is_open] for name, is_run in quote.runs.items()}
            prices = np.maximum(costs[is_open], situation.least_cost)
            candidates = Candidates(
                designs[is_open],
                inputs[torch.from_numpy(is_open)],
                runs,
                prices,
                self._progress(designs[is_open], prices),
            )
            # Not inside `Gain`, which `research.KnowledgeGradient` differentiates.
            with torch.inference_mode():
                learning = (
                    self._gain(candidates.inputs).numpy() if self._gain and known_gains is None else gains[is_open]
                )
            gains[is_open], weights = self._corrector(candidates, np.nan_to_num(learning))
            weights *= model.failures.weight(candidates.designs, situation.pipeline.lineage[self.name])
            scores[is_open] = np.nan_to_num(gains[is_open] * weights) / prices
        return np.column_stack([scores, gains, costs, quote.is_repeat])

    def offer(self, row: Array, scored: Array) -> Offer:
        """The plan of one row, which has been scored."""
        (design, values), (score, gain, cost, is_repeat) = np.split(row, [self.model.space.size]), scored.tolist()
        free, redraw = dict(zip(self.free, values.tolist(), strict=True)), self.noisy if is_repeat else frozenset()
        return Offer(Plan(self.model.space.point(design), Reason("gain", self.name), free, redraw), gain, cost, score)

    def _progress(self, designs: Array, prices: Array) -> Array | float:
        situation = self.model.situation
        remaining = situation.inventory.remaining(designs if self.name == situation.pipeline.objective else designs[:0])
        if not remaining.any():
            return 1.0
        remaining = np.maximum(remaining, prices)
        return np.asarray(prices / remaining * (remaining <= situation.room))
