"""Steps. A plan is valued at the step that it aims for, but only its next rung is run before the next decision."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from flowbo.model.observations import Observation
from flowbo.pipeline.space import Array
from flowbo.search.maximise import best_first
from flowbo.search.partial.ladder import Climbing, Ladder
from flowbo.search.plans import Plan
from flowbo.search.stock import BARRED, PENDING, UNTRIED, Entry
from flowbo.storage.records import Reason

if TYPE_CHECKING:
    from flowbo.search.fitted import FittedModel

_CHECKED = 32


class Steps(Climbing):
    @cached_property
    def ladders(self) -> list[Ladder]:
        steps, costs = self.pipeline.steps, self.situation.typical_costs
        return [Ladder(name, self.space.step_index[name], steps[name].rungs, costs[name]) for name in self._early]

    @property
    def is_piecemeal(self) -> bool:  # type: ignore[override]
        return any(self.pipeline.nodes[name].declared.final_only for name in self._early[-1:])

    def expand(self, name: str, entries: list[Entry]) -> list[Entry]:
        """The steps that have an output, and for each rung where it would go on from, or that it cannot get there."""
        if name not in self.pipeline.steps or not entries:
            return entries
        history, rungs, last = self.observations.history, self.pipeline.steps[name].rungs, entries[-1]
        further = [Entry(self._at(name, last.design, rung), BARRED) for rung in rungs]
        if last.state == PENDING or last.run is None:
            return entries + further
        if (training := history.trainings.get(key := last.run.record.call.training)) is None:
            return entries
        checkpoint = training.checkpoint(rungs[-1], history.receipts, self.situation.held.get(key))
        done = checkpoint.call.step or 0 if checkpoint else 0
        # A stage that resumes never repeats a step, so it ends where its checkpoint was given up.
        is_over = training.end is not None or (training.can_resume and not done)
        for place, rung in enumerate(rungs):
            if not (is_over or training.failure(rung) or rung <= training.reached < rungs[-1] or rung < done):
                further[place] = Entry(further[place].design, UNTRIED, last.run, done, key in self.situation.held)
        kept = [entry for entry in entries if not entry.run or not self._was_only_passed(entry.run)]
        taken = {entry.design[self.space.step_index[name]] for entry in kept}
        return kept + [entry for entry, rung in zip(further, rungs, strict=True) if rung not in taken]

    def status(self, name: str, designs: Array, has_entry: Array) -> tuple[Array | bool, bool]:
        return has_entry & (name in self.pipeline.steps), False

    def start_share(self, name: str) -> float:
        """With a third of the trainings taken on at each rung, every rung costs about as much as the first."""
        return self._first_share(name) * len(self.pipeline.steps[name].rungs) if name in self._early else 1.0

    def continuations(self, model: FittedModel, target: str) -> list[Array]:
        """Each paused training at its last step, or under a trade-off at any rung, with the best later parameters."""
        parts = [np.empty((0, self.space.size))]
        for name in (name for name in self.pipeline.lineage[target] if name in self.pipeline.steps):
            paused = self.situation.inventory.paused(name)
            is_last = paused[:, self.space.step_index[name]] == self.pipeline.steps[name].high
            paused = paused[is_last | self.pipeline.has_trade_off]
            parts.append(np.where(self.space.masks[name], paused, model.maximiser[0]))
        return [model.usable(np.concatenate(parts))]

    def shortened(self, plan: Plan, model: FittedModel) -> Plan:
        """Stop each stepped stage at its next rung, if something can be learned there."""
        design, target, inventory = self.space.design(plan.point), plan.target, self.situation.inventory
        for name in self.pipeline.lineage[plan.target] if not plan.redraw else ():
            if name not in self.pipeline.steps or name not in self.pipeline.lineage[target]:
                continue
            quote = inventory.quote(target, design[None], (), plan.free if target == plan.target else ())
            if name in quote.runs and quote.runs[name][0] and (name in self._early or self._gives_numbers(name)):
                index, rung = self.space.step_index[name], self._next_rung(name, design)
                if rung < design[index]:
                    design[index], target = rung, target if name in self._early else name
        free = plan.free if target == plan.target else {}
        shorter = replace(plan, point=self.space.point(design), reason=replace(plan.reason, target=target), free=free)
        return shorter if self.situation.accepts(shorter) else plan

    def last_plans(self, model: FittedModel, runnable: Array) -> list[Plan]:
        """Take the most promising training as far as the budget goes, if a step on the way can be the best."""
        situation, name = self.situation, self.pipeline.objective
        if len(runnable) or name not in self.pipeline.steps or self.pipeline.nodes[name].declared.final_only:
            return []
        designs, index = model.continuations(name), self.space.step_index[name]
        for design in designs[best_first(model.network.expected(designs))[:_CHECKED]] if len(designs) else ():
            price = situation.price(Plan(self.space.point(design), Reason("untried", name)))
            done, reached = self._progress(name, design)
            design[index] = done + np.floor(min(situation.left / max(price, 1e-300), 1) * (design[index] - done) + 1e-9)
            plan = Plan(self.space.point(design), Reason("untried", name))
            if design[index] > reached and situation.accepts(plan):
                return [plan]
        return []

    @cached_property
    def _early(self) -> list[str]:
        """The stepped nodes whose early steps are worth a run of the objective, or are its own."""
        pipeline, costs, names = self.pipeline, self.situation.typical_costs, []
        for name, steps in pipeline.steps.items():
            later = [costs[node] * self._first_share(node) for node in pipeline.descendants[name]]
            names += [name] * (name in pipeline.ends or (steps.is_early_useful and sum(later) <= costs[name] / 3))
        return names

    def _next_rung(self, name: str, design: Array) -> int:
        """Under measured costs, it lies far enough on for the steps to cost more than stopping there."""
        rungs, (done, reached) = np.array(self.pipeline.steps[name].rungs), self._progress(name, design)
        designs = np.array([self._at(name, design, step) for step in (done, *rungs)])
        overhead, *prices = self.situation.costs.costs(name, designs, None, done)
        return int(next(iter(rungs[(rungs > max(done, reached)) & (np.array(prices) >= 2 * overhead)]), rungs[-1]))

    def _progress(self, name: str, design: Array) -> tuple[int, int]:
        """The step from which a design's training would go on, and the furthest that it has reached."""
        entry = self.situation.inventory.entry(name, design)
        return entry.done, self.observations.history.training(entry.run.record.call).reached if entry.run else 0

    def _first_share(self, name: str) -> float:
        return steps.rungs[0] / steps.high if (steps := self.pipeline.steps.get(name)) else 1.0

    def _gives_numbers(self, name: str) -> bool:
        return any(signal.node == name for run in self.observations.successes(name)[-1:] for signal in run.signals)

    def _at(self, name: str, designs: Array, step: int) -> Array:
        return np.where(np.arange(self.space.size) == self.space.step_index[name], step, designs)

    def _was_only_passed(self, run: Observation) -> bool:
        """Whether it is a step on the way, with no output to build on."""
        has_output = run.is_usable and run.record.key in self.observations.history.receipts
        return run.record.status == "ok" and not run.record.is_end and not has_output
