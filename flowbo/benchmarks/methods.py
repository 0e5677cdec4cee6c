"""Runs one method on one seed of one problem."""

from __future__ import annotations

import functools
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from flowbo.benchmarks.earlier import earlier_folder
from flowbo.benchmarks.fronts import FRONT_PEERS, hypervolume, run_front_peer
from flowbo.benchmarks.halving import SCHEDULES, run_schedule
from flowbo.benchmarks.noise import DECLARED, run_noisy
from flowbo.benchmarks.peers import PEERS, run_peer
from flowbo.benchmarks.problems import PROBLEMS, Data, Instance, Problem
from flowbo.benchmarks.results import Attempt
from flowbo.benchmarks.scripts import SCRIPTS, run_script
from flowbo.benchmarks.searches import SEARCHES, run_in_time, run_on_folds
from flowbo.benchmarks.simulations import SIMULATION_PEERS, run_simulation_peer, suits_simulation
from flowbo.benchmarks.timed import run_timed
from flowbo.history.records import Run
from flowbo.history.runs import History
from flowbo.model.costs import CostModel
from flowbo.model.isolation import isolated, load_libraries
from flowbo.model.observations import Observations
from flowbo.pipeline.nodes import node
from flowbo.pipeline.space import Array
from flowbo.pipeline.space.configurations import to_configuration
from flowbo.search.corrections import CORRECTIONS
from flowbo.search.fitted import FittedModel
from flowbo.search.pkgfn.closed_form import ClosedForm
from flowbo.search.settings import PKGFN
from flowbo.search.situation import Situation
from flowbo.search.strategies import BASELINES, load_strategy
from flowbo.study.live import Study
from flowbo.study.recommend import best_guess

STRATEGIES: dict[str, Any] = {
    **{name: name for name in ("pkgfn", *BASELINES)},
    "pkgfn-fantasies": PKGFN(estimator="fantasies"),
    "pkgfn-one-shot": PKGFN(estimator="one-shot"),
    **{f"pkgfn-no-{name}": ClosedForm(without=[name]) for name in CORRECTIONS},
}
# These stages sleep for this many seconds for each unit of their cost.
_SLEEPING = {"pkgfn-measured": 0.5, "pkgfn-4-workers": 1.0}
# These are given only a share of the budget.
SHARES = {"pkgfn-half": 1 / 2, "pkgfn-third": 1 / 3, "pkgfn-quarter": 1 / 4, "pkgfn-tenth": 1 / 10}
# This one is told of neither an earlier version nor the user's defaults.
COLD = "pkgfn-cold"
RIVALS = tuple(
    dict.fromkeys(
        (*BASELINES, *PEERS, *SCHEDULES, *FRONT_PEERS, *SIMULATION_PEERS, *SEARCHES["folds"], *SEARCHES["searches"])
    )
)
METHODS = tuple(dict.fromkeys(("pkgfn", *SHARES, COLD, DECLARED, *SCRIPTS, *STRATEGIES, *_SLEEPING, *RIVALS)))
_CHECKPOINTS = 4
# In these groups one run is no result, so the study is asked for its best after each.
_FOLLOWED = ("folds", "fronts", "levels")


def suits(method: str, problem: Problem, instance: Instance) -> bool:
    if problem.group == "searches":
        return method in ("pkgfn", *SEARCHES["searches"])
    if method in SIMULATION_PEERS:
        return suits_simulation(method, instance)
    if method in SCRIPTS:
        return instance.table is not None and instance.curve is not None
    if method == COLD:
        return problem.group == "changes"
    if method == DECLARED or (problem.group == "noise" and method not in PEERS):
        return problem.group == "noise" and method in ("pkgfn", DECLARED)
    if method not in RIVALS:
        return method not in _SLEEPING or problem.group not in ("folds", "fronts")
    if problem.group == "folds":
        return method in SEARCHES["folds"]
    if peer := (FRONT_PEERS if problem.group == "fronts" else PEERS).get(method):
        return peer.suits(instance)
    return problem.group != "fronts" and (method in BASELINES or (method in SCHEDULES and instance.curve is not None))


def run_method(name: str, method: str, seed: int, data: Data | None = None) -> Attempt:
    problem = PROBLEMS[name]
    instance = problem.instance(seed, data)
    if problem.group == "timed":
        return run_timed(problem, instance, method, seed)
    if instance.search is not None and (problem.group == "searches" or method in RIVALS):
        return (run_in_time if problem.group == "searches" else run_on_folds)(problem, instance.search, method, seed)
    if problem.group == "fronts" and method in RIVALS:
        return run_front_peer(problem, instance, method, seed)
    if method in SIMULATION_PEERS:
        return run_simulation_peer(problem, instance, method, seed)
    if method in PEERS:
        return run_peer(problem, instance, method, seed, data)
    if problem.group == "noise":
        return run_noisy(problem, instance, method, seed)
    if method in SCRIPTS:
        return run_script(problem, instance, method, seed)
    if method in SCHEDULES:
        return run_schedule(problem, instance, method, seed)
    if method == COLD:
        return _run_study(problem, instance, method, seed, None)
    with earlier_folder(name, seed, data) as folder:
        return _run_study(
            problem, replace(instance, nodes=instance.with_defaults or instance.nodes), method, seed, folder
        )


