"""The model of one node. Numbers, curves and formulas are its kinds, which only `model_for` tells apart."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from copy import copy
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import torch
from scipy.special import ndtri
from scipy.stats import qmc
from torch import Tensor

from flowbo.model.curve_process import COMPONENTS, CurveProcess
from flowbo.model.features import Features
from flowbo.model.fitter import Fitter
from flowbo.model.formulas import Formula
from flowbo.model.observations import Signal
from flowbo.model.process import Process
from flowbo.pipeline.space import Array

# Signals' values (designs, samples, points), where an axis that does not matter has size 1.
Values: TypeAlias = dict[Signal, Tensor]
# Gives a signal's values (...) from its process and that process's inputs (..., d).
Draw: TypeAlias = Callable[[Signal, Process, Tensor], Tensor]
# Given a node's name and the designs (n, parameters) of its runs, marks (n,) those to leave out.
LeftOut: TypeAlias = Callable[[str, Array], Array]

_CURVE_SAMPLES = 16
# One variance serves a whole range, and overstates the doubt near a good fit. So most samples lie closer in.
_CURVE_WIDTHS = 0.3, 1.2


class Batch(NamedTuple):
    """Designs (..., parameters) and their features (..., features)."""

    designs: Tensor
    features: Tensor

    @classmethod
    def of(cls, features: Features, designs: Array, *, as_run: bool = False) -> Batch:
        """Return the batch of designs (count, parameters). Its leading shape, (count, 1, 1), broadcasts over samples.

        With `as_run` it describes single runs. Otherwise it is at the last level, and for the mean over all items.
        """
        designs = designs if as_run else features.space.at_last_level(designs)
        coordinates = features(designs, as_run=as_run)
        return cls(torch.from_numpy(designs)[:, None, None], torch.from_numpy(coordinates)[:, None, None])


class NodeModel:
    """All that the network asks of a node's model. By itself it is the model of a node that gives no numbers.

    Attributes:
        processes: The Gaussian process of each of the node's signals that has one.
        is_learned: Whether a run of the node teaches the model anything.
        is_sharp: Whether its value is worked out from many modelled numbers, as a misfit of curves is. Such a value
            is dear to sample, its samples are skewed, and its optimum is narrow.
        fewest_samples: How many samples must be pushed through a network that has this model.
    """

    is_learned = False
    is_sharp = False
    fewest_samples = 0

    def __init__(self, name: str, fitter: Fitter) -> None:
        self._name, self._layout, self._features = name, fitter.layouts[name], fitter.features
        self._indices = torch.tensor(self._features.indices(self._layout.columns), dtype=torch.long)
        self.processes: dict[Signal, Process] = {}

    def fit(self, fitter: Fitter) -> None:
        """Learn from the node's runs. The models of its ancestors have been fitted already."""

    def fix_samples(self, count: int, rng: np.random.Generator) -> None:
        """Draw what the model needs for `count` samples, beyond the normals that the network has for each process."""

    def inputs(self, batch: Batch, values: Values) -> Tensor:
        """Return the node's inputs (..., d): the features of its columns, and then its upstream signals."""
        upstream = [values[signal] for signal in self._layout.upstream]
        return _join(batch.features.index_select(-1, self._indices), upstream)

    def outputs(self, batch: Batch, values: Values, draw: Draw) -> Values:
        """Return the values of the node's own signals, given the `values` of those before it."""
        return {}

    def expect(self, inputs: Tensor) -> None:
        """Condition on runs at inputs (n, d) in place, as if each had given its posterior mean."""

    def without(self, is_left_out: LeftOut, models: Mapping[str, NodeModel]) -> NodeModel:
        """Return a model that has not seen some runs, and is not fitted again. `models` has its ancestors' new ones."""
        return self

    def correlation(self, wanted: Tensor, observed: Tensor) -> Array:
        """Return how a run at each of the `observed` inputs (n, d) correlates (n,) with the outcome at `wanted`."""
        return np.ones(len(observed))


