"""How many plans one decision should give, so that neither workers nor quick stages wait for the next."""

from __future__ import annotations

import math
import time

# A quarter of the elapsed time is the most that deciding may take. Costs are estimates, so this aims lower.
_DECIDING_SHARE = 0.2
_MOST_PLANS = 64


class Pace:
    """Costs are seconds if it `is_timed`. Of the runners' `slots`, so many are `idle`."""

    def __init__(self, deadline: float = math.inf, *, is_timed: bool = False) -> None:
        self._deadline, self._is_timed = deadline, is_timed
        self._first_began: float | None = None
        self._began = self._deciding = 0.0
        self.slots = self.idle = 1

    @property
    def seconds_left(self) -> float:
        """The work that the slots can do before the deadline."""
        return (self._deadline - time.monotonic()) * self.slots if self._is_timed else math.inf

    def begin_decision(self) -> None:
        self._began = time.perf_counter()
        self._first_began = self._first_began or self._began

    def end_decision(self) -> float:
        """Returns its seconds."""
        seconds = time.perf_counter() - self._began
        self._deciding += seconds
        return seconds

    def wants_more(self, plans: int, cost: float) -> bool:
        now = time.perf_counter()
        elapsed = now - (self._first_began or now) + cost / self.slots
        is_too_slow = self._is_timed and self._deciding + now - self._began > _DECIDING_SHARE * elapsed
        return plans < _MOST_PLANS and (plans < self.idle or is_too_slow)
