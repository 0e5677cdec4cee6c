"""Pipelines cut from a surrogate, whose parameters are dealt at random to stages that return objects.

Their stages take no time, and each seed gives another task and another cut, so they can tell small effects apart.
A score is minus the regret: 0 at the best of 20,000 random settings, and -1 at their median.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import lru_cache, partial
from inspect import Parameter, Signature
from typing import Any, NamedTuple

import numpy as np

from flowbo.benchmarks.problems.problem import Costs, Data, Instance, Problem
from flowbo.benchmarks.problems.yahpo import LCBENCH, XGBOOST, Scenario, loss_merit, surrogate
from flowbo.pipeline.nodes import node
from flowbo.pipeline.parameters import Choice, Range
from flowbo.pipeline.space import Array

_SAMPLE = 20_000
_FIXED: dict[Scenario, dict[str, Any]] = {
    LCBENCH: {"epoch": 52},
    XGBOOST: {"booster": "gbtree", "num_impute_selected_cpo": "impute.mean", "trainsize": 1, "repl": 10},
}
# By the number of stages, how many parameters each of the later ones gets.
_LATER = {1: 0, 2: 3, 3: 2}


class Task(NamedTuple):
    """A function of numeric parameters to maximise, and its values at random settings."""

    ranges: dict[str, Range]
    merit: Callable[[Mapping[str, Any]], Array]
    sample: Array


@lru_cache(maxsize=4)
def task_of(scenario: Scenario, seed: int, data: Data, **untuned: Any) -> Task:
    model = surrogate(scenario, data)
    fixed = _FIXED[scenario] | {scenario.choices.split()[0]: model.tasks[seed % len(model.tasks)]} | untuned
    ranges: dict[str, Range] = {
        name: replace(values, when=None)
        for name, values in model.ranges.items()
        if not isinstance(values, Choice) and all(fixed[key] in options for key, options in (values.when or {}).items())
    }

    def merit(settings: Mapping[str, Any]) -> Array:
        predicted = model.predict({**settings, **fixed})
        return predicted if scenario is LCBENCH else loss_merit(predicted)

    return Task(ranges, merit, merit(model.sample(_SAMPLE)))


def _cut_surrogate(scenario: Scenario, costs: Costs, seed: int, data: Data) -> Instance:
    return cut(task_of(scenario, seed, data), costs, seed)


def cut(task: Task, costs: Costs, seed: int, version: str = "1", defaults: Mapping[str, Any] | None = None) -> Instance:
    """`defaults` are for a cut with one stage."""
    later = _LATER[len(costs)]
    names = np.random.default_rng([seed, 11]).permutation(list(task.ranges))
    hands = np.split(names, [len(names) - later * count for count in range(len(costs) - 1, 0, -1)])

    def passing(**arguments: Any) -> dict[str, Any]:
        return {"kind": "settings", **arguments.pop("before", {}), **arguments}

    def scoring(**arguments: Any) -> float:
        return float(task.merit(passing(**arguments))[0])

    if defaults:
        arguments = [Parameter(name, Parameter.KEYWORD_ONLY, default=value) for name, value in defaults.items()]
        scoring.__signature__ = Signature(arguments)  # type: ignore[attr-defined]
    nodes = [
        node(
            cost,
            {name: task.ranges[name] for name in hand.tolist()},
            name=f"stage{index}",
            version=version,
            inputs={"before": f"stage{index - 1}"} if index else None,
        )(scoring if index == len(costs) - 1 else passing)
        for index, (cost, hand) in enumerate(zip(costs, hands, strict=True))
    ]
    best = float(task.sample.max())
    return Instance(nodes, optimum=best, unit=best - float(np.median(task.sample)))


PROBLEMS = [
    Problem(f"cut-{name}-{len(costs)}", partial(_cut_surrogate, scenario), costs, 20 * sum(costs), "cuts")
    for name, scenario in (("lcbench", LCBENCH), ("xgboost", XGBOOST))
    for costs in ((24, 1), (20, 4, 1))
]
