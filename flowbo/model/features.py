"""Designs as the coordinates that models see: numbers on the unit interval, and other choices one-hot."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from flowbo.pipeline.graph import Column
from flowbo.pipeline.parameters import Choice, Each
from flowbo.pipeline.space import MEAN_ITEM, Array, Axis, Space
from flowbo.pipeline.steps import Steps

# Any two options are then one unit apart, like the two ends of a range.
_HOT = 0.5**0.5
_INACTIVE = 0.5
_COARSE = 8
_LEG = 0.4


class Features:
    def __init__(self, space: Space) -> None:
        self.space = space
        self._places = [_places(axis) for axis in space.axes]
        self._widths = [
            int(axis.count) if axis.is_choice and places is None else len(_legs(axis)) - 1
            for axis, places in zip(space.axes, self._places, strict=True)
        ]
        self._starts = np.cumsum([0, *self._widths]).tolist()

    def indices(self, columns: Iterable[Column]) -> list[int]:
        positions = [self.space.index[column] for column in columns]
        return [index for at in positions for index in range(self._starts[at], self._starts[at + 1])]

    def __call__(self, designs: Array, *, has_items: bool = False) -> Array:
        """Designs (count, parameters) to coordinates (count, features).

        The coordinate of an Each stands for the mean over it, unless it `has_items`. Then it is the item's index.
        """
        features = np.empty((len(designs), self._starts[-1]))
        for index, (axis, width) in enumerate(zip(self.space.axes, self._widths, strict=True)):
            start, values = self._starts[index], designs[:, index]
            if isinstance(axis.range, Steps):
                ends = np.log(_legs(axis))
                covered = (np.log(values)[:, None] - ends[:-1]) / np.diff(ends)
                features[:, start : start + width] = _LEG * covered.clip(0, 1)
            elif isinstance(axis.range, Each):
                features[:, start] = np.nan_to_num(values, nan=MEAN_ITEM) if has_items else MEAN_ITEM
            elif width > 1:
                features[:, start : start + width] = _HOT * (values[:, None] == np.arange(width))
            elif (places := self._places[index]) is not None:
                features[:, start] = np.interp(values, np.arange(len(places)), places)
            else:
                features[:, start] = axis.to_unit(values)
        features[np.isnan(features)] = _INACTIVE
        return features


def is_fine(space: Space) -> Array:
    """Which parameters have enough values in order to have a middle and ends."""
    return np.array([not axis.is_choice and axis.count > _COARSE for axis in space.axes], bool)


def _legs(axis: Axis) -> list[int]:
    """The ends of the stretches that each get a coordinate, so that a model learns where the curves change most."""
    rungs = axis.range.rungs if isinstance(axis.range, Steps) else []
    return rungs if len(rungs) > 1 else [1, 2]


def _places(axis: Axis) -> Array | None:
    """Where each option of a choice lies on the unit interval, if there are only two or all are numbers."""
    if not isinstance(axis.range, Choice):
        return None
    options = axis.range.options
    if len(options) <= 2 or isinstance(axis.range, Each):
        return np.array([0.0, 1.0])
    if not all(type(option) in (int, float) for option in options):
        return None
    return (np.argsort(np.argsort(options)) + 0.5) / len(options)
