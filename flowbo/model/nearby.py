"""A model of one node's curves around one design, from the runs that lie nearest to it.

Far from a good fit, curves can be of quite another shape and size. A model that leaves those out is more exact.
"""

from __future__ import annotations

from itertools import compress

import numpy as np

from flowbo.model.curve_process import CurveProcess
from flowbo.model.curves import MOST_CURVES
from flowbo.model.features import Features
from flowbo.model.observations import Observations
from flowbo.pipeline.space import Array

# So many runs are taken for each parameter, and for one more.
_RUNS_PER_PARAMETER = 2
# Runs that lie this near may differ by little but a solver's own error, so some further ones are always taken too.
_CROWDED = 0.01


class NearbyCurves:
    """The curves of a node near a design (parameters,), at that design's item and steps.

    Args:
        is_wide: Whether to take as many runs as a model can hold, and not only the nearest few.

    Attributes:
        columns: Marks the parameters that the curves depend on.
        designs: Those of the runs that it learned from (runs, parameters).
        nearest: The curve of the nearest run, as numbers.

    Raises:
        NotNumeric: The node's outputs are not arrays of one shape.
        LookupError: It has no stored output.
    """

    def __init__(self, observations: Observations, name: str, design: Array, *, is_wide: bool = False) -> None:
        space, pipeline = observations.space, observations.pipeline
        self._features, self.columns = Features(space), space.masks[name] & (space.is_setting | space.is_level)
        self._indices = self._features.indices(compress(space.columns, self.columns))
        receipts, fixed = observations.history.receipts, space.masks[name] & ~self.columns
        runs = [run for run in observations.of(name) if run.is_sound and run.placed and not run.record.call.free]
        runs = list({run.record.key: run for run in runs if run.record.key in receipts}.values())
        designs = observations.designs(runs)
        distances = np.linalg.norm(self._inputs(designs) - self._inputs(design[None]), axis=1)
        order = np.argsort(distances, kind="stable")
        order = order[np.isclose(designs[order][:, fixed], design[fixed], 0, 0, equal_nan=True).all(1)]
        if not len(order):
            raise LookupError(name)

        is_noisy, size = pipeline.has_noise(name), int(self.columns.sum()) + 1
        count = _RUNS_PER_PARAMETER * size * (1 + int(space.is_rough(designs).any()))
        count = MOST_CURVES if is_wide or is_noisy else count
        apart = order[distances[order] > _CROWDED][: min(size, MOST_CURVES // 2)].tolist()
        places = dict.fromkeys([*order[: min(count, MOST_CURVES - len(apart))].tolist(), *apart])
        records = [runs[place].record for place in places]
        curves = observations.curve_store.stacked(sorted(records, key=lambda run: run.id), records[0])
        self.designs = observations.designs(list(map(observations.get, curves.runs)))
        self._is_noisy = is_noisy
        self.nearest, inputs = curves.values[curves.anchor], self._inputs(self.designs)
        self.process = CurveProcess(inputs, curves, inputs.shape[1], None, is_noisy=is_noisy, components=MOST_CURVES)

    def means(self, designs: Array) -> Array:
        """Return the expected curves (count, size) at designs (count, parameters)."""
        return self.process.decode(self.process.predict(self._inputs(designs))[0])

    def draw(self, designs: Array, rng: np.random.Generator) -> Array:
        """Return the curves (count, size) of one random function that agrees with the runs."""
        return self.process.decode(self.process.draw(self._inputs(designs), rng))

    def interval(self, design: Array, deviations: float) -> Array:
        """Return the curves (3, size) that lie so many deviations under the expected one, at it, and above it.

        A run that had no noise gives its own curve for all three.
        """
        if not self._is_noisy and (self._inputs(self.designs) == self._inputs(design[None])).all(1).any():
            return np.tile(self.nearest, (3, 1))
        return self.process.interval(self._inputs(design[None]), deviations)

    def _inputs(self, designs: Array) -> Array:
        return self._features(designs, as_run=True)[:, self._indices]
