"""The marginal likelihood of a process and its gradient in closed form, several times quicker than autograd."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from scipy.linalg import lapack

from flowbo.model.sample import Sample
from flowbo.model.terms import Structure
from flowbo.pipeline.space import Array

NOISE_FLOOR = 1e-6


class Likelihood:
    """The likelihood of a scaled sample. Hyperparameters are named as in the BoTorch model."""

    def __init__(self, sample: Sample, structure: Structure) -> None:
        inputs = sample.inputs
        self._sample, self._centred, self._targets = sample, inputs - 0.5, sample.targets
        _, self._kinship, self._offsets = sample.kinship(len(inputs))
        self._members, self._trend = structure.members**2, structure.trend
        self._gaps = np.square(inputs.T[:, :, None] - inputs.T[:, None]).reshape(inputs.shape[1], -1)
        self._links = {row: link(inputs[:, None], inputs).ravel() for row, link in enumerate(structure.links) if link}

    def __call__(self, hyperparameters: Mapping[str, Array]) -> tuple[float, dict[str, Array]]:
        """Minus the log likelihood, up to a constant, and its gradient (Rasmussen and Williams, 2006, eq. 5.9)."""
        count, centred = len(self._targets), self._centred
        rates = self._members * 5 * np.exp(-2 * hyperparameters["log_lengthscales"])
        slopes, noise = self._trend * np.exp(hyperparameters["log_slopes"]), np.exp(hyperparameters["raw_noise"])
        squared = rates @ self._gaps
        distance = np.sqrt(squared)
        decay = np.exp(hyperparameters["log_weights"][:, None] - distance)
        for row, shared in self._links.items():
            decay[row] *= shared
        steepness = (1 + distance) * decay
        terms = steepness + squared * decay / 3
        covariance = (
            terms.sum(0).reshape(count, count) + (centred * slopes) @ centred.T
        ) * self._kinship + self._offsets
        covariance.flat[:: count + 1] += (NOISE_FLOOR + noise) / self._sample.counts

        factor, failed = lapack.dpotrf(covariance, lower=True)
        if failed:
            raise np.linalg.LinAlgError("The covariance is not positive definite.")
        whitener = lapack.dtrtri(factor, lower=True)[0]
        inverse, residuals = whitener.T @ whitener, self._targets - hyperparameters["raw_constant"]
        weights = inverse @ residuals
        # The loss changes by the sum of this times the change of the kernel.
        sensitivity = (inverse - np.outer(weights, weights)) / 2 * self._kinship
        surprise, slope = self._sample.noise_surprise(NOISE_FLOOR + float(noise[0]))
        return residuals @ weights / 2 + np.log(factor.diagonal()).sum() + surprise, {
            "log_lengthscales": ((steepness * sensitivity.ravel()) @ self._gaps.T * rates).sum(0) / 3,
            "log_weights": terms @ sensitivity.ravel(),
            "log_slopes": slopes * (sensitivity @ centred * centred).sum(0),
            "raw_constant": -weights.sum(),
            "raw_noise": noise * ((sensitivity.diagonal() / self._sample.counts).sum() + slope),
        }
