"""Optuna on the same problems, in each of the ways that a careful user might run it."""

from __future__ import annotations

import math
import time
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Literal

import numpy as np

from flowbo.benchmarks.earlier import earlier_leaders
from flowbo.benchmarks.problems import Data, Instance, Problem
from flowbo.benchmarks.results import Attempt
from flowbo.model.isolation import load_libraries
from flowbo.pipeline.parameters import Choice, Int

_MOST_GRID_TRIALS = 150


@dataclass(frozen=True)
class Peer:
    """With `reuse` it has a stage cache and pays only for reruns. It gets hits from a grid, or by nesting.

    If it `has_leaders`, the best settings of the problem's earlier version are enqueued.
    """

    sampler: str = "GPSampler"
    random_trials: int = 10
    reuse: Literal["grid", "nested"] | None = None
    pruner: str | None = None
    has_leaders: bool = False

    def suits(self, instance: Instance) -> bool:
        if self.has_leaders:
            return instance.earlier is not None
        has_stages = len(instance.nodes) > 1
        return (has_stages or not self.reuse) and (bool(instance.pipeline.steps) or not self.pruner)


PEERS = {
    "optuna-gp": Peer(),
    "optuna-gp-5": Peer(random_trials=5),
    "optuna-gp-leaders": Peer(random_trials=5, has_leaders=True),
    "optuna-tpe": Peer("TPESampler"),
    "optuna-gp-cached": Peer(reuse="grid"),
    "optuna-gp-nested": Peer(random_trials=5, reuse="nested"),
    "optuna-tpe-median": Peer("TPESampler", pruner="MedianPruner"),
    "optuna-tpe-hyperband": Peer("TPESampler", pruner="HyperbandPruner"),
}


def run_peer(problem: Problem, instance: Instance, method: str, seed: int, data: Data | None = None) -> Attempt:
    """Trials for the same total cost as flowbo gets."""
    peer = PEERS[method]
    study, nesting = optuna_study(peer, seed), Nesting(instance)
    from optuna.trial import TrialState

    for leader in earlier_leaders(problem.name, seed, data) if peer.has_leaders else ():
        study.enqueue_trial(
            {str(column): leader[column.name] for column in instance.space.columns if column.name in leader}
        )
    cache: dict[str, Any] | None = {} if peer.reuse else None
    spent = -(2 * instance.space.size + 1) * sum(problem.costs) if problem.has_paper_protocol else 0.0
    curve: list[tuple[float, float]] = []
    best, score, failures = -np.inf, -np.inf, 0
    durations: list[float] = []
    cpu, wall = time.process_time(), time.perf_counter()
    while len(durations) < (_MOST_GRID_TRIALS if peer.reuse == "grid" else np.inf):
        if peer.reuse == "nested" and curve:
            nesting.enqueue(study, study.best_params, problem.budget - spent)
        began, trial = time.perf_counter(), study.ask()
        configuration = suggest(trial, instance, on_grid=peer.reuse == "grid")
        durations.append(time.perf_counter() - began)
        if peer.pruner:
            value, share, is_pruned = _train(
                trial, instance, configuration, (problem.budget - spent) / sum(problem.costs)
            )
            cost = share * sum(problem.costs)
        else:
            (value, cost), is_pruned = instance.call(configuration, cache), False
        if peer.reuse == "nested":
            cost = max(cost, problem.costs[-1])  # A sampler that repeats itself for free would never end.
        if (spent := spent + cost) > problem.budget * (1 + 1e-9):
            break
        if math.isnan(value) or is_pruned:
            study.tell(trial, state=TrialState.PRUNED if is_pruned else TrialState.FAIL)
        else:
            study.tell(trial, value)
        failures += math.isnan(value)
        if value > best:
            best, score = value, instance.true_score(configuration) if instance.exact else instance.score(value)
        if best > -np.inf:
            curve.append((max(spent, 0.0), score))
    cpu, wall = time.process_time() - cpu, time.perf_counter() - wall
    honesty = {"flattery": instance.score(best) - score} if problem.group == "noise" else {}
    decision = float(np.median(durations[10:] or durations))
    return Attempt(curve, len(durations), cpu, wall, {}, decision, failures, honesty)


