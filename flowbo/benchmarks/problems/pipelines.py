"""Pipelines whose stages return objects, so that the optimiser sees only the last number."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import minimize_scalar

from flowbo.benchmarks.problems import images
from flowbo.benchmarks.problems.problem import Costs, Instance, Problem
from flowbo.pipeline.nodes import node
from flowbo.pipeline.parameters import Choice, Float, Int
from flowbo.pipeline.returns import Output
from flowbo.pipeline.space import Array

_CLEANING = {"blur": Float(0, 2), "gamma": Float(0.25, 4, log=True)}
_FEATURES = {"width": Float(0.05, 8, log=True), "whitening": Float(0, 1)}
_CLASSIFIER = {"ridge": Float(1e-4, 1e3, log=True), "temperature": Float(1, 60, log=True)}

_HARTMANN_HEIGHTS = np.array([1, 1.2, 3, 3.2])
_HARTMANN_3 = (
    np.array([[3, 10, 30], [0.1, 10, 35], [3, 10, 30], [0.1, 10, 35]]),
    np.array([[3689, 1170, 2673], [4699, 4387, 7470], [1091, 8732, 5547], [381, 5743, 8828]]) / 1e4,
)
_HARTMANN_6 = (
    np.array(
        [[10, 3, 17, 3.5, 1.7, 8], [0.05, 10, 17, 0.1, 8, 14], [3, 3.5, 1.7, 10, 17, 8], [17, 8, 0.05, 10, 0.1, 14]]
    ),
    np.array(
        [
            [1312, 1696, 5569, 124, 8283, 5886],
            [2329, 4135, 8307, 3736, 1004, 9991],
            [2348, 1451, 3522, 2883, 3047, 6650],
            [4047, 8828, 8732, 5743, 1091, 381],
        ]
    )
    / 1e4,
)


@dataclass(frozen=True)
class Hidden:
    """A running total, and what the next stage's best setting depends on."""

    total: float
    drift: float = 0.0


def _unit(*names: str) -> dict[str, Float]:
    return {name: Float(0, 1) for name in names}


def _hartmann(x: list[float], rates: Array, centres: Array) -> float:
    return float(_HARTMANN_HEIGHTS @ np.exp(-(rates * (np.array(x) - centres) ** 2).sum(1)))


def hartmann_3(*x: float) -> float:
    """At most 3.86278, on the unit cube."""
    return _hartmann(list(x), *_HARTMANN_3)


def branin_2(a: float, b: float) -> float:
    """At least 0.397887, for a from -5 to 10 and b from 0 to 15."""
    valley = b - 5.1 * a**2 / (4 * np.pi**2) + 5 * a / np.pi - 6
    return float(valley**2 + 10 * (1 - 1 / (8 * np.pi)) * np.cos(a) + 10)


def _cleaning(cost: float) -> Callable[..., Array]:
    return node(cost, _CLEANING, name="clean")(partial(images.cleaned))


def _classifier(cost: float) -> Callable[..., float]:
    @node(cost, _CLASSIFIER)
    def score(features: Array, ridge: float, temperature: float) -> float:
        return images.merit(images.class_scores(features, ridge), temperature)

    return score


def digits(costs: Costs, *_: object) -> Instance:
    @node(costs[1], _FEATURES)
    def features(clean: Array, width: float, whitening: float) -> Array:
        return images.fourier_features(clean, width, whitening)

    return Instance([_cleaning(costs[0]), features, _classifier(costs[2])])


def chain(costs: Costs, *_: object) -> Instance:
    @node(costs[0], {"a": Float(-5, 10), "b": Float(0, 15)})
    def branin(a: float, b: float) -> Hidden:
        return Hidden(np.log(5.397887 / (branin_2(a, b) + 5)))

    @node(costs[1], _unit("c", "d", "e"))
    def hartmann(branin: Hidden, c: float, d: float, e: float) -> Hidden:
        return Hidden(branin.total + hartmann_3(c, d, e) - 3.86278)

    @node(costs[2], _unit("f", "g"))
    def bowl(hartmann: Hidden, f: float, g: float) -> float:
        return hartmann.total - 6 * ((f - 0.3) ** 2 + (g - 0.8) ** 2 + (f - 0.3) * (g - 0.8))

    return Instance([branin, hartmann, bowl])


