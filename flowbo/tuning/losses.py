"""Runs that were cut short, by pre-emption or by a crash of the process. A few say nothing against their settings."""

from __future__ import annotations

import json
import logging
import signal
from collections import Counter, defaultdict
from contextlib import suppress
from dataclasses import replace

from flowbo.history.records import Call
from flowbo.interrupts import terminations
from flowbo.runners.protocol import TaskEnd
from flowbo.storage.folder import Folder

logger = logging.getLogger(__name__)

_MOST_WORKERS = 3
MOST_CRASHES = 3


class Preemptions:
    """Counts the runs that were lost with their workers.

    If it `is_charged`, the seconds that a lost run used go to the one that takes its place.
    """

    def __init__(self, is_charged: bool) -> None:
        self._is_charged = is_charged
        self._counts: Counter[str] = Counter()
        self._seconds: dict[str, float] = defaultdict(float)
        self._terminations: dict[str, int] = {}

    def note_start(self, task: str) -> None:
        self._terminations[task] = terminations()

    def judged(self, call: Call, outcome: TaskEnd) -> TaskEnd:
        """The end of a task, in the light of any pre-emption.

        A failure beside a SIGTERM becomes a loss, and one loss too many a failure.
        """
        if terminations() > self._terminations.pop(outcome.task) and outcome.status in ("failed", "lost"):
            return TaskEnd(outcome.task, "lost")
        if outcome.status == "released":
            self._seconds[call.training] += outcome.seconds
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
        """Forget a training's losses, once it has kept a checkpoint.

        A long training may outlive many workers, so only those lost since its last checkpoint count.
        """
        self._counts.pop(call.training, None)

    def take_seconds(self, call: Call) -> float:
        return self._seconds.pop(call.training, 0.0)


class CrashCount:
    """How often each call began in this process and never came back. It outlives a kill, so it needs no sync.

    If the last process's log of `signals` has a SIGTERM, its last call was pre-empted and does not count.
    """

    def __init__(self, folder: Folder) -> None:
        self._file, self._lease = folder.attempt, folder.lease
        try:
            self._counts: dict[str, int] = dict(json.loads(self._file.read_text()))
        except (OSError, ValueError, TypeError):
            self._counts = {}
        with suppress(OSError):
            if self._counts and signal.SIGTERM in folder.signals.read_bytes():
                self.end(next(reversed(self._counts)))

    def is_hopeless(self, call: str) -> bool:
        return self._counts.get(call, 0) >= MOST_CRASHES

    def begin(self, call: str) -> None:
        self._counts[call] = self._counts.pop(call, 0) + 1
        self._save()

    def end(self, call: str) -> None:
        if self._counts.pop(call, None) is not None:
            self._save()

    def _save(self) -> None:
        if not self._lease.is_held:
            return
        if self._counts:
            self._file.write_text(json.dumps(self._counts))
        else:
            self._file.unlink(missing_ok=True)
