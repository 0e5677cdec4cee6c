"""Calibrate an ODE model against a table of observations. The misfit is a known formula of the simulated curves.

python examples/calibrate.py [budget]
"""

import sys

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp

from flowbo import Study, node

# The concentration of a drug after one dose by mouth, in mg per litre. These figures are made up.
OBSERVED = pd.DataFrame(
    {
        "hour": [0.5, 1, 1.5, 2, 3, 4, 6, 8, 10, 12, 16, 24],
        "concentration": [0.9, 3.9, 5.3, 5.8, 5.5, 4.7, 3.4, 2.5, 2.0, 1.6, 1.1, 0.5],
    }
)
HOURS, DOSE = np.linspace(0, 24, 241), 100


@node(cost=1, params={"absorption": (0.2, 3), "clearance": (0.02, 0.4), "exchange": (0.02, 0.4), "volume": (5, 25)})
def simulate(absorption, clearance, exchange, volume):
    """The drug moves from the gut to the blood, and between the blood and the tissue."""

    def change(_, amounts):
        gut, blood, tissue = amounts
        flow = exchange * (blood - tissue)
        return -absorption * gut, absorption * gut - clearance * blood - flow, flow

    return solve_ivp(change, (0, 24), (DOSE, 0, 0), t_eval=HOURS, rtol=1e-8).y[1] / volume


@node(known=True, params={"delay": (0, 1)})
def misfit(simulate, hours, observed, delay):
    """The delay before the tablet dissolves is tuned for nothing, on curves that are already cached."""
    return np.abs(np.interp(hours - delay, HOURS, simulate) - observed).mean()


if __name__ == "__main__":
    # The search calls the formula thousands of times for a decision, and arrays are much quicker than a table.
    inputs = {"hours": OBSERVED["hour"].to_numpy(), "observed": OBSERVED["concentration"].to_numpy()}
    study = Study([simulate, misfit], direction="minimize", path="runs/calibrate", inputs=inputs)
    best = study.optimize(budget=float(sys.argv[1]) if sys.argv[1:] else 20)
    print(f"Best configuration: {best.params}")
    print(f"It is off by {best.value:.2f} mg per litre on average.")
