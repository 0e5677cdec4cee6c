"""Where the runs of a fit lie, and plans that go where they do not: probes near a design, and looks elsewhere."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist

from flowbo.model.misfit import Misfit
from flowbo.pipeline.space import Array
from flowbo.search.fitted import FittedModel
from flowbo.search.plans import Plan

# The runs cover a direction if they differ in it by this share of a first probe, or that share of a later one.
FIRST_COVER, _COVER = 0.15, 0.5
# Descents from two designs that lie this near on the unit cube would find the same minimum.
SAME_PLACE = 0.05
_CANDIDATES, _CHECKED = 96, 8


class Places:
    """Answers one decision's questions about distances, and turns designs into plans for every item."""

    def __init__(self, model: FittedModel) -> None:
        self._model, self._situation, self._observations = model, model.situation, model.observations
        self._space, self._pipeline = model.space, model.space.pipeline

    def beside(self, centre: Array) -> list[Plan]:
        """Return a plan at a design with one option or integer changed, if that has not been tried near it."""
        return self.first_planned(
            (design for design in self._neighbours(centre) if self.is_clear(design, 0)), "elsewhere"
        )

    def remote(self, best: Array) -> list[Plan]:
        """Return a plan at the design that promises the best fit, of some that lie far from all runs."""
        designs = self._space.in_full(self._space.sample(_CANDIDATES, self._model.rng))
        designs = designs[self._model.failures.chance(designs) >= 0.5]
        remoteness = self.distances(designs, self._tried, "euclidean").min(1, initial=np.inf)
        if not len(designs := designs[np.argsort(-remoteness, kind="stable")[: _CANDIDATES // 2]]):
            return []
        values = Misfit(self._observations, best, is_wide=True).values(designs)
        return self.first_planned(designs[values.argsort(kind="stable")[:_CHECKED]], "elsewhere")

    def probe(
        self, misfit: Misfit, centre: Array, reach: float, *, along_axis: bool = False, is_needed: bool = False
    ) -> list[Plan]:
        """Return a plan in the direction that the runs, and those under way, cover least. If all are covered, none."""
        direction, cover = self.least_covered(misfit, centre, reach, self._situation.planned())
        if cover >= (FIRST_COVER if along_axis else _COVER) and not is_needed:
            return []
        if along_axis:
            # Along one axis, a probe of a late stage keeps the outputs of the early ones.
            direction = np.eye(len(direction))[np.abs(direction).argmax()]
        return self.along(misfit, centre, [share * reach * direction for share in (1, 0.4, 2)])

    def along(self, misfit: Misfit, centre: Array, shifts: list[Array]) -> list[Plan]:
        """Return a plan at the first of some shifts that can be run, on whichever side the model expects more."""
        space = self._space
        grains = np.array([1 / axis.count if axis.step else 0.0 for axis in space.axes])
        for shift in shifts:
            shift = np.where(
                np.abs(shift) == np.abs(shift).max(), np.sign(shift) * np.maximum(abs(shift), grains), shift
            )
            designs = np.where(shift != 0, space.confine(space.moved(centre, np.array([shift, -shift]))), centre)
            lengths = self.distances(designs, centre[None])[:, 0]
            designs = designs[lengths > lengths.max() / 2]
            designs = designs[self.distances(designs, self._tried).min(1) > np.abs(shift).max() / 4]
            order = misfit.values(designs).argsort(kind="stable") if len(designs) else np.arange(0)
            if plans := self.first_planned((item for item in designs[order] if self.is_clear(item, 0)), "probe"):
                return plans
        return []

    def least_covered(self, misfit: Misfit, centre: Array, reach: float, more: Iterable[Array]) -> tuple[Array, float]:
        """Return the direction (parameters,) in which a parent's runs near a design differ least.

        With it comes how much they do, as a share of `reach`. `more` has the designs of further runs.
        """
        space, least = self._space, (np.zeros(self._space.size), np.inf)
        for model in misfit.parents[0].values():
            if (own := model.columns & self.is_movable & ~np.isnan(centre)).any():
                designs = np.array([*model.designs, *more])
                offsets = np.nan_to_num(space.to_unit(designs) - space.to_unit(centre[None]))[:, own]
                weights = np.minimum(2 * reach / np.abs(offsets).max(1).clip(1e-12), 1)[:, None] ** 2
                offsets = (offsets - (weights**2 * offsets).sum(0) / (weights**2).sum()) * weights
                spectrum, axes = np.linalg.eigh(offsets.T @ offsets)
                if (cover := max(spectrum[0], 0) ** 0.5 / reach) < least[1]:
                    least = axes[:, 0] @ np.eye(space.size)[own], cover
        return least

    def _neighbours(self, centre: Array) -> Iterator[Array]:
        """Yield the best design with one option or integer changed, unless a run near it has had that change."""
        space = self._space
        for index in np.flatnonzero(space.is_setting & ~space.is_real & ~np.isnan(centre)):
            axis = space.axes[index]
            if axis.step and (axis.is_choice or isinstance(axis.native(centre[index]), int)):
                for value in (
                    axis.values() if axis.is_choice else axis.snap(centre[index] + np.array([1, -1]) * axis.step)
                ):
                    design = space.complete(
                        np.where(np.arange(space.size) == index, value, centre)[None], self._model.rng
                    )
                    others = self._tried[self._tried[:, index] == value]
                    others[:, index] = centre[index]
                    if self.distances(centre[None], others).min(initial=1) > SAME_PLACE:
                        yield design[0]

    def first_planned(self, designs: Iterable[Array], kind: str) -> list[Plan]:
        """Return the plans for every item of the first design that can be run and paid for."""
        situation, space = self._situation, self._space
        for design in designs:
            if situation.inventory.remaining(design[None])[0] <= situation.left:
                items = (space.design(point) for point in space.on_every_item(space.point(design)))
                if plans := [
                    plan for item in items if (plan := situation.first_accepted([item], kind, situation.left))
                ]:
                    return plans
        return []

    def is_clear(self, design: Array, chance: float = 0.5) -> bool:
        """Say whether a design meets the rules, is unlikely to fail, and has this chance to be within the bounds."""
        designs, model = design[None], self._model
        if not self._space.allowed(designs)[0] or model.failures.chance(designs)[0] < 0.5:
            return False
        return not (chance and self._pipeline.has_trade_off) or model.network.feasibility(designs)[0][0] >= chance

    def is_under_way(self, design: Array, length: float) -> bool:
        return bool(self.distances(design[None], self._situation.planned()).min(initial=np.inf) <= length / 3)

    def is_tried(self, design: Array) -> bool:
        return not self.distances(design[None], self._tried).min()

    def distances(self, first: Array, second: Array, metric: str = "chebyshev") -> Array:
        """Return the distances (m, n) between the settings of m and of n designs, on the unit cube."""
        points = (
            np.nan_to_num(self._space.to_unit(part)[:, self._space.is_setting], nan=0.5) for part in (first, second)
        )
        return np.asarray(cdist(*points, metric))

    @cached_property
    def _tried(self) -> Array:
        """The designs of the objective's runs, of the failures, and of the plans under way."""
        observations = self._observations
        runs = [run for name in self._pipeline.nodes for run in observations.failures(name)]
        designs = observations.designs([*observations.of(self._pipeline.objective), *runs])
        return np.concatenate([designs, self._situation.planned()])

    @cached_property
    def is_movable(self) -> Array:
        """Marks the parameters that a step can move, which are numbers that are active in the best design."""
        space, best = self._space, self._observations.design(self._observations.front()[0])
        is_integer = np.array([bool(axis.step) and axis.count > 1 and not axis.is_choice for axis in space.axes], bool)
        return np.asarray((space.is_real | (is_integer & space.is_setting)) & ~np.isnan(best))
