"""Fits curves by descents: steps that are solved on a model of the nearest runs, within a radius of trust.

A *descent* begins with a probe along each parameter, and ends when no step promises a gain that matters (Conn,
Scheinberg and Vicente, 2009). The rest of the budget looks elsewhere, and descends from the best that it finds there.
"""

from __future__ import annotations

from contextlib import suppress
from copy import deepcopy
from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from flowbo.history.outlook import version_of
from flowbo.history.precision import scale_of
from flowbo.history.records import Reason, Result
from flowbo.model.curves import NotNumeric
from flowbo.model.misfit import Misfit
from flowbo.model.slopes import Slopes
from flowbo.pipeline.graph import Pipeline
from flowbo.pipeline.space import Array
from flowbo.search.fitted import FittedModel
from flowbo.search.places import FIRST_COVER, SAME_PLACE, Places
from flowbo.search.plans import Plan
from flowbo.search.solving import solve

# On the unit cube: the first probes, those that must show through noise, and those that fix a fit's slopes.
_PROBE, _WIDE_PROBE, _FINE_PROBE = 0.05, 0.15, 0.02
# The first radius, and the widest.
_RADIUS, _WIDEST = 0.25, 0.5
# A gain matters if it is this share of the misfit, or this share of what one number of the curves adds to it.
_MATTERS, _MATTERS_OF_ONE = 1e-4, 0.01
# Under noise it takes this share, and so many whole runs are left to the general search.
_MATTERS_OF_NOISE, _KEPT_RUNS = 0.02, 4
# After so many steps in a row that gain nothing, a probe mends the model. After the most, the descent ends.
_MISSES, _MOST_MISSES = 3, 9
# A descent that is behind the best ends once a step promises less than this share of the gap.
_HOPELESS = 0.03
# With a Fidelity, a descent begins once so many settings have had the last level.
_RESULTS_AFTER_ROUGH = 3
# A step may keep some outputs if that costs at most this share of a whole run. None is rated as cheaper than that one.
_CHEAP, _LEAST_PRICE = 0.5, 0.02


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
        self._places, self._misfits = Places(model), dict[Result, Misfit]()
        self._memory = model.situation.memory.get("descent", {})
        self._state = State()
        # A minimum at the end of a range is none once that range is wider.
        if self._memory and self._memory["version"] == self._version:
            self._state = State(**deepcopy(self._memory["state"]))

    @property
    def memory(self) -> dict[str, Any]:
        """What to add to the decision's memory."""
        if self._state == State() and not self._memory:
            return {}
        return {"descent": {"version": self._version, "state": asdict(self._state)}}

    @cached_property
    def _version(self) -> str:
        return version_of(self._observations.history.outline)

    def plans(self) -> list[Plan]:
        """Return the next plan, or one for each item. With none, the general search makes this decision."""
        is_wanted = "descent" in self._model.settings.corrections and may_descend(self._pipeline)
        if not (is_wanted and self._observations.front()):
            return []
        is_late = self._pipeline.noisy and self._situation.room < _KEPT_RUNS * self._situation.full_cost
        if is_late or (self._pipeline.noisy and self._state.settled):
            return []  # Only the general search measures leaders again.
        if self._pipeline.level and len(self._observations.measured()) < _RESULTS_AFTER_ROUGH:
            return []  # Only the general search uses rough levels, which teach the same model for less.
        is_fit = self._observations.gives_fits
        has_curve = any(map(self._observations.is_curve, self._pipeline.parents(self._pipeline.goals[0].node)))
        with suppress(NotNumeric, LookupError, Blocked):
            if (is_fit or has_curve) and self._places.is_movable.any():
                misfit = self._misfit(self._observations.front()[0])
                return self._next() if is_fit or misfit.is_smooth else []
        return []

    def _next(self) -> list[Plan]:
        self._judge_steps()
        while (base := self._base()) is not None:
            if (plans := self._descend(base)) is not None:
                if plans and plans[0].reason.kind != "elsewhere":
                    self._state.plans.append(self._situation.step)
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
        elif not own and state.looks >= self._places.is_movable.sum():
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
        if not state.has_stepped and self._places.least_covered(misfit, centre, reach, ())[1] < FIRST_COVER:
            return self._places.probe(misfit, centre, reach, along_axis=True) or self._while_waiting()
        if state.misses >= (_MISSES if gap else _MOST_MISSES):
            return None if gap else self._fix_slopes(misfit, centre)
        if state.misses and not state.misses % _MISSES and not state.steps:
            state.misses += 1
            if plans := self._places.probe(misfit, centre, min(state.radius, reach / 3), is_needed=True):
                return plans

        share = _MATTERS_OF_NOISE if self._pipeline.noisy else min(_MATTERS, _MATTERS_OF_ONE / max(misfit.size, 1))
        least = max(
            share * scale_of([-self._loss(result) for result in self._observations.feasible()]), _HOPELESS * gap
        )
        design, promise = self._step(misfit, centre, state.radius, least)
        if gap and self._places.distances(design[None], self._minima).min(initial=1) < SAME_PLACE:
            return None
        if promise <= least:
            return (self._while_waiting() if state.steps else None) if gap else self._fix_slopes(misfit, centre)
        length = self._length(misfit, centre, design)
        if not self._places.is_under_way(design, length):
            return self._take(base, design, promise, length) or None
        # Beside a step that is under way: a longer and a shorter one, and then probes around where it leads.
        for radius in (min(2 * state.radius, 1), length / 2):
            other, promise = self._step(misfit, centre, radius, least)
            if promise > least and not self._places.is_under_way(other, length):
                return self._take(base, other, promise, self._length(misfit, centre, other))
        reach = float(np.clip(length / 2, _FINE_PROBE / 2, _WIDE_PROBE))
        is_needed = len(self._situation.pending) < (self._places.is_movable.sum() + 3) * self._space.items
        return self._places.probe(misfit, design, reach, is_needed=is_needed) or self._look_elsewhere()

    def _step(self, misfit: Misfit, centre: Array, radius: float, least: float) -> tuple[Array, float]:
        """Return the design that promises most for its price within a radius, and that promise.

        It may keep the outputs of dear stages. Raises Blocked if the way is not clear even for a shorter step.
        """
        costs, offers = self._situation.typical_costs, []
        for kept in self._keepable:
            moving = self._places.is_movable & ~kept
            price = sum(cost for name, cost in costs.items() if (self._space.masks[name] & moving).any())
            share = price / (self._situation.whole_cost or 1)
            if moving.any() and (share <= _CHEAP or not kept.any()):
                design, promise = self._solved(misfit, centre, radius, moving)
                if promise > least and not self._places.is_clear(design):
                    design, promise = self._solved(misfit, centre, self._length(misfit, centre, design) / 3, moving)
                    if promise <= least or not self._places.is_clear(design):
                        offers.append((0.0, centre, np.nan))
                        continue
                is_new = promise > least and not (kept.any() and self._places.is_under_way(design, 0))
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
            plans = self._places.first_planned([design], "descent")
        if not plans and not self._places.is_tried(design):
            raise Blocked  # It cannot be paid for, or no worker is free for it.
        if plans:
            self._state.has_stepped |= length > 0
            self._state.steps = [*self._state.steps, (self._situation.step, self._loss(base), promise, length)]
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
                if len(directions) and self._situation.left < self._situation.full_cost:
                    raise Blocked  # A larger budget is to go on from here.
                for direction in directions @ np.eye(self._space.size)[slopes.indices]:
                    # If the first probes have not fixed a slope, either noise drowns it or the curves bend within them.
                    size = _FINE_PROBE
                    if self._pipeline.noisy or state.probes >= len(slopes.indices):
                        size *= 3 if misfit.is_rough else 1 / 8
                    sizes = (size, 2 * size, size / 4)
                    if plans := self._places.along(misfit, centre, [size * direction for size in sizes]):
                        state.probes += 1
                        return plans
        return None

    def _while_waiting(self) -> list[Plan]:
        """Return what to run while the descent's own runs are under way. If none is, it cannot go on."""
        if not any(plan.id in self._state.plans for plan, _ in self._situation.pending):
            raise Blocked
        return self._look_elsewhere()

    def _look_elsewhere(self) -> list[Plan]:
        """Return a plan from which a later descent may begin. One beside the best is due for that at once."""
        centre = self._observations.design(self._observations.front()[0])
        if self._minima.size and (plans := self._places.beside(centre)):
            self._state.looks += self._space.size
        elif plans := self._places.remote(centre):
            self._state.looks += 1
        if plans:
            self._state.starts.append(self._situation.step)
        return plans

    def _length(self, misfit: Misfit, centre: Array, design: Array) -> float:
        return float(self._places.distances(centre[None], np.where(misfit.is_modelled, design, centre)[None])[0, 0])

    def _loss(self, result: Result) -> float:
        return -self._pipeline.goals[0].sign * result.value

    def _misfit(self, result: Result) -> Misfit:
        if result not in self._misfits:
            self._misfits[result] = Misfit(self._observations, self._observations.design(result))
        return self._misfits[result]

    @cached_property
    def _by_plan(self) -> dict[int, Result]:
        """The feasible results, by the id of the first plan that each came from."""
        return {min(run.plan or 0 for run in result.records): result for result in self._observations.feasible()}

    @property
    def _minima(self) -> Array:
        """The designs at which descents have ended."""
        results = [result for result in self._observations.feasible() if result.record.id in self._state.settled]
        return self._observations.result_designs(results)

    @property
    def _keepable(self) -> list[Array]:
        """Masks of the parameters that a step may leave alone: none, those of one stage, or all but the formula's."""
        space, objective = self._space, self._pipeline.objective
        masks = [space.masks[name] for name in self._pipeline.lineage[objective][:-1]]
        masks = [np.zeros(space.size, bool), *masks, ~space.own_settings(objective)]
        return list(np.unique(np.array(masks) & self._places.is_movable, axis=0))
