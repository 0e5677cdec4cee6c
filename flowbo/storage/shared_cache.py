"""The cache that several studies share: for each version of a node a numbered list of entries, and their outputs."""

from __future__ import annotations

import json
import logging
import os
import sqlite3
import tempfile
import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import diskcache

from flowbo.errors import UsageError
from flowbo.hashing.digests import digest
from flowbo.history.records import Receipt
from flowbo.storage.archives import settle, unpacked, write_archive
from flowbo.storage.run_files import OutputPlace

logger = logging.getLogger(__name__)

# diskcache's own default would evict beyond one gigabyte.
_NO_LIMIT = 2**62
_TROUBLE = (OSError, sqlite3.Error, diskcache.Timeout)


class SharedCache:
    """Any entry or output may be gone or damaged. A cache that cannot be used at all costs a warning, and no more.

    A `shelf` names a version of a node. Entries are JSON, and are read without unpickling anything.
    """

    def __init__(self, given: object) -> None:
        self._cache: diskcache.Cache | None = given if isinstance(given, diskcache.Cache) else None
        if not isinstance(given, diskcache.Cache | str | os.PathLike):
            raise UsageError(f"cache must be a folder or a diskcache.Cache, not a {type(given).__name__}.")
        self._path = Path(given.directory if isinstance(given, diskcache.Cache) else given).expanduser().absolute()
        if self._path.is_file():
            raise UsageError(f"The cache needs a folder, and {self._path} is a file. Choose another path.")
        self._limit = self._cache.size_limit if self._cache is not None else None
        self._warned: set[str] = set()

    def new_entries(self, shelf: str, seen: int) -> tuple[list[dict[str, Any]], int]:
        """The entries after the first `seen`, oldest first, and how many there have been now."""
        with self._guarded():
            cache = self._connected()
            count = cache.get(f"count {shelf}", 0)
            numbers = range(seen + 1 if seen <= count else 1, count + 1)
            entries = filter(None, [self._entry(cache, shelf, number) for number in numbers])
            return [entry for entry in entries if not self._is_withdrawn(cache, shelf, entry)], count
        return [], seen

    def put(self, shelf: str, entry: Mapping[str, Any], place: OutputPlace | None, scratch: Path) -> None:
        """Add an entry and its output, unless it is there or was withdrawn.

        The output goes first, so that a kill leaves no entry without one.
        """
        text = json.dumps(entry)
        with self._guarded():
            cache = self._connected()
            if self._is_withdrawn(cache, shelf, entry):
                return
            if place is not None and (output := _output_key(Receipt(**entry["receipt"]))) not in cache:
                with tempfile.TemporaryFile(dir=scratch) as file:
                    write_archive(place, file)
                    if file.tell() < cache.size_limit:  # A larger one would push out all others, and then itself.
                        file.seek(0)
                        cache.set(output, file, read=True, retry=True)
            with cache.transact(retry=True):
                earlier = self._entry(cache, shelf, cache.get(f"place {entry['name']}", 0))
                if (
                    earlier is None
                    or earlier["name"] != entry["name"]
                    or (entry["receipt"] and earlier["receipt"] != entry["receipt"])
                    or self._is_withdrawn(cache, shelf, earlier)
                ):
                    number = cache.incr(f"count {shelf}")
                    cache.set(f"entry {shelf} {number}", f"{digest(text)} {text}")
                    cache.set(f"place {entry['name']}", number)
            cache.cull(retry=True)

    def fetch(self, receipt: Receipt, destination: OutputPlace) -> bool:
        """Copy an output to a reserved place, if it is still there. The caller checks it."""
        with self._guarded():
            cache = self._connected()
            if (file := cache.get(_output_key(receipt), read=True, retry=True)) is None:
                return False
            try:
                with closing(file), unpacked(file, destination.payload.parent) as scratch:
                    settle(scratch, destination)
            except Exception:
                self.drop_damaged(receipt)
                return False
            return True
        return False

    def drop_damaged(self, receipt: Receipt) -> None:
        self._warn("holds a damaged output, which is removed. It is computed again if it is needed.")
        with self._guarded():
            cache = self._connected()
            cache.delete(_output_key(receipt), retry=True)

    def withdraw(self, names: Iterable[str]) -> None:
        """Keep out for good what was made until now of these shelves, or of the runs with these tags."""
        with self._guarded():
            cache = self._connected()
            for name in names:
                cache.set(f"withdrawn {name}", time.time(), retry=True)
                for number in range(1, cache.get(f"count {name}", 0) + 1):
                    cache.delete(f"entry {name} {number}", retry=True)

    def put_trace(self, trace: object) -> str:
        """Store what many entries have in common, and return the name by which they refer to it."""
        text = json.dumps(trace, sort_keys=True)
        with self._guarded():
            # It is stored anew each time, so that a size limit does not evict it before its entries.
            self._connected().set(f"trace {digest(text)}", text, retry=True)
        return digest(text)

    def trace(self, name: str) -> Any:
        """What `put_trace` stored under this name, or None if it is gone or damaged."""
        with self._guarded():
            text = self._connected().get(f"trace {name}", retry=True)
            return json.loads(text) if isinstance(text, str) and digest(text) == name else None
        return None

    def close(self) -> None:
        """Close the connection. It is opened again when the cache is next used."""
        if self._cache is not None:
            self._cache.close()

    def _is_withdrawn(self, cache: diskcache.Cache, shelf: str, entry: Mapping[str, Any]) -> bool:
        return any(entry["finished"] <= cache.get(f"withdrawn {name}", 0, retry=True) for name in (shelf, entry["tag"]))

    def _entry(self, cache: diskcache.Cache, shelf: str, number: int) -> dict[str, Any] | None:
        try:
            stored = cache.get(f"entry {shelf} {number}", retry=True)
        except ValueError:
            stored = ""
        check, _, text = str(stored).partition(" ")
        if stored is not None and check != digest(text):
            self._warn("holds a damaged entry, which is left out.")
        return dict(json.loads(text)) if check == digest(text) else None

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        try:
            yield
        except _TROUBLE as error:
            self._warn(f"cannot be used: {error}. The study goes on without it. If it is damaged, delete it.")

    def _connected(self) -> diskcache.Cache:
        """The open cache. One that was deleted is made again."""
        if self._cache is None or not (self._path / diskcache.core.DBNAME).exists():
            self.close()
            is_new = not (self._path / diskcache.core.DBNAME).exists()
            self._path.mkdir(mode=0o700, parents=True, exist_ok=True)  # Loading an output runs code.
            self._cache = diskcache.Cache(
                str(self._path), **({"size_limit": self._limit or _NO_LIMIT} if is_new else {})
            )
        return self._cache

    def _warn(self, problem: str) -> None:
        if problem not in self._warned:
            self._warned.add(problem)
            logger.warning("The cache in %s %s", self._path, problem)


def _output_key(receipt: Receipt) -> str:
    return f"output {receipt.checksum} {receipt.folder}"
