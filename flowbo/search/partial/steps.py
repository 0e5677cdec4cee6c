"""Measuring a training in part, by its steps."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from flowbo.history.records import Reason
from flowbo.pipeline.space import Array
from flowbo.search.maximise import best_first
from flowbo.search.partial.way import Climbing, Ladder, Way, all_continuations
from flowbo.search.plans import Plan
from flowbo.search.stock import with_value

_CHECKED = 32


class StepWay(Climbing):
    """Values a plan at the step that it aims for, but runs only its next rung before the next decision."""

    @cached_property
    def ladders(self) -> list[Ladder]:
        steps, costs = self.pipeline.steps, self.situation.typical_costs
        return [Ladder(name, self.space.step_index[name], steps[name].rungs, costs[name]) for name in self._early]

    @property
    def is_piecemeal(self) -> bool:  # type: ignore[override]
        return any(map(self.pipeline.is_final_only, self._early[-1:]))

    def start_share(self, name: str) -> float:
        """Count each rung as dear as the first, since a third of the trainings go on at each."""
        if name not in self._early:
            return 1.0
        return self._first_share(name) * len(self.pipeline.steps[name].rungs)

    def continuations(self, target: str) -> list[Array]:
        """Return each paused training at its last step, or under a trade-off at any rung.

        The parameters of the later stages are those of the posterior mean's maximiser.
        """
        parts = [np.empty((0, self.space.size))]
        for name in self._stepped(target):
            paused = self.situation.inventory.paused(name)
            is_last = paused[:, self.space.step_index[name]] == self.pipeline.steps[name].high
            paused = paused[is_last | self.pipeline.has_trade_off]
            parts.append(np.where(self.space.masks[name], paused, self.model.maximiser[0]))
        return [self.model.usable(np.concatenate(parts))]

    def shortened(self, plan: Plan) -> Plan:
        """Stop each stepped stage of a plan at its next rung, if something can be learned there."""
        if plan.redraw:
            return plan
        design, target, free = self.space.design(plan.point), plan.target, plan.free
        for name in self._stepped(plan.target):
            if name not in self.pipeline.lineage[target]:
                continue
            runs = self.situation.inventory.quote(target, design[None], free=free).runs
            if name in runs and runs[name][0] and (name in self._early or self._gives_numbers(name)):
                column, rung = self.space.step_index[name], self._next_rung(name, design)
                if rung < design[column]:
                    design[column] = rung
                    # The later stages are not worth running on this early step.
                    if name not in self._early and name != target:
                        target, free = name, {}
        shorter = replace(plan, point=self.space.point(design), reason=replace(plan.reason, target=target), free=free)
        return shorter if self.situation.accepts(shorter) else plan

    def last_plans(self, runnable: Array, ways: list[Way]) -> list[Plan]:
        """Take the most promising training as far as the budget goes, if a step on the way can be the best."""
        situation, name = self.situation, self.pipeline.objective
        if len(runnable) or name not in self.pipeline.steps or self.pipeline.is_final_only(name):
            return []
        designs, column = np.concatenate(all_continuations(ways, name)), self.space.step_index[name]
        if not len(designs):
            return []
        for design in designs[best_first(self.model.network.expected(designs))[:_CHECKED]]:
            price = situation.price(Plan(self.space.point(design), Reason("untried", name)))
            done, reached = self._progress(name, design)
            affordable_share = min(situation.left / max(price, 1e-300), 1)
            design[column] = done + np.floor(affordable_share * (design[column] - done) + 1e-9)
            plan = Plan(self.space.point(design), Reason("untried", name))
            if design[column] > reached and situation.accepts(plan):
                return [plan]
        return []

    @cached_property
    def _early(self) -> list[str]:
        """The stepped nodes whose early steps are worth a run of the objective, or are its own."""
        pipeline, costs, names = self.pipeline, self.situation.typical_costs, []
        for name, steps in pipeline.steps.items():
            later = [costs[node] * self._first_share(node) for node in pipeline.descendants[name]]
            is_early_useful = steps.is_early_useful and not pipeline.is_final_only(name)
            if name in pipeline.ends or (is_early_useful and sum(later) <= costs[name] / 3):
                names.append(name)
        return names

    def _next_rung(self, name: str, design: Array) -> int:
        """Return the rung at which a design's training should stop next.

        Under measured costs, it lies far enough on for the steps to cost more than stopping there does.
        """
        rungs = self.pipeline.steps[name].rungs
        done, reached = self._progress(name, design)
        designs = np.array([with_value(design, self.space.step_index[name], step) for step in (done, *rungs)])
        overhead, *prices = self.situation.costs.costs(name, designs, None, done)
        for rung, price in zip(rungs, prices, strict=True):
            if rung > max(done, reached) and price >= 2 * overhead:
                return rung
        return rungs[-1]

    def _progress(self, name: str, design: Array) -> tuple[int, int]:
        """Return the step from which a design's training would go on, and the furthest that it has reached."""
        entry = self.situation.inventory.entry(name, design)
        reached = self.observations.history.training(entry.run.record.call).reached if entry.run else 0
        return entry.done, reached

    def _stepped(self, target: str) -> list[str]:
        """Return the stepped nodes among a target and its ancestors, parents first."""
        return [name for name in self.pipeline.lineage[target] if name in self.pipeline.steps]

    def _first_share(self, name: str) -> float:
        """Return the share of a node's steps that its first rung takes, which is 1 for a node without steps."""
        return steps.rungs[0] / steps.high if (steps := self.pipeline.steps.get(name)) else 1.0

    def _gives_numbers(self, name: str) -> bool:
        """Say whether a node's latest run gave any signal of its own, which a model could learn from."""
        return any(signal.node == name for run in self.observations.successes(name)[-1:] for signal in run.signals)
