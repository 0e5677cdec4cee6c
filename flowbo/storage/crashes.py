"""Finds the calls that keep killing the process."""

from __future__ import annotations

import json
import signal
from contextlib import suppress

from flowbo.storage.folder import Folder

MOST_CRASHES = 3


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
