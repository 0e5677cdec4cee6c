"""Each run logs the files that it is about to write, so that the study knows of them while the run is under way."""

from __future__ import annotations

import contextlib
import json
import time
from collections.abc import Mapping
from pathlib import Path

from flowbo.storage.folder import Folder


def log_write(payload: Path, path: str) -> None:
    """Add an absolute path to the log of the task whose output goes to `payload`."""
    with contextlib.suppress(OSError), _log_of(payload).open("a") as log:
        log.write(json.dumps(path) + "\n")


class WriteLogs:
    """Reads the logs of a study's tasks. Those of tasks on other machines are out of its reach."""

    def __init__(self, folder: Folder) -> None:
        self._folder = folder
        self._ended: list[tuple[float, set[str]]] = []

    def close(self, task: str, started: float, running: Mapping[str, float]) -> set[str]:
        """The paths that a task which has ended wrote, and no task beside it. `running` has the others' starts."""
        spool = self._folder.spool
        alone = own = _read(spool / task)
        if own:
            with contextlib.suppress(OSError):
                _log_of(spool / task).unlink()
            beside = [paths for ended, paths in self._ended if ended > started]
            alone = own.difference(*beside, *[_read(spool / other) for other in running])
            self._ended.append((time.time(), own))
        if not running:
            self._ended.clear()
        while self._ended and self._ended[0][0] < min(running.values()):
            del self._ended[0]
        return alone


def _log_of(payload: Path) -> Path:
    return payload.with_suffix(".writes")


def _read(payload: Path) -> set[str]:
    try:
        # The last line is empty, or is still being written.
        return set(map(json.loads, _log_of(payload).read_text().split("\n")[:-1]))
    except (OSError, ValueError):
        return set()
