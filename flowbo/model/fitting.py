"""Defines each process as a BoTorch model, and finds its most probable hyperparameters."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import torch
from botorch.models import SingleTaskGP
from botorch.optim.fit import fit_gpytorch_mll_scipy
from gpytorch.constraints import GreaterThan
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.mlls import ExactMarginalLogLikelihood
from gpytorch.priors import GammaPrior, NormalPrior
from scipy.linalg import lapack
from torch import Tensor

from flowbo.model.fit_data import FitData
from flowbo.model.kernel import Covariance, StageKernel, Structure
from flowbo.pipeline.space import Array

logger = logging.getLogger(__name__)

# Numbers and lists of numbers, by the name of the BoTorch model's parameter. The journal stores them.
Hyperparameters: TypeAlias = dict[str, Any]

# The priors are normal on logarithms: a centre where it is the same for every process, and a deviation.
_LENGTHSCALE, _LENGTHSCALE_DEVIATION = 0.5, 1.0
_WEIGHT_DEVIATION, _SLOPE_DEVIATION = 1.0, 1.5
# A deterministic stage gets a little noise too, for detail that is finer than the runs can resolve.
_NOISE, _NOISE_IF_NOISY = (-9.0, 3.0), (-2.5, 1.5)
_LEAST_LOG_NOISE = -18.0
_OPTIONS = {"maxiter": 40, "ftol": 1e-4}
_BOUNDS: dict[str, tuple[float | None, float | None]] = {
    "likelihood.noise_covar.raw_noise": (_LEAST_LOG_NOISE, 1.0),
    "model.mean_module.raw_constant": (-5.0, 5.0),
    "model.covar_module.log_lengthscales": (-4.0, 4.0),
    "model.covar_module.log_weights": (-8.0, 5.0),
    "model.covar_module.log_slopes": (-8.0, 6.0),
}
NOISE_FLOOR = 1e-6


@dataclass(frozen=True)
class Priors:
    """What a process assumes before it has seen data.

    `gamma` is the shape and rate of a prior on the lengthscales, and selects the model of Buathong et al. (2024). The
    repr of this class is part of the signature of a stored fit, so its name and its fields must stay.
    """

    is_noisy: bool = False
    gamma: tuple[float, float] | None = None

    @property
    def noise(self) -> tuple[float, float]:
        """The centre and the deviation of the normal prior on the log variance of the noise."""
        return _NOISE_IF_NOISY if self.is_noisy else _NOISE


def define(
    inputs: Tensor, targets: Tensor, structure: Structure, priors: Priors, hyperparameters: Hyperparameters | None
) -> SingleTaskGP:
    """Return the BoTorch model of scaled inputs (n, d) and standardised targets (n,).

    Without `hyperparameters`, it has the centres of their priors.
    """
    kernel = StageKernel(structure)
    likelihood = GaussianLikelihood(
        noise_constraint=GreaterThan(NOISE_FLOOR, transform=torch.exp, inv_transform=torch.log)
    )
    model = SingleTaskGP(inputs, targets[:, None], likelihood=likelihood, covar_module=kernel, outcome_transform=None)

    def normal(module: torch.nn.Module, name: str, centre: Tensor | float, spread: float) -> None:
        parameter = getattr(module, name)
        parameter.data[...] = centre
        prior = NormalPrior(parameter.detach().clone(), torch.full_like(parameter, spread), validate_args=False)
        module.register_prior(f"{name}_prior", prior, lambda owner: getattr(owner, name))  # type: ignore[operator]

    kernel_priors = _kernel_priors(structure)
    if priors.gamma:
        kernel.log_lengthscales.data[...] = math.log(priors.gamma[0] / priors.gamma[1])
        kernel.register_prior("lengthscale_prior", GammaPrior(*priors.gamma), lambda k: k.log_lengthscales.exp())
        kernel.register_prior("outputscale_prior", GammaPrior(2.0, 0.15), lambda k: k.log_weights.exp())
    else:
        for name in ("log_lengthscales", "log_weights"):
            normal(kernel, name, *kernel_priors[name])
    if structure.trend.any():
        normal(kernel, "log_slopes", *kernel_priors["log_slopes"])
    if priors.gamma and not priors.is_noisy:
        likelihood.raw_noise.data[...] = _LEAST_LOG_NOISE
        likelihood.raw_noise.requires_grad_(False)
    else:
        normal(likelihood.noise_covar, "raw_noise", *priors.noise)
    if hyperparameters:
        for name, parameter in _parameters(model).items():
            parameter.data[...] = torch.tensor(hyperparameters[name], dtype=torch.float64)
    return model


def fit(data: FitData, structure: Structure, priors: Priors, starts: list[Hyperparameters | None]) -> Hyperparameters:
    """Return the most probable hyperparameters for scaled data that L-BFGS finds from any of the `starts`.

    A start of None stands for the centres of the priors. If every search fails, the first start is returned.
    """
    inputs, targets = torch.from_numpy(data.inputs), torch.from_numpy(data.targets)
    models = [define(inputs, targets, structure, priors, start) for start in starts]
    best, lowest = _hyperparameters(models[0]), math.inf
    if len(targets) < 2:
        return best
    for model in models:
        try:
            with torch.enable_grad():
                likelihood = ExactMarginalLogLikelihood(model.likelihood, model).train()
                closure = None if priors.gamma else closed_form_loss(model, data, structure, priors)
                result = fit_gpytorch_mll_scipy(likelihood, bounds=_BOUNDS, closure=closure, options=_OPTIONS)
        except Exception as error:
            logger.debug("A fit failed, so the earlier hyperparameters are kept: %r", error)
            continue
        if result.fval < lowest and all(parameter.isfinite().all() for parameter in model.parameters()):
            best, lowest = _hyperparameters(model), result.fval
    return best


def closed_form_loss(
    model: SingleTaskGP, data: FitData, structure: Structure, priors: Priors
) -> Callable[[], tuple[Tensor, list[Tensor]]]:
    """Return a function that gives GPyTorch's loss for the model, up to a constant, and its gradients."""
    targets, likelihood = data.targets, Likelihood(data, structure)
    normals = {**_kernel_priors(structure), "raw_noise": priors.noise}
    parameters = _parameters(model)

    def closure() -> tuple[Tensor, list[Tensor]]:
        values = {name: parameter.detach().numpy() for name, parameter in parameters.items()}
        loss, gradients = likelihood(values)
        for name, (centre, deviation) in normals.items():
            offsets = (values[name] - np.asarray(centre)) / deviation
            loss += offsets @ offsets / 2
            gradients[name] = gradients[name] + offsets / deviation
        slopes = [torch.from_numpy(np.asarray(gradients[name] / len(targets))) for name in parameters]
        return torch.tensor(loss / len(targets), dtype=torch.float64), slopes

    return closure


