"""Plan work that is done by hand: a cheap screen, and a dear assay for the promising batches.

python examples/lab.py [budget]
"""

import math
import sys

from flowbo import Float, Study, node


# flowbo never calls these two. A version keeps their results when the text here is edited.
@node(cost=1, params={"ph": Float(5, 9, step=0.1), "celsius": range(20, 61), "buffer": ["tris", "hepes"]}, version="1")
def screen(ph, celsius, buffer):
    """Grow a batch and read its fluorescence."""


@node(cost=15, params={"dose": Float(0.1, 10, log=True)}, version="1")
def assay(screen, dose):
    """Purify the batch and measure its activity."""


def at_the_bench(job):
    """A stand-in for the laboratory."""
    if job.node == "screen":
        batch = job.params["screen"]
        distance = ((batch["ph"] - 7.4) / 1.5) ** 2 + ((batch["celsius"] - 37) / 15) ** 2
        return 100 * math.exp(-distance) * (1 if batch["buffer"] == "hepes" else 0.8)
    dose = job.params["assay"]["dose"]
    return job.inputs["screen"] * dose / (1 + dose**2 / 4)


if __name__ == "__main__":
    budget = float(sys.argv[1]) if len(sys.argv) > 1 else 250
    study = Study([screen, assay], direction="maximize", path="runs/lab")
    while True:
        # Up to three jobs are out at once. They stay pending if this script ends before they are told.
        while len(study.pending) < 3 and study.ask(budget):
            pass
        if not study.pending:
            break
        job = study.pending[0]
        study.tell(job, at_the_bench(job))
        print(f"{job.node} {job.params[job.node]}: {study.runs[-1].value:.1f}")
    print(f"Best activity: {study.best.value:.1f}")
    print(f"Best configuration: {study.best.params}")
