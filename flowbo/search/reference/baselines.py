"""The six baselines of Buathong et al. (2024). Each chooses a whole configuration and ignores cost."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction, LogExpectedImprovement, qKnowledgeGradient, qLogExpectedImprovement
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.utils.gpytorch_modules import get_matern_kernel_with_gamma_prior
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor

from flowbo.model.observations import values_of
from flowbo.model.posterior import NetworkModel, relaxed_batch
from flowbo.model.scaling import Scaling, objective_fence
from flowbo.pipeline.space import Array
from flowbo.search.fitted import FittedModel
from flowbo.search.partial.way import Way
from flowbo.search.plans import Plan
from flowbo.search.reference.paper import Fantasies, as_fantasy_batch, discrete_set
from flowbo.search.settings import Settings

_EIFN_SAMPLES = 128
_FANTASIES = 8
_LIKELY = 0.5


class _Pointwise(AcquisitionFunction):
    """Makes an acquisition function of a function from points (candidates, d) to values (candidates,)."""

    def __init__(self, model: NetworkModel, function: Callable[[Tensor], Tensor]) -> None:
        super().__init__(model)
        self._function = function

    def forward(self, X: Tensor) -> Tensor:
        return self._function(X.reshape(-1, X.shape[-1])).view(X.shape[:-2])


class Baseline:
    """The strategy of one of the BASELINES, by its name."""

    def __init__(self, name: str) -> None:
        self.settings, self._name = Settings(reuses_outputs=False), name

    def choose(self, model: FittedModel, ways: list[Way], allowance: float) -> list[Plan]:
        situation = model.situation
        if allowance < 0.5 * situation.whole_cost:
            return []
        designs = model.space.sample(64, model.rng)
        if self._name != "random" and model.space.size:
            designs = np.concatenate([_maximisers(model, self._name), designs])
            designs = designs[np.argsort(model.failures.chance(designs) < _LIKELY, kind="stable")]
        plan = situation.first_accepted(designs, self._name, allowance, situation.pipeline.noisy)
        return [plan] if plan else []


def _maximisers(model: FittedModel, name: str) -> Array:
    """Return the designs that maximise a baseline's acquisition from several starts, best first, if allowed."""
    space, acquisition = model.space, _ACQUISITIONS[name](model)
    is_slow = name in ("kg", "kgfn")
    with torch.enable_grad():
        points, values = optimize_acqf(
            acquisition,
            NetworkModel(model.network).bounds,
            q=1,
            num_restarts=4 if is_slow else 10,
            raw_samples=128 if is_slow else 512,
            options={"maxiter": 30 if is_slow else 60, "init_batch_limit": 32},
            return_best_only=False,
            retry_on_optimization_warning=False,
        )
    assert values is not None
    designs = space.from_unit(points[values.argsort(descending=True), 0].detach().numpy())
    return designs[space.allowed(designs)]


def _black_box(model: FittedModel) -> SingleTaskGP:
    """Fit one process over whole configurations, blind to the network. A choice is one ordered coordinate."""
    observations, network = model.observations, model.network
    runs = [run for run in observations.successes(model.situation.pipeline.objective) if not run.record.call.free]
    inputs = np.nan_to_num(model.space.to_unit(observations.designs(runs)), nan=0.5)
    values = observations.pipeline.goals[0].sign * values_of(runs, network.objective)
    values = objective_fence(values)(values)
    scaling = Scaling.of(inputs, values, 0)
    targets = torch.from_numpy((values - scaling.centre) / scaling.spread)[:, None]
    kernel = get_matern_kernel_with_gamma_prior(model.space.size)
    process = SingleTaskGP(torch.from_numpy(inputs), targets, covar_module=kernel, outcome_transform=None)
    with torch.enable_grad():
        fit_gpytorch_mll(ExactMarginalLogLikelihood(process.likelihood, process))
    return process


def _expected_improvement(model: FittedModel) -> AcquisitionFunction:
    process: Any = _black_box(model)
    return LogExpectedImprovement(process, process.posterior(process.train_inputs[0]).mean.max())


def _knowledge_gradient(model: FittedModel) -> AcquisitionFunction:
    return qKnowledgeGradient(_black_box(model), num_fantasies=_FANTASIES)


def _network_improvement(model: FittedModel) -> AcquisitionFunction:
    level = (model.incumbent or model.maximiser)[1]
    sampler = SobolQMCNormalSampler(torch.Size([_EIFN_SAMPLES]))
    return qLogExpectedImprovement(NetworkModel(model.network), level, sampler)


def _network_knowledge_gradient(model: FittedModel) -> AcquisitionFunction:
    network = model.network
    batch = as_fantasy_batch(network, discrete_set(model, thompson_points=10, local_points=10))
    fantasies = Fantasies(network, _FANTASIES, model.rng)

    def value(points: Tensor) -> Tensor:
        observed = fantasies.whole_run(relaxed_batch(network, points[:, None]))
        # The zero gives the value a gradient even where no process sees the points.
        return fantasies.means(observed, batch).amax(-1).mean(-1) + 0 * points.sum(-1)

    return _Pointwise(NetworkModel(network), value)


def _thompson_sample(model: FittedModel) -> AcquisitionFunction:
    network = model.network
    draw = network.draw_objective(model.rng)
    return _Pointwise(NetworkModel(network), lambda points: draw(relaxed_batch(network, points)))


_ACQUISITIONS = {
    "ei": _expected_improvement,
    "kg": _knowledge_gradient,
    "eifn": _network_improvement,
    "kgfn": _network_knowledge_gradient,
    "tsfn": _thompson_sample,
}
