"""The results as Markdown tables. A figure is a mean ± one standard error."""

from __future__ import annotations

import math
from collections.abc import Iterable
from itertools import product
from pathlib import Path
from typing import TypeAlias

import numpy as np

from flowbo.benchmarks.methods import COLD, METHODS, RIVALS, SHARES
from flowbo.benchmarks.problems import PROBLEMS
from flowbo.benchmarks.results import BySeed, Estimate, average, lead, read_results, score, share_to_match, strongest

Gathered: TypeAlias = dict[str, dict[str, BySeed]]

_TITLES = {
    "one-stage": "One stage",
    "steps": "Steps",
    "cuts": "Cut surrogates",
    "noise": "Noise",
    "changes": "Tuning again",
    "calibration": "Calibration",
    "levels": "Levels",
    "timed": "In the same elapsed time",
    "folds": "Cross-validation",
    "searches": "Cross-validation in a minute",
    "fronts": "Several objectives, and bounds",
    "outside": "Outside pipelines",
    "pipelines": "flowbo's own pipelines",
    "paper": "The paper's problems",
}


def gather(folder: Path) -> Gathered:
    """Every result in a folder, by problem, method and seed."""
    found: Gathered = {
        name: {method: results for method in METHODS if (results := read_results(folder, name, method))}
        for name in PROBLEMS
    }
    return {name: methods for name, methods in found.items() if methods}


def by_group(gathered: Gathered) -> dict[str, Gathered]:
    groups = {
        group: {name: methods for name, methods in gathered.items() if PROBLEMS[name].group == group}
        for group in _TITLES
    }
    return {group: part for group, part in groups.items() if part}


def markdown(gathered: Gathered) -> str:
    sections = {}
    for group, part in by_group(gathered).items():
        sections[_TITLES[group]] = _scores(part)
        sections[f"{_TITLES[group]}: against the strongest peer"] = _leads(part, is_averaged=group == "one-stage")
        sections[f"{_TITLES[group]}: flowbo in detail"] = _details(part)
    sections["Tuning again: against a cold start and the old leaders"] = _after_changes(gathered)
    sections["Calibration: the misfit as a multiple of the least"] = _misfits(by_group(gathered).get("calibration", {}))
    sections["Noise: how honest the winner is"] = _honesty(by_group(gathered).get("noise", {}))
    sections["What metrics, steps and levels gain"] = _twins(gathered)
    return "\n\n".join(f"### {title}\n\n{table}" for title, table in sections.items() if table) + "\n"


def _scores(gathered: Gathered) -> str:
    """The score at the full budget, and the number of seeds where it is not the problem's most."""
    rows = []
    for name, found in gathered.items():
        cells, most = {"Problem": name} | dict.fromkeys(METHODS, ""), max(map(len, found.values()))
        for method, results in found.items():
            cells[method] = str(score(results, PROBLEMS[name].budget)) + f" ({len(results)})" * (len(results) < most)
        rows.append(cells)
    return _table(rows)


def _leads(gathered: Gathered, *, is_averaged: bool) -> str:
    rows, leads = [], []
    for (name, found), variant in product(gathered.items(), ("pkgfn", *SHARES)):
        ours, budget = found.get(variant, {}), PROBLEMS[name].budget
        if peer := strongest(ours, {method: found[method] for method in RIVALS if method in found}, budget):
            leads.append(lead(ours, found[peer], budget))
            rows.append(
                {
                    "Problem": name if variant == "pkgfn" else f"{name}, with a {variant.removeprefix('pkgfn-')}",
                    "Pairs": str(len(ours.keys() & found[peer].keys())),
                    "Strongest peer": peer,
                    "flowbo's lead": str(leads[-1]),
                    "Share to match": _share(ours, found[peer], budget),
                }
            )
    if is_averaged and len(rows) > 1:
        rows.append(dict.fromkeys(rows[0], "") | {"Problem": "Together", "flowbo's lead": str(average(leads))})
    return _table(rows)


