"""Optuna on the same problems."""

from __future__ import annotations

import time
import warnings
from typing import Any

import numpy as np

from flowbo.benchmarks.problems import Instance, Problem
from flowbo.benchmarks.results import Result
from flowbo.model.isolation import load_libraries
from flowbo.pipeline.parameters import Choice, Int

PEERS = ("optuna-gp", "optuna-tpe", "optuna-gp-cached")
_MOST_CACHED_TRIALS = 150


def run_peer(problem: Problem, instance: Instance, method: str, seed: int) -> Result:
    """Whole runs for the same total cost. The cached peer pays only for the stages that it reruns."""
    import optuna

    load_libraries()
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    warnings.filterwarnings("ignore", category=optuna.exceptions.ExperimentalWarning)
    sampler = optuna.samplers.TPESampler if method == "optuna-tpe" else optuna.samplers.GPSampler
    study = optuna.create_study(direction="maximize", sampler=sampler(seed=seed))
    cache: dict[str, Any] | None = {} if method == "optuna-gp-cached" else None
    spent = -(2 * instance.space.size + 1) * sum(problem.costs) if problem.has_paper_protocol else 0.0
    curve, best, score = [], -np.inf, -np.inf
    durations: list[float] = []
    cpu, wall = time.process_time(), time.perf_counter()
    while len(durations) < (_MOST_CACHED_TRIALS if cache is not None else np.inf):
        began, trial = time.perf_counter(), study.ask()
        configuration = _suggest(trial, instance, on_grid=cache is not None)
        durations.append(time.perf_counter() - began)
        value, cost = instance.call(configuration, cache)
        if (spent := spent + cost) > problem.budget:
            break
        study.tell(trial, value)
        if value > best:
            best, score = (value, instance.true_score(configuration) if instance.exact else value - instance.optimum)
        curve.append((max(spent, 0.0), score))
    return Result(
        curve,
        len(durations),
        time.process_time() - cpu,
        time.perf_counter() - wall,
        {},
        float(np.median(durations[10:] or durations)),
    )


def _suggest(trial: Any, instance: Instance, *, on_grid: bool) -> dict[str, dict[str, Any]]:
    """With `on_grid`, each number of the first stage takes three values, or two if it has more than three."""
    space, pipeline = instance.space, instance.pipeline
    first = next(iter(pipeline.nodes.values()))
    levels = 3 if len(first.tuned) <= 3 else 2
    configuration: dict[str, dict[str, Any]] = {}
    for column in sorted(space.columns, key=lambda column: len(pipeline.parameters[column].conditions)):
        parameter, axis, name = pipeline.parameters[column], space.axes[space.index[column]], str(column)
        if any(trial.params.get(str(other)) not in options for other, options in parameter.conditions.items()):
            continue
        values = parameter.range
        if isinstance(values, Choice):
            number = trial.suggest_categorical(name, range(len(values.options)))
        elif on_grid and column.node == first.name:
            number = axis.from_unit(np.array((trial.suggest_int(name, 0, levels - 1) + 0.5) / levels))
        else:
            suggest = trial.suggest_int if isinstance(values, Int) else trial.suggest_float
            number = suggest(name, values.low, values.high, log=values.log, step=values.step)
        configuration.setdefault(column.node, {})[column.name] = axis.native(number)
    return configuration
