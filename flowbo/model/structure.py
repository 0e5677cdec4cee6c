"""Which terms a node's kernel has, and how much each is expected to matter."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from flowbo.model.features import Features
from flowbo.model.layout import NodeLayout

_MAX_STAGE_TERMS = 6
T = dict(joint=0.0, stage=-1.0, sigadd=True, slope=0.0, trend=True, mslope=2.0, behind=-2.0, mterm=-1.5, mown=True)


@dataclass(frozen=True)
class Structure:
    """`members` (terms, inputs) marks each Matérn term's inputs, and `trend` (inputs,) the linear ones.

    `log_weights` (terms,) and `log_slopes` (inputs,) are the centres of the priors on their variances.
    """

    members: Tensor
    trend: Tensor
    log_weights: Tensor
    log_slopes: Tensor


def plain_structure(size: int) -> Structure:
    """One Matérn term over all inputs."""
    return _structure(np.ones((1, size)), np.zeros(size), [0.0], np.zeros(size))


def structure_of(name: str, layout: NodeLayout, features: Features, *, is_plain: bool) -> Structure:
    stages = [column.node for column in layout.columns for _ in features.indices([column])]
    size = len(stages) + len(layout.upstream)
    if is_plain or not size:
        return plain_structure(max(size, 1))
    owners = np.array(stages + [signal.node for signal in layout.upstream])
    is_signal = np.arange(size) >= len(stages)
    is_metric = np.array([False] * len(stages) + [signal.is_metric for signal in layout.upstream])
    is_own = owners == name
    behind = T["behind"] * is_metric.any()
    terms = [(~is_metric, T["joint"] + behind)] if not is_metric.all() else []
    names = list(dict.fromkeys(owners[~is_metric]))
    if len(names) > 1 and (T["sigadd"] or not (is_signal & ~is_metric).any()):
        for part in np.array_split(names, min(len(names), _MAX_STAGE_TERMS)):
            member = np.isin(owners, part) & ~is_metric
            terms.append((member, T["stage"] + behind * (name not in part)))
    elif terms:
        terms[0] = terms[0][0], behind
    if is_metric.any() and (T["mterm"] is not None or not terms):
        terms.append((is_metric | (is_own & T["mown"]), T["mterm"] or 0))
    members, weights = zip(*terms, strict=True)
    slopes = np.where(is_metric, T["mslope"] - np.log(max(is_metric.sum(), 1)), T["slope"])
    return _structure(members, is_signal if T["trend"] else is_metric, weights, slopes)


def _structure(*parts: object) -> Structure:
    return Structure(*[torch.from_numpy(np.array(part, float)) for part in parts])
