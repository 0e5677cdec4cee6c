"""Whole functions drawn from the posterior, for Thompson sampling."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from flowbo.model.kernel import Covariance
from flowbo.model.network import Batch, Network

_FEATURES = 512


def draw_objective(network: Network, rng: np.random.Generator) -> Callable[[Batch], Tensor]:
    """One draw of every node's function, composed into a draw of the objective."""
    paths = {
        signal: process.path(_prior_path(process.covariance, rng), rng) for signal, process in network.processes.items()
    }
    return lambda batch: network.propagate(batch, lambda signal, _, inputs: paths[signal](inputs))[network.objective]


def _prior_path(covariance: Covariance, rng: np.random.Generator) -> Callable[[Tensor], Tensor]:
    """Random Fourier features. The spectrum of a Matérn 5/2 kernel is Student's t with five degrees."""
    terms, size = covariance.scales.shape
    spectrum = rng.normal(size=(terms, _FEATURES, size)) / np.sqrt(rng.chisquare(5, (terms, _FEATURES, 1)))
    frequencies = (torch.from_numpy(spectrum) * covariance.scales[:, None]).flatten(0, 1)
    phases = torch.from_numpy(rng.uniform(0, 2 * np.pi, terms * _FEATURES))
    amplitudes = (
        torch.from_numpy(rng.normal(size=(terms, _FEATURES))) * (2 * covariance.weights[:, None] / _FEATURES).sqrt()
    ).flatten()
    slopes = torch.from_numpy(rng.normal(size=size)) * (0 if covariance.slopes is None else covariance.slopes.sqrt())
    return lambda points: torch.cos(points @ frequencies.T + phases) @ amplitudes + (points - 0.5) @ slopes