def prior_centres(inputs: Tensor, structure: Structure, priors: Priors) -> Hyperparameters:
    """Return the hyperparameters at the centres of their priors, for a model of scaled inputs (n, d)."""
    return _hyperparameters(define(inputs, inputs.new_zeros(len(inputs)), structure, priors, None))


def with_usual_lengthscales(structure: Structure, hyperparameters: Hyperparameters) -> Hyperparameters:
    """Return a copy of the hyperparameters with every lengthscale at the centre of its prior."""
    centre = _kernel_priors(structure)["log_lengthscales"][0]
    return hyperparameters | {"log_lengthscales": [centre] * len(hyperparameters["log_lengthscales"])}


def _parameters(model: SingleTaskGP) -> dict[str, Tensor]:
    return {name.rpartition(".")[2]: parameter for name, parameter in model.named_parameters()}


def _hyperparameters(model: SingleTaskGP) -> Hyperparameters:
    return {name: parameter.tolist() for name, parameter in _parameters(model).items()}


def read_out(structure: Structure, hyperparameters: Hyperparameters) -> tuple[Covariance, float, float]:
    """Return the covariance, the constant mean and the noise variance, for use without a BoTorch model."""
    names = ("log_lengthscales", "log_weights", "log_slopes")
    covariance = Covariance.of(structure, *[torch.tensor(hyperparameters[name], dtype=torch.float64) for name in names])
    return covariance, hyperparameters["raw_constant"], NOISE_FLOOR + math.exp(hyperparameters["raw_noise"][0])


