"""The kernel's terms for steps and items, and the likelihood's gradient, against their definitions in plain Python."""

import itertools
import math

import numpy as np
import pytest
import torch
from scipy.stats import multivariate_normal
from support import study_of

from flowbo import Each, checkpoint, node
from flowbo.model.fit_data import FitData
from flowbo.model.fitting import NOISE_FLOOR, Likelihood
from flowbo.model.observations import Signal
from flowbo.research import network_model

ITEMS = 3


def process_of(has_steps, has_items):
    """Its inputs are a coordinate for each of the two stretches between rungs, the item, and x."""
    folds = {"fold": Each(range(ITEMS))} if has_items else {}

    @node(cost=1, params={**folds, "x": (0, 1)}, steps=27 if has_steps else None)
    def train(x, **item):
        for step in range(1, 28) if has_steps else ():
            checkpoint(math.sin(5 * x + item.get("fold", 0)) - 1 / step)
        return None if has_steps else math.sin(5 * x + item["fold"])

    study = study_of([train])
    for x in (0.1, 0.4, 0.8):
        study.evaluate({"train": {"x": x}})
    return network_model(study)._network.processes[Signal("train")]


def literal_kernel(one, other, logs, has_steps, has_items):
    lengths, weights, slopes = (np.exp(logs[f"log_{name}"]) for name in ("lengthscales", "weights", "slopes"))
    gaps, x = (np.asarray(one) - other) / lengths, -1

    def matern(*parts):
        r = math.sqrt(5 * sum(part**2 for part in parts))
        return (1 + r + r * r / 3) * math.exp(-r)

    setting, steps = gaps[x], gaps[: 2 * has_steps]
    terms = [matern(setting, *steps)]
    terms += [matern(setting), matern(*steps), matern(30 * setting, *steps)] if has_steps else []
    terms += [terms[0] * (one[-2] == other[-2]), float(one[-2] == other[-2])] if has_items else []
    return np.dot(weights, terms) + (0 if has_steps else slopes[x] * (one[x] - 0.5) * (other[x] - 0.5))


def literal_covariance(first, second, logs, *features):
    return np.array([[literal_kernel(one, other, logs, *features) for other in second] for one in first])


FEATURES = [(True, False), (False, True), (True, True)]


@pytest.mark.parametrize("features", FEATURES)
def test_the_terms_are_those_that_the_docs_describe(features):
    process = process_of(*features)
    points, covariance = process._inputs, process.covariance
    literal = literal_covariance(points.numpy(), points.numpy(), process.memory["hyperparameters"], *features)
    differentiable = covariance(points.clone().requires_grad_(), covariance.prepare(points)).detach()
    for found in (covariance(points, covariance.prepare(points)), differentiable):
        np.testing.assert_allclose(found, literal, rtol=1e-6, atol=1e-9)
    np.testing.assert_allclose(covariance.variance(points).expand(len(points)), literal.diagonal())


@pytest.mark.parametrize("has_steps", [False, True])
def test_the_mean_over_the_items_has_the_posterior_of_their_average(has_steps):
    process = process_of(has_steps, True)
    items = torch.tensor([[*[0.4] * 2 * has_steps, item, 0.6] for item in range(-1, ITEMS)], dtype=torch.float64)
    means, covariance = process.joint(items[1:])
    mean, deviation = process.predict(items[:1])
    assert (mean.item(), deviation.item() ** 2) == pytest.approx((means.mean().item(), covariance.mean().item()))


@pytest.mark.parametrize("features", FEATURES)
def test_the_likelihood_of_pooled_repeats_and_its_gradient_are_those_of_every_observation(features):
    process, rng = process_of(*features), np.random.default_rng(0)
    inputs, counts = (
        process._inputs.numpy()[rng.permutation(len(process._inputs))[:8]],
        np.array([1, 2, 3, 1, 1, 2, 1, 4]),
    )
    rows = np.repeat(np.arange(8), counts)
    observed = rng.normal(size=len(rows))
    means = np.bincount(rows, observed) / counts
    data = FitData(inputs, means, counts, np.square(observed - means[rows]).sum(), len(observed) - len(means))
    likelihood = Likelihood(data, process.structure)
    logs = {name: rng.normal(0, 0.5, np.shape(value)) for name, value in process.memory["hyperparameters"].items()}

    def literal(logs):
        covariance = literal_covariance(inputs[rows], inputs[rows], logs, *features)
        covariance += (NOISE_FLOOR + np.exp(logs["raw_noise"])) * np.eye(len(rows))
        return -multivariate_normal(np.full(len(rows), logs["raw_constant"]), covariance).logpdf(observed)

    loss, gradients = likelihood(logs)
    for name, value in logs.items():
        for index in itertools.product(*map(range, value.shape)):
            shift = np.zeros(value.shape)
            shift[index] = 1e-5
            above, below = (logs | {name: value + sign * shift} for sign in (1, -1))
            slope = (literal(above) - literal(below)) / 2e-5
            assert np.asarray(gradients[name])[index] == pytest.approx(slope, abs=1e-5)
            assert likelihood(above)[0] - loss == pytest.approx(literal(above) - literal(logs), abs=1e-8)
