"""The transforms between a node's numbers and what its Gaussian process is fitted to.

A value passes through three in turn. A `Fence` tames outliers, a `Warp` takes the logarithm of large shortfalls, and a
`Scaling` standardises.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from flowbo.pipeline.space import Array

_EARLY_RUNS = 12
_FEWEST_VALUES = 5
# How often the range of the values may be halved to give the scale.
USUAL_DEPTH, DEEPEST = 12, 100
_LEAST_QUANTILE = 0.1
_LARGEST_LOG = 100


@dataclass(frozen=True)
class Fence:
    """A monotone map that leaves values from `low` to `high` alone, and draws the rest to within `room` of those."""

    low: float = -np.inf
    high: float = np.inf
    room: float = 1.0

    def __call__(self, values: Array) -> Array:
        inside = np.clip(values, self.low, self.high)
        excess = values - inside
        return inside + self.room * (excess / (self.room + np.abs(excess)))


def objective_fence(values: Array) -> Fence:
    """Return a fence for values (n,) to maximise.

    Only the bad tail is drawn in, so that a diverged run cannot blind the fit.
    """
    # Later runs crowd around the best, so the early ones say what an ordinary spread is.
    ordinary = min(np.quantile(part, 0.4, method="higher") for part in (values, values[:_EARLY_RUNS]))
    spread = float(values.max() - ordinary)
    if spread > 0 and len(values) > 2:
        return Fence(float(ordinary - 2 * spread), np.inf, spread)
    return Fence()


def signal_fence(values: Array) -> Fence:
    """Return a fence for values (n,) of which either tail may be the good one. It stands far out on both sides."""
    parts = (values, values[:_EARLY_RUNS])
    low = min(np.quantile(part, 0.25, method="higher") for part in parts)
    high = max(np.quantile(part, 0.75, method="lower") for part in parts)
    spread = float(high - low)
    if spread > 0 and len(values) > 4:
        return Fence(float(low - 30 * spread), float(high + 30 * spread), spread)
    return Fence()


@dataclass(frozen=True)
class Scaling:
    """The affine maps that turn inputs into `(x - offsets) / widths`, and targets into `(y - centre) / spread`.

    The journal stores its fields by name.
    """

    offsets: list[float]
    widths: list[float]
    centre: float
    spread: float

    @classmethod
    def of(cls, inputs: Array, targets: Array, features: int) -> Scaling:
        """Return the scaling that standardises targets (n,) and puts inputs (n, d) on the unit cube.

        The first `features` inputs are on the unit interval already. The rest go by their observed range.
        """
        offsets, widths = inputs.min(0), np.ptp(inputs, axis=0)
        width_if_constant = np.where(offsets == 0, 1, np.abs(offsets))
        widths = np.where(widths > 1e-12 * np.abs(offsets), widths, width_if_constant)
        offsets[:features], widths[:features] = 0, 1
        # Dividing by the size first keeps the squares of huge targets finite.
        size = float(np.abs(targets).max()) or 1.0
        spread = float((targets / size).std()) * size
        return cls(offsets.tolist(), widths.tolist(), float(targets.mean()), spread if spread > 1e-13 * size else size)


@dataclass(frozen=True)
class Warp:
    """A monotone map of a value to maximise, for losses that span orders of magnitude.

    Shortfalls from `top` that are larger than `scale` count by their logarithm. From `top` up it changes nothing, so a
    gain stays in the objective's unit. With no scale it is the identity. The journal stores its fields by name.
    """

    top: float = 0.0
    scale: float | None = None

    def __call__(self, values: Array) -> Array:
        if self.scale is None:
            return values
        return np.maximum(values, self.top) + self.scale * self.log_slopes(values)

    def inverse(self, warped: Array) -> Array:
        if self.scale is None:
            return warped
        logs = np.minimum(np.maximum(self.top - warped, 0) / self.scale, _LARGEST_LOG)
        return np.maximum(warped, self.top) - self.scale * np.expm1(logs)

    def log_slopes(self, values: Array) -> Array:
        """Return the logarithm of the warp's derivative at each of the values."""
        if self.scale is None:
            return np.zeros_like(values)
        return -np.log1p(np.maximum(self.top - values, 0) / self.scale)


def likeliest_warp(values: Array, covariance: Array, depth: int = USUAL_DEPTH) -> Warp:
    """Return the warp that best explains values (n,), trying scales down to their range halved `depth` times.

    The warped values are taken to be normal, with any constant mean and any multiple of `covariance` (n, n).
    """
    top = float(values.max())
    shortfalls = np.unique(top - values)
    if len(shortfalls) < _FEWEST_VALUES:
        return Warp()
    precision = np.linalg.inv(covariance)

    def evidence(warp: Warp) -> float:
        warped = (warp(values) - top) / shortfalls[-1]
        residuals = warped - precision.sum(0) @ warped / precision.sum()
        return float(warp.log_slopes(values).sum() - len(values) / 2 * np.log(residuals @ precision @ residuals))

    # The evidence grows without bound as the scale falls to zero, as it does for a shifted log-normal.
    scales = shortfalls[-1] * 0.5 ** np.arange(depth)
    scales = scales[scales >= np.quantile(shortfalls[1:], _LEAST_QUANTILE)]
    return max([Warp(), *[Warp(top, scale) for scale in scales.tolist()]], key=evidence)
