"""The results as Markdown tables."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TypeAlias

import numpy as np

from flowbo.benchmarks.methods import METHODS
from flowbo.benchmarks.problems import PROBLEMS, Problem
from flowbo.benchmarks.results import Result, read_results

Gathered: TypeAlias = dict[str, dict[str, list[Result]]]

_PEER = "optuna-gp"


def gather(folder: Path) -> Gathered:
    """Every result in a folder, by problem and method."""
    found = {
        name: {method: results for method in METHODS if (results := read_results(folder, name, method))}
        for name in PROBLEMS
    }
    return {name: methods for name, methods in found.items() if methods}


def mean_and_error(results: Sequence[Result], cost: float) -> tuple[float, float]:
    scores = np.array([result.score_at(cost) for result in results])
    error = scores.std(ddof=1) / math.sqrt(len(scores)) if len(scores) > 1 else 0
    return float(scores.mean()), float(error)


def markdown(gathered: Gathered) -> str:
    paper = {name: methods for name, methods in gathered.items() if PROBLEMS[name].has_paper_protocol}
    screened = {name: methods for name, methods in gathered.items() if PROBLEMS[name].without_metrics}
    pipelines = {
        name: methods
        for name, methods in gathered.items()
        if name not in paper and PROBLEMS[name].without_metrics in (None, name)
    }
    sections = {
        "Pipelines": _scores(pipelines),
        "Pipelines: p-KGFN in detail": _details(pipelines),
        "Metrics": _metrics(screened),
        "The paper's problems": _scores(paper),
        "The paper's problems: p-KGFN in detail": _details(paper),
    }
    return "\n\n".join(f"### {title}\n\n{table}" for title, table in sections.items() if table) + "\n"


def _scores(gathered: Gathered) -> str:
    """The score at the full budget, with two standard errors, and the number of seeds where it is not the most."""
    most = max([len(results) for found in gathered.values() for results in found.values()], default=0)
    rows = []
    for name, found in gathered.items():
        cells = {"Problem": name} | dict.fromkeys(METHODS, "")
        for method, results in found.items():
            cells[method] = _estimate(results, PROBLEMS[name].budget) + f" ({len(results)})" * (len(results) < most)
        rows.append(cells)
    return _table(rows)


def _details(gathered: Gathered) -> str:
    rows = []
    for name, found in gathered.items():
        if results := found.get("pkgfn"):
            problem = PROBLEMS[name]
            runs = np.mean([list(result.runs.values()) for result in results], 0)
            seconds = np.median([result.median_decision_seconds or 0 for result in results])
            rows.append(
                {
                    "Problem": name,
                    "Costs": _listed(problem.costs),
                    "Budget": f"{problem.budget:g}",
                    "At half the budget": _estimate(results, problem.budget / 2),
                    f"Share to match {_PEER}": _catch_up(problem, results, found.get(_PEER)),
                    "Runs per node": _listed(runs.round(1)),
                    "In the paper": _listed(problem.paper_runs or ()),
                    "Median decision, s": f"{seconds:.3f}",
                }
            )
    return _table(rows)


def _metrics(gathered: Gathered) -> str:
    rows = []
    for name, found in gathered.items():
        if results := found.get("pkgfn"):
            problem = PROBLEMS[name]
            plain = gathered.get(problem.without_metrics or "", {}).get("pkgfn")
            rows.append(
                {
                    "Problem": name,
                    "At half the budget": _estimate(results, problem.budget / 2),
                    "At the full budget": _estimate(results, problem.budget),
                    "Share to match no metrics": "" if plain is results else _catch_up(problem, results, plain),
                }
            )
    return _table(rows)


def _catch_up(problem: Problem, results: Sequence[Result], peer: Sequence[Result] | None) -> str:
    """Where the mean curve first reaches the peer's final mean."""
    if not peer:
        return ""
    goal = mean_and_error(peer, problem.budget)[0]
    shares = (share for share in np.linspace(0, 1, 101) if mean_and_error(results, share * problem.budget)[0] >= goal)
    return next((f"{share:.2f}" for share in shares), "never")


def _estimate(results: Sequence[Result], cost: float) -> str:
    mean, error = mean_and_error(results, cost)
    places = 2 if abs(mean) >= 10 or error >= 0.05 else 3
    return f"{mean:z.{places}f} ± {2 * error:.{places}f}"


def _listed(numbers: Iterable[float]) -> str:
    return ", ".join(f"{number:g}" for number in numbers)


def _table(rows: list[dict[str, str]]) -> str:
    """Columns that are empty throughout are left out."""
    if not rows:
        return ""
    headers = [header for header in rows[0] if any(row[header] for row in rows)]
    lines = [headers, ["---"] * len(headers), *[[row[header] for header in headers] for row in rows]]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)
