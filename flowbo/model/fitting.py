"""Defines each process as a BoTorch model, and finds its most probable hyperparameters."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable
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
from torch import Tensor

from flowbo.model.kernel import Covariance, StageKernel
from flowbo.model.likelihood import NOISE_FLOOR, Likelihood
from flowbo.model.sample import Sample
from flowbo.model.terms import Structure

logger = logging.getLogger(__name__)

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


@dataclass(frozen=True)
class Priors:
    """With `gamma`, the shape and rate of the lengthscales' prior, the model is the paper's."""

    is_noisy: bool = False
    gamma: tuple[float, float] | None = None


def define(
    inputs: Tensor, targets: Tensor, structure: Structure, priors: Priors, hyperparameters: Hyperparameters | None
) -> SingleTaskGP:
    """The model of scaled inputs (n, d) and standardised targets (n,), by default at its priors' centres."""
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
        normal(likelihood.noise_covar, "raw_noise", *(_NOISE_IF_NOISY if priors.is_noisy else _NOISE))
    for name, parameter in model.named_parameters() if hyperparameters else ():
        parameter.data[...] = torch.tensor((hyperparameters or {})[name.rpartition(".")[2]], dtype=torch.float64)
    return model


def fit(sample: Sample, structure: Structure, priors: Priors, starts: list[Hyperparameters | None]) -> Hyperparameters:
    """The best hyperparameters for a scaled sample that are found from the starts. None is the priors' centres."""
    inputs, targets = torch.from_numpy(sample.inputs), torch.from_numpy(sample.targets)
    models = [define(inputs, targets, structure, priors, start) for start in starts]
    best, lowest = _hyperparameters(models[0]), math.inf
    for model in models if len(targets) > 1 else ():
        try:
            with torch.enable_grad():
                likelihood = ExactMarginalLogLikelihood(model.likelihood, model).train()
                closure = None if priors.gamma else closed_form_loss(model, sample, structure, priors)
                result = fit_gpytorch_mll_scipy(likelihood, bounds=_BOUNDS, closure=closure, options=_OPTIONS)
        except Exception as error:
            logger.debug("A fit failed, so the earlier hyperparameters are kept: %r", error)
            continue
        if result.fval < lowest and all(parameter.isfinite().all() for parameter in model.parameters()):
            best, lowest = _hyperparameters(model), result.fval
    return best


def closed_form_loss(
    model: SingleTaskGP, sample: Sample, structure: Structure, priors: Priors
) -> Callable[[], tuple[Tensor, list[Tensor]]]:
    """What GPyTorch would minimise, up to a constant, and its gradient for each of the model's parameters."""
    targets, likelihood = sample.targets, Likelihood(sample, structure)
    normals = {**_kernel_priors(structure), "raw_noise": _NOISE_IF_NOISY if priors.is_noisy else _NOISE}
    parameters = {name.rpartition(".")[2]: parameter for name, parameter in model.named_parameters()}

    def closure() -> tuple[Tensor, list[Tensor]]:
        values = {name: parameter.detach().numpy() for name, parameter in parameters.items()}
        loss, gradients = likelihood(values)
        for name, (centre, deviation) in normals.items():
            offsets = (values[name] - np.asarray(centre)) / deviation
            loss += offsets @ offsets / 2
            gradients[name] = gradients[name] + offsets / deviation
        return torch.tensor(loss / len(targets)), [
            torch.from_numpy(np.asarray(gradients[name] / len(targets))) for name in parameters
        ]

    return closure


def prior_centres(inputs: Tensor, structure: Structure, priors: Priors) -> Hyperparameters:
    return _hyperparameters(define(inputs, inputs.new_zeros(len(inputs)), structure, priors, None))


def with_usual_lengthscales(structure: Structure, hyperparameters: Hyperparameters) -> Hyperparameters:
    centre = _kernel_priors(structure)["log_lengthscales"][0]
    return hyperparameters | {"log_lengthscales": [centre] * len(hyperparameters["log_lengthscales"])}


def _hyperparameters(model: SingleTaskGP) -> Hyperparameters:
    return {name.rpartition(".")[2]: parameter.tolist() for name, parameter in model.named_parameters()}


def read_out(structure: Structure, hyperparameters: Hyperparameters) -> tuple[Covariance, float, float]:
    """The covariance, the constant mean and the noise variance, for use without the model."""
    names = ("log_lengthscales", "log_weights", "log_slopes")
    covariance = Covariance.of(structure, *[torch.tensor(hyperparameters[name], dtype=torch.float64) for name in names])
    return covariance, hyperparameters["raw_constant"], NOISE_FLOOR + math.exp(hyperparameters["raw_noise"][0])


def surprise(structure: Structure, hyperparameters: Hyperparameters) -> float:
    """How far the kernel's hyperparameters lie from their priors' centres, as a fall in log density."""
    offsets = {
        name: (torch.tensor(hyperparameters[name]) - centre) / spread
        for name, (centre, spread) in _kernel_priors(structure).items()
    }
    offsets["log_slopes"] *= torch.from_numpy(structure.trend)
    return 0.5 * float(torch.cat(list(offsets.values())).square().sum())


def _kernel_priors(structure: Structure) -> dict[str, tuple[Tensor | float, float]]:
    """The centre and deviation of the normal prior on each of the kernel's parameters."""
    # Points lie further apart in more dimensions, so the lengthscale's centre grows with them.
    lengthscale = _LENGTHSCALE * max(int(structure.members.any(0).sum()) / 3, 1) ** 0.5
    return {
        "log_lengthscales": (math.log(lengthscale), _LENGTHSCALE_DEVIATION),
        "log_weights": (torch.from_numpy(structure.log_weights), _WEIGHT_DEVIATION),
        "log_slopes": (torch.from_numpy(structure.log_slopes), _SLOPE_DEVIATION),
    }
