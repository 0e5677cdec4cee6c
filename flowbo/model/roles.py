"""How a model sees a column of each role: its coordinates, and the terms that it adds to a kernel."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from flowbo.model.terms import Term
from flowbo.pipeline.graph import Role
from flowbo.pipeline.parameters import Choice
from flowbo.pipeline.space import MEAN_ITEM, Array
from flowbo.pipeline.space.axes import Axis

# Any two options are then one unit apart, like the two ends of a range.
_HOT = 0.5**0.5
_LEG = 0.4
_STEP_WEIGHTS = (-1.0, -1.0, -4.0)
_ITEM_WEIGHT, _OFFSET_WEIGHT = -3.0, -2.0
# A term whose distances are stretched this much links only runs of one setting.
_OWN_STRETCH = 30.0


class Encoding:
    """A number lies on the unit interval, as does a choice between two options or among numbers. Others are one-hot.

    The terms of the stages measure distance along a column that `is_distance`.
    """

    is_distance, allows_trend = True, True

    def __init__(self, axis: Axis) -> None:
        self.axis, self._places = axis, None
        options = axis.range.options if isinstance(axis.range, Choice) else None
        if options is not None and len(options) <= 2:
            self._places = np.array([0.0, 1.0])
        elif options is not None and all(type(option) in (int, float) for option in options):
            self._places = (np.argsort(np.argsort(options)) + 0.5) / len(options)

    def __call__(self, values: Array, *, as_run: bool) -> Array:
        """Values (count,) to coordinates (count, width): those of runs if `as_run`, and else of what users want."""
        if self._places is not None:
            return np.interp(values, np.arange(len(self._places)), self._places)[:, None]
        if self.axis.is_choice:
            return np.asarray(_HOT * (values[:, None] == np.arange(self.axis.count)))
        return self.axis.to_unit(values)[:, None]

    def with_terms(self, terms: list[Term], own: Array, settings: Array) -> list[Term]:
        """`own` marks the inputs of this role, and `settings` the parameters and the parents' values."""
        return terms


class StepEncoding(Encoding):
    """Each stretch between two rungs has a coordinate, so that a model learns where the curves change most."""

    allows_trend = False

    def __call__(self, values: Array, *, as_run: bool) -> Array:
        rungs = self.axis.range.rungs  # type: ignore[union-attr]
        ends = np.log(rungs if len(rungs) > 1 else [1, 2])
        return np.asarray(_LEG * ((np.log(values)[:, None] - ends[:-1]) / np.diff(ends)).clip(0, 1))

    def with_terms(self, terms: list[Term], own: Array, settings: Array) -> list[Term]:
        """Add what all steps of a setting share, the shape that all curves share, and what is one curve's alone."""
        first, stretches = terms[0], (settings, own, _OWN_STRETCH * settings + own)
        added = [Term(part, first.log_weight + weight) for part, weight in zip(stretches, _STEP_WEIGHTS, strict=True)]
        return [first._replace(log_weight=first.log_weight - 1), *terms[1:], *added]


class LevelEncoding(StepEncoding):
    """Each step from one level to the next has a coordinate, so that a model learns which levels are alike."""

    def __call__(self, values: Array, *, as_run: bool) -> Array:
        return np.asarray(_LEG * (values[:, None] - np.arange(self.axis.high)).clip(0, 1))


class ItemEncoding(Encoding):
    """A run has the index of its item, and users want the mean over all of them."""

    is_distance = False

    def __call__(self, values: Array, *, as_run: bool) -> Array:
        return np.where(as_run & ~np.isnan(values), values, MEAN_ITEM)[:, None]

    def with_terms(self, terms: list[Term], own: Array, settings: Array) -> list[Term]:
        """Add how the parameters act on one item alone, and an offset for each item."""
        link = _SameItem(int(own.argmax()), int(self.axis.count))
        return [*terms, Term(terms[0].stretch, _ITEM_WEIGHT, link), Term(0 * own, _OFFSET_WEIGHT, link)]


@dataclass(frozen=True)
class _SameItem:
    """Links only the runs of one item. The mean has a share of every item."""

    position: int
    size: int

    def __call__(self, first: Any, second: Any) -> Any:
        first, second = first[..., self.position], second[..., self.position]
        is_mean = (first == MEAN_ITEM) | (second == MEAN_ITEM)
        return ((first == second) & ~is_mean) + is_mean * (0 * first + 1 / self.size)


# In the order in which they add their terms.
ENCODINGS: dict[Role, type[Encoding]] = {
    "setting": Encoding,
    "step": StepEncoding,
    "level": LevelEncoding,
    "item": ItemEncoding,
}
