"""Pools the runs of a setting over many items, so that a model grows with the settings and not with the runs."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from flowbo.pipeline.space import MEAN_ITEM, Array, Space, row_hashes

# A setting's scatter is known from its own items, and from so many that scatter as is usual.
_BORROWED = 6
_SWEEPS = 8
# Neighbouring settings differ by the luck of their items too. This much of it is left when all have been run.
_LEAST_UNSEEN = 0.1


class Pools(NamedTuple):
    """Some runs of one node, grouped by all that their designs have but the item.

    Attributes:
        places: Each run's pool (runs,). Pools are numbered in the order of their first runs.
        items: Each run's item (runs,), which is MEAN_ITEM for an imported mean. That is a pool of its own.
        lasts: The position (pools,) of each pool's latest run.
        total: How many items the Each has.
    """

    places: Array
    items: Array
    lasts: Array
    total: int

    @classmethod
    def of(cls, space: Space, designs: Array) -> Pools:
        """Group the runs that have these designs (runs, parameters)."""
        items = designs[:, space.is_item][:, 0].astype(int)
        is_mean = np.where(space.is_item, (items == MEAN_ITEM)[:, None], designs)
        hashes = row_hashes(is_mean, np.ones((1, space.size), bool))[:, 0]
        _, firsts, places = np.unique(hashes, return_index=True, return_inverse=True)
        places = np.argsort(np.argsort(firsts))[places]
        lasts = np.zeros(len(firsts), int)
        lasts[places] = np.arange(len(places))
        return cls(places, items, lasts, space.items)

    def moments(self, values: Array, is_given: Array | slice = slice(None)) -> tuple[Array, Array, Array]:
        """Return each pool's count, mean and sum of squared deviations (pools,), for values of the given runs."""
        places, size = self.places[is_given], len(self.lasts)
        counts = np.bincount(places, minlength=size)
        means = np.bincount(places, values, size) / np.where(counts, counts, np.nan)
        return counts, means, np.bincount(places, (values - means[places]) ** 2, size)

    def estimate(self, values: Array, *, is_noisy: bool) -> tuple[Array, Array]:
        """Estimate each pool's mean over all items from the runs' values (runs,), and that estimate's error (pools,).

        Some items are hard for every setting. That share is taken out, as far as other settings have shown it. A run
        with NaN is left out, and a pool that has only such runs gets NaN.
        """
        is_given = ~np.isnan(values)
        values, places, items = values[is_given], self.places[is_given], self.items[is_given]
        counts, plain, _ = self.moments(values, is_given)
        means, hardness = plain, np.zeros(self.total + 1)  # The last is that of MEAN_ITEM.
        uses = np.bincount(items % len(hardness), minlength=len(hardness))
        for _ in range(_SWEEPS):
            # An item's hardness is taken to vary half as much as a run does about it, which shrinks it by 2.
            hardness = np.bincount(items % len(hardness), values - means[places], len(hardness)) / (uses + 2)
            hardness[MEAN_ITEM] = 0
            hardness[:-1] -= hardness[:-1].mean()
            means = self.moments(values - hardness[items], is_given)[1]
        # A run has had its own say in its item's hardness, which makes what is left of it look smaller than it is.
        left = (values - hardness[items] - means[places]) * np.sqrt((uses[items] + 2) / (uses[items] + 1))
        squares, freedom = np.bincount(places, left**2, len(means)), np.maximum(counts - 1, 0)
        # Until settings have had several items, the scatter of all values stands in for that within one.
        whole = float(np.var(values)) or float(np.abs(values).max()) ** 2 or 1
        usual = squares.sum() / max(freedom.sum(), 1) + whole / (1 + freedom.sum()) ** 2
        variances = (squares + _BORROWED * usual) / (freedom + _BORROWED)
        counts = np.where(self.items[self.lasts] == MEAN_ITEM, self.total, np.maximum(counts, 1))
        unseen = 1.0 if is_noisy else np.maximum(1 - counts / self.total, _LEAST_UNSEEN)
        return np.where(counts >= self.total, plain, means), np.sqrt(variances * unseen / counts)
