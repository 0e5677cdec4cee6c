"""A learned logarithmic warp of the objective, for losses that span orders of magnitude."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from flowbo.pipeline.space import Array

_FEWEST_VALUES = 5
# How often the range of the values may be halved to give the scale.
USUAL_DEPTH, DEEPEST = 12, 100
_LEAST_QUANTILE = 0.1
_LARGEST_LOG = 100


@dataclass(frozen=True)
class Warp:
    """For a value to maximise. Shortfalls from `top` that are larger than `scale` count by their logarithm.

    From `top` up it changes nothing, so a gain stays in the objective's unit. With no scale it is the identity.
    """

    top: float = 0.0
    scale: float | None = None

    def __call__(self, values: Array) -> Array:
        if self.scale is None:
            return values
        return np.asarray(np.maximum(values, self.top) + self.scale * self.log_slopes(values))

    def inverse(self, warped: Array) -> Array:
        if self.scale is None:
            return warped
        logs = np.minimum(np.maximum(self.top - warped, 0) / self.scale, _LARGEST_LOG)
        return np.asarray(np.maximum(warped, self.top) - self.scale * np.expm1(logs))

    def log_slopes(self, values: Array) -> Array:
        if self.scale is None:
            return np.zeros_like(values)
        return np.asarray(-np.log1p(np.maximum(self.top - values, 0) / self.scale))


def likeliest_warp(values: Array, covariance: Array, depth: int = USUAL_DEPTH) -> Warp:
    """The warp that best explains values (n,), if warped ones have any constant mean and a multiple of `covariance`."""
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