def branching(costs: Costs, *_: object) -> Instance:
    """A diamond: two kinds of feature from the same cleaned images, mixed in one classifier."""

    @node(costs[1], _FEATURES)
    def waves(clean: Array, width: float, whitening: float) -> Array:
        return images.fourier_features(clean, width, whitening)[:, :60]

    @node(costs[2], {"threshold": Float(-2, 2), "sharpness": Float(0.2, 20, log=True)})
    def strokes(clean: Array, threshold: float, sharpness: float) -> Array:
        projected = (clean - clean.mean(0)) @ images.data()[2][:, 200:]
        return np.logaddexp(0, sharpness * (projected / projected.std() - threshold)) / sharpness

    @node(costs[3], {"mix": Float(0, 1), **_CLASSIFIER})
    def score(waves: Array, strokes: Array, mix: float, ridge: float, temperature: float) -> float:
        return images.merit(images.class_scores(np.hstack([mix * waves, (1 - mix) * strokes]), ridge), temperature)

    return Instance([_cleaning(costs[0]), waves, strokes, score])


def mixed(costs: Costs, *_: object) -> Instance:
    """Integer, categorical and conditional parameters in every stage."""

    @node(costs[0], {"rank": Int(4, 64, log=True), "tone": Choice(["square", "linear", "root"])})
    def denoise(rank: int, tone: str) -> Array:
        pixels = images.cleaned(0, {"square": 2, "linear": 1, "root": 0.5}[tone])
        pixels = pixels - pixels.mean(0)
        axes = np.linalg.eigh(pixels.T @ pixels)[1][:, -rank:]
        return np.asarray(pixels @ axes @ axes.T / (8 * pixels.std()))

    @node(
        costs[1],
        {
            "kind": Choice(["power", "fourier", "hinge"]),
            "count": Int(20, 300, step=20),
            "width": Float(0.05, 8, log=True, when={"kind": "fourier"}),
            "degree": Int(1, 4, when={"kind": "power"}),
        },
    )
    def expand(denoise: Array, kind: str, count: int, width: float, degree: int) -> Array:
        projected, phases = denoise @ images.data()[2][:, :count], images.data()[3][:count]
        if kind == "fourier":
            return np.asarray(np.cos(width * projected + phases))
        return np.maximum(projected, 0) if kind == "hinge" else (projected / 2 + np.cos(phases)) ** degree

    @node(
        costs[2],
        {
            "model": Choice(["centroid", "ridge"]),
            **_CLASSIFIER,
            "ridge": Float(1e-4, 1e3, log=True, when={"model": "ridge"}),
        },
    )
    def score(expand: Array, model: str, ridge: float, temperature: float) -> float:
        scores = images.class_scores(expand, ridge) if model == "ridge" else _nearness(expand, images.TRAINING)
        return images.merit(scores, temperature)

    return Instance([denoise, expand, score])


def deep(costs: Costs, seed: int, *_: object) -> Instance:
    """Five stages of four parameters. Each is a tilted well whose centre moves with the stage before it."""
    rng = np.random.default_rng([seed, 17])

    def step() -> Callable[[Hidden, dict[str, float]], Hidden]:
        centre, pull = rng.uniform(0.2, 0.8, 4), rng.uniform(-0.3, 0.3, 4)
        shape = np.array([4, 2, 1, 0.5])[:, None] * np.linalg.qr(np.eye(4) + 0.3 * rng.normal(size=(4, 4)))[0]

        def advance(before: Hidden, x: dict[str, float]) -> Hidden:
            offset = np.array([x[name] for name in "abcd"]) - centre - pull * before.drift
            return Hidden(before.total - float(np.log1p(np.square(shape @ offset).sum())), float(np.tanh(offset.sum())))

        return advance

    steps = [step() for _ in costs]
    functions: list[Callable[..., Any]] = [
        lambda **x: steps[0](Hidden(0.0), x),
        lambda stage1, **x: steps[1](stage1, x),
        lambda stage2, **x: steps[2](stage2, x),
        lambda stage3, **x: steps[3](stage3, x),
        lambda stage4, **x: steps[4](stage4, x).total,
    ]
    return Instance(
        [
            node(costs[index], _unit(*"abcd"), name=f"stage{index + 1}")(function)
            for index, function in enumerate(functions)
        ]
    )


def single(costs: Costs, *_: object) -> Instance:
    @node(costs[0], _unit(*"abcdef"))
    def hartmann(**x: float) -> float:
        return _hartmann([x[name] for name in "abcdef"], *_HARTMANN_6) - 3.32237

    return Instance([hartmann])


