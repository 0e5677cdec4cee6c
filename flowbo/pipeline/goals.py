"""The numbers that a study optimises or bounds."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from flowbo.pipeline.readings import Reading

# The target of a plan that runs every last node, where the goals lie on several branches. No node can have this name.
WHOLE = "#whole"
SIGNS = {"maximize": 1, "minimize": -1}


@dataclass(frozen=True)
class Goal:
    """A result name: a node's number, or the metric or dict entry `key` of it.

    `sign` is what to multiply an objective by so that more is better, and 0 for a result that is only bounded.
    """

    name: str
    node: str
    key: str | None = None
    sign: int = 0
    low: float | None = None
    high: float | None = None

    @property
    def is_bounded(self) -> bool:
        return self.low is not None or self.high is not None

    @property
    def direction(self) -> str:
        return "maximize" if self.sign > 0 else "minimize"

    def read(self, reading: Reading) -> float | None:
        if self.key is None:
            return reading.numbers if isinstance(reading.numbers, float) else None
        return reading.metrics.get(self.key, reading.named.get(self.key))

    def excess(self, value: float | None) -> float:
        """How far a value lies outside the bounds. One that was never measured is not known to be within them."""
        if value is None:
            return math.inf
        return max(0 if self.low is None else self.low - value, 0 if self.high is None else value - self.high, 0)


def is_feasible(goals: tuple[Goal, ...], values: Mapping[str, float]) -> bool:
    return not any(goal.excess(values[goal.name]) for goal in goals if goal.is_bounded and goal.name in values)


def merits(goals: tuple[Goal, ...], values: Mapping[str, float]) -> tuple[float, ...]:
    """The objectives among the values, signed so that more is better."""
    return tuple(goal.sign * values[goal.name] for goal in goals if goal.sign and goal.name in values)


def non_dominated(points: list[tuple[float, ...]]) -> list[int]:
    """The positions of the points that no other beats or equals in every coordinate while differing, best first."""
    order, front = sorted(range(len(points)), key=points.__getitem__, reverse=True), list[int]()
    kept = np.empty((len(points), len(points[0]) if points else 0))
    for index in order:
        point = points[index]
        if not front or point == points[front[-1]]:
            is_beaten = False
        elif len(point) <= 2:  # Along such a front the last coordinate only rises.
            is_beaten = point[-1] <= points[front[-1]][-1]
        else:
            is_beaten = bool((kept[: len(front)] >= point).all(1).any())
        if not is_beaten:
            kept[len(front)] = point
            front.append(index)
    return front
