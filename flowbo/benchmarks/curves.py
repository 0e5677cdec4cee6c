"""Curves of score against cost, with bands of two standard errors."""

from __future__ import annotations

from pathlib import Path

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from flowbo.benchmarks.methods import METHODS
from flowbo.benchmarks.problems import PROBLEMS
from flowbo.benchmarks.tables import Gathered, mean_and_error

_ACROSS = 3
_FIXED_COLOURS = {"pkgfn": "#2563eb", "optuna-gp": "#111827", "optuna-tpe": "#9ca3af", "optuna-gp-cached": "#d97706"}


def draw_curves(gathered: Gathered, file: Path) -> None:
    across = min(len(gathered), _ACROSS)
    down = -(-len(gathered) // across)
    figure = Figure(figsize=(4 * across, 2.8 * down + 0.5), layout="constrained")
    others = [method for method in METHODS if method not in _FIXED_COLOURS]
    colours = {
        method: colormaps["Dark2"](index) if index < 8 else colormaps["tab10"](index - 2)
        for index, method in enumerate(others)
    } | _FIXED_COLOURS
    lines = {}
    for index, (name, methods) in enumerate(gathered.items(), 1):
        axes, costs = figure.add_subplot(down, across, index), np.linspace(0, PROBLEMS[name].budget, 161)
        for method, results in methods.items():
            means, errors = np.array([mean_and_error(results, cost) for cost in costs]).T
            is_ours = method == "pkgfn"
            style = "--" if method.startswith("optuna") else "-"
            (lines[method],) = axes.plot(
                costs, means, style, color=colours[method], linewidth=2.2 if is_ours else 1.1, zorder=2 + is_ours
            )
            axes.fill_between(
                costs,
                means - 2 * errors,
                means + 2 * errors,
                color=colours[method],
                alpha=0.16 if is_ours else 0.07,
                linewidth=0,
            )
        axes.set(title=name, xlabel="cost", ylabel="score")
        axes.spines[["top", "right"]].set_visible(False)
    figure.legend(
        lines.values(), lines.keys(), loc="outside upper center", ncols=min(len(lines), 2 * across), frameon=False
    )
    figure.savefig(file, dpi=90)