def _nearness(features: Array, training: int) -> Array:
    """For the rows after the first, how near each is to the mean of each class in the first."""
    labels = images.data()[1][:training]
    centres = np.array([features[:training][labels == label].mean(0) for label in range(10)])
    nearness = features[training:] @ centres.T - 0.5 * (centres**2).sum(1)
    return np.asarray(0.3 * (nearness - nearness.mean(1, keepdims=True)) / (nearness.std(1).mean() + 1e-12))


def _calibrated(scores: Array, first: int) -> float:
    fit = minimize_scalar(lambda log: -images.merit(scores, np.exp(log), first), bounds=(0, 6), options={"xatol": 1e-3})
    return -float(fit.fun)


def _trial_fit(features: Array) -> float:
    """A good proxy: the merit of a classifier that sees only the training images, with a fixed penalty."""
    return _calibrated(images.class_scores(features[: images.TRAINING], 3.0, 600), 600)


def _centroid_accuracy(features: Array) -> float:
    """A rough proxy, which favours more smoothing than the real classifier does."""
    guesses = _nearness(features[: images.TRAINING], 600).argmax(1)
    return float((guesses == images.data()[1][600 : images.TRAINING]).mean())


def _scramble(features: Array) -> float:
    """A useless proxy: a number that has nothing to do with the result."""
    return float(np.sin(1e6 * features[0].sum()))


def screened(costs: Costs, *_: object, proxy: Callable[[Array], float] | None, is_calibrated: bool) -> Instance:
    """Digits with its first two stages as one cheap stage, which may report a metric.

    If it `is_calibrated`, the dear stage finds its own temperature, and most of the tuning lies upstream.
    """

    @node(costs[0], _CLEANING | _FEATURES)
    def features(blur: float, gamma: float, width: float, whitening: float) -> Array | Output[Array]:
        value = images.fourier_features(images.cleaned(blur, gamma), width, whitening)
        return value if proxy is None else Output(value, {"proxy": proxy(value)})

    @node(costs[1], {"ridge": Float(0.1, 100, log=True)})
    def score(features: Array, ridge: float) -> float:
        return _calibrated(images.class_scores(features, ridge), images.TRAINING)

    return Instance([features, score if is_calibrated else _classifier(costs[1])])


def previewed(costs: Costs, *_: object, proxy: str) -> Instance:
    """Hartmann-6 in a cheap stage, and a bowl in a dear one. The good proxy is a shifted, rippled Hartmann-6."""

    @node(costs[0], _unit(*"abcdef"))
    def draft(**x: float) -> Hidden | Output[Hidden]:
        point = [x[name] for name in "abcdef"]
        value, ripple = Hidden(_hartmann(point, *_HARTMANN_6) - 3.32237), float(np.sin(1e4 * sum(point)))
        preview = _hartmann([coordinate + 0.02 for coordinate in point], *_HARTMANN_6) + 0.03 * ripple
        return value if proxy == "none" else Output(value, {"proxy": preview if proxy == "good" else ripple})

    @node(costs[1], _unit("g"))
    def score(draft: Hidden, g: float) -> float:
        return draft.total - (g - 0.7) ** 2

    return Instance([draft, score])


def _with_proxies(family: str, build: Callable[..., Instance], costs: Costs, proxies: dict[str, Any]) -> list[Problem]:
    return [
        Problem(f"{family}-{kind}", partial(build, proxy=proxy), costs, 500, plain_twin=f"{family}-none")
        for kind, proxy in proxies.items()
    ]


_PROXIES = {"none": None, "good": _trial_fit, "rough": _centroid_accuracy, "useless": _scramble}
PROBLEMS = [
    Problem("digits", digits, (20, 4, 1), 500),
    Problem("digits-even", digits, (8, 8, 9), 500),
    Problem("digits-dear-last", digits, (1, 4, 20), 500),
    Problem("chain", chain, (20, 4, 1), 500),
    Problem("branching", branching, (18, 3, 3, 1), 500),
    Problem("mixed", mixed, (20, 4, 1), 500),
    Problem("deep", deep, (16, 4, 2, 2, 1), 1000),
    Problem("single", single, (25,), 1000),
    *_with_proxies("preview", previewed, (1, 24), {kind: kind for kind in ("none", "good", "useless")}),
    *_with_proxies("proxy", partial(screened, is_calibrated=True), (2, 23), _PROXIES),
    *_with_proxies("proxy-hard", partial(screened, is_calibrated=False), (2, 23), _PROXIES),
]
