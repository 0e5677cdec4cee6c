"""Peers that try many settings briefly, and take the best further."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from datetime import datetime
from typing import TypeAlias

import numpy as np

from flowbo.benchmarks.problems import Instance, Problem
from flowbo.benchmarks.results import Attempt
from flowbo.pipeline.space import Array
from flowbo.pipeline.space.configurations import to_configuration


class Trainings:
    """A source of curves, each with the best value so far at every step."""

    def __init__(self, instance: Instance, seed: int) -> None:
        self._instance, self._rng, self.seed = instance, np.random.default_rng(seed), seed
        self.steps = int(instance.pipeline.steps[instance.pipeline.objective].high)
        self.names = [column.name for column in instance.space.columns if not column.is_step]

    def draw(self) -> Array:
        return self._curve(self._instance.space.sample(1, self._rng)[0])

    def at(self, units: dict[str, float]) -> Array:
        """Of the setting at these coordinates of the unit cube."""
        space = self._instance.space
        return self._curve(space.from_unit(np.array([[units.get(column.name, 1) for column in space.columns]]))[0])

    def _curve(self, design: Array) -> Array:
        instance, space = self._instance, self._instance.space
        assert instance.curve is not None
        settings = to_configuration(space, space.point(design))[instance.pipeline.objective]
        return np.maximum.accumulate(instance.curve(**settings))


# Given the budget in steps, it yields the value of each step that it pays for.
Schedule: TypeAlias = Callable[[Trainings, int], Iterator[float]]


def asha(trainings: Trainings, _: int) -> Iterator[float]:
    """Li et al. (2020): promote a training that is in the best third of its rung, or else start a new one."""
    curves = [trainings.draw()]
    rungs = [3**level for level in range(int(np.log(trainings.steps / 1.5) / np.log(3)) + 1)] + [trainings.steps]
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
            curves.append(trainings.draw())
            levels.append(0)
            yield curves[-1][0]


def top_three(trainings: Trainings, budget: int) -> Iterator[float]:
    """Egele et al. (arXiv:2307.15422): one step for as many settings as can be, then finish the best three."""
    curves = [trainings.draw() for _ in range(max(budget - 3 * (trainings.steps - 1), 1))]
    yield from (curve[0] for curve in curves)
    for curve in sorted(curves, key=lambda curve: -curve[0])[:3]:
        yield from curve[1:]


def mobster(trainings: Trainings, _: int) -> Iterator[float]:
    """Syne Tune's MOBSTER (Klein et al., 2020): ASHA, with new settings from a Gaussian process."""
    from syne_tune.backend.trial_status import Trial
    from syne_tune.config_space import uniform
    from syne_tune.optimizer.legacy_baselines import MOBSTER

    scheduler = MOBSTER(
        {name: uniform(0, 1) for name in trainings.names} | {"last_step": trainings.steps},
        metric="loss",
        mode="min",
        resource_attr="step",
        max_resource_attr="last_step",
        type="promotion",
        random_seed=trainings.seed,
        search_options={"debug_log": False},
    )
    trials: list[Trial] = []
    remaining = []
    while True:
        suggestion = scheduler.suggest(len(trials))
        index = len(trials) if suggestion.spawn_new_trial_id else suggestion.checkpoint_trial_id
        if suggestion.spawn_new_trial_id:
            trials.append(Trial(index, suggestion.config, datetime.now()))
            remaining.append(enumerate(trainings.at(suggestion.config).tolist(), 1))
            scheduler.on_trial_add(trials[-1])
        for step, value in remaining[index]:
            yield value
            if scheduler.on_trial_result(trials[index], {"loss": -value, "step": step}) != "CONTINUE":
                break


SCHEDULES: dict[str, Schedule] = {"asha": asha, "top-three": top_three, "mobster": mobster}


def run_schedule(problem: Problem, instance: Instance, method: str, seed: int) -> Attempt:
    trainings = Trainings(instance, seed)
    steps, cpu, wall = trainings.steps, time.process_time(), time.perf_counter()
    budget = int(problem.budget / problem.costs[0] * steps)
    best = np.maximum.accumulate(np.fromiter(SCHEDULES[method](trainings, budget), float, budget))
    rises = np.flatnonzero(np.diff(best, prepend=-np.inf)).tolist()
    curve = [((step + 1) * problem.costs[0] / steps, instance.score(float(best[step]))) for step in rises]
    return Attempt(curve, budget, time.process_time() - cpu, time.perf_counter() - wall)
