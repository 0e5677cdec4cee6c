"""Fits curves by descents: steps that are solved on a model of the nearest runs, within a radius of trust.

A *descent* begins with a probe along each parameter, and ends when no step promises a gain that matters (Conn,
Scheinberg and Vicente, 2009). The rest of the budget looks elsewhere, and descends from the best that it finds there.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from flowbo.history.precision import scale_of
from flowbo.history.records import Reason, Result
from flowbo.model.curves import NotNumeric
from flowbo.model.misfit import Misfit
from flowbo.model.slopes import Slopes
from flowbo.pipeline.graph import Pipeline
from flowbo.pipeline.space import Array
from flowbo.search.fitted import FittedModel
from flowbo.search.plans import Plan
from flowbo.search.solving import solve

# On the unit cube: the first probes, those that must show through noise, and those that fix a fit's slopes.
_PROBE, _WIDE_PROBE, _FINE_PROBE = 0.05, 0.15, 0.02
# The first radius, and the widest.
_RADIUS, _WIDEST = 0.25, 0.5
# The runs cover a direction if they differ in it by this share of a first probe, or that share of a later one.
_FIRST_COVER, _COVER = 0.15, 0.5
# A descent that comes this near to a minimum that is known would only find it again.
_SAME_MINIMUM = 0.05
# A gain matters if it is this share of the misfit, or this share of what one number of the curves adds to it.
_MATTERS, _MATTERS_OF_ONE = 1e-4, 0.01
# Under noise it takes this share, and so many whole runs are left to the general search.
_MATTERS_OF_NOISE, _KEPT_RUNS = 0.02, 4
# After so many steps in a row that gain nothing, a probe mends the model. After the most, the descent ends.
_MISSES, _MOST_MISSES = 3, 9
# A descent that is behind the best ends once a step promises less than this share of the gap.
_HOPELESS = 0.03
_RESULTS_AFTER_ROUGH = 3
_CANDIDATES, _CHEAP, _LEAST_PRICE = 96, 0.5, 0.02


@dataclass
class State:
    """What one decision leaves for the next. The journal stores it by field.

    Attributes:
        base: The id of the best run of the descent that is under way, if one is.
        plans: The ids of its plans.
        steps: For each step that has not been judged: its plan's id, the value before it, its promise and its length.
        settled: The ids of the runs at which descents ended.
        starts: The ids of the plans that looked elsewhere, and that no descent has begun from.
        looks: How many of those were made since the last descent.
    """

    base: int | None = None
    plans: list[int] = field(default_factory=list)
    steps: list[tuple[int, float, float, float]] = field(default_factory=list)
    radius: float = _RADIUS
    has_stepped: bool = False
    misses: int = 0
    probes: int = 0
    settled: list[int] = field(default_factory=list)
    starts: list[int] = field(default_factory=list)
    looks: int = 0


class Blocked(Exception):
    """A bound, a rule or a region of failures lies in the way, along which only the general search can feel."""


def may_descend(pipeline: Pipeline) -> bool:
    """Say whether a pipeline is of a kind that descents suit. Only its runs show if its objective is a misfit."""
    if pipeline.has_front or pipeline.steps or pipeline.pools_items:
        return False
    return len(pipeline.ends) == 1 and pipeline.nodes[pipeline.goals[0].node].declared.known


class Descent:
    """The plans of one decision for an objective that is a smooth formula of curves."""

    def __init__(self, model: FittedModel) -> None:
        self._model, self._situation, self._observations = model, model.situation, model.observations
        self._space, self._pipeline = model.space, model.space.pipeline
        self._state = State(**model.situation.memory.get("descent", {}))
        self._state.plans, self._state.starts = list(self._state.plans), list(self._state.starts)

    @property
    def memory(self) -> dict[str, Any]:
        """What to add to the decision's memory."""
        return {} if self._state == State() else {"descent": asdict(self._state)}

    def plans(self) -> list[Plan]:
        """Return the next plan, or one for each item. With none, the general search makes this decision."""
        if not (
            may_descend(self._pipeline) and "descent" in self._model.settings.corrections and self._observations.front()
        ):
            return []
        if self._pipeline.noisy and (
            self._state.settled or self._situation.room < _KEPT_RUNS * self._situation.full_cost
        ):
            return []  # Only the general search measures leaders again.
        if self._pipeline.level and len(self._observations.measured()) < _RESULTS_AFTER_ROUGH:
            return []  # Only the general search uses rough levels, which teach the same model for less.
        is_fit = self._observations.gives_fits
        has_curve = any(map(self._observations.is_curve, self._pipeline.parents(self._pipeline.goals[0].node)))
        with suppress(NotNumeric, LookupError, Blocked):
            if (is_fit or has_curve) and self._is_movable.any():
                misfit = self._misfit(self._observations.front()[0])
                return self._next() if is_fit or misfit.is_smooth else []
        return []

    def _next(self) -> list[Plan]:
        self._judge_steps()
        while (base := self._base()) is not None:
            if (plans := self._descend(base)) is not None:
                return plans
            self._state = State(settled=[*self._state.settled, base.record.id], starts=self._state.starts)
            if self._pipeline.noisy:
                return []
        return self._look_elsewhere()

    def _judge_steps(self) -> None:
        """Widen the radius after a step that kept half of its promise, and narrow it after one that gained nothing."""
        state, waiting = self._state, {plan.id for plan, _ in self._situation.pending}
        for id, before, promise, length in (step for step in state.steps if step[0] not in waiting):
            gain = before - self._loss(self._by_plan[id]) if id in self._by_plan else 0.0
            state.misses = 0 if gain > 0 else state.misses + 1
            if gain > promise / 2:
                state.radius = min(max(state.radius, 2 * length), _WIDEST)
            elif gain <= 0 < length:
                state.radius = min(state.radius, 4 * length) / 2
        state.steps = [step for step in state.steps if step[0] in waiting]

    def _base(self) -> Result | None:
        """Return the result to descend from: the best, or else that of the descent under way, or else a new start."""
        state, best = self._state, self._observations.front()[0]
        own = [self._by_plan[id] for id in state.plans if id in self._by_plan]
        own += [result for result in self._observations.feasible() if result.record.id == state.base]
        if best.record.id not in state.settled and best not in own:
            own, self._state = [best], State(settled=state.settled, starts=state.starts)
        elif not own and state.looks >= self._is_movable.sum():
            starts = [id for id in state.starts if id in self._by_plan]
            if (id := min(starts, key=lambda id: self._loss(self._by_plan[id]), default=None)) is not None:
                state.starts.remove(id)
                own = [self._by_plan[id]]
        base = min(own, key=self._loss, default=None)
        self._state.base = None if base is None else base.record.id
        return base

    def _descend(self, base: Result) -> list[Plan] | None:
        """Return the next plans of the descent from a result, or None if it has ended."""
        state, misfit, centre = self._state, self._misfit(base), self._observations.design(base)
        gap = self._loss(base) - self._loss(self._observations.front()[0])
        reach = _WIDE_PROBE if self._pipeline.noisy else _PROBE
        if not state.has_stepped and self._least_covered(misfit, centre, reach, ())[1] < _FIRST_COVER:
            return self._probe(misfit, centre, reach, along_axis=True) or self._while_waiting()
        if state.misses >= (_MISSES if gap else _MOST_MISSES):
            return None if gap else self._fix_slopes(misfit, centre)
        if state.misses and not state.misses % _MISSES and not state.steps:
            state.misses += 1
            if plans := self._probe(misfit, centre, min(state.radius, reach / 3), is_needed=True):
                return plans

        share = _MATTERS_OF_NOISE if self._pipeline.noisy else min(_MATTERS, _MATTERS_OF_ONE / max(misfit.size, 1))
        least = max(
            share * scale_of([-self._loss(result) for result in self._observations.feasible()]), _HOPELESS * gap
        )
        design, promise = self._step(misfit, centre, state.radius, least)
        if gap and self._distances(design[None], self._minima).min(initial=1) < _SAME_MINIMUM:
            return None
        if promise <= least:
            return (self._while_waiting() if state.steps else None) if gap else self._fix_slopes(misfit, centre)
        length = self._length(misfit, centre, design)
        if not self._is_under_way(design, length):
            return self._take(base, design, promise, length) or None
        # Beside a step that is under way: a longer and a shorter one, and then probes around where it leads.
        for radius in (min(2 * state.radius, 1), length / 2):
            other, promise = self._step(misfit, centre, radius, least)
            if promise > least and not self._is_under_way(other, length):
                return self._take(base, other, promise, self._length(misfit, centre, other))
        reach = float(np.clip(length / 2, _FINE_PROBE / 2, _WIDE_PROBE))
        is_needed = len(self._situation.pending) < (self._is_movable.sum() + 3) * self._space.items
        return self._probe(misfit, design, reach, is_needed=is_needed) or self._look_elsewhere()

    def _step(self, misfit: Misfit, centre: Array, radius: float, least: float) -> tuple[Array, float]:
        """Return the design that promises most for its price within a radius, and that promise.

        It may keep the outputs of dear stages. Raises Blocked if the way is not clear even for a shorter step.
        """
        costs, offers = self._situation.typical_costs, []
        for kept in self._keepable:
            moving = self._is_movable & ~kept
            price = sum(cost for name, cost in costs.items() if (self._space.masks[name] & moving).any())
            share = price / (self._situation.whole_cost or 1)
            if moving.any() and (share <= _CHEAP or not kept.any()):
                design, promise = self._solved(misfit, centre, radius, moving)
                if promise > least and not self._is_clear(design):
                    design, promise = self._solved(misfit, centre, self._length(misfit, centre, design) / 3, moving)
                    if promise <= least or not self._is_clear(design):
                        offers.append((0.0, centre, np.nan))
                        continue
                is_new = promise > least and not (kept.any() and self._is_under_way(design, 0))
                offers.append((promise / max(share, _LEAST_PRICE) if is_new else -1.0, design, promise))
        _, design, promise = max(offers, key=lambda offer: offer[0])
        if np.isnan(promise):
            raise Blocked
        return design, promise

    def _solved(self, misfit: Misfit, centre: Array, radius: float, moving: Array) -> tuple[Array, float]:
        """Solve for the `moving` parameters. Integers are then rounded, and the others solved for again."""
        space, reach = self._space, np.where(misfit.is_modelled, radius, 1.0) * moving
        design, promise = solve(misfit, centre, reach * (space.is_real | misfit.is_modelled))
        if (moving & ~space.is_real).any():
            design = solve(misfit, np.where(moving, space.confine(design[None])[0], design), reach * space.is_real / 2)[
                0
            ]
            before, after = misfit.values(np.array([centre, design]))
            fixed = solve(misfit, centre, reach * space.is_real)
            return max((design, float(before - after)), fixed, key=lambda offer: offer[1])
        return design, promise

    def _take(self, base: Result, design: Array, promise: float, length: float) -> list[Plan]:
        members = self._observations.history.lineage(base.record)
        if not length and not self._pipeline.each and any(run.is_imported and run.content for run in members.values()):
            given = {name: run for name, run in members.items() if run is not base.record}
            plan = Plan(self._space.point(design), Reason("descent", self._pipeline.objective), given=given)
            plans = [plan] if self._situation.accepts(plan) else []
        else:
            plans = self._first_planned([design], "descent")
        if not plans and not self._is_tried(design):
            raise Blocked  # It cannot be paid for, or no worker is free for it.
        if plans:
            self._state.has_stepped |= length > 0
            self._state.steps = [*self._state.steps, (self._situation.step, self._loss(base), promise, length)]
            self._state.plans.append(self._situation.step)
        return plans

    def _fix_slopes(self, misfit: Misfit, centre: Array) -> list[Plan] | None:
        """Return a probe along a slope that the runs leave in doubt, or None. A wrong slope feigns a minimum."""
        state = self._state
        if state.steps or any(plan.id in state.plans for plan, _ in self._situation.pending):
            return self._look_elsewhere()
        with suppress(FloatingPointError):
            slopes = Slopes(misfit)
            if state.probes < 3 * len(slopes.indices):
                directions = slopes.doubtful if state.probes < len(slopes.indices) else slopes.unknown
                for direction in directions @ np.eye(self._space.size)[slopes.indices]:
                    # If a fine probe has not fixed a slope, noise may drown it.
                    size = _FINE_PROBE * (3 if self._pipeline.noisy or state.probes >= len(slopes.indices) else 1)
                    sizes = (size, 2 * size, size / 4)
                    if plans := self._along(misfit, centre, [size * direction for size in sizes]):
                        state.probes += 1
                        return plans
        return None

    def _probe(
        self, misfit: Misfit, centre: Array, reach: float, *, along_axis: bool = False, is_needed: bool = False
    ) -> list[Plan]:
        """Return a plan in the direction that the runs, and those under way, cover least. If all are covered, none."""
        direction, cover = self._least_covered(misfit, centre, reach, self._situation.planned())
        if cover >= (_FIRST_COVER if along_axis else _COVER) and not is_needed:
            return []
        if along_axis:
            # Along one axis, a probe of a late stage keeps the outputs of the early ones.
            direction = np.eye(len(direction))[np.abs(direction).argmax()]
        return self._along(misfit, centre, [share * reach * direction for share in (1, 0.4, 2)])

    def _along(self, misfit: Misfit, centre: Array, shifts: list[Array]) -> list[Plan]:
        """Return a plan at the first of some shifts that can be run, on whichever side the model expects more."""
        space = self._space
        grains = np.array([1 / axis.count if axis.step else 0.0 for axis in space.axes])
        for shift in shifts:
            shift = np.where(
                np.abs(shift) == np.abs(shift).max(), np.sign(shift) * np.maximum(abs(shift), grains), shift
            )
            designs = np.where(shift != 0, space.confine(space.moved(centre, np.array([shift, -shift]))), centre)
            lengths = self._distances(designs, centre[None])[:, 0]
            designs = designs[lengths > lengths.max() / 2]
            designs = designs[self._distances(designs, self._tried).min(1) > np.abs(shift).max() / 4]
            order = misfit.values(designs).argsort(kind="stable") if len(designs) else np.arange(0)
            if plans := self._first_planned((item for item in designs[order] if self._is_clear(item, 0)), "probe"):
                self._state.plans.append(self._situation.step)
                return plans
        return []

    def _least_covered(self, misfit: Misfit, centre: Array, reach: float, more: Iterable[Array]) -> tuple[Array, float]:
        """Return the direction (parameters,) in which a parent's runs near a design differ least.

        With it comes how much they do, as a share of `reach`. `more` has the designs of further runs.
        """
        space, least = self._space, (np.zeros(self._space.size), np.inf)
        for model in misfit.parents[0].values():
            if (own := model.columns & self._is_movable & ~np.isnan(centre)).any():
                designs = np.array([*model.designs, *more])
                offsets = np.nan_to_num(space.to_unit(designs) - space.to_unit(centre[None]))[:, own]
                weights = np.minimum(2 * reach / np.abs(offsets).max(1).clip(1e-12), 1)[:, None] ** 2
                offsets = (offsets - (weights**2 * offsets).sum(0) / (weights**2).sum()) * weights
                spectrum, axes = np.linalg.eigh(offsets.T @ offsets)
                if (cover := max(spectrum[0], 0) ** 0.5 / reach) < least[1]:
                    least = axes[:, 0] @ np.eye(space.size)[own], cover
        return least

    def _while_waiting(self) -> list[Plan]:
        """Return what to run while the descent's own runs are under way. If none is, it cannot go on."""
        if not any(plan.id in self._state.plans for plan, _ in self._situation.pending):
            raise Blocked
        return self._look_elsewhere()

    def _look_elsewhere(self) -> list[Plan]:
        """Return a plan at an untried option or integer beside the best, or at a promising place far from all runs."""
        space, rng, best = self._space, self._model.rng, self._observations.front()[0]
        centre, misfit = self._observations.design(best), self._misfit(best)
        beside = (
            [design for design in self._neighbours(centre) if self._is_clear(design, 0)] if self._minima.size else []
        )
        if plans := self._first_planned(beside, "elsewhere"):
            self._state.looks += space.size
        else:
            designs = space.in_full(space.sample(_CANDIDATES, rng))
            designs = designs[self._model.failures.chance(designs) >= 0.5]
            remoteness = self._distances(designs, self._tried, "euclidean").min(1, initial=np.inf)
            designs = designs[np.argsort(-remoteness, kind="stable")[: _CANDIDATES // 2]]
            if len(designs):
                wide = Misfit(self._observations, centre, is_wide=True) if misfit.size else misfit
                plans = self._first_planned(designs[wide.values(designs).argsort(kind="stable")[:8]], "elsewhere")
        if plans:
            self._state.starts.append(self._situation.step)
            self._state.looks += 1
        return plans

    def _neighbours(self, centre: Array) -> Iterator[Array]:
        """Yield the best design with one option or integer changed, unless a run near it has had that change."""
        space = self._space
        for index in np.flatnonzero(space.is_setting & ~space.is_real & ~np.isnan(centre)):
            axis = space.axes[index]
            if axis.step and (axis.is_choice or isinstance(axis.native(centre[index]), int)):
                for value in (
                    axis.values() if axis.is_choice else axis.snap(centre[index] + np.array([1, -1]) * axis.step)
                ):
                    design = space.complete(
                        np.where(np.arange(space.size) == index, value, centre)[None], self._model.rng
                    )
                    others = self._tried[self._tried[:, index] == value]
                    others[:, index] = centre[index]
                    if self._distances(centre[None], others).min(initial=1) > _SAME_MINIMUM:
                        yield design[0]

    def _first_planned(self, designs: Iterable[Array], kind: str) -> list[Plan]:
        """Return the plans for every item of the first design that can be run and paid for."""
        situation, space = self._situation, self._space
        for design in designs:
            if situation.inventory.remaining(design[None])[0] <= situation.left:
                items = (space.design(point) for point in space.on_every_item(space.point(design)))
                if plans := [
                    plan for item in items if (plan := situation.first_accepted([item], kind, situation.left))
                ]:
                    return plans
        return []

    def _is_clear(self, design: Array, chance: float = 0.5) -> bool:
        """Say whether a design meets the rules, is unlikely to fail, and has this chance to be within the bounds."""
        designs, model = design[None], self._model
        if not self._space.allowed(designs)[0] or model.failures.chance(designs)[0] < 0.5:
            return False
        return not (chance and self._pipeline.has_trade_off) or model.network.feasibility(designs)[0][0] >= chance

    def _is_under_way(self, design: Array, length: float) -> bool:
        return bool(self._distances(design[None], self._situation.planned()).min(initial=np.inf) <= length / 3)

    def _is_tried(self, design: Array) -> bool:
        return not self._distances(design[None], self._tried).min()

    def _length(self, misfit: Misfit, centre: Array, design: Array) -> float:
        return float(self._distances(centre[None], np.where(misfit.is_modelled, design, centre)[None])[0, 0])

    def _distances(self, first: Array, second: Array, metric: str = "chebyshev") -> Array:
        """Return the distances (m, n) between the settings of m and of n designs, on the unit cube."""
        points = (
            np.nan_to_num(self._space.to_unit(part)[:, self._space.is_setting], nan=0.5) for part in (first, second)
        )
        return np.asarray(cdist(*points, metric))

    def _loss(self, result: Result) -> float:
        return -self._pipeline.goals[0].sign * result.value

    def _misfit(self, result: Result) -> Misfit:
        if result not in self._misfits:
            self._misfits[result] = Misfit(self._observations, self._observations.design(result))
        return self._misfits[result]

    @cached_property
    def _misfits(self) -> dict[Result, Misfit]:
        return {}

    @cached_property
    def _by_plan(self) -> dict[int, Result]:
        """The feasible results, by the id of the first plan that each came from."""
        return {min(run.plan or 0 for run in result.records): result for result in self._observations.feasible()}

    @property
    def _minima(self) -> Array:
        """The designs at which descents have ended."""
        results = [result for result in self._observations.feasible() if result.record.id in self._state.settled]
        return self._observations.result_designs(results)

    @cached_property
    def _tried(self) -> Array:
        """The designs of the objective's runs, of the failures, and of the plans under way."""
        observations = self._observations
        runs = [run for name in self._pipeline.nodes for run in observations.failures(name)]
        designs = observations.designs([*observations.of(self._pipeline.objective), *runs])
        return np.concatenate([designs, self._situation.planned()])

    @cached_property
    def _is_movable(self) -> Array:
        """Marks the parameters that a step can move, which are numbers that are active in the best design."""
        space, best = self._space, self._observations.design(self._observations.front()[0])
        is_integer = np.array([bool(axis.step) and axis.count > 1 and not axis.is_choice for axis in space.axes], bool)
        return np.asarray((space.is_real | (is_integer & space.is_setting)) & ~np.isnan(best))

    @property
    def _keepable(self) -> list[Array]:
        """Masks of the parameters that a step may leave alone: none, those of one stage, or all but the formula's."""
        space, objective = self._space, self._pipeline.objective
        masks = [space.masks[name] for name in self._pipeline.lineage[objective][:-1]]
        masks = [np.zeros(space.size, bool), *masks, ~space.own_settings(objective)]
        return list(np.unique(np.array(masks) & self._is_movable, axis=0))
