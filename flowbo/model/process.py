"""The Gaussian process of one signal. BoTorch defines and fits it, and the search reads it through plain tensors."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from copy import copy
from dataclasses import asdict
from typing import Any

import numpy as np
import torch
import xxhash
from botorch.models import SingleTaskGP
from torch import Tensor

from flowbo.model import fitting
from flowbo.model.fit_data import FitData, RelatedHints, after_hints
from flowbo.model.fitting import Priors
from flowbo.model.kernel import Structure
from flowbo.model.scaling import Scaling, Warp, likeliest_warp
from flowbo.pipeline.space import Array

# By what factor the data must grow before the hyperparameters are fitted again, and before that starts afresh.
_REFIT_GROWTH = 1.1
_RESTART_GROWTH = 1.6
_CHUNK_ELEMENTS = 1 << 16


class Process:
    """A Gaussian process that is fitted to inputs (n, d) and targets (n,), and takes and gives their own units.

    Args:
        features: How many of the inputs are features, on the unit interval. The rest are upstream signals.
        memory: The `memory` of an earlier fit, whose hyperparameters are kept or serve as a start.
        standing: Ranks the runs (n,), for when there are too many to keep.
        warp_depth: If it is not 0, the process learns a `warp`, and its values are those of the warped targets.
        related: Hints to learn from beside the runs.
        errors: Each run's known standard error (n,), or NaN, if some have one. They rule out a warp.

    Attributes:
        memory: What the next fit starts from, as JSON. The journal stores it.
    """

    def __init__(
        self,
        inputs: Array,
        targets: Array,
        features: int,
        structure: Structure,
        priors: Priors,
        memory: Mapping[str, Any] | None = None,
        standing: Array | None = None,
        *,
        warp_depth: int = 0,
        related: Sequence[RelatedHints] = (),
        errors: Array | None = None,
    ) -> None:
        self.structure, self.priors, self._features, self._has_errors = structure, priors, features, errors is not None
        pools_repeats = priors.is_noisy and not priors.gamma
        kept = FitData.of(inputs, targets, standing, errors, pools_repeats=pools_repeats).with_hints(related)
        inputs, targets = after_hints(related, inputs, targets)
        self.warp = Warp(**(memory or {}).get("warp", {}))
        is_wrongly_warped = self.warp.scale and not warp_depth
        if memory is None or is_wrongly_warped or not self._still_holds(memory, inputs, self.warp(targets)):
            self.warp = self._likeliest_warp(kept, memory, warp_depth) if warp_depth else Warp()
            memory = self._refit(inputs, self.warp(targets), kept, memory)
        self.memory = memory
        self._use(Scaling(**memory["scaling"]))
        self._log_jacobian = float(self.warp.log_slopes(kept.targets).sum())
        self._data = self._scaled(kept)
        self._inputs, self._targets, self._counts = map(torch.from_numpy, self._data[:3])
        self.covariance, self._constant, self._noise = fitting.read_out(structure, memory["hyperparameters"])
        self._factorise()

    def to_botorch(self) -> SingleTaskGP:
        """Return this posterior as a BoTorch model, over `scale(inputs)` and in units of `spread` about `centre`.

        It gives all runs the same noise, even if some have errors of their own.
        """
        repeats = 1 if self._has_errors else self._counts.long()
        inputs, targets = (part.repeat_interleave(repeats, 0) for part in (self._inputs, self._targets))
        model = fitting.define(inputs, targets, self.structure, self.priors, self.memory["hyperparameters"])
        return model.eval().requires_grad_(False)

    def scale(self, inputs: Tensor) -> Tensor:
        """Turn inputs (..., d) into the points (..., d) that the kernel sees."""
        return ((inputs - self._offsets) / self._widths).clamp(-1e3, 1e3)

    def expect(self, inputs: Tensor) -> None:
        """Condition on inputs (n, d) in place, as if each had given its posterior mean."""
        targets = (self.mean(inputs) - self.centre) / self.spread
        self._inputs = torch.cat([self._inputs, self.scale(inputs)])
        self._targets = torch.cat([self._targets, targets])
        self._counts = torch.cat([self._counts, torch.ones_like(targets)])
        self._factorise()

    def without(self, inputs: Tensor) -> Process:
        """Return a process with the same hyperparameters that has not seen the runs at these inputs (n, d)."""
        is_equal = ((self._inputs[:, None] - self.scale(inputs)).abs() < 1e-9).all(-1)
        is_kept = ~is_equal.any(-1)
        is_kept[: self._data.hint_count] = True
        if is_kept.all() or not is_kept.any():
            return self
        other = copy(self)
        other._inputs = self._inputs[is_kept]
        other._targets = self._targets[is_kept]
        other._counts = self._counts[is_kept]
        other._factorise()
        return other

    def mean(self, inputs: Tensor) -> Tensor:
        """Return the posterior means (...) at inputs (..., d)."""
        means = [cross @ self._weights for _, cross in self._crosses(inputs)]
        return self._unscale(torch.cat(means)).view(inputs.shape[:-1])

    def predict(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """Return the means (...) and standard deviations (...) of the noise-free function at inputs (..., d)."""
        means, variances = [], []
        for chunk, cross in self._crosses(inputs):
            means.append(cross @ self._weights)
            variances.append(self._variance(chunk, cross @ self._whitener))
        shape = inputs.shape[:-1]
        return self._unscale(torch.cat(means)).view(shape), (self.spread * torch.cat(variances).sqrt()).view(shape)

    def novelty(self, inputs: Tensor) -> Tensor:
        """Return weights (n,) for inputs (n, d), which fall to 0 where a run would only repeat an earlier one.

        A deterministic stage's "noise" is fine detail. Runs that differ by less than it share it, so they cannot
        average it out.
        """
        if self.priors.is_noisy:
            return inputs.new_ones(len(inputs))
        points, variance = self.scale(inputs), self.covariance.variance
        # The prior variance of the difference from a run is k(x, x) + k(r, r) - 2 k(x, r).
        by_run = variance(self._inputs) - 2 * self.covariance(points, self._prepared)
        difference = (variance(points) + by_run[:, self._data.hint_count :].amin(-1)).clamp_min(0)
        return difference / (difference + 4 * self._noise)

    def joint(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """Return the means (..., q) and covariances (..., q, q) of the function at inputs (..., q, d)."""
        points = self.scale(inputs)
        cross = self.covariance(points, self._prepared)
        whitened = cross @ self._whitener
        covariance = self.covariance(points, self.covariance.prepare(points)) - whitened @ whitened.mT
        return self._unscale(cross @ self._weights), self.spread**2 * covariance

    def prior_covariance(self, inputs: Tensor) -> Tensor:
        """Return the covariance (q, q) at inputs (q, d) of an unrelated function of this one's size.

        It has the usual lengthscales, since any input may matter to it.
        """
        hyperparameters = fitting.with_usual_lengthscales(self.structure, self.memory["hyperparameters"])
        points, covariance = self.scale(inputs), fitting.read_out(self.structure, hyperparameters)[0]
        return self.spread**2 * covariance(points, covariance.prepare(points))

    def correlation_with(self, inputs: Tensor, *, is_exact: bool = False) -> Callable[[Tensor], Tensor]:
        """Return a function that tells how runs correlate with the function's values at inputs (p, d).

        It maps the runs' inputs (z, d) to posterior correlations (z, p). A run that `is_exact` has no noise.
        """
        points = self.scale(inputs)
        whitened = self.covariance(points, self._prepared) @ self._whitener
        deviation = self._variance(points, whitened).sqrt()
        prepared = self.covariance.prepare(points)
        noise = 0.0 if is_exact else self._noise

        def correlation(candidates: Tensor) -> Tensor:
            observed = self.scale(candidates)
            own = self.covariance(observed, self._prepared) @ self._whitener
            covariance = torch.addmm(self.covariance(observed, prepared), own, whitened.mT, alpha=-1)
            own_deviation = (self._variance(observed, own) + noise).sqrt()
            return (covariance / own_deviation[:, None] / deviation).clamp(-1, 1)

        return correlation

    def after_observing(self, observed: Tensor, inputs: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the posterior at inputs (..., m, d) once there is a run at `observed` (..., d).

        The parts are each (..., m): the mean before the run, the deviation after it, and how far the mean moves for
        each standard deviation by which the run exceeds its prediction.
        """
        points, own = self.scale(inputs), self.scale(observed).unsqueeze(-2)
        cross = self.covariance(points, self._prepared)
        whitened, own_whitened = cross @ self._whitener, self.covariance(own, self._prepared) @ self._whitener
        covariance = (self.covariance(points, self.covariance.prepare(own)) - whitened @ own_whitened.mT)[..., 0]
        slope = covariance / (self._variance(own, own_whitened) + self._noise).sqrt()
        deviation = (self._variance(points, whitened) - slope.square()).clamp_min(1e-12).sqrt()
        return self._unscale(cross @ self._weights), self.spread * deviation, self.spread * slope

    def draw_function(self, rng: np.random.Generator) -> Callable[[Tensor], Tensor]:
        """Draw a whole function from the posterior, which maps inputs (..., d) to values (...).

        One is drawn from the prior, and then corrected at the runs by Matheron's rule.
        """
        prior = self.covariance.draw_function(rng)
        noise = torch.from_numpy(rng.normal(size=len(self._targets))) * (self._noise / self._counts).sqrt()
        weights = self._weights - self._whitener @ (self._whitener.mT @ (prior(self._inputs) + noise))

        def function(inputs: Tensor) -> Tensor:
            points = self.scale(inputs).reshape(-1, inputs.shape[-1])
            values = prior(points) + self.covariance(points, self._prepared) @ weights
            return self._unscale(values).view(inputs.shape[:-1])

        return function

    @property
    def bounds(self) -> Tensor:
        """The inputs (2, d) that scale to 0 and to 1."""
        return torch.stack([self._offsets, self._offsets + self._widths])

    @property
    def evidence(self) -> float:
        """The log probability of the data and the hyperparameters, up to a constant."""
        misfit = (self._targets - self._constant) @ (self._weights / self._links) / 2
        likelihood = float((self._whitener.diagonal() / self._links / self.spread).log().sum() - misfit)
        likelihood -= self._data.noise_surprise(self._noise)[0]
        return likelihood + self._log_jacobian - fitting.surprise(self.structure, self.memory["hyperparameters"])

    @property
    def misfit(self) -> float:
        """The typical error in predicting a run from the others, in standard deviations of the targets."""
        return float((self._weights * self._links / self._whitener.square().sum(1)).square().mean().sqrt())

    @property
    def noise(self) -> float:
        """The standard deviation of a run's value about the function."""
        return self.spread * math.sqrt(self._noise)

    def _variance(self, points: Tensor, whitened: Tensor) -> Tensor:
        """Return the posterior variance (...) at scaled points (..., d), given their whitened covariance (..., n)."""
        return (self.covariance.variance(points) - torch.linalg.vecdot(whitened, whitened)).clamp_min(1e-12)

    def _unscale(self, means: Tensor) -> Tensor:
        """Turn posterior means about the constant into the targets' units."""
        return means * self.spread + (self.centre + self.spread * self._constant)

    def _crosses(self, inputs: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """Yield scaled points (rows, d) and their covariance (rows, n) with the data, in pieces.

        A piece is small enough to stay in the processor's cache.
        """
        rows = max(_CHUNK_ELEMENTS // (len(self._targets) * len(self.structure.members)), 128)
        points, width = self.scale(inputs), inputs.shape[-1]
        if not self._parts or inputs.dim() != 4 or inputs.shape[1] == 1 or inputs.requires_grad:
            for chunk in points.reshape(-1, width).split(rows):
                yield chunk, self.covariance(chunk, self._prepared)
            return
        # In the network's (designs, samples, points, d), the terms over parameters alone are the same for a design.
        (fixed, for_fixed), (varying, for_varying) = self._parts
        designs = max(rows // inputs.shape[1:3].numel(), 1)
        shared = fixed(points[:, 0, 0], for_fixed).unsqueeze(1)
        for group, own in zip(points.split(designs), shared.split(designs), strict=True):
            chunk = group.reshape(-1, width)
            cross = varying(chunk, for_varying)
            cross.view(len(group), -1, len(self._targets)).add_(own)
            yield chunk, cross

    def _use(self, scaling: Scaling) -> None:
        self.centre, self.spread = scaling.centre, scaling.spread
        self._offsets = torch.tensor(scaling.offsets, dtype=torch.float64)
        self._widths = torch.tensor(scaling.widths, dtype=torch.float64)

    def _scaled(self, data: FitData) -> FitData:
        inputs, targets = self.scale(torch.from_numpy(data.inputs)), self.warp(data.targets) - self.centre
        scatter = data.scatter / self.spread / self.spread
        return data._replace(inputs=inputs.numpy(), targets=targets / self.spread, scatter=scatter)

    def _factorise(self) -> None:
        """Work out the whitener (n, n) and the weights (n,), which every prediction multiplies by."""
        self._prepared = self.covariance.prepare(self._inputs)
        self._parts = [(part, part.prepare(self._inputs)) for part in self.covariance.split(self._features) or ()]
        self._links, kinship, offsets = map(torch.from_numpy, self._data.kinship(len(self._inputs)))
        covariance = self.covariance(self._inputs, self._prepared) * kinship + offsets
        identity = torch.eye(len(covariance), dtype=torch.float64)
        for jitter in (0, 1e-5, 1e-3, 1e-1, 1e3):
            factor, failed = torch.linalg.cholesky_ex(covariance + (self._noise / self._counts + jitter) * identity)
            if not failed:
                break
        whitener = torch.linalg.solve_triangular(factor, identity, upper=False).mT
        # A hint's covariance with today's function is the kernel's times its link, which these two then supply.
        self._whitener = self._links[:, None] * whitener
        self._weights = self._whitener @ (whitener.mT @ (self._targets - self._constant))

    def _signature(self, inputs: Array, count: int) -> str:
        """Return a hash of the kernel, the priors and the first `count` inputs, by which a stored fit is known."""
        shape = f"{self.structure.description} {self.priors}"
        return xxhash.xxh3_64_hexdigest(shape.encode() + np.ascontiguousarray(inputs[:count]).tobytes())

    def _still_holds(self, memory: Mapping[str, Any], inputs: Array, targets: Array) -> bool:
        """Say whether a stored fit can be kept: the data has grown by under a tenth, and still fits its scale."""
        count, scaling = memory["count"], memory["scaling"]
        return bool(
            count <= len(targets) < count * _REFIT_GROWTH
            and memory["signature"] == self._signature(inputs, count)
            and abs(targets[:count].mean() - memory["mean"]) <= 0.2 * scaling["spread"]
            and np.abs(targets[count:] - scaling["centre"]).max(initial=0) <= 6 * scaling["spread"]
        )

    def _likeliest_warp(self, data: FitData, memory: Mapping[str, Any] | None, depth: int) -> Warp:
        """Choose the warp under the last fit's covariance. The next fit adapts to it, so both improve in turn."""
        inputs, targets = data.inputs, data.targets
        _, kinship, offsets = data.kinship(len(targets))
        self._use(Scaling.of(inputs, targets, self._features))
        points = self.scale(torch.from_numpy(inputs))
        if memory is not None and memory["kind"] == self._signature(inputs, 0):
            hyperparameters = memory["hyperparameters"]
        else:
            hyperparameters = fitting.prior_centres(points, self.structure, self.priors)
        covariance, _, noise = fitting.read_out(self.structure, hyperparameters)
        matrix = covariance(points, covariance.prepare(points)).numpy() * kinship + offsets
        return likeliest_warp(targets, matrix + noise * np.eye(len(points)), depth)

    def _refit(self, inputs: Array, targets: Array, kept: FitData, memory: Mapping[str, Any] | None) -> dict[str, Any]:
        """Fit the hyperparameters to the `kept` part of the data, and return the new `memory`."""
        scaling = Scaling.of(kept.inputs, self.warp(kept.targets), self._features)
        self._use(scaling)
        starts: list[fitting.Hyperparameters | None] = [None]
        restarted = len(targets)
        if memory is not None and memory["kind"] == self._signature(inputs, 0):
            # A warm start can stay in a poor mode for good, so now and then a cold one competes with it.
            if memory["restarted"] <= len(targets) < memory["restarted"] * _RESTART_GROWTH:
                starts, restarted = [memory["hyperparameters"]], memory["restarted"]
            else:
                starts = [memory["hyperparameters"], None]
        hyperparameters = fitting.fit(self._scaled(kept), self.structure, self.priors, starts)
        return {
            "kind": self._signature(inputs, 0),
            "signature": self._signature(inputs, len(targets)),
            "count": len(targets),
            "mean": float(targets.mean()),
            "restarted": restarted,
            "scaling": asdict(scaling),
            "hyperparameters": hyperparameters,
            "warp": asdict(self.warp),
        }
