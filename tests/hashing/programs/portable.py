"""A study whose code compiles differently under each version of Python. It prints the runs that it had to make."""

import abc
import collections
import contextlib
import dataclasses
import enum
import functools
import json
import math
import os.path
import random
import sys
import typing
from pathlib import Path

import attrs
import numpy as np

from flowbo import Study, node

SIZES = {"small": 2, "large": [3, 4]}
GENERATOR = random.Random(3)
Number = int | float
Item = typing.TypeVar("Item")
Pair = collections.namedtuple("Pair", "low high", defaults=[1])


class Mode(enum.IntFlag):
    FAST = enum.auto()
    EXACT = enum.auto()

    @property
    def factor(self):
        return 1 + self.value


class Kind(enum.StrEnum):
    TREE = "tree"


@dataclasses.dataclass(frozen=True, order=True, slots=True)
class Grid:
    cells: int = 4
    mode: Mode = Mode.FAST
    tags: tuple[str, ...] = dataclasses.field(default_factory=lambda: ("a",))


@attrs.frozen
class Solver:
    tolerance: float = attrs.field(default=0.5, converter=float)


class Span(typing.NamedTuple):
    start: int = 0

    def end(self):
        return self.start + 1


class Sized(typing.Protocol):
    def size(self) -> int: ...


class Base(abc.ABC, typing.Generic[Item]):
    @abc.abstractmethod
    def size(self): ...


@functools.total_ordering
class Box(Base[int], Sized):
    def __init__(self, width):
        super().__init__()
        self.__width = width

    def __lt__(self, other):
        return self.size() < other.size()

    def size(self):
        return self.__width

    @functools.cached_property
    def area(self):
        return self.size() ** 2

    @classmethod
    def unit(cls):
        return cls(1)


@contextlib.contextmanager
def quiet(level):
    yield level


@functools.singledispatch
def count(value):
    return 0


count.register(list, len)


@quiet(2)
@functools.cache
def label(value: Number, width=6) -> str:
    """Text."""
    return f"{value!r:>{width}}{''}{value=}" + os.path.join("a", f"{value:.1f}")


def summed(grid):
    def inner(values: np.ndarray, scale: Number = 1) -> float:
        return sum(value * scale * SIZES["small"] for value in values if value)

    sizes = SIZES
    table = {key: [size for size in sizes["large"] if size > key] for key in range(grid.cells)}
    try:
        with quiet(1) as level:
            match grid:
                case Grid(cells=cells) if (half := cells / 2) > level:
                    return inner(np.arange(half)[1:]) + count(table[0]) + math.floor(1.5)
    except* ValueError:
        pass
    return 0


@node(cost=5, params={"grid": [Grid(), Grid(8, Mode.FAST | Mode.EXACT)]})
def prep(solver, notes, grid, pair=Pair(0), kind=Kind.TREE):  # noqa: B008
    GENERATOR.random()
    extra = Span().end() + max(Box.unit(), Box(2)).area + len(label(1)) + isinstance(1, Number)
    return Grid(int(summed(grid) * solver.tolerance) + grid.mode.factor + pair.high + extra + len(notes.read_text()))


CHANGES = [lambda v: v + 1, lambda v: v * 2]


@node(cost=2, params={"change": CHANGES})
def train(prep, change):
    cells = change(prep.cells)
    return lambda x: cells + x


@node(cost=1, params={"x": (0, 9)})
def score(train, x):
    return train(x)


Path("notes.txt").write_text("notes")
inputs = {"solver": Solver(), "notes": Path("notes.txt")}
study = Study([prep, train, score], direction="maximize", path="study", inputs=inputs)
before = len(study.runs)
value = study.evaluate({"prep": {"grid": Grid()}, "train": {"change": CHANGES[1]}, "score": {"x": float(sys.argv[1])}})
print(json.dumps({"kept": before, "ran": [run.node for run in study.runs[before:]], "value": value}))
