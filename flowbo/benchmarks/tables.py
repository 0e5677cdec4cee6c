"""The results as Markdown tables."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from flowbo.benchmarks.methods import METHODS
from flowbo.benchmarks.problems import PROBLEMS, Problem
from flowbo.benchmarks.results import Result, read_results

_PEER = "optuna-gp"


def gather(folder: Path) -> dict[str, dict[str, list[Result]]]:
    """Every result in a folder, by problem and method."""
    found = {
        name: {method: results for method in METHODS if (results := read_results(folder, name, method))}
        for name in PROBLEMS
    }
    return {name: methods for name, methods in found.items() if methods}


def mean_and_error(results: Sequence[Result], cost: float) -> tuple[float, float]:
    scores = np.array([result.score_at(cost) for result in results])
    return float(scores.mean()), float(scores.std(ddof=1) / math.sqrt(len(scores))) if len(scores) > 1 else 0.0


def markdown(folder: Path) -> str:
    gathered = gather(folder)
    paper = {name: methods for name, methods in gathered.items() if PROBLEMS[name].has_paper_protocol}
    pipelines = {name: methods for name, methods in gathered.items() if name not in paper}
    sections = {
        "The paper's problems": _scores(paper),
        "Pipelines": _scores(pipelines),
        "p-KGFN in detail": _details(gathered),
    }
    return "\n\n".join(f"### {title}\n\n{table}" for title, table in sections.items() if table) + "\n"


def _scores(gathered: dict[str, dict[str, list[Result]]]) -> str:
    """The score at the full budget, with two standard errors, and the number of seeds where it is not the most."""
    methods = [method for method in METHODS if any(method in found for found in gathered.values())]
    most = max([len(results) for found in gathered.values() for results in found.values()], default=0)
    rows = []
    for name, found in gathered.items():
        cells = [name]
        for method in methods:
            results = found.get(method, [])
            seeds = "" if len(results) == most else f" ({len(results)})"
            cells.append(_estimate(results, PROBLEMS[name].budget) + seeds if results else "")
        rows.append(cells)
    return _table(["Problem", *methods], rows)


def _details(gathered: dict[str, dict[str, list[Result]]]) -> str:
    rows = []
    for name, found in gathered.items():
        if results := found.get("pkgfn"):
            problem = PROBLEMS[name]
            runs = np.mean([list(result.runs.values()) for result in results], 0)
            seconds = np.median([result.median_decision_seconds or 0 for result in results])
            share = _catch_up(problem, results, found[_PEER]) if _PEER in found else ""
            costs, half = _listed(problem.costs), _estimate(results, problem.budget / 2)
            rows.append(
                [
                    name,
                    costs,
                    f"{problem.budget:g}",
                    half,
                    share,
                    _listed(runs.round(1)),
                    _listed(problem.paper_runs or ()),
                    f"{seconds:.3f}",
                ]
            )
    headers = [
        "Problem",
        "Costs",
        "Budget",
        "Score at half the budget",
        f"Share of the budget to match {_PEER}",
        "Runs per node",
        "In the paper",
        "Median decision, s",
    ]
    return _table(headers, rows)


def _catch_up(problem: Problem, results: Sequence[Result], peer: Sequence[Result]) -> str:
    """Where the mean curve first reaches the peer's final mean."""
    goal = mean_and_error(peer, problem.budget)[0]
    shares = (share for share in np.linspace(0, 1, 101) if mean_and_error(results, share * problem.budget)[0] >= goal)
    return next((f"{share:.2f}" for share in shares), "never")


def _estimate(results: Sequence[Result], cost: float) -> str:
    mean, error = mean_and_error(results, cost)
    places = 2 if abs(mean) >= 10 or error >= 0.05 else 3
    return f"{mean:z.{places}f} ± {2 * error:.{places}f}"


def _listed(numbers: Iterable[float]) -> str:
    return ", ".join(f"{number:g}" for number in numbers)


def _table(headers: list[str], rows: list[list[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in (headers, ["---"] * len(headers), *rows)) if rows else ""
