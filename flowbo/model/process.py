"""One Gaussian process. BoTorch defines and fits it, and the search reads it through plain tensors."""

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
from flowbo.model.fitting import Priors
from flowbo.model.sample import Related, Sample, pooled
from flowbo.model.scaling import Scaling
from flowbo.model.terms import Structure
from flowbo.model.warp import Warp, likeliest_warp
from flowbo.pipeline.space import Array

_REFIT_GROWTH = 1.1
_RESTART_GROWTH = 1.6
_CHUNK_ELEMENTS = 1 << 16


class Process:
    """Takes and gives values in their own units. `memory` is what the next fit starts from, as JSON."""

    def __init__(
        self,
        inputs: Array,
        targets: Array,
        features: int,
        structure: Structure,
        priors: Priors,
        memory: Mapping[str, Any] | None = None,
        merit: Array | None = None,
        *,
        warp_depth: int = 0,
        related: Sequence[Related] = (),
    ) -> None:
        """`merit` ranks the observations, for when there are too many to keep.

        With a `warp_depth`, the process learns `warp`, and its values are those of the warped targets.
        """
        self.structure, self.priors, self._features = structure, priors, features
        kept = Sample.of(inputs, targets, merit, pools=priors.is_noisy and not priors.gamma).after(related)
        inputs, targets = pooled(related, inputs, targets)
        self.warp = Warp(**(memory or {}).get("warp", {}))
        is_wrongly_warped = self.warp.scale and not warp_depth
        if memory is None or is_wrongly_warped or not self._still_holds(memory, inputs, self.warp(targets)):
            self.warp = self._likeliest_warp(kept, memory, warp_depth) if warp_depth else Warp()
            memory = self._refit(inputs, self.warp(targets), kept, memory)
        self.memory = memory
        self._use(Scaling(**memory["scaling"]))
        self._log_jacobian, self._sample = float(self.warp.log_slopes(kept.targets).sum()), self._scaled(kept)
        self._inputs, self._targets, self._counts = map(torch.from_numpy, self._sample[:3])
        self.covariance, self._constant, self._noise = fitting.read_out(structure, memory["hyperparameters"])
        self._factorise()

    def to_botorch(self) -> SingleTaskGP:
        """This posterior as a BoTorch model, over `scale(inputs)` and in units of `spread` about `centre`."""
        inputs, targets = (part.repeat_interleave(self._counts.long(), 0) for part in (self._inputs, self._targets))
        model = fitting.define(inputs, targets, self.structure, self.priors, self.memory["hyperparameters"])
        return model.eval().requires_grad_(False)

    def scale(self, inputs: Tensor) -> Tensor:
        return ((inputs - self._offsets) / self._widths).clamp(-1e3, 1e3)

    def expect(self, inputs: Tensor) -> None:
        """Take inputs (n, d) as seen, as if each had given its posterior mean."""
        targets = (self.mean(inputs) - self.centre) / self.spread
        self._inputs = torch.cat([self._inputs, self.scale(inputs)])
        self._targets = torch.cat([self._targets, targets])
        self._counts = torch.cat([self._counts, torch.ones_like(targets)])
        self._factorise()

    def without(self, inputs: Tensor) -> Process:
        """A copy that has not seen its runs at these inputs (n, d). It keeps the hyperparameters."""
        is_kept = ~((self._inputs[:, None] - self.scale(inputs)).abs() < 1e-9).all(-1).any(-1)
        is_kept[: self._sample.hints] = True
        if is_kept.all() or not is_kept.any():
            return self
        other = copy(self)
        other._inputs, other._targets, other._counts = (
            self._inputs[is_kept],
            self._targets[is_kept],
            self._counts[is_kept],
        )
        other._factorise()
        return other

    def mean(self, inputs: Tensor) -> Tensor:
        """Inputs (..., d) to means (...)."""
        means = [cross @ self._weights for _, cross in self._crosses(inputs)]
        return self._unscale(torch.cat(means)).view(inputs.shape[:-1])

    def predict(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """Inputs (..., d) to the means and standard deviations (...) of the noise-free function."""
        means, variances = [], []
        for chunk, cross in self._crosses(inputs):
            means.append(cross @ self._weights)
            variances.append(self._variance(chunk, cross @ self._whitener))
        shape = inputs.shape[:-1]
        return self._unscale(torch.cat(means)).view(shape), (self.spread * torch.cat(variances).sqrt()).view(shape)

    def novelty(self, inputs: Tensor) -> Tensor:
        """Inputs (n, d) to weights (n,) that fall to 0 where a run would only repeat an observation.

        A deterministic stage's "noise" is fine detail. Runs that differ by less than it share it, so they
        cannot average it out.
        """
        if self.priors.is_noisy:
            return inputs.new_ones(len(inputs))
        points, variance = self.scale(inputs), self.covariance.variance
        nearest = (variance(self._inputs) - 2 * self.covariance(points, self._prepared))[:, self._sample.hints :].amin(
            -1
        )
        difference = (variance(points) + nearest).clamp_min(0)
        return difference / (difference + 4 * self._noise)

    def joint(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """Inputs (..., q, d) to means (..., q) and covariances (..., q, q)."""
        points = self.scale(inputs)
        cross = self.covariance(points, self._prepared)
        whitened = cross @ self._whitener
        covariance = self.covariance(points, self.covariance.prepare(points)) - whitened @ whitened.mT
        return self._unscale(cross @ self._weights), self.spread**2 * covariance

    def prior(self, inputs: Tensor) -> Tensor:
        """Inputs (q, d) to the covariance (q, q) of another function of this size, in which any input may matter."""
        hyperparameters = fitting.with_usual_lengthscales(self.structure, self.memory["hyperparameters"])
        points, covariance = self.scale(inputs), fitting.read_out(self.structure, hyperparameters)[0]
        return self.spread**2 * covariance(points, covariance.prepare(points))

    def correlation_with(self, inputs: Tensor, *, is_exact: bool = False) -> Callable[[Tensor], Tensor]:
        """For inputs (p, d), how an observation at each of (z, d) correlates with the function there: (z, p).

        An observation that `is_exact` has no noise.
        """
        points = self.scale(inputs)
        whitened = self.covariance(points, self._prepared) @ self._whitener
        deviation = self._variance(points, whitened).sqrt()
        prepared = self.covariance.prepare(points)

        def correlation(candidates: Tensor) -> Tensor:
            observed = self.scale(candidates)
            own = self.covariance(observed, self._prepared) @ self._whitener
            covariance = torch.addmm(self.covariance(observed, prepared), own, whitened.mT, alpha=-1)
            own_deviation = (self._variance(observed, own) + self._noise * (not is_exact)).sqrt()
            return (covariance / own_deviation[:, None] / deviation).clamp(-1, 1)

        return correlation

    def after(self, observed: Tensor, inputs: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The posterior at inputs (..., m, d) once there is an observation at `observed` (..., d).

        Returns the mean before it, the deviation after it, and the mean's change for each of its deviations.
        """
        points, own = self.scale(inputs), self.scale(observed).unsqueeze(-2)
        cross = self.covariance(points, self._prepared)
        whitened, own_whitened = cross @ self._whitener, self.covariance(own, self._prepared) @ self._whitener
        covariance = (self.covariance(points, self.covariance.prepare(own)) - whitened @ own_whitened.mT)[..., 0]
        slope = covariance / (self._variance(own, own_whitened) + self._noise).sqrt()
        deviation = (self._variance(points, whitened) - slope.square()).clamp_min(1e-12).sqrt()
        return self._unscale(cross @ self._weights), self.spread * deviation, self.spread * slope

    def path(self, prior: Callable[[Tensor], Tensor], rng: np.random.Generator) -> Callable[[Tensor], Tensor]:
        """Turn a function drawn from the prior into one drawn from the posterior, by Matheron's rule."""
        noise = torch.from_numpy(rng.normal(size=len(self._targets))) * (self._noise / self._counts).sqrt()
        weights = self._weights - self._whitener @ (self._whitener.mT @ (prior(self._inputs) + noise))

        def path(inputs: Tensor) -> Tensor:
            points = self.scale(inputs).reshape(-1, inputs.shape[-1])
            values = prior(points) + self.covariance(points, self._prepared) @ weights
            return self._unscale(values).view(inputs.shape[:-1])

        return path

    @property
    def bounds(self) -> Tensor:
        """(2, d): the inputs that scale to 0 and to 1."""
        return torch.stack([self._offsets, self._offsets + self._widths])

    @property
    def evidence(self) -> float:
        """The log probability of the observations and the hyperparameters, up to a constant."""
        misfit = (self._targets - self._constant) @ (self._weights / self._links) / 2
        likelihood = float((self._whitener.diagonal() / self._links / self.spread).log().sum() - misfit)
        likelihood -= self._sample.noise_surprise(self._noise)[0]
        return likelihood + self._log_jacobian - fitting.surprise(self.structure, self.memory["hyperparameters"])

    @property
    def misfit(self) -> float:
        """The typical error in predicting a run from the others, in standard deviations of the targets."""
        return float((self._weights * self._links / self._whitener.square().sum(1)).square().mean().sqrt())

    @property
    def noise(self) -> float:
        """The standard deviation of an observation about the function."""
        return self.spread * math.sqrt(self._noise)

    def _variance(self, points: Tensor, whitened: Tensor) -> Tensor:
        return (self.covariance.variance(points) - torch.linalg.vecdot(whitened, whitened)).clamp_min(1e-12)

    def _unscale(self, means: Tensor) -> Tensor:
        return means * self.spread + (self.centre + self.spread * self._constant)

    def _crosses(self, inputs: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """Scaled points (rows, d) and their covariance with the runs, in pieces that stay in the processor's cache."""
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

    def _scaled(self, sample: Sample) -> Sample:
        inputs, targets = self.scale(torch.from_numpy(sample.inputs)), self.warp(sample.targets) - self.centre
        scatter = sample.scatter / self.spread / self.spread
        return sample._replace(inputs=inputs.numpy(), targets=targets / self.spread, scatter=scatter)

    def _factorise(self) -> None:
        self._prepared = self.covariance.prepare(self._inputs)
        self._parts = [(part, part.prepare(self._inputs)) for part in self.covariance.split(self._features) or ()]
        self._links, kinship, offsets = map(torch.from_numpy, self._sample.kinship(len(self._inputs)))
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
        shape = f"{self.structure.description} {self.priors}"
        return xxhash.xxh3_64_hexdigest(shape.encode() + np.ascontiguousarray(inputs[:count]).tobytes())

    def _still_holds(self, memory: Mapping[str, Any], inputs: Array, targets: Array) -> bool:
        """Hyperparameters are kept until the data has grown by a tenth, or no longer fits their scale."""
        count, scaling = memory["count"], memory["scaling"]
        return bool(
            count <= len(targets) < count * _REFIT_GROWTH
            and memory["signature"] == self._signature(inputs, count)
            and abs(targets[:count].mean() - memory["mean"]) <= 0.2 * scaling["spread"]
            and np.abs(targets[count:] - scaling["centre"]).max(initial=0) <= 6 * scaling["spread"]
        )

    def _likeliest_warp(self, sample: Sample, memory: Mapping[str, Any] | None, depth: int) -> Warp:
        """Under the last fit's covariance. The fit that follows adapts to the warp, so the two improve in turn."""
        inputs, targets, (_, kinship, offsets) = sample.inputs, sample.targets, sample.kinship(len(sample.targets))
        self._use(Scaling.of(inputs, targets, self._features))
        points = self.scale(torch.from_numpy(inputs))
        if memory is not None and memory["kind"] == self._signature(inputs, 0):
            hyperparameters = memory["hyperparameters"]
        else:
            hyperparameters = fitting.prior_centres(points, self.structure, self.priors)
        covariance, _, noise = fitting.read_out(self.structure, hyperparameters)
        matrix = covariance(points, covariance.prepare(points)).numpy() * kinship + offsets
        return likeliest_warp(targets, matrix + noise * np.eye(len(points)), depth)

    def _refit(self, inputs: Array, targets: Array, kept: Sample, memory: Mapping[str, Any] | None) -> dict[str, Any]:
        scaling = Scaling.of(kept.inputs, self.warp(kept.targets), self._features)
        self._use(scaling)
        starts: list[fitting.Hyperparameters | None] = [None]
        restarted = len(targets)
        if memory is not None and memory["kind"] == self._signature(inputs, 0):
            # A warm start can stay in a poor mode for good, so now and then a cold one competes with it.
            if not memory["restarted"] <= len(targets) < memory["restarted"] * _RESTART_GROWTH:
                starts.insert(0, memory["hyperparameters"])
            else:
                starts, restarted = [memory["hyperparameters"]], memory["restarted"]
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
