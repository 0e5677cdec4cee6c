"""How often the 90% intervals of `predict` hold settings that were never tried, and how wide they are."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from flowbo.benchmarks.problems import Data, Instance, Problem
from flowbo.pipeline.configurations import to_configuration
from flowbo.study import Study

_RUNS, _UNTRIED = 40, 200


def measure(problem: Problem, seeds: Iterable[int], data: Data) -> str:
    rows = []
    for seed in seeds:
        instance = problem.instance(seed, data)
        rows.append(judged(tuned(instance, seed), instance, seed))
    cover, mean, median = np.transpose(rows)
    return (
        f"{problem.name}: the intervals held {cover.mean():.0%} of untried settings, and from {cover.min():.0%} to "
        f"{cover.max():.0%} in single studies. As a share of a constant's, their mean width is {np.median(mean):.2f} "
        f"and their median width {np.median(median):.2f}, in the median study."
    )


def tuned(instance: Instance, seed: int, path: str | None = None) -> Study:
    """For the cost of 40 whole runs."""
    study = Study(instance.nodes, inputs=instance.inputs, seed=seed, path=path, **instance.aim)
    whole = sum(node.declared_cost({}) for node in instance.pipeline.nodes.values())
    study.optimize(_RUNS * whole, progress=False)
    return study


def judged(study: Study, instance: Instance, seed: int) -> tuple[float, float, float]:
    """The coverage, and the mean and the median width as shares of the range that holds 90% of the true values."""
    space = instance.space
    designs = space.sample(_UNTRIED, np.random.default_rng([seed, 1]))
    configurations = [to_configuration(space, space.point(design)) for design in designs]
    truths = np.array([instance.call(configuration)[0] for configuration in configurations])
    lows, highs = np.transpose([(item.low, item.high) for item in study.predict(configurations)])
    widths = (highs - lows) / np.ptp(np.nanquantile(truths, [0.05, 0.95]))
    is_held = ((lows <= truths) & (truths <= highs))[~np.isnan(truths)]
    return float(is_held.mean()), float(widths.mean()), float(np.median(widths))