class NumberModel(NodeModel):
    """The model of a node that gives a few numbers. Each has a Gaussian process of its own."""

    is_learned = True

    def fit(self, fitter: Fitter) -> None:
        runs = fitter.observations.successes(self._name)
        self._run_designs, self._run_inputs = fitter.observations.designs(runs), fitter.inputs(self._name, runs)
        self.processes = fitter.processes(self._name, runs, self._run_inputs)

    def outputs(self, batch: Batch, values: Values, draw: Draw) -> Values:
        inputs = self.inputs(batch, values)
        return {signal: draw(signal, process, inputs) for signal, process in self.processes.items()}

    def expect(self, inputs: Tensor) -> None:
        for process in self.processes.values():
            process.expect(inputs)

    def without(self, is_left_out: LeftOut, models: Mapping[str, NodeModel]) -> NodeModel:
        other = copy(self)
        other._forget(self._run_inputs[is_left_out(self._name, self._run_designs)])
        return other

    def correlation(self, wanted: Tensor, observed: Tensor) -> Array:
        correlations = [process.correlation_with(wanted[None]) for process in self.processes.values()]
        return np.mean([correlation(observed)[:, 0].abs() for correlation in correlations], 0)

    def _forget(self, inputs: Array) -> None:
        self.processes = {signal: old.without(torch.from_numpy(inputs)) for signal, old in self.processes.items()}


class CurveModel(NumberModel):
    """The model of a node whose output a formula takes whole. Any metrics that it gives are modelled as numbers."""

    fewest_samples = _CURVE_SAMPLES
    _normals: Array | None = None

    def fit(self, fitter: Fitter) -> None:
        super().fit(fitter)
        name, curves = self._name, self._layout.curves
        assert curves is not None
        runs, strays = (list(map(fitter.observations.get, records)) for records in (curves.runs, curves.strays))
        memory, is_noisy = fitter.earlier_memory.get(name), bool(self._layout.noisy)
        self.curve = CurveProcess(fitter.inputs(name, runs), curves, len(self._indices), memory, is_noisy=is_noisy)
        fitter.memory[name] = self.curve.memory
        if strays:
            self.curve.expect(fitter.inputs(name, strays))

    def draw_normals(self, count: int, rng: np.random.Generator) -> None:
        """Draw the normals (count, components) behind the sampled curves, unless another formula has asked already."""
        if self._normals is None:
            widths = np.geomspace(*_CURVE_WIDTHS, count)[:, None]
            self._normals = widths * normal_samples(count, COMPONENTS, rng).numpy()

    def weights(self, batch: Batch, values: Values, draw: Draw, item: int) -> Array:
        """Return the weights (designs, samples, points, components) of sampled curves, or of the mean curve.

        Each `item` of an Each takes the normals in another order, so that the items' errors are independent.
        """
        inputs = self.inputs(batch, values).numpy()
        predicted = self.curve.predict(inputs.reshape(-1, inputs.shape[-1]))
        means, deviations = (part.reshape(*inputs.shape[:-1], -1) for part in predicted)
        if draw is posterior_mean or self._normals is None:
            return means
        return means + deviations * np.roll(self._normals, item, 0)[:, None, : means.shape[-1]]

    def outputs(self, batch: Batch, values: Values, draw: Draw) -> Values:
        # The curves are asked for by each formula, at each of its items.
        return super().outputs(batch, values, draw) if self.processes else {}

    def expect(self, inputs: Tensor) -> None:
        super().expect(inputs)
        self.curve.expect(inputs.numpy())

    def correlation(self, wanted: Tensor, observed: Tensor) -> Array:
        return self.curve.correlation(wanted.numpy(), observed.numpy())

    def _forget(self, inputs: Array) -> None:
        super()._forget(inputs)
        self.curve = self.curve.without(inputs)


