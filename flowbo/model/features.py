"""Turns designs into features, which are the coordinates that models see.

The role of a column decides its `Encoding`, which gives both its features and the terms that it adds to a kernel.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from flowbo.pipeline.graph import Column, Role
from flowbo.pipeline.parameters import Choice
from flowbo.pipeline.space import MEAN_ITEM, Array, Space
from flowbo.pipeline.space.axes import Axis

# Gives how much two sets of inputs (..., d) have in common, for arrays or tensors. It must be hashable.
Coupling: TypeAlias = Callable[[Any, Any], Any]

_INACTIVE = 0.5
# Any two options are then one unit apart, like the two ends of a range.
_HOT = 0.5**0.5
# The distance from one rung or level to the next.
_LEG = 0.4
# The centres of the priors on the log variances of added terms.
_STEP_WEIGHTS = (-1.0, -1.0, -4.0)
_ITEM_WEIGHT, _OFFSET_WEIGHT = -3.0, -2.0
# A term whose distances are stretched this much links only runs of one setting.
_OWN_STRETCH = 30.0


class Term(NamedTuple):
    """One term of a kernel: Matérn 5/2 over the inputs times `stretch` (d,), multiplied by its `coupling` if any.

    `log_weight` is the centre of the prior on its log variance.
    """

    stretch: Array
    log_weight: float
    coupling: Coupling | None = None


class Encoding:
    """The features of a column that is a parameter. Subclasses serve the other roles.

    A number lies on the unit interval, as does a choice between two options or among numbers. Any other choice is
    one-hot. The kernel's terms for the stages measure distance along a column that `is_distance`, and a kernel has a
    linear trend in parameters only if every column `allows_trend`.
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
        """Turn the column's values (count,) into features (count, width).

        With `as_run` they describe one run, and otherwise what users want, such as the mean over all items.
        """
        if self._places is not None:
            return np.interp(values, np.arange(len(self._places)), self._places)[:, None]
        if self.axis.is_choice:
            return _HOT * (values[:, None] == np.arange(self.axis.count))
        return self.axis.to_unit(values)[:, None]

    def with_terms(self, terms: list[Term], own: Array, settings: Array) -> list[Term]:
        """Return a kernel's terms with those that this role adds.

        `own` (d,) marks the inputs of this role, and `settings` (d,) the parameters and the parents' values.
        """
        return terms


class StepEncoding(Encoding):
    """Gives a step one feature for each stretch between two rungs, so a model learns where curves change most."""

    allows_trend = False

    def __call__(self, values: Array, *, as_run: bool) -> Array:
        rungs = self.axis.range.rungs  # type: ignore[union-attr]
        ends = np.log(rungs if len(rungs) > 1 else [1, 2])
        return _LEG * ((np.log(values)[:, None] - ends[:-1]) / np.diff(ends)).clip(0, 1)

    def with_terms(self, terms: list[Term], own: Array, settings: Array) -> list[Term]:
        """Add what all steps of a setting share, the shape that all curves share, and what is one curve's alone."""
        first, stretches = terms[0], (settings, own, _OWN_STRETCH * settings + own)
        added = [Term(part, first.log_weight + weight) for part, weight in zip(stretches, _STEP_WEIGHTS, strict=True)]
        return [first._replace(log_weight=first.log_weight - 1), *terms[1:], *added]


class LevelEncoding(StepEncoding):
    """Gives a level one feature for each move to the next, so a model learns which levels are alike."""

    def __call__(self, values: Array, *, as_run: bool) -> Array:
        return _LEG * (values[:, None] - np.arange(self.axis.high)).clip(0, 1)


class ItemEncoding(Encoding):
    """Gives a run the index of its item as a feature, and what users want the mean over all items."""

    is_distance = False

    def __call__(self, values: Array, *, as_run: bool) -> Array:
        return np.where(as_run & ~np.isnan(values), values, MEAN_ITEM)[:, None]

    def with_terms(self, terms: list[Term], own: Array, settings: Array) -> list[Term]:
        """Add how the parameters act on one item alone, and an offset for each item."""
        coupling = _SameItem(int(own.argmax()), int(self.axis.count))
        return [*terms, Term(terms[0].stretch, _ITEM_WEIGHT, coupling), Term(0 * own, _OFFSET_WEIGHT, coupling)]


class PooledEncoding(Encoding):
    """Gives many items no say, since each observation is a mean over them."""

    def __init__(self, axis: Axis) -> None:
        self.axis = axis

    def __call__(self, values: Array, *, as_run: bool) -> Array:
        return np.empty((len(values), 0))


@dataclass(frozen=True)
class _SameItem:
    """Couples only the runs of one item, which is the input at `position`. The mean has a share of each of `size`.

    Its repr is part of the signature of a stored fit, so renaming it or a field would change resumed studies.
    """

    position: int
    size: int

    def __call__(self, first: Any, second: Any) -> Any:
        first, second = first[..., self.position], second[..., self.position]
        is_mean = (first == MEAN_ITEM) | (second == MEAN_ITEM)
        # Multiplying by `first` gives the share the type of the inputs, be they arrays or tensors.
        return ((first == second) & ~is_mean) + is_mean * (0 * first + 1 / self.size)


# In the order in which they add their terms.
ENCODINGS: dict[Role, type[Encoding]] = {
    "setting": Encoding,
    "step": StepEncoding,
    "level": LevelEncoding,
    "item": ItemEncoding,
}


class Features:
    """Turns the designs of one space into features, with one or more for each column."""

    def __init__(self, space: Space) -> None:
        self.space = space
        kinds = ENCODINGS | ({"item": PooledEncoding} if space.pipeline.pools_items else {})
        self.encodings = [kinds[role](axis) for role, axis in zip(space.roles, space.axes, strict=True)]
        widths = [encoding(np.empty(0), as_run=True).shape[1] for encoding in self.encodings]
        self._starts = np.cumsum([0, *widths]).tolist()

    def indices(self, columns: Iterable[Column]) -> list[int]:
        """Return the positions of the features that belong to some columns."""
        positions = [self.space.index[column] for column in columns]
        return [index for at in positions for index in range(self._starts[at], self._starts[at + 1])]

    def __call__(self, designs: Array, *, as_run: bool = False) -> Array:
        """Turn designs (count, parameters) into features (count, features).

        With `as_run` they describe one run, and otherwise what users want, such as the mean over all items.
        """
        features = np.empty((len(designs), self._starts[-1]))
        for index, encoding in enumerate(self.encodings):
            features[:, self._starts[index] : self._starts[index + 1]] = encoding(designs[:, index], as_run=as_run)
        features[np.isnan(features)] = _INACTIVE
        return features
