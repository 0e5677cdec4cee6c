"""The covariance function: Matérn 5/2 terms over groups of inputs, plus a linear trend."""

from __future__ import annotations

import math
from dataclasses import dataclass
from itertools import compress
from typing import Any, TypeAlias

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from flowbo.model.terms import Link, Structure

Prepared: TypeAlias = tuple[Tensor, Tensor | None, Tensor]

_LOG2_E = math.log2(math.e)


class StageKernel(Kernel):
    """A sum of a term over all inputs and a term for each stage, which share one lengthscale per input.

    The stages of a pipeline often act almost independently. The terms let what was learned about one stage's
    parameters carry over to every setting of the others.
    """

    def __init__(self, structure: Structure) -> None:
        super().__init__()
        self.structure = structure
        terms, inputs = structure.members.shape
        self.log_lengthscales = torch.nn.Parameter(torch.zeros(inputs, dtype=torch.float64))
        self.log_weights = torch.nn.Parameter(torch.zeros(terms, dtype=torch.float64))
        self.log_slopes = torch.nn.Parameter(torch.zeros(inputs, dtype=torch.float64))

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **_: Any) -> Tensor:
        covariance = Covariance.of(self.structure, self.log_lengthscales, self.log_weights, self.log_slopes)
        if diag:
            return covariance(x1.unsqueeze(-2), covariance.prepare(x2.unsqueeze(-2)))[..., 0, 0]
        return covariance(x1, covariance.prepare(x2))


@dataclass(frozen=True)
class Covariance:
    """The kernel at fixed hyperparameters, on plain tensors. `scales` is (terms, inputs), and `links` are by term."""

    scales: Tensor
    weights: Tensor
    slopes: Tensor | None
    links: tuple[Link | None, ...]

    @classmethod
    def of(cls, structure: Structure, log_lengthscales: Tensor, log_weights: Tensor, log_slopes: Tensor) -> Covariance:
        slopes = torch.from_numpy(structure.trend) * log_slopes.exp() if structure.trend.any() else None
        scales = torch.from_numpy(structure.members) * (5**0.5 * torch.exp(-log_lengthscales))
        return cls(scales, log_weights.exp(), slopes, structure.links)

    def prepare(self, points: Tensor) -> Prepared:
        """The part of the work that depends only on the second argument, points (..., m, inputs)."""
        squares = self.scales.square()
        columns = points.unsqueeze(-3).mT
        weighted = squares.unsqueeze(-1) * columns
        norms = (weighted * columns).sum(-2, keepdim=True)
        # A squared distance is then one product with [x, x², 1].
        factors = torch.cat([-2 * weighted, squares.unsqueeze(-1).expand_as(weighted), norms], -2)
        return factors, None if self.slopes is None else (self.slopes * (points - 0.5)).mT, points

    def __call__(self, points: Tensor, prepared: Prepared) -> Tensor:
        """The covariance (..., n, m) of points (..., n, inputs) with the prepared ones."""
        factors, trend, others = prepared
        powers = torch.cat([points, points.square(), points.new_ones(*points.shape[:-1], 1)], -1)
        squared = powers.unsqueeze(-3) @ factors
        shared = {link: link(points.unsqueeze(-2), others.unsqueeze(-3)) for link in set(self.links) if link}
        if squared.requires_grad:
            distance = squared.clamp_min(1e-20).sqrt()
            terms = ((1 + distance + squared / 3) * torch.exp(-distance) * self.weights[:, None, None]).unbind(-3)
            linked = [term * shared[link] if link else term for term, link in zip(terms, self.links, strict=True)]
            return torch.stack(linked).sum(0) + (0 if trend is None else (points - 0.5) @ trend)
        # Most of a decision is spent here. NumPy's root and torch's exp2 are the quickest of their kinds.
        distance = torch.from_numpy(np.sqrt(squared.abs_().numpy()))
        polynomials = torch.add(distance, squared, alpha=1 / 3, out=squared).add_(1).unbind(-3)
        decays = distance.mul_(-_LOG2_E).exp2_().unbind(-3)
        total = torch.zeros_like(decays[0]) if trend is None else (points - 0.5) @ trend
        for polynomial, decay, weight, link in zip(polynomials, decays, self.weights.tolist(), self.links, strict=True):
            total.addcmul_(polynomial.mul_(shared[link]) if link else polynomial, decay, value=weight)
        return total

    def split(self, features: int) -> tuple[Covariance, Covariance] | None:
        """The terms that see only the first inputs, and the others, if there are both."""
        is_varying = self.scales[:, features:].any(1)
        if is_varying.all() or not is_varying.any():
            return None
        return self._part(~is_varying, None), self._part(is_varying, self.slopes)

    def variance(self, points: Tensor) -> Tensor:
        total = self.weights.sum()
        for link in filter(None, dict.fromkeys(self.links)):
            total = total + self.weights[[other == link for other in self.links]].sum() * (link(points, points) - 1)
        return total if self.slopes is None else total + (points - 0.5).square() @ self.slopes

    def _part(self, is_kept: Tensor, slopes: Tensor | None) -> Covariance:
        links = tuple(compress(self.links, is_kept.tolist()))
        return Covariance(self.scales[is_kept], self.weights[is_kept], slopes, links)
