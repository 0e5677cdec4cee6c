"""Calibrate an ODE model against a table of observations. It ends with a table and a figure for a paper.

It needs pandas and matplotlib.

python examples/calibrate.py [budget]
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp

from flowbo import Fit, FlowboError, Study, node

# The concentration of a drug after one dose by mouth, in mg per litre. These figures are made up.
OBSERVED = pd.DataFrame(
    {
        "hour": [0.5, 1, 1.5, 2, 3, 4, 6, 8, 10, 12, 16, 24],
        "concentration": [0.9, 3.9, 5.3, 5.8, 5.5, 4.7, 3.4, 2.5, 2.0, 1.6, 1.1, 0.5],
    }
)
HOURS, DOSE, ASSAY_ERROR = np.linspace(0, 24, 241), 100, 0.05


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
    return Fit(np.interp(hours - delay, HOURS, simulate), observed, sigma=ASSAY_ERROR, x=hours)


def table(study):
    """Each parameter with its standard error and its correlations."""
    errors, values = study.uncertainty(), study.best.params
    rows = {
        f"{stage}.{name}": {"estimate": values[stage][name], "standard error": std}
        for stage, own in errors.std.items()
        for name, std in own.items()
    }
    return pd.DataFrame(rows).T.join(pd.DataFrame(errors.correlation).rename(columns=lambda name: name.split(".")[1]))


def figure(best):
    """The fitted curve over the observations, with the residuals below it."""
    (series,) = best.output("misfit").series.values()
    picture, (above, below) = plt.subplots(2, sharex=True, height_ratios=(3, 1), figsize=(5, 4), layout="constrained")
    above.plot(HOURS + best.params["misfit"]["delay"], best.output("simulate"), label="fit")
    above.errorbar(series.x, series.observed, series.sigma, fmt="k.", label="observed")
    above.set(ylabel="concentration (mg/l)")
    above.legend()
    below.axhline(0, color="grey", linewidth=0.5)
    below.plot(series.x, series.residuals, "k.")
    below.set(xlabel="time (h)", ylabel=r"residual / $\sigma$")
    return picture


if __name__ == "__main__":
    # The search calls the formula thousands of times for a decision, and arrays are much quicker than a table.
    inputs = {"hours": OBSERVED["hour"].to_numpy(), "observed": OBSERVED["concentration"].to_numpy()}
    study = Study([simulate, misfit], direction="minimize", path="runs/calibrate", inputs=inputs)
    best = study.optimize(budget=float(sys.argv[1]) if sys.argv[1:] else 25)
    print(f"Best configuration: {best.params}")
    figure(best).savefig("runs/calibrate.pdf")
    try:
        print(table(study).to_string(float_format="{:.3g}".format))
    except FlowboError as error:  # A small budget leaves too few runs near the best.
        sys.exit(str(error))
    print(f"Chi-squared is {best.value:.1f} for {len(OBSERVED)} observations. The figure is runs/calibrate.pdf.")