def _details(gathered: Gathered) -> str:
    rows = []
    for name, found in gathered.items():
        if "pkgfn" in found:
            problem, results = PROBLEMS[name], found["pkgfn"].values()
            runs = np.mean([list(result.runs.values()) for result in results], 0)
            failures = np.mean([result.failures for result in results])
            seconds = np.median([result.median_decision_seconds or 0 for result in results])
            halfway = score(found["pkgfn"], problem.budget / 2)
            rows.append(
                {
                    "Problem": name,
                    "Costs": _listed(problem.costs),
                    "Budget": f"{problem.budget:g}",
                    "At half the budget": "" if math.isnan(halfway.mean) else str(halfway),
                    "Runs per node": _listed(runs.round(1)),
                    "In the paper": _listed(problem.paper_runs or ()),
                    "Failed runs": f"{failures:.1f}" if failures else "",
                    "Median decision, s": f"{seconds:.3f}" if seconds else "",
                }
            )
    return _table(rows)


def _after_changes(gathered: Gathered) -> str:
    """The cold start has the whole budget, and the peer the same share of it as flowbo."""
    rows = []
    for (name, found), (method, share) in product(gathered.items(), {**SHARES, "pkgfn": 1}.items()):
        if COLD in found and method in found:
            ours, budget, peer = found[method], PROBLEMS[name].budget, found.get("optuna-gp-leaders", {})
            rows.append(
                {
                    "Problem": name,
                    "Whole runs": f"{share * budget / sum(PROBLEMS[name].costs):g}",
                    "Pairs": str(len(ours.keys() & found[COLD].keys())),
                    "Score": str(score(ours, budget)),
                    "Lead over the cold start": str(lead(ours, found[COLD], budget)),
                    "Lead over the peer": str(lead(ours, peer, share * budget)) if ours.keys() & peer.keys() else "",
                }
            )
    return _table(rows)


def _misfits(gathered: Gathered) -> str:
    rows = []
    for name, found in gathered.items():
        for method, results in found.items():
            halfway, final = (
                [-result.score_at(share * PROBLEMS[name].budget) for result in results.values()] for share in (0.5, 1)
            )
            figures = {"Median at half": np.median(halfway), "Median": np.median(final), "Worst": max(final)}
            rows.append({"Problem": name, "Method": method} | {key: f"{value:.3g}" for key, value in figures.items()})
    return _table(rows)


def _honesty(gathered: Gathered) -> str:
    rows = []
    for name, found in gathered.items():
        for method, results in found.items():
            ours = found.get("pkgfn", {})
            figures = {
                key: [result.honesty[key] for result in results.values() if key in result.honesty]
                for key in ("flattery", "std", "held")
            }
            is_paired = method != "pkgfn" and ours.keys() & results.keys()
            rows.append(
                {
                    "Problem": name,
                    "Method": method,
                    "flowbo's lead": str(lead(ours, results, PROBLEMS[name].budget)) if is_paired else "",
                    "Flattery": str(Estimate.of(figures["flattery"])),
                    "best.std": f"{np.mean(figures['std']):.3f}" if figures["std"] else "",
                    "compare held": f"{np.mean(figures['held']):.0%}" if figures["held"] else "",
                }
            )
    return _table(rows)


def _twins(gathered: Gathered) -> str:
    rows = []
    for name, found in gathered.items():
        problem, ours = PROBLEMS[name], found.get("pkgfn", {})
        plain = gathered.get(problem.plain_twin or "", {}).get("pkgfn", {})
        if plain is not ours and ours.keys() & plain.keys():
            rows.append(
                {
                    "Problem": name,
                    "Lead over its plain twin": str(lead(ours, plain, problem.budget)),
                    "Share to match": _share(ours, plain, problem.budget),
                }
            )
    return _table(rows)


def _share(ours: BySeed, theirs: BySeed, budget: float) -> str:
    share = share_to_match(ours, theirs, budget)
    return "never" if math.isinf(share) else f"{share:.2f}"


def _listed(numbers: Iterable[float]) -> str:
    return ", ".join(f"{number:g}" for number in numbers)


def _table(rows: list[dict[str, str]]) -> str:
    """Columns that are empty throughout are left out."""
    if not rows:
        return ""
    headers = [header for header in rows[0] if any(row[header] for row in rows)]
    lines = [headers, ["---"] * len(headers), *[[row[header] for header in headers] for row in rows]]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)
