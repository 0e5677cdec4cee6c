"""The plans that come before any model: scoring what is already cached, and a tree-shaped initial design."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy.stats import qmc

from flowbo.model.observations import Observation
from flowbo.pipeline.space import Array, distinct, row_hashes
from flowbo.pipeline.space.rules import Rule
from flowbo.search.partial.way import START_SHARE
from flowbo.search.plans import Plan
from flowbo.search.situation import Situation

_FEWEST_RUNS = 3
_TRIES = 12
_CHECKS = 2
# People tend to lay a range around a value that works, so the start keeps to this much of its middle.
_MIDDLE = 0.7


class Start:
    """A few settings of the dear stages, each with several settings of the cheap ones.

    If the model `is_informed`, its head start takes their place, and the start sees to it that there is a result.
    """

    def __init__(self, situation: Situation, *, is_tree: bool, is_informed: bool) -> None:
        self._is_tree, self._is_informed = is_tree, is_informed
        self._situation, self._inventory, self._rng = situation, situation.inventory, situation.rng
        self._observations = situation.observations
        self._space, self._pipeline = self._observations.space, self._observations.pipeline
        self._ways = situation.ways if is_tree else []
        self._costs = {
            name: cost * math.prod(way.start_share(name) for way in self._ways)
            for name, cost in situation.typical_costs.items()
        }
        self._most = max(2 * int(self._space.is_setting.sum()) + 1, _FEWEST_RUNS)
        self._scored = max(self._count_settings(end, self._observations.successes(end)) for end in self._pipeline.ends)
        self._unsound = [run for name in self._pipeline.nodes for run in self._observations.failures(name)]
        self._failures = sum(not run.record.is_imported for run in self._unsound)

    def plan(self) -> Plan | None:
        situation, allowance = self._situation, self._situation.left
        plan = situation.first_accepted(self._rescorings(), "rescore", allowance)
        if any(way.is_piecemeal for way in self._ways) and not self._observations.measured():
            allowance -= situation.full_cost
        if plan is None and not (self._is_over and situation.observations.has_result):
            plan = situation.first_accepted(self._designs(), "start", allowance)
        for way in self._ways:
            plan = plan or way.follow_up(self._quotas, allowance)
        return plan

    def check(self) -> Plan | None:
        """One of the two settings that a cold start would begin with."""
        rng = np.random.default_rng([self._situation.seed, 3])
        points = 0.5 + np.where(self._space.is_fine, _MIDDLE, 1.0) * (self._sobol(_CHECKS)[:, : self._space.size] - 0.5)
        designs = [
            design for units in points for design in self._allowed(self._first_look(units), self._space.rules, rng)
        ]
        return self._situation.first_accepted(designs, "check", self._situation.left - self._situation.full_cost)

    def _count_settings(self, name: str, runs: list[Observation]) -> int:
        """How many settings of a node are among the runs or under way. Repeats count if it is measured whole."""
        if not self._situation.ways:
            return len(runs) + len(self._situation.planned(name))
        designs = np.concatenate([self._observations.designs(runs), self._situation.planned(name)])
        return len(set(self._space.setting_hashes(name, designs)))

    @cached_property
    def _broken(self) -> int:
        runs = [run for name in self._pipeline.gates for run in self._observations.of(name) if run.is_sound]
        return sum(self._pipeline.breaks_bound(run.record.node, run.record.reading) for run in runs)

    @property
    def _is_over(self) -> bool:
        """Where much fails, a model of the failures soon does better than more random tries."""
        if self._scored >= self._most or self._is_informed:
            return True
        tried = self._scored + self._broken + (self._failures if self._scored >= _FEWEST_RUNS else 0)
        return tried >= self._most or tried >= self._quotas[self._pipeline.objective]

    def _designs(self) -> Iterator[Array]:
        """Candidates for the next whole run, the preferred one first."""
        counts = {name: self._count(name) for name in self._pipeline.nodes}
        points = self._sobol(max(counts.values()) + _TRIES)
        # Each node walks the sequence at its own pace, so that even a few settings of it are well spread.
        rows = np.array([counts[column.node] for column in self._space.columns], int)
        # Until something has succeeded, it may be that only an end of a range works.
        is_central = self._scored or not (self._failures or self._broken)
        widths = np.where(self._space.is_fine & bool(is_central), _MIDDLE, 1.0)
        for skip in range(_TRIES):
            units = 0.5 + widths * (points[rows + skip, np.arange(self._space.size)] - 0.5)
            design = self._first_look(units)
            if self._is_tree and skip < _TRIES // 2:
                # A bound may span several nodes, and drawing them all again would give up the cached outputs.
                yield from self._allowed(self._graft(design, counts), self._space.wheres, self._rng)
            else:
                yield from self._allowed(design, self._space.rules, self._rng)

    def _sobol(self, count: int) -> Array:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return qmc.Sobol(max(self._space.size, 1), rng=np.random.default_rng([self._situation.seed, 1])).random(
                count
            )

    def _first_look(self, units: Array) -> Array:
        design = self._space.at_last_steps(self._space.from_unit(units[None])[0])
        for way in self._ways:
            design = way.first_look(design)
        return design

    def _rescorings(self) -> Iterator[Array]:
        """After an edit: cached outputs that have lost their score, with the settings that did best on each."""
        history, goal = self._observations.history, self._pipeline.goals[0]
        old = {run: goal.read(run.reading) for run in history.set_aside if run.node == goal.node}
        old = {run: value for run, value in old.items() if value is not None}
        if not old:
            return
        used = history.parent_keys(record.call for record in history.records)
        current = {record.id for record in history.records}
        for run in sorted(old, key=lambda run: -goal.sign * (old[run] or 0)):
            kept = {name: record for name, record in history.lineage(run).items() if record.id in current}
            inner = {id for record in kept.values() for id in record.call.parents.values()}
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
        appetite = {name: (max(count, 1) / max(self._costs[name], floor)) ** 0.5 for name, count in own.items()}
        appetite = appetite if self._is_tree else dict.fromkeys(appetite, 1.0)

        def quotas(level: float) -> dict[str, int]:
            counts = {name: min(max(round(level * appetite[name]), 2), most) for name in pipeline.nodes}
            for name, node in pipeline.nodes.items():
                inherited = max([counts[parent] for parent in node.parents], default=1)
                # A node with no parameters runs once for each input.
                counts[name] = counts[name] if own[name] else inherited
            counts |= {name: max(counts[name], _FEWEST_RUNS) for name in pipeline.ends}
            for name, node in reversed(list(pipeline.nodes.items())):
                for parent in node.parents:
                    counts[parent] = min(counts[parent], counts[name])
            return counts | {pipeline.objective: max(counts[name] for name in pipeline.ends)}

        levels = np.geomspace(1 / max(appetite.values()), most / min(appetite.values()), 64)
        shapes = [quotas(level) for level in levels]
        if math.isinf(self._situation.budget):
            return next((shape for shape in shapes if shape[pipeline.objective] == most), shapes[-1])
        allowance = START_SHARE * self._situation.budget
        fitting = [item for item in shapes if sum(cost * item[name] for name, cost in self._costs.items()) <= allowance]
        return fitting[-1] if fitting else shapes[0]

    def _count(self, name: str) -> int:
        settings = {run.record.call.training for run in self._situation.settings[name] if not run.record.is_imported}
        return len(settings) + len(distinct(self._situation.planned(name), self._space.masks[name]))

    def _graft(self, design: Array, counts: dict[str, int]) -> Array:
        """Reuse the least used output of each node that is ahead of its share of the tree."""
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
        """The design if it is allowed, with the parameters of any of these rules that it fails drawn again."""
        design = self._space.complete(design[None], rng)[0]
        for rule in rules:
            design = design if rule.passes(design[None])[0] else np.where(rule.own, np.nan, design)
        yield from self._space.sample(1, rng, design)


def _matches(pool: Array, designs: Array, mask: Array) -> Array:
    """How many of the designs share the masked part of each row of the pool."""
    return (row_hashes(pool, mask[None]) == row_hashes(designs, mask[None]).T).sum(1).astype(float)
