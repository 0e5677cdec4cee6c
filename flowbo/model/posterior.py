"""The network posterior as a BoTorch model."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from botorch.models.model import Model
from botorch.posteriors import Posterior, TransformedPosterior
from botorch.sampling.get_sampler import GetSampler
from botorch.sampling.normal import SobolQMCNormalSampler
from linear_operator.utils.cholesky import psd_safe_cholesky
from torch import Tensor

from flowbo.model.network import Network
from flowbo.model.node_models import Batch, normal_samples
from flowbo.model.observations import Signal
from flowbo.model.process import Process
from flowbo.pipeline.graph import Configuration
from flowbo.pipeline.space import Array
from flowbo.pipeline.space.configurations import to_configuration

_MOMENT_SAMPLES = 256


class NetworkModel(Model):
    """The posterior over a pipeline's objective, as a BoTorch model. Get one from `network_model`.

    Its inputs lie in the unit cube, with one coordinate for each of `columns`. If the study minimises, the objective is
    negated, since BoTorch maximises. The posterior is not Gaussian, so use Monte Carlo acquisition functions.

    Example:
        >>> from botorch.acquisition import qLogExpectedImprovement
        >>> from botorch.optim import optimize_acqf
        >>> from flowbo.research import network_model
        >>> model = network_model(study)
        >>> improvement = qLogExpectedImprovement(model, best_f=study.best.value)
        >>> points, _ = optimize_acqf(improvement, model.bounds, q=1, num_restarts=4, raw_samples=64)
        >>> value = study.evaluate(model.configuration(points[0]))
    """

    def __init__(self, network: Network, contenders: Array | None = None) -> None:
        super().__init__()
        self._network, self._contenders = network, contenders

    @property
    def columns(self) -> list[str]:
        """The name of each input, such as "train.rate"."""
        return [str(column) for column in self._network.space.columns]

    @property
    def bounds(self) -> Tensor:
        """The unit cube, as (2, d)."""
        return torch.tensor([[0.0], [1.0]], dtype=torch.float64).repeat(1, self._network.space.size)

    @property
    def num_outputs(self) -> int:
        return 1

    @property
    def batch_shape(self) -> torch.Size:
        return torch.Size()

    def configuration(self, point: Tensor) -> Configuration:
        """Return the configuration at a point of the unit cube, with integers and choices rounded.

        Args:
            point: A tensor (d,) with one coordinate for each of `columns`.
        """
        space = self._network.space
        return to_configuration(space, space.point(space.from_unit(point.detach().double().reshape(1, -1).numpy())[0]))

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: Any = None,
    ) -> Posterior:
        """Return the joint posterior of the objective at some points.

        Args:
            X: Points (..., q, d) of the unit cube.
            output_indices: Ignored, since there is one output.
            observation_noise: Whether each node's fitted noise is included.
            posterior_transform: A BoTorch transform, which is applied to each sample.

        Raises:
            NotImplementedError: If `observation_noise` is a tensor.
        """
        if not isinstance(observation_noise, bool):
            raise NotImplementedError("NetworkModel takes observation_noise as True or False.")
        posterior = NetworkPosterior(self._network, relaxed_batch(self._network, X.double()), observation_noise)
        if posterior_transform is None:
            return posterior
        return TransformedPosterior(posterior, lambda samples: posterior_transform.evaluate(samples).unsqueeze(-1))


class NetworkPosterior(Posterior):
    """The objective's posterior at a batch (..., q). A sample is drawn node by node, jointly over the q points."""

    def __init__(self, network: Network, batch: Batch, has_noise: bool) -> None:
        self._network, self._batch, self._has_noise = network, batch, has_noise
        self._shape = batch.designs.shape[:-1]

    @property
    def device(self) -> torch.device:
        return self._batch.designs.device

    @property
    def dtype(self) -> torch.dtype:
        return torch.float64

    @property
    def base_sample_shape(self) -> torch.Size:
        return torch.Size([*self._shape, max(len(self._network.processes), 1)])

    @property
    def batch_range(self) -> tuple[int, int]:
        return 0, -2

    @property
    def mean(self) -> Tensor:
        return self._fixed_samples().mean(0)

    @property
    def variance(self) -> Tensor:
        return self._fixed_samples().var(0)

    def _extended_shape(self, sample_shape: torch.Size = torch.Size()) -> torch.Size:  # noqa: B008
        return torch.Size([*sample_shape, *self._shape, 1])

    def rsample(self, sample_shape: torch.Size | None = None) -> Tensor:
        shape = torch.Size([1] if sample_shape is None else sample_shape)
        return self.rsample_from_base_samples(shape, torch.randn(*shape, *self.base_sample_shape, dtype=torch.float64))

    def rsample_from_base_samples(self, sample_shape: torch.Size, base_samples: Tensor) -> Tensor:
        network = self._network
        normals = dict(zip(network.processes, base_samples.unbind(-1), strict=False))

        def draw(signal: Signal, process: Process, inputs: Tensor) -> Tensor:
            mean, covariance = process.joint(inputs)
            noise = (process.noise / process.spread) ** 2 if self._has_noise else 1e-10
            identity = torch.eye(mean.shape[-1], dtype=torch.float64)
            factor = psd_safe_cholesky(covariance / process.spread**2 + noise * identity, max_tries=6)
            return mean + process.spread * (factor @ normals[signal].unsqueeze(-1)).squeeze(-1)

        values = network.propagate(self._batch, draw)[network.objective]
        return values.unsqueeze(-1).expand(self._extended_shape(sample_shape))

    def _fixed_samples(self) -> Tensor:
        """Return samples (_MOMENT_SAMPLES, ..., q, 1) that are the same on every call."""
        size = self.base_sample_shape
        normals = normal_samples(_MOMENT_SAMPLES, size[-2] * size[-1], np.random.default_rng(0))
        normals = normals.view(-1, *[1] * (len(size) - 2), *size[-2:])
        return self.rsample_from_base_samples(torch.Size([_MOMENT_SAMPLES]), normals.expand(-1, *size))


@GetSampler.register(NetworkPosterior)
def _sampler(
    posterior: NetworkPosterior, sample_shape: torch.Size, *, seed: int | None = None
) -> SobolQMCNormalSampler:
    return SobolQMCNormalSampler(sample_shape, seed=seed)


def relaxed_batch(network: Network, units: Tensor) -> Batch:
    """Return the batch at points (..., d) of the unit cube, with gradients. Its features leave integers unrounded."""
    space = network.space
    flat = units.reshape(units.shape[:-1].numel(), space.size)
    rounded = space.from_unit(flat.detach().numpy())
    designs, features = (list(torch.from_numpy(part).unbind(1)) for part in (rounded, network.features(rounded)))
    for column in space.setting_columns():
        index = space.index[column]
        if not (axis := space.axes[index]).is_choice:
            (feature,) = network.features.indices([column])
            features[feature] = torch.where(designs[index].isnan(), features[feature], flat[:, index])
        if not axis.step:
            slope = torch.from_numpy(axis.slope(np.nan_to_num(rounded[:, index])))
            # This adds zero, whose gradient is the slope of the axis.
            designs[index] = designs[index] + slope * (flat[:, index] - flat[:, index].detach())
    if not space.size:
        return Batch(units, units)
    return Batch(*[torch.stack(part, -1).view(*units.shape[:-1], -1) for part in (designs, features)])
