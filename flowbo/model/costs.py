"""What a run of each stage will cost: as declared, or learned from the seconds that runs took."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from flowbo.errors import PipelineError
from flowbo.history.records import Record
from flowbo.model.features import Features
from flowbo.model.hints import HintTable
from flowbo.model.observations import Observation, Observations, Signal, value_signals, values_of
from flowbo.pipeline.graph import Node
from flowbo.pipeline.space import Array

_SHORTEST_SECONDS = 1e-4
_FEW_RUNS, _RECENT_RUNS = 3, 300
_LEVEL_EMPHASIS = 20.0
_RIDGES = (1e-3, 1e-2, 0.1, 1.0, 10.0)


class CostModel:
    """The cost of running each node of a study. A measured cost is learned again whenever the node has a new run."""

    def __init__(self, observations: Observations) -> None:
        self._observations = observations
        self._space = observations.space
        self._learned: dict[str, tuple[int, _LearnedCost]] = {}

    def costs(
        self,
        name: str,
        designs: Array,
        signals: Mapping[Signal, Array] | None = None,
        done: Array | int = 0,
        is_held: Array | bool = False,
    ) -> Array:
        """Return the cost (count,) of running one node at designs (count, parameters).

        `signals` has the parents' values (count,). Where one is absent or NaN, its median stands in. A stepped node
        pays for the steps after those `done`, and for starting up unless it `is_held`.

        Raises PipelineError if a cost function fails, or takes a parent that returns no numbers.
        """
        node = self._observations.pipeline.nodes[name]
        costs = self._whole_costs(node, designs, signals)
        if node.declared.steps:
            steps = np.maximum(designs[:, self._space.step_index[name]] - done, 0)
            costs = costs * steps / node.declared.steps
        if node.is_measured:
            learned = self._measured(node)
            costs = costs + learned.overhead + np.where(is_held, 0, learned.setup)
        return costs

    def _whole_costs(self, node: Node, designs: Array, signals: Mapping[Signal, Array] | None) -> Array:
        """Return the cost (count,) of all of a node's steps, without any overhead."""
        if not node.is_measured and not callable(node.declared.cost):
            return np.full(len(designs), node.declared_cost({}))

        def value_of(signal: Signal) -> Array:
            seen = [run.signals[signal] for run in self._observations.of(signal.node) if signal in run.signals]
            values = (signals or {}).get(signal, np.full(len(designs), np.nan))
            return np.where(np.isnan(values), np.median(seen) if seen else np.nan, values)

        if node.is_measured:
            return self._measured(node)(designs, value_of)
        return self._declared(node, designs, value_of)

    def _declared(self, node: Node, designs: Array, value_of: Callable[[Signal], Array]) -> Array:
        """Call a node's cost function for each design. `value_of` gives the values (count,) of a parent's signal."""
        parents: dict[str, dict[Any, list[float]]] = {}
        for parent in set(node.cost_arguments) & set(node.parents):
            runs = self._observations.successes(parent)
            if not runs:
                return np.zeros(len(designs))  # Unknown until the parent has run, and checked again then.
            signals = value_signals(parent, runs[-1].record.numbers)
            if not signals:
                raise PipelineError(
                    f"The cost of {node.name}() takes {parent!r}, which does not return numbers. "
                    "Make the cost a function of parameters, or use cost=None."
                )
            parents[parent] = {signal.part: value_of(signal).tolist() for signal in signals}
        costs = np.empty(len(designs))
        for row, design in enumerate(designs):
            arguments = self._space.arguments(node, design)
            arguments.update({parent: _numbers(parts, row) for parent, parts in parents.items()})
            try:
                costs[row] = node.declared_cost(arguments)
            except PipelineError:
                # A parent's predicted value may be one that it never returns.
                if not parents or len(designs) == 1:
                    raise
                costs[row] = np.inf
        return costs

    def _measured(self, node: Node) -> _LearnedCost:
        count = len(self._observations.of(node.name))
        if self._learned.get(node.name, (None,))[0] != count:
            self._learned[node.name] = count, _LearnedCost(node, self._observations)
        return self._learned[node.name][1]


