"""Sees which files a stage opens, through Python's audit events."""

from __future__ import annotations

import contextlib
import os
import re
import sys
import threading
from collections.abc import Iterator
from functools import cache
from typing import Any

from flowbo.storage.file_names import is_library_file, stamp_of
from flowbo.storage.records import FileUse

_EVENTS = frozenset(
    {"open", "os.listdir", "os.scandir", "os.rename", "os.system", "subprocess.Popen", "sqlite3.connect"}
)
_READERS_OF_CODE = ("importlib._bootstrap", "_frozen_importlib", "zipimport", "linecache")
_WRITING = os.O_WRONLY | os.O_RDWR
_MOST_WORDS = 200

# A watch belongs to a thread and not to a context, since an asyncio task may close one and open the next.
_active: list[_Watch] = []


@contextlib.contextmanager
def watching_files(study_folder: str) -> Iterator[FileUse]:
    """Fills in what it yields. Names stay relative if the stage gave them so and had not changed folder."""
    _install()
    watch = _Watch(study_folder)
    _active.append(watch)
    try:
        yield watch.use
    finally:
        _active.remove(watch)
        watch.finish()


class _Watch:
    def __init__(self, study_folder: str) -> None:
        self.use, self.thread = FileUse(), threading.get_ident()
        self._study, self._home = os.path.join(study_folder, ""), working_folder()
        self._stamps: dict[str, tuple[str, object]] = {}

    def note(self, event: str, arguments: tuple[Any, ...]) -> None:
        if event == "open":
            self._add(self.use.written if arguments[2] & _WRITING else self.use.opened, arguments[0])
        elif event == "os.rename":
            self._add(self.use.written, arguments[1])
        elif event == "sqlite3.connect":
            self._add(self.use.passed, re.sub(r"^file:|\?.*", "", os.fsdecode(arguments[0])))
        elif event in ("os.listdir", "os.scandir"):
            self._add(self.use.listed, arguments[0] or ".")
        else:
            command, folder = (arguments[0], None) if event == "os.system" else arguments[1:3]
            words = list(map(os.fsdecode, [command] if isinstance(command, str | bytes) else command))
            pieces = [piece for word in words for piece in (word, *re.split(r"""[\s=<>|;'"(),]+""", word))]
            for piece in list(dict.fromkeys(pieces))[:_MOST_WORDS]:
                if os.path.isfile(name := os.path.join(os.fsdecode(folder or ""), piece)):
                    self._add(self.use.passed, name)

    def finish(self) -> None:
        self.use.altered.update(name for name, (path, stamp) in self._stamps.items() if stamp_of(path) != stamp)

    def _add(self, names: set[str], given: object) -> None:
        if not isinstance(given, str | bytes | os.PathLike):
            return
        path = os.path.abspath(name := os.fsdecode(given))
        name = os.path.normpath(name) if working_folder() == self._home else path
        if name in names or path.startswith(self._study) or is_library_file(path) or _is_reading_code():
            return
        names.add(name)
        if names is self.use.opened:
            self._stamps[name] = path, stamp_of(path)


@cache
def _install() -> None:
    sys.addaudithook(_on_event)


def _on_event(event: str, arguments: tuple[Any, ...]) -> None:
    if _active and event in _EVENTS:
        own = [watch for watch in _active if watch.thread == threading.get_ident()][-1:]
        # What a thread that a stage starts opens counts for whichever stages are running.
        others = list(_active) if threading.current_thread() is not threading.main_thread() else []
        for watch in own or others:
            with contextlib.suppress(Exception):  # An error here would be raised in the stage's own call.
                watch.note(event, arguments)


def _is_reading_code() -> bool:
    """Whether an import or a traceback is under way inside the stage."""
    frame: Any = sys._getframe()
    while frame is not None and (module := str(frame.f_globals.get("__name__"))) != "flowbo.runners.execution":
        if module.startswith(_READERS_OF_CODE):
            return True
        frame = frame.f_back
    return False


def working_folder() -> str | None:
    with contextlib.suppress(OSError):
        return os.getcwd()
    return None
