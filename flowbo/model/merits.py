"""The two kinds of merit: one objective, and a trade-off between several or under bounds."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from flowbo.model.belief import Belief
from flowbo.model.network import Batch, Network, Values
from flowbo.model.observations import Observation, Signal
from flowbo.model.process import Process
from flowbo.model.worth import Bound, Moments, Prospect, Worth
from flowbo.pipeline.goals import non_dominated
from flowbo.pipeline.space import Array, row_hashes
from flowbo.storage.records import Result


class OneObjective(Network):
    """The merit is the objective itself."""

    is_merit_an_output = True

    def sample(self, signal: Signal, process: Process, inputs: Tensor) -> Tensor:
        """The objective's own spread averages out, so it is left out."""
        return process.mean(inputs) if signal == self.objective else super().sample(signal, process, inputs)

    def _merit(self, batch: Batch, values: Values, seen: Collection[Signal]) -> Tensor:
        return values[self.objective]

    @torch.inference_mode()
    def belief(self, designs: Array) -> Belief:
        return self.belief_of(self.pipeline.goals[0], designs)

    def _measured(self, results: Sequence[Result]) -> Array:
        # The mean of warped runs is not the warp of their mean.
        runs = [self.observations.get(record) for result in results for record in result.records]
        values = self.scaled(self.objective, np.array([run.signals[self.objective] for run in runs]))
        sizes = np.array([len(result.records) for result in results])
        return np.asarray(np.add.reduceat(values, np.cumsum(sizes) - sizes) / sizes)[:, None]

    def _leading(self) -> list[Result]:
        return self.observations.measured()

    def _standing(self, runs: Sequence[Observation]) -> Array:
        if runs[0].record.node != self.objective.node:
            return super()._standing(runs)
        return self.sign * np.array([run.signals[self.objective] for run in runs])

    def _mended(self, name: str, values: Tensor) -> Tensor:
        if name != self.objective.node:
            return super()._mended(name, values)
        return torch.nan_to_num(self.sign * values, nan=self._standing(self.observations.successes(name)).min())


class TradeOff(Network):
    """The merit is the `Worth` of measuring a design."""

    def _merit(self, batch: Batch, values: Values, seen: Collection[Signal]) -> Tensor:
        return self._worth(self._moments(batch, values, seen))

    @torch.inference_mode()
    def belief(self, designs: Array) -> Prospect:
        batch = self.batch(designs)
        return Prospect(self._worth, self._moments(batch, self.propagate(batch, self.sample, self._fed)))

    def feasibility(self, designs: Array) -> tuple[Array, Array]:
        moments, worth = self.belief(designs).moments, Worth({}, np.empty((0, 0)), np.empty((0, 0)), self._bounds)
        return Prospect(worth, moments).improvement(0), worth.excess(moments).mean((1, 2)).numpy()

    def _measured(self, results: Sequence[Result]) -> Array:
        columns = [(goal, np.array([result.values[goal.name] for result in results])) for goal in self._objectives]
        return np.column_stack([self._way(goal) * self.scaled(self.goals[goal], part) for goal, part in columns])

    def _leading(self) -> list[Result]:
        return self.observations.front()

    @cached_property
    def _worth(self) -> Worth:
        feasible = self.on_scale(self.observations.feasible())
        front = feasible[non_dominated(list(map(tuple, feasible.tolist())))]
        signs = {self.goals[goal]: self._way(goal) for goal in self._objectives if len(front)}
        return Worth(signs, feasible, front, self._bounds)

    @cached_property
    def _bounds(self) -> list[Bound]:
        bounds = []
        for goal, signal in self.goals.items():
            if goal.is_bounded:
                ends = [
                    (self._signs.get(signal) or 1) * open if end is None else self.scaled(signal, np.array([end]))[0]
                    for end, open in ((goal.low, -np.inf), (goal.high, np.inf))
                ]
                bounds.append(Bound(signal, *sorted(map(float, ends))))
        return bounds

    def _moments(self, batch: Batch, values: Values, seen: Collection[Signal] = ()) -> Moments:
        moments = {}
        for signal in self.goals.values():
            if signal in seen:
                moments[signal] = values[signal], values[signal].new_zeros(())
            elif signal.node in self.formulas:
                # A little of the samples' spread smooths over the gaps between them.
                moments[signal] = values[signal], 0.3 * values[signal].std(1, correction=0, keepdim=True)
            else:
                predicted = self.processes[signal].predict(self.inputs(signal.node, batch, values))
                moments[signal] = self._with_known(signal, batch, *predicted)
        return moments

    def _with_known(self, signal: Signal, batch: Batch, mean: Tensor, deviation: Tensor) -> tuple[Tensor, Tensor]:
        """A process keeps a little doubt about a run, which would make it seem worth pairing with others anew."""
        mask, known = self._known[signal]
        hashes = row_hashes(batch.designs[:, 0, 0].numpy(), mask)[:, 0].tolist()
        actual = mean.new_tensor([known.get(key, np.nan) for key in hashes])[:, None, None]
        return torch.where(actual.isnan(), mean, actual), deviation * actual.isnan()

    @cached_property
    def _known(self) -> dict[Signal, tuple[Array, dict[int, float]]]:
        """For each goal, the columns that settle it and its value by their hash, unless it is a mean."""
        pipeline, found = self.pipeline, {}
        for signal in self.goals.values():
            runs = self.observations.successes(signal.node) if pipeline.is_exact(signal.node) else []
            runs = [run for run in runs if run.inside and signal in run.signals]
            mask = self.space.masks[signal.node][None]
            values = self.scaled(signal, np.array([run.signals[signal] for run in runs])).tolist()
            hashes = row_hashes(self.observations.designs(runs), mask)[:, 0].tolist()
            found[signal] = mask, dict(zip(hashes, values, strict=True))
        return found
