"""p-KGFN as Buathong et al. (2024) published it.

The gain is estimated from sampled fantasies (their Algorithm 2), and maximised by a gradient search on every
combination of cached parents.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from botorch.optim.core import scipy_minimize
from torch import Tensor

from flowbo.model.network import Network
from flowbo.model.node_models import Batch, normal_samples
from flowbo.model.observations import Signal
from flowbo.model.posterior import relaxed_batch
from flowbo.model.process import Process
from flowbo.pipeline.space import Array, distinct
from flowbo.search.fitted import FittedModel
from flowbo.search.maximise import Effort, maximise
from flowbo.search.partial.way import Way
from flowbo.search.pkgfn.scoring import Scorer
from flowbo.search.plans import Offer, Plan, best_offer
from flowbo.search.settings import PKGFN, Settings

_RAW_SAMPLES = 128
_RESTARTS = 6
_ITERATIONS = 25
_CHUNK = 8
_LOCAL_RADIUS = 0.1


class Fantasies:
    """The posterior mean of the objective after each of `count` imagined outcomes of a run.

    Its sampled values have the shape (candidates, fantasies, designs, samples).
    """

    def __init__(self, network: Network, count: int, rng: np.random.Generator) -> None:
        self._network, self.count = network, count
        normals = normal_samples(count, len(network.processes), rng)
        self._normals = {signal: normals[:, index, None, None] for index, signal in enumerate(network.processes)}

    def means(self, observed: Mapping[str, Tensor], batch: Batch) -> Tensor:
        """Return the objective's means (candidates, fantasies, designs) at a batch from `as_fantasy_batch`.

        `observed` has the inputs (candidates, fantasies or 1, d) of each node that is run. With none, these are the
        means before any run.
        """
        network = self._network

        def draw(signal: Signal, process: Process, inputs: Tensor) -> Tensor:
            if signal.node in observed:
                parts = process.after_observing(observed[signal.node], inputs.flatten(-3, -2))
                mean, deviation, slope = (part.unflatten(-1, inputs.shape[-3:-1]) for part in parts)
                mean = mean + slope * self._normals[signal]
            else:
                mean, deviation = process.predict(inputs)
            return mean if signal == network.objective else mean + deviation * network.normals[signal][:, 0]

        return network.propagate(batch, draw)[network.objective].mean(-1)

    def whole_run(self, batch: Batch) -> dict[str, Tensor]:
        """Return each node's inputs in each fantasy of a whole run, at a batch of shape (candidates, 1)."""
        observed = {}

        def draw(signal: Signal, process: Process, inputs: Tensor) -> Tensor:
            observed[signal.node] = inputs
            mean, deviation = process.predict(inputs)
            return mean + (deviation.square() + process.noise**2).sqrt() * self._normals[signal][:, 0, 0]

        self._network.propagate(batch, draw)
        return observed


def discrete_set(model: FittedModel, thompson_points: int, local_points: int) -> Array:
    """Return the designs over which a gain is taken.

    They are the maximiser of the posterior mean, maximisers of posterior draws, and points near the first.
    """
    space, rng = model.space, model.rng
    best = model.maximiser[0]
    designs = [best, *[_thompson_maximiser(model) for _ in range(thompson_points)]]
    directions = rng.normal(size=(local_points, space.size))
    radii = _LOCAL_RADIUS * rng.random((local_points, 1)) ** (1 / max(space.size, 1))
    steps = radii * directions / np.maximum(np.linalg.norm(directions, axis=1, keepdims=True), 1e-12)
    local = space.complete(space.from_unit(space.to_unit(best[None]) + steps), rng)
    return distinct(np.concatenate([np.array(designs), local[space.allowed(local)]]))


def as_fantasy_batch(network: Network, designs: Array) -> Batch:
    """Return designs as a batch of shape (1, 1, designs, 1), the same for every candidate and fantasy."""
    return Batch(*[part.view(1, 1, len(designs), 1, -1) for part in network.batch(designs)])


def _thompson_maximiser(model: FittedModel) -> Array:
    network = model.network
    draw = network.draw_objective(model.rng)
    seeds = np.concatenate([model.maximiser[0][None], model.space.sample(256, model.rng)])
    effort = Effort(leaders=3, children=12, rounds=6)
    tried, scores = maximise(lambda rows: draw(network.batch(rows))[:, 0, 0].numpy(), seeds, model.move, effort)
    return tried[scores.argmax()]


class Published:
    """The strategy behind `PKGFN(estimator="fantasies")` and `PKGFN(estimator="one-shot")`."""

    def __init__(self, given: PKGFN) -> None:
        shape, rate = map(float, given.lengthscale_prior)
        self.settings, self._given = Settings(samples=given.samples, gamma=(shape, rate)), given

    def choose(self, model: FittedModel, ways: list[Way], allowance: float) -> list[Plan]:
        network, given = model.network, self._given
        designs = discrete_set(model, given.thompson_points, given.local_points)
        fantasies = Fantasies(network, given.fantasies, model.rng)
        names = [name for name, own in network.models.items() if own.processes]
        searches = [_NodeSearch(model, name, allowance, fantasies, designs) for name in names]
        offers = [search.offer(is_one_shot=given.estimator == "one-shot") for search in searches]
        plan = best_offer([offer for offer in offers if offer is not None])
        return [plan] if plan else []


