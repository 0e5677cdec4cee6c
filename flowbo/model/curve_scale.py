"""The scale on which curves are modelled. Growth and decay are far smoother in their parameters as logarithms."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from flowbo.model.curves import Curves
from flowbo.pipeline.space import Array

# The knees that are tried, as shares of the best curve's root mean square.
_KNEES = (1, 0.1, 0.003)
_FEWEST_CURVES, _MOST_NUMBERS, _LARGEST_EXPONENT = 4, 500, 30


class CurveScale(NamedTuple):
    """It is linear for values under the `knee` and logarithmic above, in both signs. With none, it changes nothing."""

    knee: float | None = None

    def squeezed(self, values: Array) -> Array:
        return values if self.knee is None else np.arcsinh(values / self.knee)

    def stretched(self, values: Array) -> Array:
        """The inverse, which overwrites its argument. An exponential is several times quicker than `sinh`."""
        if self.knee is not None:
            np.exp(values.clip(-_LARGEST_EXPONENT, _LARGEST_EXPONENT, out=values), out=values)
            values -= 1 / values
            values *= self.knee / 2
        return values


def best_scale(curves: Curves, covariances: Sequence[Array]) -> CurveScale:
    """The one that best predicts each of the curves near the best from all the others, under any of the covariances."""
    columns = np.flatnonzero(np.isfinite(curves.values[curves.anchor]))
    values = curves.values[:, columns[:: len(columns) // _MOST_NUMBERS + 1]]
    if len(values) < _FEWEST_CURVES or not values[curves.anchor].any():
        return CurveScale()
    near = np.square(values - values[curves.anchor]).sum(1).argsort()[: max(len(values) // 2, _FEWEST_CURVES)]
    smoothers = [inverse[near] / inverse.diagonal()[near, None] for inverse in map(np.linalg.inv, covariances)]

    def error(scale: CurveScale) -> float:
        squeezed = scale.squeezed(values)
        guesses = (scale.stretched(squeezed[near] - rows @ (squeezed - squeezed.mean(0))) for rows in smoothers)
        return min(np.log(np.square(guess - values[near]).sum(1) + 1e-300).mean() for guess in guesses)

    size = np.sqrt(np.mean(values[curves.anchor] ** 2))
    return min([CurveScale(), *[CurveScale(size * share) for share in _KNEES]], key=error)
