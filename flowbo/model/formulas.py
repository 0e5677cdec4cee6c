"""Applies a `known` node to whole tensors of its parents' values."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from flowbo.model.layout import NodeLayout
from flowbo.model.observations import Signal, value_signals
from flowbo.pipeline.graph import Node
from flowbo.pipeline.returns import Expected, Output, read_result
from flowbo.pipeline.space import Array, Space

_PROBES = 5


class Formula:
    """Its inputs are the node's parameters as in a design, then its parents' values. NaN marks a failure."""

    def __init__(
        self, node: Node, layouts: Mapping[str, NodeLayout], space: Space, constants: Mapping[str, object]
    ) -> None:
        """`constants` has the outputs of the parents that only ever have one."""
        self._node, self._space = node, space
        self._outputs = layouts[node.name].values
        self._parents = {parent: layouts[parent].values for parent in node.parents if layouts[parent].values}
        self.columns = [space.index[column] for column in node.tuned.values()]
        self.upstream = [signal for signals in self._parents.values() for signal in signals]
        self._inputs = {**space.pipeline.inputs.copies(node.inputs), **constants}
        self._takes_arrays = True

    def __call__(self, inputs: Tensor) -> Tensor:
        """Inputs (..., parameters + upstream) to values (..., components)."""
        values: Tensor = _Differenced.apply(inputs.reshape(inputs.shape[:-1].numel(), inputs.shape[-1]), self)
        return values.view(*inputs.shape[:-1], -1)

    def evaluate(self, rows: Array) -> Array:
        values = np.empty((len(rows), len(self._outputs)))
        axes = [self._space.axes[index] for index in self.columns]
        # Options cannot be put in an array, and neither can "inactive", so each combination is one call.
        kinds = np.where([axis.is_choice for axis in axes], np.nan_to_num(rows[:, : len(axes)], nan=-1), 0)
        kinds = kinds - np.isnan(rows[:, : len(axes)])
        groups = np.unique(kinds, axis=0, return_inverse=True)[1].ravel() if kinds.any() else np.zeros(len(rows))
        with np.errstate(all="ignore"):
            for group in np.unique(groups):
                members = rows[groups == group]
                together = self._together(members) if self._takes_arrays and len(members) > _PROBES else None
                values[groups == group] = [self._single(row) for row in members] if together is None else together
        return np.where(np.isfinite(values), values, np.nan)

    def _together(self, rows: Array) -> Array | None:
        """One call on arrays, trusted only if it agrees with single calls."""
        try:
            result = self._node.function(**self._node.binding.arguments(self._loaded(rows.T.copy(), rows[0])))
            result = result.value if isinstance(result, Output) else result
            parts = [result if signal.part is None else result[signal.part] for signal in self._outputs]
            values = np.stack([np.broadcast_to(np.asarray(part, float), len(rows)) for part in parts], -1)
            probes = np.linspace(0, len(rows) - 1, _PROBES).astype(int)
            singles = [self._single(row) for row in rows[probes]]
            finite = np.where(np.isfinite(values[probes]), values[probes], np.nan)
            self._takes_arrays = np.allclose(finite, singles, rtol=1e-9, atol=0, equal_nan=True)
        except Exception:
            self._takes_arrays = False
        return values if self._takes_arrays else None

    def _single(self, row: Array) -> list[float]:
        return self._call(self._loaded(row.tolist(), row))

    def _call(self, loaded: Mapping[str, Any]) -> list[float]:
        try:
            result = self._node.function(**self._node.binding.arguments(loaded))
        except Exception:
            result = None
        if isinstance(result, float) and self._outputs[0].part is None:
            return [result]
        name = self._node.name
        signals = value_signals(name, read_result(result, Expected(name))[1].numbers)
        return [signals.get(signal, np.nan) for signal in self._outputs]

    def _loaded(self, entries: Any, first: Array) -> dict[str, Any]:
        """`entries` has a number or an array for each input, and `first` is one row of them."""
        arguments = {**(self._node.defaults if self._node.binding.keys else {}), **self._inputs}
        for position, (name, index) in enumerate(zip(self._node.tuned, self.columns, strict=True)):
            axis, entry = self._space.axes[index], entries[position]
            if np.isnan(first[position]):
                arguments |= {} if name in self._node.binding.keys else {name: self._node.defaults.get(name)}
            else:
                arguments[name] = axis.native(first[position]) if axis.is_choice or not np.ndim(entry) else entry
        values: dict[Signal, Any] = dict(zip(self.upstream, entries[len(self.columns) :], strict=False))
        for parent, signals in self._parents.items():
            if signals[0].part is None:
                arguments[parent] = values[signals[0]]
            elif isinstance(signals[0].part, str):
                arguments[parent] = {signal.part: values[signal] for signal in signals}
            else:
                parts = [values[signal] for signal in signals]
                arguments[parent] = tuple(parts) if parent in self._node.binding.hidden else np.array(parts)
        return arguments


class _Differenced(torch.autograd.Function):
    """A formula is plain Python, so its gradient comes from central differences."""

    @staticmethod
    def forward(context: Any, inputs: Tensor, formula: Formula) -> Tensor:
        context.rows, context.formula = inputs.detach().numpy(), formula
        # The user's function may take gradients, or keep the tensors that it makes.
        with torch.inference_mode(False), torch.no_grad():
            return torch.from_numpy(formula.evaluate(context.rows))

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None]:
        rows, formula = context.rows, context.formula
        slopes = np.zeros_like(rows)
        for index in range(rows.shape[1]):
            if index < len(formula.columns) and formula._space.axes[formula.columns[index]].step:
                continue
            shift = np.zeros_like(rows)
            shift[:, index] = 1e-6 * (np.nan_to_num(np.abs(rows[:, index])).max() or 1)
            change = (formula.evaluate(rows + shift) - formula.evaluate(rows - shift)) / (2 * shift[:, [index]])
            slopes[:, index] = (np.nan_to_num(change) * gradient.numpy()).sum(-1)
        return torch.from_numpy(slopes), None
