"""Curves of score against cost: for each group of problems, and the README's picture of four of them."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from flowbo.benchmarks.methods import RIVALS
from flowbo.benchmarks.problems import PROBLEMS
from flowbo.benchmarks.results import BySeed, score, strongest
from flowbo.benchmarks.tables import Gathered

_ACROSS, _POINTS = 4, 161
_OURS, _STRONGEST, _OTHER = "#2563eb", "#d97706", "#9ca3af"
_HEADLINE_COLOURS = (_OURS, _STRONGEST, "#6b7280")
# By problem: the title, the unit of cost, and the peers by the names that a newcomer knows. Plain Optuna comes first,
# so that it has one colour throughout.
_HEADLINES = {
    "lcbench-steps": (
        "Training by epochs",
        "whole trainings",
        {"optuna-gp-5": "Optuna", "optuna-tpe-hyperband": "Optuna with a pruner"},
    ),
    "trees": (
        "A dear first stage",
        "whole runs",
        {"optuna-gp-5": "Optuna", "optuna-gp-nested": "Optuna with a stage cache"},
    ),
    "change-2": (
        "Tuning again on new data",
        "whole runs",
        {"optuna-gp-5": "Optuna", "optuna-gp-leaders": "Optuna from its old best"},
    ),
    "seir": ("Calibrating a simulator", "simulations", {"optuna-gp-5": "Optuna", "least-squares": "SciPy"}),
}


def draw_curves(gathered: Gathered, file: Path) -> None:
    """A panel for each problem, with flowbo and the strongest peer named, and the other methods in grey."""
    across = min(len(gathered), _ACROSS)
    down = -(-len(gathered) // across)
    figure = Figure(figsize=(3.3 * across, 2.7 * down), layout="constrained")
    for index, (name, methods) in enumerate(gathered.items(), 1):
        axes, budget = figure.add_subplot(down, across, index), PROBLEMS[name].budget
        rivals = {method: results for method, results in methods.items() if method in RIVALS}
        peer = strongest(methods.get("pkgfn", {}), rivals, budget)
        named = {"pkgfn": (_OURS, "flowbo"), peer: (_STRONGEST, peer)}
        _draw_means(axes, methods, named, budget, 1)
        axes.set(title=name, xlabel="cost", ylabel="score")
    figure.savefig(file, dpi=90)


def draw_headline(gathered: Gathered, file: Path) -> None:
    """Draws the README's picture, or nothing if some of its results are missing."""
    if not all({"pkgfn", *peers} <= gathered.get(name, {}).keys() for name, (*_, peers) in _HEADLINES.items()):
        return
    figure = Figure(figsize=(13.2, 3), layout="constrained")
    for axes, (name, (title, unit, peers)) in zip(figure.subplots(1, _ACROSS), _HEADLINES.items(), strict=True):
        problem, labels = PROBLEMS[name], {"pkgfn": "flowbo", **peers}
        named = dict(zip(labels, zip(_HEADLINE_COLOURS, labels.values(), strict=True), strict=True))
        methods = {method: gathered[name][method] for method in labels}
        if problem.group == "calibration":
            _draw_misfits(axes, methods, named, problem.budget)
        else:
            _draw_means(axes, methods, named, problem.budget, sum(problem.costs))
            axes.set_ylabel("score (higher is better)")
        axes.set(title=title, xlabel=f"spend, in {unit}")
    figure.savefig(file, dpi=90)


def _draw_means(
    axes: Axes, methods: Mapping[str, BySeed], named: Mapping[Any, tuple[str, Any]], budget: float, unit: float
) -> None:
    """`named` has the colour and the label of the methods that get a band of one standard error."""
    costs, finals, earlies, halfways = np.linspace(0, budget, _POINTS), [], [], []
    for method, results in methods.items():
        means, errors = np.array([score(results, cost) for cost in costs]).T
        if method in named:
            colour, label = named[method]
            axes.plot(costs / unit, means, color=colour, linewidth=2, label=label, zorder=3)
            axes.fill_between(costs / unit, means - errors, means + errors, color=colour, alpha=0.15, linewidth=0)
            halfways.append(means[_POINTS // 2])
        else:
            axes.plot(costs / unit, means, color=_OTHER, linewidth=0.7)
        finals.append(means[-1] + errors[-1])
        earlies.append(means[_POINTS // 4])
    # The first results can be thousands of times worse than the last, and would flatten the rest.
    low, high = min([float(np.median(earlies)), *halfways]), max(finals)
    if low < high:
        axes.set_ylim(low - 0.8 * (high - low), high + 0.1 * (high - low))
    _finish(axes, "lower right")


def _draw_misfits(
    axes: Axes, methods: Mapping[str, BySeed], named: Mapping[str, tuple[str, str]], budget: float
) -> None:
    """Medians, since one seed's misfit can be thousands of times the others'."""
    calls = np.arange(1, budget + 1)
    for method, (colour, label) in named.items():
        medians = [-np.median([result.score_at(call) for result in methods[method].values()]) for call in calls]
        axes.plot(calls, medians, color=colour, linewidth=2, label=label)
    axes.set(yscale="log", ylabel="misfit (1 is the least possible)")
    _finish(axes, "upper right")


def _finish(axes: Axes, corner: Literal["lower right", "upper right"]) -> None:
    axes.spines[["top", "right"]].set_visible(False)
    if axes.get_legend_handles_labels()[0]:
        axes.legend(frameon=False, loc=corner, fontsize="small")
