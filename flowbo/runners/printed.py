"""What a stage prints in a worker or a thread. A worker's goes through files, which outlast a crash."""

from __future__ import annotations

import codecs
import os
import re
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import Any, TextIO

from flowbo.history.records import LONGEST_LOG
from flowbo.runners.protocol import Task

_ESCAPE = re.compile(r"\x1b\[[0-?]*[ -/]*[@-~]")
_STREAMS = {"stdout": 1, "stderr": 2}
_own_prints: ContextVar[OwnPrints | None] = ContextVar("flowbo_prints", default=None)
_capturing: list[OwnPrints] = []
_swapping = threading.Lock()


@contextmanager
def printing_to_files(task: Task) -> Iterator[None]:
    """In a worker, send all that a task prints to files. That covers compiled code and child processes too."""
    with ExitStack() as stack:
        for name, descriptor in _STREAMS.items():
            original = os.dup(descriptor)
            stack.callback(os.close, original)
            stack.callback(os.dup2, original, descriptor)
            with _file(task, name).open("ab") as file:
                os.dup2(file.fileno(), descriptor)
        stack.callback(flush)
        yield


def flush() -> None:
    """Write out what has been printed so far.

    A worker is ended by a kill, which would lose what the stage printed.
    """
    for stream in (sys.stdout, sys.stderr):
        with suppress(OSError, ValueError):
            stream.flush()


class Relay:
    """In a worker's parent, passes on what a task prints as it comes, and keeps the end of it as `log`."""

    def __init__(self, task: Task) -> None:
        self._files = {name: _file(task, name) for name in _STREAMS}
        self._positions = dict.fromkeys(_STREAMS, 0)
        self._decoders = {name: codecs.getincrementaldecoder("utf-8")("replace") for name in _STREAMS}
        self.log = ""

    def pass_on(self) -> None:
        for name, path in self._files.items():
            with suppress(OSError, ValueError), path.open("rb") as file:
                file.seek(self._positions[name])
                while chunk := file.read(1 << 20):
                    self._positions[name] += len(chunk)
                    text = self._decoders[name].decode(chunk)
                    self.log = as_last_shown(self.log + text)[-LONGEST_LOG:]
                    print(text, end="", file=getattr(sys, name), flush=True)

    def close(self) -> None:
        self.pass_on()
        for path in self._files.values():
            with suppress(OSError):
                path.unlink()


class OwnPrints:
    """What the runs of one thread print through `sys.stdout` and `sys.stderr`. It is passed on line by line."""

    def __init__(self) -> None:
        self._log, self._unfinished = "", dict[TextIO, str]()

    @contextmanager
    def capturing(self) -> Iterator[None]:
        _own_prints.set(self)
        with _swapping:
            _capturing.append(self)
            for name in _STREAMS:
                if not isinstance(stream := getattr(sys, name), _Tee | None):
                    setattr(sys, name, _Tee(stream))
        try:
            yield
        finally:
            with _swapping:
                _capturing.remove(self)
                for name in _STREAMS if not _capturing else ():
                    if isinstance(stream := getattr(sys, name), _Tee):
                        setattr(sys, name, stream.original)

    def write(self, stream: TextIO, text: str, *, is_flushed: bool = False) -> None:
        self._log = as_last_shown(self._log + text)[-LONGEST_LOG:]
        text = self._unfinished.pop(stream, "") + text
        end = len(text) if is_flushed else text.rfind("\n") + 1
        self._unfinished[stream] = text[end:]
        # The stream may print in its turn, as the progress display does.
        token = _own_prints.set(None)
        try:
            stream.write(text[:end])
        finally:
            _own_prints.reset(token)

    def take(self) -> str:
        """The end of what was printed since the last call."""
        for stream in list(self._unfinished):
            with suppress(OSError, ValueError):
                self.write(stream, "", is_flushed=True)
        log, self._log, self._unfinished = self._log, "", {}
        return log


class _Tee:
    """Stands in for a stream, and gives what a run writes to that run's `OwnPrints`."""

    def __init__(self, original: TextIO) -> None:
        self.original = original

    def write(self, text: str) -> int:
        if (prints := _own_prints.get()) is None or not isinstance(text, str):
            return self.original.write(text)
        prints.write(self.original, text)
        return len(text)

    def flush(self) -> None:
        if (prints := _own_prints.get()) is not None:
            prints.write(self.original, "", is_flushed=True)
        self.original.flush()

    def __getattr__(self, name: str) -> Any:
        return getattr(self.original, name)


def without_colours(text: str) -> str:
    return _ESCAPE.sub("", text)


def as_last_shown(text: str) -> str:
    """Printed text with no colours, and only the last state of each line that was redrawn.

    A progress bar would otherwise push all else out of the log.
    """
    return "\n".join(line[line.rstrip("\r").rfind("\r") + 1 :] for line in without_colours(text).split("\n"))


def _file(task: Task, stream: str) -> Path:
    return task.destination.payload.with_suffix(f".{stream}")
