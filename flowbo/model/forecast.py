"""Medians and 90% intervals of a result, in the user's units.

A Gaussian process is often too sure of itself. So each measured setting is predicted from the others, and the
intervals are widened or narrowed until they would have held nine in ten of those (Lei et al., 2018). Runs crowd
around the best, so for settings far from any run that is done again with the neighbours left out too.
"""

from __future__ import annotations

import math
from functools import cached_property, partial

import numpy as np
import torch
from scipy.special import ndtr
from torch import Tensor

from flowbo.model.nearness import Nearness
from flowbo.model.network import Network
from flowbo.model.observations import Signal
from flowbo.model.process import Process
from flowbo.pipeline.goals import Goal
from flowbo.pipeline.space import Array
from flowbo.storage.records import Result

_LEVELS = np.array([0.05, 0.5, 0.95])
_MOST_CHECKED, _FEWEST_FOR_A_SIGN = 40, 8
# Before any result is left out, the model is taken to be twice too sure. That has as much say as three results.
_PRIOR_WIDENING, _SAY = 2.0, 3
_WIDENINGS = 0.2, 8.0
# In the unit of `Nearness`: the reach of a neighbourhood, and from where a setting counts as far from all runs.
_NEIGHBOURHOOD, _FAR = 0.8, 0.4
# An interval passes the results so far, or else its own median, by at most this share of their range.
# The search of a formula finds its optimum early and sees few poor results, so it gets a larger one.
_BEYOND, _BEYOND_A_FORMULA = 0.05, 0.5
_CHUNK = 256