class _NodeSearch:
    """The search for one node's best plan. A row has unit coordinates: the parameters, and then the free inputs."""

    def __init__(self, model: FittedModel, name: str, allowance: float, fantasies: Fantasies, designs: Array) -> None:
        self._model, self._name, self._fantasies, self._designs = model, name, fantasies, designs
        self._space, self._network = model.space, model.network
        self._batch = as_fantasy_batch(self._network, designs)
        self._before = fantasies.means({}, self._batch).max()
        self._free = model.free_ranges(name)
        self._scorer = Scorer(model, name, self._gains, allowance, self._free)
        self._lows, self._highs = self._scorer.free_ends

    def offer(self, *, is_one_shot: bool) -> Offer | None:
        """Return the best plan that can run, from the raw samples and a gradient search from the best of them."""
        model, space = self._model, self._space
        designs, combination = self._starts()
        free = model.rng.random((len(designs), len(self._free)))
        rows = np.hstack([np.nan_to_num(space.to_unit(designs), nan=0.5), free])
        movable = np.hstack([model.situation.inventory.movable(self._scorer.quote(designs)), np.ones(free.shape, bool)])
        if not (raw := self._offers(designs, rows)):
            return None
        restarts = max(_RESTARTS // (combination.max() + 1), 1)
        ranked = np.array(sorted(raw, key=lambda index: -raw[index].score))
        chosen = np.concatenate([ranked[combination[ranked] == group][:restarts] for group in np.unique(combination)])
        # A one-shot gain does not compare with those of the raw samples, which then serve only as a last resort.
        offers = [] if is_one_shot else list(raw.values())
        for part in np.array_split(chosen, math.ceil(len(chosen) / _CHUNK)):
            moved, gains = self._refine(designs[part], rows[part], movable[part], is_one_shot)
            refined = np.where(movable[part, : space.size], space.from_unit(moved[:, : space.size]), designs[part])
            offers += self._offers(space.complete(refined, model.rng), moved, gains if is_one_shot else None).values()
        offers = sorted(offers, key=lambda offer: -offer.score) + [raw[index] for index in ranked]
        return next((offer for offer in offers if model.situation.accepts(offer.plan)), None)

    def _starts(self) -> tuple[Array, Array]:
        """Return random designs for each combination of cached parents, and the index of each one's combination."""
        model, inventory, space = self._model, self._model.situation.inventory, self._space
        parents = [parent for parent in model.situation.pipeline.nodes[self._name].parents if parent not in self._free]
        combinations = [np.full(space.size, np.nan)]
        for parent in parents:
            combinations = [
                np.where(np.isnan(row), np.where(space.masks[parent], cached, np.nan), row)
                for row in combinations
                for cached in inventory.pool(parent)
                if not (np.abs(row - cached)[space.masks[parent]] > 0).any()
            ]
        # A stage that returns an object is never a target, so it can only be rerun on the way to one.
        if any(not self._network.models[parent].processes for parent in parents):
            combinations.append(np.full(space.size, np.nan))
        count = max(_RAW_SAMPLES // max(len(combinations), 1), 4)
        groups = [space.sample(count, model.rng, row) for row in combinations] or [np.empty((0, space.size))]
        if not self._free:
            groups = [distinct(group, space.masks[self._name]) for group in groups]
        return np.concatenate(groups), np.repeat(np.arange(len(groups)), [len(group) for group in groups])

    def _offers(self, designs: Array, rows: Array, gains: Array | None = None) -> dict[int, Offer]:
        """Return an offer for each row that can be run, by its index."""
        rows = np.hstack([designs, self._lows + rows[:, self._space.size :] * (self._highs - self._lows)])
        scored = self._scorer(rows, gains) if len(rows) else np.empty((0, 1))
        is_open = (scored[:, 0] > -np.inf) & self._space.allowed(designs)
        return {index: self._scorer.offer(rows[index], scored[index]) for index in np.flatnonzero(is_open).tolist()}

    def _gains(self, inputs: Tensor) -> Tensor:
        return torch.cat([self._gain(chunk) for chunk in inputs.split(_CHUNK)])

    def _gain(self, inputs: Tensor, batch: Batch | None = None) -> Tensor:
        """Return the gains (candidates,) at inputs (candidates, d), over the discrete set or else a `batch`."""
        means = self._fantasies.means({self._name: inputs[:, None]}, batch or self._batch)
        return means.amax(-1).mean(-1) - self._before

    def _refine(self, designs: Array, rows: Array, movable: Array, is_one_shot: bool) -> tuple[Array, Array]:
        """Move rows uphill in their `movable` coordinates, and return them with their gains."""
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
            if not is_one_shot:
                return self._gain(inputs_of(points))
            maximisers = points[:, width:].reshape(len(points), self._fantasies.count, 1, 1, size)
            return self._gain(inputs_of(points), relaxed_batch(network, maximisers))

        if is_one_shot:
            # Each fantasy's own maximiser becomes a variable, and starts at the best of the discrete set.
            best = self._fantasies.means({name: inputs_of(torch.from_numpy(rows))[:, None]}, self._batch).argmax(-1)
            maximisers = np.nan_to_num(self._space.to_unit(self._designs), nan=0.5)[best.numpy()].reshape(len(rows), -1)
            rows = np.hstack([rows, maximisers])
            movable = np.hstack([movable, np.ones(maximisers.shape, bool)])
        points = _ascend(gain, torch.from_numpy(rows), torch.from_numpy(movable))
        return points[:, :width].numpy(), gain(points).numpy()


def _ascend(function: Callable[[Tensor], Tensor], starts: Tensor, movable: Tensor) -> Tensor:
    """Maximise a function of rows (count, d) in the unit cube by L-BFGS-B, moving only the `movable` coordinates."""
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
