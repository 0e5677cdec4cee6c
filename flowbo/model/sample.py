"""The observations that a process keeps."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from flowbo.pipeline.space import Array

MAX_POINTS = 256
# The variance of a source's offset from today's function, for standardised targets.
_OFFSET = 1.0


class Related(NamedTuple):
    """One source's hints, with their targets in today's units. `link` is its correlation with today's function."""

    inputs: Array
    targets: Array
    link: float


class Sample(NamedTuple):
    """Each of the targets (n,) is the mean of `counts` observations at its inputs (n, d).

    `scatter` is the sum of the observations' squared distances from their means. The first rows may be hints, and
    `sources` then has how many each source gave, and its link.
    """

    inputs: Array
    targets: Array
    counts: Array
    scatter: float = 0.0
    sources: tuple[tuple[int, float], ...] = ()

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

    def after(self, related: Sequence[Related]) -> Sample:
        """With hints before its own rows."""
        inputs, targets = pooled(related, self.inputs, self.targets)
        counts = np.append(np.ones(len(targets) - len(self.targets)), self.counts)
        return Sample(inputs, targets, counts, self.scatter, tuple((len(item.targets), item.link) for item in related))

    @property
    def hints(self) -> int:
        return sum(count for count, _ in self.sources)

    def kinship(self, rows: int) -> tuple[Array, Array, Array]:
        """For so many rows: their links, what their kernel is multiplied by, and what their offsets add to it."""
        links, is_same_source, start = np.ones(rows), np.zeros((rows, rows), bool), 0
        for count, link in self.sources:
            own, start = slice(start, start + count), start + count
            links[own], is_same_source[own, own] = link, True
        return links, np.where(is_same_source, 1, np.outer(links, links)), _OFFSET * is_same_source

    def noise_surprise(self, variance: float) -> tuple[float, float]:
        """Minus the log likelihood of the scatter under a noise of this variance, and its slope."""
        freedom = float(self.counts.sum()) - len(self.counts)
        loss = (freedom * np.log(variance) + self.scatter / variance) / 2
        return float(loss), (freedom - self.scatter / variance) / (2 * variance)


def pooled(related: Sequence[Related], inputs: Array, targets: Array) -> tuple[Array, Array]:
    """The inputs and the targets of the hints, and then these."""
    return (
        np.concatenate([*[item.inputs for item in related], inputs]),
        np.concatenate([*[item.targets for item in related], targets]),
    )


def _subset(count: int, merit: Array | None) -> Array:
    """At most MAX_POINTS indices: the best, the most recent, and an even spread of the rest."""
    if count <= MAX_POINTS:
        return np.arange(count)
    best = np.argsort(-merit, kind="stable")[: MAX_POINTS // 4] if merit is not None else np.arange(0)
    chosen = np.union1d(best, np.arange(count - MAX_POINTS // 4, count))
    rest = np.setdiff1d(np.arange(count), chosen)
    return np.union1d(chosen, rest[np.linspace(0, len(rest) - 1, MAX_POINTS - len(chosen)).astype(int)])
