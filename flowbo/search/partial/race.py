"""Measuring settings on the many items of an Each. One decision hands out a round of items to the best contenders.

The model sees each setting's items as one observation, whose error falls with their number. Steps and levels are not
used to stop early here, since dropping a setting after a few items saves far more.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property, partial
from itertools import dropwhile, takewhile
from typing import NamedTuple

import numpy as np

from flowbo.history.records import Reason
from flowbo.model.network import Belief
from flowbo.pipeline.goals import Goal
from flowbo.pipeline.graph import Point
from flowbo.pipeline.space import Array, distinct
from flowbo.search.partial.items import ItemWay
from flowbo.search.partial.way import START_SHARE
from flowbo.search.plans import Plan

_GRID_LIMIT = 1024
# A new setting gets this share of the items, within these bounds, and never over a fifth of them.
_LOOK_SHARE, _FEWEST_ITEMS, _MOST_ITEMS = 1 / 64, 4, 32
# A round takes up to this share of the budget. It has up to that share of the runs so far, within these bounds.
_ROUND_SHARE, _GROWTH, _FEWEST_RUNS, _MOST_RUNS = 0.03, 0.08, 48, 2000
# A leader is finished once that costs no more than this share of what has been spent since the last result.
_DUE_SHARE = 0.5
# The most of the budget that goes to a first result which is only there in case the leader cannot be finished.
_SAFEGUARD_SHARE = 0.04
# For each parameter, how many whole settings may follow one another that cost nearly nothing.
_FREE_SETTINGS = 2
# The squared distance, for each parameter, within which two new settings of one round would tell much the same.
_NEAR = 0.02
# The weight of the other objectives at an end of a front. The very cheapest setting is seldom of any use.
_OTHERS_SAY = 0.1


class _Field(NamedTuple):
    """The settings that the budget could finish: their designs, the items that each has had, and what the rest cost."""

    designs: Array
    had: Array
    to_finish: Array


class Race(ItemWay):
    """Takes the place of the strategy and of the finish, once the start is over."""

    is_piecemeal = False  # It keeps back what it needs for a result by itself.

    def start_share(self, name: str) -> float:
        return self._look if self.pipeline.is_pooled(name) else 1

    def first_look(self, design: Array) -> Array:
        return np.where(self.space.is_item, 0, self.space.in_full(design))

    def first_points(self, design: Array) -> list[Point]:
        return list(map(self.space.point, self._next_of(self.first_look(design))[: self._look]))

    def follow_up(self, quotas: Mapping[str, int], allowance: float) -> Plan | None:
        return None

    def widened(self, plan: Plan) -> list[Plan]:
        plans = (replace(plan, point=point) for point in self.first_points(self.space.design(plan.point)))
        return self._from_first_accepted(list(plans)) or [plan]

    def round(self) -> tuple[list[Plan], bool]:
        """Return the plans of the next round, and whether no setting is left that lacks an item."""
        situation = self.situation
        if not self.observations.has_result:
            return [], False
        designs = self._open(self._candidates())
        had = self.space.items - self._lacking(designs)
        to_finish = situation.inventory.remaining(designs) * situation.costs.margins(designs, had)
        field = _Field(*(part[to_finish <= situation.room] for part in (designs, had, to_finish)))
        if (field.had >= self.space.items).all():
            return [], bool((had >= self.space.items).all())
        leaders = [
            place for place in self._leaders(field.designs, field.had > 0) if field.had[place] < self.space.items
        ]
        due = [*self._first_guess(field), *[place for place in leaders if self._is_due(field.to_finish[place])]]
        due += self._safeguard(field, leaders)
        is_reserving = situation.confirm or not self.observations.measured()
        spare = situation.room - is_reserving * field.to_finish[leaders].sum()
        plans = self._finishing(field, due, math.inf) or self._exploring(field, spare, leaders)
        return plans or self._finishing(field, leaders, self._round_cost), False

    def _candidates(self) -> Array:
        """Return designs at the first item: every setting that has been begun, and new ones that look good."""
        model, space = self.model, self.space
        pooled = filter(self.pipeline.is_pooled, self.pipeline.nodes)
        runs = [run for name in pooled for run in self.observations.successes(name) if run.inside]
        begun = self.observations.designs(runs)
        if np.isnan(begun).any():  # An earlier stage's setting goes with what looks best for the later ones.
            is_later = ~np.array([space.masks[run.record.node] for run in runs])
            begun = np.where(is_later, model.maximiser[0], begun)
        new = space.grid(_GRID_LIMIT, of_settings=True)
        if new is None:
            new = np.concatenate([model.contenders, space.sample(model.breadth // 4, model.rng)])
            spliced = self.situation.inventory.splice(self.pipeline.objective, np.tile(new, (2, 1)), model.rng)
            new = np.concatenate([new, spliced[space.allowed(spliced)]])
        designs = np.concatenate([begun, self.situation.planned(), new])
        return distinct(model.usable(self.first_look(designs)))

    def _leaders(self, designs: Array, is_begun: Array) -> list[int]:
        """Return the places of the designs that are expected to be best in each objective, if within the bounds.

        One that `is_begun` goes before any that is not.
        """
        network = self.model.network
        chance = network.feasibility(designs)[0] * self.model.failures.chance(designs)
        is_rival = is_begun if is_begun.any() else ~is_begun
        is_rival = is_rival & (chance >= min(0.5, chance[is_rival].max()))
        goals = [goal for goal in self.pipeline.goals if goal.sign and goal in network.goals]
        places, means = (
            np.flatnonzero(is_rival),
            np.array([self._expected(goal, designs[is_rival])[0] for goal in goals]),
        )
        shares = means.reshape(len(goals), len(places)) / np.array([np.ptp(some) or 1 for some in means])[:, None]
        return list(dict.fromkeys(places[(shares + _OTHERS_SAY * shares.sum(0)).argmax(1)].tolist()))

    def _expected(self, goal: Goal, designs: Array) -> tuple[Array, Array]:
        """Return an objective's means and deviations (count,). A setting that has had every item is as measured."""
        network, results = self.model.network, self.observations.measured()
        belief = network.belief(goal, designs)
        means, deviations = belief.means.mean(1), np.sqrt(belief.means.var(1) + np.square(belief.deviations).mean(1))
        if not results or self.pipeline.noisy:
            return means, deviations
        settings = partial(self.space.setting_hashes, self.pipeline.objective)
        values = network.on_scale(results)[:, self.pipeline.goals.index(goal)]
        known = dict(zip(settings(self.observations.result_designs(results)), values, strict=True))
        exact = np.array([known.get(key, np.nan) for key in settings(designs)])
        return np.where(np.isnan(exact), means, exact), deviations * np.isnan(exact)

    def _first_guess(self, field: _Field) -> list[int]:
        """Return the place of the user's defaults or of the best hint, if the start can afford to finish that first."""
        guess = next((guess for _, guess in self.model.head_start.first_guesses()), None)
        if guess is None or self.observations.measured():
            return []
        mask = self.space.is_setting & ~np.isnan(guess)
        is_fit = (field.had > 0) & (field.had < self.space.items) & (field.to_finish <= START_SHARE * self._limit)
        return np.flatnonzero(is_fit & (field.designs[:, mask] == guess[mask]).all(1))[:1].tolist()

    def _safeguard(self, field: _Field, leaders: list[int]) -> list[int]:
        """Return the place of a cheap setting to finish, if the only result would be that of a dear leader.

        A few items may cost a hundred times the others, and the budget could then end before that leader does.
        """
        room, most = self.situation.room, _SAFEGUARD_SHARE * self._limit
        is_cheap = (field.had > 0) & (field.to_finish <= most)
        is_late = room < self._limit / 2 or room < field.to_finish[leaders].sum() + 3 * most
        if self.observations.measured() or not is_late or is_cheap[leaders].any() or not is_cheap.any():
            return []
        # One that is nearly finished is not given up for another.
        return self._leaders(field.designs, is_cheap & (field.had >= field.had[is_cheap].max() / 2))[:1]

    def _is_due(self, to_finish: float) -> bool:
        """Say whether to finish a leader now. A study may be stopped at any time, and should then have a good best."""
        results = self.observations.measured()
        if not results and math.isinf(self._limit):
            return True
        since = max((result.record.id for result in results), default=0)
        later = takewhile(lambda record: record.id > since, reversed(self.observations.history.records))
        return to_finish <= _DUE_SHARE * sum(record.cost for record in later)

    def _finishing(self, field: _Field, places: list[int], most_cost: float) -> list[Plan]:
        """Return a round of items, for about `most_cost` at most, of the first of some settings that can have any."""
        for design, had, to_finish in zip(*(part[places] for part in field), strict=True):
            count = (self.space.items - had) * most_cost / to_finish if to_finish else math.inf
            count = min(max(count, self.situation.slots, self._look), self._most_runs)
            if plans := self._plans(design, int(count), Reason("confirm", self.pipeline.objective)):
                return plans
        return []

    def _exploring(self, field: _Field, spare: float, leaders: list[int]) -> list[Plan]:
        """Return a round of items for the settings that promise most. Only the `leaders` may go beyond the `spare`."""
        batches = self._batches(field)
        prices = self.situation.inventory.remaining(field.designs, field.had + batches)
        gains = self._gains(field) * self.model.failures.weight(field.designs)
        # What a batch can show grows only as the root of its size.
        is_open = (batches > 0) & ((prices >= self.situation.least_cost) | self._may_run_free)
        scores = np.where(is_open, gains / np.sqrt(np.maximum(prices, self.situation.least_cost)), -1)
        features, plans, cost = self.model.network.features(field.designs), list[Plan](), 0.0
        while len(plans) < self._most_runs and (cost < self._round_cost or len(plans) < self.situation.slots):
            if scores[place := int(scores.argmax())] < 0:
                break
            reason = Reason("gain", self.pipeline.objective, gain=float(gains[place] / batches[place]))
            is_paid_for = place in leaders or cost + prices[place] <= spare
            if is_paid_for and (more := self._plans(field.designs[place], int(batches[place]), reason)):
                plans, cost = plans + more, cost + prices[place]
                nearness = np.exp(-np.square(features - features[place]).sum(1) / (_NEAR * self.space.size))
                scores = np.where(scores < 0, -1, scores * (1 - nearness * (field.had == 0)))
            scores[place] = -1
        return plans

    def _batches(self, field: _Field) -> Array:
        """Return how many more items (count,) each setting would get: as many as it has had, or a first look."""
        inventory, left = self.situation.inventory, self.space.items - field.had
        first = inventory.remaining(field.designs, field.had + 1)
        each = (inventory.remaining(field.designs) - first) / np.maximum(left - 1, 1)
        # A dear stage that all items share is worth as much again in items.
        beside_shared = np.minimum(first / np.maximum(each, 1e-9 * first + 1e-300), self.space.items / 8)
        wanted = np.maximum(np.maximum(field.had, beside_shared // 1), self._look)
        return np.minimum(np.minimum(wanted, left), self._most_runs)

    def _gains(self, field: _Field) -> Array:
        """Return what knowing each setting's mean (count,) is expected to add to the best of the field."""
        network = self.model.network
        if self.pipeline.has_trade_off and self.observations.front():
            return network.prospect(field.designs).improvement(0)
        means, deviations = self._expected(self.pipeline.goals[0], field.designs)
        second, first = np.sort(np.append(means, means.min()))[-2:]
        gaps = np.abs(means - np.where(means == first, second, first))
        return Belief(-gaps[:, None], deviations[:, None]).improvement(0) * network.feasibility(field.designs)[0]

    def _plans(self, design: Array, count: int, reason: Reason) -> list[Plan]:
        return self._from_first_accepted([Plan(self.space.point(row), reason) for row in self._next_of(design)[:count]])

    def _from_first_accepted(self, plans: list[Plan]) -> list[Plan]:
        return list(dropwhile(lambda plan: not self.situation.accepts(plan), plans))

    def _order(self, design: Array) -> list[int]:
        """Each setting starts at another place in the shuffled items.

        Like settings give like answers, so on the same few items they would all be lucky together.
        """
        order = self.observations.shuffled_items
        turn = self.space.setting_hashes(self.pipeline.objective, design[None])[0] % len(order)
        return order[turn:] + order[:turn]

    @property
    def _may_run_free(self) -> bool:
        """Whether more nearly free items may run. A budget cannot bound those, so a streak of them is bounded."""
        stages = sum(map(self.pipeline.is_pooled, self.pipeline.nodes))
        streak = _FREE_SETTINGS * (self.space.size + 1) * self.space.items * stages
        return math.isinf(self.situation.budget) or not self.situation.has_run_free(streak)

    @cached_property
    def _look(self) -> int:
        fewest = min(_FEWEST_ITEMS, math.ceil(self.space.items / 5))
        return int(min(max(_LOOK_SHARE * self.space.items, fewest), _MOST_ITEMS))

    @property
    def _limit(self) -> float:
        return min(self.situation.budget, self.situation.seconds_left)

    @property
    def _round_cost(self) -> float:
        return _ROUND_SHARE * self._limit

    @cached_property
    def _most_runs(self) -> int:
        """The most runs of a round. Since that grows with the study, deciding takes a steady share of the time."""
        if self.situation.is_asked:
            return self._look
        runs = max(len(self.observations.of(end)) for end in self.pipeline.ends)
        return int(min(max(_GROWTH * runs, min(_FEWEST_RUNS, self.space.items), 2 * self.situation.slots), _MOST_RUNS))
