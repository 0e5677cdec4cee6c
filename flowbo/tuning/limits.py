"""The limits that end `optimize`, and the checks on them."""

from __future__ import annotations

import math
import time
from dataclasses import dataclass
from datetime import timedelta
from numbers import Integral

import numpy as np

from flowbo.errors import UsageError
from flowbo.pipeline.returns import as_real
from flowbo.session import Session
from flowbo.storage.history import total


@dataclass(frozen=True)
class Limits:
    budget: float
    max_runs: float
    deadline: float
    target: float | None

    @classmethod
    def checked(cls, budget: object, max_runs: object, timeout: object, target: object) -> Limits:
        if max_runs is not None and (
            isinstance(max_runs, bool) or not isinstance(max_runs, Integral) or int(max_runs) < 0
        ):
            raise UsageError(f"max_runs must be a whole number of 0 or more, not {max_runs!r}.")
        goal = as_real(target)
        if target is not None and (goal is None or math.isnan(goal)):
            raise UsageError(f"target must be a value of the objective, not {target!r}.")
        deadline = time.monotonic() + amount("timeout", timeout)
        return cls(amount("budget", budget), amount("max_runs", max_runs), deadline, goal)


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
        designs[:, index] = steps.high if space.pipeline.nodes[name].declared.final_only else steps.rungs[0]
    cheapest = total([np.sum([session.costs.costs(name, designs) for name in space.pipeline.nodes], 0).min()])
    if cheapest > budget:
        raise UsageError(
            f"The budget of {budget:g} is below the cost of one whole run, {cheapest:g}. Raise the budget. "
            "Nothing was spent."
        )