class Forecast:
    """Quantiles have the shape (designs, 3): the low end, the median and the high end."""

    def __init__(self, network: Network, goal: Goal) -> None:
        self._network, self._goal, self._signal = network, goal, network.goals[goal]
        runs = network.observations.successes(goal.node)
        self._tried = network.observations.designs(runs)
        self._nearness = Nearness(network.features, goal.node, self._tried)
        self._seen = np.array([run.signals[self._signal] for run in runs if self._signal in run.signals])
        # A result that has kept to one side of zero, as a sum of squares must, is taken to stay there.
        is_telling = len(np.unique(self._seen)) >= _FEWEST_FOR_A_SIGN or bool(network.curves)
        self._side = is_telling * (int((self._seen >= 0).all()) - int((self._seen <= 0).all()))
        sizes = np.abs(self._seen)
        self._least = float(sizes[sizes > 0].min(initial=sizes.max() or 1))

    def quantiles(self, designs: Array) -> Array:
        chunks = np.array_split(designs, max(math.ceil(len(designs) / _CHUNK), 1))
        return np.concatenate([self._quantiles(chunk) for chunk in chunks])

    @cached_property
    def checked(self) -> list[Result]:
        """The results that are predicted from the others: one for each setting, and an even spread of many."""
        observations, goal = self._network.observations, self._goal
        results = sorted(observations.measured(), key=lambda result: goal.sign * result.values[goal.name])
        hashes = observations.space.setting_hashes(goal.node, observations.result_designs(results))
        results = sorted(dict(zip(hashes, results, strict=True)).values(), key=lambda result: result.record.id)
        places = np.linspace(0, len(results) - 1, min(len(results), _MOST_CHECKED) * (len(results) > 2))
        return [results[place] for place in places.round().astype(int)]

    @cached_property
    def checked_values(self) -> Array:
        """A training that may end at any step is worth its best one, as the model has it."""
        observations, name = self._network.observations, self._goal.name
        if self._goal.node == observations.peaked:
            return np.array([observations.get(result.record).signals[self._signal] for result in self.checked])
        return np.array([result.values[name] for result in self.checked])

    def validation(self) -> Array:
        """The quantiles of the `checked` results."""
        return self._widened(self._left_out_alone, self._near_widening)

    def noise(self, design: Array) -> float:
        """The standard deviation of one measurement about its mean."""
        network = self._network

        def draw(signal: Signal, process: Process, inputs: Tensor) -> Tensor:
            return process.mean(inputs) + process.noise * process.priors.is_noisy * network.noise[signal]

        values = network.propagate(network.batch(design[None]), draw)[self._signal].numpy().ravel()
        return float(self._in_units(self._from_network(values)[:, None]).std())

    def _quantiles(self, designs: Array) -> Array:
        farness = np.minimum(self._nearness(designs, self._tried).min(1, keepdims=True) / _FAR, 1)
        far = self._far_widening if farness.any() else 1.0
        return self._widened(self._raw(self._network, designs), self._near_widening ** (1 - farness) * far**farness)

    @cached_property
    def _designs(self) -> Array:
        return self._network.observations.result_designs(self.checked)

    @cached_property
    def _left_out_alone(self) -> Array:
        return self._left_out(0)

    @cached_property
    def _near_widening(self) -> float:
        return self._widening(self._left_out_alone, np.ones(len(self.checked)))

    @cached_property
    def _far_widening(self) -> float:
        """A crowd of results has the say of one."""
        crowds = (self._nearness(self._designs, self._designs) < _NEIGHBOURHOOD).sum(1)
        return self._widening(self._left_out(_NEIGHBOURHOOD), 1 / np.maximum(crowds, 1))

    def _left_out(self, reach: float) -> Array:
        """Each checked result's quantiles, without the runs of its setting and those within `reach` of it."""
        space = self._network.space

        def is_left_out(own: Array, name: str, designs: Array) -> Array:
            first, *others = space.setting_hashes(name, np.concatenate([own, designs]))
            is_same = np.array([first == other for other in others], bool)
            return is_same | (self._nearness(own, designs)[0] < reach) if reach else is_same

        found = [
            self._raw(self._network.without(partial(is_left_out, own)), own, is_measured=True)
            for own in self._designs[:, None]
        ]
        return np.concatenate([np.empty((0, 3)), *found])

    def _widening(self, quantiles: Array, weights: Array) -> float:
        """What the half-widths must be multiplied by to hold nine in ten of the checked results."""
        if not (count := float(weights.sum())):
            return _PRIOR_WIDENING
        low, middle, high = quantiles.T
        errors = self._on_scale(self.checked_values) - middle
        ratios = np.abs(errors) / np.maximum(np.where(errors > 0, high - middle, middle - low), 1e-200)
        level = min(0.9 * (count + 1) / count, 1)
        needed = np.quantile(ratios.clip(*_WIDENINGS), level, weights=weights, method="inverted_cdf")
        return float(_PRIOR_WIDENING * (needed / _PRIOR_WIDENING) ** (count / (count + _SAY)))

    def _widened(self, raw: Array, widening: Array | float) -> Array:
        """In the user's unit, where the far end of a logarithmic scale could otherwise be absurd."""
        found = self._in_units(raw[:, [1]] + widening * (raw - raw[:, [1]]))
        if len(np.unique(self._seen)) < _FEWEST_FOR_A_SIGN:
            return found
        share = _BEYOND_A_FORMULA if self._goal.node in self._network.formulas else _BEYOND
        medians, margin = found[:, [1]], share * np.ptp(self._seen)
        return found.clip(
            np.minimum(medians, self._seen.min()) - margin, np.maximum(medians, self._seen.max()) + margin
        )

    def _raw(self, network: Network, designs: Array, *, is_measured: bool = False) -> Array:
        """Quantiles on the scale of the model. If the result `is_measured`, they allow for the noise of that."""

        def moments(process: Process, inputs: Tensor) -> tuple[Tensor, Tensor]:
            # What the process of an exact stage takes for noise is detail that it cannot resolve.
            noise = process.noise if is_measured or not process.priors.is_noisy else 0.0
            mean, deviation = process.predict(inputs)
            return mean, (deviation.square() + noise**2).sqrt()

        def draw(signal: Signal, process: Process, inputs: Tensor) -> Tensor:
            return torch.addcmul(*moments(process, inputs), network.noise[signal])

        name, batch = self._goal.node, network.batch(designs)
        lineage = network.pipeline.lineage[name]
        if name in network.formulas:
            samples = network.propagate(batch, draw, lineage)[self._signal][..., 0].numpy()
            quantiles = np.quantile(self._from_network(samples), _LEVELS, axis=1).T
        else:
            inputs = network.inputs(name, batch, network.propagate(batch, draw, lineage[:-1]))
            means, deviations = (part[..., 0].numpy() for part in moments(network.processes[self._signal], inputs))
            quantiles = _mixture_quantiles(means, deviations)
        return np.asarray(np.broadcast_to(quantiles, (len(designs), 3)))

    def _from_network(self, values: Array) -> Array:
        if self._goal.node not in self._network.formulas:
            return values
        return self._on_scale(self._network.unscaled(self._signal, values))

    def _on_scale(self, values: Array) -> Array:
        """A formula has no scale of its own, so one that keeps its sign is put on a logarithmic one."""
        if self._goal.node not in self._network.formulas:
            return self._network.scaled(self._signal, values)
        return np.arcsinh(values / (0.1 * self._least)) if self._side else values

    def _in_units(self, quantiles: Array) -> Array:
        if self._goal.node in self._network.formulas:
            values = 0.1 * self._least * np.sinh(quantiles.clip(-300, 300)) if self._side else quantiles
        else:
            values = self._network.unscaled(self._signal, quantiles)
        if self._side:
            values = self._side * np.maximum(self._side * values, 0) + 0.0
        return np.sort(values, -1)


def _mixture_quantiles(means: Array, deviations: Array) -> Array:
    """For even mixtures of normals (designs, samples), by bisection."""
    means, deviations = means[:, None], np.maximum(deviations, 1e-300)[:, None]
    low, high = (means - 2 * deviations).min(-1), (means + 2 * deviations).max(-1)
    for _ in range(30):
        middle = (low + high) / 2
        is_below = ndtr((middle[..., None] - means) / deviations).mean(-1) < _LEVELS
        low, high = np.where(is_below, middle, low), np.where(is_below, high, middle)
    return np.asarray((low + high) / 2)
