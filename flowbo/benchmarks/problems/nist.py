"""NIST's nonlinear regression sets: real measurements, with certified fits and standard errors."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy import exp

from flowbo.benchmarks.problems.problem import Data
from flowbo.pipeline.parameters import Float
from flowbo.pipeline.space import Array

_SOURCE = "https://www.itl.nist.gov/div898/strd/nls/nls_main.shtml"


def _cycles(x: Array, b: Array) -> Array:
    angles = 2 * np.pi * x / np.array([[12], [b[3]], [b[6]]])
    return np.asarray(b[0] + b[[1, 4, 7]] @ np.cos(angles) + b[[2, 5, 8]] @ np.sin(angles))


def _peaks(x: Array, b: Array) -> Array:
    return np.asarray(b[0] * exp(-b[1] * x) + b[[2, 5]] @ exp(-(((x - b[[3, 6], None]) / b[[4, 7], None]) ** 2)))


def _ratio(x: Array, b: Array) -> Array:
    above, below = np.split(b, [len(b) // 2 + 1])
    return np.asarray(np.polyval(above[::-1], x) / np.polyval([*below[::-1], 1], x))


def _saturation(x: Array, b: Array) -> Array:
    return np.asarray(b[0] * (1 - exp(-b[1] * x)))


def _decay(x: Array, b: Array) -> Array:
    return np.asarray(exp(-b[0] * x) / (b[1] + b[2] * x))


Model = Callable[[Array, Array], Array]
MODELS: dict[str, Model] = {
    "Chwirut2": _decay,
    "ENSO": _cycles,
    "Gauss1": _peaks,
    "Kirby2": _ratio,
    "MGH09": lambda x, b: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "Misra1a": _saturation,
    "Rat43": lambda x, b: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Thurber": _ratio,
}
# The search's defaults were chosen on these.
DEVELOPMENT_MODELS: dict[str, Model] = {
    "Bennett5": lambda x, b: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD": _saturation,
    "Chwirut1": _decay,
    "DanWood": lambda x, b: b[0] * x ** b[1],
    "Eckerle4": lambda x, b: b[0] / b[1] * exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "Gauss3": _peaks,
    "Hahn1": _ratio,
    "MGH10": lambda x, b: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda x, b: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Misra1c": lambda x, b: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Rat42": lambda x, b: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Roszman1": lambda x, b: b[0] - b[1] * x - np.arctan(b[2] / (x - b[3])) / np.pi,
}
# By model and place, how far a range reaches around a period or a peak's position, as a factor.
_NARROW = {"ENSO": {3: 1.2, 6: 1.2}, "Gauss1": {3: 1.3, 6: 1.3}, "Gauss3": {3: 1.3, 6: 1.3}, "Eckerle4": {2: 1.03}}
_UNKNOWN_SIGNS = {"ENSO": (1, 2, 4, 5, 7, 8)}


class Regression(NamedTuple):
    """One set. `least` is the certified sum of squares, and `errors` are the certified standard deviations."""

    model: Model
    x: Array
    y: Array
    ranges: dict[str, Float]
    signs: Array
    least: float
    errors: Array

    def simulate(self, **values: float) -> Array:
        with np.errstate(all="ignore"):
            return self.model(self.x, self.signs * np.array([values[name] for name in self.ranges]))


def regression(name: str, data: Data) -> Regression:
    """Read a set. A range runs from a third of NIST's second start to three times it, on a log scale."""
    text = data.file(f"nist/{name}.dat", _SOURCE).read_text()
    _, starts, _, errors = np.loadtxt(re.findall(r"^\s*b\d+ =(.*)", text, re.MULTILINE)).T
    y, x = np.loadtxt(text.rpartition("Data:")[2].splitlines()[1:]).T
    ranges, signs = {}, np.sign(starts)
    for place, start in enumerate(np.abs(starts).tolist()):
        factor = _NARROW.get(name, {}).get(place, 3)
        ranges[f"b{place + 1}"] = Float(start / factor, start * factor, log=True)
        if place in _UNKNOWN_SIGNS.get(name, ()):
            ranges[f"b{place + 1}"], signs[place] = Float(starts[place] - 3, starts[place] + 3), 1
    least = float(text.partition("Residual Sum of Squares:")[2].split()[0])
    return Regression((MODELS | DEVELOPMENT_MODELS)[name], x, y, ranges, signs, least, errors)
