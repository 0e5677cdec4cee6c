"""The scored plans that end in one node, from which a decision takes one or several."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np

from flowbo.pipeline.space import Array, row_hashes
from flowbo.search.maximise import best_first
from flowbo.search.pkgfn.scoring import Scorer
from flowbo.search.plans import Offer

_CHECKED = 12
_REACH = 0.15


class Shortlist:
    """`offers` has the best plan, and the best at another price, which is shown as the alternative."""

    def __init__(self, scorer: Scorer, rows: Array, scored: Array) -> None:
        self._scorer, self._model, self._rows = scorer, scorer.model, rows
        self._scored, self._scores, self._costs = scored, scored[:, 0], scored[:, 2]
        self._first = -1
        self.offers: list[Offer] = []
        for index in _finalists(self._scores, self._costs):
            if len(self.offers) < 2 and not (self.offers and _is_same_price(self._costs[index], self.offers[0].cost)):
                offer = self._offer(index)
                if self._model.situation.accepts(offer.plan):
                    self._first = self._first if self.offers else index
                    self.offers.append(offer)

    def best_score(self, allowance: float) -> float:
        """The score of the best plan left within the allowance, or 0."""
        return float(self._scores[self._costs <= allowance].max(initial=0))

    def take(self, allowance: float | None = None) -> Offer:
        """The best plan left, or with no allowance the first offer. Those that would tell much the same lose score."""
        index = self._first if allowance is None else np.where(self._costs <= allowance, self._scores, -1).argmax()
        offer = self._offer(int(index))
        self._scores = np.where(self._hashes == self._hashes[index], 0, self._scores.clip(0) * self._unlike(int(index)))
        return offer

    def _offer(self, index: int) -> Offer:
        return self._scorer.offer(self._rows[index], np.append(self._scores[index], self._scored[index, 1:]))

    @cached_property
    def _hashes(self) -> Array:
        mask = np.append(self._model.space.masks[self._scorer.name], [True] * len(self._scorer.free))
        return row_hashes(self._rows, mask[None].astype(bool))[:, 0]

    @cached_property
    def _unlike(self) -> Callable[[int], Array]:
        """For a row, the share of each row's variance that running it would leave."""
        model, name = self._model, self._scorer.name
        designs, values = np.hsplit(self._rows, [model.space.size])
        if not (layout := model.network.layouts[name]).is_modelled:
            features = model.network.features(designs)
            return lambda index: -np.expm1(-np.square(features - features[index]).sum(1) / _REACH**2)
        free = dict(zip(self._scorer.free, values.T, strict=True))
        inputs = model.node_inputs(name, designs, self._scorer.quote(designs), free)[0]
        links = [model.network.processes[signal].correlation_with(inputs, is_exact=True) for signal in layout.signals]
        return lambda index: 1 - np.mean([link(inputs[index, None])[0].numpy() ** 2 for link in links], 0)


def _finalists(scores: Array, costs: Array) -> list[int]:
    order = best_first(scores)
    order = order[scores[order] >= 0]
    return [*order[:_CHECKED], *order[~_is_same_price(costs[order], costs[order[0]])][:1]] if len(order) else []


def _is_same_price(costs: Array, price: float) -> Array:
    return np.asarray(np.abs(costs - price) <= 0.2 * price)
