"""The fitted models of one decision, and where they say that the optimum may be."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from functools import cached_property, partial
from typing import Any

import numpy as np
from torch import Tensor

from flowbo.history.records import Result
from flowbo.model.failures import SAFE, WORTH_TRYING, FailureModel
from flowbo.model.fit_data import MAX_POINTS
from flowbo.model.head_start import HeadStart
from flowbo.model.merits import fit_network
from flowbo.model.network import Network
from flowbo.model.observations import Signal
from flowbo.pipeline.space import Array, distinct
from flowbo.search.maximise import Effort, along_valleys, anywhere, best_first, maximise
from flowbo.search.pricing import Quote
from flowbo.search.settings import Settings
from flowbo.search.situation import Situation

_BREADTH, _SAMPLED_BREADTH = 128, 56
_RECENT = 32
_CARRIED = 24
_WIDE_EFFORT = Effort(leaders=6, children=24, rounds=8, shrink=0.75)
_FINE_EFFORT = Effort(leaders=2, children=32, rounds=24, shrink=0.8)
# The settings that fit a curve about equally well lie along a narrow valley.
_VALLEY_EFFORT = Effort(leaders=10, children=3, rounds=30)


class FittedModel:
    """The models of one decision, and the designs that they favour.

    Each part is worked out on first use, since the start and the random strategy need none. Most draw from the
    decision's generator, so the order in which they are first used bears on the study's runs.

    Attributes:
        move: Gives neighbours of designs, in any of their parameters.
        searched: For each node, the step at which its plans were last searched, and their best score then.
    """

    def __init__(self, situation: Situation, settings: Settings) -> None:
        self.situation, self.settings = situation, settings
        self.observations, self.space, self.rng = situation.observations, situation.space, situation.rng
        self.move = anywhere(self.space, self.rng)
        self.head_start = HeadStart(self.observations, settings.corrections, situation.seed)
        memory = situation.memory
        self.searched: dict[str, tuple[int, float]] = dict(memory.get("searched", {}))
        self._columns = list(map(str, self.space.columns))
        # The last decision's contenders, which mean nothing once the columns have changed.
        carried = memory.get("designs", []) if memory.get("columns") == self._columns else []
        self._carried = np.array(carried, float).reshape(len(carried), self.space.size)

    @cached_property
    def network(self) -> Network:
        """The fitted network, which expects the runs that are under way."""
        settings, memory = self.settings, self.situation.memory.get("processes", {})
        # Expecting the unfinished runs reads this property, so it is set first.
        self.network = network = fit_network(
            self.observations,
            memory,
            self.rng,
            settings.samples,
            corrections=settings.corrections,
            gamma=settings.gamma,
        )
        for name, model in network.models.items():
            if model.is_learned:
                self._expect_unfinished(name)
        return network

    @cached_property
    def failures(self) -> FailureModel:
        return FailureModel(self.observations, self.situation.memory.get("failures", {}), self.settings.corrections)

    @property
    def breadth(self) -> int:
        """About how many designs a search looks at, which is fewer where each is dear to sample."""
        return _BREADTH if len(self.network.processes) < 2 and not self.network.is_sharp else _SAMPLED_BREADTH

    @property
    def is_fitted(self) -> bool:
        """Whether this decision has needed the network so far."""
        return "network" in vars(self)

    @property
    def memory(self) -> Mapping[str, Any]:
        """What the next decision starts from, as JSON. The journal stores it.

        Nothing is worked out for it that this decision did not need.
        """
        if not self.is_fitted:
            return self.situation.memory
        designs = vars(self).get("contenders", self._carried)[:_CARRIED]
        return {
            "processes": self.network.memory,
            "searched": self.searched,
            "failures": self.failures.memory,
            "columns": self._columns,
            "designs": [[None if math.isnan(value) else value for value in design] for design in designs.tolist()],
        }

    def free_ranges(self, name: str) -> dict[str, tuple[float, float]]:
        """Return the ranges of a node's free inputs, for the parents that are known to return one number."""
        layouts, free = self.network.layouts, self.situation.pipeline.nodes[name].declared.free
        return {parent: ends for parent, ends in free.items() if layouts[parent].values == [Signal(parent)]}

    def node_inputs(
        self, name: str, designs: Array, quote: Quote, free: Mapping[str, Array]
    ) -> tuple[Tensor, dict[Signal, Array]]:
        """Return a node's inputs (candidates, d) at quoted designs, and its upstream signals (candidates,).

        A signal has its value in `free` unless that is NaN, or else its cached value, or else its posterior mean.
        """

        def known(signal: Signal) -> Array | None:
            cached = self.situation.inventory.signal(quote, signal)
            if signal.node not in free or signal.is_metric:
                return cached
            return np.where(np.isnan(free[signal.node]), np.nan if cached is None else cached, free[signal.node])

        batch, values = self.network.likely_values(name, designs, known)
        signals = {signal: value[:, 0, 0].numpy() for signal, value in values.items()}
        return self.network.inputs(name, batch, values)[:, 0, 0], signals

    @cached_property
    def incumbent(self) -> tuple[Result, float] | None:
        """The best feasible result by the first objective, and its signed value. Under noise, both are the model's."""
        pipeline = self.situation.pipeline
        results = self.observations.front() if pipeline.is_exact(pipeline.objective) else self.observations.feasible()
        if not results:
            return None
        values = self.network.on_scale(results)[:, 0]
        return results[values.argmax()], float(values.max())

    @property
    def favourite(self) -> int | None:
        """The id of the run to call best under noise. One draw must clearly beat a setting that was repeated."""
        if self.incumbent is None:
            return None
        best, top = self.incumbent
        results = self.observations.feasible()
        once = min(len(result.records) for result in results)
        repeated = [result for result in results if len(result.records) > once]
        if len(best.records) == once and repeated:
            belief = self.network.belief(self.situation.pipeline.goals[0], self.observations.design(best)[None])
            values = self.network.on_scale(repeated)[:, 0]
            if top - values.max() < math.sqrt(belief.means.var() + np.square(belief.deviations).mean()):
                best = repeated[values.argmax()]
        return best.record.id

    @cached_property
    def maximiser(self) -> tuple[Array, float]:
        """The design with the highest posterior mean among those likely to succeed, and that mean."""
        effort = Effort(leaders=2, children=self.breadth // 5, rounds=3, shrink=0.2, reach=0.12)
        designs, scores = maximise(partial(self._safely, self.network.expected), self._seeds(), self.move, effort)
        if self.network.is_sharp and not self.situation.pipeline.has_trade_off:
            leaders, move = designs[best_first(scores)[:12]], along_valleys(self.space, self.rng)
            designs, scores = maximise(partial(self._safely, self.network.at_means), leaders, move, _VALLEY_EFFORT)
        best = designs[scores.argmax()]
        return best, float(self.network.expected(best[None])[0])

    def polished_maximiser(self, score: Callable[[Array], Array] | None = None) -> Array:
        """Return the maximiser of `score`, by default the posterior mean, after a longer search.

        It is for an answer that the user will see or that is about to be run.
        """
        safe = partial(self._safely, score or self.network.expected)
        seeds = np.concatenate([self.maximiser[0][None], self._front(), self.space.sample(1024, self.rng)])
        designs, scores = maximise(safe, seeds, self.move, _WIDE_EFFORT)
        designs, scores = maximise(safe, designs[[scores.argmax()]], self.move, _FINE_EFFORT)
        return designs[scores.argmax()]

    @cached_property
    def contenders(self) -> Array:
        """The designs that might turn out best: the maximiser, a spread of promising ones, and its neighbours."""
        best, top = self.maximiser
        breadth = self.breadth
        scales = np.exp(self.rng.uniform(-4.5, -1, (breadth, 1)))
        nearby = self.move(np.tile(best, (breadth, 1)), scales)
        anew = [self._restaged(best, breadth // 2), self.space.sample(2 * breadth, self.rng)]
        if len(front := self._front()):
            anew.append(self.move(front[self.rng.integers(len(front), size=breadth)], scales**0.5))
        seeds = np.concatenate([best[None], *anew, nearby, self.usable(self._carried)])

        def promise(designs: Array) -> Array:
            chance = self.failures.chance(designs)
            return self.network.prospect(designs).improvement(top) * chance * (chance >= WORTH_TRYING)

        effort = Effort(leaders=breadth // 12, children=8, rounds=2, shrink=0.4)
        designs, scores = maximise(promise, seeds, self.move, effort)
        spread = self._spread(designs, scores, breadth // 2)
        nearby = nearby[self.failures.chance(nearby) >= WORTH_TRYING]
        return distinct(np.concatenate([best[None], spread, nearby[: breadth // 6]]))

    def promise(self, designs: Array) -> Array:
        """Return each design's expected improvement over the best result, weighed by its chance of success."""
        level = (self.incumbent or self.maximiser)[1]
        return self.network.prospect(designs).improvement(level) * self.failures.weight(designs)

    def most_promising(self, designs: Array, count: int) -> Array:
        """Return up to `count` of the designs, those with the most `promise` first."""
        return designs[best_first(self.promise(designs))[:count]] if len(designs) else designs

    def _seeds(self) -> Array:
        """Return the designs from which the maximiser is searched for: recent, promising and random ones."""
        observations = self.observations
        recent = [run for name in observations.pipeline.nodes for run in observations.of(name)[-_RECENT:] if run.placed]
        recent = sorted(recent, key=lambda run: run.record.id)[-_RECENT:]
        best = observations.result_designs([self.incumbent[0]] if self.incumbent else [])
        known = np.concatenate([self._carried, observations.designs(recent), best, self.head_start.promising])
        # A run of an early stage has no values for the later ones, and borrows those of the last maximiser.
        if len(known):
            known = np.where(np.isnan(known), known[0], known)
        if self.space.step_index:
            known = np.concatenate([known, self.space.at_last_steps(known)])
        return distinct(np.concatenate([self.usable(known), self.space.sample(self.breadth // 2, self.rng)]))

    def _restaged(self, design: Array, count: int) -> Array:
        """Return up to `count` copies of a design, each with one stage's parameters drawn afresh.

        Random designs would almost never keep all the other stages near their best.
        """
        if len(stages := self.space.tuned_stages) < 2:
            return np.empty((0, self.space.size))
        owners = np.array([column.node for column in self.space.columns])
        is_redrawn = owners == self.rng.choice(stages, (count, 1))
        designs = self.space.complete(np.where(is_redrawn, np.nan, design), self.rng)
        return designs[self.space.allowed(designs)]

    def usable(self, designs: Array) -> Array:
        """Return the designs moved into the space and completed, less those that a rule forbids."""
        designs = self.space.complete(self.space.confine(designs), self.rng)
        return designs[self.space.allowed(designs)]

    def _front(self) -> Array:
        """Return the designs of the front under a trade-off, and otherwise none."""
        front = self.observations.front() if self.situation.pipeline.has_trade_off else []
        return self.usable(self.observations.result_designs(front))

    def _safely(self, score: Callable[[Array], Array], designs: Array) -> Array:
        """Return the designs' scores, with those that may fail ranked below all others, the riskiest last."""
        shortfall = SAFE - self.failures.chance(designs)
        return np.where(shortfall > 0, -1e300 * (1 + shortfall), score(designs))

    def _spread(self, designs: Array, scores: Array, count: int) -> Array:
        """Pick up to `count` designs greedily by score, with a penalty for nearness to those already picked."""
        leading = best_first(scores)[: 3 * count]
        leading = leading[scores[leading] > 0]
        features, scores = self.network.features(designs[leading]), scores[leading]
        norms = (features**2).sum(1)
        distances = np.maximum(norms[:, None] + norms - 2 * features @ features.T, 0)
        penalties = -np.expm1(-distances / (0.01 * max(self.space.size, 1) / 3))
        np.fill_diagonal(penalties, 0)
        picked = []
        for _ in range(min(count, len(leading))):
            picked.append(scores.argmax())
            scores = scores * penalties[picked[-1]]
        return designs[leading[picked]]

    def _expect_unfinished(self, name: str) -> None:
        """Condition a node's model on its runs that are under way or have failed, at their posterior means.

        Such a run gives no number, so the model would otherwise go on promising a gain there.
        """
        situation, observations = self.situation, self.observations
        runs = observations.failures(name) if "dead_ends" in self.settings.corrections else []
        failed = [run for run in runs if run.placed and not run.record.is_imported][-MAX_POINTS:]
        given = [plan.free if plan.target == name else {} for plan, missing in situation.pending if name in missing]
        given += [{}] * len(failed)
        if given:
            designs = self.space.in_full(np.concatenate([situation.planned(name), observations.designs(failed)]))
            if situation.pipeline.is_pooled(name):
                designs = distinct(designs, self.space.is_setting)
                given = [{}] * len(designs)
            parents = situation.pipeline.nodes[name].declared.free
            free = {parent: np.array([values.get(parent, np.nan) for values in given]) for parent in parents}
            inputs = self.node_inputs(name, designs, situation.inventory.quote(name, designs), free)[0]
            self.network.models[name].expect(inputs)
