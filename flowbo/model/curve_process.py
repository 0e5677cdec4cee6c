"""A Gaussian process whose value is a whole curve or field.

The curves that were seen are reduced to their principal components. These share one kernel, so there is one
factorisation however long a curve is (Higdon et al., 2008).
"""

from __future__ import annotations

from collections.abc import Mapping
from copy import copy
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

from flowbo.model.curves import Curves
from flowbo.model.scaling import Scaling
from flowbo.pipeline.space import Array

COMPONENTS = 32
# Closing in on a fit needs a model that is all but exact at its runs. A solver's own error is learned as noise.
_JITTER = 1e-14
_NOISES = 10.0 ** np.arange(-6, 2.5, 0.5)
# The centre and the deviation of the prior on the log noise, for a noisy node and for any other.
NOISY, EXACT = (-5.0, 3.0), (-28.0, 6.0)
# A typical log noise of a solver, and the least that counts as one.
_LOG_ROUGHNESS, _LEAST_ROUGHNESS = -12.0, -20.0
# The components have about as much say over the kernel as this many independent functions would.
_SAY = 3
_ITERATIONS = 15
_MOST_GROWTH = 1.5
_TRIAL_LENGTHSCALES = (0.5, 1, 2)
# The knees that are tried, as shares of the best curve's root mean square.
_KNEES = (1, 0.1, 0.003, 1e-5)
_FEWEST_CURVES, _ENOUGH_CURVES, _MOST_NUMBERS, _LARGEST_EXPONENT = 4, 32, 500, 30


