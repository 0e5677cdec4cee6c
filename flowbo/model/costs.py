"""What a run of each stage will cost: as declared, or learned from what runs charged or how long they took."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from flowbo.errors import PipelineError
from flowbo.history.records import Record
from flowbo.model.features import Features
from flowbo.model.hints import HintTable
from flowbo.model.observations import Observation, Observations, Signal, value_signals, values_of
from flowbo.model.pools import Pools
from flowbo.pipeline.graph import Node
from flowbo.pipeline.space import Array, Space, row_hashes

_SHORTEST_SECONDS, _LEAST_SHARE = 1e-4, 1e-3
_FEW_RUNS, _RECENT_RUNS, _MANY_RUNS = 3, 300, 1000
_LEVEL_EMPHASIS = 20.0
_RIDGES = (1e-3, 1e-2, 0.1, 1.0, 10.0)
# Between decisions, a cost over many items is learned again only once there are so many times the runs.
_GROWTH = 1.05
# How far a setting's log cost lies from the regression, however many runs there are.
_MISFIT = 0.3
# How much the costs of a setting's items differ, as a share of their mean, and as how many runs that guess counts.
_USUAL_SCATTER, _BORROWED = 0.5, 4


class CostModel:
    """The cost of running each node of a study. One that is measured or charged is learned as runs come in."""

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
        if not (runs := self._space.runs(name, designs)).all():
            costs, parts = np.zeros(len(designs)), [np.broadcast_to(part, runs.shape)[runs] for part in (done, is_held)]
            given = {signal: values[runs] for signal, values in (signals or {}).items()}
            costs[runs] = self.costs(name, designs[runs], given, *parts)
            return costs
        if self.is_learned(name):
            learned = self._measured(node)
            costs = learned(designs, partial(self._values, signals or {}, len(designs)))
        else:
            costs = self.declared(name, designs, signals)
        if node.declared.steps:
            steps = np.maximum(designs[:, self._space.step_index[name]] - done, 0)
            costs = costs * steps / node.declared.steps
        if self.is_learned(name):
            costs = costs + learned.overhead + np.where(is_held, 0, learned.setup)
        return costs

    def declared(self, name: str, designs: Array, signals: Mapping[Signal, Array] | None = None) -> Array:
        """Return what the user has declared as the cost (count,) of all of a node's steps, or 0."""
        node = self._observations.pipeline.nodes[name]
        if not callable(node.declared.cost):
            return np.full(len(designs), node.declared_cost({}))
        return self._declared(node, designs, partial(self._values, signals or {}, len(designs)))

    def is_learned(self, name: str) -> bool:
        """Say whether a node's cost is learned. One that charges has its declared cost until it has a whole run."""
        observations = self._observations
        node = observations.pipeline.nodes[name]
        return node.is_measured or (name in observations.history.charging and self._measured(node).has_runs)

    def margins(self, designs: Array, had: Array) -> Array:
        """Return what to multiply the price (count,) of finishing each setting by, which has `had` so many items.

        For one that is begun it errs high, so that the budget can pay for it. For a new one it errs low, since a few
        items would show whether it can be afforded.
        """
        nodes = self._observations.pipeline.nodes
        if not (learned := [self._measured(nodes[name]) for name in nodes if self.is_learned(name)]):
            return np.ones(len(designs))
        scatter, doubt = np.max([cost.doubts(designs) for cost in learned], 0)
        margins = 1 + 2 * scatter * np.sqrt(1 / np.maximum(had, 1) + 1 / np.maximum(self._space.items - had, 1))
        return np.where(had > 0, margins, np.exp(-doubt))

    def catch_up(self) -> None:
        """Take in every run so far."""
        of = self._observations.of
        self._learned = {name: pair for name, pair in self._learned.items() if pair[0] == len(of(name))}

    def _values(self, signals: Mapping[Signal, Array], count: int, signal: Signal) -> Array:
        """Return the values (count,) of a parent's signal, with the median of its runs where they are not given."""
        values = signals.get(signal, np.full(count, np.nan))
        if not np.isnan(values).any():
            return values
        runs = self._observations.of(signal.node)[-_MANY_RUNS:]
        seen = [run.signals[signal] for run in runs if signal in run.signals]
        return np.where(np.isnan(values), np.median(seen) if seen else np.nan, values)

    def _declared(self, node: Node, designs: Array, value_of: Callable[[Signal], Array]) -> Array:
        """Call a node's cost function for each design. `value_of` gives the values (count,) of a parent's signal."""
        parents: dict[str, dict[Any, list[float]]] = {}
        for parent in set(node.cost_arguments) & set(node.parents):
            latest = (run for run in reversed(self._observations.of(parent)) if run.is_sound)
            if (run := next((run for run in latest if run.record.source != "placeholder"), None)) is None:
                if not self._space.runs(parent, designs).any():
                    continue
                return np.zeros(len(designs))  # Unknown until the parent has run, and checked again then.
            signals = value_signals(parent, run.record.numbers)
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
            arguments |= dict.fromkeys(self._space.skipped(design) & {*node.cost_arguments})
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
        growth = _GROWTH if self._observations.pipeline.is_pooled(node.name) else 1
        if node.name not in self._learned or count > growth * self._learned[node.name][0]:
            self._learned[node.name] = count, _LearnedCost(node, self._observations)
        return self._learned[node.name][1]


