"""Every benchmark problem by name. All are maximised."""

from flowbo.benchmarks.problems import learners, network, paper, pipelines, published, tasks
from flowbo.benchmarks.problems.problem import Data, Instance, Problem, Unavailable

PROBLEMS = {
    problem.name: problem
    for module in (tasks, published, learners, network, pipelines, paper)
    for problem in module.PROBLEMS
}

__all__ = ["PROBLEMS", "Data", "Instance", "Problem", "Unavailable"]
