"""How a fit's residuals change with its parameters, how well the runs fix that, and the errors that follow.

The covariance of a least-squares fit is the inverse of JᵀJ, where J has the slopes of the residuals (Bates and Watts,
1988). Here the slopes are a model's, so each direction is also checked against the model's doubt about them.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy.linalg import eigh, null_space
from scipy.sparse.csgraph import connected_components

from flowbo.model.misfit import Misfit
from flowbo.pipeline.space import Array

_STEP, _DRAWS = 5e-4, 4
# A slope is known if the doubt about it is under this share of it. Differences are never more exact than the floor.
_KNOWN, _KNOWN_UNDER_NOISE, _FLOOR = 0.1, 0.25, 1e-7
# The model is often too sure of itself, so a slope is worth one more run until the doubt is under this share.
_SURE = 0.025
# The data say nothing of a direction whose error spans so many ranges, or whose slope is lost in the doubt and is this
# share of its parameters'. That share is larger for data that scatter by almost nothing beside the slopes.
_WIDEST, _FLAT, _FLAT_IF_EXACT, _EXACT = 3.0, 2e-4, 3e-3, 1e-7
# Two parameters are in one group if they correlate so much within the flat directions.
_LINKED = 0.1
# With exact data, a parameter with less than this share of a flat direction has it only from the model's own error.
_LEAST_SHARE = 5e-5


class Slopes:
    """The slopes at a misfit's centre, on the unit cube. Without a `Fit`, they are those of the curves themselves.

    Attributes:
        indices: The positions of the continuous parameters in a design. The other arrays follow their order.
        count: The number of observations.
        unknown: The directions (count, indices) along which the runs do not fix the slope, least known first.
        doubtful: Those, and then the directions in which one more run would be of use.
        covariance: The covariance (indices, indices) in the directions that the data determine.
        flatness: A matrix of that shape which spans the other directions.
        freedom: The number of observations, less that of the determined directions.

    Raises:
        FloatingPointError: The formula fails on the curves that are expected near the centre.
    """

    def __init__(self, misfit: Misfit) -> None:
        self._misfit, space, self._is_fit = misfit, misfit.space, misfit.is_fit
        is_wanted = space.is_real & ~np.isnan(misfit.centre) & space.masks[space.pipeline.goals[0].node]
        self.indices = np.flatnonzero(is_wanted if self._is_fit else is_wanted & misfit.is_modelled)
        slopes, rng = self._jacobian(None), np.random.default_rng(0)
        lengths = np.linalg.norm(slopes, axis=1)
        self._lengths = np.where(lengths > _FLOOR * lengths.max(initial=0), lengths, lengths.max(initial=0) or 1.0)
        gaps = ((self._jacobian(rng) - slopes) / self._lengths[:, None] for _ in range(_DRAWS))
        doubt = sum(gap @ gap.T for gap in gaps) / _DRAWS + _FLOOR**2 * np.eye(len(lengths))
        slopes /= self._lengths[:, None]
        self.count, information = slopes.shape[1], slopes @ slopes.T

        # In this basis both matrices are diagonal, so each direction can be judged alone.
        basis = eigh(information, doubt)[1].T if len(lengths) else information
        basis = basis / np.linalg.norm(basis, axis=1, keepdims=True)
        strengths, doubts = np.linalg.norm(basis @ slopes, axis=1), np.sqrt(((basis @ doubt) * basis).sum(1))
        directions = basis / self._lengths
        widths = np.linalg.norm(directions, axis=1)
        is_known, steepest = (
            doubts < (_KNOWN_UNDER_NOISE if space.pipeline.noisy else _KNOWN) * strengths,
            strengths + 2 * doubts,
        )
        is_flat = self._scatter * widths > np.where(is_known, _WIDEST * strengths, steepest)
        is_exact = self._scatter < _EXACT * lengths.max(initial=0)  # Beside such data, any slope would count.
        is_flat |= (doubts > strengths / 2) & (steepest < (_FLAT_IF_EXACT if is_exact else _FLAT))
        directions /= widths[:, None]
        self.unknown: Array = untried if len(untried := self._untried()) else directions[~is_known & ~is_flat]
        self.doubtful: Array = np.concatenate(
            [self.unknown, directions[is_known & ~is_flat & (doubts > _SURE * strengths)]]
        )

        others = null_space(directions[is_flat]) if is_flat.any() else np.eye(len(lengths))
        _, sizes, axes = np.linalg.svd(slopes.T @ (self._lengths[:, None] * others), full_matrices=False)
        spans = others @ axes.T / np.maximum(sizes, _FLOOR**2 * lengths.max(initial=0) or 1.0)
        self.freedom, self.covariance = self.count - others.shape[1], spans @ spans.T
        # A parameter is part of a flat direction if that moves it further than its error, and than the doubt could.
        flatness, slack = (
            np.eye(len(lengths)) - others @ others.T,
            (3 * steepest / widths)[is_flat].max(initial=self._scatter),
        )
        least = (slack**2 * self.covariance.diagonal()).clip(
            _LEAST_SHARE * is_exact + 1e-10, 0.5 / max(len(lengths), 1)
        )
        is_open = flatness.diagonal() > least
        self.flatness = flatness * np.outer(is_open, is_open)

    @property
    def undetermined(self) -> list[list[int]]:
        """The groups of parameters that the data cannot tell apart, as positions in `indices`."""
        if not len(members := np.flatnonzero(shares := self.flatness.diagonal())):
            return []
        is_linked = self.flatness**2 > _LINKED**2 * np.outer(shares, shares)
        count, labels = connected_components(is_linked[np.ix_(members, members)])
        return [members[labels == label].tolist() for label in range(count)]

    def _untried(self) -> Array:
        """Return the directions (count, indices) in which no two runs of some parent differ at all."""
        found = [np.empty((0, len(self.indices)))]
        for model in self._misfit.parents[0].values():
            is_own = model.columns[self.indices]
            units = np.nan_to_num(self._misfit.space.to_unit(model.designs)[:, self.indices[is_own]])
            if is_own.any():
                found.append(null_space(units - units[0], 1e-9).T @ np.eye(len(is_own))[is_own])
        return np.concatenate(found)

    @cached_property
    def _scatter(self) -> float:
        """About how far an observation lies from the fit, in the residuals' unit. It is 0 without a `Fit`."""
        centre = self._misfit.centre[None]
        if (fits := next(self._misfit.fits(centre, self._misfit.curves(centre)))) is None:
            return 0.0
        has_sigma = all(series.sigma is not None for fit in fits for series in fit.series.values())
        return 1.0 if has_sigma else float(np.sqrt(sum(fits) / max(self.count - len(self.indices), 1)))

    def _jacobian(self, rng: np.random.Generator | None) -> Array:
        """Return the slopes (indices, observations) of the expected curves, or with `rng` of one draw of them."""
        misfit, space, size = self._misfit, self._misfit.space, len(self.indices)
        shifts = _STEP * np.eye(space.size)[self.indices]
        designs = space.moved(misfit.centre, np.concatenate([shifts, -shifts, np.zeros((1, space.size))]))
        curves = misfit.curves(designs, rng)
        if self._is_fit:
            rows = [fits and np.concatenate([fit.residuals for fit in fits]) for fits in misfit.fits(designs, curves)]
            if any(row is None or len(row) != len(rows[0]) or not np.isfinite(row).all() for row in rows):  # type: ignore[arg-type]
                raise FloatingPointError
            residuals = np.array(rows)
        else:
            residuals = np.nan_to_num(np.hstack([some for by_parent in curves for some in by_parent.values()]))
        units = space.to_unit(designs)[:, self.indices]
        return np.asarray((residuals[:size] - residuals[size:-1]) / (units[:size] - units[size:-1]).diagonal()[:, None])
