"""The posterior over the whole pipeline: each node's processes, joined as the graph joins the nodes."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from copy import copy
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import torch
from scipy.special import ndtri
from scipy.stats import qmc
from torch import Tensor

from flowbo.model.belief import Belief
from flowbo.model.curve_formulas import CurveFormula
from flowbo.model.curve_process import COMPONENTS, CurveProcess
from flowbo.model.features import Features
from flowbo.model.fit_data import MAX_POINTS, after_hints
from flowbo.model.fitting import Priors
from flowbo.model.formulas import Formula
from flowbo.model.hints import Hints
from flowbo.model.kernel import node_structures
from flowbo.model.layout import lay_out
from flowbo.model.lessons import Lessons, Subject
from flowbo.model.observations import Observation, Observations, Signal
from flowbo.model.process import Process
from flowbo.model.scaling import DEEPEST, USUAL_DEPTH, Fence, objective_fence, signal_fence
from flowbo.model.worth import Prospect
from flowbo.pipeline.goals import WHOLE, Goal
from flowbo.pipeline.space import Array
from flowbo.storage.records import Result

Values: TypeAlias = dict[Signal, Tensor]
# Gives a signal's value from its process and that process's inputs.
Draw: TypeAlias = Callable[[Signal, Process, Tensor], Tensor]

# Metrics are used only while they explain the runs better than parameters alone, by this much log probability.
_METRICS_MARGIN = 1.0
_CURVE_SAMPLES = 16
# One variance serves a whole range, and overstates the doubt near a good fit. So most samples lie closer in.
_CURVE_WIDTHS = 0.3, 1.2


class Batch(NamedTuple):
    """Designs (..., parameters) and their features (..., features)."""

    designs: Tensor
    features: Tensor


class Network(ABC):
    """A last node's goals are signed here so that more is better, and if it `is_warped`, on a learned scale.

    Its *merit* is what the search maximises, of which `merits.py` has the kinds.
    Sampled values have the shape (designs, samples, points), where an axis that does not matter has size 1.
    """

    is_merit_an_output = False

    def __init__(
        self,
        observations: Observations,
        memory: Mapping[str, Any],
        rng: np.random.Generator,
        *,
        samples: int,
        gamma: tuple[float, float] | None = None,
        is_warped: bool = False,
        hints: Hints | None = None,
        has_curves: bool = False,
        is_for_users: bool = False,
    ) -> None:
        """One that `is_for_users` must be right about poor settings too, so its goals have no fence."""
        self._is_warped, self._is_for_users = is_warped, is_for_users
        self.observations, self.space, self.pipeline = observations, observations.space, observations.pipeline
        self.features = Features(self.space)
        hints = hints or Hints(observations.snapshot, list)
        self.layouts = lay_out(observations, hints, has_curves=has_curves)
        self.lessons = Lessons(hints, memory, self._known_inputs)
        self.sign = observations.history.outline.sign
        self.goals = {goal: signal for layout in self.layouts.values() for goal, signal in layout.goals.items()}
        self.objective = self.goals.get(self.pipeline.goals[0], Signal(WHOLE))
        self._objectives = observations.history.outline.objectives
        # No stage takes these, so they may be put on any scale.
        self._signs = {
            signal: goal.sign or (goal.low is not None) - (goal.high is not None)
            for goal, signal in self.goals.items()
            if goal.node in self.pipeline.ends and (self.is_merit_an_output or not self.layouts[goal.node].is_formula)
        }
        self._fed = [name for name, item in self.layouts.items() if name not in self.pipeline.ends or item.is_formula]
        self.processes: dict[Signal, Process] = {}
        self.formulas: dict[str, Formula] = {}
        self.curves: dict[str, CurveProcess] = {}
        self.memory = self.lessons.memory
        self.fences: dict[Signal, Fence] = {}
        self._indices = {
            name: torch.tensor(self.features.indices(layout.columns), dtype=torch.long)
            for name, layout in self.layouts.items()
        }
        for name, layout in self.layouts.items():
            if layout.is_formula:
                self.formulas[name] = self._formula(name, memory)
            elif layout.signals:
                self._fit(name, memory, Priors(bool(layout.noisy), gamma))
        samples = max(samples, _CURVE_SAMPLES) if self.curves else samples
        noise = normal_samples(samples, len(self.processes), rng)
        self.noise = {signal: noise[:, index, None] for index, signal in enumerate(self.processes)}
        widths = np.geomspace(*_CURVE_WIDTHS, samples)[:, None]
        self._curve_noise = {name: widths * normal_samples(samples, COMPONENTS, rng).numpy() for name in self.curves}

    def batch(self, designs: Array, *, as_run: bool = False) -> Batch:
        """Designs (count, parameters), shaped to broadcast against sampled values. See `Encoding` for `as_run`."""
        designs = designs if as_run else self.space.at_last_level(designs)
        features = self.features(designs, as_run=as_run)
        return Batch(torch.from_numpy(designs)[:, None, None], torch.from_numpy(features)[:, None, None])

    def inputs(self, name: str, batch: Batch, values: Values) -> Tensor:
        """What a node's processes take: its features, then the upstream signals."""
        upstream = [values[signal] for signal in self.layouts[name].upstream]
        return _join(batch.features.index_select(-1, self._indices[name]), upstream)

    def propagate(
        self, batch: Batch, draw: Draw, nodes: Iterable[str] | None = None, given: Values | None = None
    ) -> Values:
        """Push values through `nodes`, by default all of them, starting from those `given`."""
        values = dict(given or {})
        for name in self.layouts if nodes is None else nodes:
            layout = self.layouts[name]
            if layout.is_formula:
                applied = self._apply(name, batch, values, is_sampled=draw is not _mean)
                values.update(zip(layout.values, applied.unbind(-1), strict=True))
            elif layout.signals:
                inputs = self.inputs(name, batch, values)
                values.update({signal: draw(signal, self.processes[signal], inputs) for signal in layout.signals})
        return values

    def sample(self, signal: Signal, process: Process, inputs: Tensor) -> Tensor:
        """Algorithm 3 of Buathong et al. (2024)."""
        mean, deviation = process.predict(inputs)
        return torch.addcmul(mean, deviation, self.noise[signal])

    def merit(
        self, batch: Batch, after: str | None = None, given: Values | None = None, seen: Collection[Signal] = ()
    ) -> tuple[Values, Tensor]:
        """Sampled values, and the merit. `given` has those up to the node `after`, and those `seen` are exact."""
        nodes = self.layouts if after is None else self.pipeline.descendants[after]
        sampled = [name for name in nodes if self.is_merit_an_output or name in self._fed]
        values = self.propagate(batch, self.sample, sampled, given)
        return values, self._merit(batch, values, seen)

    def draw_objective(self, rng: np.random.Generator) -> Callable[[Batch], Tensor]:
        """Draw a whole function for every process, and compose them into a draw of the objective."""
        functions = {signal: process.draw_function(rng) for signal, process in self.processes.items()}
        return lambda batch: self.propagate(batch, lambda signal, _, inputs: functions[signal](inputs))[self.objective]

    @abstractmethod
    def _merit(self, batch: Batch, values: Values, seen: Collection[Signal]) -> Tensor: ...

    # A search is many small operations, and this mode spares each one some bookkeeping. It is not set around a
    # whole decision, which also fits models and calls users' `where` and cost functions.
    @torch.inference_mode()
    def expected(self, designs: Array) -> Array:
        """The posterior mean of the merit."""
        return self.merit(self.batch(designs))[1].mean((1, 2)).numpy()

    @torch.inference_mode()
    def at_means(self, designs: Array) -> Array:
        """The signed first objective if every stage gave its posterior mean. That calls a formula only once."""
        goal = self.pipeline.goals[0]
        return self._way(goal) * self.propagate(self.batch(designs), _mean)[self.goals[goal]].mean((1, 2)).numpy()

    @abstractmethod
    def belief(self, designs: Array) -> Belief | Prospect:
        """What is expected of the merit."""

    def belief_of(self, goal: Goal, designs: Array) -> Belief:
        """On the network's scale, and signed so that more of an objective is better."""
        batch, signal = self.batch(designs), self.goals[goal]
        values = self.propagate(batch, self.sample, self._fed)
        if goal.node in self.formulas:
            means, deviations = values[signal], torch.zeros_like(values[signal])
        else:
            means, deviations = self.processes[signal].predict(self.inputs(goal.node, batch, values))
        is_skewed = goal.node in self.formulas and bool(self.curves)
        return Belief(self._way(goal) * means[..., 0].numpy(), deviations[..., 0].numpy(), is_skewed)

    def feasibility(self, designs: Array) -> tuple[Array, Array]:
        """The chance of meeting every bound, and by how much they are expected to be missed."""
        return np.ones(len(designs)), np.zeros(len(designs))

    @torch.inference_mode()
    def likely_values(self, name: str, designs: Array, known: Callable[[Signal], Array | None]) -> tuple[Batch, Values]:
        """The signals upstream of a node: those `known`, and posterior means where that gives None or NaN."""
        batch = self.batch(designs, as_run=True)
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
                guesses = self.propagate(batch, _mean, [signal.node], values)
                actual = torch.where(actual.isnan(), guesses[signal], actual)
            values[signal] = actual

        for signal in self.layouts[name].upstream:
            fill(signal)
        return batch, values

    def misfit(self, name: str) -> float:
        """How badly the first processes that see a node's parameters predict their own runs."""
        if self.feeds_curve(name):
            return 0.0
        nearest = next((node for node in (name, *self.pipeline.descendants[name]) if self.layouts[node].signals), name)
        signals = self.processes.keys() & self.layouts[nearest].signals
        return max([self.processes[signal].misfit for signal in signals], default=1.0)

    def is_learned(self, name: str) -> bool:
        return self.layouts[name].is_modelled or name in self.curves

    def feeds_curve(self, name: str) -> bool:
        """Whether a node is a formula of curves, or comes before one."""
        return any(self.layouts[node].curve_parents for node in (name, *self.pipeline.descendants[name]))

    def correlation(self, name: str, wanted: Tensor, observed: Tensor) -> Array:
        """How a node's run at each of the `observed` inputs (n, d) correlates with its outcome at the one `wanted`."""
        if name in self.curves:
            return self.curves[name].correlation(wanted.numpy(), observed.numpy())
        processes = [self.processes[signal] for signal in self.layouts[name].signals]
        return np.asarray(
            np.mean([process.correlation_with(wanted[None])(observed)[:, 0].abs() for process in processes], 0)
        )

    def on_scale(self, results: Sequence[Result]) -> Array:
        """The results' objectives (count, objectives) as `belief_of` has them. Under noise they are the model's."""
        if not results:
            return np.empty((0, len(self._objectives)))
        if not self.pipeline.noisy:
            return self._measured(results)
        designs = self.observations.result_designs(list(results))
        return np.column_stack([self.belief_of(goal, designs).means.mean(1) for goal in self._objectives])

    @abstractmethod
    def _measured(self, results: Sequence[Result]) -> Array:
        """The results' objectives as they were measured, on the network's scale."""

    @abstractmethod
    def _leading(self) -> list[Result]:
        """The results whose runs a process should keep if it cannot keep all."""

    def _way(self, goal: Goal) -> int:
        """What to multiply an objective's signal by so that more is better."""
        return goal.sign * (self._signs.get(self.goals[goal]) or 1)

    def scaled(self, signal: Signal, values: Array) -> Array:
        """From the user's unit to the network's scale."""
        values = (self._signs.get(signal) or 1) * values
        return self.processes[signal].warp(self.fences[signal](values)) if signal in self.processes else values

    def unscaled(self, signal: Signal, values: Array) -> Array:
        """Back to the user's unit, for a goal of a network that `is_for_users`."""
        if signal in self.processes:
            values = self.processes[signal].warp.inverse(values)
        return (self._signs.get(signal) or 1) * values

    def without(self, is_left_out: Callable[[str, Array], Array]) -> Network:
        """As if some runs had not been made, which are marked by node and design. Nothing is fitted again."""
        other = copy(self)
        other.processes, other.curves, other.formulas = dict(self.processes), dict(self.curves), dict(self.formulas)
        for name, (designs, inputs) in self._learned_runs.items():
            own = inputs[is_left_out(name, designs)]
            for signal in self.processes.keys() & self.layouts[name].signals:
                other.processes[signal] = self.processes[signal].without(torch.from_numpy(own))
            if name in self.curves:
                other.curves[name] = self.curves[name].without(own)
        for name, formula in self.formulas.items():
            if isinstance(formula, CurveFormula):
                other.formulas[name] = formula = copy(formula)
                formula.curves = {parent: other.curves[parent] for parent in formula.curves}
        return other

    @cached_property
    def _learned_runs(self) -> dict[str, tuple[Array, Array]]:
        """For each node that is learned, the designs and the inputs of its runs."""
        runs = {name: self.observations.successes(name) for name in filter(self.is_learned, self.pipeline.nodes)}
        return {name: (self.observations.designs(own), self._inputs_of_runs(name, own)) for name, own in runs.items()}

    def _apply(self, name: str, batch: Batch, values: Values, *, is_sampled: bool) -> Tensor:
        formula = self.formulas[name]
        if isinstance(formula, CurveFormula):
            parts = [
                self._on_curves(formula, *pair, values, is_sampled=is_sampled)
                for pair in enumerate(self._by_item(name, batch))
            ]
            return self._mended(name, torch.stack(parts).mean(0))
        inputs = _join(batch.designs[..., formula.columns], [values[signal] for signal in formula.upstream])
        return self._mended(name, formula(inputs))

    def _by_item(self, name: str, batch: Batch) -> list[Batch]:
        """The mean of a formula over an Each is not the formula of the mean curve."""
        if self.pipeline.runs_per_result(name) == 1:
            return [batch]
        designs = batch.designs[:, 0, 0].numpy()
        return [
            self.batch(np.where(self.space.is_item, item, designs), as_run=True) for item in range(self.space.items)
        ]

    def _on_curves(self, formula: CurveFormula, turn: int, batch: Batch, values: Values, *, is_sampled: bool) -> Tensor:
        parts = [_join(batch.designs[..., formula.columns], [values[signal] for signal in formula.upstream]).numpy()]
        for parent, process in formula.curves.items():
            inputs = self.inputs(parent, batch, values).numpy()
            means, deviations = (
                part.reshape(*inputs.shape[:-1], -1) for part in process.predict(inputs.reshape(-1, inputs.shape[-1]))
            )
            noise = np.roll(self._curve_noise[parent], turn, 0)[:, None, : means.shape[-1]] if is_sampled else 0
            parts.append(means + deviations * noise)
        shape = np.broadcast_shapes(*[part.shape[:-1] for part in parts])
        rows, *weights = (
            np.broadcast_to(part, (*shape, part.shape[-1])).reshape(math.prod(shape), part.shape[-1]) for part in parts
        )
        with torch.inference_mode(False), torch.no_grad():
            found = formula.on_curves(rows, dict(zip(formula.curves, weights, strict=True)))
        return torch.from_numpy(found).view(*shape, found.shape[-1])

    def _formula(self, name: str, memory: Mapping[str, Any]) -> Formula:
        layout = self.layouts[name]
        arguments = self.pipeline.nodes[name], self.layouts, self.space, layout.constants
        for parent in layout.curve_parents:
            if parent not in self.curves and (curves := self.layouts[parent].curves):
                runs, strays = (list(map(self.observations.get, part)) for part in (curves.runs, curves.strays))
                inputs, features = self._inputs_of_runs(parent, runs), len(self._indices[parent])
                process = CurveProcess(
                    inputs, curves, features, memory.get(parent), is_noisy=bool(self.layouts[parent].noisy)
                )
                self.curves[parent], self.memory[parent] = process, process.memory
                if strays:
                    process.expect(self._inputs_of_runs(parent, strays))
        if layout.curve_parents:
            return CurveFormula(*arguments, {parent: self.curves[parent] for parent in layout.curve_parents})
        return Formula(*arguments)

    def _mended(self, name: str, values: Tensor) -> Tensor:
        """A formula's values, with a stand-in where it failed."""
        last = self.observations.successes(name)[-1].signals
        return values.where(~values.isnan(), values.new_tensor([last[part] for part in self.layouts[name].values]))

    def _fit(self, name: str, memory: Mapping[str, Any], priors: Priors) -> None:
        layout, runs = self.layouts[name], self.observations.successes(name)

        inputs, features = self._inputs_of_runs(name, runs), len(self._indices[name])
        structures = node_structures(name, layout, self.features, is_single=priors.gamma is not None)
        merit = self._standing(runs)
        for signal in layout.signals:
            sign = self._signs.get(signal, 0)
            present, is_warped = ~np.isnan(targets := _seen(runs, signal) * (sign or 1)), self._is_warped and sign != 0
            own = Subject(signal, sign, inputs[present], targets[present], features, structures[-1], priors)
            related = self.lessons.related(own)
            fence = (objective_fence if sign else signal_fence)(after_hints(related, own.inputs, own.targets)[1])
            is_whole = self._is_for_users and signal in layout.goals.values()
            fence, start, depth = (Fence(), {}, DEEPEST) if is_whole else (fence, memory, USUAL_DEPTH)
            self.fences[signal], rivals = fence, []
            related = [item._replace(targets=fence(item.targets)) for item in related]
            for index, structure in enumerate(structures):
                key = repr((*signal, index))
                data = own.inputs, fence(own.targets), features, structure, priors, start.get(key), merit[present]
                rivals.append(Process(*data, warp_depth=depth * is_warped, related=related))
                self.memory[key] = rivals[-1].memory
            is_useless = len(rivals) > 1 and rivals[0].evidence < rivals[1].evidence + _METRICS_MARGIN
            self.processes[signal] = rivals[is_useless]

    def _inputs_of_runs(self, name: str, runs: list[Observation]) -> Array:
        return self._known_inputs(name, self.observations.designs(runs), partial(_seen, runs))

    def _known_inputs(self, name: str, designs: Array, known: Callable[[Signal], Array]) -> Array:
        return self.inputs(name, *self.likely_values(name, designs, known))[:, 0, 0].numpy()

    def _standing(self, runs: Sequence[Observation]) -> Array:
        """The best objective that each run led to, by which a process with too many runs keeps some."""
        standing: dict[str, float] = {}
        if len(runs) > MAX_POINTS:
            for result in sorted(self._leading(), key=lambda result: self.sign * result.value)[-MAX_POINTS // 4 :]:
                members = self.observations.history.members(result)[runs[0].record.node]
                standing |= {record.key: self.sign * result.value for record in members}
        return np.array([standing.get(run.record.key, -np.inf) for run in runs])


def normal_samples(count: int, size: int, rng: np.random.Generator) -> Tensor:
    """Antithetic Sobol samples (count, size), rescaled to unit variance."""
    half = ndtri(np.clip(qmc.Sobol(max(size, 1), rng=rng).random(count // 2), 1e-6, 1 - 1e-6))[:, :size]
    samples = np.concatenate([half, -half])
    return torch.from_numpy(samples / samples.std(0))


def _seen(runs: list[Observation], signal: Signal) -> Array:
    return np.array([run.signals.get(signal, np.nan) for run in runs])


def _mean(signal: Signal, process: Process, inputs: Tensor) -> Tensor:
    return process.mean(inputs)


def _join(coordinates: Tensor, signals: Sequence[Tensor]) -> Tensor:
    if not signals:
        # A node with no inputs at all is a constant, which a process learns over a dummy input.
        return coordinates if coordinates.shape[-1] else coordinates.new_zeros(*coordinates.shape[:-1], 1)
    first, *others = torch.broadcast_tensors(*signals, coordinates.new_empty(coordinates.shape[:-1]))
    return torch.cat([coordinates.expand(*first.shape, -1), torch.stack([first, *others[:-1]], -1)], -1)
