"""What a stage prints in a worker. It goes through files, so that it is still there if the worker crashes."""

from __future__ import annotations

import codecs
import os
import re
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from flowbo.history.records import LONGEST_LOG
from flowbo.runners.protocol import Task

_ESCAPE = re.compile(r"\x1b\[[0-?]*[ -/]*[@-~]")
_STREAMS = {"stdout": 1, "stderr": 2}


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


def without_colours(text: str) -> str:
    return _ESCAPE.sub("", text)


def as_last_shown(text: str) -> str:
    """Printed text with no colours, and only the last state of each line that was redrawn.

    A progress bar would otherwise push all else out of the log.
    """
    return "\n".join(line[line.rstrip("\r").rfind("\r") + 1 :] for line in without_colours(text).split("\n"))


def _file(task: Task, stream: str) -> Path:
    return task.destination.payload.with_suffix(f".{stream}")
