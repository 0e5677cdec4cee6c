"""How long a run that has failed waits before it is tried again. A service that is overloaded needs that time."""

from __future__ import annotations

import math
import time
import zlib

from flowbo.history.records import Call
from flowbo.report.mishaps import has_outside_cause
from flowbo.session.state import Session

_FIRST_SECONDS, _LONGEST_SECONDS = 0.5, 60.0
# How many more runs may wait than can run at once, before the study holds back.
_SPARE = 3


def seconds_to_rest(session: Session, call: Call) -> float:
    """How long a call must still wait. That is twice as long after each failure in a row, and 0 after none."""
    history = session.history
    if not (failures := history.retries_used(call)):
        return 0.0
    last = (history.training(call).records or history.attempts(call.key))[-1]
    if not (session.snapshot.pipeline.nodes[call.node].declared.retries or has_outside_cause(last)):
        return 0.0
    # Runs that failed together come back one by one. The user's generators must not be drawn from.
    spread = 1 + zlib.crc32(call.training.encode()) / 2**33
    wait = spread * min(_FIRST_SECONDS * 2 ** min(failures - 1, 30), _LONGEST_SECONDS)
    return min(max(last.finished + wait - time.time(), 0), wait)


class Rests:
    """Counts the waiting runs in one pass over the open plans. `until` is the time at which the first is due."""

    def __init__(self, session: Session, slots: int) -> None:
        self._session, self._most, self._calls = session, slots + _SPARE, set[str]()
        self.until = math.inf

    @property
    def are_many(self) -> bool:
        """Whether so many wait that new runs would most likely fail too."""
        return len(self._calls) >= self._most

    def lets_start(self, call: Call) -> bool:
        if seconds := seconds_to_rest(self._session, call):
            self._calls.add(call.training)
            self.until = min(self.until, time.time() + seconds)
            return False
        return not self.are_many or bool(self._session.history.retries_used(call))
