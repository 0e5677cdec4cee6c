"""How good the winner truly is under noise, how much its value flatters it, and whether `compare` is honest."""

from __future__ import annotations

import time

import numpy as np

from flowbo.benchmarks.problems import Instance, Problem
from flowbo.benchmarks.problems.noisy import with_last
from flowbo.benchmarks.results import Attempt
from flowbo.model.isolation import load_libraries
from flowbo.pipeline.space.configurations import to_configuration
from flowbo.study.live import Study

# This one is told of the noise with `noisy=True`.
DECLARED = "pkgfn-declared"


def run_noisy(problem: Problem, instance: Instance, method: str, seed: int) -> Attempt:
    """Tune, and then compare the winner with a random setting, which stands for the user's defaults."""
    nodes = with_last(instance, noisy=True) if method == DECLARED else instance.nodes
    study, space = Study(nodes, seed=seed, **instance.aim), instance.space
    load_libraries()
    cpu, wall = time.process_time(), time.perf_counter()
    study.optimize(problem.budget, progress=False)
    cpu, wall, best, runs = time.process_time() - cpu, time.perf_counter() - wall, study.best, len(study.runs)
    truth, error = instance.true_score(best.params), best.std / instance.unit
    other = to_configuration(space, space.point(space.sample(1, np.random.default_rng([seed, 14]))[0]))
    lead, true_lead = study.compare("best", other), (truth - instance.true_score(other)) * instance.unit
    honesty = {"flattery": instance.score(best.value) - truth, "std": error, "held": lead.low <= true_lead <= lead.high}
    return Attempt([(problem.budget, truth)], runs, cpu, wall, honesty=honesty)
