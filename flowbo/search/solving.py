"""Finds the least of a modelled misfit within a box, by Gauss-Newton steps that suit any formula.

Each step takes the curves to be linear in the parameters, and the formula of those to be quadratic. For a sum of
squares that is Gauss-Newton exactly (Schraudolph, 2002), so it follows the narrow valleys in which good fits lie.
"""

from __future__ import annotations

import numpy as np
from scipy.optimize import lsq_linear

from flowbo.model.misfit import Misfit
from flowbo.pipeline.space import Array

_MOST_STEPS = 16
_NUDGE = 1e-4
# Shares of the largest curvature that are added to all, as in the Levenberg-Marquardt method.
_DAMPINGS = (1e-13, 1e-9, 1e-7, 1e-5, 1e-4, 1e-3, 1e-2, 1e-1, 1.0)
# It stops at a step that gains less than this share of what all before it did.
_ENOUGH = 3e-3


def solve(misfit: Misfit, start: Array, reach: Array) -> tuple[Array, float]:
    """Return the best design within `reach` (parameters,) of `start` on the unit cube, and its gain over the start.

    An integer in it may lie between two of its values.
    """
    space, indices = misfit.space, np.flatnonzero(reach)
    units = space.to_unit(start[None])[0, indices]
    lows, highs = np.maximum(units - reach[indices], 0), np.minimum(units + reach[indices], 1)
    design, first = start, float(misfit.values(start[None])[0])
    value, axes, width = first, np.eye(space.size)[indices], float((highs - lows).min(initial=1)) / 32
    for _ in range(_MOST_STEPS if len(indices) and np.isfinite(first) else 0):
        units = space.to_unit(design[None])[0, indices]
        if (quadratic := _quadratic(misfit, design, axes, width)) is None:
            break
        steps = _steps(*quadratic, lows - units, highs - units)
        designs = space.moved(design, steps @ axes)
        values = misfit.values(designs)
        best = int(values.argmin())
        if (gain := value - float(values[best])) > 0:
            design, value = designs[best], float(values[best])
        if gain <= _ENOUGH * (first - value):
            break
        width = max(min(width, float(np.abs(steps[best]).max()) / 2), _NUDGE)
    return design, first - value if np.isfinite(first) else 0.0


def _quadratic(misfit: Misfit, design: Array, axes: Array, width: float) -> tuple[Array, Array] | None:
    """Return the formula's gradient and curvature along some axes (count, parameters), or None if it fails there.

    They are differences over a `width` on the unit cube, which also smooths the kinks of an absolute error.
    """
    space, size = misfit.space, len(axes)
    # The formula's own parameters must stay in their ranges, so the differences are taken a little inside.
    units = np.nan_to_num(space.to_unit(design[None])[0], nan=0.5)
    inward = (units.clip(width, 1 - width) - units) * axes.sum(0)
    around = space.moved(design, np.concatenate([np.zeros((1, space.size)), _NUDGE * axes, -_NUDGE * axes]))
    spans = (space.to_unit(around[1 : size + 1]) - space.to_unit(around[size + 1 :]))[axes > 0]
    tangents = [
        {name: (some[0], (some[1 : size + 1] - some[size + 1 :]) / spans[:, None]) for name, some in curves.items()}
        for curves in misfit.curves(around)
    ]

    def on_tangents(shifts: Array) -> Array:
        curves = [{name: at + shifts @ slopes for name, (at, slopes) in own.items()} for own in tangents]
        return misfit.values(space.moved(design, shifts @ axes), curves)

    ones, (rows, columns) = np.eye(size), np.triu_indices(size, 1)
    shifts = axes @ inward + width * np.concatenate([np.zeros((1, size)), ones, -ones, ones[rows] + ones[columns]])
    values = np.concatenate(list(map(on_tangents, misfit.in_parts(shifts))))
    if not np.isfinite(values).all():
        return None
    above, below, across = np.split(values[1:] - values[0], [size, 2 * size])
    curvature = np.diag(above + below)
    curvature[rows, columns] = curvature[columns, rows] = across - above[rows] - above[columns]
    curvature /= width**2
    return (above - below) / (2 * width) - curvature @ (axes @ inward), curvature


def _steps(gradient: Array, curvature: Array, lows: Array, highs: Array) -> Array:
    """Return steps (count, size) within bounds, from the full Newton step to short ones downhill."""
    spectrum, axes = np.linalg.eigh(curvature)
    spectrum, steps = np.abs(spectrum), []
    largest = max(spectrum.max(), np.abs(gradient).max(), 1e-300)
    for damping in _DAMPINGS:
        roots = np.sqrt(spectrum / largest + damping)
        bounds = lows, np.maximum(highs, lows + 1e-12)
        steps.append(lsq_linear(roots[:, None] * axes.T, -gradient @ axes / largest / roots, bounds, "bvls").x)
    return np.array([*steps, steps[0] / 2, steps[-1] / 4])
