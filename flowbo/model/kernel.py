"""The covariance function of a node's process: Matérn 5/2 terms over groups of inputs, plus a linear trend.

The stages of a pipeline often act almost independently. So beside a term over all inputs there is one for each stage,
which lets what was learned about its parameters carry over to every setting of the others.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Any, TypeAlias

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from flowbo.model.features import ENCODINGS, Coupling, Features, Term
from flowbo.model.layout import NodeLayout
from flowbo.pipeline.space import Array

# The factors of the squared distances, the factors of the trend, and the points themselves.
Prepared: TypeAlias = tuple[Tensor, Tensor | None, Tensor]

_LOG2_E = math.log2(math.e)
_FOURIER_FEATURES = 512
_MAX_STAGE_TERMS = 6
# The centres of the priors on log variances, for standardised targets.
_STAGE_WEIGHT = -1.0
_METRIC_WEIGHT, _METRIC_SLOPE = -1.5, 2.0
# Where there are metrics, the parameters behind them are expected to add little. The data can overrule that.
_BEHIND_METRICS = -2.0


class Structure:
    """The form of a kernel over d inputs, without its hyperparameters: a sum of terms and a linear trend.

    Attributes:
        members: Each term's stretch of the inputs (terms, d), which is 0 for an input that it ignores.
        trend: Marks the inputs (d,) that have a linear trend.
        log_weights: The centres of the priors on the terms' log variances (terms,).
        log_slopes: The centres of the priors on the trend's log variances (d,).
        description: Text that is equal for equal structures. It is part of the signature of a stored fit.
    """

    def __init__(self, terms: Sequence[Term], trend: Array, log_slopes: Array) -> None:
        stretches, weights, self.couplings = zip(*terms, strict=True)
        parts = [np.array(part, float) for part in (stretches, trend, weights, log_slopes)]
        self.members, self.trend, self.log_weights, self.log_slopes = parts
        self.description = f"{[part.tolist() for part in parts]} {self.couplings}"


def single_term(size: int) -> Structure:
    """Return the structure with one Matérn term over `size` inputs, and no trend."""
    return Structure([Term(np.ones(size), 0.0)], np.zeros(size), np.zeros(size))


def node_structures(name: str, layout: NodeLayout, features: Features, *, is_single: bool) -> list[Structure]:
    """Return the structure over all of a node's inputs and, if some are metrics, a rival that ignores those.

    With `is_single` there is only one term, as in the model of Buathong et al. (2024).
    """
    space, upstream = features.space, layout.upstream
    positions = [space.index[column] for column in layout.columns for _ in features.indices([column])]
    if is_single or not (positions or upstream):
        return [single_term(max(len(positions) + len(upstream), 1))]

    # These have an entry for each input: first the features, then the upstream signals.
    encodings = [features.encodings[position] for position in positions]
    owners = np.array([space.columns[position].node for position in positions] + [signal.node for signal in upstream])
    roles = np.array([space.roles[position] for position in positions] + ["upstream"] * len(upstream))
    is_metric = np.array([False] * len(positions) + [signal.is_metric for signal in upstream])
    is_used = np.array([encoding.is_distance for encoding in encodings] + [True] * len(upstream))
    is_setting = np.isin(roles, ["setting", "upstream"]) & ~is_metric

    # A lone stage has no additive term but a trend. Beside other additive terms, one in parameters hurts.
    is_lone = name in space.pipeline.ends and len(set(owners[is_used])) == 1
    has_own_trend = is_lone and all(encoding.allows_trend for encoding in encodings)
    trend = is_used & ((roles == "upstream") | has_own_trend)
    log_slopes = np.where(is_metric, _METRIC_SLOPE - np.log(max(is_metric.sum(), 1)), 0.0)

    def structure(*, has_metrics: bool) -> Structure:
        terms = _stage_terms(name, owners, is_used, is_metric, has_metrics=has_metrics)
        for role in ENCODINGS:
            if (own := roles == role).any():
                terms = encodings[own.argmax()].with_terms(terms, own, is_setting)
        return Structure(terms, trend & (has_metrics | ~is_metric), log_slopes)

    if 0 < is_metric.sum() < is_used.sum():
        return [structure(has_metrics=True), structure(has_metrics=False)]
    return [structure(has_metrics=bool(is_metric.any()))]


def _stage_terms(name: str, owners: Array, is_used: Array, is_metric: Array, *, has_metrics: bool) -> list[Term]:
    """Return a term over all the used inputs of the node `name`, and one for each stage that `owners` (d,) names.

    Metrics stay out of those, so that a poor one cannot spoil them, and get a term of their own.
    """
    behind = _BEHIND_METRICS if has_metrics else 0.0
    is_main = is_used & ~is_metric
    terms = []
    if is_main.any() or not has_metrics:
        terms.append(Term(is_main, behind))
    stages = list(dict.fromkeys(owners[is_main]))
    if len(stages) > 1:
        for group in np.array_split(stages, min(len(stages), _MAX_STAGE_TERMS)):
            terms.append(Term(np.isin(owners, group) & is_main, _STAGE_WEIGHT + behind * (name not in group)))
    if has_metrics:
        terms.append(Term(is_metric | (is_used & (owners == name)), _METRIC_WEIGHT))
    return terms


class StageKernel(Kernel):
    """A `Structure` as a GPyTorch kernel. Its terms share one lengthscale for each input."""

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
    """A kernel at fixed hyperparameters, on plain tensors.

    `scales` (terms, d) multiplies the inputs, `weights` (terms,) has the terms' variances, and `slopes` (d,) has the
    trend's, if there is one.
    """

    scales: Tensor
    weights: Tensor
    slopes: Tensor | None
    couplings: tuple[Coupling | None, ...]

    @classmethod
    def of(cls, structure: Structure, log_lengthscales: Tensor, log_weights: Tensor, log_slopes: Tensor) -> Covariance:
        slopes = torch.from_numpy(structure.trend) * log_slopes.exp() if structure.trend.any() else None
        scales = torch.from_numpy(structure.members) * (5**0.5 * torch.exp(-log_lengthscales))
        return cls(scales, log_weights.exp(), slopes, structure.couplings)

    def prepare(self, points: Tensor) -> Prepared:
        """Do the part of the work that depends only on the kernel's second argument, points (..., m, d)."""
        squares = self.scales.square()
        columns = points.unsqueeze(-3).mT
        weighted = squares.unsqueeze(-1) * columns
        norms = (weighted * columns).sum(-2, keepdim=True)
        # A squared distance is then one product with [x, x², 1].
        factors = torch.cat([-2 * weighted, squares.unsqueeze(-1).expand_as(weighted), norms], -2)
        return factors, None if self.slopes is None else (self.slopes * (points - 0.5)).mT, points

    def __call__(self, points: Tensor, prepared: Prepared) -> Tensor:
        """Return the covariance (..., n, m) of points (..., n, d) with the m points that were `prepared`."""
        factors, trend, others = prepared
        powers = torch.cat([points, points.square(), points.new_ones(*points.shape[:-1], 1)], -1)
        squared = powers.unsqueeze(-3) @ factors
        shared = {
            coupling: coupling(points.unsqueeze(-2), others.unsqueeze(-3))
            for coupling in set(self.couplings)
            if coupling
        }
        if squared.requires_grad:
            distance = squared.clamp_min(1e-20).sqrt()
            terms = ((1 + distance + squared / 3) * torch.exp(-distance) * self.weights[:, None, None]).unbind(-3)
            coupled = [
                term * shared[coupling] if coupling else term
                for term, coupling in zip(terms, self.couplings, strict=True)
            ]
            return torch.stack(coupled).sum(0) + (0 if trend is None else (points - 0.5) @ trend)
        # Most of a decision is spent here. NumPy's root and torch's exp2 are the quickest of their kinds.
        distance = torch.from_numpy(np.sqrt(squared.abs_().numpy()))
        polynomials = torch.add(distance, squared, alpha=1 / 3, out=squared).add_(1).unbind(-3)
        decays = distance.mul_(-_LOG2_E).exp2_().unbind(-3)
        total = torch.zeros_like(decays[0]) if trend is None else (points - 0.5) @ trend
        for polynomial, decay, weight, coupling in zip(
            polynomials, decays, self.weights.tolist(), self.couplings, strict=True
        ):
            total.addcmul_(polynomial.mul_(shared[coupling]) if coupling else polynomial, decay, value=weight)
        return total

    def split(self, features: int) -> tuple[Covariance, Covariance] | None:
        """Return the terms that see only the first `features` inputs and the rest, or None if either is empty."""
        is_varying = self.scales[:, features:].any(1)
        if is_varying.all() or not is_varying.any():
            return None
        return self._part(~is_varying, None), self._part(is_varying, self.slopes)

    def variance(self, points: Tensor) -> Tensor:
        """Return the prior variance at points (..., d), in a shape that broadcasts to (...)."""
        total = self.weights.sum()
        for coupling in filter(None, dict.fromkeys(self.couplings)):
            weight = self.weights[[other == coupling for other in self.couplings]].sum()
            total = total + weight * (coupling(points, points) - 1)
        return total if self.slopes is None else total + (points - 0.5).square() @ self.slopes

    def draw_function(self, rng: np.random.Generator) -> Callable[[Tensor], Tensor]:
        """Draw a function from the prior by random Fourier features. It maps points (n, d) to values (n,)."""
        (terms, size), count = self.scales.shape, _FOURIER_FEATURES
        # The spectrum of a Matérn 5/2 kernel is Student's t with five degrees of freedom.
        spectrum = rng.normal(size=(terms, count, size)) / np.sqrt(rng.chisquare(5, (terms, count, 1)))
        frequencies = (torch.from_numpy(spectrum) * self.scales[:, None]).flatten(0, 1)
        phases = torch.from_numpy(rng.uniform(0, 2 * np.pi, terms * count))
        amplitudes = torch.from_numpy(rng.normal(size=(terms, count))) * (2 * self.weights[:, None] / count).sqrt()
        slopes = torch.from_numpy(rng.normal(size=size)) * (0 if self.slopes is None else self.slopes.sqrt())
        return lambda points: (
            torch.cos(points @ frequencies.T + phases) @ amplitudes.flatten() + (points - 0.5) @ slopes
        )

    def _part(self, is_kept: Tensor, slopes: Tensor | None) -> Covariance:
        couplings = tuple(compress(self.couplings, is_kept.tolist()))
        return Covariance(self.scales[is_kept], self.weights[is_kept], slopes, couplings)
