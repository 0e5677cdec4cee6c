"""p-KGFN as published: a gradient search of the sampled gain on every combination of cached parents."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from botorch.optim.core import scipy_minimize
from torch import Tensor

from flowbo.model.node_models import Batch
from flowbo.model.observations import Signal
from flowbo.model.posterior import relaxed_batch
from flowbo.pipeline.space import Array, distinct
from flowbo.search.fitted import FittedModel
from flowbo.search.partial.way import Way
from flowbo.search.pkgfn.scoring import Scorer
from flowbo.search.plans import Offer, Plan, best_offer
from flowbo.search.reference.fantasies import Fantasies, as_fantasy_batch, discrete_set, no_observation
from flowbo.search.settings import PKGFN, Settings

_RAW_SAMPLES = 128
_RESTARTS = 6
_ITERATIONS = 25
_CHUNK = 8


class Published:
    def __init__(self, given: PKGFN) -> None:
        shape, rate = map(float, given.lengthscale_prior)
        self.settings, self._given = Settings(samples=given.samples, gamma=(shape, rate)), given

    def choose(self, model: FittedModel, ways: list[Way], allowance: float) -> list[Plan]:
        network, given = model.network, self._given
        designs = discrete_set(model, given.thompson_points, given.local_points)
        fantasies = Fantasies(network, given.fantasies, model.rng)
        names = [name for name, layout in network.layouts.items() if layout.is_modelled]
        searches = [_NodeSearch(model, name, allowance, fantasies, designs) for name in names]
        offers = [search.offer(is_one_shot=given.estimator == "one-shot") for search in searches]
        plan = best_offer([offer for offer in offers if offer is not None])
        return [plan] if plan else []


class _NodeSearch:
    """A candidate is a row of unit coordinates: the parameters, then the node's free inputs."""

    def __init__(self, model: FittedModel, name: str, allowance: float, fantasies: Fantasies, designs: Array) -> None:
        self._model, self._name, self._fantasies, self._designs = model, name, fantasies, designs
        self._space, self._network = model.space, model.network
        self._batch = as_fantasy_batch(self._network, designs)
        self._before = no_observation(fantasies, self._batch)
        self._free = model.free_ranges(name)
        self._scorer = Scorer(model, name, self._gains, allowance, self._free)
        self._lows, self._highs = self._scorer.free_ends

    def offer(self, *, is_one_shot: bool) -> Offer | None:
        designs, combination = self._starts()
        free = self._model.rng.random((len(designs), len(self._free)))
        movable = np.hstack([self._model.situation.inventory.movable(self._scorer.quote(designs)), free >= 0])
        rows = np.hstack([np.nan_to_num(self._space.to_unit(designs), nan=0.5), free])
        rows_offers = self._offers(designs, rows)
        if not rows_offers:
            return None
        restarts = max(_RESTARTS // (combination.max() + 1), 1)
        ranked = np.array(sorted(rows_offers, key=lambda index: -rows_offers[index].score))
        chosen = np.concatenate([ranked[combination[ranked] == group][:restarts] for group in np.unique(combination)])
        offers = [] if is_one_shot else list(rows_offers.values())
        for part in np.array_split(chosen, -(-len(chosen) // _CHUNK)):
            moved, gains = self._refine(designs[part], rows[part], movable[part], is_one_shot)
            own = self._space.from_unit(moved[:, : self._space.size])
            refined = self._space.complete(
                np.where(movable[part, : self._space.size], own, designs[part]), self._model.rng
            )
            offers += self._offers(refined, moved, gains if is_one_shot else None).values()
        offers = sorted(offers, key=lambda offer: -offer.score) + [rows_offers[index] for index in ranked]
        return next((offer for offer in offers if self._model.situation.accepts(offer.plan)), None)

    def _starts(self) -> tuple[Array, Array]:
        """Raw samples for each combination of cached parents, and the index of each one's combination."""
        model, inventory, space = self._model, self._model.situation.inventory, self._space
        parents = [parent for parent in model.situation.pipeline.nodes[self._name].parents if parent not in self._free]
        combinations = [np.full(space.size, np.nan)]
        for parent in parents:
            combinations = [
                np.where(np.isnan(row), np.where(model.space.masks[parent], cached, np.nan), row)
                for row in combinations
                for cached in inventory.pool(parent)
                if not (np.abs(row - cached)[model.space.masks[parent]] > 0).any()
            ]
        # A stage that returns an object is never a target, so it can only be rerun on the way to one.
        if any(not self._network.layouts[parent].is_modelled for parent in parents):
            combinations.append(np.full(space.size, np.nan))
        count = max(_RAW_SAMPLES // max(len(combinations), 1), 4)
        mask = None if self._free else model.space.masks[self._name]
        groups = [space.sample(count, model.rng, row) for row in combinations]
        groups = [group if self._free else distinct(group, mask) for group in groups] or [np.empty((0, space.size))]
        return np.concatenate(groups), np.repeat(np.arange(len(groups)), [len(group) for group in groups])

    def _offers(self, designs: Array, rows: Array, gains: Array | None = None) -> dict[int, Offer]:
        """An offer for each row that can be run, by its index."""
        rows = np.hstack([designs, self._lows + rows[:, self._space.size :] * (self._highs - self._lows)])
        scored = self._scorer(rows, gains) if len(rows) else np.empty((0, 1))
        is_open = (scored[:, 0] > -np.inf) & self._space.allowed(designs)
        return {index: self._scorer.offer(rows[index], scored[index]) for index in np.flatnonzero(is_open).tolist()}

    def _gains(self, inputs: Tensor) -> Tensor:
        return torch.cat([self._gain(chunk) for chunk in inputs.split(_CHUNK)])

    def _gain(self, inputs: Tensor, batch: Batch | None = None) -> Tensor:
        means = self._fantasies.means({self._name: inputs[:, None]}, batch or self._batch)
        return means.amax(-1).mean(-1) - self._before

    def _refine(self, designs: Array, rows: Array, movable: Array, is_one_shot: bool) -> tuple[Array, Array]:
        model, network, name, size = self._model, self._network, self._name, self._space.size
        signals = model.node_inputs(name, designs, self._scorer.quote(designs), {})[1]
        cached = {signal: torch.from_numpy(values) for signal, values in signals.items()}
        lows, widths = torch.from_numpy(self._lows), torch.from_numpy(self._highs - self._lows)
        width = rows.shape[1]

        def inputs_of(points: Tensor) -> Tensor:
            free = (lows + widths * points[:, size:width]).unbind(-1)
            values = cached | dict(zip(map(Signal, self._free), free, strict=True))
            return network.inputs(name, relaxed_batch(network, points[:, :size]), values)

        def gain(points: Tensor) -> Tensor:
            own = points[:, width:].reshape(len(points), self._fantasies.count, 1, 1, size) if is_one_shot else None
            return self._gain(inputs_of(points), None if own is None else relaxed_batch(network, own))

        if is_one_shot:
            # Each fantasy's own maximiser becomes a variable, and starts at the best of the discrete set.
            best = self._fantasies.means({name: inputs_of(torch.from_numpy(rows))[:, None]}, self._batch).argmax(-1)
            maximisers = np.nan_to_num(self._space.to_unit(self._designs), nan=0.5)[best.numpy()].reshape(len(rows), -1)
            rows, movable = (np.hstack([rows, maximisers]), np.hstack([movable, np.ones(maximisers.shape, bool)]))
        points = _ascend(gain, torch.from_numpy(rows), torch.from_numpy(movable))
        return points[:, :width].numpy(), gain(points).numpy()


def _ascend(function: Callable[[Tensor], Tensor], starts: Tensor, movable: Tensor) -> Tensor:
    """L-BFGS-B within the unit cube, on the movable coordinates of all rows at once."""
    if not movable.any():
        return starts
    points = starts.clone().requires_grad_()
    scale = float(function(starts).abs().max()) or 1.0

    def closure() -> tuple[Tensor, tuple[Tensor, ...]]:
        with torch.enable_grad():
            loss = -function(points).sum() / scale
            return loss.detach(), torch.autograd.grad(loss, points)

    bounds: dict[str, Any] = {"points": tuple(torch.where(movable, end, starts).flatten() for end in (0.0, 1.0))}
    scipy_minimize(closure, {"points": points}, bounds=bounds, options={"maxiter": _ITERATIONS})
    return points.detach()