class _LearnedCost:
    """A ridge regression of the log seconds of all of a stage's steps. With hints, it is of how today's differ.

    Attributes:
        overhead: The usual seconds to decide on, load and store a run.
        setup: The usual seconds that a stepped stage takes to get going.
    """

    def __init__(self, node: Node, observations: Observations) -> None:
        self._own: _Regression | None = None
        self.overhead = self.setup = 0.0
        if not (runs := _timed_runs(node, observations)):
            return
        self._features = features = Features(observations.space)
        level = [column for column in observations.pipeline.columns(node.name) if column == observations.pipeline.level]
        self._indices = features.indices([*observations.space.setting_columns(node.name), *level])
        of_parents = [signal for signal in runs[0].signals if signal.node in node.parents]
        self._signals = [signal for signal in of_parents if all(signal in run.signals for run in runs)]
        self._seen = [np.sort(values_of(runs, signal)) for signal in self._signals]
        # A stage's own parameters set its time more often than its ancestors' do.
        emphasis = np.where(np.isin(self._indices, features.indices(node.tuned.values())), 1.0, 0.5)
        emphasis[np.isin(self._indices, features.indices(level))] = _LEVEL_EMPHASIS
        self._emphasis = np.append(emphasis, np.ones(len(self._signals)))

        records = [run.record for run in runs]
        seconds = np.array([record.cost if record.source == "told" else record.seconds for record in records])
        overheads = [record.cost - own for record, own in zip(records, seconds, strict=True) if not record.is_shared]
        self.overhead = float(np.median(overheads or [0]))
        if node.declared.steps:
            self.setup, per_step = _split_setup(records, seconds)
            seconds = per_step * node.declared.steps
        self._hinted = self._fit_to_hints(observations.hints.runs(node.name))
        designs = observations.designs(runs)
        terms = self._terms(designs, partial(values_of, runs))
        self._own = _Regression(terms, np.log(np.maximum(seconds, _SHORTEST_SECONDS)) - self._baseline(designs))

    def __call__(self, designs: Array, value_of: Callable[[Signal], Array]) -> Array:
        if self._own is None:
            return np.zeros(len(designs))
        return np.exp(self._baseline(designs) + self._own(self._terms(designs, value_of)))

    def _fit_to_hints(self, table: HintTable | None) -> _Regression | None:
        if table is None:
            return None
        seconds = np.array([hint.seconds for hint in table.hints], float)
        if (is_timed := ~np.isnan(seconds)).sum() <= _FEW_RUNS:
            return None
        logs = np.log(np.maximum(seconds[is_timed], _SHORTEST_SECONDS))
        return _Regression(self._terms(table.designs[is_timed], None), logs)

    def _baseline(self, designs: Array) -> Array | float:
        """Return the log seconds (count,) that the hints predict, or 0 if there are none."""
        return self._hinted(self._terms(designs, None)) if self._hinted else 0.0

    def _terms(self, designs: Array, value_of: Callable[[Signal], Array] | None) -> Array:
        """Return the regression's terms (count, terms), from features and the ranks of the parents' values."""
        ranks = [
            np.interp(value_of(signal), seen, np.linspace(0, 1, len(seen))) if value_of else np.zeros(len(designs))
            for signal, seen in zip(self._signals, self._seen, strict=True)
        ]
        units = np.clip(np.column_stack([self._features(designs)[:, self._indices], *ranks]), 0, 1)
        # Time is often proportional to a size, which the logarithm captures.
        return np.hstack([units * self._emphasis, np.log(units + 0.05) * self._emphasis / 3])


class _Regression:
    """A ridge regression of logarithms (n,) on terms (n, k), which never predicts far beyond those it has seen."""

    def __init__(self, terms: Array, logs: Array) -> None:
        self._logs, self._centre = logs, terms.mean(0)
        self._weights = _ridge(terms - self._centre, logs - logs.mean())

    def __call__(self, terms: Array) -> Array:
        logs = self._logs.mean() + (terms - self._centre) @ self._weights
        return np.clip(logs, self._logs.min() - 1, self._logs.max() + 2)


def _timed_runs(node: Node, observations: Observations) -> list[Observation]:
    """Return the recent runs of a node that show how long it takes. A stepped one has the record of all its steps."""
    runs = [run for run in observations.of(node.name) if run.placed and not run.record.is_imported]
    # Reading is not charged.
    runs = [run for run in runs if run.record.cost or run.record.source != "stage" or run.record.is_shared]
    if node.declared.steps:
        records = [*observations.history.runs, *[run.record for run in runs if run.record.is_shared]]
        whole = {record.id: record for record in records if record.call.step != record.call.done}
        runs = [replace(run, record=whole[run.record.id]) for run in runs if run.record.id in whole]
    # A run that raised early says little about how long a whole one takes.
    finished = [run for run in runs if run.record.status != "failed"]
    return (finished or runs)[-_RECENT_RUNS:]


def _split_setup(records: list[Record], seconds: Array) -> tuple[float, Array]:
    """Return the usual seconds before a fresh run's first step begins, and each record's seconds for a step."""
    counts = np.array([(record.call.step or 0) - record.call.done for record in records])
    firsts = np.array([record.progress and record.progress.setup_seconds for record in records], float)
    is_telling = ~np.isnan(firsts) & (counts > 1)
    per_step = np.where(is_telling, (seconds - firsts) / np.maximum(counts - 1, 1), seconds / counts)
    setup = max(float(np.median((firsts - per_step)[is_telling])), 0) if is_telling.any() else 0.0
    # A fresh run of a single step includes the setup, which is taken off.
    return setup, np.where(~np.isnan(firsts) & ~is_telling, np.maximum(per_step - setup, per_step / 10), per_step)


def _ridge(terms: Array, targets: Array) -> Array:
    """Return the weights (k,) for centred terms (n, k), under the penalty that predicts left-out runs best."""
    left, singular, right = np.linalg.svd(terms, full_matrices=False)
    projected = left.T @ targets

    def left_out_error(ridge: float) -> float:
        shrink = singular**2 / (singular**2 + ridge)
        leverage = left**2 @ shrink + 1 / len(targets)
        return float(np.square((targets - left @ (shrink * projected)) / np.maximum(1 - leverage, 1e-9)).sum())

    ridge = min(_RIDGES, key=left_out_error) if len(targets) > _FEW_RUNS else 1.0
    return right.T @ (singular / (singular**2 + ridge) * projected)


def _numbers(parts: Mapping[Any, list[float]], row: int) -> object:
    """Return one row of a parent's values by part, as the number, tuple or dict that the parent would return."""
    if None in parts:
        return parts[None][row]
    values = {part: column[row] for part, column in parts.items()}
    return tuple(values.values()) if 0 in parts else values