class CurveProcess:
    """A Gaussian process fitted to curves at inputs (runs, d), whose first `features` are on the unit interval.

    It predicts the weights of the principal components, which `decode` turns into curves.

    Attributes:
        size: How many numbers a curve has.
        is_rough: Whether the curves show noise, or the error of a solver.
        as_output: Turns a curve (size,) into an output of the node's own type.
        memory: What the next fit starts from, as JSON. The journal stores it.
    """

    def __init__(
        self,
        inputs: Array,
        curves: Curves,
        features: int,
        memory: Mapping[str, Any] | None,
        *,
        is_noisy: bool,
        components: int = COMPONENTS,
    ) -> None:
        self.as_output, self.size, self._is_noisy = curves.decode, curves.values.shape[1], is_noisy
        self._scaling = Scaling.of(inputs, np.ones(1), features)
        self._inputs = self._scaled(inputs)
        self._most = _MOST_GROWTH * np.abs(curves.values[np.isfinite(curves.values)]).max(initial=0)
        # Under noise the mean is what counts, and another scale would bias it.
        self._scale = CurveScale() if is_noisy else _best_scale(curves, self._inputs)
        self._weights, sizes = self._reduce(curves, components)

        prior = NOISY if is_noisy else EXACT
        start = np.append(np.zeros(inputs.shape[1]), prior[0])
        if memory and len(memory["logs"]) == len(start):
            start = np.array(memory["logs"])
        says = sizes / (sizes.sum() or 1) * min(_SAY, len(sizes))
        # The loss is flat in a noise that is far too small, so a rough solver's is found only from a start near it.
        starts = [start] if is_noisy else [start, np.append(0 * start[:-1], _LOG_ROUGHNESS)]
        fit = partial(
            minimize,
            curve_loss,
            args=(self._inputs, self._weights, says, prior),
            method="L-BFGS-B",
            jac=True,
            bounds=[*[(-14.0, 5.0)] * inputs.shape[1], (-34.0, 5.0)],
            options={"maxiter": _ITERATIONS},
        )
        logs = min(map(fit, starts), key=lambda found: found.fun).x
        self.memory, self._lengthscales = {"logs": logs.tolist()}, np.exp(logs[: inputs.shape[1]])
        self._noises = np.full(len(sizes), np.exp(logs[-1]) + _JITTER)
        self.is_rough = is_noisy or logs[-1] > _LEAST_ROUGHNESS
        self._variances: Any = None
        self._factorise()

    def predict(self, inputs: Array) -> tuple[Array, Array]:
        """Return the means and the deviations (n, components) of the weights at inputs (n, d)."""
        points = self._scaled(inputs)
        cross = _kernel(points, self._inputs, self._lengthscales) @ self._axes
        prior_variance = 2 + np.square(points - 0.5).sum(1)
        doubt = prior_variance[:, None] - cross**2 @ self._precisions - (0 if self._is_noisy else 2 * self._noises)
        return cross @ self._solved, np.sqrt(np.maximum(doubt, 0) * self._variances)

    def draw(self, inputs: Array, rng: np.random.Generator) -> Array:
        """Return the weights (n, components) of one random function at inputs (n, d)."""
        points = self._scaled(inputs)
        cross, prior = (
            _kernel(points, self._inputs, self._lengthscales) @ self._axes,
            _kernel(points, points, self._lengthscales),
        )
        gaps = rng.normal(size=(len(points), len(self._noises)))
        for noise in np.unique(self._noises):
            is_own = self._noises == noise
            spectrum, axes = np.linalg.eigh(prior - (cross * self._precisions[:, is_own.argmax()]) @ cross.T)
            gaps[:, is_own] = (axes * np.sqrt(np.maximum(spectrum, 0))) @ gaps[:, is_own]
        return np.asarray(cross @ self._solved + gaps * np.sqrt(self._variances))

    def interval(self, inputs: Array, deviations: float) -> Array:
        """Return the curves (3, size) that lie so many deviations under the mean at inputs (1, d), at it, and above."""
        means, spreads = self.predict(inputs)
        reach = deviations * np.sqrt(spreads**2 @ self._basis**2)
        return self._scale.stretched(means @ self._basis + self._base + np.array([[-1], [0], [1]]) * reach)

    def decode(self, weights: Array) -> Array:
        """Turn weights (n, components) into curves (n, size)."""
        values = weights @ self._basis
        values += self._base
        return self._scale.stretched(values)

    def decode_anywhere(self, weights: Array) -> Array:
        """Turn weights into curves of a plausible size. Far from the runs, a logarithm's error makes them explode."""
        curves = self.decode(weights)
        return curves if self._scale.knee is None else curves.clip(-self._most, self._most, out=curves)

    def expect(self, inputs: Array) -> None:
        """Condition on inputs (n, d) in place, as if each had given its posterior mean."""
        self._weights = np.concatenate([self._weights, self.predict(inputs)[0]])
        self._inputs = np.concatenate([self._inputs, self._scaled(inputs)])
        self._factorise()

    def without(self, inputs: Array) -> CurveProcess:
        """Return a copy with the same components and kernel that has not seen the runs at these inputs (n, d)."""
        is_equal = (np.abs(self._inputs[:, None] - self._scaled(inputs)) < 1e-9).all(-1)
        is_kept = ~is_equal.any(-1)
        other = copy(self)
        if is_kept.any():
            other._inputs, other._weights = self._inputs[is_kept], self._weights[is_kept]
            other._factorise()
        return other

    def correlation(self, wanted: Array, observed: Array) -> Array:
        """Return how the largest component at the `observed` inputs (n, d) correlates (n,) with that at `wanted`."""
        points = self._scaled(np.vstack([wanted, observed]))
        cross = _kernel(points, self._inputs, self._lengthscales) @ self._axes
        joint = _kernel(points, points, self._lengthscales) - (cross * self._precisions[:, 0]) @ cross.T
        deviations = np.sqrt(np.maximum(joint.diagonal(), _JITTER))
        return np.clip(joint[0, 1:] / deviations[0] / deviations[1:], -1, 1)

    def _scaled(self, inputs: Array) -> Array:
        return (inputs - self._scaling.offsets) / self._scaling.widths

    def _reduce(self, curves: Curves, count: int) -> tuple[Array, Array]:
        """Find the components, and return each curve's weights (runs, components) and the components' sizes."""
        best = self._scale.squeezed(curves.values[curves.anchor])
        gaps = np.nan_to_num(self._scale.squeezed(curves.values) - best, copy=False, posinf=0, neginf=0)
        mean = gaps.mean(0)
        gaps -= mean
        squares, weights = np.linalg.eigh(gaps @ gaps.T)
        weights = weights[:, ::-1][:, :count]
        self._basis = weights.T @ gaps
        # What the components leave out of the best curve is kept, so that the model is exact there.
        self._base = best + mean if self._is_noisy else best - weights[curves.anchor] @ self._basis
        return weights, np.sqrt(np.maximum(squares[::-1][:count], 0))

    def _factorise(self) -> None:
        """Work out what predictions multiply by. The first call also fits each component's variance and noise."""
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


