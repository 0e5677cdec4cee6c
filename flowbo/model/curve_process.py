"""A Gaussian process whose value is a whole curve or field.

The curves that were seen are reduced to their principal components. These share one kernel, so there is one
factorisation however long a curve is (Higdon et al., 2008).
"""

from __future__ import annotations

from collections.abc import Mapping
from copy import copy
from typing import Any

import numpy as np
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

from flowbo.model.curve_scale import CurveScale, best_scale
from flowbo.model.curves import Curves
from flowbo.model.scaling import Scaling
from flowbo.pipeline.space import Array

COMPONENTS = 32
# Closing in on a fit needs a model that is all but exact at its runs.
_JITTER = 1e-9
_NOISES = 10.0 ** np.arange(-6, 2.5, 0.5)
_LOG_NOISE, _LOG_NOISE_DEVIATION = -5.0, 3.0
# The components have about as much say over the kernel as this many independent functions would.
_SAY = 3
_ITERATIONS = 15
_TRIAL_LENGTHSCALES = (0.5, 1, 2)


class CurveProcess:
    """It predicts the weights of the components, which `decode` turns into curves. `memory` is JSON."""

    def __init__(
        self, inputs: Array, curves: Curves, features: int, memory: Mapping[str, Any] | None, *, is_noisy: bool
    ) -> None:
        self.as_output, self.size, self._is_noisy = curves.decode, curves.values.shape[1], is_noisy
        self._scaling = Scaling.of(inputs, np.ones(1), features)
        self._inputs = points = self._scaled(inputs)
        trials = [_kernel(points, points, length) + _JITTER * np.eye(len(points)) for length in _TRIAL_LENGTHSCALES]
        # Under noise the mean is what counts, and another scale would bias it.
        self._scale = CurveScale() if is_noisy else best_scale(curves, trials)
        self._weights, sizes = self._reduce(curves)
        start = np.append(np.zeros(inputs.shape[1]), [_LOG_NOISE] * is_noisy)
        start = np.array(memory["logs"]) if memory and len(memory["logs"]) == len(start) else start
        arguments = self._inputs, self._weights, sizes / (sizes.sum() or 1) * min(_SAY, len(sizes))
        options, bounds = {"maxiter": _ITERATIONS}, [(-14.0, 5.0)] * len(start)
        logs = minimize(curve_loss, start, arguments, "L-BFGS-B", True, bounds=bounds, options=options).x
        self.memory, self._lengthscales = {"logs": logs.tolist()}, np.exp(logs[: inputs.shape[1]])
        self._noises, self._variances = np.full(len(sizes), _JITTER), None
        self._factorise()

    def predict(self, inputs: Array) -> tuple[Array, Array]:
        """Inputs (n, d) to the means and the deviations (n, components) of the weights."""
        points = self._scaled(inputs)
        cross = _kernel(points, self._inputs, self._lengthscales) @ self._axes
        doubt = _prior_variance(points)[:, None] - cross**2 @ self._precisions - 2 * _JITTER
        return cross @ self._solved, np.sqrt(np.maximum(doubt, 0) * self._variances)

    def decode(self, weights: Array) -> Array:
        """Weights (n, components) to curves (n, numbers)."""
        values = weights @ self._basis
        values += self._base
        return self._scale.stretched(values)

    def expect(self, inputs: Array) -> None:
        """Take inputs (n, d) as seen, as if each had given its posterior mean."""
        self._weights = np.concatenate([self._weights, self.predict(inputs)[0]])
        self._inputs = np.concatenate([self._inputs, self._scaled(inputs)])
        self._factorise()

    def without(self, inputs: Array) -> CurveProcess:
        """A copy that has not seen its runs at these inputs (n, d). It keeps the components and the kernel."""
        is_kept, other = ~(np.abs(self._inputs[:, None] - self._scaled(inputs)) < 1e-9).all(-1).any(-1), copy(self)
        if is_kept.any():
            other._inputs, other._weights = self._inputs[is_kept], self._weights[is_kept]
            other._factorise()
        return other

    def correlation(self, wanted: Array, observed: Array) -> Array:
        """How the largest component at each of the `observed` inputs (n, d) correlates with that at `wanted`."""
        points = self._scaled(np.vstack([wanted, observed]))
        cross = _kernel(points, self._inputs, self._lengthscales) @ self._axes
        joint = _kernel(points, points, self._lengthscales) - (cross * self._precisions[:, 0]) @ cross.T
        deviations = np.sqrt(np.maximum(joint.diagonal(), _JITTER))
        return np.asarray(np.clip(joint[0, 1:] / deviations[0] / deviations[1:], -1, 1))

    def _scaled(self, inputs: Array) -> Array:
        return np.asarray((inputs - self._scaling.offsets) / self._scaling.widths)

    def _reduce(self, curves: Curves) -> tuple[Array, Array]:
        """Each curve's weights (runs, components), and the sizes of the components."""
        best = self._scale.squeezed(curves.values[curves.anchor])
        gaps = np.nan_to_num(self._scale.squeezed(curves.values) - best, copy=False, posinf=0, neginf=0)
        mean = gaps.mean(0)
        gaps -= mean
        squares, weights = np.linalg.eigh(gaps @ gaps.T)
        count = min(len(gaps) - 1, COMPONENTS)
        weights, self._basis = weights[:, ::-1][:, :count], weights[:, ::-1][:, :count].T @ gaps
        # What the components leave out of the best curve is kept, so that the model is exact there.
        self._base = best + mean if self._is_noisy else best - weights[curves.anchor] @ self._basis
        return weights, np.sqrt(np.maximum(squares[::-1][:count], 0))

    def _factorise(self) -> None:
        spectrum, self._axes = np.linalg.eigh(_kernel(self._inputs, self._inputs, self._lengthscales))
        spectrum, projected = np.maximum(spectrum, 0), self._axes.T @ self._weights
        if self._is_noisy and self._variances is None:
            # The small components are mostly noise, so each has its own.
            totals = spectrum + _NOISES[:, None]
            losses = len(spectrum) * np.log((1 / totals) @ projected**2) + np.log(totals).sum(1, keepdims=True)
            self._noises = _NOISES[losses.argmin(0)]
        self._precisions = 1 / (spectrum[:, None] + self._noises)
        self._solved = self._precisions * projected
        if self._variances is None:
            self._variances = (self._solved * projected).mean(0)


