"""Applies a `known` node, which is plain Python, to many sampled values or curves of its parents."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from flowbo.model.curve_process import CurveProcess
from flowbo.model.layout import NodeLayout
from flowbo.model.observations import Signal, value_signals
from flowbo.pipeline.graph import Node
from flowbo.pipeline.returns import Expected, Output, read_result
from flowbo.pipeline.space import Array, Space

# A call on arrays is checked against so many single calls.
_PROBES = 5
# Curves are decoded together, up to so many numbers at a time.
_CHUNK = 2_000_000


class FormulaCalls:
    """Calls the function of a `known` node. `constants` has the outputs of its parents that only ever have one.

    Attributes:
        columns: The positions of the node's parameters in a design.
    """

    def __init__(self, node: Node, space: Space, constants: Mapping[str, object]) -> None:
        self._node, self._space = node, space
        self.columns = [space.index[column] for column in node.tuned.values()]
        defaults = node.defaults if node.binding.keys else {}
        self._fixed = {**defaults, **space.pipeline.inputs.copies(node.inputs), **constants}

    def result(self, arguments: Mapping[str, Any]) -> Any:
        """Return what the function does, or None if it raises."""
        try:
            return self._node.function(**self._node.binding.arguments(arguments))
        except Exception:
            return None

    def arguments(self, entries: Any, first: Array) -> dict[str, Any]:
        """Return the function's parameters, inputs and constants by name.

        `entries` has a number or an array for each parameter. `first` is one row of them, which gives the options of
        choices and says which parameters are inactive.
        """
        arguments = dict(self._fixed)
        for position, (name, index) in enumerate(zip(self._node.tuned, self.columns, strict=True)):
            axis, entry = self._space.axes[index], entries[position]
            if np.isnan(first[position]):
                if name not in self._node.binding.keys:
                    arguments[name] = self._node.defaults.get(name)
            elif axis.is_choice or not np.ndim(entry):
                arguments[name] = axis.native(first[position])
            else:
                arguments[name] = entry
        return arguments


class Formula(FormulaCalls):
    """The function of a `known` node, over rows of numbers.

    A row has the node's parameters as they are in a design, and then its parents' values. NaN marks a failure.

    Attributes:
        upstream: The signals of its parents' values.
    """

    def __init__(self, node: Node, layouts: Mapping[str, NodeLayout], space: Space) -> None:
        super().__init__(node, space, layouts[node.name].constants)
        self._outputs = layouts[node.name].values
        self._parents = {parent: layouts[parent].values for parent in node.parents if layouts[parent].values}
        self.upstream = [signal for signals in self._parents.values() for signal in signals]
        self._takes_arrays = True

    def __call__(self, inputs: Tensor) -> Tensor:
        """Return the values (..., components) for inputs (..., d), with gradients."""
        values: Tensor = _Differenced.apply(inputs.reshape(inputs.shape[:-1].numel(), inputs.shape[-1]), self)
        return values.view(*inputs.shape[:-1], -1)

    def evaluate(self, rows: Array) -> Array:
        """Return the values (n, components) for rows of inputs (n, d), with NaN for a failure."""
        values = np.empty((len(rows), len(self._outputs)))
        axes = [self._space.axes[index] for index in self.columns]
        # Options cannot be put in an array, and neither can "inactive", so each combination is one call.
        parameters = rows[:, : len(axes)]
        options = np.where([axis.is_choice for axis in axes], np.nan_to_num(parameters, nan=-1), 0)
        kinds = options - np.isnan(parameters)
        groups = np.unique(kinds, axis=0, return_inverse=True)[1].ravel() if kinds.any() else np.zeros(len(rows))
        with np.errstate(all="ignore"):
            for group in np.unique(groups):
                members = rows[groups == group]
                together = self._together(members) if self._takes_arrays and len(members) > _PROBES else None
                values[groups == group] = [self._single(row) for row in members] if together is None else together
        return np.where(np.isfinite(values), values, np.nan)

    def on_curves(self, rows: Array, curves: Mapping[str, tuple[CurveProcess, Array]]) -> Array:
        """Return the values (n, components) for rows of inputs (n, d), with NaN for a failure.

        `curves` has, for each parent that gives curves, its process and the weights (n, components) of one for each
        row. The node's code is written for one curve, so it is called for each row.
        """
        values = np.empty((len(rows), len(self._outputs)))
        size = max(_CHUNK // sum(process.size for process, _ in curves.values()), 1)
        # The samples of one design follow one another, and mostly differ in nothing but their curves.
        comparable = np.nan_to_num(rows, nan=np.inf)
        is_new = np.append(True, (comparable[1:] != comparable[:-1]).any(1))
        with np.errstate(all="ignore"), torch.inference_mode(False), torch.no_grad():
            for start in range(0, len(rows), size):
                chunks = [
                    (name, process, process.decode_anywhere(weights[start : start + size]))
                    for name, (process, weights) in curves.items()
                ]
                for place in range(start, min(start + size, len(rows))):
                    if is_new[place]:
                        arguments = self._arguments(rows[place].tolist(), rows[place])
                    outputs = {name: process.as_output(chunk[place - start]) for name, process, chunk in chunks}
                    values[place] = self._call(arguments | outputs)
        return np.where(np.isfinite(values), values, np.nan)

    def _together(self, rows: Array) -> Array | None:
        """Return the values (n, components) from one call on arrays, or None if single calls disagree with it."""
        try:
            result = self._node.function(**self._node.binding.arguments(self._arguments(rows.T.copy(), rows[0])))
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
        return self._call(self._arguments(row.tolist(), row))

    def _call(self, arguments: Mapping[str, Any]) -> list[float]:
        """Call the function once, and return its value's components, or NaN for each if it fails."""
        result = self.result(arguments)
        if isinstance(result, float) and self._outputs[0].part is None:
            return [result]
        name = self._node.name
        signals = value_signals(name, read_result(result, Expected(name))[1].numbers)
        return [signals.get(signal, np.nan) for signal in self._outputs]

    def _arguments(self, entries: Any, first: Array) -> dict[str, Any]:
        """Return all that the function takes. `entries` has its parameters, and then its parents' values."""
        arguments = self.arguments(entries, first)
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
    """Gives a formula a gradient by central differences, since autograd cannot see into plain Python."""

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
