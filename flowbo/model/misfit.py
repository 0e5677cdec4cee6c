"""The objective as a formula of its parents' curves, modelled around one design. This is what a fit is made with."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch

from flowbo.model.formulas import FormulaCalls
from flowbo.model.nearby import NearbyCurves
from flowbo.model.observations import Observations
from flowbo.pipeline.fits import Fit, fit_in
from flowbo.pipeline.returns import Output, read_result
from flowbo.pipeline.space import Array

# By item, then by parent: a curve for each of some designs (count, size).
ItemCurves = list[dict[str, Array]]

# Curves are worked out together, up to so many numbers at a time.
_CHUNK = 4_000_000
# A smooth formula changes about this many times more if its curves are nudged ten times further.
_SMOOTH_GROWTH = 3, 300


class Misfit:
    """The first objective, which must be a `known` node, near the design `centre` (parameters,).

    Its values are signed so that less is better. With an Each they are means over the items.

    Attributes:
        parents: For each item, the model of each parent whose output varies.
        is_modelled: Marks the parameters that reach those parents. The formula is exact in the others.
        is_fit: Whether the formula returns a `Fit`.
        size: How many numbers those parents give in all.

    Raises:
        NotNumeric: Such a parent's outputs are not arrays of one shape.
        LookupError: A parent has no stored output.
    """

    def __init__(self, observations: Observations, centre: Array, *, is_wide: bool = False) -> None:
        self.space, pipeline, self.centre = observations.space, observations.pipeline, centre
        self._goal = pipeline.goals[0]
        node, skipped = pipeline.nodes[self._goal.node], self.space.skipped(centre)
        self._expected, self.is_fit = pipeline.expected(node.name), observations.gives_fits
        self._items = range(pipeline.runs_per_result(node.name))
        self._calls: list[FormulaCalls] = []
        self.parents: list[dict[str, NearbyCurves]] = []
        is_number = self.space.is_setting & ~np.array([axis.is_choice for axis in self.space.axes], bool)
        for design in (self._at_item(centre, item) for item in self._items):
            constants, models = dict[str, object](), {}
            for name in node.parents:
                if name in skipped:
                    constants[name] = None
                elif (self.space.masks[name] & is_number).any() or pipeline.has_noise(name):
                    models[name] = NearbyCurves(observations, name, design, is_wide=is_wide)
                else:
                    constants[name] = observations.constant(name, design)
            self._calls.append(FormulaCalls(node, self.space, constants))
            self.parents.append(models)
        columns = [model.columns for model in self.parents[0].values()]
        self.is_modelled: Array = np.any([np.zeros(self.space.size, bool), *columns], 0)
        self.size = sum(model.process.size for models in self.parents for model in models.values())

    def curves(self, designs: Array, rng: np.random.Generator | None = None) -> ItemCurves:
        """Return the curves that are expected at designs (count, parameters), or with `rng` one draw of them."""
        return [
            {name: model.draw(designs, rng) if rng else model.means(designs) for name, model in models.items()}
            for models in self.parents
        ]

    def values(self, designs: Array, curves: ItemCurves | None = None) -> Array:
        """Return the values (count,) on some curves, by default the expected ones. A failure is infinite."""
        if curves is None and len(parts := self.in_parts(designs)) > 1:
            return np.concatenate(list(map(self.values, parts)))
        results = self._results(designs, curves or self.curves(designs))
        values = -self._goal.sign * np.array([list(map(self._number, own)) for own in results]).mean(1)
        return np.where(np.isfinite(values), values, np.inf)

    def fits(self, designs: Array, curves: ItemCurves) -> Iterator[list[Fit] | None]:
        """Yield each design's `Fit` for every item, or None where the formula gives something else."""
        for results in self._results(designs, curves):
            outputs = (result.value if isinstance(result, Output) else result for result in results)
            fits = [fit for output in outputs if (fit := fit_in(output, self._goal.key)) is not None]
            yield fits if len(fits) == len(results) else None

    def in_parts(self, rows: Array) -> list[Array]:
        """Split rows into parts whose curves fit in memory together."""
        return np.array_split(rows, min(max(math.ceil(len(rows) * self.size / _CHUNK), 1), len(rows)))

    def nearest_fits(self) -> list[Fit] | None:
        """Return the `fits` on the curves of the nearest runs, which at a measured centre are its own."""
        return next(self.fits(self.centre[None], self._nudged(np.zeros(1))))

    @property
    def is_rough(self) -> bool:
        """Whether some parent's curves show noise, or the error of a solver or of rounding."""
        return any(model.process.is_rough for model in self.parents[0].values())

    @property
    def is_smooth(self) -> bool:
        """Whether the value follows small changes of the curves, which a count of right answers does not."""
        here, near, far = self.values(np.tile(self.centre, (3, 1)), self._nudged(np.array([0, 1e-6, 1e-5])))
        least, most = _SMOOTH_GROWTH
        return bool(
            np.isfinite(here + near + far) and least * abs(near - here) < abs(far - here) < most * abs(near - here)
        )

    def _nudged(self, shares: Array) -> ItemCurves:
        """Return the nearest runs' curves, moved in one random direction by each of some shares of their size."""

        def nudged(curve: Array) -> Array:
            size = np.abs(np.nan_to_num(curve)).mean() or 1.0
            return np.asarray(curve + shares[:, None] * size * np.random.default_rng(0).random(len(curve)))

        return [{name: nudged(model.nearest) for name, model in models.items()} for models in self.parents]

    def _results(self, designs: Array, curves: ItemCurves) -> Iterator[list[Any]]:
        """Yield what the formula returns at each design, for every item. It is None where it raises."""
        rows = [self._at_item(designs, item)[:, self._calls[0].columns] for item in self._items]
        for place in range(len(designs)):
            results = []
            for own, calls, models, by_parent in zip(rows, self._calls, self.parents, curves, strict=True):
                outputs = {name: models[name].process.as_output(some[place]) for name, some in by_parent.items()}
                with np.errstate(all="ignore"), torch.no_grad():
                    results.append(calls.result(calls.arguments(own[place].tolist(), own[place]) | outputs))
            yield results

    def _number(self, result: object) -> float:
        if isinstance(result, float) and self._goal.key is None:
            return float(result)
        value = self._goal.read(read_result(result, self._expected)[1])
        return math.nan if value is None else value

    def _at_item(self, designs: Array, item: int) -> Array:
        return np.where(self.space.is_item, item, designs)
