"""The surrogates with noise added to their scores, which no node declares."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from flowbo.benchmarks.problems import cuts, tasks
from flowbo.benchmarks.problems.problem import Costs, Data, Instance, Problem
from flowbo.pipeline.nodes import node

# Standard deviations, as shares of the way from the median setting to the best.
_SIZES = {"small": 0.1, "large": 0.4}
_SURROGATES = ("lcbench", "xgboost", "cut-lcbench-2", "lcbench-dev", "xgboost-dev")


def with_last(instance: Instance, function: Callable[..., float] | None = None, **settings: Any) -> list[Any]:
    """The nodes of an instance, of which the last has another function or other settings."""
    last = instance.pipeline.nodes[instance.pipeline.objective]
    declared = last.declared
    redeclare = node(declared.cost, declared.params, name=last.name, version="1", inputs=declared.inputs, **settings)
    return [*instance.nodes[:-1], redeclare(function or last.function)]


def with_noise(plain: Problem, size: float, _: Costs, seed: int, data: Data) -> Instance:
    exact, rng = plain.instance(seed, data), np.random.default_rng([seed, 13])
    score, deviation = exact.nodes[-1], size * exact.unit

    def drawn(**arguments: Any) -> float:
        return float(score(**arguments) + deviation * rng.normal())

    return replace(exact, nodes=with_last(exact, drawn), exact=exact)


PROBLEMS = [
    replace(plain, name=f"{label}-noise-{plain.name}", build=partial(with_noise, plain, size), group="noise")
    for label, size in _SIZES.items()
    for plain in (*tasks.PROBLEMS, *cuts.PROBLEMS)
    if plain.name in _SURROGATES
]
