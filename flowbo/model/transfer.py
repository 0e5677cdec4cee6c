"""Works out how closely each source of hints agrees with today's runs, and puts its values in today's units.

A source's function is `offset + link * today's + a part of its own`, as in Kennedy and O'Hagan (2000).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from scipy.special import logsumexp

from flowbo.model.process import Process
from flowbo.model.scaling import Fence
from flowbo.pipeline.space import Array

# The links that are weighed, and their prior chances.
_LINKS, _CHANCES = np.array([0.0, 0.6, 0.85, 0.95, 0.99]), np.array([0.1, 0.15, 0.25, 0.25, 0.25])
# A source that is linked more loosely than this would only mislead the fit.
LEAST_LINK = 0.3
# The logarithm of today's unit in the source's is near 0 after most edits. It may be anything.
_NEAR, _FAR, _CHANCE_OF_FAR = 0.7, 8.0, 0.05
_SCALE_STEPS = np.linspace(-3, 3, 25)
_LATEST = 32
_OFFSET_VARIANCE = 100.0


class Relation(NamedTuple):
    """How a source of hints compares with today's runs. Calling it puts the source's values in today's units.

    `link` is the correlation of the two functions. The source's value `theirs` is `ours` today, and each of its units
    is `scale` of today's.
    """

    link: float
    theirs: float
    ours: float
    scale: float

    def __call__(self, values: Array) -> Array:
        return self.ours + self.scale * (values - self.theirs)


def relate(source: Process, fence: Fence, inputs: Array, targets: Array) -> Relation:
    """Return how a source compares with today's inputs (n, d) and targets (n,).

    `source` is a process that was fitted to the source's values behind the `fence`. The link and the scale are means
    over a grid, weighed by how well each pair explains today's latest runs.
    """
    points, targets = torch.from_numpy(inputs[-_LATEST:]), targets[-_LATEST:]
    mean, doubt = (part.numpy() for part in source.joint(points))
    theirs, ours = float(mean.mean()), float(np.median(targets))
    own = source.prior_covariance(points).numpy()
    if not (spread := float(np.ptp(targets))):
        return Relation(float(_LINKS @ _CHANCES), theirs, ours, 1.0)
    # The log scales that are weighed: some near 0, and some near the ratio of the two spreads.
    logs = np.concatenate([_SCALE_STEPS * _NEAR, np.log(spread / source.spread) + _SCALE_STEPS])
    logs.sort()
    values, slopes = _transformed(fence, theirs, targets - ours, logs, source.spread)
    rest = source.noise**2 * np.eye(len(targets)) + _OFFSET_VARIANCE * source.spread**2
    evidence = np.empty((len(_LINKS), len(logs)))
    for row, link in enumerate(_LINKS):
        residuals = values - link * mean - (1 - link) * mean.mean()
        evidence[row] = _log_density(residuals, link**2 * doubt + (1 - link**2) * own + rest)
    near, far = (-np.square(logs / width) / 2 - np.log(width) for width in (_NEAR, _FAR))
    prior = np.logaddexp(near + np.log1p(-_CHANCE_OF_FAR), far + np.log(_CHANCE_OF_FAR))
    evidence += np.log(_CHANCES)[:, None] + slopes + prior + np.log(np.gradient(logs) + 1e-12)
    weights = np.exp(evidence - logsumexp(evidence))
    return Relation(float(weights.sum(1) @ _LINKS), theirs, ours, float(np.exp(weights.sum(0) @ logs)))


def _transformed(fence: Fence, anchor: float, gaps: Array, logs: Array, unit: float) -> tuple[Array, Array]:
    """Return today's values (scales, n) as the source's process sees them, and the log Jacobian (scales,) of that.

    `gaps` (n,) are their distances from the value that matches the source's `anchor`. One value is spent on finding the
    anchor, so it does not count toward the Jacobian.
    """
    raw, nudge = anchor + gaps / np.exp(logs)[:, None], 1e-6 * unit
    values = fence(raw)
    slopes = np.log(np.maximum((fence(raw + nudge) - values) / nudge, 1e-12))
    return values, slopes.sum(1) - (len(gaps) - 1) * logs


def _log_density(residuals: Array, covariance: Array) -> Array:
    """Return the log density (rows,) of residuals (rows, n) under a centred normal, up to a constant."""
    variances, axes = np.linalg.eigh(covariance)
    variances = np.maximum(variances, 1e-12 * variances.max())
    return -(np.square(residuals @ axes) / variances).sum(1) / 2 - np.log(variances).sum() / 2
