"""The data that one Gaussian process is fitted to: a bounded number of today's runs, after any hints."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from flowbo.pipeline.space import Array

MAX_POINTS = 256
# The variance of a source's offset from today's function, for standardised targets.
_OFFSET = 1.0
# A known error says as much about the noise as so many repeats.
_TRUST = 10


class RelatedHints(NamedTuple):
    """The inputs (n, d) and targets (n,) of one source's hints, with the targets in today's units.

    `link` is the correlation of the source's function with today's.
    """

    inputs: Array
    targets: Array
    link: float


class FitData(NamedTuple):
    """The rows that a process keeps. Each of the targets (n,) is the mean of `counts` runs at its inputs (n, d).

    `scatter` is the sum of those runs' squared distances from their means, with so many degrees of `freedom`. A run
    with a known error counts as more or less than one. The first rows may be hints, and `sources` then has, for each
    source, how many it gave and its link.
    """

    inputs: Array
    targets: Array
    counts: Array
    scatter: float = 0.0
    freedom: float = 0.0
    sources: tuple[tuple[int, float], ...] = ()

    @classmethod
    def of(
        cls, inputs: Array, targets: Array, standing: Array | None, errors: Array | None, *, pools_repeats: bool
    ) -> FitData:
        """Keep at most MAX_POINTS of the runs, favouring those with a high `standing` (n,).

        `errors` (n,) has each run's known standard error, or NaN. With `pools_repeats`, runs of equal inputs become one
        row before any is left out.
        """
        counts: Array = np.ones(len(targets))
        squares: Array = np.zeros(len(targets))
        sizes = counts
        typical = freedom = 0.0
        if errors is not None:
            # The fitted noise is held at the typical error, and each run is weighed against that.
            typical, freedom = float(np.nanmedian(errors)) ** 2, _TRUST * float(np.isfinite(errors).sum())
            counts = np.nan_to_num(typical / errors**2, nan=1.0)
        if pools_repeats and len(targets) > MAX_POINTS:
            _, firsts, groups = np.unique(inputs, axis=0, return_index=True, return_inverse=True)
            # Number the groups by their first run, so that the rows stay oldest first.
            groups = np.argsort(np.argsort(firsts))[groups.ravel()]
            weights, counts, sizes = counts, np.bincount(groups, counts), np.bincount(groups).astype(float)
            means = np.bincount(groups, weights * targets) / counts
            squares = np.bincount(groups, weights * (targets - means[groups]) ** 2)
            standing = None if standing is None else np.bincount(groups, standing) / sizes
            inputs, targets = inputs[np.sort(firsts)], means
        kept = _kept_rows(len(targets), standing)
        scatter = float(squares[kept].sum()) + freedom * typical
        return cls(inputs[kept], targets[kept], counts[kept], scatter, freedom + float((sizes[kept] - 1).sum()))

    def with_hints(self, related: Sequence[RelatedHints]) -> FitData:
        """Return a copy with the hints of some sources put before today's rows."""
        inputs, targets = after_hints(related, self.inputs, self.targets)
        counts = np.append(np.ones(len(targets) - len(self.targets)), self.counts)
        sources = tuple((len(item.targets), item.link) for item in related)
        return FitData(inputs, targets, counts, self.scatter, self.freedom, sources)

    @property
    def hint_count(self) -> int:
        return sum(count for count, _ in self.sources)

    def kinship(self, rows: int) -> tuple[Array, Array, Array]:
        """Return how hints enter the covariance of `rows` rows, of which any beyond the hints are today's.

        The parts are each row's link with today's function (rows,), the factors on the kernel (rows, rows), and what
        the sources' offsets add to it (rows, rows).
        """
        links = np.ones(rows)
        is_same_source = np.zeros((rows, rows), bool)
        start = 0
        for count, link in self.sources:
            own = slice(start, start + count)
            links[own] = link
            is_same_source[own, own] = True
            start += count
        return links, np.where(is_same_source, 1, np.outer(links, links)), _OFFSET * is_same_source

    def noise_surprise(self, variance: float) -> tuple[float, float]:
        """Return minus the log likelihood of the scatter under a noise of this variance, and its derivative."""
        loss = (self.freedom * np.log(variance) + self.scatter / variance) / 2
        return float(loss), (self.freedom - self.scatter / variance) / (2 * variance)


def after_hints(related: Sequence[RelatedHints], inputs: Array, targets: Array) -> tuple[Array, Array]:
    """Return the inputs (n, d) and the targets (n,) with those of the hints put before them."""
    return (
        np.concatenate([*[item.inputs for item in related], inputs]),
        np.concatenate([*[item.targets for item in related], targets]),
    )


def with_even_spread(chosen: Array, count: int, most: int) -> Array:
    """Return `most` sorted indices below `count`: those that are `chosen`, and an even spread of the rest."""
    rest = np.setdiff1d(np.arange(count), chosen)
    return np.union1d(chosen, rest[np.linspace(0, len(rest) - 1, most - len(chosen)).astype(int)])


def _kept_rows(count: int, standing: Array | None) -> Array:
    """Return at most MAX_POINTS indices: the best by `standing`, the most recent, and an even spread of the rest."""
    if count <= MAX_POINTS:
        return np.arange(count)
    chosen = np.arange(count - MAX_POINTS // 4, count)
    if standing is not None:
        chosen = np.union1d(np.argsort(-standing, kind="stable")[: MAX_POINTS // 4], chosen)
    return with_even_spread(chosen, count, MAX_POINTS)
