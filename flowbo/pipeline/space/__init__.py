"""The search space, as arrays.

A *design* is one row with a column for each parameter. It holds the number itself, or an option's index, or NaN
where the parameter is inactive. Designs copied from a run therefore match that run exactly. A *point* has the same
numbers as a dict by column. A *setting* is a design without its steps, level and item, which say what part of it a run
measures.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterable
from functools import cached_property, partial
from graphlib import TopologicalSorter
from itertools import compress, product
from typing import Any

import numpy as np

from flowbo.errors import PipelineError
from flowbo.pipeline.graph import Column, Node, Pipeline, Point
from flowbo.pipeline.mixtures import Share
from flowbo.pipeline.returns import read_result
from flowbo.pipeline.space.axes import Array, Axis, Simplex, axis_for
from flowbo.pipeline.space.rules import MOST_TRIES, Rule

# In the column of an Each, this stands for the mean over its items.
MEAN_ITEM = -1
# For a parameter that part of a design says nothing about, where NaN would mean that it is inactive.
UNKNOWN = -1
_COARSE, _FILLING_TRIES = 8, 256


def _simplices(pipeline: Pipeline) -> list[Simplex]:
    found: dict[str, list[tuple[int, float, float]]] = {}
    for index, (column, parameter) in enumerate(pipeline.parameters.items()):
        if isinstance(share := parameter.range, Share):
            found.setdefault(f"{column.node}.{share.mixture}", []).append((index, share.low, share.high))
    return [Simplex(name, *map(np.array, zip(*parts, strict=True))) for name, parts in found.items()]


class Space:
    """Draws, moves and checks the designs of a pipeline. Several designs are an array of shape (count, parameters).

    Attributes:
        columns: The parameters, in the order in which a design has them. `index` has the position of each.
        axes: How the values of each column are laid out.
        step_index: By stepped node, the position of its step.
        is_setting: Marks the columns of a setting. `is_item` and `is_level` mark those of an Each and a Fidelity.
        is_fine: Marks the parameters that have enough values in order to have a middle and ends.
        is_real: Marks the parameters that can take any number in a range, whatever the others are.
        masks: By node, and for `WHOLE`, marks the columns that its output depends on.
        items: The number of items of the pipeline's Each, or 1 if it has none.
        wheres: The rules that come from a node's `where`.
    """

    def __init__(self, pipeline: Pipeline) -> None:
        self.pipeline = pipeline
        self.columns = list(pipeline.parameters)
        self.index = {column: index for index, column in enumerate(self.columns)}
        self.axes: list[Axis] = [axis_for(parameter.range) for parameter in pipeline.parameters.values()]
        self.step_index = {column.node: index for column, index in self.index.items() if column.is_step}
        self.size = len(self.columns)
        self.is_item = np.array([column == pipeline.each for column in self.columns], bool)
        self.is_level = np.array([column == pipeline.level for column in self.columns], bool)
        self._last_level = sum(axis.high for axis in compress(self.axes, self.is_level))
        self.roles = [parameter.role for parameter in pipeline.parameters.values()]
        self.is_setting = np.array([role == "setting" for role in self.roles], bool)
        self.masks = {name: self.mask(pipeline.columns(name)) for name in pipeline.lineage}
        self.is_fine = np.array([not axis.is_choice and axis.count > _COARSE for axis in self.axes], bool)
        self.tuned_stages = sorted(
            {column.node for column in self.columns if column not in (pipeline.each, pipeline.level)}
        )
        self.items = int(self.axes[self.index[pipeline.each]].count) if pipeline.each else 1
        order = TopologicalSorter(pipeline.activations).static_order()
        self._conditional = [part for part in order if pipeline.activations[part]]
        self.simplices = _simplices(pipeline)
        self.is_real = np.array([axis.count == math.inf for axis in self.axes], bool)
        for simplex in self.simplices:
            self.is_real[simplex.indices] = False
        self.wheres = [self._where_rule(node) for node in pipeline.nodes.values() if node.declared.where]
        self._stepped = [index for index, axis in enumerate(self.axes) if axis.step and axis.count > 1]

    @cached_property
    def rules(self) -> list[Rule]:
        """Every `where`, and every bound on a known formula of parameters alone. The search meets them all.

        A user may ask for a design that meets only the `wheres`. A bound that nothing seems to meet is left to the
        runs, so that the study can name its nearest miss.
        """
        pipeline, bounds = self.pipeline, []
        for name in pipeline.gates:
            nodes, columns = [pipeline.nodes[member] for member in pipeline.lineage[name]], pipeline.columns(name)
            if columns and all(node.declared.known and node.name not in pipeline.switches for node in nodes):
                inputs = pipeline.inputs.copies(source for node in nodes for source in node.inputs)
                bounds.append(self._rule(name, partial(self._is_within_bounds, nodes, inputs), columns, columns))
        return [*self.wheres, *[rule for rule in bounds if rule.can_hold]]

    @cached_property
    def widths(self) -> Array:
        """For each column, about what share of its range the rules leave."""
        return np.asarray(np.min([np.ones(self.size), *[rule.widths for rule in self.rules]], 0))

    def mask(self, columns: Iterable[Column]) -> Array:
        """Return an array of booleans (parameters,) that marks some columns."""
        mask = np.zeros(self.size, bool)
        mask[[self.index[column] for column in columns]] = True
        return mask

    def setting_columns(self, name: str | None = None) -> list[Column]:
        """Return the columns of the whole setting, or only those that the output of one node depends on."""
        return list(compress(self.columns, self.is_setting if name is None else self.masks[name] & self.is_setting))

    def own_settings(self, name: str) -> Array:
        """Mark the columns of a setting that a node itself takes, and that none of its parents has settled."""
        own = self.masks[name] & self.is_setting
        for parent in self.pipeline.parents(name):
            own &= ~self.masks[parent]
        return own

    def setting_hashes(self, name: str, designs: Array) -> list[int]:
        """Return a number for each design, which two designs share if they give a node the same setting."""
        return list(row_hashes(designs, (self.masks[name] & self.is_setting)[None])[:, 0].tolist())

    def setting(self, point: Point) -> dict[Column, float]:
        """Return the part of a point that a configuration shows, which is its setting and its level."""
        is_shown = self.is_setting | self.is_level
        return {column: number for column, number in point.items() if is_shown[self.index[column]]}

    def is_rough(self, designs: Array) -> Array:
        """Mark the designs that are at another level of the Fidelity than its last."""
        return np.asarray((designs[..., self.is_level] < self._last_level).any(-1))

    def at_last_level(self, designs: Array) -> Array:
        """Return the designs at the last level of the Fidelity, if there is one."""
        return np.where(self.is_level, self._last_level, designs) if self._last_level else designs

    def in_full(self, designs: Array) -> Array:
        """Return a copy of the designs at the last level, with every stepped node at its last step."""
        return self.at_last_level(self.at_last_steps(designs))

    def at_last_steps(self, designs: Array) -> Array:
        """Return a copy of the designs in which every stepped node is at its last step."""
        designs = designs.copy()
        for name, index in self.step_index.items():
            designs[..., index] = self.pipeline.steps[name].high
        return designs

    def on_every_item(self, point: Point) -> list[Point]:
        """Return the point once for each item of the Each, or alone if there is no Each."""
        each = self.pipeline.each
        return [{**point, each: float(item)} for item in range(self.items)] if each else [point]

    def design(self, point: Point) -> Array:
        """Return a point as one design (parameters,), with NaN for the parameters that it lacks."""
        return np.array([point.get(column, np.nan) for column in self.columns], float)

    def point(self, design: Array) -> dict[Column, float]:
        """Return the active parameters of one design by column."""
        pairs = zip(self.columns, design.tolist(), strict=True)
        return {column: number for column, number in pairs if not math.isnan(number)}

    def arguments(self, node: Node, design: Array) -> dict[str, Any]:
        """Return a node's active parameters in a design, by name and as the stage would receive them."""
        indices = {name: self.index[column] for name, column in node.tuned.items()}
        return {
            name: self.axes[index].native(design[index])
            for name, index in indices.items()
            if not math.isnan(design[index])
        }

    def to_unit(self, designs: Array) -> Array:
        """Return where designs lie in the unit cube. An inactive parameter stays NaN."""
        units = np.empty_like(designs)
        for index, axis in enumerate(self.axes):
            units[:, index] = axis.to_unit(designs[:, index])
        return units

    def from_unit(self, units: Array) -> Array:
        """Return the designs at points of the unit cube. They need not meet the rules."""
        return self.deactivate(self.balanced(self._values(units)))

    def balanced(self, designs: Array, movable: Array | bool = True) -> Array:
        """Make the shares of each mixture sum to 1 in place, and return the designs. The `movable` give way first."""
        for simplex in self.simplices:
            simplex.balance(designs, np.broadcast_to(movable, designs.shape))
        return designs

    def rescaled(self, design: Array) -> dict[Column, float]:
        """Return the point of a design that a user gave, with its rounded shares scaled to sum to 1.

        The shares keep their ratios as far as their bounds allow.
        """
        design = design.copy()
        for simplex in self.simplices:
            shares = design[simplex.indices]
            if abs(shares.sum() - 1) > 1e-9:
                shares /= shares.sum()
            design[simplex.indices] = shares.clip(simplex.lows, simplex.highs)
        return self.point(self.balanced(design[None])[0])

    def deactivate(self, designs: Array) -> Array:
        """Set the parameters whose conditions fail to NaN in place, and return the designs.

        So are those that only nodes take which do not run. Such a node's step is its last.
        """
        self._running(designs)
        return designs

    def runs(self, name: str, designs: Array) -> Array:
        """Mark the designs in which a node runs. It does if its `when` names a parameter that is UNKNOWN."""
        return self._running(designs.copy())[name] if name in self.pipeline.switches else np.ones(len(designs), bool)

    def skipped(self, design: Array) -> set[str]:
        """Return the nodes that do not run in one design (parameters,)."""
        running = self._running(design[None].copy()) if self.pipeline.switches else {}
        return {name for name, runs in running.items() if not runs[0]}

    def _running(self, designs: Array) -> dict[str, Array]:
        """Deactivate parameters in place, and mark (count,) the designs in which each node with a switch runs."""
        pipeline, running = self.pipeline, dict[str, Array]()
        for part in self._conditional:
            if isinstance(part, Column):
                conditions, also = pipeline.parameters[part].conditions, []
            else:
                conditions, also = pipeline.switches[part].conditions, [UNKNOWN]
            needing = [running[node] for node in pipeline.activations[part] if isinstance(node, str)]
            is_active: Array = np.logical_or.reduce(needing) if needing else np.ones(len(designs), bool)
            for controller, options in conditions.items():
                is_active = is_active & np.isin(designs[:, self.index[controller]], [*options, *also])
            if isinstance(part, Column):
                designs[~is_active, self.index[part]] = np.nan
            else:
                running[part] = is_active
                if part in self.step_index:
                    designs[~is_active, self.step_index[part]] = pipeline.steps[part].high
        return running

    def complete(self, designs: Array, rng: np.random.Generator) -> Array:
        """Return a copy of the designs with a random value for each active parameter that they lack."""
        missing = np.isnan(designs)
        if missing.any():
            designs = np.where(missing, self._values(rng.random(designs.shape)), designs)
        return self.deactivate(self.balanced(designs.copy(), missing))

    def confine(self, designs: Array) -> Array:
        """Return designs from before a range was edited, moved to the nearest values that it holds now."""
        confined = np.empty_like(designs)
        for index, axis in enumerate(self.axes):
            confined[:, index] = axis.snap(designs[:, index])
        for simplex in self.simplices:  # A part that is new takes what the others leave.
            shares = confined[:, simplex.indices]
            is_new = np.isnan(shares) & ~np.isnan(shares).all(1, keepdims=True)
            confined[:, simplex.indices] = np.where(is_new, simplex.lows, shares)
        return self.balanced(confined, np.isnan(designs))

    def allowed(self, designs: Array, rules: list[Rule] | None = None) -> Array:
        """Mark the designs that meet some rules, by default all of them."""
        passed = np.ones(len(designs), bool)
        for rule in self.rules if rules is None else rules:
            passed[passed] = rule.passes(designs[passed])
        return passed

    def sample(
        self, count: int, rng: np.random.Generator, fixed: Array | None = None, rules: list[Rule] | None = None
    ) -> Array:
        """Draw up to `count` designs that meet some rules, by default all, and agree with the numbers in `fixed`."""
        template = np.broadcast_to(np.nan if fixed is None else fixed, (count, self.size))
        designs = self.complete(template, rng)
        # Each rule is met alone, or several tight ones would never hold together.
        for rule in self.rules if rules is None else rules:
            rule.mend(designs, template, rng)
        return designs[self.allowed(designs, rules)]

    def filled(
        self, design: Array, ran: Collection[str] = (), skipped: Collection[str] = ()
    ) -> dict[Column, float] | None:
        """Return a whole point that agrees with a design, always the same one, or None if a `where` rules that out.

        It is one in which the nodes that `ran` run, and the `skipped` ones do not.
        """
        designs = self.sample(
            _FILLING_TRIES if self.pipeline.switches else 1, np.random.default_rng(0), design, self.wheres
        )
        for name in self.pipeline.switches.keys() & {*ran, *skipped}:
            designs = designs[self.runs(name, designs) == (name in ran)]
        if self.pipeline.switches and len(designs):
            designs = designs[[(designs == design).sum(1).argmax()]]
        return next(map(self.point, designs), None)

    def perturb(self, designs: Array, scales: Array | float, movable: Array, rng: np.random.Generator) -> Array:
        """Return a random neighbour of each design, moved by about `scales` of each range where `movable` is true."""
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
        """Return the designs moved by `shifts` on the unit cube, in the setting's parameters that are numbers."""
        is_number = self.is_setting & ~np.array([axis.is_choice for axis in self.axes], bool)
        return self.complete(np.where(is_number, self._values(self.to_unit(designs) + shifts), designs), rng)

    def moved(self, design: Array, shifts: Array) -> Array:
        """Return a design moved by each of `shifts` (count, parameters) on the unit cube, as far as its ranges go.

        What is not shifted stays exactly as it was. An integer is not rounded.
        """
        designs = np.tile(design, (len(shifts), 1))
        for index in np.flatnonzero(shifts.any(0)):
            axis, own = self.axes[index], shifts[:, index]
            designs[own != 0, index] = axis.between(axis.to_unit(design[index]) + own[own != 0])
        return designs

    def grid(self, limit: int, *, of_settings: bool = False) -> Array | None:
        """Return every design that meets the rules, or None if there may be more than `limit`.

        A grid `of_settings` has only one step, level and item.
        """
        is_varied = self.is_setting | (not of_settings)
        if math.prod(min(axis.count, limit + 1) for axis in compress(self.axes, is_varied)) > limit:
            return None
        values = [axis.values() if varies else [axis.high] for axis, varies in zip(self.axes, is_varied, strict=True)]
        rows = list(product(*values))
        designs = distinct(self.deactivate(np.array(rows, float).reshape(len(rows), self.size)))
        return designs[self.allowed(designs)]

    def check_constraints(self) -> None:
        """Raise PipelineError if the `where` predicates leave nothing to run."""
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

    def _rule(self, node: str, holds: Callable[[Array], bool], own: Iterable[Column], judged: list[Column]) -> Rule:
        return Rule(node, holds, self.mask(own), np.flatnonzero(self.mask(judged)), self.from_unit, self.complete)

    def _where_rule(self, node: Node) -> Rule:
        judged = [column for name, column in node.tuned.items() if name in node.where_arguments]
        return self._rule(node.name, partial(self.allows, node), node.tuned.values(), judged)

    def allows(self, node: Node, design: Array) -> bool:
        """Return whether a design meets a node's `where`, which it does if the node is not run."""
        is_skipped = node.name in self.pipeline.switches and node.name in self.skipped(
            np.nan_to_num(design, nan=UNKNOWN)
        )
        return is_skipped or node.allows(self.arguments(node, design))

    def _is_within_bounds(self, nodes: list[Node], inputs: dict[str, Any], design: Array) -> bool:
        """Work out some known nodes in order at a design, and return whether the last keeps to its bounds.

        A formula that raises is let through, so that its run shows the error.
        """
        outputs = dict(inputs)
        try:
            for node in nodes:
                inactive = {name: None for name in node.tuned if name not in node.binding.keys}
                taken = {name: outputs[name] for name in (*node.inputs, *node.parents)}
                loaded = {**inactive, **node.defaults, **taken, **self.arguments(node, design)}
                result = node.function(**node.binding.arguments(loaded))
                outputs[node.name], reading = read_result(result, self.pipeline.expected(node.name))
        except Exception:
            return True
        return not any(0 < goal.excess(goal.read(reading)) < np.inf for goal in self.pipeline.gates[nodes[-1].name])


def row_hashes(designs: Array, masks: Array) -> Array:
    """Hash the columns that each mask (sets, parameters) marks in designs (count, parameters), as (count, sets)."""
    bits: Array = np.where(np.isnan(designs), np.inf, designs + 0.0).view(np.uint64)
    bits = bits + np.arange(1, designs.shape[1] + 1, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    for multiplier in (0xBF58476D1CE4E5B9, 0x94D049BB133111EB):
        bits = (bits ^ (bits >> np.uint64(31))) * np.uint64(multiplier)
    return (bits ^ (bits >> np.uint64(31))) @ masks.T.astype(np.uint64)


def distinct(designs: Array, mask: Array | None = None) -> Array:
    """Return the designs without those that repeat an earlier one in the masked columns."""
    mask = np.ones(designs.shape[1], bool) if mask is None else mask
    return designs[np.sort(np.unique(row_hashes(designs, mask[None])[:, 0], return_index=True)[1])]
