"""The problems of Buathong et al. (2024), "Bayesian Optimization of Function Networks with Partial Evaluations"."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit

from flowbo.benchmarks.problems import freesolv
from flowbo.benchmarks.problems.problem import Costs, Data, Instance, Problem
from flowbo.pipeline.nodes import node
from flowbo.pipeline.space import Array

# Each row is a hidden unit of a network from Sano et al. (2020): its output weight, bias and input weights.
_DISINTEGRATION = np.array(
    [
        [9.20, 0.32, 5.06, -4.07, -0.36, -0.34],
        [9.88, -4.83, 7.43, 3.46, 9.19, 16.58],
        [10.84, 7.90, 7.91, 4.48, 4.08, 8.28],
        [15.18, 9.41, -7.99, 0.65, 3.14, 0.31],
    ]
)
_STRENGTH = np.array(
    [
        [0.62, 3.05, 0.03, -0.16, 4.03, -0.54],
        [0.65, 1.78, 0.60, -3.19, 0.10, 0.54],
        [-0.72, 0.01, 2.04, -3.73, 0.10, -1.05],
        [-0.45, 1.82, 4.78, 0.48, -4.68, -1.65],
        [-0.32, 2.69, 5.99, 3.87, 3.10, -2.17],
    ]
)


def _box(count: int, low: float, high: float) -> dict[str, tuple[float, float]]:
    return {f"x{index + 1}": (low, high) for index in range(count)}


def _vector(x: dict[str, float]) -> Array:
    return np.array([x[name] for name in sorted(x)])


def _ackley(x: Array) -> float:
    return float(20 + math.e - 20 * np.exp(-0.2 * np.sqrt(np.mean(x**2))) - np.exp(np.mean(np.cos(2 * np.pi * x))))


def toy(costs: Costs, *_: object) -> Instance:
    @node(cost=costs[0], params={"x": (-4, 4)})
    def first(x: float) -> float:
        return float(np.sin(x) + 2 * np.sin(2 * x))

    @node(cost=costs[1])
    def second(first: float) -> float:
        return float(np.sin(3 * (first - 1) / 4))

    return Instance([first, second])


def ackley(costs: Costs, *_: object) -> Instance:
    @node(cost=costs[0], params=_box(6, -2, 2))
    def first(**x: float) -> float:
        return -_ackley(_vector(x))

    @node(cost=costs[1])
    def second(first: float) -> float:
        return float(-first * np.sin(5 * first / (6 * np.pi)))

    return Instance([first, second])


def ackmat(costs: Costs, *_: object) -> Instance:
    @node(cost=costs[0], params=_box(6, -2, 2))
    def first(**x: float) -> float:
        return _ackley(_vector(x))

    @node(cost=costs[1], params={"x7": (-10, 10)}, free={"first": (0, 20)})
    def second(first: float, x7: float) -> float:
        return 0.48 * first * x7 - 0.26 * (first**2 + x7**2)

    return Instance([first, second])


def pharma(costs: Costs, *_: object) -> Instance:
    @node(cost=costs[0], params=_box(4, -1, 1))
    def disintegration(x1: float, x2: float, x3: float, x4: float) -> float:
        return float(-3.95 + _DISINTEGRATION[:, 0] @ expit(_DISINTEGRATION[:, 1:] @ [1, x1, x2, x3, x4]))

    @node(cost=costs[1])
    def strength(x1: float, x2: float, x3: float, x4: float) -> float:
        return float(1.07 + _STRENGTH[:, 0] @ expit(_STRENGTH[:, 1:] @ [1, x1, x2, x3, x4]))

    @node(known=True)
    def quality(disintegration: float, strength: float) -> float:
        return (60 - disintegration) / 60 * strength / 1.5

    return Instance([disintegration, strength, quality])


def solvation(costs: Costs, seed: int, data: Data, noise: float = 0.0) -> Instance:
    calculate, observe = freesolv.functions(data.freesolv or (data.folder and data.folder / "freesolv.csv"))
    rng = np.random.default_rng([seed, 7])

    @node(cost=costs[0], params=_box(3, 0, 1), noisy=noise > 0)
    def calculated(**x: float) -> float:
        return calculate(_vector(x)) + noise * rng.normal()

    @node(cost=costs[1], noisy=noise > 0)
    def experimental(calculated: float) -> float:
        return observe(np.array([calculated])) + noise * rng.normal()

    return Instance([calculated, experimental], exact=solvation(costs, seed, data) if noise else None)


def noisy_solvation(costs: Costs, seed: int, data: Data) -> Instance:
    return solvation(costs, seed, data, noise=1.0)


def _prior_draw(
    rng: np.random.Generator, size: int, lengthscale: float, outputscale: float = 1.0
) -> Callable[..., Any]:
    """A function drawn from a Matérn 5/2 prior by random Fourier features. It also takes arrays."""
    count = 512
    frequencies = rng.normal(size=(size, count)) / np.sqrt(rng.chisquare(5, count) / 5) / lengthscale
    phases, weights = (rng.uniform(0, 2 * np.pi, count), rng.normal(size=count) * np.sqrt(2 * outputscale / count))
    return lambda *x: np.cos(np.stack(x, -1) @ frequencies + phases) @ weights


def _maximum(function: Callable[..., Any], size: int) -> float:
    """Over the cube from -1 to 1, by a local search from each of the best of many random points."""
    points = np.random.default_rng(0).uniform(-1.1, 1.1, (4, size, 4096)).clip(-1, 1)
    values = np.concatenate([function(*batch) for batch in points])
    starts = np.hstack(list(points)).T[np.argsort(-values)[:40]]
    return max(-float(minimize(lambda x: -function(*x), start, bounds=[(-1, 1)] * size).fun) for start in starts)


def manufacturing(costs: Costs, seed: int, *_: object) -> Instance:
    rng = np.random.default_rng([seed, 11])
    f1, f2, f3 = (_prior_draw(rng, 2, 0.631, 0.631), _prior_draw(rng, 1, 1, 0.631), _prior_draw(rng, 2, 1, 0.631))
    f4 = _prior_draw(rng, 2, 3, 10)

    @node(cost=costs[0], params=_box(2, -1, 1))
    def first(x1: float, x2: float) -> Any:
        return f1(x1, x2)

    @node(cost=costs[1])
    def second(first: float) -> Any:
        return f2(first)

    @node(cost=costs[2], params={"x3": (-1, 1), "x4": (-1, 1)})
    def third(x3: float, x4: float) -> Any:
        return f3(x3, x4)

    @node(cost=costs[3])
    def whole(second: float, third: float) -> Any:
        return f4(second, third)

    return Instance([first, second, third, whole], optimum=_maximum(lambda a, b, c, d: f4(f2(f1(a, b)), f3(c, d)), 4))


def chained_draws(costs: Costs, seed: int, *_: object) -> Instance:
    rng = np.random.default_rng([seed, 12])
    f1, f2 = _prior_draw(rng, 1, 0.5), _prior_draw(rng, 1, 0.25)

    @node(cost=costs[0], params={"x": (-1, 1)})
    def first(x: float) -> Any:
        return f1(x)

    @node(cost=costs[1])
    def second(first: float) -> Any:
        return f2(first)

    return Instance([first, second], optimum=float(f2(f1(np.linspace(-1, 1, 8001))).max()))


def merged_draws(costs: Costs, seed: int, *_: object) -> Instance:
    rng = np.random.default_rng([seed, 13])
    f1, f2, f3, f4 = (_prior_draw(rng, size, 0.5) for size in (1, 1, 1, 3))

    def root(function: Callable[..., Any], cost: float, name: str) -> Callable[..., Any]:
        return node(cost, {"x": (-1, 1)}, name=name)(lambda x: function(x))

    @node(cost=costs[3])
    def whole(first: float, second: float, third: float) -> Any:
        return f4(first, second, third)

    roots = [root(*parts) for parts in zip((f1, f2, f3), costs, ("first", "second", "third"), strict=False)]
    return Instance([*roots, whole], optimum=_maximum(lambda a, b, c: f4(f1(a), f2(b), f3(c)), 3))


def _with_cost_variations(name: str, build: Callable[..., Instance], *paper_runs: tuple[float, float]) -> list[Problem]:
    problem = Problem(name, build, (1, 49), 700, "paper", paper_runs[0])
    return [
        problem,
        replace(problem, name=f"{name}-1-9", costs=(1, 9), budget=150, paper_runs=paper_runs[1]),
        replace(problem, name=f"{name}-1-1", costs=(1, 1), budget=50, paper_runs=paper_runs[2]),
    ]


PROBLEMS = [
    *_with_cost_variations("ackley", ackley, (64.6, 13.0), (48.9, 11.2), (36.1, 13.9)),
    *_with_cost_variations("freesolv", solvation, (62.3, 12.9), (39.0, 12.3), (31.0, 19.0)),
    *_with_cost_variations("pharma", pharma, (63.0, 13.0), (27.6, 13.6), (23.8, 26.0)),
    *_with_cost_variations("ackmat", ackmat, (74.4, 12.8), (42.0, 12.0), (21.8, 28.2)),
    Problem("toy", toy, (1, 49), 150, "paper"),
    Problem("manu-gp", manufacturing, (5, 10, 10, 45), 700, "paper", (30.8, 13.9, 18.0, 5.0)),
    Problem("freesolv-noisy", noisy_solvation, (1, 49), 700, "paper"),
    Problem("gps-1", chained_draws, (1, 49), 700, "paper"),
    Problem("gps-2", merged_draws, (1, 1, 1, 47), 700, "paper"),
]
