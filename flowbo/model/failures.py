"""The chance that a stage succeeds, learned from where it has failed."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np
import torch
from scipy.spatial.distance import cdist

from flowbo.model.features import Features
from flowbo.model.fitting import Priors
from flowbo.model.hints import HintTable
from flowbo.model.kernel import single_term
from flowbo.model.observations import Observations
from flowbo.model.process import Process
from flowbo.pipeline.space import Array

# Chances of success: below the first a design is no contender, and below the second it is not recommended.
WORTH_TRYING, SAFE = 0.7, 0.9
# Once this share of the spend has failed, a plan must be all but certain to succeed.
_MOST_WASTED = 0.33
# Earlier failures that today's runs do not confirm count until there are so many runs for each input.
_TRUSTING_RUNS = 3
# Steep enough to act as a threshold, yet it still ranks plans when none is safe.
_STEEPNESS = 100


class FailureModel:
    """For each node that has failed, a process over the parameters of its lineage, fitted to +1 and -1.

    `memory` is that of an earlier failure model, and `corrections` has the names of those that apply.
    """

    def __init__(self, observations: Observations, memory: Mapping[str, Any], corrections: Collection[str]) -> None:
        self._observations, self._features = observations, Features(observations.space)
        history, self._least_chance = observations.history, 0.5
        if any(map(observations.failures, observations.pipeline.nodes)):
            failed = (record for record in history.records if record.status != "ok" and record.verdict != "outage")
            wasted = sum(record.cost for record in failed) / (history.spent or 1)
            # The more of the spend has failed, the safer a plan must be. The best setting often lies on the edge.
            self._least_chance += 0.5 * min(wasted / _MOST_WASTED, 0.95)
        # By node: the features that its process sees, the process, and the chance at a typical success.
        self._models: dict[str, tuple[list[int], Process, float]] = {}
        hints = observations.hints.unless_switched_off(corrections)
        for name in observations.pipeline.nodes:
            hinted = hints.runs(name)
            if hinted is not None and hinted.values.min() > 0:
                hinted = None
            if observations.failures(name) or hinted is not None:
                self._fit(name, hinted, memory.get(name))

    @property
    def memory(self) -> dict[str, Any]:
        """What the next failure model's fits start from, as JSON. The journal stores it."""
        return {name: process.memory for name, (_, process, _) in self._models.items()}

    def chance(self, designs: Array, nodes: Iterable[str] | None = None) -> Array:
        """Return each design's chance that all the nodes succeed, relative to a setting where they usually do."""
        chance = np.ones(len(designs))
        for name in self._models if nodes is None else nodes:
            if name in self._models:
                indices, process, usual = self._models[name]
                chance *= np.minimum(_chance(process, self._features(designs)[:, indices]) / usual, 1)
        return chance

    def weight(self, designs: Array, nodes: Iterable[str] | None = None) -> Array:
        """Return what each design's gain is multiplied by, for the risk that one of the nodes fails.

        It falls faster than the chance of success, since gains grow where runs fail.
        """
        chance = self.chance(designs, nodes)
        return chance**3 * np.minimum(chance / self._least_chance, 1) ** _STEEPNESS

    def _fit(self, name: str, hinted: HintTable | None, memory: Mapping[str, Any] | None) -> None:
        """Give a node a process, unless it has no parameters or no failure that counts."""
        observations = self._observations
        if not (indices := self._features.indices(observations.pipeline.columns(name))):
            return
        runs = [run for run in observations.of(name) if run.placed and (run.is_sound or not run.record.is_imported)]
        runs = [run for run in runs if run.record.source != "placeholder"]
        if name in observations.pipeline.steps or observations.pipeline.is_pooled(name):
            runs = [run for run in runs if not run.is_sound] + observations.successes(name)
        labels = np.array([1.0 if run.is_sound else -1.0 for run in runs])
        inputs = self._features(observations.designs(runs))[:, indices]
        if hinted is not None:
            inputs, labels = _with_hints(inputs, labels, self._features(hinted.designs)[:, indices], hinted.values)
        if not (labels < 0).any():
            return
        size = len(indices)
        process = Process(inputs, labels, size, single_term(size), Priors(is_noisy=True), memory, standing=-labels)
        # Failures that strike at random lower the chance everywhere, which is no reason to avoid anything.
        usual = float(np.median(_chance(process, inputs[labels > 0]))) if (labels > 0).any() else 1.0
        self._models[name] = indices, process, max(usual, 1e-3)


def _with_hints(inputs: Array, labels: Array, hinted: Array, outcomes: Array) -> tuple[Array, Array]:
    """Return today's inputs (n, d) and labels (n,), after the `hinted` inputs and their `outcomes` if those count.

    An edit may have mended what failed. So earlier failures count for a few runs, and later only if one of today's lies
    nearest to one of them.
    """
    is_confirmed = (outcomes[cdist(inputs[labels < 0], hinted).argmin(1)] < 0).any()
    if not is_confirmed and len(labels) > _TRUSTING_RUNS * (inputs.shape[1] + 1):
        return inputs, labels
    return np.concatenate([hinted, inputs]), np.concatenate([outcomes, labels])


def _chance(process: Process, inputs: Array) -> Array:
    """Return the chance (n,) that a run at each of the inputs (n, d) gives a positive label."""
    mean, deviation = process.predict(torch.from_numpy(inputs))
    return torch.special.ndtr(mean / (deviation.square() + process.noise**2).sqrt()).numpy()
