"""Sees which files a stage opens, through Python's audit events."""

from __future__ import annotations

import contextlib
import os
import re
import sys
import threading
import time
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from flowbo.fingerprints.digests import checksum
from flowbo.storage.file_names import changed_at, is_library_file, stamp_of
from flowbo.storage.programs import files_of
from flowbo.storage.records import FileUse
from flowbo.storage.run_files import CLOCK_SLACK
from flowbo.storage.write_logs import log_write

_EVENTS = frozenset(
    {"open", "os.listdir", "os.scandir", "os.rename", "os.system", "subprocess.Popen", "sqlite3.connect"}
)
_READERS_OF_CODE = ("importlib._bootstrap", "_frozen_importlib", "zipimport", "linecache")
_WRITING = os.O_WRONLY | os.O_RDWR

# A watch belongs to a thread and not to a context, since an asyncio task may close one and open the next.
_active: list[_Watch] = []
_busy: set[int] = set()


@contextlib.contextmanager
def watching_files(payload: Path, earlier: FileUse | None = None) -> Iterator[FileUse]:
    """Fills in what it yields. Names stay relative if the stage gave them so and had not changed folder.

    `payload` is where the task's output goes. `earlier` is what a stage that goes on used before its checkpoint.
    """
    _install()
    watch = _Watch(payload)
    for name in earlier.writable if earlier else ():
        with unwatched(), contextlib.suppress(OSError):
            watch.note_opening(name, os.O_RDWR)
    _active.append(watch)
    try:
        yield watch.use
    finally:
        _active.remove(watch)
        with unwatched():
            watch.finish()


class _Opening(NamedTuple):
    """A file as it was when the stage opened it in a way that may change it."""

    path: str
    flags: int
    stamp: list[int] | None
    checksum: str | None

    def is_written(self) -> bool:
        if stamp_of(self.path) != self.stamp or (self.checksum and checksum(Path(self.path)) != self.checksum):
            return True
        # What was appended to a file that is still open may be waiting in a buffer.
        return bool(self.flags & os.O_APPEND) and _is_open(self.path)


class _Watch:
    def __init__(self, payload: Path) -> None:
        self.use, self.thread = FileUse(), threading.get_ident()
        self._payload, self._study, self._home = payload, os.path.join(payload.parent.parent, ""), working_folder()
        self._stamps: dict[str, tuple[str, object]] = {}
        self._openings: dict[str, _Opening] = {}

    def note(self, event: str, arguments: tuple[Any, ...]) -> None:
        if event == "open":
            self.note_opening(arguments[0], arguments[2])
        elif event == "os.rename":
            self.note_opening(arguments[1], os.O_WRONLY | os.O_TRUNC)
        elif event == "sqlite3.connect":
            self._add(self.use.passed, re.sub(r"^file:|\?.*", "", os.fsdecode(arguments[0])))
        elif event in ("os.listdir", "os.scandir"):
            self._add(self.use.listed, arguments[0] or ".")
        else:
            self._note_program(*((arguments[0], None, None) if event == "os.system" else arguments[1:4]))

    def _note_program(self, command: Any, folder: Any, environment: Any) -> None:
        words = list(map(os.fsdecode, [command] if isinstance(command, str | bytes | os.PathLike) else command))
        folder = os.fsdecode(folder or "")
        files = files_of(words, folder, (environment or os.environ).get("PYTHONPATH", ""))
        for name in files:
            self._add(self.use.passed, name)
        # Libraries start programs of their own, such as uname.
        if files or _is_users_call():
            self.use.programs.add(os.path.abspath(folder))

    def note_opening(self, given: object, flags: int) -> None:
        if not flags & _WRITING:
            self._add(self.use.opened, given)
            return
        if (name := self._name(given)) is None or name in self.use.written or _is_reading_code():
            return
        path, first = os.path.abspath(name), self._openings.get(name)
        if first is None:
            log_write(self._payload, path)
        if flags & os.O_TRUNC or (stamp := stamp_of(path)) is None:
            self.use.written.add(name)
        elif first is not None:
            self._openings[name] = first._replace(flags=first.flags | flags)
        else:
            # A write within one tick of the last leaves the stamp as it is, unless it changes the size.
            is_fresh = time.time() - changed_at(path) < CLOCK_SLACK and not flags & os.O_APPEND
            self._openings[name] = _Opening(path, flags, stamp, checksum(Path(path)) if is_fresh else None)

    def finish(self) -> None:
        use = self.use
        for name, opening in list(self._openings.items()):
            with contextlib.suppress(OSError):
                if opening.is_written():
                    use.written.add(name)
            if name not in use.written and opening.flags & os.O_RDWR:
                use.writable.add(name)
                use.opened.add(name)
        use.altered.update(name for name, (path, stamp) in self._stamps.items() if stamp_of(path) != stamp)

    def _add(self, names: set[str], given: object) -> None:
        if (name := self._name(given)) is None or name in names or _is_reading_code():
            return
        names.add(name)
        if names is self.use.opened:
            self._stamps[name] = os.path.abspath(name), stamp_of(name)

    def _name(self, given: object) -> str | None:
        """The name under which a file is noted, or None if it does not count."""
        if not isinstance(given, str | bytes | os.PathLike):
            return None
        path = os.path.abspath(name := os.fsdecode(given))
        if path.startswith(self._study) or is_library_file(path):
            return None
        return os.path.normpath(name) if working_folder() == self._home else path


@cache
def _install() -> None:
    sys.addaudithook(_on_event)


def _on_event(event: str, arguments: tuple[Any, ...]) -> None:
    if _active and event in _EVENTS and (thread := threading.get_ident()) not in _busy:
        own = [watch for watch in _active if watch.thread == thread][-1:]
        # What a thread that a stage starts opens counts for whichever stages are running.
        others = list(_active) if threading.current_thread() is not threading.main_thread() else []
        with unwatched():
            for watch in own or others:
                with contextlib.suppress(Exception):  # An error here would be raised in the stage's own call.
                    watch.note(event, arguments)


@contextlib.contextmanager
def unwatched() -> Iterator[None]:
    """The files that flowbo opens itself are not the stage's."""
    _busy.add(threading.get_ident())
    try:
        yield
    finally:
        _busy.discard(threading.get_ident())


def _is_open(path: str) -> bool:
    """Whether this process has a file open."""
    status = os.stat(path)
    for descriptor in os.listdir("/dev/fd"):
        with contextlib.suppress(OSError):
            if os.path.samestat(os.fstat(int(descriptor)), status):
                return True
    return False


def _is_reading_code() -> bool:
    """Whether an import or a traceback is under way inside the stage."""
    frame: Any = sys._getframe()
    while frame is not None and (module := str(frame.f_globals.get("__name__"))) != "flowbo.runners.execution":
        if module.startswith(_READERS_OF_CODE):
            return True
        frame = frame.f_back
    return False


def _is_users_call() -> bool:
    """Whether the nearest caller outside flowbo and the standard library is the user's code."""
    frame: Any = sys._getframe()
    while frame is not None:
        if str(frame.f_globals.get("__name__")).partition(".")[0] not in ("flowbo", *sys.stdlib_module_names):
            return not is_library_file(os.path.abspath(frame.f_code.co_filename))
        frame = frame.f_back
    return False


def working_folder() -> str | None:
    with contextlib.suppress(OSError):
        return os.getcwd()
    return None
