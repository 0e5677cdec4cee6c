"""One stage with a Fidelity, whose cost is in proportion to its level. Scores are as in `cuts.py`.

A problem whose name ends in `-last` has only the last level, and 80% of the budget.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from flowbo.benchmarks.problems.changes import shuffled
from flowbo.benchmarks.problems.cuts import Task, task_of
from flowbo.benchmarks.problems.problem import Costs, Data, Instance, Problem
from flowbo.benchmarks.problems.yahpo import XGBOOST
from flowbo.pipeline.nodes import node
from flowbo.pipeline.parameters import Fidelity, Float, Range
from flowbo.pipeline.space import Array
from flowbo.pipeline.space.axes import Axis

_SHARES = (0.04, 0.2, 1.0)
_GAINS: dict[str, Range] = {name: Float(0.1, 30, log=True) for name in ("stiffness", "memory", "damping", "filtering")}


def rows(seed: int, data: Data) -> list[Task]:
    return [task_of(XGBOOST, seed, data, trainsize=share) for share in _SHARES]


def misleading_levels(seed: int, data: Data) -> list[Task]:
    """The rough levels have the parameters shuffled, and half of them reversed."""
    task = task_of(XGBOOST, seed, data)
    return [shuffled(task, seed), shuffled(task, seed), task]


def step_size(seed: int, _: Data) -> list[Task]:
    """A controller's gains for a pendulum, which is integrated by Euler's method in 40, 200 or 1,000 steps."""
    weight, friction, effort = np.random.default_rng([seed, 22]).uniform([1, 0.1, 0.002], [4, 1, 0.02])

    def merit(steps: int, gains: Mapping[str, Any]) -> Array:
        stiffness, memory, damping, filtering = (np.atleast_1d(gains[name]) for name in _GAINS)
        angle, speed, seen, total, loss = np.zeros((5, len(memory)))
        for _ in range(steps):
            torque = np.clip(stiffness * (1 - angle) + memory * total - damping * seen, -8, 8)
            change = (
                speed,
                torque - weight * np.sin(angle) - friction * speed,
                1 - angle,
                (1 - angle) ** 2 + effort * torque**2,
            )
            seen = seen + (speed - seen) * -np.expm1(-filtering * 6 / steps)
            angle, speed, total, loss = (
                old + 6 / steps * new for old, new in zip((angle, speed, total, loss), change, strict=True)
            )
        return np.asarray(-np.log(loss))

    rng = np.random.default_rng(0)
    sample = merit(1000, {name: Axis(values).from_unit(rng.random(4000)) for name, values in _GAINS.items()})
    return [Task(_GAINS, partial(merit, round(1000 * share)), sample) for share in _SHARES]


def _instance(build: Callable[[int, Data], list[Task]], has_levels: bool, _: Costs, seed: int, data: Data) -> Instance:
    tasks = dict(zip(_SHARES, build(seed, data), strict=True))

    def train(share: float = 1.0, **settings: Any) -> float:
        return float(tasks[share].merit(settings)[0])

    ranges, sample = tasks[1].ranges | ({"share": Fidelity(_SHARES)} if has_levels else {}), tasks[1].sample
    stage = node((lambda share: share) if has_levels else 1, ranges, version="1")(train)
    return Instance([stage], optimum=float(sample.max()), unit=float(sample.max() - np.median(sample)))


PROBLEMS = [
    problem
    for build in (rows, step_size, misleading_levels)
    for name in [build.__name__.replace("_", "-")]
    for problem in (
        Problem(name, partial(_instance, build, True), (1,), 20, "levels", plain_twin=f"{name}-last"),
        Problem(f"{name}-last", partial(_instance, build, False), (1,), 16, "levels"),
    )
]
