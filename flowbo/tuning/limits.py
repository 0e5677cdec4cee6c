"""The limits that end `optimize`, and the pace at which it decides while it runs."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from datetime import timedelta
from itertools import takewhile
from numbers import Integral

import numpy as np

from flowbo.errors import UsageError
from flowbo.history.precision import NEGLIGIBLE, scale_of
from flowbo.history.records import Result
from flowbo.history.runs import total
from flowbo.pipeline.goals import Goal
from flowbo.pipeline.returns import as_real
from flowbo.session.state import Session

# A quarter of the elapsed time is the most that deciding may take. Costs are estimates, so this aims lower.
_DECIDING_SHARE = 0.2
_MOST_PLANS = 64


@dataclass(frozen=True)
class Limits:
    budget: float
    max_runs: float
    deadline: float
    target: Mapping[Goal, float]
    patience: float

    @classmethod
    def checked(
        cls, budget: object, max_runs: object, timeout: object, target: object, patience: object, objectives: list[Goal]
    ) -> Limits:
        if max_runs is not None and (
            isinstance(max_runs, bool) or not isinstance(max_runs, Integral) or int(max_runs) < 0
        ):
            raise UsageError(f"max_runs must be a whole number of 0 or more, not {max_runs!r}.")
        deadline = time.monotonic() + amount("timeout", timeout)
        if not (wait := amount("patience", patience)):
            raise UsageError("patience is how much to spend with no better result, so it must be above 0.")
        return cls(amount("budget", budget), amount("max_runs", max_runs), deadline, _levels(target, objectives), wait)

    def is_patience_spent(self, session: Session) -> bool:
        """Whether `patience` has been spent with no better result.

        It counts from the newest member of the front, or while nothing is within the bounds from the first run.
        With one objective, it counts from the first result that was all but as good as the best.
        """
        if math.isinf(self.patience):
            return False
        leaders, history = [*session.front(), *session.observations.front()], session.history
        if not leaders and not any(goal.is_bounded for goal in history.outline.goals):
            return False
        if len(history.outline.objectives) == 1 and leaders and not session.snapshot.pipeline.noisy:
            results = sorted(session.observations.feasible(), key=lambda result: result.record.id)
            merits = [history.outline.sign * result.value for result in results]
            enough = max(merits) - NEGLIGIBLE * scale_of(merits)
            leaders = [next(result for result, merit in zip(results, merits, strict=True) if merit >= enough)]
        # A noisy setting that is measured again is no new result.
        is_repeated = session.snapshot.pipeline.noisy and not session.snapshot.pipeline.each
        since = max((item.records[0 if is_repeated else -1].id for item in leaders), default=0)
        later = takewhile(lambda record: record.id > since, reversed(history.records))
        return total(record.cost for record in later) >= self.patience

    def is_met_by(self, result: Result) -> bool:
        return all(goal.sign * (result.values[goal.name] - level) >= 0 for goal, level in self.target.items())


def _levels(target: object, objectives: list[Goal]) -> dict[Goal, float]:
    """The user's `target` by goal. A bare number is for the first objective."""
    if target is None:
        return {}
    by_name, levels = {goal.name: goal for goal in objectives}, {}
    given = target if isinstance(target, Mapping) else {objectives[0].name: target}
    for name, value in given.items():
        if name not in by_name:
            raise UsageError(f"target names {name!r}, which is no objective. Choose from {list(by_name)}.")
        if (level := as_real(value)) is None or math.isnan(level):
            raise UsageError(f"target must be a value of the objective, not {value!r}.")
        levels[by_name[name]] = level
    return levels


def amount(name: str, given: object) -> float:
    """A number of 0 or more, a timedelta in seconds, or infinity for None."""
    if given is None:
        return math.inf
    number = given.total_seconds() if isinstance(given, timedelta) else as_real(given)
    if number is None or isinstance(given, bool) or not number >= 0:
        raise UsageError(f"{name} must be a number of 0 or more, or a timedelta, not {given!r}.")
    return number


def check_budget(session: Session, budget: float) -> None:
    """Refuse a budget that cannot buy a first result."""
    if session.history.records or math.isinf(budget):
        return
    space = session.snapshot.space
    rng = np.random.default_rng(0)
    corners = space.from_unit(rng.integers(2, size=(64, space.size)).astype(float))
    designs = np.concatenate([space.sample(256, rng), corners[space.allowed(corners)]])
    for name, index in space.step_index.items():
        steps = space.pipeline.steps[name]
        designs[:, index] = steps.high if space.pipeline.is_final_only(name) else steps.rungs[0]
    pipeline = space.pipeline
    runs = {name: pipeline.runs_per_result(name) for name in pipeline.nodes}
    cheapest = total([np.sum([count * session.costs.costs(name, designs) for name, count in runs.items()], 0).min()])
    if cheapest > budget:
        raise UsageError(
            f"The budget of {budget:g} is below the cost of one whole run{' on every item' if pipeline.each else ''}, "
            f"{cheapest:g}. Raise the budget. Nothing was spent."
        )


class Pace:
    """`is_timed` says whether costs are seconds. Of the runners' `slots`, so many are `idle`."""

    def __init__(self, deadline: float = math.inf, is_timed: Callable[[], bool] = bool) -> None:
        self._deadline, self._is_timed = deadline, is_timed
        self._first_began: float | None = None
        self._began = self._deciding = 0.0
        self.slots = self.idle = 1

    @property
    def seconds_left(self) -> float:
        """The work that the slots can do before the deadline."""
        return (self._deadline - time.monotonic()) * self.slots if self._is_timed() else math.inf

    def begin_decision(self) -> None:
        self._began = time.perf_counter()
        self._first_began = self._first_began or self._began

    def end_decision(self) -> float:
        """Note that a decision has ended, and return the seconds that it took."""
        seconds = time.perf_counter() - self._began
        self._deciding += seconds
        return seconds

    def wants_more(self, plans: int, cost: float) -> bool:
        now = time.perf_counter()
        elapsed = now - (self._first_began or now) + cost / self.slots
        is_too_slow = self._is_timed() and self._deciding + now - self._began > _DECIDING_SHARE * elapsed
        return plans < _MOST_PLANS and (plans < self.idle or is_too_slow)
