"""Medians and 90% intervals of a result, in the user's units.

A Gaussian process is often too sure of itself. So each measured setting is predicted from the others, and the
intervals are widened or narrowed until they would have held nine in ten of those (Lei et al., 2018). Runs crowd
around the best, so for settings far from any run that is done again with the neighbours left out too.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from scipy.spatial.distance import cdist
from scipy.special import ndtr
from torch import Tensor

from flowbo.history.records import Result
from flowbo.model.features import Features
from flowbo.model.fitter import MODEL_CORRECTIONS
from flowbo.model.merits import fit_network
from flowbo.model.network import Network
from flowbo.model.observations import Observations, Signal
from flowbo.model.process import Process
from flowbo.pipeline.goals import Goal
from flowbo.pipeline.space import Array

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
_SAMPLES, _CHUNK = 64, 256
_PROBES = 128


class Forecast:
    """Predictions of one goal, from a network of its own that starts from the search's `memory` of its fits.

    Quantiles have the shape (designs, 3): the low end of the 90% interval, the median and the high end.
    """

    def __init__(self, observations: Observations, memory: Mapping[str, Any], goal: Goal) -> None:
        rng = np.random.default_rng(0)
        network = fit_network(observations, memory, rng, _SAMPLES, corrections=MODEL_CORRECTIONS, is_for_users=True)
        self._network, self._goal, self._signal = network, goal, network.goals[goal]
        self._is_formula = network.layouts[goal.node].is_formula
        runs = observations.successes(goal.node)
        self._tried = observations.designs(runs)
        self._nearness = Nearness(network.features, goal.node, self._tried)
        self._seen = np.array([run.signals[self._signal] for run in runs if self._signal in run.signals])
        # A result that has kept to one side of zero, as a sum of squares must, is taken to stay there.
        is_telling = len(np.unique(self._seen)) >= _FEWEST_FOR_A_SIGN or network.is_sharp
        side = int((self._seen >= 0).all()) - int((self._seen <= 0).all())
        self._side = side if is_telling else 0
        sizes = np.abs(self._seen)
        self._least = float(sizes[sizes > 0].min(initial=sizes.max() or 1))

    def quantiles(self, designs: Array) -> Array:
        """Return the quantiles (count, 3) at designs (count, parameters), in the user's unit."""
        chunks = np.array_split(designs, max(math.ceil(len(designs) / _CHUNK), 1))
        return np.concatenate([self._quantiles(chunk) for chunk in chunks])

    @cached_property
    def checked(self) -> list[Result]:
        """The results that are predicted from the others: one for each setting, and an even spread of many."""
        observations, goal = self._network.observations, self._goal
        results = sorted(observations.measured(), key=lambda result: goal.sign * result.values[goal.name])
        hashes = observations.space.setting_hashes(goal.node, observations.result_designs(results))
        results = sorted(dict(zip(hashes, results, strict=True)).values(), key=lambda result: result.record.id)
        if len(results) < 3:
            return []
        places = np.linspace(0, len(results) - 1, min(len(results), _MOST_CHECKED))
        return [results[place] for place in places.round().astype(int)]

    @cached_property
    def checked_values(self) -> Array:
        """What each of the `checked` results gave. A training that may end at any step is worth its best one."""
        observations, name = self._network.observations, self._goal.name
        if self._goal.node == observations.peaked:
            return np.array([observations.get(result.record).signals[self._signal] for result in self.checked])
        return np.array([result.values[name] for result in self.checked])

    def validation(self) -> Array:
        """Return the quantiles (count, 3) of each of the `checked` results, predicted from the others."""
        return self._widened(self._left_out_alone, self._near_widening)

    def noise(self, design: Array) -> float:
        """Return the standard deviation of one measurement about its mean, at a design (parameters,)."""
        network = self._network

        def draw(signal: Signal, process: Process, inputs: Tensor) -> Tensor:
            return process.mean(inputs) + process.noise * process.priors.is_noisy * network.normals[signal]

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
        """What the half-widths are multiplied by at a setting that lies among the runs."""
        return self._widening(self._left_out_alone, np.ones(len(self.checked)))

    @cached_property
    def _far_widening(self) -> float:
        """What the half-widths are multiplied by far from all runs. A crowd of results has the say of one."""
        crowds = (self._nearness(self._designs, self._designs) < _NEIGHBOURHOOD).sum(1)
        return self._widening(self._left_out(_NEIGHBOURHOOD), 1 / np.maximum(crowds, 1))

    def _left_out(self, reach: float) -> Array:
        """Return each checked result's quantiles without the runs of its setting, or of any within `reach`."""
        space = self._network.space

        def is_left_out(own: Array, name: str, designs: Array) -> Array:
            first, *others = space.setting_hashes(name, np.concatenate([own, designs]))
            is_same = np.array([first == other for other in others], bool)
            if not reach:
                return is_same
            return is_same | (self._nearness(own, designs)[0] < reach)

        found = [
            self._raw(self._network.without(partial(is_left_out, own)), own, is_measured=True)
            for own in self._designs[:, None]
        ]
        return np.concatenate([np.empty((0, 3)), *found])

    def _widening(self, quantiles: Array, weights: Array) -> float:
        """Return what the half-widths of these quantiles must be multiplied by to hold 90% of checked results."""
        if not (count := float(weights.sum())):
            return _PRIOR_WIDENING
        low, middle, high = quantiles.T
        errors = self._on_scale(self.checked_values) - middle
        ratios = np.abs(errors) / np.maximum(np.where(errors > 0, high - middle, middle - low), 1e-200)
        level = min(0.9 * (count + 1) / count, 1)
        needed = np.quantile(ratios.clip(*_WIDENINGS), level, weights=weights, method="inverted_cdf")
        return float(_PRIOR_WIDENING * (needed / _PRIOR_WIDENING) ** (count / (count + _SAY)))

    def _widened(self, raw: Array, widening: Array | float) -> Array:
        """Widen quantiles that are on the forecast's scale, and return them in the user's unit.

        They are clipped, since the far end of a logarithmic scale could otherwise be absurd.
        """
        found = self._in_units(raw[:, [1]] + widening * (raw - raw[:, [1]]))
        if len(np.unique(self._seen)) < _FEWEST_FOR_A_SIGN:
            return found
        share = _BEYOND_A_FORMULA if self._is_formula else _BEYOND
        medians, margin = found[:, [1]], share * np.ptp(self._seen)
        lowest, highest = np.minimum(medians, self._seen.min()), np.maximum(medians, self._seen.max())
        return found.clip(lowest - margin, highest + margin)

    def _raw(self, network: Network, designs: Array, *, is_measured: bool = False) -> Array:
        """Return a network's own quantiles on the forecast's scale. With `is_measured` they allow for noise."""

        def moments(process: Process, inputs: Tensor) -> tuple[Tensor, Tensor]:
            # What the process of an exact stage takes for noise is detail that it cannot resolve.
            noise = process.noise if is_measured or not process.priors.is_noisy else 0.0
            mean, deviation = process.predict(inputs)
            return mean, (deviation.square() + noise**2).sqrt()

        def draw(signal: Signal, process: Process, inputs: Tensor) -> Tensor:
            return torch.addcmul(*moments(process, inputs), network.normals[signal])

        name, batch = self._goal.node, network.batch(designs)
        lineage = network.pipeline.lineage[name]
        if self._is_formula:
            samples = network.propagate(batch, draw, lineage)[self._signal][..., 0].numpy()
            quantiles = np.quantile(self._from_network(samples), _LEVELS, axis=1).T
        else:
            inputs = network.inputs(name, batch, network.propagate(batch, draw, lineage[:-1]))
            means, deviations = (part[..., 0].numpy() for part in moments(network.processes[self._signal], inputs))
            quantiles = _mixture_quantiles(means, deviations)
        return np.broadcast_to(quantiles, (len(designs), 3))

    def _from_network(self, values: Array) -> Array:
        """Take values from the network's scale to the forecast's, which differ only for a formula."""
        if not self._is_formula:
            return values
        return self._on_scale(self._network.unscaled(self._signal, values))

    def _on_scale(self, values: Array) -> Array:
        """Take values from the user's unit to the forecast's scale.

        A formula has no scale of its own, so one that keeps its sign is put on a logarithmic one.
        """
        if not self._is_formula:
            return self._network.scaled(self._signal, values)
        return np.arcsinh(values / (0.1 * self._least)) if self._side else values

    def _in_units(self, values: Array) -> Array:
        """Take values (count, k) from the forecast's scale to the user's unit, with each row in rising order."""
        if not self._is_formula:
            values = self._network.unscaled(self._signal, values)
        elif self._side:
            values = 0.1 * self._least * np.sinh(values.clip(-300, 300))
        if self._side:
            values = self._side * np.maximum(self._side * values, 0) + 0.0  # Adding zero turns -0.0 into 0.0.
        return np.sort(values, -1)


