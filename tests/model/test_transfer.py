"""A process with hints, against the joint normal of today's function and the sources' that the docs describe."""

import numpy as np
import pytest
import torch
from scipy.stats import multivariate_normal

from flowbo.model.fit_data import RelatedHints
from flowbo.model.fitting import NOISE_FLOOR, Likelihood, Priors
from flowbo.model.kernel import single_term
from flowbo.model.process import Process

LINKS, SIZES = (0.9, 0.5, 1.0), (7, 5, 4)


def matern(first, second, logs):
    distance = np.sqrt(5 * (((first[:, None] - second) / np.exp(logs["log_lengthscales"])) ** 2).sum(-1))
    return np.exp(logs["log_weights"]) * (1 + distance + distance**2 / 3) * np.exp(-distance)


def covariance(first, one, second, other, logs):
    """Between the functions of two sources, of which the last is today's."""
    shared = LINKS[one] * LINKS[other] * matern(first, second, logs)
    own = (1 - LINKS[one] ** 2) * matern(first, second, logs) + 1.0 * (one < 2)
    return shared + own * (one == other)


def joint(parts, logs):
    blocks = [[covariance(a, i, b, j, logs) for j, b in enumerate(parts)] for i, a in enumerate(parts)]
    return np.block(blocks) + (NOISE_FLOOR + np.exp(logs["raw_noise"])) * np.eye(sum(SIZES))


@pytest.fixture(scope="module")
def fitted():
    rng = np.random.default_rng(0)
    parts = [rng.random((size, 2)) for size in SIZES]
    values = [np.sin(4 * part.sum(1)) + rng.normal(shift, 0.2, len(part)) for shift, part in enumerate(parts)]
    related = list(map(RelatedHints, parts[:2], values, LINKS))
    return Process(parts[2], values[2], 2, single_term(2), Priors(), related=related), parts, np.concatenate(values)


def test_the_posterior_is_that_of_todays_function(fitted):
    (process, parts, values), points = fitted, np.random.default_rng(1).random((6, 2))
    logs = {name: np.array(value) for name, value in process.memory["hyperparameters"].items()}
    cross = np.hstack([covariance(points, 2, part, index, logs) for index, part in enumerate(parts)])
    gains, level = (
        np.linalg.solve(joint(parts, logs), cross.T).T,
        process.centre + process.spread * logs["raw_constant"],
    )
    means, spread = process.joint(torch.from_numpy(points))
    np.testing.assert_allclose(means, level + gains @ (values - level), atol=1e-6)
    np.testing.assert_allclose(spread / process.spread**2, matern(points, points, logs) - gains @ cross.T, atol=1e-6)


def test_the_likelihood_and_its_gradient(fitted):
    (process, parts, _), rng = fitted, np.random.default_rng(2)
    likelihood = Likelihood(process._data, process.structure)
    logs = {name: rng.normal(0, 0.5, np.shape(value)) for name, value in process.memory["hyperparameters"].items()}

    def literal(logs):
        normal = multivariate_normal(np.full(sum(SIZES), logs["raw_constant"]), joint(parts, logs))
        return -normal.logpdf(process._data.targets)

    loss, gradients = likelihood(logs)
    for name in ("log_lengthscales", "log_weights", "raw_noise", "raw_constant"):
        shift = 1e-5 * rng.normal(size=logs[name].shape)
        above, below = (logs | {name: logs[name] + sign * shift} for sign in (1, -1))
        assert np.sum(gradients[name] * shift) == pytest.approx((literal(above) - literal(below)) / 2, rel=1e-4)
        assert likelihood(above)[0] - loss == pytest.approx(literal(above) - literal(logs), abs=1e-8)