class FormulaModel(NodeModel):
    """The model of a `known` node, which is the node's own function applied to what its parents' models give."""

    def __init__(self, name: str, fitter: Fitter, models: Mapping[str, Any]) -> None:
        super().__init__(name, fitter)
        self._parents: dict[str, CurveModel] = {parent: models[parent] for parent in self._layout.curve_parents}
        self.is_sharp = bool(self._parents)

    def fit(self, fitter: Fitter) -> None:
        name, layout, observations = self._name, self._layout, fitter.observations
        self._formula = Formula(observations.pipeline.nodes[name], fitter.layouts, observations.space)
        self._has_items = observations.pipeline.runs_per_result(name) > 1
        # Where the function fails, the worst result so far stands in for the objective, and the latest for the rest.
        runs, objective = observations.successes(name), layout.goals.get(observations.pipeline.goals[0])
        self._sign, stand_in = 1, [runs[-1].signals[signal] for signal in layout.values]
        if objective in fitter.signs:
            self._sign = fitter.signs[objective]
            stand_in = [min(self._sign * run.signals[objective] for run in runs)]
        self._stand_in = torch.tensor(stand_in, dtype=torch.float64)

    def fix_samples(self, count: int, rng: np.random.Generator) -> None:
        for parent in self._parents.values():
            parent.draw_normals(count, rng)

    def outputs(self, batch: Batch, values: Values, draw: Draw) -> Values:
        if self._parents:
            by_item = [self._on_curves(part, values, draw, item) for item, part in enumerate(self._by_item(batch))]
            found = torch.stack(by_item).mean(0)
        else:
            found = self._formula(self._arguments(batch, values))
        found = torch.where(found.isnan(), self._stand_in, self._sign * found)
        return dict(zip(self._layout.values, found.unbind(-1), strict=True))

    def without(self, is_left_out: LeftOut, models: Mapping[str, Any]) -> NodeModel:
        other = copy(self)
        other._parents = {parent: models[parent] for parent in self._parents}
        return other

    def _arguments(self, batch: Batch, values: Values) -> Tensor:
        """Return the formula's inputs (..., d) other than curves: its parameters, and then its parents' values."""
        upstream = [values[signal] for signal in self._formula.upstream]
        return _join(batch.designs[..., self._formula.columns], upstream)

    def _by_item(self, batch: Batch) -> list[Batch]:
        """Return the batch at each item of an Each, since a formula's mean is not the formula of the mean curve."""
        if not self._has_items:
            return [batch]
        space, designs = self._features.space, batch.designs[:, 0, 0].numpy()
        by_item = (np.where(space.is_item, item, designs) for item in range(space.items))
        return [Batch.of(self._features, own, as_run=True) for own in by_item]

    def _on_curves(self, batch: Batch, values: Values, draw: Draw, item: int) -> Tensor:
        """Return the formula's values (designs, samples, points, components) on its parents' curves."""
        parts = [self._arguments(batch, values).numpy()]
        parts += [parent.weights(batch, values, draw, item) for parent in self._parents.values()]
        shape = np.broadcast_shapes(*[part.shape[:-1] for part in parts])
        rows, *weights = (
            np.broadcast_to(part, (*shape, part.shape[-1])).reshape(math.prod(shape), part.shape[-1]) for part in parts
        )
        curves = {name: (parent.curve, own) for (name, parent), own in zip(self._parents.items(), weights, strict=True)}
        found = self._formula.on_curves(rows, curves)
        return torch.from_numpy(found).view(*shape, found.shape[-1])


def model_for(name: str, fitter: Fitter, models: Mapping[str, NodeModel]) -> NodeModel:
    """Return a model of the kind that a node's layout calls for, not yet fitted. `models` has its ancestors'."""
    layout = fitter.layouts[name]
    if layout.is_formula:
        return FormulaModel(name, fitter, models)
    if layout.curves:
        return CurveModel(name, fitter)
    return NumberModel(name, fitter) if layout.signals else NodeModel(name, fitter)


def posterior_mean(signal: Signal, process: Process, inputs: Tensor) -> Tensor:
    """The `Draw` that gives every signal, and every curve, its posterior mean."""
    return process.mean(inputs)


def normal_samples(count: int, size: int, rng: np.random.Generator) -> Tensor:
    """Return antithetic Sobol samples (count, size) of independent normals, rescaled to unit variance."""
    half = ndtri(np.clip(qmc.Sobol(max(size, 1), rng=rng).random(count // 2), 1e-6, 1 - 1e-6))[:, :size]
    samples = np.concatenate([half, -half])
    return torch.from_numpy(samples / samples.std(0))


def _join(coordinates: Tensor, signals: Sequence[Tensor]) -> Tensor:
    """Broadcast coordinates (..., c) and s signals (...) against each other, and join them into inputs (..., c + s)."""
    if not signals:
        # A node with no inputs at all is a constant, which a process learns over a dummy input.
        return coordinates if coordinates.shape[-1] else coordinates.new_zeros(*coordinates.shape[:-1], 1)
    *broadcast, blank = torch.broadcast_tensors(*signals, coordinates.new_empty(coordinates.shape[:-1]))
    return torch.cat([coordinates.expand(*blank.shape, -1), torch.stack(broadcast, -1)], -1)
