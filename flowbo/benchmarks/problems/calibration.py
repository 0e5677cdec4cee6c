"""Fit a simulated curve to data: the curve at a random setting, with noise of 2% of its spread.

A score is minus the sum of squares, as a multiple of the least that is possible.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial

import numpy as np
from scipy.integrate import odeint
from scipy.optimize import least_squares

from flowbo.benchmarks.problems.problem import Costs, Data, Instance, Problem
from flowbo.pipeline.nodes import node
from flowbo.pipeline.space import Array

Ranges = Mapping[str, tuple[float, float]]
NOISE = 0.02
_SPILL: Ranges = {"mass": (7, 13), "diffusion": (0.02, 0.12), "place": (0.01, 3), "time": (30.01, 30.295)}
_SEIR: Ranges = {"contacts": (0.3, 1.2), "onset": (0.1, 0.5), "recovery": (0.05, 0.3), "log_seed": (-5, -2)}
_PLUME: Ranges = {"east": (0.1, 0.5), "north": (0.2, 0.8), "wind": (0.1, 0.5), "spread": (0.05, 0.2), "mass": (1, 3)}
_RINGING: Ranges = {"first": (0.5, 3), "second": (0.5, 3), "damping": (0.05, 0.4), "share": (0.3, 1.5)}
_CULTURE: Ranges = {
    "growth": (0.2, 0.6), "affinity": (0.5, 3), "efficiency": (0.3, 0.7), "death": (0.01, 0.08), "output": (0.01, 0.08),
    "decay": (0.02, 0.15), "tolerance": (2, 10), "upkeep": (0.01, 0.08), "feed": (0.05, 0.4), "cells": (0.05, 0.3),
    "sugar": (6, 14), "coupling": (0.1, 0.6),
}  # fmt: skip


def spill(mass: float, diffusion: float, place: float, time: float) -> Array:
    """Two spills of a pollutant in a channel (Bliznyuk et al., 2008), at 5 places and 20 times."""
    places, times = np.linspace(0, 2.5, 5)[:, None], np.linspace(3, 60, 20)

    def one(origin: float, age: Array) -> Array:
        width = 4 * diffusion * np.maximum(age, 1e-9)
        return np.asarray((age > 0) * mass / np.sqrt(np.pi * width) * np.exp(-((places - origin) ** 2) / width))

    return one(0, times) + one(place, times - time)


def seir(contacts: float, onset: float, recovery: float, log_seed: float) -> Array:
    """The share that is infectious on each of 100 days."""

    def change(state: Array, _: float) -> list[float]:
        susceptible, exposed, infectious = state
        new = contacts * susceptible * infectious
        return [-new, new - onset * exposed, onset * exposed - recovery * infectious]

    return np.asarray(odeint(change, [1, 10**log_seed, 0], np.arange(100), rtol=1e-9, atol=1e-12)[:, 2])


def plume(east: float, north: float, wind: float, spread: float, mass: float, side: int = 40) -> Array:
    """A drifting and widening cloud on a square grid, at two times."""
    x, times = np.linspace(0, 1, side), np.array([0.5, 1])[:, None, None]
    squares = (x[:, None] - east - wind * times) ** 2 + (x - north) ** 2
    return np.asarray(mass / (spread * (1 + times)) * np.exp(-squares / (2 * spread**2 * (1 + times))))


def ringing(first: float, second: float, damping: float, share: float) -> Array:
    """Two damped tones. A fit of their frequencies has many minima."""
    times = np.linspace(0, 10, 100)
    return np.asarray(np.exp(-damping * times) * (np.sin(first * times) + share * np.cos(second * times)))


def culture(*values: float, **named: float) -> Array:
    """Cells that grow on sugar and make a product that slows them: their grams, and its milligrams, for 30 hours."""
    growth, affinity, efficiency, death, output, decay, tolerance, upkeep, feed, *start, coupling = values or [
        named[name] for name in _CULTURE
    ]

    def change(state: Array, _: float) -> list[float]:
        cells, sugar, product = state[0], max(state[1], 0), state[2]
        rate = growth * sugar / (affinity + sugar) / (1 + product / tolerance)
        use = rate / efficiency + upkeep * sugar / (sugar + 0.1)
        return [(rate - death) * cells, feed - use * cells, (coupling * rate + output) * cells - decay * product]

    states = odeint(change, [*start, 0], np.arange(31), rtol=1e-9, atol=1e-11)[1:]
    return np.array([states[:, 0], 1000 * states[:, 2]])


def _instance(simulator: Callable[..., Array], ranges: Ranges, costs: Costs, seed: int, _: Data) -> Instance:
    rng, (lows, highs) = np.random.default_rng([seed, 21]), np.array(list(ranges.values())).T
    truth = lows + (highs - lows) * rng.random(len(ranges))
    clean = simulator(*truth)
    # Series in different units have errors of their own.
    sigma = NOISE * (clean.std(1, keepdims=True) if simulator is culture else clean.std())
    observed = clean + sigma * rng.normal(size=clean.shape)

    def residuals(units: Array) -> Array:
        return np.asarray((simulator(*(lows + units * (highs - lows))) - observed) / sigma).ravel()

    def misfit(simulate: Array, observed: Array) -> float:
        return -float((((simulate - observed) / sigma) ** 2).sum())

    simulate = node(costs[0], dict(ranges), name="simulate", version="1")(lambda **point: simulator(**point))
    least = 2 * least_squares(residuals, (truth - lows) / (highs - lows), bounds=(0, 1)).cost
    return Instance([simulate, node(known=True)(misfit)], {"observed": observed}, unit=least, residuals=residuals)


PROBLEMS = [
    Problem(name, partial(_instance, simulator, ranges), (1,), 40, "calibration")
    for name, simulator, ranges in (
        ("spill", spill, _SPILL),
        ("seir", seir, _SEIR),
        ("plume", plume, _PLUME),
        ("culture", culture, _CULTURE),
        ("ringing", ringing, _RINGING),
        ("plume-large", partial(plume, side=223), _PLUME),
    )
]
