"""A kernel as a list of terms, and how much each is expected to matter."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from flowbo.pipeline.space import Array

# How much two points (..., inputs) have in common, for arrays or tensors. It is hashable, and has a lasting repr.
Link: TypeAlias = Callable[[Any, Any], Any]

_MAX_STAGE_TERMS = 6
# The centres of the priors on log variances, for standardised targets.
_STAGE_WEIGHT = -1.0
_METRIC_WEIGHT, _METRIC_SLOPE = -1.5, 2.0
# Where there are metrics, the parameters behind them are expected to add little. The data can overrule that.
_BEHIND_METRICS = -2.0


class Term(NamedTuple):
    """A Matérn 5/2 kernel over the inputs times `stretch`, multiplied by its `link` if it has one.

    `log_weight` is the centre of the prior on its log variance.
    """

    stretch: Array
    log_weight: float
    link: Link | None = None


class Structure:
    """A sum of terms and a linear trend in the inputs that `trend` marks, whose priors centre on `log_slopes`."""

    def __init__(self, terms: Sequence[Term], trend: Array, log_slopes: Array) -> None:
        stretches, weights, self.links = zip(*terms, strict=True)
        parts = [np.array(part, float) for part in (stretches, trend, weights, log_slopes)]
        self.members, self.trend, self.log_weights, self.log_slopes = parts
        self.description = f"{[part.tolist() for part in parts]} {self.links}"


def single_term(size: int) -> Structure:
    """One Matérn term over all inputs."""
    return Structure([Term(np.ones(size), 0.0)], np.zeros(size), np.zeros(size))


def stage_terms(name: str, owners: Array, is_used: Array, is_metric: Array, *, has_metrics: bool) -> list[Term]:
    """For the node `name`: a term over the inputs that are used, and one for each stage that owns some.

    Metrics stay out of those, so that a poor one cannot spoil them, and get a term of their own.
    """
    behind, is_main = _BEHIND_METRICS if has_metrics else 0.0, is_used & ~is_metric
    terms = [Term(is_main, behind)] if is_main.any() or not has_metrics else []
    names = list(dict.fromkeys(owners[is_main]))
    for part in np.array_split(names, min(len(names), _MAX_STAGE_TERMS)) if len(names) > 1 else ():
        terms.append(Term(np.isin(owners, part) & is_main, _STAGE_WEIGHT + behind * (name not in part)))
    return [*terms, Term(is_metric | (is_used & (owners == name)), _METRIC_WEIGHT)] if has_metrics else terms


def slope_priors(is_metric: Array) -> Array:
    return np.where(is_metric, _METRIC_SLOPE - np.log(max(is_metric.sum(), 1)), 0.0)
