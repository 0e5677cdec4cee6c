"""Tuning again: a surrogate that was tuned once, and has then changed. Scores are as in `cuts.py`."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from flowbo.benchmarks.problems.cuts import Task, cut, task_of
from flowbo.benchmarks.problems.problem import Costs, Data, Instance, Problem
from flowbo.benchmarks.problems.yahpo import LCBENCH, XGBOOST
from flowbo.pipeline.space import Array
from flowbo.pipeline.space.axes import Axis


def _new_data(seed: int, data: Data) -> tuple[Task, Task]:
    """By the seed: twice the rows, 52 epochs for 15, another XGBoost task, or another LCBench task."""
    scenario, task = (XGBOOST, LCBENCH)[seed % 2], seed // 4
    before: Any = [{"trainsize": 0.5, "repl": 5}, {"epoch": 15}, {}, {}][seed % 4]
    return task_of(scenario, task if before else task + 7, data, **before), task_of(scenario, task, data)


def _changed(costs: Costs, seed: int, data: Data) -> Instance:
    before, after = _new_data(seed, data)
    return replace(cut(after, costs, seed, "2"), earlier=cut(before, costs, seed))


def _misleading(costs: Costs, seed: int, data: Data) -> Instance:
    """The earlier version had the same parameters shuffled, and half of them reversed."""
    task = task_of((XGBOOST, LCBENCH)[seed % 2], seed // 2, data)
    return replace(cut(task, costs, seed, "2"), earlier=cut(shuffled(task, seed), costs, seed))


def shuffled(task: Task, seed: int) -> Task:
    rng = np.random.default_rng([seed, 12])
    axes = {name: Axis(values) for name, values in task.ranges.items()}
    sources, is_reversed = rng.permutation(list(axes)), rng.permutation(len(axes)) % 2

    def merit(settings: Mapping[str, Any]) -> Array:
        units = [axes[name].to_unit(np.array(float(settings[name]))) for name in sources]
        return task.merit(dict(zip(axes, map(Axis.from_unit, axes.values(), abs(is_reversed - units)), strict=True)))

    return task._replace(merit=merit)


def _new_parameters(costs: Costs, seed: int, data: Data) -> Instance:
    """Two parameters were constants of the earlier code, at values that today's study is not told."""
    task, rng = task_of((XGBOOST, LCBENCH)[seed % 2], seed // 2, data), np.random.default_rng([seed, 13])
    names = rng.choice(list(task.ranges), 2, replace=False).tolist()
    constants = {name: Axis(task.ranges[name]).from_unit(np.array(rng.uniform(0.2, 0.8))) for name in names}
    ranges = {name: values for name, values in task.ranges.items() if name not in names}
    before = Task(ranges, lambda settings: task.merit({**settings, **constants}), task.sample)
    return replace(cut(task, costs, seed, "2"), earlier=cut(before, costs, seed))


def _new_stage(costs: Costs, seed: int, data: Data) -> Instance:
    """There is new data, and the parameters have been dealt anew to one stage more."""
    before, after = _new_data(seed, data)
    return replace(cut(after, costs, seed, "2"), earlier=cut(before, (sum(costs[:-1]), costs[-1]), seed))


def _new_last_stage(costs: Costs, seed: int, data: Data) -> Instance:
    """The outputs of the dear stage are still cached."""
    before, after = _new_data(seed, data)
    earlier, today = cut(before, costs, seed), cut(after, costs, seed, "2")
    return replace(today, nodes=[*earlier.nodes[:-1], today.nodes[-1]], earlier=earlier)


def _poor_defaults(costs: Costs, seed: int, data: Data) -> Instance:
    """Nothing was tuned before, and the user's defaults are the worst of ten random settings."""
    task, rng = task_of((XGBOOST, LCBENCH)[seed % 2], seed // 2, data), np.random.default_rng([seed, 14])
    # One parameter is called lambda, which no signature can have.
    ranges, merit = {f"{name}_": values for name, values in task.ranges.items()}, task.merit
    task = Task(
        ranges, lambda given: merit({name.removesuffix("_"): item for name, item in given.items()}), task.sample
    )
    tried = {name: Axis(values).from_unit(rng.random(10)) for name, values in task.ranges.items()}
    worst = task.merit(tried).argmin()
    defaults = {name: Axis(task.ranges[name]).native(values[worst]) for name, values in tried.items()}
    return replace(cut(task, costs, seed), with_defaults=cut(task, costs, seed, defaults=defaults).nodes)


_KINDS: list[tuple[str, Callable[[Costs, int, Data], Instance], Costs]] = [
    ("change-1", _changed, (1,)),
    ("change-2", _changed, (24, 1)),
    ("misleading", _misleading, (1,)),
    ("new-parameters", _new_parameters, (1,)),
    ("new-stage", _new_stage, (20, 4, 1)),
    ("new-last-stage", _new_last_stage, (24, 1)),
    ("poor-defaults", _poor_defaults, (1,)),
]
PROBLEMS = [Problem(name, build, costs, 20 * sum(costs), "changes") for name, build, costs in _KINDS]
