"""Pipelines after two of scikit-learn's examples, on its bundled data. A score is minus the log of the log loss.

They are kept small so that thousands of runs are quick, and their costs are declared. Long ranges of whole numbers are
floats that the stage rounds, because a GPSampler trial takes several times as long on such an integer.
"""

from __future__ import annotations

import warnings
from functools import cache
from typing import Any

import numpy as np

from flowbo.benchmarks.problems.problem import Costs, Instance, Problem
from flowbo.pipeline.nodes import node
from flowbo.pipeline.parameters import Float, Int
from flowbo.pipeline.space import Array

_STRENGTH = Float(1e-3, 1e4, log=True)


def boltzmann(costs: Costs, *_: object) -> Instance:
    """After "Restricted Boltzmann Machine features for digit classification"."""
    ranges = {
        "units": Float(8, 96, log=True),
        "rate": Float(1e-3, 1, log=True),
        "batch": Float(10, 200, log=True),
        "contrast": Float(0.3, 3, log=True),
    }

    @node(costs[0], ranges, version="1")
    def machine(units: float, rate: float, batch: float, contrast: float) -> Array:
        from sklearn.neural_network import BernoulliRBM

        pixels = (_shuffled("digits")[0] / 16) ** contrast
        model = BernoulliRBM(round(units), learning_rate=rate, batch_size=round(batch), n_iter=8, random_state=0)
        return np.asarray(model.fit(pixels[: len(pixels) // 2]).transform(pixels))

    @node(costs[1], {"power": Float(0.1, 2, log=True), "strength": _STRENGTH}, version="1")
    def score(machine: Array, power: float, strength: float) -> float:
        features = machine**power
        return _logistic(features - features.mean(0), _shuffled("digits")[1], strength)

    return Instance([machine, score])


def leaves(costs: Costs, *_: object) -> Instance:
    """After "Feature transformations with ensembles of trees", with a truncated SVD before the linear model."""
    ranges = {
        "depth": Int(1, 8),
        "rate": Float(0.01, 1, log=True),
        "share": Float(0.05, 1),
        "leaf": Float(1, 60, log=True),
    }

    @node(costs[0], ranges, version="1")
    def trees(depth: int, rate: float, share: float, leaf: float) -> Array:
        from sklearn.ensemble import GradientBoostingClassifier
        from sklearn.preprocessing import OneHotEncoder

        rows, labels = _shuffled("breast_cancer")
        model = GradientBoostingClassifier(
            n_estimators=15,
            learning_rate=rate,
            max_depth=depth,
            max_features=share,
            min_samples_leaf=round(leaf),
            random_state=0,
        ).fit(rows[: len(rows) // 2], labels[: len(rows) // 2])
        return np.asarray(OneHotEncoder(sparse_output=False).fit_transform(model.apply(rows)[..., 0]))

    @node(costs[1], {"rank": Float(1, 30, log=True), "whitening": Float(0, 1)}, version="1")
    def reduce(trees: Array, rank: float, whitening: float) -> Array:
        centred = trees - trees.mean(0)
        variances, axes = np.linalg.eigh(centred.T @ centred / len(trees))
        return np.asarray(centred @ axes[:, -round(rank) :] / (variances[-round(rank) :] + 1e-6) ** (whitening / 2))

    @node(costs[2], {"strength": _STRENGTH}, version="1")
    def score(reduce: Array, strength: float) -> float:
        return _logistic(reduce, _shuffled("breast_cancer")[1], strength)

    return Instance([trees, reduce, score])


@cache
def _shuffled(name: str) -> Any:
    """Up to 800 rows and their labels. The first half is for training."""
    from sklearn import datasets, utils

    return [part[:800] for part in utils.shuffle(*getattr(datasets, f"load_{name}")(return_X_y=True), random_state=0)]


def _logistic(features: Array, labels: Array, strength: float) -> float:
    from sklearn.linear_model import LogisticRegression

    half = len(labels) // 2
    with warnings.catch_warnings(action="ignore"):
        model = LogisticRegression(C=strength, max_iter=40).fit(features[:half], labels[:half])
    chances = model.predict_proba(features[half:])[np.arange(len(labels) - half), labels[half:]]
    return -float(np.log(-np.log(np.maximum(chances, 1e-15)).mean()))


PROBLEMS = [
    Problem("rbm", boltzmann, (24, 1), 500, "outside"),
    Problem("rbm-100", boltzmann, (24, 1), 2500, "outside"),
    Problem("trees", leaves, (20, 4, 1), 500, "outside"),
    Problem("trees-100", leaves, (20, 4, 1), 2500, "outside"),
]
