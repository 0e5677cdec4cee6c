"""The release of format 2 ran this, and so stored `format-2-curves`. It could not model the curve."""

import numpy as np

from flowbo import Study, node

TIMES = np.linspace(0, 3, 30)


@node(cost=1, params={"rate": (0.2, 2), "size": (0.5, 2)}, version="1")
def simulate(rate, size):
    return size * np.exp(-rate * TIMES)


@node(known=True, version="1")
def misfit(simulate):
    return ((simulate - 1.3 * np.exp(-0.7 * TIMES)) ** 2).sum()


def build(path):
    return Study([simulate, misfit], direction="minimize", path=path)


if __name__ == "__main__":
    print(build("format-2-curves").optimize(8, progress=False).value)
