"""A study's folder: what is in it, and the lease that lets one process write."""

from __future__ import annotations

import os
import re
import shutil
import sqlite3
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from flowbo.errors import StorageError
from flowbo.storage.journal_file import JournalCopy, undo_file, writers_name
from flowbo.storage.lease import Lease

VIEWS = "views"
_JOURNAL = "journal.sqlite"
_HARMLESS = (_JOURNAL, "write.lock", ".DS_Store", ".gitkeep", ".gitignore", "lost+found")


class Folder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.journal = path / _JOURNAL
        self.outputs = path / "outputs"
        self.files = path / "files"
        self.failed = path / "failed"
        self.copies = path / "copies"
        self.views = path / VIEWS
        self.attempt = path / "attempt"
        self.signals = path / "attempt.signals"
        self.journal_copy = JournalCopy(self.journal)
        self._lease: Lease | None = None
        self._live: Path | None = None

    def prepare(self) -> None:
        """Make the folder if it is absent, and refuse one that holds something else."""
        if self.path.exists() and not self.path.is_dir():
            raise StorageError(f"{self.path} is a file. A study needs a folder: choose another path.")
        with self.writing():
            # Loading an output runs code, so nobody else may write here.
            self.path.mkdir(mode=0o700, parents=True, exist_ok=True)
            strangers = sorted(entry.name for entry in self.path.iterdir() if not _is_harmless(entry.name))
        if strangers and not self.journal.exists():
            raise StorageError(
                f"{self.path} is not empty and is no flowbo study: it holds {strangers[0]!r}. "
                "Choose a new or empty folder. Nothing was changed."
            )

    @property
    def spool(self) -> Path:
        """Where the lease's holder writes outputs before they are recorded."""
        return self.path / f"spool-{self.lease.token}"

    @property
    def lease(self) -> Lease:
        assert self._lease is not None, "only the holder of the lease writes"
        return self._lease

    @property
    def is_writer(self) -> bool:
        return self._lease is not None and self._lease.thread == threading.get_ident()

    def live_journal(self) -> Path:
        self.lease.check()
        if self._live is None:
            self._live = writers_name(self.journal, self.lease.home, was_taken_over=self.lease.was_taken_over)
        return self._live

    @contextmanager
    def locked(self, patience: float = 1.0) -> Iterator[None]:
        lease = Lease(self.path)
        with self.writing():
            lease.acquire(patience)
        self._lease, self._live = lease, None
        try:
            yield
        finally:
            self._lease = None
            is_unrecovered = lease.was_taken_over and self._live is None and self.journal.exists()
            lease.release(is_clean=not is_unrecovered and not undo_file(lease.home / _JOURNAL).exists())

    @contextmanager
    def writing(self) -> Iterator[None]:
        """Turn a failure of the disk into an error that says what to do."""
        try:
            yield
        except (OSError, sqlite3.OperationalError) as error:
            raise self.write_error(str(error)) from error

    def write_error(self, cause: str) -> StorageError:
        if self.is_writer:
            self.lease.check()
        return StorageError(
            f"Cannot write to the study in {self.path}: {cause}. If the disk is full, free some space. "
            "Every recorded run is safe, and the study carries on when it is run again."
        )


def remove_temporary(path: str, owner: int) -> None:
    """Delete a folder that the process `owner` made. A forked child must leave it alone."""
    if os.getpid() == owner:
        shutil.rmtree(path, ignore_errors=True)


def _is_harmless(name: str) -> bool:
    return name.startswith(_HARMLESS) or re.fullmatch(r"lease(\.[0-9a-f]{12})?", name) is not None
