"""What one more measurement is expected to add to a front, or to the best result within the bounds."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import torch
from botorch.utils.multi_objective.box_decompositions import FastNondominatedPartitioning
from torch import Tensor

from flowbo.model.observations import Signal
from flowbo.pipeline.space import Array

# Each signal's means and standard deviations, in shapes that broadcast together.
Moments: TypeAlias = Mapping[Signal, tuple[Tensor, Tensor]]

# The number of boxes grows with the front to the power of the objectives, so a larger front is thinned to this.
_MOST_POINTS = {1: 1, 2: 64, 3: 24, 4: 12}
_MARGIN = 0.1
_ENDS = 0.03
_CHUNK_ELEMENTS = 1 << 18


class Bound(NamedTuple):
    signal: Signal
    low: float
    high: float


class Worth:
    """The expected improvement in hypervolume (Daulton et al., 2020), times the chance of meeting the bounds.

    With one objective that is its expected improvement, and with nothing feasible yet it is the chance alone.
    With several, it is a share of the box between the reference point and the best of each. A new best in one
    objective counts for a little by itself, since it may lie beyond the reference point in another.
    """

    def __init__(self, signs: Mapping[Signal, int], feasible: Array, front: Array, bounds: Sequence[Bound]) -> None:
        """`feasible` and `front` are results (count, objectives), each objective times its entry in `signs`."""
        self._signs, self._bounds = signs if len(front) else {}, bounds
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
        self._edges = [
            (torch.from_numpy(levels), torch.from_numpy(places.reshape(2, -1)))
            for levels, places in (np.unique(cells[..., index], return_inverse=True) for index in range(count))
        ]

    def excess(self, moments: Moments) -> Tensor:
        """How far the means lie outside the bounds, each as a share of the end that it passes."""
        excesses = [
            (low - moments[signal][0]).clamp_min(0).maximum(moments[signal][0] - high)
            / (max(abs(end) for end in (low, high) if math.isfinite(end)) or 1)
            for signal, low, high in self._bounds
        ]
        return sum(excesses, 0 * next(iter(moments.values()))[0])

    def __call__(self, moments: Moments, widening: float = 1.0) -> Tensor:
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
            ends = _ENDS * (widening == 1)  # Under a wider doubt they would draw the search from the front for good.
            parts = [self._improvement(flat, slice(start, start + rows), ends) for start in range(0, len(worth), rows)]
            worth *= torch.cat(parts) if parts else 0
        return worth.view(shape)

    def _improvement(self, moments: Moments, rows: slice, weight_of_ends: float) -> Tensor:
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


class Prospect(NamedTuple):
    """What `Belief` is for one objective."""

    worth: Worth
    moments: Moments

    def improvement(self, _level: float, widening: float = 1.0) -> Array:
        return self.worth(self.moments, widening).mean((1, 2)).numpy()


def _chance(z: Tensor) -> Tensor:
    return torch.special.erfc(-z / math.sqrt(2)) / 2


def _thinned(units: Array, front: Array) -> Array:
    """Points that lie far apart, which leave the smallest gaps."""
    chosen = list(dict.fromkeys(units.argmax(0).tolist()))
    distances = np.square(units[:, None] - units[chosen]).sum(-1).min(1)
    while len(chosen) < _MOST_POINTS[units.shape[1]] and distances.max() > 0:
        chosen.append(int(distances.argmax()))
        distances = np.minimum(distances, np.square(units - units[chosen[-1]]).sum(1))
    return front[chosen]
