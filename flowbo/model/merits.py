"""The two kinds of merit, which is what the search maximises: one objective, and the worth of a trade-off."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import torch
from botorch.utils.multi_objective.box_decompositions import FastNondominatedPartitioning
from torch import Tensor

from flowbo.history.records import Result
from flowbo.model.network import Belief, Network
from flowbo.model.node_models import Batch, Values
from flowbo.model.observations import Observations, Signal, values_of
from flowbo.model.process import Process
from flowbo.pipeline.goals import non_dominated
from flowbo.pipeline.space import Array, row_hashes

# Each signal's means and standard deviations, in shapes that broadcast together.
Moments: TypeAlias = Mapping[Signal, tuple[Tensor, Tensor]]

# The number of boxes grows with the front to the power of the objectives, so a larger front is thinned to this.
_MOST_POINTS = {1: 1, 2: 64, 3: 24, 4: 12}
# The reference point lies at least this share of the front's span beyond it.
_MARGIN = 0.1
# The weight of a new best in one objective.
_ENDS = 0.03
_CHUNK_ELEMENTS = 1 << 18


def fit_network(observations: Observations, *arguments: Any, **options: Any) -> Network:
    """Return a network whose merit suits the pipeline's goals. The arguments are those of `Network`."""
    kind = TradeOff if observations.pipeline.has_trade_off else OneObjective
    return kind(observations, *arguments, **options)


class OneObjective(Network):
    """A network whose merit is its only objective."""

    is_merit_an_output = True

    def sample(self, signal: Signal, process: Process, inputs: Tensor) -> Tensor:
        """Draw a signal with its fixed normals. The objective gets its mean, since its own spread averages out."""
        return process.mean(inputs) if signal == self.objective else super().sample(signal, process, inputs)

    def _merit(self, batch: Batch, values: Values, seen: Collection[Signal]) -> Tensor:
        return values[self.objective]

    @torch.inference_mode()
    def prospect(self, designs: Array) -> Belief:
        return self.belief(self.pipeline.goals[0], designs)

    def _measured(self, results: Sequence[Result]) -> Array:
        if self.pipeline.pools_items:
            return self.scaled(self.objective, np.array([[result.value] for result in results]))
        # The mean of warped runs is not the warp of their mean.
        runs = [self.observations.get(record) for result in results for record in result.records]
        values = self.scaled(self.objective, values_of(runs, self.objective))
        sizes = np.array([len(result.records) for result in results])
        return (np.add.reduceat(values, np.cumsum(sizes) - sizes) / sizes)[:, None]


