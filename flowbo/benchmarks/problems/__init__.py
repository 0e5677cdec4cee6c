"""Every benchmark problem by name. All are maximised."""

from flowbo.benchmarks.problems import (
    changes,
    cuts,
    learners,
    network,
    paper,
    pipelines,
    published,
    scikit,
    tasks,
    trade_offs,
)
from flowbo.benchmarks.problems.problem import Data, Instance, Problem, Unavailable

PROBLEMS = {
    problem.name: problem
    for module in (tasks, cuts, changes, published, learners, network, scikit, trade_offs, pipelines, paper)
    for problem in module.PROBLEMS
}

__all__ = ["PROBLEMS", "Data", "Instance", "Problem", "Unavailable"]