class _LearnedCost:
    """A ridge regression of the log cost of all of a stage's steps. With hints, it is of how today's seconds differ.

    Over many items it is fitted to each setting's mean, and a setting that has had some goes by its own.

    Attributes:
        overhead: The usual seconds to decide on, load and store a run.
        setup: The usual seconds that a stepped stage takes to get going.
    """

    def __init__(self, node: Node, observations: Observations) -> None:
        self._own: _Regression | None = None
        self._pools: dict[int, tuple[float, float, float]] = {}
        self._settings = partial(_pool_hashes, observations.space, node.name)
        self.overhead = self.setup = 0.0
        is_charged, is_pooled = node.name in observations.history.charging, observations.pipeline.is_pooled(node.name)
        if not (runs := _timed_runs(node, observations)):
            return
        self._features = features = Features(observations.space)
        level = [column for column in observations.pipeline.columns(node.name) if column == observations.pipeline.level]
        self._indices = features.indices([*observations.space.setting_columns(node.name), *level])
        of_parents = [signal for signal in runs[0].signals if signal.node in node.parents and not is_pooled]
        self._signals = [signal for signal in of_parents if all(signal in run.signals for run in runs)]
        self._seen = [np.sort(values_of(runs, signal)) for signal in self._signals]
        # A stage's own parameters set its time more often than its ancestors' do.
        emphasis = np.where(np.isin(self._indices, features.indices(node.tuned.values())), 1.0, 0.5)
        emphasis[np.isin(self._indices, features.indices(level))] = _LEVEL_EMPHASIS
        self._emphasis = np.append(emphasis, np.ones(len(self._signals)))

        records = [run.record for run in runs]
        amounts = np.array([run.cost if is_charged or run.source == "told" else run.seconds for run in records])
        overheads = [record.cost - own for record, own in zip(records, amounts, strict=True) if not record.is_shared]
        self.overhead = float(np.median(overheads or [0]))
        if node.declared.steps and is_charged:
            amounts *= [node.declared.steps / ((run.call.step or 0) - run.call.done) for run in records]
        elif node.declared.steps:
            self.setup, per_step = _split_setup(records, amounts)
            amounts = per_step * node.declared.steps
        self._hinted = None if is_charged else self._fit_to_hints(observations.hints.runs(node.name))
        designs = observations.designs(runs)
        if is_pooled:
            pools = Pools.of(observations.space, designs)
            designs, (counts, amounts, squares) = designs[pools.lasts], pools.moments(amounts)
            shares = squares / np.maximum(amounts, 1e-150) ** 2
            scatters = np.sqrt((shares + _BORROWED * _USUAL_SCATTER**2) / (counts - 1 + _BORROWED))
            self._pools = dict(zip(self._settings(designs), zip(counts, amounts, scatters, strict=True), strict=True))
        least = max(_LEAST_SHARE * amounts.mean(), 1e-300) if is_charged else _SHORTEST_SECONDS
        logs = np.log(np.maximum(amounts, least)) - self._baseline(designs)
        # Charges follow the parameters exactly, so they need little shrinking.
        self._own = _Regression(self._terms(designs, partial(values_of, runs)), logs, _RIDGES[: 3 if is_charged else 5])

    @property
    def has_runs(self) -> bool:
        return self._own is not None

    def __call__(self, designs: Array, value_of: Callable[[Signal], Array]) -> Array:
        if self._own is None:
            return np.zeros(len(designs))
        costs = (
            np.array([self._pools.get(key, (0, np.nan))[1] for key in self._settings(designs)])
            if self._pools
            else np.full(len(designs), np.nan)
        )
        if np.isnan(costs).any():
            fitted = np.exp(self._baseline(designs) + self._own(self._terms(designs, value_of)))
            costs = np.where(np.isnan(costs), fitted, costs)
        return costs

    def doubts(self, designs: Array) -> Array:
        """Return (2, count) how much each setting's items differ as a share of their cost, and its log's error."""
        scatter = [self._pools.get(key, (0, 0, _USUAL_SCATTER))[2] for key in self._settings(designs)]
        doubt = self._own.doubt(self._terms(designs, None)) if self._own and self._pools else np.zeros(len(designs))
        return np.array([scatter, doubt])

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

    def __init__(self, terms: Array, logs: Array, ridges: Sequence[float] = _RIDGES) -> None:
        self._logs, self._centre = logs, terms.mean(0)
        self._seen = terms - self._centre
        self._weights = _ridge(terms - self._centre, logs - logs.mean(), ridges)

    def __call__(self, terms: Array) -> Array:
        logs = self._logs.mean() + (terms - self._centre) @ self._weights
        return np.clip(logs, self._logs.min() - 1, self._logs.max() + 2)

    def doubt(self, terms: Array) -> Array:
        """Return the deviation (count,) of a prediction, if each weight had one of 1 before the runs were seen."""
        terms = terms - self._centre
        precision = np.eye(terms.shape[1]) + self._seen.T @ self._seen / _MISFIT**2
        return np.sqrt((terms.T * np.linalg.solve(precision, terms.T)).sum(0))


