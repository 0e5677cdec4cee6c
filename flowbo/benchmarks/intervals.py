"""How often the 90% intervals of `predict` hold settings that were never tried, and how wide they are."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from flowbo.benchmarks.problems import Data, Instance, Problem
from flowbo.pipeline.space import Array
from flowbo.pipeline.space.configurations import to_configuration
from flowbo.study.live import Study

_RUNS, _UNTRIED = 40, 200


class Quality(NamedTuple):
    """The share of true values that were held, and the mean width as a share of the range that holds 90% of them."""

    coverage: float
    width: float

    @classmethod
    def of(cls, lows: Array, highs: Array, truths: Array) -> Quality:
        is_held = ((lows <= truths) & (truths <= highs))[~np.isnan(truths)]
        return cls(float(is_held.mean()), float(np.mean(highs - lows) / np.ptp(np.nanquantile(truths, [0.05, 0.95]))))


def measure(problem: Problem, seeds: Iterable[int], data: Data) -> str:
    rows = []
    for seed in seeds:
        instance = problem.instance(seed, data)
        rows.append(_judged(_tuned(instance, seed), instance, seed))
    parts = [
        f"{name} held {coverage.mean():.0%} ({coverage.min():.0%} to {coverage.max():.0%}) "
        f"with a width of {np.median(width):.2f}"
        for name, (coverage, width) in zip(("flowbo", "a constant"), np.transpose(rows, (1, 2, 0)), strict=True)
    ]
    return f"{problem.name}: {', and '.join(parts)}."


def _tuned(instance: Instance, seed: int) -> Study:
    """For the cost of 40 whole runs."""
    study = Study(instance.nodes, inputs=instance.inputs, seed=seed, **instance.aim)
    whole = sum(node.declared_cost({}) for node in instance.pipeline.nodes.values())
    study.optimize(_RUNS * whole, progress=False)
    return study


def _judged(study: Study, instance: Instance, seed: int) -> tuple[Quality, Quality]:
    """That of `predict`, and that of a constant: the mean of the study's results, with their normal 90% interval."""
    space = instance.space
    designs = space.sample(_UNTRIED, np.random.default_rng([seed, 1]))
    configurations = [to_configuration(space, space.point(design)) for design in designs]
    truths = np.array([instance.call(configuration)[0] for configuration in configurations])
    lows, highs = np.transpose([(item.low, item.high) for item in study.predict(configurations)])
    results = np.array([result.value for result in study._session.observations.measured()])
    low, high = results.mean() + results.std() * np.array([[-1.645], [1.645]])
    return Quality.of(lows, highs, truths), Quality.of(low, high, truths)
