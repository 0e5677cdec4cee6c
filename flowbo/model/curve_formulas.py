"""Applies a `known` node that takes curves. Its code is written for one curve, so it is called for each sample."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from flowbo.model.curve_process import CurveProcess
from flowbo.model.formulas import Formula
from flowbo.model.layout import NodeLayout
from flowbo.pipeline.graph import Node
from flowbo.pipeline.space import Array, Space

# Curves are decoded together, up to so many numbers at a time.
_CHUNK = 2_000_000


class CurveFormula(Formula):
    def __init__(
        self,
        node: Node,
        layouts: Mapping[str, NodeLayout],
        space: Space,
        constants: Mapping[str, object],
        curves: Mapping[str, CurveProcess],
    ) -> None:
        super().__init__(node, layouts, space, constants)
        self.curves = curves

    def on_curves(self, rows: Array, weights: Mapping[str, Array]) -> Array:
        """`rows` are as for `evaluate`, and each has a row of its parents' `weights`."""
        values = np.empty((len(rows), len(self._outputs)))
        size, loaded = max(_CHUNK // sum(process.size for process in self.curves.values()), 1), dict[str, object]()
        # The samples of one design follow one another, and mostly differ in nothing but their curves.
        is_new = np.append(True, (np.nan_to_num(rows[1:], nan=np.inf) != np.nan_to_num(rows[:-1], nan=np.inf)).any(1))
        with np.errstate(all="ignore"):
            for start in range(0, len(rows), size):
                chunks = [
                    (name, process, process.decode(weights[name][start : start + size]))
                    for name, process in self.curves.items()
                ]
                for place in range(start, min(start + size, len(rows))):
                    loaded = self._loaded(rows[place].tolist(), rows[place]) if is_new[place] else loaded
                    curves = {name: process.as_output(chunk[place - start]) for name, process, chunk in chunks}
                    values[place] = self._call(loaded | curves)
        return np.where(np.isfinite(values), values, np.nan)
