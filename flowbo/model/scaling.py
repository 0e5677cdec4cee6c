"""Brings a process's inputs and targets to a common scale, and tames outliers."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from flowbo.pipeline.space import Array

_EARLY_RUNS = 12


@dataclass(frozen=True)
class Fence:
    """Values between `low` and `high` are left alone. Those beyond are drawn in to within `room` of them."""

    low: float = -np.inf
    high: float = np.inf
    room: float = 1.0

    def __call__(self, values: Array) -> Array:
        inside = np.clip(values, self.low, self.high)
        excess = values - inside
        return inside + self.room * (excess / (self.room + np.abs(excess)))


def objective_fence(values: Array) -> Fence:
    """For a value to maximise. Only the bad tail is drawn in, so that a diverged run cannot blind the fit."""
    # Later runs crowd around the best, so the early ones say what an ordinary spread is.
    ordinary = min(np.quantile(part, 0.4, method="higher") for part in (values, values[:_EARLY_RUNS]))
    spread = float(values.max() - ordinary)
    return Fence(float(ordinary - 2 * spread), np.inf, spread) if spread > 0 and len(values) > 2 else Fence()


def signal_fence(values: Array) -> Fence:
    """For any other number, where either tail may be the good one and the fence stands far out."""
    parts = (values, values[:_EARLY_RUNS])
    low = min(np.quantile(part, 0.25, method="higher") for part in parts)
    high = max(np.quantile(part, 0.75, method="lower") for part in parts)
    spread = float(high - low)
    is_telling = spread > 0 and len(values) > 4
    return Fence(float(low - 30 * spread), float(high + 30 * spread), spread) if is_telling else Fence()


@dataclass(frozen=True)
class Scaling:
    """Inputs become `(x - offsets) / widths`, and targets `(y - centre) / spread`."""

    offsets: list[float]
    widths: list[float]
    centre: float
    spread: float

    @classmethod
    def of(cls, inputs: Array, targets: Array, features: int) -> Scaling:
        """The first `features` inputs are on the unit interval already. The rest go by their observed range."""
        offsets, widths = inputs.min(0), np.ptp(inputs, axis=0)
        widths = np.where(widths > 1e-12 * np.abs(offsets), widths, np.where(offsets == 0, 1, np.abs(offsets)))
        offsets[:features], widths[:features] = 0, 1
        size = float(np.abs(targets).max()) or 1.0
        spread = float((targets / size).std()) * size
        return cls(offsets.tolist(), widths.tolist(), float(targets.mean()), spread if spread > 1e-13 * size else size)
