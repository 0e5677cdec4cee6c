"""One decision in progress: its models, its allowance, and the making of a plan from a design."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from flowbo.model.observations import Signal
from flowbo.pipeline.space import Array
from flowbo.search.inventory import Inventory, Quote
from flowbo.search.plans import Plan
from flowbo.search.situation import Situation
from flowbo.search.start import Start
from flowbo.storage.records import Reason

if TYPE_CHECKING:
    from flowbo.search.outlook import Outlook

# A run cheaper than this share of a whole one is priced at that share, and cannot repeat without end.
_NEARLY_FREE = 0.005
_FREE_RUNS_PER_PARAMETER = 15
C = dict(rough=1.5, kappa=1)


class Context:
    def __init__(self, situation: Situation, model_settings: Mapping[str, Any], *, is_partial: bool, doubt: int | None = None) -> None:
        """Only a strategy that `is_partial` builds its plans on cached outputs."""
        self.situation, self._model_settings, self.is_partial = situation, model_settings, is_partial
        self.observations = situation.observations
        self.space, self.pipeline = self.observations.space, self.observations.pipeline
        self.rng = np.random.default_rng([situation.seed, 0, situation.step])
        self.inventory = Inventory(situation)
        self.start = Start(situation, self.inventory, self.rng, is_tree=is_partial)
        self.whole_cost = sum(self.start.costs.values())
        self.least_cost = _NEARLY_FREE * self.whole_cost or 1e-9
        self.allowance, self.doubt = situation.left, doubt or 0
        self.is_searching = doubt is not None

    @property
    def has_model(self) -> bool:
        return bool(self.observations.successes(self.pipeline.objective))

    @cached_property
    def outlook(self) -> Outlook:
        from flowbo.search.outlook import Outlook

        outlook = Outlook(self.observations, self.situation.memory, self.rng, **self._model_settings)
        network = outlook.network
        for process in network.processes.values() if self.doubt or C['kappa'] else ():
            process.roughen(C['rough']**self.doubt, C['kappa'] * self.is_searching)
        for name, layout in network.layouts.items():
            plans = [plan for plan, missing in self.situation.pending if name in missing]
            if plans and layout.is_modelled:
                designs = np.array([self.space.design(plan.point) for plan in plans])
                quote = self.inventory.quote(name, designs)
                free = {
                    parent: np.array(
                        [plan.free.get(parent, np.nan) if plan.target == name else np.nan for plan in plans]
                    )
                    for parent in self.pipeline.nodes[name].declared.free
                }
                inputs = self.node_inputs(name, designs, quote, free, outlook)[0]
                for signal in layout.signals:
                    network.processes[signal].expect(inputs)
        return outlook

    def node_inputs(
        self,
        name: str,
        designs: Array,
        quote: Quote,
        free: Mapping[str, Array],
        outlook: Outlook | None = None,
    ) -> tuple[Any, dict[Signal, Array]]:
        """A node's inputs (candidates, d) and upstream signals: free, else cached, else at their means."""
        network = (outlook or self.outlook).network

        def known(signal: Signal) -> Array | None:
            cached = self.inventory.signal(quote, signal)
            if signal.node in free and not signal.is_metric:
                return np.where(
                    np.isnan(free[signal.node]), np.nan if cached is None else cached, free[signal.node]
                )
            return cached

        batch, values = network.likely_values(name, designs, known)
        signals = {signal: value[:, 0, 0].numpy() for signal, value in values.items()}
        return network.inputs(name, batch, values)[:, 0, 0], signals

    def free_ranges(self, name: str) -> dict[str, tuple[float, float]]:
        """The node's free inputs whose parents are known to return one number."""
        layouts, declared = self.outlook.network.layouts, self.pipeline.nodes[name].declared
        return {
            parent: ends
            for parent, ends in declared.free.items()
            if layouts[parent].values == [Signal(parent)]
        }

    def affordable(self, prices: Array) -> Array:
        return (prices <= self.allowance * (1 + 1e-12)) & ((prices >= self.least_cost) | self._may_run_free)

    def first_accepted(
        self, designs: Iterable[Array], kind: str, redraw: frozenset[str] = frozenset()
    ) -> Plan | None:
        """The first design that makes a whole run within the allowance."""
        objective = self.pipeline.objective
        for design in designs:
            quote = self.inventory.quote(objective, design[None], redraw)
            if quote.is_open[0] and self.affordable(self.inventory.price(quote, design[None]))[0]:
                plan = Plan(
                    self.space.point(design),
                    Reason(kind, objective),
                    {},
                    redraw if quote.is_repeat[0] else frozenset(),
                )
                if self.situation.accepts(plan):
                    return plan
        return None

    @cached_property
    def _may_run_free(self) -> bool:
        """A budget cannot bound runs that cost nothing, so a streak of them is bounded instead."""
        if np.isinf(self.situation.budget) and not self.whole_cost:
            return True
        limit = _FREE_RUNS_PER_PARAMETER * (self.space.size + 1)
        recent = self.observations.history.records[-limit:]
        return len(recent) < limit or any(record.cost >= self.least_cost for record in recent)
