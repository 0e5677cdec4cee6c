"""The fitted models of one decision, and where they say that the optimum may be."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from functools import cached_property, partial
from typing import Any

import numpy as np
from torch import Tensor

from flowbo.model.failures import SAFE, WORTH_TRYING, FailureModel
from flowbo.model.fit_data import MAX_POINTS
from flowbo.model.head_start import HeadStart
from flowbo.model.merits import fit_network
from flowbo.model.network import Network
from flowbo.model.observations import Signal
from flowbo.pipeline.space import Array, distinct
from flowbo.search.maximise import Effort, along_valleys, anywhere, best_first, maximise
from flowbo.search.plateaus import Plateaus
from flowbo.search.pricing import Quote
from flowbo.search.settings import Settings
from flowbo.search.situation import Situation
from flowbo.storage.records import Result

_BREADTH, _SAMPLED_BREADTH = 128, 56
_RECENT = 32
_CARRIED = 24
# The settings that fit a curve about equally well lie along a narrow valley.
_VALLEY_EFFORT = Effort(leaders=10, children=3, rounds=30)


class FittedModel:
    """Each part is worked out on first use, since the start and the random strategy need none.

    `searched` has, for each node, the step at which its plans were last searched and their best score.
    """

    def __init__(self, situation: Situation, settings: Settings) -> None:
        self.situation, self.settings = situation, settings
        self.observations, self.space, self.rng = situation.observations, situation.space, situation.rng
        self.move = anywhere(self.space, self.rng)
        self.head_start = HeadStart(self.observations, settings.corrections, situation.seed)
        memory = situation.memory
        self.searched: dict[str, tuple[int, float]] = dict(memory.get("searched", {}))
        carried = memory.get("designs", []) if memory.get("columns") == list(map(str, self.space.columns)) else []
        self._carried = np.array(carried, float).reshape(len(carried), self.space.size)

    @cached_property
    def network(self) -> Network:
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

    @cached_property
    def plateaus(self) -> Plateaus:
        return Plateaus(self.network)

    @property
    def breadth(self) -> int:
        """About how many designs a search looks at. Fewer where each must be sampled through several processes."""
        return _BREADTH if len(self.network.processes) < 2 and not self.network.has_curves else _SAMPLED_BREADTH

    @property
    def is_fitted(self) -> bool:
        return "network" in vars(self)

    @property
    def memory(self) -> Mapping[str, Any]:
        """What the next decision starts from. Designs that this one did not need are not worked out for it."""
        if not self.is_fitted:
            return self.situation.memory
        designs = vars(self).get("contenders", self._carried)[:_CARRIED]
        return {
            "processes": self.network.memory,
            "searched": self.searched,
            "failures": self.failures.memory,
            "columns": list(map(str, self.space.columns)),
            "designs": [[None if math.isnan(value) else value for value in design] for design in designs.tolist()],
        }

    def free_ranges(self, name: str) -> dict[str, tuple[float, float]]:
        """The node's free inputs whose parents are known to return one number."""
        layouts, free = self.network.layouts, self.situation.pipeline.nodes[name].declared.free
        return {parent: ends for parent, ends in free.items() if layouts[parent].values == [Signal(parent)]}

    def node_inputs(
        self, name: str, designs: Array, quote: Quote, free: Mapping[str, Array]
    ) -> tuple[Tensor, dict[Signal, Array]]:
        """A node's inputs (candidates, d) and upstream signals: free, else cached, else at their means."""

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
        """The id of the best result's run. A single draw must be clearly better than a setting that was repeated."""
        if self.incumbent is None:
            return None
        (best, top), results = self.incumbent, self.observations.feasible()
        once = min(len(result.records) for result in results)
        if len(best.records) == once and (repeated := [result for result in results if len(result.records) > once]):
            belief = self.network.belief(self.situation.pipeline.goals[0], self.observations.design(best)[None])
            values = self.network.on_scale(repeated)[:, 0]
            if top - values.max() < math.sqrt(belief.means.var() + np.square(belief.deviations).mean()):
                best = repeated[values.argmax()]
        return best.record.id

    @cached_property
    def maximiser(self) -> tuple[Array, float]:
        """The design with the highest posterior mean among those likely to succeed, and that mean."""
        effort = Effort(2, self.breadth // 5, 3, shrink=0.2, reach=0.12)
        designs, scores = maximise(partial(self._safely, self.network.expected), self._seeds(), self.move, effort)
        if self.network.has_curves and not self.situation.pipeline.has_trade_off:
            leaders, move = designs[best_first(scores)[:12]], along_valleys(self.space, self.rng)
            designs, scores = maximise(partial(self._safely, self.network.at_means), leaders, move, _VALLEY_EFFORT)
        best = designs[scores.argmax()]
        return best, float(self.network.expected(best[None])[0])

    def polished_maximiser(self, score: Callable[[Array], Array] | None = None) -> Array:
        """A longer search, for an answer that the user will see or that is about to be run."""
        safe = partial(self._safely, score or self.network.expected)
        seeds = np.concatenate([self.maximiser[0][None], self._front(), self.space.sample(1024, self.rng)])
        designs, scores = maximise(safe, seeds, self.move, Effort(6, 24, 8, shrink=0.75))
        designs, scores = maximise(safe, designs[[scores.argmax()]], self.move, Effort(2, 32, 24, shrink=0.8))
        return designs[scores.argmax()]

    @cached_property
    def contenders(self) -> Array:
        """The designs that might turn out best: the maximiser, a spread of promising ones, and its neighbours."""
        (best, top), breadth = self.maximiser, self.breadth
        scales = np.exp(self.rng.uniform(-4.5, -1, (breadth, 1)))
        nearby = self.move(np.tile(best, (breadth, 1)), scales)
        anew = [self._restaged(best, breadth // 2), self.space.sample(2 * breadth, self.rng)]
        if len(front := self._front()):
            anew.append(self.move(front[self.rng.integers(len(front), size=breadth)], scales**0.5))
        seeds = np.concatenate([best[None], *anew, nearby, self.usable(self._carried)])

        def prospect(designs: Array) -> Array:
            chance = self.failures.chance(designs)
            return self.network.prospect(designs).improvement(top) * chance * (chance >= WORTH_TRYING)

        designs, scores = maximise(prospect, seeds, self.move, Effort(breadth // 12, 8, 2, shrink=0.4))
        spread = self._spread(designs, scores, breadth // 2)
        nearby = nearby[self.failures.chance(nearby) >= WORTH_TRYING]
        return distinct(np.concatenate([best[None], spread, nearby[: breadth // 6]]))

    def continuations(self, target: str) -> Array:
        """Designs that go on with a setting which the target's lineage has measured in part."""
        parts = [part for way in self.situation.ways for part in way.continuations(self, target)]
        return np.concatenate([np.empty((0, self.space.size)), *parts])

    def promise(self, designs: Array) -> Array:
        """The expected improvement over the best measured value, weighed by the chance of success."""
        level = (self.incumbent or self.maximiser)[1]
        return self.network.prospect(designs).improvement(level) * self.failures.weight(designs)

    def _seeds(self) -> Array:
        observations = self.observations
        recent = [run for name in observations.pipeline.nodes for run in observations.of(name)[-_RECENT:] if run.placed]
        recent = sorted(recent, key=lambda run: run.record.id)[-_RECENT:]
        best = observations.result_designs([self.incumbent[0]] if self.incumbent else [])
        known = np.concatenate([self._carried, observations.designs(recent), best, self.head_start.promising])
        # A run of an early stage has no values for the later ones, and borrows those of the last maximiser.
        known = np.where(np.isnan(known), known[0], known) if len(known) else known
        known = np.concatenate([known, self.space.at_last_steps(known)]) if self.space.step_index else known
        return distinct(np.concatenate([self.usable(known), self.space.sample(self.breadth // 2, self.rng)]))

    def _restaged(self, design: Array, count: int) -> Array:
        """The design with one stage's parameters drawn afresh, which random designs would almost never give."""
        if len(stages := self.space.tuned_stages) < 2:
            return np.empty((0, self.space.size))
        owners = np.array([column.node for column in self.space.columns])
        designs = self.space.complete(np.where(owners == self.rng.choice(stages, (count, 1)), np.nan, design), self.rng)
        return designs[self.space.allowed(designs)]

    def usable(self, designs: Array) -> Array:
        """The designs moved into the space and completed, less those that a rule forbids."""
        designs = self.space.complete(self.space.confine(designs), self.rng)
        return designs[self.space.allowed(designs)]

    def _front(self) -> Array:
        """Under a trade-off, the designs of the front."""
        front = self.observations.front() if self.situation.pipeline.has_trade_off else []
        return self.usable(self.observations.result_designs(front))

    def _safely(self, score: Callable[[Array], Array], designs: Array) -> Array:
        means, shortfall = (score(designs), np.maximum(SAFE - self.failures.chance(designs), 0))
        return np.where(shortfall > 0, -1e300 * (1 + shortfall), means)

    def _spread(self, designs: Array, scores: Array, count: int) -> Array:
        """Pick greedily by score, with a penalty for nearness to those already picked."""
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
        """A run that is under way or has failed gives no number, so its process would go on promising a gain there."""
        situation, observations = self.situation, self.observations
        runs = observations.failures(name) if "dead_ends" in self.settings.corrections else []
        failed = [run for run in runs if run.placed and not run.record.is_imported][-MAX_POINTS:]
        given = [plan.free if plan.target == name else {} for plan, missing in situation.pending if name in missing]
        if given := given + [{}] * len(failed):
            designs = self.space.in_full(np.concatenate([situation.planned(name), observations.designs(failed)]))
            parents = situation.pipeline.nodes[name].declared.free
            free = {parent: np.array([values.get(parent, np.nan) for values in given]) for parent in parents}
            inputs = self.node_inputs(name, designs, situation.inventory.quote(name, designs), free)[0]
            self.network.models[name].expect(inputs)
