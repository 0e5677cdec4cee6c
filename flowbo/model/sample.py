"""The observations that a process keeps."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from flowbo.pipeline.space import Array

MAX_POINTS = 256


class Sample(NamedTuple):
    """Each of the targets (n,) is the mean of `counts` observations at its inputs (n, d).

    `scatter` is the sum of the observations' squared distances from their means.
    """

    inputs: Array
    targets: Array
    counts: Array
    scatter: float = 0.0

    @classmethod
    def of(cls, inputs: Array, targets: Array, merit: Array | None, *, pools: bool) -> Sample:
        """At most MAX_POINTS. If it `pools`, repeats are put together before any is left out."""
        counts: Array = np.ones(len(targets))
        squares: Array = np.zeros(len(targets))
        if pools and len(targets) > MAX_POINTS:
            _, firsts, groups = np.unique(inputs, axis=0, return_index=True, return_inverse=True)
            groups = np.argsort(np.argsort(firsts))[groups.ravel()]
            counts = np.bincount(groups).astype(float)
            means = np.bincount(groups, targets) / counts
            squares = np.bincount(groups, (targets - means[groups]) ** 2)
            merit = None if merit is None else np.bincount(groups, merit) / counts
            inputs, targets = inputs[np.sort(firsts)], means
        kept = _subset(len(targets), merit)
        return cls(inputs[kept], targets[kept], counts[kept], float(squares[kept].sum()))

    def noise_surprise(self, variance: float) -> tuple[float, float]:
        """Minus the log likelihood of the scatter under a noise of this variance, and its slope."""
        freedom = float(self.counts.sum()) - len(self.counts)
        loss = (freedom * np.log(variance) + self.scatter / variance) / 2
        return float(loss), (freedom - self.scatter / variance) / (2 * variance)


def _subset(count: int, merit: Array | None) -> Array:
    """At most MAX_POINTS indices: the best, the most recent, and an even spread of the rest."""
    if count <= MAX_POINTS:
        return np.arange(count)
    best = np.argsort(-merit, kind="stable")[: MAX_POINTS // 4] if merit is not None else np.arange(0)
    chosen = np.union1d(best, np.arange(count - MAX_POINTS // 4, count))
    rest = np.setdiff1d(np.arange(count), chosen)
    return np.union1d(chosen, rest[np.linspace(0, len(rest) - 1, MAX_POINTS - len(chosen)).astype(int)])
