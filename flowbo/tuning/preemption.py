"""Runs that were cut short by pre-emption, which says nothing against their settings."""

from __future__ import annotations

import logging
from collections import Counter, defaultdict
from dataclasses import replace

from flowbo.interrupts import terminations
from flowbo.runners.protocol import Outcome
from flowbo.storage.records import Call

logger = logging.getLogger(__name__)

_MOST_WORKERS = 3


class Preemptions:
    """If it `is_charged`, the seconds that a lost run used go to the one that takes its place."""

    def __init__(self, is_charged: bool) -> None:
        self._is_charged = is_charged
        self._counts: Counter[str] = Counter()
        self._seconds: dict[str, float] = defaultdict(float)
        self._terminations: dict[str, int] = {}

    def note_start(self, task: str) -> None:
        self._terminations[task] = terminations()

    def judged(self, call: Call, outcome: Outcome) -> Outcome:
        """A failure beside a SIGTERM becomes a loss, and one loss too many a failure."""
        if terminations() > self._terminations.pop(outcome.task) and outcome.status in ("failed", "lost"):
            return Outcome(outcome.task, "lost")
        if outcome.status != "lost":
            return outcome
        self._counts[call.training] += 1
        self._seconds[call.training] += outcome.seconds * self._is_charged
        if self._counts[call.training] < _MOST_WORKERS:
            logger.warning("The worker that was running %s is gone. The run will be made again.", call.node)
            return outcome
        error = f"{_MOST_WORKERS} workers were lost while running {call.node}() at this setting."
        return replace(outcome, status="failed", seconds=0.0, error=error, is_raised=False)

    def forgive(self, call: Call) -> None:
        """A long training may outlive many workers, so only those lost since its last checkpoint count."""
        self._counts.pop(call.training, None)

    def take_seconds(self, call: Call) -> float:
        return self._seconds.pop(call.training, 0.0)