def _timed_runs(node: Node, observations: Observations) -> list[Observation]:
    """Return the recent runs of a node that show how long it takes. A stepped one has the record of all its steps."""
    runs = [run for run in observations.of(node.name) if run.placed and not run.record.is_imported]
    # Reading is not charged.
    runs = [
        run
        for run in runs
        if run.record.cost or run.record.bill or run.record.source != "stage" or run.record.is_shared
    ]
    if is_charged := node.name in observations.history.charging:
        runs = [run for run in runs if run.record.source != "step" and not run.record.is_shared]
    if node.declared.steps:
        records = [*observations.history.runs, *[run.record for run in runs if run.record.is_shared]]
        whole = {record.id: record for record in records if record.call.step != record.call.done}
        runs = [replace(run, record=whole[run.record.id]) for run in runs if run.record.id in whole]
    # A run that raised early says little about how long a whole one takes.
    finished = [run for run in runs if run.record.status != "failed"]
    runs = finished if finished or is_charged else runs
    return runs if observations.pipeline.is_pooled(node.name) else runs[-_RECENT_RUNS:]


def _pool_hashes(space: Space, name: str, designs: Array) -> list[int]:
    """Return a number for each design, which two share if they give a node the same setting and level."""
    return list(row_hashes(designs, (space.masks[name] & (space.is_setting | space.is_level))[None])[:, 0].tolist())


def _split_setup(records: list[Record], seconds: Array) -> tuple[float, Array]:
    """Return the usual seconds before a fresh run's first step begins, and each record's seconds for a step."""
    counts = np.array([(record.call.step or 0) - record.call.done for record in records])
    firsts = np.array([record.progress and record.progress.setup_seconds for record in records], float)
    is_telling = ~np.isnan(firsts) & (counts > 1)
    per_step = np.where(is_telling, (seconds - firsts) / np.maximum(counts - 1, 1), seconds / counts)
    setup = max(float(np.median((firsts - per_step)[is_telling])), 0) if is_telling.any() else 0.0
    # A fresh run of a single step includes the setup, which is taken off.
    return setup, np.where(~np.isnan(firsts) & ~is_telling, np.maximum(per_step - setup, per_step / 10), per_step)


def _ridge(terms: Array, targets: Array, ridges: Sequence[float]) -> Array:
    """Return the weights (k,) for centred terms (n, k), under the penalty that predicts left-out runs best."""
    left, singular, right = np.linalg.svd(terms, full_matrices=False)
    projected = left.T @ targets

    def left_out_error(ridge: float) -> float:
        shrink = singular**2 / (singular**2 + ridge)
        leverage = left**2 @ shrink + 1 / len(targets)
        return float(np.square((targets - left @ (shrink * projected)) / np.maximum(1 - leverage, 1e-9)).sum())

    ridge = min(ridges, key=left_out_error) if len(targets) > _FEW_RUNS else min(ridges[-1], 1.0)
    return right.T @ (singular / (singular**2 + ridge) * projected)


def _numbers(parts: Mapping[Any, list[float]], row: int) -> object:
    """Return one row of a parent's values by part, as the number, tuple or dict that the parent would return."""
    if None in parts:
        return parts[None][row]
    values = {part: column[row] for part, column in parts.items()}
    return tuple(values.values()) if 0 in parts else values
