"""The search space, as arrays.

A design is one row with a column for each parameter. It holds the number itself, or an option's index, or NaN
where the parameter is inactive. Designs copied from a run therefore match that run exactly. A *setting* is a design
without the columns of other roles, which say what part of it a run measures.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from functools import cached_property
from graphlib import TopologicalSorter
from itertools import compress, product
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from flowbo.errors import PipelineError
from flowbo.pipeline.graph import Column, Node, Pipeline, Point
from flowbo.pipeline.mixtures import Share, Simplex
from flowbo.pipeline.parameters import Choice, Fidelity, Float, Int, Range, decimals, step_count
from flowbo.pipeline.rules import MOST_TRIES, Rule, bound_rules, where_rules
from flowbo.pipeline.steps import Steps

Array: TypeAlias = NDArray[Any]

# In the column of an Each, this stands for the mean over its items.
MEAN_ITEM = -1
_COARSE = 8


class Axis:
    """One parameter's values, laid on the unit interval."""

    def __init__(self, values: Range) -> None:
        self.range = values
        self.is_choice = isinstance(values, Choice)
        numbers = Int(0, len(values.options) - 1) if isinstance(values, Choice) else values
        self.low, self.high, self.log = float(numbers.low), float(numbers.high), numbers.log
        self.step = None if numbers.step is None else float(numbers.step)
        self.count: float = 1 if self.low == self.high else math.inf
        self._start, self._end = self.low, self.high
        if self.step:
            self.count, self._decimals = step_count(numbers) + 1, decimals(numbers)
            self.high = float(self._nth(np.array(self.count - 1)))
            # Half a step beyond each end gives the ends as much room as the other values.
            self._start = max(self.low - self.step / 2, self.low / 2) if self.log else self.low - self.step / 2
            self._end = self.high + self.step / 2
        if self.log:
            self._start, self._end = math.log(self._start), math.log(self._end)

    def to_unit(self, values: Array) -> Array:
        if self.log:
            values = np.log(np.maximum(values, self.low * 1e-6))
        return (values - self._start) / (self._end - self._start or 1.0)

    def from_unit(self, units: Array) -> Array:
        values = self._start + np.clip(units, 0, 1) * (self._end - self._start)
        values = np.where(units <= 0, self.low, np.exp(values) if self.log else values)
        return self.snap(np.where(units >= 1, self.high, values))

    def slope(self, values: Array) -> Array:
        """How fast the value grows with the unit coordinate."""
        return (self._end - self._start) * (values if self.log else np.ones_like(values))

    def snap(self, values: Array) -> Array:
        """The nearest values that the parameter can take."""
        if self.step:
            values = self._nth(np.clip(np.rint((values - self.low) / self.step), 0, self.count - 1))
        return np.clip(values, self.low, self.high) + 0.0  # Adding zero turns -0.0 into 0.0.

    def values(self) -> Array:
        return self.snap(self.low + np.arange(self.count) * (self.step or 0))

    def native(self, number: float) -> Any:
        """What the stage receives."""
        if isinstance(self.range, Float | Int):
            return self.range.native(number)
        return self.range.options[int(number)]

    def _nth(self, index: Array) -> Array:
        values = self.low + index * self.step
        return np.round(values, self._decimals) if self._decimals < 16 else values


class StepAxis(Axis):
    """A step may be any whole number, but only the goals are drawn. Its scale is logarithmic."""

    def __init__(self, steps: Steps) -> None:
        super().__init__(Float(1, steps.high, log=True))
        self.range, self._goals = steps, np.array(steps.goals, float)
        self.count = len(self._goals)

    def snap(self, values: Array) -> Array:
        nearest = self._goals[np.abs(np.log(values[..., None] / self._goals)).argmin(-1)]
        return np.where(np.isnan(values), values, nearest)

    def values(self) -> Array:
        return self._goals


class LevelAxis(Axis):
    """A run may have any level, but only the last is drawn."""

    def __init__(self, levels: Range) -> None:
        super().__init__(levels)
        self.count = 1

    def snap(self, values: Array) -> Array:
        return np.where(np.isnan(values), values, self.high)