class TradeOff(Network):
    """A network for several objectives or for bounds, whose merit is the `Worth` of measuring a design."""

    def _merit(self, batch: Batch, values: Values, seen: Collection[Signal]) -> Tensor:
        return self._worth(self._moments(batch, values, seen))

    @torch.inference_mode()
    def prospect(self, designs: Array) -> WorthProspect:
        batch = self.batch(designs)
        return WorthProspect(self._worth, self._moments(batch, self.propagate(batch, self.sample, self._sampled)))

    def feasibility(self, designs: Array) -> tuple[Array, Array]:
        moments = self.prospect(designs).moments
        # With no front, the worth is the chance of meeting the bounds.
        worth = Worth({}, np.empty((0, 0)), np.empty((0, 0)), self._bounds)
        return WorthProspect(worth, moments).improvement(0), worth.excess(moments).mean((1, 2)).numpy()

    def _measured(self, results: Sequence[Result]) -> Array:
        columns = [(goal, np.array([result.values[goal.name] for result in results])) for goal in self._objectives]
        return np.column_stack([self._direction(goal) * self.scaled(self.goals[goal], part) for goal, part in columns])

    @cached_property
    def _worth(self) -> Worth:
        feasible = self.on_scale(self.observations.feasible())
        front = feasible[non_dominated(list(map(tuple, feasible.tolist())))]
        signs = {self.goals[goal]: self._direction(goal) for goal in self._objectives if len(front)}
        return Worth(signs, feasible, front, self._bounds)

    @cached_property
    def _bounds(self) -> list[Bound]:
        """The bounds on the network's scale."""
        bounds = []
        for goal, signal in self.goals.items():
            if goal.is_bounded:
                ends = [self._sign(signal) * -np.inf, self._sign(signal) * np.inf]
                for place, end in enumerate((goal.low, goal.high)):
                    if end is not None:
                        ends[place] = self.scaled(signal, np.array([end]))[0]
                bounds.append(Bound(signal, *sorted(map(float, ends))))
        return bounds

    def _moments(self, batch: Batch, values: Values, seen: Collection[Signal] = ()) -> Moments:
        """Return the means and deviations of every goal, given sampled values of the signals before them."""
        moments = {}
        for signal in self.goals.values():
            if signal in seen:
                moments[signal] = values[signal], values[signal].new_zeros(())
            elif self.layouts[signal.node].is_formula:
                # A little of the samples' spread smooths over the gaps between them.
                moments[signal] = values[signal], 0.3 * values[signal].std(1, correction=0, keepdim=True)
            else:
                predicted = self.processes[signal].predict(self.inputs(signal.node, batch, values))
                moments[signal] = self._with_known(signal, batch, *predicted)
        return moments

    def _with_known(self, signal: Signal, batch: Batch, mean: Tensor, deviation: Tensor) -> tuple[Tensor, Tensor]:
        """Return a goal's moments with the exact value, and no deviation, at each design that has been run.

        A process keeps a little doubt about a run, which would make it seem worth pairing with others anew.
        """
        mask, known = self._known[signal]
        hashes = row_hashes(batch.designs[:, 0, 0].numpy(), mask)[:, 0].tolist()
        actual = mean.new_tensor([known.get(key, np.nan) for key in hashes])[:, None, None]
        return torch.where(actual.isnan(), mean, actual), deviation * actual.isnan()

    @cached_property
    def _known(self) -> dict[Signal, tuple[Array, dict[int, float]]]:
        """For each goal, the columns that settle it, and its exact values by the hash of those columns."""
        pipeline, found = self.pipeline, {}
        for signal in self.goals.values():
            runs = self.observations.successes(signal.node) if pipeline.is_exact(signal.node) else []
            runs = [run for run in runs if run.inside and signal in run.signals]
            mask = self.space.masks[signal.node][None]
            values = self.scaled(signal, values_of(runs, signal)).tolist()
            hashes = row_hashes(self.observations.designs(runs), mask)[:, 0].tolist()
            found[signal] = mask, dict(zip(hashes, values, strict=True))
        return found


class Bound(NamedTuple):
    """The interval in which a signal must lie, on the network's scale. An open end is infinite."""

    signal: Signal
    low: float
    high: float


