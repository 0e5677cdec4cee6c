"""Tells whether a program that knows nothing of flowbo is in the middle of saving a checkpoint.

A program that prints a line is not saving at that moment. So a file that it began before its last line is either whole
or a log, and only the files that it has begun since can be half written.
"""

from __future__ import annotations

import os
import time
from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

_ENDING = 64


@dataclass
class _File:
    """A file as it was last seen, with the last bytes that it had.

    `born` and `begun` give the order in which files first appeared, and in which they were last written from their
    start. `line` is the number of lines that had been printed by then.
    """

    stamp: tuple[int, int, int]
    ending: bytes
    born: int
    begun: int
    line: int


class Saves:
    """Follows the files under some paths, and the lines that end the program's steps."""

    def __init__(self, paths: list[Path]) -> None:
        self._paths, self._files, self._count = paths, dict[str, _File](), 0
        self._lines, self._step_seconds = 0, 0.0
        self._printed = self._changed = self._looked = time.monotonic()
        self.note(self.changes())

    @property
    def is_look_due(self) -> bool:
        """Looks are frequent after a line, when a save is likely, and few in a long step."""
        return time.monotonic() - self._looked > (self._looked - self._printed) / 20

    @property
    def patience(self) -> float:
        """How many seconds it is worth waiting for a save to end."""
        return max(10, self._step_seconds / 2)

    def note_line(self) -> None:
        now = time.monotonic()
        self._lines, self._step_seconds, self._printed, self._changed = self._lines + 1, now - self._printed, now, now

    def leave_out(self, seconds: float) -> None:
        """Note that the program was held for so long, which is no part of its step and no sign of a finished save."""
        now = time.monotonic()
        self._printed, self._changed = min(self._printed + seconds, now), min(self._changed + seconds, now)

    def changes(self) -> dict[str, tuple[int, int, int]]:
        """The files that differ from when they were last noted, each with its time, size and inode."""
        self._looked = time.monotonic()
        stamps = self._stamps()
        return {name: stamp for name, stamp in stamps if name not in self._files or self._files[name].stamp != stamp}

    def note(self, changes: dict[str, tuple[int, int, int]]) -> None:
        """Take in some changes, once every line that was printed before they were seen has been noted."""

        def order(name: str) -> tuple[int, int]:
            return changes[name][0], self._files[name].born if name in self._files else self._count

        for name in sorted(changes, key=order):
            (_, size, inode), self._count = changes[name], self._count + 1
            file = self._files.setdefault(name, _File(changes[name], b"", self._count, self._count, self._lines))
            _, earlier_size, earlier_inode = file.stamp
            if inode != earlier_inode or size <= earlier_size or _ending(name, earlier_size) != file.ending:
                file.begun, file.line = self._count, self._lines
            file.stamp, file.ending = changes[name], _ending(name, size)
            if file.line == self._lines:
                self._changed = time.monotonic()

    def has_settled(self) -> bool:
        """Whether the files have been left alone for longer than a save is likely to stall.

        A save writes its files in the same order each time. If one is out of turn, the next may be still to come.
        """
        recent = sorted((file.born, file.begun) for file in self._files.values() if file.line >= self._lines - 1)
        is_in_turn = recent == sorted(recent, key=lambda pair: pair[1])
        step = self._step_seconds
        enough = min(step / 4, max(1, step / 20)) if is_in_turn else max(5, step / 10)
        return time.monotonic() - self._changed >= enough

    def is_writing(self, open_files: Collection[str]) -> bool:
        """Whether one of these real paths is a file that was begun after the last line."""
        begun = (name for name, file in self._files.items() if file.line == self._lines)
        return any(os.path.realpath(name) in open_files for name in begun)

    def _stamps(self) -> Iterator[tuple[str, tuple[int, int, int]]]:
        for path in self._paths:
            inside = [os.path.join(folder, name) for folder, _, names in os.walk(path) for name in names]
            for name in inside if path.is_dir() else [str(path)]:
                with suppress(OSError):
                    status = os.stat(name)
                    yield name, (status.st_mtime_ns, status.st_size, status.st_ino)


def _ending(name: str, size: int) -> bytes:
    """The last bytes among the first so many of a file."""
    if not size:  # Opening a named pipe would block.
        return b""
    with suppress(OSError), open(name, "rb") as file:
        file.seek(start := max(size - _ENDING, 0))
        return file.read(size - start)
    return b""
