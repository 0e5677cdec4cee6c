"""Designs as the coordinates that models see, and the kernels over those."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from flowbo.model.layout import NodeLayout
from flowbo.model.roles import ENCODINGS
from flowbo.model.terms import Structure, single_term, slope_priors, stage_terms
from flowbo.pipeline.graph import Column
from flowbo.pipeline.space import Array, Space

_INACTIVE = 0.5


class Features:
    def __init__(self, space: Space) -> None:
        self.space = space
        self._encodings = [ENCODINGS[role](axis) for role, axis in zip(space.roles, space.axes, strict=True)]
        widths = [encoding(np.empty(0), as_run=True).shape[1] for encoding in self._encodings]
        self._starts = np.cumsum([0, *widths]).tolist()

    def indices(self, columns: Iterable[Column]) -> list[int]:
        positions = [self.space.index[column] for column in columns]
        return [index for at in positions for index in range(self._starts[at], self._starts[at + 1])]

    def __call__(self, designs: Array, *, as_run: bool = False) -> Array:
        """Designs (count, parameters) to coordinates (count, features). See `Encoding` for `as_run`."""
        features = np.empty((len(designs), self._starts[-1]))
        for index, encoding in enumerate(self._encodings):
            features[:, self._starts[index] : self._starts[index + 1]] = encoding(designs[:, index], as_run=as_run)
        features[np.isnan(features)] = _INACTIVE
        return features

    def structures(self, name: str, layout: NodeLayout, *, is_single: bool) -> list[Structure]:
        """A node's kernel over every input and, if there are metrics, a rival that ignores them."""
        columns = [column for column in layout.columns for _ in self.indices([column])]
        if is_single or not (columns or layout.upstream):
            return [single_term(max(len(columns) + len(layout.upstream), 1))]
        encodings, padding = [self._encodings[self.space.index[column]] for column in columns], len(layout.upstream)
        owners = np.array([column.node for column in columns] + [signal.node for signal in layout.upstream])
        is_metric = np.array([False] * len(columns) + [signal.is_metric for signal in layout.upstream])
        is_used = np.array([encoding.is_distance for encoding in encodings] + [True] * padding)
        roles = np.array([self.space.roles[self.space.index[column]] for column in columns] + [""] * padding)
        is_upstream = np.arange(len(owners)) >= len(columns)
        # A lone stage has no additive term but a trend. Beside other additive terms, one in parameters hurts.
        is_lone = name in self.space.pipeline.ends and len(set(owners[is_used])) == 1
        trend = is_used & (is_upstream | (is_lone and all(encoding.allows_trend for encoding in encodings)))
        structures, settings = [], ((roles == "setting") | is_upstream) & ~is_metric
        for has_metrics in [True, False] if 0 < is_metric.sum() < is_used.sum() else [bool(is_metric.any())]:
            terms = stage_terms(name, owners, is_used, is_metric, has_metrics=has_metrics)
            for own in (roles == role for role in ENCODINGS if role in roles):
                terms = encodings[own.argmax()].with_terms(terms, own, settings)
            structures.append(Structure(terms, trend & (has_metrics | ~is_metric), slope_priors(is_metric)))
        return structures