def _mixture_quantiles(means: Array, deviations: Array) -> Array:
    """Return the quantiles (designs, 3) of even mixtures of normals (designs, samples), by bisection."""
    means, deviations = means[:, None], np.maximum(deviations, 1e-300)[:, None]
    low, high = (means - 2 * deviations).min(-1), (means + 2 * deviations).max(-1)
    for _ in range(30):
        middle = (low + high) / 2
        is_below = ndtr((middle[..., None] - means) / deviations).mean(-1) < _LEVELS
        low, high = np.where(is_below, middle, low), np.where(is_below, high, middle)
    return (low + high) / 2


class Nearness:
    """The distance between settings of a node, relative to how far a random one lies from all that were `measured`.

    Two settings are as near as their nearest stage, since each stage has a term of its own in the kernel.
    """

    def __init__(self, features: Features, node: str, measured: Array) -> None:
        self._features, space = features, features.space
        columns = space.setting_columns(node)
        probes, known = features(space.sample(_PROBES, np.random.default_rng(0), rules=[])), features(measured)
        self._stages: list[tuple[list[int], float, Array]] = []
        for stage in dict.fromkeys(column.node for column in columns):
            own = [column for column in columns if column.node == stage]
            indices = features.indices(own)
            # A stage of a few options has been tried at all of them, so it sets no setting apart.
            if typical := float(np.median(cdist(probes[:, indices], known[:, indices]).min(1))):
                self._stages.append((indices, typical, space.mask(own)))

    def __call__(self, first: Array, second: Array) -> Array:
        """Return the distances (m, n) between m designs and n designs. A random setting lies at about 1."""
        ours, theirs = self._features(first), self._features(second)
        found = np.full((len(first), len(second)), np.inf)
        for indices, typical, mask in self._stages:
            distances = cdist(ours[:, indices], theirs[:, indices]) / typical
            found = np.minimum(found, np.where(np.isnan(second[:, mask]).all(1), np.inf, distances))
        return found
