"""The pipeline behind format-1-varied: every kind of input and helper that format 2 fingerprints another way.

Editing it would make the stored study rerun, so it never changes. `fill` is what made that study.
"""

import collections
import contextlib
import dataclasses
import enum
import functools
import random
from pathlib import Path

import attrs
import numpy as np
import pandas as pd
import pydantic
import torch
from scipy import stats

from flowbo import Float, Study, node

SEED = np.random.SeedSequence(7)
DRAWS = random.Random(3)
TABLE = Path("table.txt")
SHIFT = 1


class Mode(enum.Enum):
    FAST = 1
    EXACT = 2


@dataclasses.dataclass(frozen=True)
class Grid:
    cells: int = 4
    mode: Mode = Mode.FAST


@attrs.define
class Solver:
    tolerance: float = 0.5


class Options(pydantic.BaseModel):
    depth: int = 2
    name: str = "tree"


Pair = collections.namedtuple("Pair", "low high", defaults=[1])


@contextlib.contextmanager
def scaled(factor):
    yield factor


@scaled(2)
@torch.autocast("cpu", enabled=False)
def guarded(value):
    return value + SHIFT


@functools.singledispatch
def size(value):
    return 0


size.register(list, len)
negated = np.frompyfunc(lambda value: -value, 1, 1)
rounded = np.vectorize(lambda value: round(value), otypes=[float])


def double(value):
    return 2 * value


def square(value):
    return value**2


@node(cost=5, params={"grid": [Grid(), Grid(8, Mode.EXACT)]})
def prep(frame, prior, solver, options, layer, grid, pair=Pair(0)):  # noqa: B008
    assert DRAWS.random() < 1
    start = np.random.default_rng(SEED).random() + int(TABLE.read_text()) + prior.mean() + layer.weight.item()
    return Grid(int(100 * start) + len(frame) + grid.cells + options.depth + int(4 * solver.tolerance) + pair.high)


@node(cost=3, params={"change": [double, square]})
def train(prep, change):
    offset = float(change(prep.cells) + negated(1) + rounded(1.2) + size([0]))
    return lambda x: offset + x


@node(cost=1, params={"x": Float(0, 1, step=0.25)})
def score(train, x):
    return guarded(train(x))


def build(path):
    frame = pd.DataFrame({"text": ["a", None], "day": pd.to_datetime(["2020-01-01", "2020-01-02"])})
    layer = torch.nn.Linear(1, 1, bias=False)
    torch.nn.init.ones_(layer.weight)
    inputs = {"frame": frame, "prior": stats.norm(0, 1), "solver": Solver(), "options": Options(), "layer": layer}
    return Study([prep, train, score], direction="maximize", path=path, inputs=inputs)


def point(grid=Grid(), change=double, x=0.0):
    return {"prep": {"grid": grid}, "train": {"change": change}, "score": {"x": x}}


IMPORTED = [{"prep.grid": Grid(), "train.change": square, "score.x": 0.75, "score": -5.0}]


def fill(path):
    global SHIFT
    np.random.seed(0)  # Format 1 hashes the global generator behind a frozen distribution.
    SHIFT = 9
    build(path).evaluate(point(x=1.0))
    SHIFT = 1
    study = build(path)
    for grid in (Grid(), Grid(8, Mode.EXACT)):
        for change in (double, square):
            study.evaluate(point(grid, change))
    study.add_results(IMPORTED)
    study.enqueue(point(change=square, x=0.25))
    study.ask()
    study.enqueue(point(Grid(8, Mode.EXACT), x=0.5))
