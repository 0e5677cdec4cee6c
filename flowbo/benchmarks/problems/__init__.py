"""Every benchmark problem by name. All are maximised."""

from flowbo.benchmarks.problems import (
    calibration,
    changes,
    cuts,
    learners,
    levels,
    network,
    noisy,
    paper,
    pipelines,
    published,
    scikit,
    tasks,
    trade_offs,
)  # fmt: skip
from flowbo.benchmarks.problems.problem import Data, Instance, Problem, Unavailable

_MODULES = (
    tasks, cuts, noisy, changes, calibration, levels, published, learners, network, scikit, trade_offs, pipelines, paper
)  # fmt: skip
PROBLEMS = {problem.name: problem for module in _MODULES for problem in module.PROBLEMS}

__all__ = ["PROBLEMS", "Data", "Instance", "Problem", "Unavailable"]
