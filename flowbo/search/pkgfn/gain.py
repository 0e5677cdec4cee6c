"""The knowledge gradient of observing one node, in closed form.

This is the quantity of Algorithm 2 in Buathong et al. (2024), without a fantasy model for each observation.
With everything else fixed, the objective is a function of the node's standardised output T. Mehler's formula,
E[h_m(T) | U] = correlation^m h_m(U) for the Hermite polynomials h_m, then gives its mean after observing U.
"""

from __future__ import annotations

import math
from functools import cache
from itertools import combinations

import numpy as np
import torch
from numpy.polynomial.hermite_e import hermegauss, hermevander
from torch import Tensor

from flowbo.model.network import Network
from flowbo.model.node_models import Values, normal_samples
from flowbo.pipeline.space import Array

ORDER = 6
_QUADRATURE_POINTS = 10
_GRID_POINTS = 29
_JOINT_SAMPLES = 128
_MOST_COMPONENTS_PAIRED = 4
_CHUNK_ELEMENTS = 1 << 17


class Gain:
    """The expected rise in the best posterior mean over `designs`, from one more run of a node."""

    def __init__(self, network: Network, name: str, designs: Array) -> None:
        self._name, self._network, self._batch = name, network, network.batch(designs)
        self._signals = signals = network.layouts[name].signals
        self._values, merits = network.merit(self._batch)
        expected = merits.mean((1, 2))
        self._behind = expected - expected.max()

        inputs = network.inputs(name, self._batch, self._values)
        self._samples = inputs.shape[1]
        self._moments = [network.processes[signal].predict(inputs) for signal in signals]
        flat = inputs.transpose(0, 1).reshape(-1, inputs.shape[-1])
        self._correlations = [network.processes[signal].correlation_with(flat) for signal in signals]
        self._pairs = list(combinations(range(len(signals)), 2)) if len(signals) <= _MOST_COMPONENTS_PAIRED else []
        # The objective is linear in its own output, so for it the first term is exact.
        self._order = ORDER if network.pipeline.descendants[name] or not network.is_merit_an_output else 1
        self._coefficients = [self._expand(index).permute(2, 1, 0).contiguous() for index in range(len(signals))]
        self._interactions = [self._interact(*pair).T for pair in self._pairs]
        self._basis, self._weights = _outcomes(len(signals), self._order, tuple(self._pairs))

    def __call__(self, inputs: Tensor) -> Tensor:
        """Return the gains (candidates,) of runs at the node's inputs (candidates, d)."""
        rows = max(_CHUNK_ELEMENTS // (len(self._behind) * max(len(self._weights), self._samples)), 16)
        return torch.cat([self._gains(chunk) for chunk in inputs.split(rows)])

    def _gains(self, inputs: Tensor) -> Tensor:
        shape = (len(inputs), self._samples, len(self._behind))
        correlations = [correlation(inputs).view(shape) for correlation in self._correlations]
        terms = [self._behind.expand(shape[::2])]
        for correlation, coefficients in zip(correlations, self._coefficients, strict=True):
            power = correlation
            for order in range(self._order):
                power = power * correlation if order else power
                terms.append(_average(power, coefficients[order]))
        for (first, second), coefficients in zip(self._pairs, self._interactions, strict=True):
            terms.append(_average(correlations[first] * correlations[second], coefficients))
        after = self._basis @ torch.stack(terms).flatten(1)
        return (self._weights @ after.view(-1, *shape[::2]).amax(-1)).clamp_min(0)

    def _expand(self, index: int) -> Tensor:
        """Return the Hermite coefficients (designs, samples, order) of the merit in the signal at `index`."""
        if self._order == 1:
            return self._moments[index][1]
        points, weights = hermegauss(_QUADRATURE_POINTS)
        projection = torch.from_numpy(weights[:, None] / weights.sum() * _hermite(points, ORDER))
        return self._pooled(self._objective({index: torch.from_numpy(points)}) @ projection)

    def _interact(self, first: int, second: int) -> Tensor:
        """Return the merit's coefficient (designs, samples) of the product of two signals."""
        one, other = torch.tensor([[1, 1, -1, -1], [1, -1, 1, -1]], dtype=torch.float64)
        return self._pooled(self._objective({first: one, second: other}) @ (one * other / 4))

    @torch.inference_mode()
    def _objective(self, standardised: dict[int, Tensor]) -> Tensor:
        """Return the merit (designs, samples, points) with some signals, by index, at standardised points."""
        given: Values = dict(self._values)
        for index, points in standardised.items():
            mean, deviation = self._moments[index]
            given[self._signals[index]] = mean + deviation * points
        seen = [self._signals[index] for index in standardised]
        merits = self._network.merit(self._batch, self._name, given, seen)[1]
        # A signal that no goal depends on leaves the merit the same at every point.
        return merits.expand(-1, -1, len(points))

    def _pooled(self, coefficients: Tensor) -> Tensor:
        """Average coefficients over the samples if the node's input is the same in all, as the correlation then is."""
        return coefficients.mean(1, keepdim=True) if self._samples == 1 else coefficients


def _average(powers: Tensor, coefficients: Tensor) -> Tensor:
    """Return the mean over samples of powers (candidates, samples, designs) times coefficients (samples, designs)."""
    products = powers * coefficients
    return products[:, 0] if len(coefficients) == 1 else products.mean(1)


def _hermite(points: Array, order: int) -> Array:
    """Return the orthonormal Hermite polynomials (..., order) of degree 1 to `order` at points (...)."""
    return hermevander(points, order)[..., 1:] / np.sqrt([math.factorial(degree + 1) for degree in range(order)])


@cache
def _outcomes(components: int, order: int, pairs: tuple[tuple[int, int], ...]) -> tuple[Tensor, Tensor]:
    """Return the value of each term (outcomes, terms) at possible standardised observations, and their weights."""
    if components == 1:
        points = np.linspace(-4.9, 4.9, _GRID_POINTS)[:, None]
        weights = np.exp(-0.5 * points[:, 0] ** 2)
    else:
        points = normal_samples(_JOINT_SAMPLES, components, np.random.default_rng(0)).numpy()
        weights = np.ones(_JOINT_SAMPLES)
    weights /= weights.sum()
    products = [points[:, [first]] * points[:, [second]] for first, second in pairs]
    terms = np.hstack([_hermite(points, order).reshape(len(points), -1), *products])
    # Centring each term on these outcomes keeps the gain at zero or more.
    basis = np.hstack([np.ones((len(points), 1)), terms - weights @ terms])
    return torch.from_numpy(basis), torch.from_numpy(weights)
