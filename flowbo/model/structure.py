"""Which terms a node's kernel has, and how much each is expected to matter."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from flowbo.model.features import Features
from flowbo.model.layout import NodeLayout
from flowbo.pipeline.space import MEAN_ITEM, Array

ITEM_TERMS = 2
_MAX_STAGE_TERMS = 6
# The centres of the priors on log variances, for standardised targets.
_STAGE_WEIGHT = -1.0
_METRIC_WEIGHT, _METRIC_SLOPE = -1.5, 2.0
# Where there are metrics, the parameters behind them are expected to add little. The data can overrule that.
_BEHIND_METRICS = -2.0
_STEP_WEIGHTS = (-1.0, -1.0, -4.0)
_ITEM_WEIGHT, _OFFSET_WEIGHT = -3.0, -2.0
# A term whose distances are stretched this much links only runs of one setting.
_OWN_STRETCH = 30.0


@dataclass(frozen=True)
class Structure:
    """`members` (terms, inputs) stretches each Matérn term's inputs, and `trend` (inputs,) marks the linear ones.

    `log_weights` (terms,) and `log_slopes` (inputs,) are the centres of the priors on their variances.
    With an Each, `each` has the position of the item among the inputs and the number of items, and the last two terms
    link only the runs of one item.
    """

    members: Tensor
    trend: Tensor
    log_weights: Tensor
    log_slopes: Tensor
    each: tuple[int, int] | None = None


def plain_structure(size: int) -> Structure:
    """One Matérn term over all inputs."""
    return _structure(np.ones((1, size)), np.zeros(size), [0.0], np.zeros(size))


def structures_of(name: str, layout: NodeLayout, features: Features, *, is_plain: bool) -> list[Structure]:
    """The structure that uses every input and, if there are metrics, a rival that ignores them."""
    if (each := features.space.pipeline.each) in layout.columns:
        assert each is not None
        others = replace(layout, columns=[column for column in layout.columns if column != each])
        position = features.indices(layout.columns).index(*features.indices([each]))
        structures = structures_of(name, others, features, is_plain=is_plain)
        return [_with_items(part, position, features.space.items, others) for part in structures]
    stages = [column.node for column in layout.columns for _ in features.indices([column])]
    size = len(stages) + len(layout.upstream)
    if is_plain or not size:
        return [plain_structure(max(size, 1))]
    owners = np.array(stages + [signal.node for signal in layout.upstream])
    is_metric = np.array([False] * len(stages) + [signal.is_metric for signal in layout.upstream])
    options = [True, False] if is_metric.any() and not is_metric.all() else [bool(is_metric.any())]
    is_step = np.array(
        [column.is_step for column in layout.columns for _ in features.indices([column])]
        + [False] * len(layout.upstream)
    )
    # A lone stage has no additive term but a trend. Beside the terms of stages or steps, one in parameters hurts.
    is_lone = name in features.space.pipeline.ends and len(set(owners)) == 1 and not is_step.any()
    has_trend = (np.arange(size) >= len(stages)) | is_lone
    structures = [_staged(name, owners, has_trend, is_metric, has_metrics=option) for option in options]
    return [_with_curves(structure, is_step, is_metric) if is_step.any() else structure for structure in structures]


def _staged(name: str, owners: Array, has_trend: Array, is_metric: Array, *, has_metrics: bool) -> Structure:
    """A term over all inputs, one for each stage, and a linear trend.

    Metrics stay out of the first two, so that a poor one cannot spoil them.
    """
    behind = _BEHIND_METRICS if has_metrics else 0.0
    terms = [] if is_metric.all() else [(~is_metric, behind)]
    names = list(dict.fromkeys(owners[~is_metric]))
    for part in np.array_split(names, min(len(names), _MAX_STAGE_TERMS)) if len(names) > 1 else ():
        terms.append((np.isin(owners, part) & ~is_metric, _STAGE_WEIGHT + behind * (name not in part)))
    if has_metrics:
        terms.append((is_metric | (owners == name), _METRIC_WEIGHT))
    members, weights = zip(*terms, strict=True)
    slopes = np.where(is_metric, _METRIC_SLOPE - np.log(max(is_metric.sum(), 1)), 0.0)
    return _structure(members, has_trend & (has_metrics | ~is_metric), weights, slopes)


def _with_curves(structure: Structure, is_step: Array, is_metric: Array) -> Structure:
    """Add what all steps of a setting share, the shape that all curves share, and what is one curve's alone.

    The last lets a curve explain itself without bending the others.
    """
    settings = ~is_step & ~is_metric
    members = np.vstack([structure.members, settings, is_step, _OWN_STRETCH * settings + is_step])
    weights = structure.log_weights.numpy()
    weights = np.concatenate([weights[:1] - 1, weights[1:], weights[0] + np.array(_STEP_WEIGHTS)])
    return _structure(members, structure.trend.numpy(), weights, structure.log_slopes.numpy())


def _with_items(structure: Structure, position: int, count: int, others: NodeLayout) -> Structure:
    """Add the item as an input, a term for how the parameters act on one item alone, and an offset for each item."""
    size = structure.members.shape[1] if others.columns or others.upstream else 0
    members, trend, slopes = (
        part.numpy()[..., :size] for part in (structure.members, structure.trend, structure.log_slopes)
    )
    members = np.insert(np.vstack([members, members[0], np.zeros(size)]), position, 0, axis=1)
    weights = [*structure.log_weights.tolist(), _ITEM_WEIGHT, _OFFSET_WEIGHT]
    widened = _structure(members, np.insert(trend, position, 0), weights, np.insert(slopes, position, 0))
    return replace(widened, each=(position, count))


def item_overlap(first: Any, second: Any, count: int) -> Any:
    """What two items have in common, for arrays or tensors of their indices. The mean has a share of every item."""
    is_mean = (first == MEAN_ITEM) | (second == MEAN_ITEM)
    return ((first == second) & ~is_mean) + is_mean * (0 * first + 1 / count)


def _structure(*parts: object) -> Structure:
    members, trend, log_weights, log_slopes = (torch.from_numpy(np.array(part, float)) for part in parts)
    return Structure(members, trend, log_weights, log_slopes)
