"""Curves of score against cost for flowbo and the strongest peer, with bands of one standard error."""

from __future__ import annotations

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from flowbo.benchmarks.comparison import score, strongest
from flowbo.benchmarks.methods import RIVALS
from flowbo.benchmarks.problems import PROBLEMS
from flowbo.benchmarks.tables import Gathered

_ACROSS = 4
_OURS, _STRONGEST, _OTHER = "#2563eb", "#d97706", "#c4c9d1"


def draw_curves(gathered: Gathered, file: Path) -> None:
    across = min(len(gathered), _ACROSS)
    down = -(-len(gathered) // across)
    figure = Figure(figsize=(3.3 * across, 2.7 * down), layout="constrained")
    for index, (name, methods) in enumerate(gathered.items(), 1):
        axes, budget = figure.add_subplot(down, across, index), PROBLEMS[name].budget
        rivals = {method: results for method, results in methods.items() if method in RIVALS}
        colours = {"pkgfn": _OURS, strongest(methods.get("pkgfn", {}), rivals, budget): _STRONGEST}
        costs, finals, earlies = np.linspace(0, budget, 161), [], []
        for method, results in methods.items():
            means, errors = np.array([score(results, cost) for cost in costs]).T
            if colour := colours.get(method):
                axes.plot(costs, means, color=colour, linewidth=2, label=method, zorder=3)
                axes.fill_between(costs, means - errors, means + errors, color=colour, alpha=0.15, linewidth=0)
            else:
                axes.plot(costs, means, color=_OTHER, linewidth=1)
            finals.append(means[-1] + errors[-1])
            earlies.append(means[len(costs) // 4])
        # The first results can be thousands of times worse than the last, and would flatten the rest.
        low, high = float(np.median(earlies)), max(finals)
        if low < high:
            axes.set_ylim(low - 0.3 * (high - low), high + 0.1 * (high - low))
        axes.set(title=name, xlabel="cost", ylabel="score")
        axes.spines[["top", "right"]].set_visible(False)
        if "pkgfn" in methods:
            axes.legend(frameon=False, loc="lower right", fontsize="small")
    figure.savefig(file, dpi=90)
