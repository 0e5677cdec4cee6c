"""The posterior over the whole pipeline: the nodes' models, joined as the graph joins the nodes."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from copy import copy
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from scipy.special import ndtr
from torch import Tensor

from flowbo.history.records import Result
from flowbo.model.fitter import Fitter
from flowbo.model.node_models import Batch, Draw, LeftOut, NodeModel, Values, model_for, normal_samples, posterior_mean
from flowbo.model.observations import Observations, Signal
from flowbo.model.process import Process
from flowbo.model.scaling import Fence
from flowbo.pipeline.goals import WHOLE, Goal
from flowbo.pipeline.space import Array


class Prospect(Protocol):
    """What a network expects of the merit at some designs."""

    def improvement(self, level: float, widening: float = 1.0) -> Array:
        """Return each design's expected improvement over a level, with the deviations multiplied by `widening`."""


class Belief(NamedTuple):
    """The posterior of one goal at some designs, each an even mixture of normals (designs, samples).

    That of a sharp formula `is_skewed`: a misfit may be huge but never negative, so its samples are taken as they are.
    """

    means: Array
    deviations: Array
    is_skewed: bool = False

    def improvement(self, level: float, widening: float = 1.0) -> Array:
        """Return each design's expected improvement over a level, with the deviations multiplied by `widening`."""
        if self.is_skewed:
            # Where no sample improves, a trace of the shortfall still leads a search uphill.
            size, shortfall = abs(level) or 1.0, np.maximum(level - self.means.mean(1), 0)
            return np.maximum(self.means - level, 0).mean(1) + 1e-9 * size / (1 + shortfall / size)
        means, scatter = self.means, self.means.var(1, keepdims=True)
        if self.deviations.any():
            # Widening each normal a little smooths over the gaps between a few samples.
            deviations = np.sqrt(self.deviations**2 + 0.1 * scatter)
        else:
            means, deviations = means.mean(1, keepdims=True), np.sqrt(scatter)
        deviations = np.maximum(widening * deviations, 1e-100)
        z = (means - level) / deviations
        return (deviations * (z * ndtr(z) + np.exp(-z * z / 2) / math.sqrt(2 * math.pi))).clip(0).mean(1)


