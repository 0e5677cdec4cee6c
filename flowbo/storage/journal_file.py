"""How the journal's file is reached with no locks: by its one writer in place, and by every reader as a copy."""

from __future__ import annotations

import contextlib
import os
import shutil
import sqlite3
import tempfile
import time
from pathlib import Path

from flowbo.storage.disk import sqlite_address, sync

_NO_LOCKS = "win32-none" if os.name == "nt" else "unix-none"
_MAGIC = b"SQLite format 3\0"
# The bytes of the header that count commits.
_COUNTER = slice(24, 28)
_PATIENCE_SECONDS, _RETRY_SECONDS = 60, 0.002
_TRIES_FOR_A_CLEAN_COPY = 20


def connect(file: Path) -> sqlite3.Connection:
    connection = sqlite3.connect(sqlite_address(file, f"mode=rw&vfs={_NO_LOCKS}"), uri=True, isolation_level=None)
    try:
        connection.executescript("PRAGMA synchronous = FULL; PRAGMA fullfsync = ON")
    except BaseException:
        connection.close()
        raise
    return connection


def undo_file(journal: Path) -> Path:
    """Where SQLite keeps the old pages during a commit."""
    return journal.with_name(f"{journal.name}-journal")


def writers_name(journal: Path, home: Path, *, was_taken_over: bool) -> Path:
    """A second name for the journal inside the lease's folder, or its own on a disk that has no hard links.

    A program that opens the first name then finds no undo file, and so cannot roll back a commit under way.
    """
    link = home / journal.name
    if was_taken_over or undo_file(journal).exists():
        _recover(journal, link)
    try:
        os.link(journal, link)
    except FileNotFoundError:
        raise
    except OSError:
        return journal
    return link


def _recover(journal: Path, link: Path) -> None:
    """Undo a commit that was cut short, in a new file, since a frozen writer may still have the old one open."""
    draft, undos = link.with_name("recovered"), [undo_file(link), undo_file(journal)]
    undo_file(draft).unlink(missing_ok=True)
    shutil.copy(journal, draft)
    for undo in [undo for undo in undos if undo.exists()][:1]:
        shutil.copyfile(undo, undo_file(draft))
    with contextlib.closing(connect(draft)) as connection:
        connection.execute("SELECT count(*) FROM sqlite_master")
    sync(draft)
    os.replace(draft, journal)
    sync(journal.parent)
    for file in (*undos, link):
        file.unlink(missing_ok=True)


class JournalCopy:
    """The journal in memory, as of a commit. Taking it writes nothing to the study."""

    def __init__(self, journal: Path) -> None:
        self._journal = journal
        self._latest: tuple[object, sqlite3.Connection] | None = None

    def current(self) -> sqlite3.Connection:
        """A connection to a copy of the journal as of its last commit.

        A copy is whole if no commit began or ended while it was read.
        """
        try:
            return self._copy()
        except OSError as error:
            raise sqlite3.OperationalError(error.strerror) from error

    def _copy(self) -> sqlite3.Connection:
        deadline, tries = time.monotonic() + _PATIENCE_SECONDS, 0
        while time.monotonic() < deadline:
            version, undo = self._version(), self._undo()
            if self._latest is not None and self._latest[0] == version:
                return self._latest[1]
            if undo is None or tries >= _TRIES_FOR_A_CLEAN_COPY:
                content = self._journal.read_bytes()
                if (self._undo(), self._version()) == (undo, version):
                    connection = _in_memory(content if undo is None else _undone(content, undo))
                    self._latest = version if undo is None else None, connection
                    return connection
            tries += 1
            time.sleep(_RETRY_SECONDS)
        raise sqlite3.OperationalError("it never stopped changing for long enough to be copied")

    def _version(self) -> object:
        with self._journal.open("rb", buffering=0) as file:
            header, status = file.read(_COUNTER.stop), os.fstat(file.fileno())
        if not header.startswith(_MAGIC):
            raise sqlite3.DatabaseError("file is not a database")
        return status.st_ino, status.st_size, status.st_mtime_ns, header[_COUNTER]

    def _undo(self) -> bytes | None:
        top = undo_file(self._journal)
        with contextlib.suppress(FileNotFoundError):
            for home in os.listdir(self._journal.with_name("lease")):
                with contextlib.suppress(FileNotFoundError, NotADirectoryError):
                    return (self._journal.with_name("lease") / home / top.name).read_bytes()
        with contextlib.suppress(FileNotFoundError):
            return top.read_bytes()
        return None


def _undone(content: bytes, undo: bytes) -> bytes:
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "journal")
        file.write_bytes(content)
        undo_file(file).write_bytes(undo)
        with contextlib.closing(connect(file)) as connection:
            connection.execute("SELECT count(*) FROM sqlite_master")
        return file.read_bytes()


def _in_memory(content: bytes) -> sqlite3.Connection:
    connection = sqlite3.connect(":memory:", isolation_level=None, check_same_thread=False, factory=_SelfClosing)
    connection.deserialize(content)
    return connection


class _SelfClosing(sqlite3.Connection):
    """Another thread may still be reading a copy when a newer one replaces it, so none is closed by hand."""

    def __del__(self) -> None:
        self.close()
