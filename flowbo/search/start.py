"""The plans that come before any model: the first result, new scores for cached outputs, and an initial design."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy.stats import qmc

from flowbo.history.records import Reason
from flowbo.model.observations import Observation
from flowbo.pipeline.space import Array, distinct, row_hashes
from flowbo.pipeline.space.rules import Rule
from flowbo.search.descent import may_descend
from flowbo.search.fitted import FittedModel
from flowbo.search.partial.way import START_SHARE, Way
from flowbo.search.plans import Plan
from flowbo.search.situation import Situation

_FEWEST_RUNS = 3
_TRIES = 12
_CHECKS = 2
# People tend to lay a range around a value that works, so the start keeps to this much of its middle.
_MIDDLE = 0.7


def first_plans(model: FittedModel, way: Way) -> list[Plan]:
    """Return the plans for the first result of a study or of an edit, one for each item, or none once it is had."""
    situation, space = model.situation, model.space
    for kind, guess in model.head_start.first_guesses():
        is_had, is_tried, is_planned = _progress(situation, guess)
        if is_had or (is_planned and model.observations.has_result):
            return []
        if is_tried or is_planned:
            continue
        for design in model.head_start.completed(guess):
            points = way.first_points(design)
            plans = [situation.first_accepted([space.design(point)], kind, situation.left) for point in points]
            if any(plans):
                return list(filter(None, plans))
    return []


def _progress(situation: Situation, guess: Array) -> tuple[bool, bool, bool]:
    """Say whether a guess has given a result within the bounds, whether it has been tried, and if it is under way."""
    observations, pipeline, space = situation.observations, situation.pipeline, situation.space

    def is_among(designs: Array, name: str) -> bool:
        mask = space.is_setting & ~np.isnan(guess) & space.masks[name]
        return bool(((designs[:, mask] == guess[mask]).all(1) & ~space.is_rough(designs)).any())

    has_run = all(is_among(observations.designs(observations.of(name)), name) for name in pipeline.ends)
    has_failed = any(is_among(observations.designs(observations.failures(name)), name) for name in pipeline.nodes)
    is_wanting = has_failed or (pipeline.has_trade_off and not observations.front())
    return has_run and not is_wanting, has_run or has_failed, is_among(situation.planned(), pipeline.objective)


class Start:
    """The initial design, which is a tree: a few settings of the dear stages, each with several of the cheap ones.

    A strategy that reuses no outputs gets whole runs instead. If a head start informs the model, it takes the design's
    place, and the start only sees to it that there is a result.
    """

    def __init__(self, model: FittedModel, ways: list[Way]) -> None:
        situation = model.situation
        self._is_tree, self._is_informed = model.settings.reuses_outputs, model.head_start.informs_model
        self._situation, self._inventory, self._rng = situation, situation.inventory, situation.rng
        self._observations = situation.observations
        self._space, self._pipeline = self._observations.space, self._observations.pipeline
        self._is_in_parts = bool(ways)
        self._may_be_a_fit = "descent" in model.settings.corrections and may_descend(self._pipeline)
        self._ways = ways if self._is_tree else []
        self._costs = {
            name: cost * math.prod(way.start_share(name) for way in self._ways)
            for name, cost in situation.typical_costs.items()
        }
        # The most results that the start may take, and how many settings of a last node have been scored.
        self._most = max(2 * int(self._space.is_setting.sum()) + 1, _FEWEST_RUNS)
        self._scored = max(self._count_settings(end, self._observations.successes(end)) for end in self._pipeline.ends)
        self._unsound = [run for name in self._pipeline.nodes for run in self._observations.failures(name)]
        self._failures = sum(not run.record.is_imported for run in self._unsound)

    def rescoring(self) -> Plan | None:
        """Return a plan that scores a cached output again after an edit. One that is free needs no budget."""
        situation, objective = self._situation, self._pipeline.objective
        # A race finds cached outputs by their low price.
        for design in () if self._pipeline.pools_items else self._rescorings():
            plan = Plan(self._space.point(design), Reason("rescore", objective))
            is_open = self._inventory.quote(objective, design[None]).is_open[0]
            if is_open and situation.price(plan) <= max(situation.left, 0) and situation.accepts(plan):
                return plan
        return None

    def plan(self) -> Plan | None:
        """Return the start's next plan, or None once it is over."""
        situation, allowance, plan = self._situation, self._situation.left, None
        if any(way.is_piecemeal for way in self._ways) and not self._observations.measured():
            allowance -= situation.full_cost
        if not (self._is_over and situation.observations.has_result):
            plan = situation.first_accepted(filter(self._is_new, self._designs()), "start", allowance)
        for way in self._ways:
            plan = plan or way.follow_up(self._quotas, allowance)
        return plan

    def check(self) -> Plan | None:
        """Return a plan for one of the two settings that a cold start would begin with, if one is still untried."""
        rng = np.random.default_rng([self._situation.seed, 3])
        points = 0.5 + np.where(self._space.is_fine, _MIDDLE, 1.0) * (self._sobol(_CHECKS)[:, : self._space.size] - 0.5)
        designs = [
            design for units in points for design in self._allowed(self._first_look(units), self._space.rules, rng)
        ]
        return self._situation.first_accepted(designs, "check", self._situation.left - self._situation.full_cost)

    def _count_settings(self, name: str, runs: list[Observation]) -> int:
        """Count a node's settings among the runs and the plans under way. Repeats count if it is measured whole."""
        if not self._is_in_parts:
            return len(runs) + len(self._situation.planned(name))
        designs = np.concatenate([self._observations.designs(runs), self._situation.planned(name)])
        return len(set(self._space.setting_hashes(name, designs)))

    @cached_property
    def _broken(self) -> int:
        """How many runs of early stages broke a bound."""
        runs = [run for name in self._pipeline.gates for run in self._observations.of(name) if run.is_sound]
        return sum(self._pipeline.breaks_bound(run.record.node, run.record.reading) for run in runs)

    @property
    def _is_over(self) -> bool:
        """Whether enough settings have been tried."""
        if self._scored >= self._most or self._is_informed:
            return True
        tried = self._scored + self._broken
        if self._scored >= _FEWEST_RUNS:
            # Where much fails, a model of the failures soon does better than more random tries.
            tried += self._failures
        return tried >= self._most or tried >= self._quotas[self._pipeline.objective]

    def _designs(self) -> Iterator[Array]:
        """Yield candidates for the next whole run, the preferred one first."""
        counts = {name: self._count(name) for name in self._pipeline.nodes}
        points = self._sobol(max(counts.values()) + _TRIES)
        # Each node walks the sequence at its own pace, so that even a few settings of it are well spread.
        rows = np.array([counts[column.node] for column in self._space.columns], int)
        # Until something has succeeded, it may be that only an end of a range works.
        is_central = self._scored or not (self._failures or self._broken)
        widths = np.where(self._space.is_fine & bool(is_central), _MIDDLE, 1.0)
        if self._may_be_a_fit and not any(counts.values()):
            # A descent goes on from the first run, and the middle is the best guess.
            units = np.where(self._space.is_fine, 0.5, points[0, : self._space.size])
            yield from self._allowed(self._first_look(units), self._space.rules, self._rng)
        for skip in range(_TRIES):
            units = 0.5 + widths * (points[rows + skip, np.arange(self._space.size)] - 0.5)
            design = self._first_look(units)
            if self._is_tree and skip < _TRIES // 2:
                # A bound may span several nodes, and drawing them all again would give up the cached outputs.
                yield from self._allowed(self._graft(design, counts), self._space.wheres, self._rng)
            else:
                yield from self._allowed(design, self._space.rules, self._rng)

    def _is_new(self, design: Array) -> bool:
        """Say whether a setting is still to be begun. In a race, one that is drawn twice would get ever more items."""
        if not self._pipeline.pools_items:
            return True
        is_begun = self._inventory.quote(self._pipeline.objective, design[None]).is_begun
        return not all(is_begun[name][0] for name in self._pipeline.ends)

    def _sobol(self, count: int) -> Array:
        """Return the first points (count, parameters) of the study's own Sobol sequence."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            rng = np.random.default_rng([self._situation.seed, 1])
            return qmc.Sobol(max(self._space.size, 1), rng=rng).random(count)

    def _first_look(self, units: Array) -> Array:
        """Return the design at a point of the unit cube, changed to the part of it that the start measures."""
        design = self._space.at_last_steps(self._space.from_unit(units[None])[0])
        for way in self._ways:
            design = way.first_look(design)
        return design

    def _rescorings(self) -> Iterator[Array]:
        """Yield designs on the cached outputs whose score an edit set aside, with what did best on each."""
        history, goal = self._observations.history, self._pipeline.goals[0]
        old = {run: goal.read(run.reading) for run in history.set_aside if run.node == goal.node}
        old = {run: value for run, value in old.items() if value is not None}
        if not old:
            return
        used = history.parent_keys(record.call for record in history.records)
        # A free stage that was run again only to compare its output has not led to a score.
        idle = (run for run in history.records if run.key not in used and run.node not in self._pipeline.ends)
        ids = {run.id for run in idle if run.status == "ok" and run.cost < self._situation.least_cost}
        used = history.parent_keys(record.call for record in history.records if record.id not in ids) if ids else used
        current = {record.id for record in history.records}
        for run in sorted(old, key=lambda run: -goal.sign * (old[run] or 0)):
            kept = {name: record for name, record in history.lineage(run).items() if record.id in current}
            inner = {id for record in kept.values() for id in record.call.parents.values()}
            # The outputs that are still current, and that nothing current was built on.
            tips = [record.key for record in kept.values() if record.id not in inner]
            if used.issuperset(tips) or not all(key in history.receipts for key in tips):
                continue
            saved = sum(self._costs[name] for name in kept)
            if self._is_over and saved < sum(self._costs.values()) - saved:
                continue
            used.update(tips)
            fixed = self._space.design(self._observations.snapshot.from_tokens(history.tokens(run)))
            if all(self._observations.get(record).inside for record in kept.values()):
                yield from self._space.sample(1, self._rng, fixed)

    @cached_property
    def _quotas(self) -> dict[str, int]:
        """How many settings each node gets: more for a cheap node, and never more than its children."""
        pipeline, most = self._pipeline, self._most
        floor = 1e-3 * sum(self._costs.values()) or 1.0
        own = {name: int(self._space.own_settings(name).sum()) for name in pipeline.nodes}
        appetite = dict.fromkeys(own, 1.0)
        if self._is_tree:
            appetite = {name: (max(count, 1) / max(self._costs[name], floor)) ** 0.5 for name, count in own.items()}

        def quotas(size: float) -> dict[str, int]:
            counts = {name: min(max(round(size * appetite[name]), 2), most) for name in pipeline.nodes}
            for name, node in pipeline.nodes.items():
                if not own[name]:  # A node with no parameters runs once for each input.
                    counts[name] = max([counts[parent] for parent in node.parents], default=1)
            counts |= {name: max(counts[name], _FEWEST_RUNS) for name in pipeline.ends}
            for name, node in reversed(list(pipeline.nodes.items())):
                for parent in node.parents:
                    counts[parent] = min(counts[parent], counts[name])
            return counts | {pipeline.objective: max(counts[name] for name in pipeline.ends)}

        sizes = np.geomspace(1 / max(appetite.values()), most / min(appetite.values()), 64)
        shapes = [quotas(size) for size in sizes]
        if math.isinf(self._situation.budget):
            return next((shape for shape in shapes if shape[pipeline.objective] == most), shapes[-1])
        allowance = START_SHARE * self._situation.budget
        fitting = [item for item in shapes if sum(cost * item[name] for name, cost in self._costs.items()) <= allowance]
        return fitting[-1] if fitting else shapes[0]

    def _count(self, name: str) -> int:
        """Count the settings that a node has run or is about to, without those that were imported."""
        settings = {
            run.record.call.training for run in self._situation.setting_runs[name] if not run.record.is_imported
        }
        return len(settings) + len(distinct(self._situation.planned(name), self._space.masks[name]))

    def _graft(self, design: Array, counts: dict[str, int]) -> Array:
        """Move a design onto the least used output of each node whose count is ahead of its share of the tree."""
        objective, observations = self._pipeline.objective, self._observations
        progress = (self._scored + 1) / self._quotas[objective]
        tried = np.concatenate([observations.designs(observations.of(objective)), self._situation.planned()])
        is_held = self._space.is_level.copy()
        for name in reversed(self._pipeline.lineage[objective][:-1]):
            pool, mask = self._inventory.pool(name), self._space.masks[name]
            pool = pool[np.isclose(pool, design, rtol=0, atol=0, equal_nan=True)[:, mask & is_held].all(1)]
            if not len(pool) or not (mask & ~is_held).any():
                continue
            uses = _matches(pool, tried, mask)
            failures = _matches(pool, self._observations.designs(self._unsound), mask)
            successes = _matches(pool, self._observations.designs(self._observations.successes(objective)), mask)
            # An output that has only led to failures may be their cause.
            uses = np.where((failures >= 2) & (successes == 0), np.inf, uses + failures)
            if uses.min() == 0 or (counts[name] >= self._quotas[name] * progress and np.isfinite(uses.min())):
                design = np.where(mask, pool[uses.argmin()], design)
                is_held |= mask
        return design

    def _allowed(self, design: Array, rules: list[Rule], rng: np.random.Generator) -> Iterator[Array]:
        """Yield the design with the parameters of any of these rules that it fails drawn again, if that can be."""
        design = self._space.complete(design[None], rng)[0]
        for rule in rules:
            if not rule.passes(design[None])[0]:
                design = np.where(rule.own, np.nan, design)
        yield from self._space.sample(1, rng, design)


def _matches(pool: Array, designs: Array, mask: Array) -> Array:
    """Return how many (outputs,) of the designs share the masked part of each row of the pool."""
    return (row_hashes(pool, mask[None]) == row_hashes(designs, mask[None]).T).sum(1).astype(float)
