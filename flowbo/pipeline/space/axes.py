"""How each kind of range lies in a design: a parameter on an axis, and the shares of a mixture on a simplex."""

from __future__ import annotations

import math
from decimal import Decimal
from numbers import Integral
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from flowbo.pipeline.mixtures import EXACT
from flowbo.pipeline.parameters import Choice, Fidelity, Float, Int, Range, StepRange

Array: TypeAlias = NDArray[Any]

# People round what they weigh or type, so shares whose sum is this close to 1 are scaled to it.
_ROUNDING = 0.0201


class Axis:
    """One parameter's values, laid on the unit interval. An option of a `Choice` stands as its index.

    Attributes:
        count: How many values may be drawn, which is infinite for a range of real numbers.
        used: Values between the range's steps that an experiment really had. They count as its own, but are not drawn.
    """

    def __init__(self, values: Range) -> None:
        self.range, self.used = values, set[float]()
        self.is_choice = isinstance(values, Choice)
        numbers = Int(0, len(values.options) - 1) if isinstance(values, Choice) else values
        self.low, self.high, self.log = float(numbers.low), float(numbers.high), numbers.log
        self.step = None if numbers.step is None else float(numbers.step)
        self.count: float = 1 if self.low == self.high else math.inf
        self._start, self._end = self.low, self.high
        if self.step:
            low, high, step = map(_decimal, (numbers.low, numbers.high, numbers.step or 1))
            self.count = int((high - low) / step + Decimal("1e-9")) + 1
            # Values are rounded to the places of these two, so that three steps of 0.1 give 0.3.
            self._decimals = max(0, *[-int(number.as_tuple().exponent) for number in (low, step)])
            self.high = float(self._nth(np.array(self.count - 1)))
            # Half a step beyond each end gives the ends as much room as the other values.
            self._start, self._end = self.low - self.step / 2, self.high + self.step / 2
        if self.log:
            self._start, self._end = math.log(max(self._start, self.low / 2)), math.log(self._end)

    def to_unit(self, values: Array) -> Array:
        """Return where values lie on the unit interval. One that is outside the range lies outside it."""
        if self.log:
            values = np.log(np.maximum(values, self.low * 1e-6))
        return (values - self._start) / (self._end - self._start or 1.0)

    def from_unit(self, units: Array) -> Array:
        """Return the values that the parameter can take at places on the unit interval."""
        return self.snap(self.between(units))

    def between(self, units: Array) -> Array:
        """Return the numbers at places on the unit interval, which may lie between the range's steps."""
        values = self._start + np.clip(units, 0, 1) * (self._end - self._start)
        values = np.where(units <= 0, self.low, np.exp(values) if self.log else values)
        return np.where(units >= 1, self.high, values.clip(self.low, self.high))

    def slope(self, values: Array) -> Array:
        """Return how fast the value grows with the unit coordinate, at each of some values."""
        return (self._end - self._start) * (values if self.log else np.ones_like(values))

    def snap(self, values: Array) -> Array:
        """Return the nearest values that may be drawn. NaN stays NaN."""
        if self.step:
            values = self._nth(np.clip(np.rint((values - self.low) / self.step), 0, self.count - 1))
        return np.clip(values, self.low, self.high) + 0.0  # Adding zero turns -0.0 into 0.0.

    def spans(self, number: float) -> bool:
        """Return whether a stage could have been run at a number, though that may lie between the range's steps."""
        values = self.range
        if isinstance(values, Choice) or (isinstance(values, Int) and not number.is_integer()):
            return False
        return values.low <= number <= values.high

    def values(self) -> Array:
        """Return every value that may be drawn. `count` must be finite."""
        return self.snap(self.low + np.arange(self.count) * (self.step or 0))

    def native(self, number: float) -> Any:
        """Return what a stage receives for this parameter's entry in a design."""
        if isinstance(self.range, Float | Int):
            return self.range.native(number)
        return self.range.options[int(number)]

    def _nth(self, index: Array) -> Array:
        values = self.low + index * self.step
        return np.round(values, self._decimals) if self._decimals < 16 else values


class StepAxis(Axis):
    """The steps of a node, on a log scale. A run may end at any, but only the last, or else the rungs, are drawn."""

    def __init__(self, steps: StepRange, *, is_final_only: bool = False) -> None:
        super().__init__(Float(1, steps.high, log=True))
        has_rungs = steps.is_early_useful and not is_final_only
        self.range, self._drawn = steps, np.array(steps.rungs if has_rungs else [steps.high], float)
        self.count = len(self._drawn)

    def snap(self, values: Array) -> Array:
        nearest = self._drawn[np.abs(np.log(values[..., None] / self._drawn)).argmin(-1)]
        return np.where(np.isnan(values), values, nearest)

    def values(self) -> Array:
        return self._drawn


class LevelAxis(Axis):
    """The levels of a `Fidelity`. A run may have any of them, but only the last is drawn."""

    def __init__(self, levels: Range) -> None:
        super().__init__(levels)
        self.count = 1

    def snap(self, values: Array) -> Array:
        return np.where(np.isnan(values), values, self.high)


def axis_for(values: Range) -> Axis:
    """Return the axis on which the search lays out a range."""
    if isinstance(values, StepRange):
        return StepAxis(values)
    if isinstance(values, Fidelity):
        return LevelAxis(values)
    return Axis(values)


class Simplex(NamedTuple):
    """The shares of one mixture: its full name, the `indices` of their columns in a design, and their ends."""

    name: str
    indices: Array
    lows: Array
    highs: Array

    def balance(self, designs: Array, movable: Array) -> None:
        """Make the shares of designs sum to 1, in place. Only those that are `movable` move, if that is enough."""
        shares = designs[:, self.indices]
        for is_free in (movable[:, self.indices], True):
            # Scaling comes first, since it keeps a part that is left out at its lowest share.
            shares = self._spread(shares, (shares - self.lows).clip(0) * is_free)
            shares = self._spread(shares, (self.highs - shares).clip(0) * is_free * (shares.sum(1, keepdims=True) < 1))
        designs[:, self.indices] = shares

    def problem(self, design: Array) -> str | None:
        """Return why the shares of a design, which may lack some, cannot be those of this mixture, or None."""
        shares = design[self.indices]
        least, most = (np.where(np.isnan(shares), ends, shares).sum() for ends in (self.lows, self.highs))
        if least - _ROUNDING <= 1 <= most + _ROUNDING:
            return None
        if least == most:
            total = f"{least:g}"
        elif least > 1:
            total = f"at least {least:g}"
        else:
            total = f"at most {most:g}"
        return f"shares of {self.name} sum to {total}, and they must sum to 1"

    def _spread(self, shares: Array, weights: Array) -> Array:
        """Return the shares with what they lack of 1 handed out by the weights, as far as their ends allow."""
        gap = 1 - shares.sum(1, keepdims=True)
        moved = shares + gap * weights / weights.sum(1, keepdims=True).clip(1e-100)
        return np.where(np.abs(gap) > EXACT, moved.clip(self.lows, self.highs), shares)


def _decimal(number: float) -> Decimal:
    """Return a number as it was typed, so that counting steps of 0.1 is exact."""
    return Decimal(int(number)) if isinstance(number, Integral) else Decimal(repr(float(number)))
