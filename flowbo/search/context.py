"""One decision in progress: its models, its allowance, and the making of a plan from a design."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from torch import Tensor

from flowbo.model.network import Network
from flowbo.model.observations import Signal
from flowbo.pipeline.space import Array
from flowbo.search.fitted import FittedModel
from flowbo.search.plans import Plan
from flowbo.search.pricing import Inventory, Quote
from flowbo.search.situation import Situation
from flowbo.search.start import Start
from flowbo.search.strategies import Strategy
from flowbo.storage.records import Reason

# A run cheaper than this share of a whole one is priced at that share, and cannot repeat without end.
_NEARLY_FREE = 0.005
_FREE_RUNS_PER_PARAMETER = 15
# A node is neglected while it has had less than this part of an even share of the spend.
_FAIR_SHARE = 0.25


class Context:
    """`roughness` shortens the lengthscales unless it is None, and `target` confines the search to one node."""

    def __init__(self, situation: Situation, strategy: Strategy) -> None:
        self.situation, self.strategy = situation, strategy
        self.observations = situation.observations
        self.space, self.pipeline = self.observations.space, self.observations.pipeline
        self.rng = np.random.default_rng([situation.seed, 0, situation.step])
        self.inventory = Inventory(situation)
        self.start = Start(situation, self.inventory, self.rng, is_tree=strategy.is_partial)
        self.whole_cost = sum(self.start.costs.values())
        self.least_cost = _NEARLY_FREE * self.whole_cost or 1e-9
        self.allowance = situation.left
        self.roughness: float | None = None
        self.target: str | None = None
        self._outlook: FittedModel | None = None

    def afresh(self) -> Context:
        """The same decision from the beginning, without fitting anything twice."""
        return Context(replace(self.situation, memory=self.memory), self.strategy)

    @property
    def has_model(self) -> bool:
        return bool(self.observations.successes(self.pipeline.objective))

    @property
    def memory(self) -> Mapping[str, Any]:
        return self._outlook.memory if self._outlook else self.situation.memory

    @property
    def favourite(self) -> int | None:
        """The run that the model takes for the best, if a model was fitted."""
        return self._outlook.favourite if self._outlook else None

    @property
    def outlook(self) -> FittedModel:
        """Fitted on first use, since the start and the random strategy need no model."""
        if self._outlook is None:
            self._outlook = FittedModel(
                self.observations, self.situation.memory, self.rng, **self.strategy.model_settings
            )
            if self.roughness is not None:
                for signal, process in self._outlook.network.processes.items():
                    process.roughen(1 if signal.node in self.neglected else self.roughness)
            self._expect_pending(self._outlook.network)
        return self._outlook

    @cached_property
    def neglected(self) -> set[str]:
        """The early nodes that have had little of the spend."""
        history = self.observations.history
        spent = {name: sum(record.cost for record in records) for name, records in history.by_node.items()}
        fair = _FAIR_SHARE * history.spent / len(spent)
        return {name for name in spent if spent[name] < fair and name != self.pipeline.objective}

    def node_inputs(
        self, name: str, designs: Array, quote: Quote, free: Mapping[str, Array]
    ) -> tuple[Tensor, dict[Signal, Array]]:
        """A node's inputs (candidates, d) and upstream signals: free, else cached, else at their means."""
        network = self.outlook.network

        def known(signal: Signal) -> Array | None:
            cached = self.inventory.signal(quote, signal)
            if signal.node not in free or signal.is_metric:
                return cached
            return np.where(np.isnan(free[signal.node]), np.nan if cached is None else cached, free[signal.node])

        batch, values = network.likely_values(name, designs, known)
        signals = {signal: value[:, 0, 0].numpy() for signal, value in values.items()}
        return network.inputs(name, batch, values)[:, 0, 0], signals

    def free_ranges(self, name: str) -> dict[str, tuple[float, float]]:
        """The node's free inputs whose parents are known to return one number."""
        layouts, declared = self.outlook.network.layouts, self.pipeline.nodes[name].declared
        return {parent: ends for parent, ends in declared.free.items() if layouts[parent].values == [Signal(parent)]}

    def affordable(self, prices: Array) -> Array:
        return (prices <= self.allowance * (1 + 1e-12)) & ((prices >= self.least_cost) | self._may_run_free)

    def first_accepted(self, designs: Iterable[Array], kind: str, redraw: frozenset[str] = frozenset()) -> Plan | None:
        """The first design that makes a whole run within the allowance."""
        objective = self.pipeline.objective
        for design in designs:
            quote = self.inventory.quote(objective, design[None], redraw)
            if quote.is_open[0] and self.affordable(self.inventory.price(quote, design[None]))[0]:
                plan = Plan(
                    self.space.point(design), Reason(kind, objective), {}, redraw if quote.is_repeat[0] else frozenset()
                )
                if self.situation.accepts(plan):
                    return plan
        return None

    def _expect_pending(self, network: Network) -> None:
        for name, layout in network.layouts.items():
            plans = [plan for plan, missing in self.situation.pending if name in missing]
            if plans and layout.is_modelled:
                designs = np.array([self.space.design(plan.point) for plan in plans])
                given = [plan.free if plan.target == name else {} for plan in plans]
                parents = self.pipeline.nodes[name].declared.free
                free = {parent: np.array([values.get(parent, np.nan) for values in given]) for parent in parents}
                inputs = self.node_inputs(name, designs, self.inventory.quote(name, designs), free)[0]
                for signal in layout.signals:
                    network.processes[signal].expect(inputs)

    @cached_property
    def _may_run_free(self) -> bool:
        """A budget cannot bound runs that cost nothing, so a streak of them is bounded instead."""
        if np.isinf(self.situation.budget) and not self.whole_cost:
            return True
        limit = _FREE_RUNS_PER_PARAMETER * (self.space.size + 1)
        recent = self.observations.history.records[-limit:]
        return len(recent) < limit or any(record.cost >= self.least_cost for record in recent)
