"""The input of one decision, and what follows from it without a model."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np

from flowbo.history.records import Reason, Record
from flowbo.model.costs import CostModel
from flowbo.model.layout import gives_curves
from flowbo.model.observations import Observation, Observations, goal_signal, values_of
from flowbo.pipeline.graph import Pipeline, Point
from flowbo.pipeline.space import Array, Space
from flowbo.search.plans import Plan
from flowbo.search.pricing import Inventory
from flowbo.search.stock import Stock

# A run cheaper than this share of a whole one is priced at that share, and cannot repeat without end.
_NEARLY_FREE = 0.005
# How many nearly free runs may follow one another: in any study, while a job is asked for, and for a formula of curves.
_FREE_RUNS_PER_PARAMETER, _FREE_RUNS_PER_JOB, _FREE_RUNS_PER_CURVE = 15, 5, 2
_EARLY_RUNS_PER_PARAMETER = 64
# A measured cost is only an estimate.
_MEASURED_MARGIN = 1.1


@dataclass(frozen=True)
class Situation:
    """Everything that a decision depends on, so that a resumed study decides as an unbroken one would.

    The defaults describe a study in which nothing is running.

    Attributes:
        memory: What the previous decision carried over.
        step: The number of the plan that is to be made.
        stock: A stock that has followed the history, which saves going through it again.
        pending: Plans under way, with the stages that each has yet to finish.
        left: The budget that is neither spent nor committed.
        confirm: Whether some of the budget is kept back to measure the recommendation.
        may_wait: Whether a plan may queue behind an output that is still being computed.
        full: Nodes for which no plan is wanted now, since the workers that can run them are all taken.
        held: By training, the record at which a stage is waiting to go on.
        request: An enqueued configuration to complete.
        is_asked: Whether someone is waiting for a job, which a run of a known node is not.
        seconds_left: Under measured costs, the work that can still be done before a timeout.
        slots: How many runs can be under way at once.
        wants_more: Given the number of plans so far and their cost, whether this decision should give another.
        accepts: The exact check that a plan has something to run, is affordable and has not failed.
    """

    observations: Observations
    costs: CostModel
    seed: int
    memory: Mapping[str, Any] = field(default_factory=dict)
    step: int = 0
    stock: Stock | None = None
    pending: Sequence[tuple[Plan, Sequence[str]]] = ()
    budget: float = np.inf
    left: float = np.inf
    confirm: bool = False
    may_wait: bool = False
    full: frozenset[str] = frozenset()
    held: Mapping[str, Record] = field(default_factory=dict)
    request: Point | None = None
    is_asked: bool = False
    seconds_left: float = np.inf
    slots: int = 1
    wants_more: Callable[[int, float], bool] = field(default=lambda *_: False)
    accepts: Callable[[Plan], bool] = bool

    @property
    def space(self) -> Space:
        return self.observations.space

    @property
    def pipeline(self) -> Pipeline:
        return self.observations.pipeline

    @property
    def room(self) -> float:
        """What can still be spent, within both the budget and the time that is left."""
        return min(self.left, self.seconds_left)

    @cached_property
    def rng(self) -> np.random.Generator:
        """The decision's own generator. Every draw from it changes the later ones, and so the study's runs."""
        return np.random.default_rng([self.seed, 0, self.step])

    @cached_property
    def inventory(self) -> Inventory:
        stock = self.stock or Stock(self.observations)
        return Inventory(stock, self.costs, self.pending, self.held, self.full, self.may_wait)

    @cached_property
    def ranked(self) -> tuple[Array, Array]:
        """The designs and ids of the last nodes' own early runs that know the first objective, best first."""
        goal, runs = self.pipeline.goals[0], self.observations.successes(self.pipeline.objective)
        signal = goal_signal(goal)
        own = (run for run in runs if run.inside and signal in run.signals and not run.record.is_imported)
        runs = list(islice(own, self._early_runs))
        order = np.argsort(-goal.sign * values_of(runs, signal), kind="stable")
        return self.observations.designs(runs)[order], np.array([run.record.id for run in runs], int)[order]

    @cached_property
    def setting_runs(self) -> dict[str, list[Observation]]:
        """By node, its recent runs, with one for each setting."""
        return {name: self.observations.settings(name, self._early_runs) for name in self.pipeline.nodes}

    @property
    def _early_runs(self) -> int:
        """More runs of a node than the start or a correction ever counts, so a long study need not look at all."""
        return _EARLY_RUNS_PER_PARAMETER * (self.space.size + 1) * self.space.items

    def planned(self, name: str | None = None) -> Array:
        """Return the designs (count, parameters) of the plans under way, or of those that have yet to run a node."""
        designs = [self.space.design(plan.point) for plan, missing in self.pending if name in (None, *missing)]
        return np.reshape(designs, (len(designs), self.space.size))

    @property
    def cost_margin(self) -> float:
        """What a cost that is kept back is multiplied by, in case it turns out higher."""
        return _MEASURED_MARGIN if any(map(self.costs.is_learned, self.pipeline.nodes)) else 1.0

    @cached_property
    def typical_designs(self) -> Array:
        """A few random designs that are the same in every decision."""
        return self.space.complete(np.full((16, self.space.size), np.nan), np.random.default_rng(0))

    @cached_property
    def typical_costs(self) -> dict[str, float]:
        """By node, the median cost of one run."""
        designs = {
            name: self.typical_designs[self.space.runs(name, self.typical_designs)] for name in self.pipeline.nodes
        }
        costs = {name: np.nan_to_num(self.costs.costs(name, some), posinf=0) for name, some in designs.items()}
        return {name: float(np.median(cost)) if len(cost) else 0.0 for name, cost in costs.items()}

    @property
    def whole_cost(self) -> float:
        """The typical cost of a whole run. With an Each, it is for one item."""
        return sum(self.typical_costs.values())

    @property
    def full_cost(self) -> float:
        """The typical cost of a whole run on every item of an Each."""
        return sum(cost * self.pipeline.runs_per_result(name) for name, cost in self.typical_costs.items())

    def price(self, plan: Plan) -> float:
        """Return the cost of the stages that a plan would run."""
        design = self.space.design(plan.point)[None]
        quote = self.inventory.quote(plan.target, design, plan.redraw, plan.free)
        return float(self.inventory.price(quote, design)[0])

    @property
    def least_cost(self) -> float:
        """The cost under which a plan counts as nearly free. No plan is scored as if it cost less."""
        return _NEARLY_FREE * self.whole_cost or 1e-9

    def affordable(self, prices: Array, allowance: float) -> Array:
        """Mark the prices that fit the allowance. Nearly free ones do not once too many have run in a row."""
        return (prices <= allowance * (1 + 1e-12)) & ((prices >= self.least_cost) | self._may_run_free)

    def first_accepted(
        self, designs: Iterable[Array], kind: str, allowance: float, redraw: frozenset[str] = frozenset()
    ) -> Plan | None:
        """Return a plan of this `kind` for the first design at which the objective can run within the allowance.

        A design that has been run counts only if there are noisy nodes to `redraw`.
        """
        objective = self.pipeline.objective
        for design in designs:
            quote = self.inventory.quote(objective, design[None], redraw)
            if quote.is_open[0] and self.affordable(self.inventory.price(quote, design[None]), allowance)[0]:
                again = redraw if quote.is_repeat[0] else frozenset()
                plan = Plan(self.space.point(design), Reason(kind, objective), redraw=again)
                if self.accepts(plan):
                    return plan
        return None

    @cached_property
    def _may_run_free(self) -> bool:
        """Whether a nearly free plan may run. A budget cannot bound those, so a streak of them is bounded."""
        if np.isinf(self.budget) and not self.whole_cost:
            return True
        return not self.has_run_free(_FREE_RUNS_PER_PARAMETER * (self.space.size + 1))

    @cached_property
    def least_price(self) -> float:
        """The least that a strategy's own choice must cost, which is raised so that `ask` comes to a job soon."""
        if self.is_asked and self.has_run_free(_FREE_RUNS_PER_JOB):
            return self.least_cost
        return self.least_useful_price

    @cached_property
    def least_useful_price(self) -> float:
        """The least that a plan must cost to be of use.

        A formula of curves is tuned in the model, so after a few free runs of it, more would gain nothing.
        """
        if self.has_run_free(_FREE_RUNS_PER_CURVE) and gives_curves(self.observations):
            return self.least_cost
        return 0.0

    def has_run_free(self, count: int) -> bool:
        """Say whether the last `count` runs were all nearly free."""
        recent = self.observations.history.records[-count:]
        return len(recent) == count and all(record.cost < self.least_cost for record in recent)
