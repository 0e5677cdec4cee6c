"""A study's folder: what is in it, and the lock that lets one process write."""

from __future__ import annotations

import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from flowbo.errors import StorageError

_JOURNAL = "journal.sqlite"
_LOCK = "write.lock"
_HARMLESS = (_JOURNAL, _LOCK, ".DS_Store", ".gitkeep", ".gitignore", "lost+found")


class Busy(StorageError):
    """Another process or thread is writing to the study."""


class Folder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.journal = path / _JOURNAL
        self.outputs = path / "outputs"
        self.files = path / "files"
        self.failed = path / "failed"
        self.copies = path / "copies"
        self.spool = path / "spool"
        self.attempt = path / "attempt"

    def prepare(self) -> None:
        """Make the folder if it is absent, and refuse one that holds something else."""
        if self.path.exists() and not self.path.is_dir():
            raise StorageError(f"{self.path} is a file. A study needs a folder: choose another path.")
        with self.writing():
            # Loading an output runs code, so nobody else may write here.
            self.path.mkdir(mode=0o700, parents=True, exist_ok=True)
            strangers = sorted(entry.name for entry in self.path.iterdir() if not entry.name.startswith(_HARMLESS))
        if strangers and not self.journal.exists():
            raise StorageError(
                f"{self.path} is not empty and is no flowbo study: it holds {strangers[0]!r}. "
                "Choose a new or empty folder. Nothing was changed."
            )

    @contextmanager
    def locked(self, patience: float = 1.0) -> Iterator[None]:
        from filelock import FileLock, Timeout

        lock = FileLock(self.path / _LOCK)
        try:
            with self.writing():
                lock.acquire(timeout=patience)
        except StorageError as error:
            if not isinstance(error.__cause__, Timeout):
                raise
            raise Busy(
                f"The study in {self.path} is locked: another process is already writing to it. Wait for that "
                "one or stop it, or read the study with flowbo.load."
            ) from None
        try:
            yield
        finally:
            lock.release()

    @contextmanager
    def writing(self) -> Iterator[None]:
        """Turn a failure of the disk into an error that says what to do."""
        try:
            yield
        except (OSError, sqlite3.OperationalError) as error:
            raise self.write_error(str(error)) from error

    def write_error(self, cause: str) -> StorageError:
        return StorageError(
            f"Cannot write to the study in {self.path}: {cause}. If the disk is full, free some space. "
            "Every recorded run is safe, and the study carries on when it is run again."
        )
