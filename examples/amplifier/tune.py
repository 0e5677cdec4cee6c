"""Choose three parts of an amplifier, so that the response that ngspice simulates comes close to a wanted one.

apt install ngspice
python examples/amplifier/tune.py [simulations]
"""

import sys
from pathlib import Path

import numpy as np

from flowbo import Float, Study, command, node

FREQUENCIES = np.geomspace(10, 1e6, 51)
# A gain of 5 between 100 Hz and 20 kHz, in decibels.
WANTED = 20 * np.log10(5 / np.hypot(1, 100 / FREQUENCIES) / np.hypot(1, FREQUENCIES / 20e3))
PARTS = {"coupling": Float(1e-8, 1e-5, log=True), "emitter": (450, 2000), "load": Float(1e-10, 1e-7, log=True)}

simulate = command(
    "ngspice -b amplifier.cir",
    name="simulate",
    cost=1,
    params=PARTS,
    templates=["amplifier.cir"],
    outs=["response.txt"],
    root=Path(__file__).parent,
)


@node(cost=0)
def gain(simulate):
    return np.loadtxt(simulate / "response.txt")[:, 1]


@node(known=True)
def misfit(gain):
    return np.sqrt(np.mean((gain - WANTED) ** 2))


if __name__ == "__main__":
    study = Study([simulate, gain, misfit], direction="minimize", path="runs/amplifier")
    best = study.optimize(budget=float(sys.argv[1]) if len(sys.argv) > 1 else 25)
    print(f"Best misfit: {best.value:.3f} dB")
    print(f"Best configuration: {best.params}")
