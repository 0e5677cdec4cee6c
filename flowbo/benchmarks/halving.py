"""Peers that need no model: they try random settings briefly, and take the best further."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import TypeAlias

import numpy as np

from flowbo.benchmarks.problems import Instance, Problem
from flowbo.benchmarks.results import Result
from flowbo.pipeline.configurations import to_configuration
from flowbo.pipeline.space import Array

# Given a source of new curves and the budget in steps, it yields the value of each step that it pays for.
Schedule: TypeAlias = Callable[[Callable[[], Array], int], Iterator[float]]


def asha(draw: Callable[[], Array], _: int) -> Iterator[float]:
    """Li et al. (2020): promote a training that is in the best third of its rung, or else start a new one."""
    curves = [draw()]
    rungs = [3**level for level in range(int(np.log(len(curves[0]) / 1.5) / np.log(3)) + 1)] + [len(curves[0])]
    levels = [0]
    yield curves[0][0]
    while True:
        for level in reversed(range(len(rungs) - 1)):
            arrived = [index for index, reached in enumerate(levels) if reached >= level]
            leaders = sorted(arrived, key=lambda index: -curves[index][rungs[level] - 1])[: len(arrived) // 3]
            if (chosen := next((index for index in leaders if levels[index] == level), None)) is not None:
                levels[chosen] += 1
                yield from curves[chosen][rungs[level] : rungs[level + 1]]
                break
        else:
            curves.append(draw())
            levels.append(0)
            yield curves[-1][0]


def top_three(draw: Callable[[], Array], budget: int) -> Iterator[float]:
    """Egele et al. (arXiv:2307.15422): one step for as many settings as can be, then finish the best three."""
    curves = [draw()]
    curves += [draw() for _ in range(budget - 3 * (len(curves[0]) - 1) - 1)]
    yield from (curve[0] for curve in curves)
    for curve in sorted(curves, key=lambda curve: -curve[0])[:3]:
        yield from curve[1:]


SCHEDULES: dict[str, Schedule] = {"asha": asha, "top-three": top_three}


def run_schedule(problem: Problem, instance: Instance, method: str, seed: int) -> Result:
    space, objective, rng = instance.space, instance.pipeline.objective, np.random.default_rng(seed)
    steps = instance.pipeline.steps[objective].high

    def draw() -> Array:
        assert instance.curve is not None
        settings = to_configuration(space, space.point(space.sample(1, rng)[0]))[objective]
        return np.maximum.accumulate(instance.curve(**settings))

    budget = int(problem.budget / problem.costs[0] * steps)
    best = np.maximum.accumulate(np.fromiter(SCHEDULES[method](draw, budget), float, budget))
    rises = np.flatnonzero(np.diff(best, prepend=-np.inf)).tolist()
    curve = [((step + 1) * problem.costs[0] / steps, instance.score(float(best[step]))) for step in rises]
    return Result(curve, budget, 0.0, 0.0)
