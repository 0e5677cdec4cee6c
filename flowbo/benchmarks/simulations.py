"""The peers for simulations: SciPy's least squares and DFO-LS for a curve, and successive halving for a Fidelity."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from itertools import accumulate, takewhile

import numpy as np
from scipy.optimize import least_squares

from flowbo.benchmarks.problems import Instance, Problem
from flowbo.benchmarks.results import Attempt
from flowbo.pipeline.space import Array
from flowbo.pipeline.space.configurations import to_configuration

# Each yields the cost and the value of every call, with minus infinity for one that is no result.
Calls = Iterator[tuple[float, float]]


def _least_squares(instance: Instance, budget: float, _: int) -> Calls:
    """From the centre. Its finite differences count as calls."""
    values: list[float] = []

    def residuals(units: Array) -> Array:
        assert instance.residuals is not None
        if len(values) >= budget:
            raise TimeoutError
        values.append(-float(np.square(found := instance.residuals(units)).sum()))
        return found

    with suppress(TimeoutError):
        least_squares(residuals, np.full(instance.space.size, 0.5), bounds=(0, 1))
    return ((1, value) for value in values)


def dfo_ls(residuals: Callable[[Array], Array], size: int, calls: float, *, has_restarts: bool) -> list[float]:
    """The sum of squares at each call of DFO-LS, from the centre of the unit cube."""
    import dfols

    squares: list[float] = []

    def counted(units: Array) -> Array:
        squares.append(float(np.square(found := residuals(units)).sum()))
        return found

    # At its usual precision, it would never come to a restart within so few calls.
    restarts = {"user_params": {"restarts.use_restarts": True}, "rhoend": 1e-3} if has_restarts else {}
    bounds = np.zeros(size), np.ones(size)
    dfols.solve(counted, np.full(size, 0.5), bounds=bounds, maxfun=int(calls), rhobeg=0.1, do_logging=False, **restarts)
    return squares


def _dfo_ls(instance: Instance, budget: float, _: int, *, has_restarts: bool = False) -> Calls:
    assert instance.residuals is not None
    squares = dfo_ls(instance.residuals, instance.space.size, budget, has_restarts=has_restarts)
    return ((1, -value) for value in squares)


def _halving(instance: Instance, _: float, seed: int) -> Calls:
    """As in ASHA, a setting in the best third of its level goes on to the next. Otherwise a new one starts."""
    space, rng, column = instance.space, np.random.default_rng(seed), instance.space.roles.index("level")
    last = int(space.axes[column].high)
    designs: list[Array] = []
    values: list[dict[int, float]] = [{} for _ in range(last + 1)]
    while True:
        for level in range(last, 0, -1):
            below = values[level - 1]
            leaders = sorted(below, key=below.__getitem__, reverse=True)[: len(below) // 3]
            if (chosen := next((index for index in leaders if index not in values[level]), None)) is not None:
                break
        else:
            level, chosen, designs = 0, len(designs), [*designs, space.sample(1, rng)[0]]
        design = np.where(np.arange(space.size) == column, level, designs[chosen])
        values[level][chosen], cost = instance.call(to_configuration(space, space.point(design)))
        yield cost, values[level][chosen] if level == last else -np.inf


SIMULATION_PEERS: dict[str, Callable[[Instance, float, int], Calls]] = {
    "least-squares": _least_squares,
    "dfo-ls": _dfo_ls,
    "dfo-ls-restarts": partial(_dfo_ls, has_restarts=True),
    "halving-levels": _halving,
}


def suits_simulation(method: str, instance: Instance) -> bool:
    return (instance.pipeline.level if method == "halving-levels" else instance.residuals) is not None


def run_simulation_peer(problem: Problem, instance: Instance, method: str, seed: int) -> Attempt:
    cpu, wall = time.process_time(), time.perf_counter()
    calls = SIMULATION_PEERS[method](instance, problem.budget, seed)
    totals = accumulate(calls, lambda total, call: (total[0] + call[0], max(total[1], call[1])))
    paid = list(takewhile(lambda total: total[0] <= problem.budget, totals))
    curve = [(spent, instance.score(best)) for spent, best in paid if best > -np.inf]
    return Attempt(curve, len(paid), time.process_time() - cpu, time.perf_counter() - wall)
