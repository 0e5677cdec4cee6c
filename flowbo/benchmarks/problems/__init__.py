"""Every benchmark problem by name. All are maximised."""

from flowbo.benchmarks.problems import paper, pipelines
from flowbo.benchmarks.problems.problem import Instance, Problem, Unavailable

PROBLEMS = {problem.name: problem for problem in (*paper.PROBLEMS, *pipelines.PROBLEMS)}

__all__ = ["PROBLEMS", "Instance", "Problem", "Unavailable"]
