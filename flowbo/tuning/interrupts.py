"""What happens to a run when the process is interrupted or killed."""

from __future__ import annotations

import json
import signal
import threading
from pathlib import Path
from typing import Any

MOST_CRASHES = 3


class Shield:
    """Holds back Ctrl-C from the moment that a stage returns until its run is recorded."""

    def __init__(self) -> None:
        self._handler: Any = None
        self._was_interrupted = False

    def up(self) -> None:
        if (
            self._handler is None
            and threading.current_thread() is threading.main_thread()
            and signal.getsignal(signal.SIGINT) is not None
        ):
            self._handler = signal.signal(signal.SIGINT, self._hold)

    def down(self) -> None:
        if self._handler is not None:
            signal.signal(signal.SIGINT, self._handler)
            self._handler = None
        if self._was_interrupted:
            self._was_interrupted = False
            signal.raise_signal(signal.SIGINT)

    def _hold(self, *_: object) -> None:
        if self._was_interrupted:  # A second Ctrl-C means now.
            self.down()
        else:
            self._was_interrupted = True


class CrashCount:
    """How often each call began in this process and never came back. It outlives a kill, so it needs no sync."""

    def __init__(self, file: Path) -> None:
        self._file = file
        try:
            self._counts: dict[str, int] = dict(json.loads(file.read_text()))
        except (OSError, ValueError, TypeError):
            self._counts = {}

    def is_hopeless(self, call: str) -> bool:
        return self._counts.get(call, 0) >= MOST_CRASHES

    def begin(self, call: str) -> None:
        self._counts[call] = self._counts.get(call, 0) + 1
        self._file.write_text(json.dumps(self._counts))

    def end(self, call: str) -> None:
        if self._counts.pop(call, None) is not None:
            if self._counts:
                self._file.write_text(json.dumps(self._counts))
            else:
                self._file.unlink(missing_ok=True)