def curve_loss(
    logs: Array, inputs: Array, weights: Array, says: Array, prior: tuple[float, float]
) -> tuple[float, Array]:
    """Return minus the log posterior of `logs`, and its gradient.

    `logs` has a log lengthscale for each of the inputs (n, d), and then a log noise, whose `prior` is a centre and a
    deviation. Each column of `weights` (n, components) has its own variance, which is profiled out, and counts as
    much as its entry in `says`.
    """
    count, size = inputs.shape
    noise = np.exp(logs[size:]).sum()
    squares = 7 * np.square((inputs[:, None] - inputs) / np.exp(logs[:size]))
    spectrum, axes = np.linalg.eigh(_kernel(inputs, inputs, np.exp(logs[:size])))
    spectrum = np.maximum(spectrum, 0) + noise + _JITTER
    inverse = (axes / spectrum) @ axes.T
    solved = inverse @ weights
    variances = (solved * weights).mean(0)
    offsets = np.append(logs[:size], (logs[size:] - prior[0]) / prior[1])
    loss = says @ (count * np.log(variances) + np.log(spectrum).sum()) / 2 + offsets @ offsets / 2
    sensitivity = (says.sum() * inverse - (solved * says / variances) @ solved.T) / 2
    distance = np.sqrt(squares.sum(-1))
    steepness = (3 + 3 * distance + distance**2) * np.exp(-distance) / 15
    slopes = np.einsum("ij,ijk->k", sensitivity * steepness, squares) + offsets[:size]
    return float(loss), np.append(slopes, noise * np.trace(sensitivity) + offsets[size:] / prior[1])


def _kernel(first: Array, second: Array, lengthscales: Array | float) -> Array:
    """Return the covariance (n, m) of points (n, d) and (m, d): a Matérn 7/2 term, a linear trend and a constant."""
    distance = 7**0.5 * cdist(first / lengthscales, second / lengthscales)
    matern = (1 + distance + 0.4 * distance**2 + distance**3 / 15) * np.exp(-distance)
    return matern + (first - 0.5) @ (second - 0.5).T + 1


class CurveScale(NamedTuple):
    """The scale on which curves are modelled, since growth and decay are far smoother as logarithms.

    It is linear for values under the `knee` and logarithmic above, in both signs. With no knee it changes nothing.
    """

    knee: float | None = None

    def squeezed(self, values: Array) -> Array:
        """Put values on this scale."""
        return values if self.knee is None else np.arcsinh(values / self.knee)

    def stretched(self, values: Array) -> Array:
        """Take values from this scale back to their own, overwriting the argument."""
        if self.knee is not None:
            # This is sinh, by an exponential, which is several times quicker.
            np.exp(values.clip(-_LARGEST_EXPONENT, _LARGEST_EXPONENT, out=values), out=values)
            values -= 1 / values
            values *= self.knee / 2
        return values


def _best_scale(curves: Curves, points: Array) -> CurveScale:
    """Return the scale that best predicts each curve near the best from the others, at scaled inputs (runs, d)."""
    columns = np.flatnonzero(np.isfinite(curves.values[curves.anchor]))
    values = curves.values[:, columns[:: len(columns) // _MOST_NUMBERS + 1]]
    # With only one run along each input, none can be predicted from the others.
    if len(values) < max(_FEWEST_CURVES, min(points.shape[1] + 2, _ENOUGH_CURVES)) or not values[curves.anchor].any():
        return CurveScale()
    near = np.square(values - values[curves.anchor]).sum(1).argsort()[: max(len(values) // 2, _FEWEST_CURVES)]
    covariances = [_kernel(points, points, length) + _JITTER * np.eye(len(points)) for length in _TRIAL_LENGTHSCALES]
    # A row of one of these, times the centred values, is the error in predicting that run from the others.
    smoothers = [inverse[near] / inverse.diagonal()[near, None] for inverse in map(np.linalg.inv, covariances)]

    def error(scale: CurveScale) -> float:
        squeezed = scale.squeezed(values)
        guesses = (scale.stretched(squeezed[near] - rows @ (squeezed - squeezed.mean(0))) for rows in smoothers)
        return min(np.log(np.square(guess - values[near]).sum(1) + 1e-300).mean() for guess in guesses)

    size = np.sqrt(np.mean(values[curves.anchor] ** 2))
    return min([CurveScale(), *[CurveScale(size * share) for share in _KNEES]], key=error)
