"""What steps and levels have in common: the start looks at the lowest rung, and takes the best third up at each."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from flowbo.pipeline.space import Array, distinct
from flowbo.search.partial.way import START_SHARE, Way
from flowbo.search.plans import Plan

if TYPE_CHECKING:
    from flowbo.search.fitted import FittedModel

_THINNING = 3
# How far down the ranking of first rungs the laggard is. The very last has often diverged, which says nothing.
_LAGGARD = 0.75


class Ladder(NamedTuple):
    """The rungs of the column at the position `column`, which is one of `node`'s. Its top costs `cost`."""

    node: str
    column: int
    rungs: Sequence[int]
    cost: float

    def at(self, designs: Array, rung: float) -> Array:
        return np.where(np.arange(designs.shape[-1]) == self.column, rung, designs)


class Climbing(Way, ABC):
    @property
    @abstractmethod
    def ladders(self) -> list[Ladder]:
        """Those whose low rungs are worth a run of the objective."""

    def first_look(self, design: Array) -> Array:
        for ladder in self.ladders:
            design = ladder.at(design, ladder.rungs[0])
        return design

    def follow_up(self, quotas: Mapping[str, int], allowance: float) -> Plan | None:
        plan = self.situation.first_accepted(self._promotions(quotas), "start", allowance)
        return plan or self.situation.first_accepted(self._laggards(quotas), "start", allowance)

    def reserve(self, model: FittedModel) -> float:
        """Every plan that is begun can be finished, so something is kept back only until there is a result."""
        return 0.0 if self.observations.measured() else self.whole_run_reserve(model)

    def _promotions(self, quotas: Mapping[str, int]) -> Iterator[Array]:
        """The best third of the start's settings at each rung, taken to the next, until one has reached the last."""
        for ladder in self.ladders:
            (name, index, rungs, _), designs = ladder, self.situation.ranked[0]
            mask, count = self.space.masks[name], quotas[name]
            for rung, higher in pairwise(rungs) if rungs[-1] not in designs[:, index] else ():
                count, further = max(count // _THINNING, 1), np.concatenate([designs, self.situation.planned()])
                if len(distinct(further[further[:, index] == higher], mask)) < count:
                    leaders = distinct(designs[designs[:, index] == rung], mask)[:count]
                    yield from self.space.complete(ladder.at(leaders, higher), self.situation.rng)

    def _laggards(self, quotas: Mapping[str, int]) -> Iterator[Array]:
        """A setting of the start that began badly, taken to the top. Nothing else shows if low rungs mislead."""
        situation, count = self.situation, quotas[self.pipeline.objective]
        for ladder in self.ladders:
            designs, ids = situation.ranked
            is_first = designs[:, ladder.column] == ladder.rungs[0]
            if ladder.cost <= START_SHARE * min(situation.budget, situation.seconds_left) and is_first.sum() >= count:
                laggard = designs[is_first & (ids <= np.sort(ids[is_first])[count - 1])][int(_LAGGARD * (count - 1))]
                yield from self.space.complete(ladder.at(laggard[None], ladder.rungs[-1]), situation.rng)