def _simplices(pipeline: Pipeline) -> list[Simplex]:
    found: dict[str, list[tuple[int, float, float]]] = {}
    for index, (column, parameter) in enumerate(pipeline.parameters.items()):
        if isinstance(share := parameter.range, Share):
            found.setdefault(f"{column.node}.{share.mixture}", []).append((index, share.low, share.high))
    return [Simplex(name, *map(np.array, zip(*parts, strict=True))) for name, parts in found.items()]


def _axis(values: Range) -> Axis:
    return (
        StepAxis(values)
        if isinstance(values, Steps)
        else LevelAxis(values)
        if isinstance(values, Fidelity)
        else Axis(values)
    )


class Space:
    """Draws, moves and checks designs of shape (count, parameters)."""

    def __init__(self, pipeline: Pipeline) -> None:
        self.pipeline = pipeline
        self.columns = list(pipeline.parameters)
        self.index = {column: index for index, column in enumerate(self.columns)}
        ranges = [parameter.range for parameter in pipeline.parameters.values()]
        self.axes = list(map(_axis, ranges))
        self.step_index = {column.node: index for column, index in self.index.items() if column.is_step}
        self.size = len(self.columns)
        self.is_item = np.array([column == pipeline.each for column in self.columns], bool)
        self.is_level = np.array([column == pipeline.level for column in self.columns], bool)
        self._last_level = sum(axis.high for axis in compress(self.axes, self.is_level))
        self.roles = [parameter.role for parameter in pipeline.parameters.values()]
        self.is_setting = np.array([role == "setting" for role in self.roles], bool)
        # By node, and for the whole, the columns that its output depends on.
        self.masks = {name: self.mask(pipeline.columns(name)) for name in pipeline.lineage}
        # Which parameters have enough values in order to have a middle and ends.
        self.is_fine = np.array([not axis.is_choice and axis.count > _COARSE for axis in self.axes], bool)
        self.tuned_stages = sorted(
            {column.node for column in self.columns if column not in (pipeline.each, pipeline.level)}
        )
        self.items = int(self.axes[self.index[pipeline.each]].count) if pipeline.each else 1
        depends = {column: parameter.conditions for column, parameter in pipeline.parameters.items()}
        self._conditions = [
            (self.index[column], self.index[controller], sorted(options))
            for column in TopologicalSorter(depends).static_order()
            for controller, options in depends[column].items()
        ]
        self.simplices = _simplices(pipeline)
        self.wheres = where_rules(self)
        self._stepped = [index for index, axis in enumerate(self.axes) if axis.step and axis.count > 1]

    @cached_property
    def rules(self) -> list[Rule]:
        """All that the search keeps to. A user may ask for a design that meets only the `wheres`."""
        return [*self.wheres, *bound_rules(self)]

    @cached_property
    def widths(self) -> Array:
        """For each column, about what share of its range the rules leave."""
        return np.asarray(np.min([np.ones(self.size), *[rule.widths for rule in self.rules]], 0))

    def mask(self, columns: Iterable[Column]) -> Array:
        mask = np.zeros(self.size, bool)
        mask[[self.index[column] for column in columns]] = True
        return mask

    def setting_columns(self, name: str | None = None) -> list[Column]:
        """The columns of the whole setting, or those of a node and its ancestors."""
        return list(compress(self.columns, self.is_setting if name is None else self.masks[name] & self.is_setting))

    def own_settings(self, name: str) -> Array:
        """Marks the columns of a setting that a node itself takes, and that none of its parents has settled."""
        settled = np.any(
            [np.zeros(self.size, bool), *[self.masks[parent] for parent in self.pipeline.parents(name)]], 0
        )
        return np.asarray(self.masks[name] & ~settled & self.is_setting)

    def setting_hashes(self, name: str, designs: Array) -> list[int]:
        """For each design, a number that is equal where a node's setting is."""
        return list(row_hashes(designs, (self.masks[name] & self.is_setting)[None])[:, 0].tolist())

    def setting(self, point: Point) -> dict[Column, float]:
        """What a configuration shows of a point: its setting and its level."""
        is_shown = self.is_setting | self.is_level
        return {column: number for column, number in point.items() if is_shown[self.index[column]]}

    def is_rough(self, designs: Array) -> Array:
        return np.asarray((designs[..., self.is_level] < self._last_level).any(-1))

    def at_last_level(self, designs: Array) -> Array:
        return np.where(self.is_level, self._last_level, designs) if self._last_level else designs

    def in_full(self, designs: Array) -> Array:
        return self.at_last_level(self.at_last_steps(designs))

    def at_last_steps(self, designs: Array) -> Array:
        """A copy in which every stepped node is at its last step."""
        designs = designs.copy()
        for name, index in self.step_index.items():
            designs[..., index] = self.pipeline.steps[name].high
        return designs

    def on_every_item(self, point: Point) -> list[Point]:
        each = self.pipeline.each
        return [{**point, each: float(item)} for item in range(self.items)] if each else [point]

    def design(self, point: Point) -> Array:
        return np.array([point.get(column, np.nan) for column in self.columns], float)

    def point(self, design: Array) -> dict[Column, float]:
        pairs = zip(self.columns, design.tolist(), strict=True)
        return {column: number for column, number in pairs if not math.isnan(number)}

    def arguments(self, node: Node, design: Array) -> dict[str, Any]:
        """The node's active parameters as it would receive them."""
        indices = {name: self.index[column] for name, column in node.tuned.items()}
        return {
            name: self.axes[index].native(design[index])
            for name, index in indices.items()
            if not math.isnan(design[index])
        }

    def to_unit(self, designs: Array) -> Array:
        units = np.empty_like(designs)
        for index, axis in enumerate(self.axes):
            units[:, index] = axis.to_unit(designs[:, index])
        return units

    def from_unit(self, units: Array) -> Array:
        return self.deactivate(self.balanced(self._values(units)))

    def balanced(self, designs: Array, movable: Array | bool = True) -> Array:
        """Make the shares of each mixture sum to 1, in place. Those that are `movable` give way first."""
        for simplex in self.simplices:
            simplex.balance(designs, np.broadcast_to(movable, designs.shape))
        return designs

    def rescaled(self, design: Array) -> dict[Column, float]:
        """The point of a design that a user gave, whose rounded shares keep their ratios as far as the bounds allow."""
        design = design.copy()
        for simplex in self.simplices:
            total = design[simplex.indices].sum()
            design[simplex.indices] /= total if abs(total - 1) > 1e-9 else 1
            design[simplex.indices] = design[simplex.indices].clip(simplex.lows, simplex.highs)
        return self.point(self.balanced(design[None])[0])

    def deactivate(self, designs: Array) -> Array:
        """Set the parameters whose conditions fail to NaN, in place."""
        for index, controller, options in self._conditions:
            designs[~np.isin(designs[:, controller], options), index] = np.nan
        return designs

    def complete(self, designs: Array, rng: np.random.Generator) -> Array:
        """Draw the active parameters that are missing."""
        missing = np.isnan(designs)
        if missing.any():
            designs = np.where(missing, self._values(rng.random(designs.shape)), designs)
        return self.deactivate(self.balanced(designs.copy(), missing))

    def confine(self, designs: Array) -> Array:
        """Move values from before a range was edited to the nearest that it holds now."""
        confined = np.empty_like(designs)
        for index, axis in enumerate(self.axes):
            confined[:, index] = axis.snap(designs[:, index])
        for simplex in self.simplices:  # A part that is new takes what the others leave.
            shares = confined[:, simplex.indices]
            is_new = np.isnan(shares) & ~np.isnan(shares).all(1, keepdims=True)
            confined[:, simplex.indices] = np.where(is_new, simplex.lows, shares)
        return self.balanced(confined, np.isnan(designs))

    def allowed(self, designs: Array, rules: list[Rule] | None = None) -> Array:
        """Which designs pass the rules, by default all of them."""
        passed = np.ones(len(designs), bool)
        for rule in self.rules if rules is None else rules:
            passed[passed] = rule.passes(designs[passed])
        return passed

    def sample(
        self, count: int, rng: np.random.Generator, fixed: Array | None = None, rules: list[Rule] | None = None
    ) -> Array:
        """Up to `count` random allowed designs that agree with `fixed` where it is not NaN."""
        template = np.broadcast_to(np.nan if fixed is None else fixed, (count, self.size))
        designs = self.complete(template, rng)
        # Each rule is met alone, or several tight ones would never hold together.
        for rule in self.rules if rules is None else rules:
            rule.mend(designs, template, rng)
        return designs[self.allowed(designs, rules)]

    def filled(self, design: Array) -> dict[Column, float] | None:
        """A whole point that agrees with a design, always the same one. None if a `where` rules that out."""
        return next(map(self.point, self.sample(1, np.random.default_rng(0), design, self.wheres)), None)

    def perturb(self, designs: Array, scales: Array | float, movable: Array, rng: np.random.Generator) -> Array:
        """Neighbours of designs, moved by about `scales` of each range where `movable` is true."""
        shape = designs.shape
        movable = np.broadcast_to(movable, shape)
        # Some neighbours differ in one or two parameters and some in most, which suits any dimension.
        share = np.maximum(rng.random((shape[0], 1)), 1.5 / np.maximum(movable.sum(1, keepdims=True), 1))
        moved = movable & (rng.random(shape) < share)
        shifts = scales * self.widths * rng.normal(size=shape)
        values = self._values(self.to_unit(designs) + shifts)
        for index in self._stepped:
            axis, before = self.axes[index], designs[:, index]
            if axis.is_choice:
                other = np.asarray(rng.integers(int(axis.count), size=shape[0]))
            else:
                other = axis.snap(before + np.sign(shifts[:, index]) * axis.step)
            # A small shift would round back to where it began.
            stays = axis.is_choice | (values[:, index] == before)
            values[:, index] = np.where(stays, np.where(rng.random(shape[0]) < 0.3, other, before), values[:, index])
        return self.complete(np.where(moved, values, designs), rng)

    def shifted(self, designs: Array, shifts: Array, rng: np.random.Generator) -> Array:
        """Designs moved on the unit cube, in the parameters that are numbers."""
        is_number = self.is_setting & ~np.array([axis.is_choice for axis in self.axes], bool)
        return self.complete(np.where(is_number, self._values(self.to_unit(designs) + shifts), designs), rng)

    def grid(self, limit: int) -> Array | None:
        """Every allowed design, or None if there may be more than `limit`."""
        if math.prod(min(axis.count, limit + 1) for axis in self.axes) > limit:
            return None
        rows = list(product(*[axis.values() for axis in self.axes]))
        designs = distinct(self.deactivate(np.array(rows, float).reshape(len(rows), self.size)))
        return designs[self.allowed(designs)]

    def check_constraints(self) -> None:
        """Refuse a pipeline whose `where` predicates leave nothing to run."""
        blamed = [rule for rule in self.wheres if not rule.can_hold]
        if not self.wheres or (not blamed and len(self.sample(16, np.random.default_rng(0), rules=self.wheres))):
            return
        names = " and ".join(f"{rule.node}()" for rule in blamed or self.wheres)
        raise PipelineError(
            f"Nothing satisfies the where of {names} in {MOST_TRIES:,} random tries. "
            "Loosen it, or narrow the ranges to where it holds."
        )

    def _values(self, units: Array) -> Array:
        values = np.empty(units.shape)
        for index, axis in enumerate(self.axes):
            values[:, index] = axis.from_unit(units[:, index])
        return values


def row_hashes(designs: Array, masks: Array) -> Array:
    """For designs (count, parameters) and masks (sets, parameters), a 64-bit hash of each masked row."""
    bits: Array = np.where(np.isnan(designs), np.inf, designs + 0.0).view(np.uint64)
    bits = bits + np.arange(1, designs.shape[1] + 1, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    for multiplier in (0xBF58476D1CE4E5B9, 0x94D049BB133111EB):
        bits = (bits ^ (bits >> np.uint64(31))) * np.uint64(multiplier)
    return (bits ^ (bits >> np.uint64(31))) @ masks.T.astype(np.uint64)


def distinct(designs: Array, mask: Array | None = None) -> Array:
    """The designs without those that repeat an earlier one in the masked columns."""
    mask = np.ones(designs.shape[1], bool) if mask is None else mask
    return designs[np.sort(np.unique(row_hashes(designs, mask[None])[:, 0], return_index=True)[1])]
