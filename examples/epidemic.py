"""Fit a simulation to data: a dear solver, a cheap observation model, and a misfit.

python examples/epidemic.py [budget]
"""

import sys

import numpy as np
from scipy.integrate import solve_ivp

from flowbo import Float, Study, node

DAYS = np.arange(120)
POPULATION = 100_000


@node(
    cost=50,
    params={"transmission": (0.15, 0.6), "recovery": (0.05, 0.3)},
    where=lambda transmission, recovery: transmission > recovery,
)
def infections(transmission, recovery):
    """New infections on each day of an SIR epidemic."""

    def change(_, state):
        susceptible, infected = state
        new = transmission * susceptible * infected
        return -new, new - recovery * infected

    susceptible, infected = solve_ivp(change, (0, DAYS[-1]), (1, 1e-4), t_eval=DAYS, rtol=1e-8, atol=1e-12).y
    return POPULATION * transmission * susceptible * infected


@node(cost=1, params={"reported": Float(0.05, 1, log=True), "delay": (0, 14)})
def cases(infections, reported, delay):
    """Only some infections are reported, and late."""
    return reported * np.interp(DAYS - delay, DAYS, infections)


@node(cost=0)
def misfit(cases, observed):
    return np.sqrt(np.mean((np.log1p(cases) - np.log1p(observed)) ** 2))


if __name__ == "__main__":
    observed = np.random.default_rng(0).poisson(cases(infections(0.32, 0.12), reported=0.3, delay=6))
    study = Study(
        [infections, cases, misfit], direction="minimize", path="runs/epidemic", inputs={"observed": observed}
    )
    best = study.optimize(budget=float(sys.argv[1]) if len(sys.argv) > 1 else 1500)
    print(f"Best misfit: {best.value:.3f}")
    print(f"Best configuration: {best.params}")
    print("The data were simulated with transmission 0.32, recovery 0.12, reported 0.3 and delay 6.")
