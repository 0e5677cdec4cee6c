"""Races flowbo against DFO-LS on least-squares fits, and checks its standard errors."""

from __future__ import annotations

import json
import math
from collections.abc import Callable, Iterator, Sequence
from importlib.util import find_spec
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from loky import ProcessPoolExecutor

from flowbo.benchmarks.harness import ONE_THREAD
from flowbo.benchmarks.methods import run_method
from flowbo.benchmarks.problems import Data, Unavailable, calibration, nist
from flowbo.benchmarks.simulations import dfo_ls
from flowbo.errors import FlowboError
from flowbo.pipeline.fits import Fit
from flowbo.pipeline.nodes import node
from flowbo.pipeline.space import Array
from flowbo.pipeline.space.axes import Axis
from flowbo.study.live import Study

_NEAR, _CALLS_PER_PARAMETER, _LOWEST = 1.01, 10, 1.2
_DATA_SETS, _NINETY = 100, 1.645

Each = Callable[..., list[Any]]


def race(seeds: Sequence[int], jobs: int, folder: Path, data: Data) -> Iterator[str]:
    """Yield a line for each problem and method. Each result is kept in the folder, and is not worked out again."""
    folder.mkdir(parents=True, exist_ok=True)
    peers = ["dfo-ls"] if find_spec("dfols") else []
    if not peers:
        yield "Skipping DFO-LS, which needs: pip install DFO-LS"
    with ProcessPoolExecutor(jobs, env=ONE_THREAD) as pool:

        def each(measure: Callable[..., Any], *choices: Sequence[Any]) -> list[Any]:
            futures = [pool.submit(_kept, folder, measure, case, data) for case in product(*choices)]
            return [future.result() for future in futures]

        for names in (list(nist.MODELS), list(nist.DEVELOPMENT_MODELS)):
            try:
                yield from _nist_lines(each, names, ["fit", "plain", *peers])
            except Unavailable as reason:
                yield f"Skipping {len(names)} of NIST's sets: {reason}"
        for name in ("spill", "seir", "plume", "culture", "ringing"):
            for method in ("pkgfn", *[peer + "-restarts" * (name == "ringing") for peer in peers]):
                early, late = np.array(each(_misfits, [name], [method], seeds)).T
                yield (
                    f"{name} {method}: median {np.median(early):.3g} and geometric mean {_mean(early):.3g} after 20 "
                    f"calls, median {np.median(late):.3g} and worst {late.max():.3g} after 40, under {_LOWEST} on "
                    f"{(late < _LOWEST).sum()} of {len(seeds)}"
                )
        for has_sigma in (True, False):
            found = each(_covered, [has_sigma], range(seeds[0], seeds[0] + _DATA_SETS))
            shares = np.mean([some for some in found if some], 0).round(2).tolist()
            yield f"90% intervals, {'with' if has_sigma else 'no'} sigma: cover {shares}, none in {found.count([])}"


def _nist_lines(each: Each, names: list[str], methods: list[str]) -> Iterator[str]:
    for method in methods:
        calls, gaps = zip(*each(_regression, names, [method]), strict=True)
        listed = ", ".join(f"{name} {count}" for name, count in zip(names, calls, strict=True))
        yield f"NIST {method}: {_mean(calls):.1f} calls in geometric mean ({listed})"
        if method == "fit":
            errors = (
                f"{name} {'none' if gap is None else f'{gap:.1%}'}" for name, gap in zip(names, gaps, strict=True)
            )
            yield f"NIST's standard errors are missed by at most: {', '.join(errors)}"


def _mean(values: Any) -> float:
    return float(np.exp(np.log(values).mean()))


def _kept(folder: Path, measure: Callable[..., Any], case: tuple[Any, ...], data: Data) -> Any:
    if not (file := folder / f"{measure.__name__[1:]}-{'-'.join(map(str, case))}.fits").exists():
        file.write_text(json.dumps(measure(*case, data)))
    return json.loads(file.read_text())


def _regression(name: str, method: str, data: Data) -> tuple[int, float | None]:
    """The calls to come near the certified fit, or twice the budget, and how far off the worst standard error is."""
    problem, gap = nist.regression(name, data), None
    budget, axes = _CALLS_PER_PARAMETER * (len(problem.ranges) + 1), list(map(Axis, problem.ranges.values()))

    def residuals(units: Array) -> Array:
        values = [float(axis.from_unit(unit)) for axis, unit in zip(axes, units, strict=True)]
        return np.asarray(problem.simulate(**dict(zip(problem.ranges, values, strict=True))) - problem.y)

    def misfit(simulate: Array) -> float:
        return Fit(simulate, problem.y) if method == "fit" else float(((simulate - problem.y) ** 2).sum())

    if method == "dfo-ls":
        squares = dfo_ls(residuals, len(axes), budget, has_restarts=False)
    else:
        study = _tuned(problem.simulate, problem.ranges, misfit, budget)
        squares = [run.value for run in study.runs if run.node == "misfit"]  # type: ignore[misc]
        if method == "fit" and study.best.value <= _NEAR * problem.least:
            errors = _errors(study, list(problem.ranges))
            gap = None if errors is None else float(np.abs(errors / problem.errors - 1).max())
    is_near = [value is not None and value <= _NEAR * problem.least for value in squares]
    return is_near.index(True) + 1 if any(is_near) else 2 * budget, gap


def _misfits(name: str, method: str, seed: int, data: Data) -> list[float]:
    """The sum of squares after 20 calls and after 40, as a multiple of the least."""
    attempt = run_method(name, method, seed, data)
    return [-attempt.score_at(calls) for calls in (20, 40)]


def _covered(has_sigma: bool, seed: int, _: Data) -> list[bool]:
    """For one simulated data set, whether the 90% interval of each parameter holds its true value."""
    times, ranges = np.linspace(0.1, 6, 60), {"rate": (0.1, 1.5), "size": (0.5, 3), "pace": (1, 3)}

    def curve(rate: float, size: float, pace: float) -> Array:
        return np.asarray(size * np.exp(-rate * times) * (1 + 0.5 * np.cos(pace * times)))

    rng, (lows, highs) = np.random.default_rng([seed, 22]), np.transpose(list(ranges.values()))
    truth = lows + (highs - lows) * rng.uniform(0.1, 0.9, 3)
    observed = curve(*truth) + calibration.NOISE * rng.normal(size=len(times))
    study = _tuned(
        curve, ranges, lambda simulate: Fit(simulate, observed, calibration.NOISE if has_sigma else None), 25
    )
    if (errors := _errors(study, list(ranges))) is None:
        return []
    found = np.array([study.best.params["simulate"][name] for name in ranges])
    return list((np.abs(found - truth) <= _NINETY * errors).tolist())


def _tuned(simulator: Callable[..., Array], ranges: Any, misfit: Callable[..., float], budget: float) -> Study:
    simulate = node(1, ranges, name="simulate", version="1")(lambda **point: simulator(**point))
    study = Study([simulate, node(known=True, name="misfit", version="1")(misfit)], direction="minimize")
    study.optimize(budget, progress=False)
    return study


def _errors(study: Study, names: list[str]) -> Array | None:
    try:
        std = study.uncertainty().std["simulate"]
    except FlowboError:
        return None
    return None if math.inf in std.values() else np.array([std[name] for name in names])
