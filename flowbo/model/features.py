"""Designs as the coordinates that models see: numbers on the unit interval, and choices one-hot."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from flowbo.pipeline.graph import Column
from flowbo.pipeline.space import Array, Space

# Any two options are then one unit apart, like the two ends of a range.
_HOT = 0.5**0.5
_INACTIVE = 0.5


class Features:
    def __init__(self, space: Space) -> None:
        self.space = space
        self._widths = [int(axis.count) if axis.is_choice and axis.count > 2 else 1 for axis in space.axes]
        self._starts = np.cumsum([0, *self._widths]).tolist()

    def indices(self, columns: Iterable[Column]) -> list[int]:
        positions = [self.space.index[column] for column in columns]
        return [index for at in positions for index in range(self._starts[at], self._starts[at + 1])]

    def __call__(self, designs: Array) -> Array:
        """Designs (count, parameters) to coordinates (count, features)."""
        features = np.empty((len(designs), self._starts[-1]))
        for index, (axis, width) in enumerate(zip(self.space.axes, self._widths, strict=True)):
            start, values = self._starts[index], designs[:, index]
            if width > 1:
                features[:, start : start + width] = _HOT * (values[:, None] == np.arange(width))
            else:
                features[:, start] = values if axis.is_choice else axis.to_unit(values)
        features[np.isnan(features)] = _INACTIVE
        return features