def curve_loss(logs: Array, inputs: Array, weights: Array, says: Array) -> tuple[float, Array]:
    """Minus the log posterior of the log lengthscales, and of a log noise if there is one more, and its gradient.

    Each component has its own variance, which is profiled out.
    """
    count, size = inputs.shape
    noise, squares = np.exp(logs[size:]).sum(), 7 * np.square((inputs[:, None] - inputs) / np.exp(logs[:size]))
    spectrum, axes = np.linalg.eigh(_kernel(inputs, inputs, np.exp(logs[:size])))
    spectrum = np.maximum(spectrum, 0) + noise + _JITTER
    inverse = (axes / spectrum) @ axes.T
    solved = inverse @ weights
    variances = (solved * weights).mean(0)
    offsets = np.append(logs[:size], (logs[size:] - _LOG_NOISE) / _LOG_NOISE_DEVIATION)
    loss = says @ (count * np.log(variances) + np.log(spectrum).sum()) / 2 + offsets @ offsets / 2
    sensitivity = (says.sum() * inverse - (solved * says / variances) @ solved.T) / 2
    distance = np.sqrt(squares.sum(-1))
    steepness = (3 + 3 * distance + distance**2) * np.exp(-distance) / 15
    slopes = np.einsum("ij,ijk->k", sensitivity * steepness, squares) + offsets[:size]
    return float(loss), np.append(slopes, noise * np.trace(sensitivity) + offsets[size:] / _LOG_NOISE_DEVIATION)


def _kernel(first: Array, second: Array, lengthscales: Array | float) -> Array:
    """A Matérn 7/2 term, a linear trend and a constant."""
    distance = 7**0.5 * cdist(first / lengthscales, second / lengthscales)
    matern = (1 + distance + 0.4 * distance**2 + distance**3 / 15) * np.exp(-distance)
    return np.asarray(matern + (first - 0.5) @ (second - 0.5).T + 1)


def _prior_variance(points: Array) -> Array:
    return np.asarray(2 + np.square(points - 0.5).sum(1))
