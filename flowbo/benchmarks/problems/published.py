"""Test functions from other papers on pipelines and function networks, and one that fails in places."""

from __future__ import annotations

import math
from typing import Any

from flowbo.benchmarks.problems.pipelines import Hidden, branin_2, hartmann_3
from flowbo.benchmarks.problems.problem import Costs, Instance, Problem
from flowbo.pipeline.nodes import node


def heavy_sum(costs: Costs, *_: object) -> Instance:
    """After EEIPU (arXiv:2411.03731). Beale's function spans five orders of magnitude, which hides the others."""

    @node(costs[0], {"a": (-4.5, 4.5), "b": (-4.5, 4.5)})
    def beale(a: float, b: float) -> Hidden:
        return Hidden(-sum((level - a + a * b**power) ** 2 for power, level in enumerate((1.5, 2.25, 2.625), 1)))

    @node(costs[1], dict.fromkeys("cde", (0, 1)))
    def hartmann(beale: Hidden, c: float, d: float, e: float) -> Hidden:
        return Hidden(beale.total + hartmann_3(c, d, e))

    @node(costs[2], {"f": (-5, 10), "g": (0, 15)})
    def branin(hartmann: Hidden, f: float, g: float) -> float:
        return hartmann.total - branin_2(f, g)

    return Instance([beale, hartmann, branin], optimum=3.86278 - 0.397887)


def alpine(costs: Costs, *_: object) -> Instance:
    """This and the next two are function networks of Astudillo and Frazier (2021)."""

    def wave(x: float) -> float:
        return math.sqrt(x) * math.sin(x)

    nodes: list[Any] = [
        node(costs[0], {"x": (0, 10)}, name="first")(lambda x: wave(x)),
        node(costs[1], {"x": (0, 10)}, name="second")(lambda first, x: first * wave(x)),
        node(costs[2], {"x": (0, 10)}, name="third")(lambda second, x: second * wave(x)),
        node(costs[3], {"x": (0, 10)}, name="fourth")(lambda third, x: third * wave(x)),
    ]
    return Instance(nodes, optimum=wave(7.917053) ** 4)


def drop_wave(costs: Costs, *_: object) -> Instance:
    @node(costs[0], dict.fromkeys("xy", (-5.12, 5.12)))
    def radius(x: float, y: float) -> float:
        return math.hypot(x, y)

    @node(costs[1])
    def height(radius: float) -> float:
        return (1 + math.cos(12 * radius)) / (2 + radius**2 / 2)

    return Instance([radius, height], optimum=1)


def rosenbrock(costs: Costs, *_: object) -> Instance:
    """Five dimensions. Each node adds one term, and shares a parameter with the next."""

    def term(x: float, y: float) -> float:
        return 100 * (y - x**2) ** 2 + (1 - x) ** 2

    nodes: list[Any] = [
        node(costs[0], dict.fromkeys("ab", (-2, 2)), name="first")(lambda a, b: -term(a, b)),
        node(costs[1], {"c": (-2, 2)}, name="second")(lambda first, b, c: first - term(b, c)),
        node(costs[2], {"d": (-2, 2)}, name="third")(lambda second, c, d: second - term(c, d)),
        node(costs[3], {"e": (-2, 2)}, name="fourth")(lambda third, d, e: third - term(d, e)),
    ]
    return Instance(nodes)


def failing_corner(costs: Costs, *_: object) -> Instance:
    """The best setting that runs is (0.75, 0.55), on the edge of a region that raises."""

    @node(costs[0], dict.fromkeys("xy", (0, 1)))
    def solve(x: float, y: float) -> float:
        if x + y > 1.3:
            raise OverflowError("The solver diverged.")
        if y < 0.1:
            return math.nan
        return -1e7 if x < 0.15 else -((x - 0.8) ** 2) - (y - 0.6) ** 2

    return Instance([solve], optimum=-0.005)


PROBLEMS = [
    Problem("heavy", heavy_sum, (2.4, 2.6, 1.5), 195, "outside"),
    Problem("heavy-dear", heavy_sum, (20, 4, 1), 750, "outside"),
    Problem("heavy-dear-20", heavy_sum, (20, 4, 1), 500, "outside"),
    Problem("heavy-dear-100", heavy_sum, (20, 4, 1), 2500, "outside"),
    Problem("alpine", alpine, (1, 1, 1, 1), 120, "outside"),
    Problem("drop-wave", drop_wave, (1, 1), 60, "outside"),
    Problem("rosenbrock", rosenbrock, (1, 1, 1, 1), 120, "outside"),
    Problem("corner", failing_corner, (1,), 60, "outside"),
]
