"""The posterior over the whole pipeline: each node's processes, joined as the graph joins the nodes."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import torch
from scipy.special import ndtri
from scipy.stats import qmc
from torch import Tensor

from flowbo.model.belief import Belief
from flowbo.model.features import Features
from flowbo.model.fitting import Priors
from flowbo.model.formulas import Formula
from flowbo.model.layout import lay_out
from flowbo.model.observations import Observation, Observations, Signal
from flowbo.model.process import MAX_POINTS, Process
from flowbo.model.scaling import Fence, objective_fence, signal_fence
from flowbo.model.structure import structures_of
from flowbo.pipeline.space import Array

Values: TypeAlias = dict[Signal, Tensor]
# Gives a signal's value from its process and that process's inputs.
Draw: TypeAlias = Callable[[Signal, Process, Tensor], Tensor]

# Metrics are used only while they explain the runs better than parameters alone, by this much log probability.
_METRICS_MARGIN = 1.0


class Batch(NamedTuple):
    """Designs (..., parameters) and their features (..., features)."""

    designs: Tensor
    features: Tensor


class Network:
    """The objective is signed here so that more is always better, and if it `is_warped`, on a learned scale.

    Sampled values have the shape (designs, samples, points), where an axis that does not matter has size 1.
    """

    def __init__(
        self,
        observations: Observations,
        memory: Mapping[str, Any],
        rng: np.random.Generator,
        *,
        samples: int,
        gamma: tuple[float, float] | None = None,
        is_warped: bool = False,
    ) -> None:
        self._is_warped = is_warped
        self.observations, self.space, self.pipeline = observations, observations.space, observations.pipeline
        self.features = Features(self.space)
        self.layouts = lay_out(observations)
        self.sign = observations.history.outline.sign
        self.objective = Signal(self.pipeline.objective)
        self.processes: dict[Signal, Process] = {}
        self.formulas: dict[str, Formula] = {}
        self.memory: dict[str, Any] = {}
        self.fences: dict[Signal, Fence] = {}
        self._indices = {
            name: torch.tensor(self.features.indices(layout.columns), dtype=torch.long)
            for name, layout in self.layouts.items()
        }
        self._worst = min(
            self.sign * run.signals[self.objective] for run in observations.successes(self.objective.node)
        )
        for name, layout in self.layouts.items():
            if layout.is_formula:
                self.formulas[name] = Formula(self.pipeline.nodes[name], self.layouts, self.space)
            elif layout.signals:
                self._fit(name, memory, Priors(bool(layout.noisy), gamma))
        noise = normal_samples(samples, len(self.processes), rng)
        self.noise = {signal: noise[:, index, None] for index, signal in enumerate(self.processes)}

    def batch(self, designs: Array) -> Batch:
        """Designs (count, parameters), shaped to broadcast against sampled values."""
        return Batch(torch.from_numpy(designs)[:, None, None], torch.from_numpy(self.features(designs))[:, None, None])

    def inputs(self, name: str, batch: Batch, values: Values) -> Tensor:
        """What a node's processes take: its features, then the upstream signals."""
        return _join(
            batch.features.index_select(-1, self._indices[name]),
            [values[signal] for signal in self.layouts[name].upstream],
        )

    def propagate(
        self, batch: Batch, draw: Draw, nodes: Iterable[str] | None = None, given: Values | None = None
    ) -> Values:
        """Push values through `nodes`, by default all of them, starting from those `given`."""
        values = dict(given or {})
        for name in self.layouts if nodes is None else nodes:
            layout = self.layouts[name]
            if layout.is_formula:
                values.update(zip(layout.values, self._apply(name, batch, values).unbind(-1), strict=True))
            elif layout.signals:
                inputs = self.inputs(name, batch, values)
                values.update({signal: draw(signal, self.processes[signal], inputs) for signal in layout.signals})
        return values

    def sample(self, signal: Signal, process: Process, inputs: Tensor) -> Tensor:
        """Algorithm 3 of Buathong et al. (2024). The objective's own noise averages out, so it is left out."""
        if signal == self.objective:
            return process.mean(inputs)
        mean, deviation = process.predict(inputs)
        return torch.addcmul(mean, deviation, self.noise[signal])

    def expected(self, designs: Array) -> Array:
        """The posterior mean of the objective."""
        return self.propagate(self.batch(designs), self.sample)[self.objective].mean((1, 2)).numpy()

    def belief(self, designs: Array) -> Belief:
        batch, name = self.batch(designs), self.objective.node
        if name in self.formulas:
            means = self.propagate(batch, self.sample)[self.objective]
            deviations = torch.zeros_like(means)
        else:
            values = self.propagate(batch, self.sample, list(self.layouts)[:-1])
            means, deviations = self.processes[self.objective].predict(self.inputs(name, batch, values))
        return Belief(means[..., 0].numpy(), deviations[..., 0].numpy())

    def likely_values(self, name: str, designs: Array, known: Callable[[Signal], Array | None]) -> tuple[Batch, Values]:
        """The signals upstream of a node: those `known`, and posterior means where that gives None or NaN."""
        batch = self.batch(designs)
        values: Values = {}

        def fill(signal: Signal) -> None:
            if signal in values:
                return
            seen = known(signal)
            seen = np.full(len(designs), np.nan) if seen is None else seen
            actual = torch.from_numpy(self.fences.get(signal, Fence())(seen))[:, None, None]
            if np.isnan(seen).any():
                for upstream in self.layouts[signal.node].upstream:
                    fill(upstream)
                guesses = self.propagate(batch, lambda _, process, inputs: process.mean(inputs), [signal.node], values)
                actual = torch.where(actual.isnan(), guesses[signal], actual)
            values[signal] = actual

        for signal in self.layouts[name].upstream:
            fill(signal)
        return batch, values

    def misfit(self, name: str) -> float:
        """How badly the first processes that see a node's parameters predict their own runs."""
        nearest = next(node for node in (name, *self.pipeline.descendants[name]) if self.layouts[node].signals)
        signals = self.processes.keys() & self.layouts[nearest].signals
        return max([self.processes[signal].misfit for signal in signals], default=1.0)

    def on_scale(self, runs: Sequence[Observation]) -> Array:
        """The runs' values of the objective, as the network has them."""
        values = self.sign * np.array([run.signals[self.objective] for run in runs])
        return self.processes[self.objective].warp(values) if self.objective in self.processes else values

    def _apply(self, name: str, batch: Batch, values: Values) -> Tensor:
        formula = self.formulas[name]
        result = formula(_join(batch.designs[..., formula.columns], [values[signal] for signal in formula.upstream]))
        if name == self.objective.node:
            return torch.nan_to_num(self.sign * result, nan=self._worst)
        last = self.observations.successes(name)[-1].signals
        return torch.where(
            result.isnan(), result.new_tensor([last[signal] for signal in self.layouts[name].values]), result
        )

    def _fit(self, name: str, memory: Mapping[str, Any], priors: Priors) -> None:
        layout, runs = self.layouts[name], self.observations.successes(name)

        def seen(signal: Signal) -> Array:
            return np.array([run.signals.get(signal, np.nan) for run in runs])

        inputs = self.inputs(name, *self.likely_values(name, self.observations.designs(runs), seen))[:, 0, 0].numpy()
        structures = structures_of(name, layout, self.features, is_plain=priors.gamma is not None)
        merit = self._merit(runs)
        for signal in layout.signals:
            targets = seen(signal) * (self.sign if signal == self.objective else 1)
            present = ~np.isnan(targets)
            fence = (objective_fence if signal == self.objective else signal_fence)(targets[present])
            self.fences[signal] = fence
            data, rivals = (inputs[present], fence(targets[present]), len(self._indices[name])), []
            is_warped = self._is_warped and signal == self.objective
            for index, structure in enumerate(structures):
                key = repr((*signal, index))
                rivals.append(Process(*data, structure, priors, memory.get(key), merit[present], is_warped=is_warped))
                self.memory[key] = rivals[-1].memory
            is_useless = len(rivals) > 1 and rivals[0].evidence < rivals[1].evidence + _METRICS_MARGIN
            self.processes[signal] = rivals[is_useless]

    def _merit(self, runs: Sequence[Observation]) -> Array:
        """The best objective that each run led to, by which a process with too many runs keeps some."""
        name = runs[0].record.node
        if name == self.objective.node:
            return self.sign * np.array([run.signals[self.objective] for run in runs])
        merits = {}
        if len(runs) > MAX_POINTS:
            ranked = sorted(self.observations.measured(), key=lambda run: self.sign * run.signals[self.objective])
            for run in ranked[-MAX_POINTS // 4 :]:
                ancestor = self.observations.history.lineage(run.record)[name]
                merits[ancestor.key] = self.sign * run.signals[self.objective]
        return np.array([merits.get(run.record.key, -np.inf) for run in runs])


def normal_samples(count: int, size: int, rng: np.random.Generator) -> Tensor:
    """Antithetic Sobol samples (count, size), rescaled to unit variance."""
    half = ndtri(np.clip(qmc.Sobol(max(size, 1), rng=rng).random(count // 2), 1e-6, 1 - 1e-6))[:, :size]
    samples = np.concatenate([half, -half])
    return torch.from_numpy(samples / samples.std(0))


def _join(coordinates: Tensor, signals: Sequence[Tensor]) -> Tensor:
    if not signals:
        # A node with no inputs at all is a constant, which a process learns over a dummy input.
        return coordinates if coordinates.shape[-1] else coordinates.new_zeros(*coordinates.shape[:-1], 1)
    first, *others = torch.broadcast_tensors(*signals, coordinates.new_empty(coordinates.shape[:-1]))
    return torch.cat([coordinates.expand(*first.shape, -1), torch.stack([first, *others[:-1]], -1)], -1)