class Network(ABC):
    """A fitted model of every node, through which fixed samples are pushed to give the *merit* of a design.

    The merit is what the search maximises. `merits.py` has its two kinds, and `fit_network` there makes a network.
    On the network's scale, a goal that no stage takes is signed so that more is better, and may be warped. Sampled
    values have the shape (designs, samples, points), where an axis that does not matter has size 1.

    Args:
        memory: The `memory` of an earlier network, which the fits start from.
        samples: How many samples to push through, at least.
        options: The keyword arguments of `Fitter`.

    Attributes:
        goals: The signal of each goal that has been measured.
        objective: The signal of the first objective.
        normals: For each signal that has a process, its fixed standard normals (samples, 1).
        links: By the name of a source of hints, its correlation with today's first objective.
        is_sharp: Whether some node's model is sharp, which makes the merit dear to sample and its optimum narrow.
    """

    # Whether the merit is the value of a signal, and so linear in it.
    is_merit_an_output = False

    def __init__(
        self,
        observations: Observations,
        memory: Mapping[str, Any],
        rng: np.random.Generator,
        samples: int,
        **options: Any,
    ) -> None:
        self.observations, self.space, self.pipeline = observations, observations.space, observations.pipeline
        fitter = Fitter(observations, memory, self._inputs_at, **options)
        self.features, self.layouts, self._signs = fitter.features, fitter.layouts, fitter.signs
        # These fill up as the models are fitted.
        self.memory, self._fences = fitter.memory, fitter.fences
        self.models: dict[str, NodeModel] = {}
        for name in self.layouts:
            self.models[name] = model_for(name, fitter, self.models)
            self.models[name].fit(fitter)
        self.processes = _processes(self.models)

        self.goals = {goal: signal for layout in self.layouts.values() for goal, signal in layout.goals.items()}
        self.objective = self.goals.get(self.pipeline.goals[0], Signal(WHOLE))
        self.links = {name: relation.link for name, relation in fitter.relations.get(self.objective, {}).items()}
        self.is_sharp = any(model.is_sharp for model in self.models.values())
        self._objectives = observations.history.outline.objectives
        # The nodes that must be sampled even where the last ones' means and deviations will do.
        self._sampled = [
            name for name, layout in self.layouts.items() if name not in self.pipeline.ends or layout.is_formula
        ]

        samples = max(samples, *[model.fewest_samples for model in self.models.values()])
        normals = normal_samples(samples, len(self.processes), rng)
        self.normals = {signal: normals[:, index, None] for index, signal in enumerate(self.processes)}
        for model in self.models.values():
            model.fix_samples(samples, rng)

    def batch(self, designs: Array) -> Batch:
        """Return designs (count, parameters) as a batch, at the last level and for the mean over all items."""
        return Batch.of(self.features, designs)

    def inputs(self, name: str, batch: Batch, values: Values) -> Tensor:
        """Return a node's inputs (..., d): the features of its columns, and then its upstream signals."""
        return self.models[name].inputs(batch, values)

    def propagate(
        self, batch: Batch, draw: Draw, nodes: Iterable[str] | None = None, given: Values | None = None
    ) -> Values:
        """Push values through `nodes`, by default all of them, and return them with those that were `given`."""
        values = dict(given or {})
        for name in self.models if nodes is None else nodes:
            values |= self.models[name].outputs(batch, values, draw)
        return values

    def sample(self, signal: Signal, process: Process, inputs: Tensor) -> Tensor:
        """Draw a signal with its fixed normals, as in Algorithm 3 of Buathong et al. (2024)."""
        mean, deviation = process.predict(inputs)
        return torch.addcmul(mean, deviation, self.normals[signal])

    def merit(
        self, batch: Batch, after: str | None = None, given: Values | None = None, seen: Collection[Signal] = ()
    ) -> tuple[Values, Tensor]:
        """Return sampled values of the signals, and the merit (designs, samples, points).

        With `after`, only that node's descendants are sampled, and `given` has the rest. Goals that are `seen` are
        taken to be exactly as given.
        """
        nodes = self.models if after is None else self.pipeline.descendants[after]
        sampled = [name for name in nodes if self.is_merit_an_output or name in self._sampled]
        values = self.propagate(batch, self.sample, sampled, given)
        return values, self._merit(batch, values, seen)

    def draw_objective(self, rng: np.random.Generator) -> Callable[[Batch], Tensor]:
        """Draw a whole function for every process, and compose them into a draw of the objective."""
        functions = {signal: process.draw_function(rng) for signal, process in self.processes.items()}
        return lambda batch: self.propagate(batch, lambda signal, _, inputs: functions[signal](inputs))[self.objective]

    # A search is many small operations, and this mode spares each one some bookkeeping. It is not set around a
    # whole decision, which also fits models and calls users' `where` and cost functions.
    @torch.inference_mode()
    def expected(self, designs: Array) -> Array:
        """Return the posterior mean (count,) of the merit at designs (count, parameters)."""
        return self.merit(self.batch(designs))[1].mean((1, 2)).numpy()

    @torch.inference_mode()
    def at_means(self, designs: Array) -> Array:
        """Return the signed first objective (count,) if every stage gave its mean, which calls a formula only once."""
        values = self.propagate(self.batch(designs), posterior_mean)[self.objective]
        return self._direction(self.pipeline.goals[0]) * values.mean((1, 2)).numpy()

    @abstractmethod
    def prospect(self, designs: Array) -> Prospect:
        """Return what is expected of the merit at designs (count, parameters)."""

    def belief(self, goal: Goal, designs: Array) -> Belief:
        """Return a goal's posterior at designs (count, parameters), on the network's scale with more being better."""
        batch, signal = self.batch(designs), self.goals[goal]
        values = self.propagate(batch, self.sample, self._sampled)
        is_formula = self.layouts[goal.node].is_formula
        if is_formula:
            means, deviations = values[signal], torch.zeros_like(values[signal])
        else:
            means, deviations = self.processes[signal].predict(self.inputs(goal.node, batch, values))
        means = self._direction(goal) * means[..., 0].numpy()
        return Belief(means, deviations[..., 0].numpy(), is_skewed=is_formula and self.is_sharp)

    def feasibility(self, designs: Array) -> tuple[Array, Array]:
        """Return each design's chance of meeting every bound, and by how much it is expected to miss them."""
        return np.ones(len(designs)), np.zeros(len(designs))

    @torch.inference_mode()
    def likely_values(self, name: str, designs: Array, known: Callable[[Signal], Array | None]) -> tuple[Batch, Values]:
        """Return the batch of runs at designs (count, parameters), and the signals upstream of a node there.

        A signal has the values (count,) that `known` gives for it, and its posterior mean where that gives None or NaN.
        """
        batch = Batch.of(self.features, designs, as_run=True)
        values: Values = {}

        def fill(signal: Signal) -> None:
            if signal in values:
                return
            seen = known(signal)
            seen = np.full(len(designs), np.nan) if seen is None else seen
            actual = torch.from_numpy(self._fences.get(signal, Fence())(seen))[:, None, None]
            if np.isnan(seen).any():
                for upstream in self.layouts[signal.node].upstream:
                    fill(upstream)
                guesses = self.models[signal.node].outputs(batch, values, posterior_mean)
                actual = torch.where(actual.isnan(), guesses[signal], actual)
            values[signal] = actual

        for signal in self.layouts[name].upstream:
            fill(signal)
        return batch, values

    def misfit(self, name: str) -> float:
        """Return how badly the first processes that see a node's parameters predict their runs, in deviations."""
        if self.leads_to_sharp(name):
            return 0.0
        nearest = next((node for node in (name, *self.pipeline.descendants[name]) if self.layouts[node].signals), name)
        return max([process.misfit for process in self.models[nearest].processes.values()], default=1.0)

    def leads_to_sharp(self, name: str) -> bool:
        """Say whether the model of a node, or of one after it, is sharp."""
        return any(self.models[node].is_sharp for node in (name, *self.pipeline.descendants[name]))

    def on_scale(self, results: Sequence[Result]) -> Array:
        """Return the results' objectives (count, objectives) as `belief` has them. Under noise they are predicted."""
        if not results:
            return np.empty((0, len(self._objectives)))
        if not self.pipeline.noisy:
            return self._measured(results)
        designs = self.observations.result_designs(list(results))
        return np.column_stack([self.belief(goal, designs).means.mean(1) for goal in self._objectives])

    def scaled(self, signal: Signal, values: Array) -> Array:
        """Take a signal's values from the user's unit to the network's scale."""
        values = self._sign(signal) * values
        if signal in self.processes:
            values = self.processes[signal].warp(self._fences[signal](values))
        return values

    def unscaled(self, signal: Signal, values: Array) -> Array:
        """Take a goal's values back to the user's unit. The network must be for users, as no fence is undone."""
        if signal in self.processes:
            values = self.processes[signal].warp.inverse(values)
        return self._sign(signal) * values

    def without(self, is_left_out: LeftOut) -> Network:
        """Return a network that has not seen some runs. Nothing is fitted again."""
        other = copy(self)
        other.models = {}
        for name, model in self.models.items():
            other.models[name] = model.without(is_left_out, other.models)
        other.processes = _processes(other.models)
        return other

    @abstractmethod
    def _merit(self, batch: Batch, values: Values, seen: Collection[Signal]) -> Tensor:
        """Return the merit (designs, samples, points), given sampled values of which those `seen` are exact."""

    @abstractmethod
    def _measured(self, results: Sequence[Result]) -> Array:
        """Return the results' objectives (count, objectives) as they were measured, on the network's scale."""

    def _sign(self, signal: Signal) -> int:
        """Return what a signal's values are multiplied by on the network's scale."""
        return self._signs.get(signal) or 1

    def _direction(self, goal: Goal) -> int:
        """Return what to multiply an objective on the network's scale by so that more is better."""
        return goal.sign * self._sign(self.goals[goal])

    def _inputs_at(self, name: str, designs: Array, known: Callable[[Signal], Array]) -> Array:
        return self.inputs(name, *self.likely_values(name, designs, known))[:, 0, 0].numpy()


def _processes(models: Mapping[str, NodeModel]) -> dict[Signal, Process]:
    return {signal: process for model in models.values() for signal, process in model.processes.items()}
