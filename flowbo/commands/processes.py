"""A running program with all that it starts: reading what it prints, holding it still, and ending it."""

from __future__ import annotations

import os
import selectors
import signal
import subprocess
import termios
import time
import tty
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import IO

import psutil

from flowbo.interrupts import RUN_MARK, guarded

# Wide, since some programs wrap their lines to fit the terminal.
_TERMINAL = (50, 240)
_CHUNK, _MOST_CHUNKS = 1 << 16, 64
_STOPPING_SECONDS = 5
_STILL = (psutil.STATUS_STOPPED, psutil.STATUS_ZOMBIE, psutil.STATUS_TRACING_STOP)


class Processes:
    """A program and its descendants. None outlives `close`, nor this process even if that is killed.

    All that they print goes to `log`, and each inherits the descriptor `lock`. A program that `is_followed` prints to
    a terminal, where it does not hold lines back, and its errors come apart from that.
    """

    def __init__(
        self,
        arguments: Sequence[str],
        folder: Path,
        variables: Mapping[str, str],
        lock: int,
        log: IO[bytes],
        *,
        is_followed: bool,
    ) -> None:
        self._log, self._streams, self._held = log, selectors.DefaultSelector(), set[psutil.Process]()
        self._known = set[psutil.Process]()
        ends = [os.openpty(), os.pipe()] if is_followed else [os.pipe()]
        if is_followed:
            tty.setraw(ends[0][1])
            termios.tcsetwinsize(ends[0][1], _TERMINAL)
            variables = {**variables, "PYTHONUNBUFFERED": "1"}  # It may print into a pipe of its own.
        command, self._mark = guarded(arguments)
        try:
            self._first = subprocess.Popen(
                command, stdin=subprocess.PIPE, stdout=ends[0][1], stderr=ends[-1][1], cwd=folder, env=variables,
                start_new_session=True, pass_fds=[lock],
            )  # fmt: skip
        finally:
            for ours, theirs in ends:
                os.close(theirs)
                self._streams.register(ours, selectors.EVENT_READ)

    @property
    def status(self) -> int | None:
        """The program's exit status, or None while it runs."""
        return self._first.poll()

    def read(self, seconds: float) -> list[tuple[int, bytes]]:
        """Wait up to so long, and return what has been printed, each piece with a number for its stream."""
        pieces: list[tuple[int, bytes]] = []
        while len(pieces) < _MOST_CHUNKS and (ready := self._ready(0 if pieces else seconds)):
            for stream in ready:
                data = b""
                with suppress(OSError):  # A terminal that nobody holds any more gives an error.
                    data = os.read(stream, _CHUNK)
                if data:
                    pieces.append((stream, data))
                    self._log.write(data)
                else:
                    self._streams.unregister(stream)
                    os.close(stream)
        return pieces

    def look_around(self) -> None:
        """Learn which processes there are, so that they can be held at once."""
        self._known = self._known or self._members()

    def hold(self) -> None:
        """Stop every process where it is. One may start another meanwhile, so look until none is new."""
        deadline = time.monotonic() + _STOPPING_SECONDS
        # Looking takes longer than a quick step, so those that are known already come first.
        while new := (self._known - self._held) or (self._members() - self._held):
            self._held |= new
            _send(new, signal.SIGSTOP)
            for member in new:
                with suppress(psutil.Error):
                    while member.status() not in _STILL and time.monotonic() < deadline:
                        time.sleep(0.001)

    def release(self) -> None:
        if self._held:
            _send(self._held, signal.SIGCONT)
            self._known, self._held = {member for member in self._held if member.is_running()}, set()

    def writing(self) -> set[str]:
        """The real paths of the files that the processes which are held have open to write."""
        found = set[str]()
        for member in self._held:
            with suppress(psutil.Error):
                found.update(file.path for file in member.open_files() if getattr(file, "mode", "w") != "r")
        return found

    def close(self) -> None:
        if self.status is None:
            self.hold()
        _send(self._held, signal.SIGKILL)
        with suppress(OSError):  # The watcher outlasts this, and sees to the rest.
            os.killpg(self._first.pid, signal.SIGTERM)
        with self._first:
            self._first.kill()
        for stream in list(self._streams.get_map()):
            os.close(self._streams.unregister(stream).fd)
        self._streams.close()

    def _ready(self, seconds: float) -> list[int]:
        if self._streams.get_map():
            return sorted(key.fd for key, _ in self._streams.select(seconds))
        with suppress(subprocess.TimeoutExpired):
            self._first.wait(seconds)
        return []

    def _members(self) -> set[psutil.Process]:
        """The program, its descendants, and those that have left their parents and still have the run's mark."""
        found = set[psutil.Process]()
        with suppress(psutil.Error):
            first = psutil.Process(self._first.pid)
            found = {first, *first.children(recursive=True)} if self.status is None else found
        for other in psutil.pids():
            with suppress(psutil.Error, OSError):
                if (member := psutil.Process(other)).environ().get(RUN_MARK) == self._mark:
                    found.add(member)
        return found


def _send(members: set[psutil.Process], number: int) -> None:
    for member in members:
        with suppress(psutil.Error):
            member.send_signal(number)
