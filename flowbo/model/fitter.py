"""Fits the Gaussian process of each signal of a network, to today's runs and to the hints that agree with them."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from functools import partial
from itertools import compress
from typing import Any, TypeAlias

import numpy as np

from flowbo.model.features import Features
from flowbo.model.fit_data import MAX_POINTS, RelatedHints, after_hints
from flowbo.model.fitting import Priors
from flowbo.model.hints import HintTable
from flowbo.model.kernel import node_structures
from flowbo.model.layout import lay_out
from flowbo.model.observations import Observation, Observations, Signal, values_of
from flowbo.model.process import Process
from flowbo.model.scaling import DEEPEST, USUAL_DEPTH, Fence, objective_fence, signal_fence
from flowbo.model.transfer import LEAST_LINK, Relation, relate
from flowbo.pipeline.space import Array

# Gives a node's inputs (n, d) at designs (n, parameters), from a function that gives each upstream signal (n,) or NaN.
InputsAt: TypeAlias = Callable[[str, Array, Callable[[Signal], Array]], Array]

# The search's corrections that change the model itself.
MODEL_CORRECTIONS = ("warp", "hints", "curves")
# Metrics are used only while they explain the runs better than parameters alone, by this much log probability.
_METRICS_MARGIN = 1.0


class Fitter:
    """What the models of one network are fitted with. Ask it about a node's ancestors before the node.

    Args:
        earlier_memory: The `memory` of an earlier network, which the fits start from.
        gamma: The shape and rate of the lengthscales' prior, for the model of Buathong et al. (2024).
        corrections: The names of those that apply, of which the MODEL_CORRECTIONS matter here.
        is_for_users: Whether the model must be right about poor settings too. Its goals then have no fence.

    Attributes:
        signs: For each goal that no stage takes, what makes more of it better: 1, -1, or 0 if it has two bounds.
        fences: The fence of each signal that has been fitted.
        relations: By signal and the name of a source of hints, how the source compares with today's runs.
        memory: What the next network's fits start from, as JSON. The journal stores it, so its keys must stay.
    """

    def __init__(
        self,
        observations: Observations,
        earlier_memory: Mapping[str, Any],
        inputs_at: InputsAt,
        *,
        corrections: Collection[str],
        gamma: tuple[float, float] | None = None,
        is_for_users: bool = False,
    ) -> None:
        self.observations, self.earlier_memory, self._inputs_at = observations, earlier_memory, inputs_at
        self._gamma, self._is_for_users = gamma, is_for_users
        pipeline = observations.pipeline
        # Under noise the mean is what counts, and a warp would change which design has the best.
        # It would also change which part of a front has the most volume.
        self._is_warped = "warp" in corrections and (is_for_users or not (pipeline.noisy or pipeline.has_front))
        self._hints = observations.hints.unless_switched_off(corrections)
        self.features = Features(observations.space)
        self.layouts = lay_out(observations, self._hints, has_curves="curves" in corrections)
        self.signs = {
            signal: goal.sign or (goal.low is not None) - (goal.high is not None)
            for end in pipeline.ends
            for goal, signal in self.layouts[end].goals.items()
            if not (pipeline.has_trade_off and self.layouts[end].is_formula)
        }
        self.fences: dict[Signal, Fence] = {}
        self.relations: dict[Signal, dict[str, Relation]] = {}
        self.memory: dict[str, Any] = {}

    def inputs(self, name: str, runs: list[Observation]) -> Array:
        """Return the inputs (runs, d) that some runs of a node had."""
        return self._inputs_at(name, self.observations.designs(runs), partial(values_of, runs))

    def processes(self, name: str, runs: list[Observation], inputs: Array) -> dict[Signal, Process]:
        """Fit a process to each signal of a node's runs, which had these inputs (runs, d)."""
        layout = self.layouts[name]
        structures = node_structures(name, layout, self.features, is_single=self._gamma is not None)
        priors = Priors(bool(layout.noisy) or self.observations.pipeline.is_pooled(name), self._gamma)
        fit = partial(Process, features=len(self.features.indices(layout.columns)), priors=priors)
        standing, processes = self._standing(name, runs), {}
        for signal in layout.signals:
            sign = self.signs.get(signal, 0)
            targets = values_of(runs, signal) * (sign or 1)
            is_given = ~np.isnan(targets)
            own, targets = inputs[is_given], targets[is_given]
            errors = self._errors(signal, list(compress(runs, is_given)))
            related = self._related(signal, own, targets, partial(fit, structure=structures[-1]))

            fence = self._fence(signal, after_hints(related, own, targets)[1])
            depth, earlier = USUAL_DEPTH, self.earlier_memory
            if self._is_for_users and signal in layout.goals.values():
                fence, depth, earlier = Fence(), DEEPEST, {}
            self.fences[signal] = fence
            related = [hints._replace(targets=fence(hints.targets)) for hints in related]

            rivals = []
            for index, structure in enumerate(structures):
                key = repr((*signal, index))
                process = fit(
                    own,
                    fence(targets),
                    structure=structure,
                    memory=earlier.get(key),
                    standing=standing[is_given],
                    warp_depth=depth if self._is_warped and sign and errors is None else 0,
                    related=related,
                    errors=errors,
                )
                self.memory[key] = process.memory
                rivals.append(process)
            # A second rival is the one that ignores the metrics.
            is_useless = len(rivals) > 1 and rivals[0].evidence < rivals[1].evidence + _METRICS_MARGIN
            processes[signal] = rivals[1] if is_useless else rivals[0]
        return processes

    def _errors(self, signal: Signal, runs: list[Observation]) -> Array | None:
        """Return a signal's known standard errors (runs,), or None. A user's are of a node's first goal or number."""
        layout = self.layouts[signal.node]
        if self.observations.pipeline.is_pooled(signal.node):
            return np.array([(run.errors or {})[signal] for run in runs])
        errors = np.array([run.record.std or np.nan for run in runs])
        is_main = signal == next(iter(layout.goals.values()), Signal(signal.node))
        return errors if is_main and layout.noisy and np.isfinite(errors).any() else None

    def _fence(self, signal: Signal, values: Array) -> Fence:
        return objective_fence(values) if self.signs.get(signal) else signal_fence(values)

    def _standing(self, name: str, runs: list[Observation]) -> Array:
        """Return the best signed objective (runs,) that each run led to, by which a long history is thinned."""
        observations, pipeline = self.observations, self.observations.pipeline
        goal = pipeline.goals[0]
        if name == goal.node and not pipeline.has_trade_off:
            return goal.sign * values_of(runs, self.layouts[name].goals[goal])
        standing: dict[str, float] = {}
        if len(runs) > MAX_POINTS:
            leading = observations.front() if pipeline.has_trade_off else observations.measured()
            for result in sorted(leading, key=lambda result: goal.sign * result.value)[-MAX_POINTS // 4 :]:
                members = observations.history.members(result).get(name, ())
                standing |= {record.key: goal.sign * result.value for record in members}
        return np.array([standing.get(run.record.key, -np.inf) for run in runs])

    def _related(
        self, signal: Signal, inputs: Array, targets: Array, fit: Callable[..., Process]
    ) -> list[RelatedHints]:
        """Return the hints of each source that agrees with today's inputs (n, d) and signed targets (n,)."""
        related = []
        for table in self._hints.tables(signal.name):
            hinted = self._inputs_at(signal.node, table.designs, partial(self._hinted_values, table))
            values = table.values * (self.signs.get(signal) or 1)
            fence, key = self._fence(signal, values), repr((*signal, table.source.name))
            process = fit(hinted, fence(values), memory=self.earlier_memory.get(key))
            self.memory[key] = process.memory
            relation = relate(process, fence, inputs, targets)
            self.relations.setdefault(signal, {})[table.source.name] = relation
            if relation.link >= LEAST_LINK:
                related.append(RelatedHints(hinted, relation(values), relation.link))
        return related

    def _hinted_values(self, table: HintTable, signal: Signal) -> Array:
        """Return an upstream signal's value for each hint. If today's are of quite another size, it is rescaled."""
        values = np.array([hint.upstream.get(signal.name, np.nan) for hint in table.hints])
        seen = values[~np.isnan(values)]
        relation = self.relations.get(signal, {}).get(table.source.name)
        if relation is None or not len(seen) or np.abs(relation(seen) - seen).max() <= np.ptp(seen):
            return values
        return relation(values)