class Worth:
    """What one more measurement is expected to add to a front, or to the best result within the bounds.

    It is the expected improvement in hypervolume (Daulton et al., 2020), times the chance of meeting the bounds. With
    one objective that is its expected improvement, and with nothing feasible yet it is the chance alone. With several,
    it is a share of the box between the reference point and the best of each. A new best in one objective counts for a
    little by itself, since it may lie beyond the reference point in another.

    Args:
        signs: What makes more of each objective better. It is empty while there is no front.
        feasible: The signed objectives (count, objectives) of the results within the bounds.
        front: Those rows of `feasible` that no other dominates.
    """

    def __init__(self, signs: Mapping[Signal, int], feasible: Array, front: Array, bounds: Sequence[Bound]) -> None:
        self._signs, self._bounds = signs, bounds
        if not len(front):
            return
        count = len(signs)
        if count == 1:
            cells = np.array([[[front.max()]], [[np.inf]]])
        else:
            span = np.ptp(front if len(front) > 1 else feasible, axis=0)
            span = np.where(span > 0, span, np.maximum(np.abs(front[0]), 1e-9))
            reference = np.minimum(front.min(0) - _MARGIN * span, feasible.min(0))
            self._sides = torch.from_numpy(front.max(0) - reference)
            kept = torch.from_numpy(_thinned((front - reference) / (front.max(0) - reference), front))
            cells = FastNondominatedPartitioning(torch.from_numpy(reference), kept).get_hypercell_bounds().numpy()
        # For each objective: the distinct edges of the boxes, and each box's lower and upper one among them.
        self._edges = []
        for index in range(count):
            levels, places = np.unique(cells[..., index], return_inverse=True)
            self._edges.append((torch.from_numpy(levels), torch.from_numpy(places.reshape(2, -1))))

    def excess(self, moments: Moments) -> Tensor:
        """Return how far the means (...) lie outside the bounds, summed as shares of the bounds' sizes."""
        total = 0 * next(iter(moments.values()))[0]
        for signal, low, high in self._bounds:
            mean = moments[signal][0]
            size = max(abs(end) for end in (low, high) if math.isfinite(end)) or 1
            total = total + (low - mean).clamp_min(0).maximum(mean - high) / size
        return total

    def __call__(self, moments: Moments, widening: float = 1.0) -> Tensor:
        """Return the worth (...) of goals with these moments (...), whose deviations are multiplied by `widening`."""
        shape = torch.broadcast_shapes(*[part.shape for pair in moments.values() for part in pair])
        flat = {
            signal: (mean.expand(shape).flatten(), (widening * deviation).expand(shape).flatten().clamp_min(1e-100))
            for signal, (mean, deviation) in moments.items()
        }
        worth = torch.ones(shape.numel(), dtype=torch.float64)
        for signal, low, high in self._bounds:
            mean, deviation = flat[signal]
            below, above = (low - mean) / deviation, (high - mean) / deviation
            # The lower tail keeps its digits where the upper one would round to zero.
            worth *= _chance(torch.minimum(above, -below)) - _chance(torch.minimum(below, -above))
        if self._signs:
            rows = max(_CHUNK_ELEMENTS // self._edges[0][1].shape[1], 1)
            # Under a wider doubt, the ends would draw the search from the front for good.
            ends = _ENDS if widening == 1 else 0.0
            parts = [self._improvement(flat, slice(start, start + rows), ends) for start in range(0, len(worth), rows)]
            worth *= torch.cat(parts) if parts else 0
        return worth.view(shape)

    def _improvement(self, moments: Moments, rows: slice, weight_of_ends: float) -> Tensor:
        """Return the expected improvement of the front for some `rows` of flat moments (count,)."""
        sides, ends = [], []
        for (signal, sign), (levels, (lower, upper)) in zip(self._signs.items(), self._edges, strict=True):
            mean, deviation = (part[rows, None] for part in moments[signal])
            z = ((sign * mean - levels) / deviation).clamp_min(-40)
            excess = deviation * (z * _chance(z) + torch.exp(-z * z / 2) / math.sqrt(2 * math.pi))
            sides.append((excess[:, lower] - excess[:, upper]).clamp_min(0))
            ends.append(excess[:, -2].clamp_min(0))  # The last level is infinite, and the one before it the best.
        volume = torch.stack(sides).prod(0).sum(1)
        if len(sides) == 1:
            return volume
        return volume / self._sides.prod() + weight_of_ends * torch.stack(ends, -1) @ (1 / self._sides)


class WorthProspect(NamedTuple):
    """The `Prospect` of a trade-off. Its improvement is over the front, so it ignores any level."""

    worth: Worth
    moments: Moments

    def improvement(self, _level: float, widening: float = 1.0) -> Array:
        return self.worth(self.moments, widening).mean((1, 2)).numpy()


def _chance(z: Tensor) -> Tensor:
    """Return the standard normal distribution function, with all its digits in the lower tail."""
    return torch.special.erfc(-z / math.sqrt(2)) / 2


def _thinned(units: Array, front: Array) -> Array:
    """Return some points of a front (count, objectives) that lie far apart as `units`, to leave small gaps."""
    chosen = list(dict.fromkeys(units.argmax(0).tolist()))
    distances = np.square(units[:, None] - units[chosen]).sum(-1).min(1)
    while len(chosen) < _MOST_POINTS[units.shape[1]] and distances.max() > 0:
        chosen.append(int(distances.argmax()))
        distances = np.minimum(distances, np.square(units - units[chosen[-1]]).sum(1))
    return front[chosen]