def surprise(structure: Structure, hyperparameters: Hyperparameters) -> float:
    """Return how far the kernel's hyperparameters lie from their priors' centres, as a fall in log density."""
    offsets = {
        name: (torch.tensor(hyperparameters[name], dtype=torch.float64) - centre) / spread
        for name, (centre, spread) in _kernel_priors(structure).items()
    }
    offsets["log_slopes"] *= torch.from_numpy(structure.trend)
    return 0.5 * float(torch.cat(list(offsets.values())).square().sum())


def _kernel_priors(structure: Structure) -> dict[str, tuple[Tensor | float, float]]:
    """Return the centre and the deviation of the normal prior on each of the kernel's parameters."""
    # Points lie further apart in more dimensions, so the lengthscale's centre grows with them.
    lengthscale = _LENGTHSCALE * max(int(structure.members.any(0).sum()) / 3, 1) ** 0.5
    return {
        "log_lengthscales": (math.log(lengthscale), _LENGTHSCALE_DEVIATION),
        "log_weights": (torch.from_numpy(structure.log_weights), _WEIGHT_DEVIATION),
        "log_slopes": (torch.from_numpy(structure.log_slopes), _SLOPE_DEVIATION),
    }


class Likelihood:
    """The marginal likelihood of scaled data in closed form, which is several times quicker than autograd."""

    def __init__(self, data: FitData, structure: Structure) -> None:
        inputs = data.inputs
        self._data, self._centred, self._targets = data, inputs - 0.5, data.targets
        _, self._kinship, self._offsets = data.kinship(len(inputs))
        self._members, self._trend = structure.members**2, structure.trend
        # The squared differences between all pairs of rows, as (d, n * n).
        self._gaps = np.square(inputs.T[:, :, None] - inputs.T[:, None]).reshape(inputs.shape[1], -1)
        self._couplings = {
            row: coupling(inputs[:, None], inputs).ravel()
            for row, coupling in enumerate(structure.couplings)
            if coupling
        }

    def __call__(self, hyperparameters: Mapping[str, Array]) -> tuple[float, dict[str, Array]]:
        """Return minus the log likelihood, up to a constant, and its gradient for each hyperparameter.

        The gradient is equation 5.9 of Rasmussen and Williams (2006). Raises LinAlgError if the covariance is singular.
        """
        count, centred = len(self._targets), self._centred
        rates = self._members * 5 * np.exp(-2 * hyperparameters["log_lengthscales"])
        slopes, noise = self._trend * np.exp(hyperparameters["log_slopes"]), np.exp(hyperparameters["raw_noise"])
        squared = rates @ self._gaps
        distance = np.sqrt(squared)
        decay = np.exp(hyperparameters["log_weights"][:, None] - distance)
        for row, shared in self._couplings.items():
            decay[row] *= shared
        steepness = (1 + distance) * decay
        terms = steepness + squared * decay / 3
        kernel = terms.sum(0).reshape(count, count) + (centred * slopes) @ centred.T
        covariance = kernel * self._kinship + self._offsets
        covariance.flat[:: count + 1] += (NOISE_FLOOR + noise) / self._data.counts

        factor, failed = lapack.dpotrf(covariance, lower=True)
        if failed:
            raise np.linalg.LinAlgError("The covariance is not positive definite.")
        whitener = lapack.dtrtri(factor, lower=True)[0]
        inverse, residuals = whitener.T @ whitener, self._targets - hyperparameters["raw_constant"]
        weights = inverse @ residuals
        # The loss changes by the sum of this times the change of the kernel.
        sensitivity = (inverse - np.outer(weights, weights)) / 2 * self._kinship
        scatter_loss, scatter_slope = self._data.noise_surprise(NOISE_FLOOR + float(noise[0]))
        loss = residuals @ weights / 2 + np.log(factor.diagonal()).sum() + scatter_loss
        return loss, {
            "log_lengthscales": ((steepness * sensitivity.ravel()) @ self._gaps.T * rates).sum(0) / 3,
            "log_weights": terms @ sensitivity.ravel(),
            "log_slopes": slopes * (sensitivity @ centred * centred).sum(0),
            "raw_constant": -weights.sum(),
            "raw_noise": noise * ((sensitivity.diagonal() / self._data.counts).sum() + scatter_slope),
        }