def _run_study(problem: Problem, instance: Instance, method: str, seed: int, folder: str | None) -> Attempt:
    is_measured, unit = method == "pkgfn-measured", _SLEEPING.get(method, 0.0)
    nodes = sleeping_nodes(instance, unit, is_measured=is_measured) if unit else instance.nodes
    scale = unit if is_measured else 1.0
    strategy = STRATEGIES.get(method, "pkgfn")
    study = Study(nodes, path=folder, inputs=instance.inputs, strategy=strategy, seed=seed, **instance.aim)
    curve: list[tuple[float, float]] = [(0.0, 0.0)] * bool(instance.box)

    def note_front(study: Study, _: Run) -> None:
        if front := [result.values for result in study._session.front()]:
            curve.append(
                (study.spent, hypervolume(instance, front) if instance.box else instance.score(study.best.value))
            )

    if problem.has_paper_protocol:
        space = instance.space
        for design in space.sample(2 * space.size + 1, np.random.default_rng([seed, 3])):
            study.evaluate(to_configuration(space, space.point(design)))
    start, given = len(study.runs), study.spent
    load_libraries()
    cpu, wall = time.process_time(), time.perf_counter()
    workers = 4 if method == "pkgfn-4-workers" else 1
    study.optimize(
        given + problem.budget * scale * SHARES.get(method, 1),
        confirm=not problem.has_paper_protocol,
        workers=workers,
        callbacks=[note_front] if problem.group in _FOLLOWED else [],
        progress=False,
    )
    cpu, wall = time.process_time() - cpu, time.perf_counter() - wall

    runs = study.runs[start:]
    spent = np.cumsum([run.cost / scale for run in runs])
    if problem.has_paper_protocol:
        curve = _recommendations(study, problem, instance, start, spent)
    elif problem.group not in _FOLLOWED:
        curve = _best_so_far(instance, runs, spent, scale)
    counts = Counter(run.node for run in runs)
    seconds = [decision.seconds for decision in study.decisions if decision.kind not in ("start", "evaluate")]
    names = [name for name, member in instance.pipeline.nodes.items() if not member.declared.known]
    decision, failures = float(np.median(seconds or [0])), sum(run.status != "ok" for run in runs)
    return Attempt(curve, len(runs), cpu, wall, {name: counts[name] for name in names}, decision, failures)


def _best_so_far(instance: Instance, runs: list[Run], spent: Array, scale: float) -> list[tuple[float, float]]:
    curve, best = [], -np.inf
    for run, total in zip(runs, spent.tolist(), strict=True):
        values: list[object] = [*run.curve.values()] or [run.value]
        for left, value in zip(range(len(values))[::-1], values, strict=True):
            if run.node == instance.pipeline.objective and isinstance(value, float) and value > best:
                best = value
                curve.append((total - left * run.cost / scale / len(values), instance.score(best)))
    return curve


def sleeping_nodes(instance: Instance, unit: float, *, is_measured: bool = False) -> list[Callable[..., Any]]:
    """The stages, each made to take `unit` seconds for each unit of its cost."""

    def slowed(function: Callable[..., Any], seconds: float) -> Callable[..., Any]:
        @functools.wraps(function)
        def stage(**arguments: Any) -> Any:
            deadline = time.perf_counter() + seconds
            result = function(**arguments)
            time.sleep(max(deadline - time.perf_counter(), 0))
            return result

        return stage

    nodes = []
    for member in instance.pipeline.nodes.values():
        declared = member.declared
        decorate = node(
            None if is_measured else declared.cost,
            declared.params,
            name=declared.name,
            noisy=declared.noisy,
            free=declared.free,
        )
        nodes.append(
            member.function if declared.known else decorate(slowed(member.function, unit * member.declared_cost({})))
        )
    return nodes


def _recommendations(
    study: Study, problem: Problem, instance: Instance, start: int, spent: Any
) -> list[tuple[float, float]]:
    """The true score of the recommendation at even steps of the budget, from the runs made by then."""
    session, curve = study._session, []
    snapshot, records = session.snapshot, session.history.records
    for cost in np.linspace(0, problem.budget, _CHECKPOINTS + 1)[:-1].tolist():
        history = History(snapshot.outline, records[: start + int((spent <= cost).sum())], {})
        with isolated(0):
            observations = Observations(snapshot, history)
            model = FittedModel(
                Situation(observations, CostModel(observations), 0),
                replace(load_strategy(session.strategy).settings, corrections=frozenset()),
            )
            curve.append(
                (cost, instance.true_score(to_configuration(model.space, model.space.point(best_guess(model)[0]))))
            )
    return [*curve, (problem.budget, instance.true_score(study.recommend().params))]
