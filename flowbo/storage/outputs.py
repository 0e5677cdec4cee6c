"""The store of outputs: pickles in a diskcache, and a folder for each run that writes files."""

from __future__ import annotations

import contextlib
import os
import shutil
import sqlite3
import sys
import uuid
from collections.abc import Iterable
from functools import cached_property
from pathlib import Path
from typing import Any

import diskcache

from flowbo.errors import StorageError
from flowbo.fingerprints.digests import checksum, path_digest
from flowbo.storage.folder import Folder
from flowbo.storage.pickling import Classes, Parcel, read_output, sync, write_output
from flowbo.storage.records import Receipt


class LostOutput(StorageError):
    """A stored output is missing, damaged or out of date. The message completes "The output ..."."""


def python_version() -> str:
    return f"{sys.version_info[0]}.{sys.version_info[1]}"


def check_python(folder: Folder, recorded: str) -> None:
    """Code inside a pickle can crash another minor version, and fingerprints differ between them."""
    if recorded != python_version():
        raise StorageError(
            f"The study in {folder.path} was made with Python {recorded}, and this is Python "
            f"{python_version()}. Use Python {recorded} to tune it or to load its outputs, or start a new "
            "folder. flowbo.load still reads its history."
        )


class _AdoptingDisk(diskcache.Disk):
    """Moves a finished file into the cache. diskcache itself would copy it, and would not sync it."""

    def store(self, value: Path, read: bool, key: Any = diskcache.UNKNOWN) -> tuple[int, int, str, None]:
        filename, destination = self.filename(key, value)
        place = Path(destination)
        place.parent.mkdir(exist_ok=True)
        os.replace(value, place)
        sync(place.parent)
        return place.stat().st_size, diskcache.core.MODE_BINARY, filename, None

    def filename(self, key: Any = diskcache.UNKNOWN, value: Any = diskcache.UNKNOWN) -> tuple[str, str]:
        filename = os.path.join("pickles", f"{key}.val")
        return filename, os.path.join(self._directory, filename)


class OutputStore:
    """Each output is written once, under a fresh name. The journal maps lineage keys to those names."""

    def __init__(self, folder: Folder) -> None:
        self.folder = folder

    def reserve(self) -> tuple[str, Parcel]:
        """A name for a new output, and where to write it."""
        name = uuid.uuid4().hex
        return name, Parcel(self.folder.spool / name, self.folder.files / name)

    def adopt(self, receipt: Receipt) -> None:
        """Take in an output that was written to its reserved place."""
        if receipt.name:
            with self.folder.writing():
                self._cache.set(receipt.name, self.folder.spool / receipt.name, read=True, retry=True)

    def put(self, value: object, classes: Classes) -> Receipt:
        name, parcel = self.reserve()
        with self.folder.writing():
            receipt = write_output(value, name, parcel, classes)
        self.adopt(receipt)
        return receipt

    def locate(self, receipt: Receipt) -> Parcel:
        """Where an output is, once all of it has been checked. Raises LostOutput.

        It needs no index, so a reader never opens the cache, which would write to it.
        """
        parcel = self._place(receipt.name)
        try:
            if checksum(parcel.payload) != receipt.checksum:
                raise LostOutput("is damaged")
            if receipt.folder is not None and path_digest(parcel.folder) != receipt.folder:
                raise LostOutput(f"has files in {parcel.folder} that have changed")
            for path, content in receipt.files.items():
                if path_digest(Path(path)) != content:
                    raise LostOutput(f"refers to {path}, which has changed since")
        except OSError as error:
            raise LostOutput(f"is missing or unreadable ({error.strerror})") from error
        return parcel

    def load(self, receipt: Receipt | None, classes: Classes) -> Any:
        if receipt is None:
            raise LostOutput("is no longer on disk")
        if not receipt.name:
            return receipt.number
        parcel = self.locate(receipt)
        try:
            return read_output(parcel, classes)
        except Exception as error:
            raise LostOutput(f"cannot be loaded: {error}") from error

    def remove(self, name: str) -> None:
        if name:
            with self.folder.writing():
                self._cache.delete(name, retry=True)
                parcel = self._place(name)
                parcel.payload.unlink(missing_ok=True)
            shutil.rmtree(parcel.folder, ignore_errors=True)

    def open(self, kept: Iterable[Receipt]) -> None:
        """Get ready to write. A spool that is still there means a crash, which may have left orphans."""
        if self.folder.spool.exists():
            self.sweep(kept)
            shutil.rmtree(self.folder.spool, ignore_errors=True)
        with self.folder.writing():
            self.folder.spool.mkdir(exist_ok=True)

    def close(self, kept: Iterable[Receipt] | None = None) -> None:
        """With `kept`, also remove what runs that were cut short left behind."""
        with contextlib.suppress(StorageError):
            if kept is not None:
                self.sweep(kept)
            shutil.rmtree(self.folder.spool, ignore_errors=True)
        if "_cache" in vars(self):
            self._cache.close()
            del self._cache

    def sweep(self, kept: Iterable[Receipt]) -> None:
        """Remove every output that has no receipt."""
        stored = {path.stem for path in (*self.folder.outputs.glob("pickles/*.val"), *self.folder.files.glob("*"))}
        for name in stored - {receipt.name for receipt in kept}:
            self.remove(name)

    def _place(self, name: str) -> Parcel:
        _, payload = _AdoptingDisk(str(self.folder.outputs)).filename(name)
        return Parcel(Path(payload), self.folder.files / name)

    @cached_property
    def _cache(self) -> diskcache.Cache:
        settings = {"disk": _AdoptingDisk, "eviction_policy": "none", "cull_limit": 0}
        try:
            return diskcache.Cache(str(self.folder.outputs), **settings)
        except sqlite3.OperationalError:
            raise
        except sqlite3.DatabaseError:
            # The journal knows every output, so a damaged index can simply be started again.
            for file in self.folder.outputs.glob("cache.db*"):
                file.unlink()
            return diskcache.Cache(str(self.folder.outputs), **settings)
