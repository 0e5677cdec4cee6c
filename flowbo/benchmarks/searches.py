"""The searches that a user of scikit-learn could choose: for the same declared cost, or in the same elapsed time."""

from __future__ import annotations

import math
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Iterator
from itertools import count
from typing import Any

import numpy as np

from flowbo.benchmarks.peers import Peer, optuna_study
from flowbo.benchmarks.problems import Problem
from flowbo.benchmarks.problems.problem import Search
from flowbo.benchmarks.results import Attempt

_OPTUNA = {
    "optuna-gp": Peer(),
    "optuna-gp-5": Peer(random_trials=5),
    "optuna-tpe": Peer("TPESampler"),
    "optuna-tpe-wilcoxon": Peer("TPESampler", pruner="WilcoxonPruner"),
}
SEARCHES = {"folds": tuple(_OPTUNA), "searches": ("randomized-memory", "halving", "optuna-tpe", "optuna-tpe-wilcoxon")}
_IMPORTS = {"pkgfn": "flowbo.sklearn, flowbo.search.driver", "optuna-tpe": "optuna", "optuna-tpe-wilcoxon": "optuna"}
_HALVING_CANDIDATES = 27


def run_on_folds(problem: Problem, search: Search, method: str, seed: int) -> Attempt:
    """A trial pays for every step on each fold that it runs."""
    curve: list[tuple[float, float]] = []
    cpu, wall = time.process_time(), time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        for fits, best in enumerate(_optuna_fits(search, method, seed), 1):
            curve += [(fits * sum(problem.costs), best)] * (best > -math.inf)
            if (fits + 1) * sum(problem.costs) > problem.budget:
                break
    return Attempt(curve, fits, time.process_time() - cpu, time.perf_counter() - wall)


def run_in_time(problem: Problem, search: Search, method: str, seed: int) -> Attempt:
    """Each is charged for importing what scikit-learn does not. None refits on all the rows."""
    start_up = _import_seconds(_IMPORTS[method]) if method in _IMPORTS else 0.0
    found = {"pkgfn": _flow, "randomized-memory": _randomized, "halving": _halving}.get(method)
    bests = found(search, seed, problem.budget - start_up) if found else _optuna_fits(search, method, seed)
    curve: list[tuple[float, float]] = []
    cpu, began, best = time.process_time(), time.perf_counter() - start_up, -math.inf
    with warnings.catch_warnings(action="ignore"):
        for score in bests:
            if (seconds := time.perf_counter() - began) > problem.budget:
                break
            if callable(score):  # Scoring a choice on all the rows is the benchmark's business, so the clock stops.
                score, began = score(), time.perf_counter() - seconds
            best = max(best, score)
            curve += [(seconds, best)] * (best > -math.inf)
    return Attempt(curve, len(curve), time.process_time() - cpu, time.perf_counter() - began)


def _flow(search: Search, seed: int, seconds: float) -> Iterator[Any]:
    from flowbo.sklearn import FlowSearchCV

    # The last fits may end after the budget, and a search that is late gets no score.
    flow = FlowSearchCV(search.estimator, search.distributions, budget=0.9 * seconds, **_settings(search, seed))
    yield float(flow.set_params(resource=search.resource).fit(search.rows, search.labels).best_score_)


def _randomized(search: Search, seed: int, _: float) -> Iterator[Any]:
    from sklearn.base import clone
    from sklearn.model_selection import RandomizedSearchCV

    with tempfile.TemporaryDirectory() as folder:
        estimator = clone(search.estimator).set_params(memory=folder)
        for turn in count():
            random = RandomizedSearchCV(
                estimator, search.distributions, n_iter=1, **_settings(search, 10_000 * seed + turn)
            )
            yield float(random.fit(search.rows, search.labels).best_score_)


def _halving(search: Search, seed: int, _: float) -> Iterator[Any]:
    """It takes no budget, so it is run again with new candidates until the time is up."""
    from sklearn.base import clone
    from sklearn.experimental import enable_halving_search_cv  # noqa: F401
    from sklearn.model_selection import HalvingRandomSearchCV, cross_val_score

    for turn in count():
        halving = HalvingRandomSearchCV(
            search.estimator, search.distributions, n_candidates=_HALVING_CANDIDATES, min_resources="exhaust",
            return_train_score=False, **_settings(search, 10_000 * seed + turn),
        ).fit(search.rows, search.labels)  # fmt: skip
        model = clone(search.estimator).set_params(**halving.best_params_)
        yield lambda model=model: float(
            cross_val_score(model, search.rows, search.labels, scoring=search.scoring, cv=search.cv).mean()
        )


def _optuna_fits(search: Search, method: str, seed: int) -> Iterator[float]:
    """The best mean so far, after each fit."""
    from optuna.trial import TrialState
    from sklearn.base import clone
    from sklearn.model_selection import cross_val_score

    study, splits = optuna_study(_OPTUNA[method], seed), list(search.cv.split(search.rows))
    rng, best = np.random.default_rng(seed), -math.inf
    while True:
        trial = study.ask()
        params = {name: _suggested(trial, name, values) for name, values in search.distributions.items()}
        model, scores = clone(search.estimator).set_params(**params), []
        for fold in rng.permutation(len(splits)).tolist():
            scores += [*cross_val_score(model, search.rows, search.labels, scoring=search.scoring, cv=[splits[fold]])]
            trial.report(scores[-1], fold)
            best = max(best, float(np.mean(scores))) if len(scores) == len(splits) else best
            yield best
            if trial.should_prune():
                break
        # As Optuna advises, a pruned trial gives the sampler its mean so far.
        mean = float(np.mean(scores))
        study.tell(trial, state=TrialState.FAIL) if math.isnan(mean) else study.tell(trial, mean)


def _suggested(trial: Any, name: str, values: Any) -> Any:
    if isinstance(values, list) and all(type(value) is int for value in values):
        return values[trial.suggest_int(name, 0, len(values) - 1)]
    if isinstance(values, list):
        return values[trial.suggest_categorical(name, range(len(values)))]
    suggest = trial.suggest_int if values.dist.name == "randint" else trial.suggest_float
    return suggest(name, *[end.item() for end in values.support()], log=values.dist.name == "loguniform")


def _settings(search: Search, seed: int) -> dict[str, Any]:
    return {"scoring": search.scoring, "cv": search.cv, "refit": False, "random_state": seed}


def _import_seconds(modules: str) -> float:
    """In a fresh process. This one then imports them off the clock."""
    script = f"import sklearn.model_selection, time; t = time.time(); import {modules}; print(time.time() - t)"
    for module in modules.split(", "):
        __import__(module)
    return float(subprocess.run([sys.executable, "-c", script], check=True, capture_output=True, text=True).stdout)
