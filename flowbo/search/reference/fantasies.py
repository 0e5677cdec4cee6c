"""The knowledge gradient as Buathong et al. (2024) estimate it: by sampled fantasies (Algorithm 2)."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from flowbo.model.network import Network
from flowbo.model.node_models import Batch, normal_samples
from flowbo.model.observations import Signal
from flowbo.model.process import Process
from flowbo.pipeline.space import Array, distinct
from flowbo.search.fitted import FittedModel
from flowbo.search.maximise import Effort, maximise

_LOCAL_RADIUS = 0.1


class Fantasies:
    """The posterior mean after imagined observations. Tensors are (candidates, fantasies, designs, samples)."""

    def __init__(self, network: Network, count: int, rng: np.random.Generator) -> None:
        self._network, self.count = network, count
        normals = normal_samples(count, len(network.processes), rng)
        self._normals = {signal: normals[:, index, None, None] for index, signal in enumerate(network.processes)}

    def means(self, observed: Mapping[str, Tensor], batch: Batch) -> Tensor:
        """`observed` has nodes' inputs (candidates, fantasies or 1, d). Returns (candidates, fantasies, designs)."""
        network = self._network

        def draw(signal: Signal, process: Process, inputs: Tensor) -> Tensor:
            if signal.node in observed:
                mean, deviation, slope = (
                    part.unflatten(-1, inputs.shape[-3:-1])
                    for part in process.after_observing(observed[signal.node], inputs.flatten(-3, -2))
                )
                mean = mean + slope * self._normals[signal]
            else:
                mean, deviation = process.predict(inputs)
            return mean if signal == network.objective else mean + deviation * network.normals[signal][:, 0]

        return network.propagate(batch, draw)[network.objective].mean(-1)

    def whole_run(self, batch: Batch) -> dict[str, Tensor]:
        """Each node's inputs in each fantasy of a whole run at designs (candidates, 1, parameters)."""
        observed = {}

        def draw(signal: Signal, process: Process, inputs: Tensor) -> Tensor:
            observed[signal.node] = inputs
            mean, deviation = process.predict(inputs)
            return mean + (deviation.square() + process.noise**2).sqrt() * self._normals[signal][:, 0, 0]

        self._network.propagate(batch, draw)
        return observed


def discrete_set(model: FittedModel, thompson_points: int, local_points: int) -> Array:
    """The maximiser of the posterior mean, maximisers of posterior draws, and points near the first."""
    space, rng = model.space, model.rng
    best = model.maximiser[0]
    designs = [best, *[_thompson_maximiser(model) for _ in range(thompson_points)]]
    directions = rng.normal(size=(local_points, space.size))
    radii = _LOCAL_RADIUS * rng.random((local_points, 1)) ** (1 / max(space.size, 1))
    steps = radii * directions / np.maximum(np.linalg.norm(directions, axis=1, keepdims=True), 1e-12)
    local = space.complete(space.from_unit(space.to_unit(best[None]) + steps), rng)
    return distinct(np.concatenate([np.array(designs), local[space.allowed(local)]]))


def as_fantasy_batch(network: Network, designs: Array) -> Batch:
    """Designs shaped (1, 1, designs, 1, ...), the same for every candidate and fantasy."""
    return Batch(*[part.view(1, 1, len(designs), 1, -1) for part in network.batch(designs)])


def no_observation(fantasies: Fantasies, batch: Batch) -> Tensor:
    """The best posterior mean before any fantasy."""
    with torch.no_grad():
        return fantasies.means({}, batch).max()


def _thompson_maximiser(model: FittedModel) -> Array:
    network = model.network
    draw = network.draw_objective(model.rng)
    seeds = np.concatenate([model.maximiser[0][None], model.space.sample(256, model.rng)])
    tried, scores = maximise(
        lambda rows: draw(network.batch(rows))[:, 0, 0].numpy(), seeds, model.move, Effort(3, 12, 6)
    )
    return tried[scores.argmax()]
