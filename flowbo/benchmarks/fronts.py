"""Optuna on problems with several objectives or a bound, and the hypervolume by which every method is scored."""

from __future__ import annotations

import time
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from flowbo.benchmarks.peers import Nesting, Peer, optuna_study, suggest
from flowbo.benchmarks.problems import Instance, Problem
from flowbo.benchmarks.results import Attempt
from flowbo.pipeline.goals import is_feasible
from flowbo.pipeline.returns import Output, read_result

FRONT_PEERS = {
    "optuna-gp": Peer(),
    "optuna-gp-5": Peer(random_trials=5),
    "optuna-nsga2": Peer("NSGAIISampler"),
    "optuna-gp-nested": Peer(random_trials=5, reuse="nested"),
    "optuna-nsga2-nested": Peer("NSGAIISampler", reuse="nested"),
}


def hypervolume(instance: Instance, results: Iterable[Mapping[str, float]]) -> float:
    """The share of the box that feasible results dominate, for one or two objectives."""
    names = [goal.name for goal in instance.pipeline.goals if goal.sign]
    worst, best = np.array(instance.box).T
    units = (
        (np.reshape([[values[name] for name in names] for values in results], (-1, len(names))) - worst)
        / (best - worst)
    ).clip(0)
    units = units[np.argsort(-units[:, 0])]
    heights = np.maximum.accumulate(units[:, 1]) if len(names) > 1 else np.ones(len(units))
    return float(units[:, 0] @ np.diff(heights, prepend=0))


def run_front_peer(problem: Problem, instance: Instance, method: str, seed: int) -> Attempt:
    """A whole training is credited with every one of its steps, and the sampler is told the best."""
    peer, goals = FRONT_PEERS[method], instance.pipeline.goals
    objectives, bounds = [goal for goal in goals if goal.sign], [goal for goal in goals if goal.is_bounded]
    limits = {"constraints_func": lambda trial: trial.user_attrs["excesses"]} if bounds else {}
    study = optuna_study(peer, seed, [goal.direction for goal in objectives], **limits)
    nesting, rng, cache = Nesting(instance), np.random.default_rng(seed), dict[str, Any]()
    feasible: list[Mapping[str, float]] = []
    spent, curve, durations = 0.0, [(0.0, 0.0)], list[float]()
    cpu, wall = time.process_time(), time.perf_counter()
    while True:
        if peer.reuse and durations:
            leaders = study.best_trials or [min(study.trials, key=lambda trial: sum(trial.user_attrs["excesses"]))]
            nesting.enqueue(study, leaders[rng.integers(len(leaders))].params, problem.budget - spent)
        began, trial = time.perf_counter(), study.ask()
        configuration = suggest(trial, instance, on_grid=False)
        durations.append(time.perf_counter() - began)
        results, cost = _measure(instance, configuration, cache if peer.reuse else {})
        if (spent := spent + max(cost, problem.costs[-1])) > problem.budget * (1 + 1e-9):
            break
        told = max(results, key=lambda values: goals[0].sign * values[goals[0].name])
        excesses = [told[goal.name] - goal.high if goal.low is None else goal.low - told[goal.name] for goal in bounds]  # type: ignore[operator]
        trial.set_user_attr("excesses", excesses)
        study.tell(trial, [told[goal.name] for goal in objectives])
        feasible += [values for values in results if is_feasible(goals, values)]
        curve.append((spent, hypervolume(instance, feasible)))
    cpu, wall = time.process_time() - cpu, time.perf_counter() - wall
    return Attempt(curve, len(durations), cpu, wall, {}, float(np.median(durations[10:] or durations)))


def _measure(
    instance: Instance, configuration: Mapping[str, Mapping[str, Any]], cache: dict[str, Any]
) -> tuple[list[dict[str, float]], float]:
    """The goals at each step, and the cost of the stages that were not cached."""
    pipeline = instance.pipeline
    if instance.curve is not None:
        steps = instance.curve(**configuration[pipeline.objective]).tolist()
        results = [{goal.name: value for goal, value in zip(pipeline.goals, step, strict=True)} for step in steps]
        return results, pipeline.nodes[pipeline.objective].declared_cost({})
    outputs: dict[str, Any] = {}
    cost = 0.0
    for name, node in pipeline.nodes.items():
        if (key := repr([configuration[member] for member in pipeline.lineage[name]])) not in cache:
            given = {parent: outputs[parent] for parent in node.parents}
            given = {parent: item.value if isinstance(item, Output) else item for parent, item in given.items()}
            cache[key], cost = node.function(**configuration[name], **given), cost + node.declared_cost({})
        outputs[name] = cache[key]
    readings = {goal: read_result(outputs[goal.node], pipeline.expected(goal.node))[1] for goal in pipeline.goals}
    return [{goal.name: goal.read(reading) or 0.0 for goal, reading in readings.items()}], cost
