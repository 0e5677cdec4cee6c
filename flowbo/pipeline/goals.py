"""The numbers that are read from what a stage returned, and those of them that a study optimises or bounds."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np

Numbers: TypeAlias = float | tuple[float, ...] | Mapping[str, float]
# The target of a plan that runs every last node, where the goals lie on several branches. No node can have this name.
WHOLE = "#whole"
SIGNS = {"maximize": 1, "minimize": -1}


@dataclass(frozen=True)
class Reading:
    """The finite numbers in a stage's result. `problem` says why the result counts as a failure.

    `entries` are those of a dict that is too long, or holds too much else, to be its `numbers`.
    """

    numbers: Numbers | None = None
    metrics: Mapping[str, float] = field(default_factory=dict)
    problem: str | None = None
    entries: Mapping[str, float] = field(default_factory=dict)

    @property
    def named(self) -> Mapping[str, float]:
        """The numbers of the output that have a key."""
        return self.numbers if isinstance(self.numbers, Mapping) else self.entries


@dataclass(frozen=True)
class Goal:
    """A number that a study optimises, bounds, or both.

    Attributes:
        name: The result name that the user gave, such as "score" or "score.latency".
        node: The node that gives the number.
        key: The metric or dict entry that holds it, or None if it is the node's output itself.
        sign: What to multiply an objective by so that more is better, or 0 for a result that is only bounded.
        low: The least that it may be, or None.
        high: The most that it may be, or None.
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
        """Return this goal's number among those of a run of its node, or None if the run lacks it."""
        if self.key is None:
            return reading.numbers if isinstance(reading.numbers, float) else None
        return reading.metrics.get(self.key, reading.named.get(self.key))

    def excess(self, value: float | None) -> float:
        """Return how far a value lies outside the bounds. One that was never measured counts as infinitely far."""
        if value is None:
            return math.inf
        below = 0 if self.low is None else self.low - value
        above = 0 if self.high is None else value - self.high
        return max(below, above, 0)


def is_feasible(goals: tuple[Goal, ...], values: Mapping[str, float]) -> bool:
    """Return whether values by result name break no bound. A result that they lack breaks none."""
    return not any(goal.excess(values[goal.name]) for goal in goals if goal.is_bounded and goal.name in values)


def merits(goals: tuple[Goal, ...], values: Mapping[str, float]) -> tuple[float, ...]:
    """Return the objectives among values by result name, signed so that more is better."""
    return tuple(goal.sign * values[goal.name] for goal in goals if goal.sign and goal.name in values)


def non_dominated(points: list[tuple[float, ...]]) -> list[int]:
    """Return the positions of the points on the Pareto front, best first. More is better, and equal points all stay."""
    order = sorted(range(len(points)), key=points.__getitem__, reverse=True)
    front: list[int] = []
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
