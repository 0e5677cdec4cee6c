"""What the network expects of the objective at some designs."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from flowbo.pipeline.space import Array


class Belief(NamedTuple):
    """For each design, an even mixture of normals. Both parts have the shape (designs, samples).

    A formula of curves `is_skewed`: a misfit may be huge but never negative, so its samples are taken as they are.
    """

    means: Array
    deviations: Array
    is_skewed: bool = False

    def improvement(self, level: float, widening: float = 1.0) -> Array:
        """The expected improvement over a level, with the deviations times `widening`."""
        if self.is_skewed:
            # Where no sample improves, a trace of the shortfall still leads a search uphill.
            size, shortfall = abs(level) or 1.0, np.maximum(level - self.means.mean(1), 0)
            return np.asarray(np.maximum(self.means - level, 0).mean(1) + 1e-9 * size / (1 + shortfall / size))
        means, scatter = self.means, self.means.var(1, keepdims=True)
        if self.deviations.any():
            # Widening each normal a little smooths over the gaps between a few samples.
            deviations = np.sqrt(self.deviations**2 + 0.1 * scatter)
        else:
            means, deviations = means.mean(1, keepdims=True), np.sqrt(scatter)
        deviations = np.maximum(widening * deviations, 1e-100)
        z = (means - level) / deviations
        return np.asarray((deviations * (z * ndtr(z) + np.exp(-z * z / 2) / math.sqrt(2 * math.pi))).clip(0).mean(1))