def optuna_study(peer: Peer, seed: int, directions: Sequence[Any] = ("maximize",), **options: Any) -> Any:
    import optuna

    load_libraries()
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    warnings.filterwarnings("ignore", category=optuna.exceptions.ExperimentalWarning)
    # What replaces it came with Optuna 5, and the benchmark also runs on 4.
    warnings.filterwarnings("ignore", "`constraints_func` has been deprecated")
    # With its default population of 50, NSGA-II would be a random search at these budgets.
    options["population_size" if peer.sampler == "NSGAIISampler" else "n_startup_trials"] = peer.random_trials
    return optuna.create_study(
        study_name=str(seed),  # Hyperband draws a trial's bracket from this name.
        directions=directions,
        sampler=getattr(optuna.samplers, peer.sampler)(seed=seed, **options),
        pruner=getattr(optuna.pruners, peer.pruner or "NopPruner")(),
    )


class Nesting:
    """Keeps the best trial's first stages for some trials. Each depth's spend follows the root of its price."""

    def __init__(self, instance: Instance) -> None:
        nodes = list(instance.pipeline.nodes.values())
        depths = [depth for depth, node in enumerate(nodes) if not depth or node.tuned]
        self._kept = [{str(column) for node in nodes[:depth] for column in node.tuned.values()} for depth in depths]
        self._prices = np.array([sum(node.declared_cost({}) for node in nodes[depth:]) for depth in depths])
        self._spent = np.where(np.array(depths) == 0, self._prices, 0.0)

    def enqueue(self, study: Any, best: Mapping[str, Any], left: float) -> None:
        depth = np.where(self._prices <= left, self._spent / np.sqrt(self._prices), np.inf).argmin()
        self._spent[depth] += self._prices[depth]
        if depth:
            study.enqueue_trial({name: value for name, value in best.items() if name in self._kept[depth]})


def _train(
    trial: Any, instance: Instance, configuration: dict[str, dict[str, Any]], left: float
) -> tuple[float, float, bool]:
    """Report each epoch, for up to `left` trainings. Returns the best value, the share run, and if it was cut."""
    assert instance.curve is not None
    values = np.maximum.accumulate(instance.curve(**configuration[instance.pipeline.objective]))
    for epoch, value in enumerate(values.tolist(), 1):
        trial.report(value, epoch)
        if epoch == len(values) or epoch + 1 > left * len(values) + 1e-6 or trial.should_prune():
            break
    return value, epoch / len(values), epoch < len(values)


def _is_ascending(options: Sequence[Any]) -> bool:
    """Optuna sees the order of such a list only if it is asked for the index as an integer."""
    return all(type(option) in (int, float) for option in options) and all(a < b for a, b in pairwise(options))


def suggest(trial: Any, instance: Instance, *, on_grid: bool) -> dict[str, dict[str, Any]]:
    """With `on_grid`, each number of the first stage takes three values, or two if it has more than three."""
    space, pipeline = instance.space, instance.pipeline
    first = next(iter(pipeline.nodes.values()))
    levels = 3 if len(first.tuned) <= 3 else 2
    configuration: dict[str, dict[str, Any]] = {}
    for column in sorted(space.columns, key=lambda column: len(pipeline.parameters[column].conditions)):
        parameter, axis, name = pipeline.parameters[column], space.axes[space.index[column]], str(column)
        if column.is_step or any(
            trial.params.get(str(other)) not in options for other, options in parameter.conditions.items()
        ):
            continue
        values = parameter.range
        if parameter.role == "level":
            number: Any = axis.high
        elif isinstance(values, Choice) and _is_ascending(values.options):
            number = trial.suggest_int(name, 0, len(values.options) - 1)
        elif isinstance(values, Choice):
            number = trial.suggest_categorical(name, range(len(values.options)))
        elif on_grid and column.node == first.name:
            number = axis.from_unit(np.array((trial.suggest_int(name, 0, levels - 1) + 0.5) / levels))
        else:
            ask = trial.suggest_int if isinstance(values, Int) else trial.suggest_float
            number = ask(name, values.low, values.high, log=values.log, step=values.step)
        configuration.setdefault(column.node, {})[column.name] = axis.native(number)
    return configuration
