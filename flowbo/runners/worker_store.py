"""The outputs and inputs that a Dask worker keeps on its own disk, within a size."""

from __future__ import annotations

import os
import shutil
import threading
from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import diskcache


class _FolderDisk(diskcache.Disk):
    """Entries are folders that stay where they are. One that is evicted is deleted once nothing uses it."""

    def __init__(self, *arguments: Any, **settings: Any) -> None:
        super().__init__(*arguments, **settings)
        self.evicted: set[str] = set()

    def store(self, value: Any, read: bool, key: Any = diskcache.UNKNOWN) -> Any:
        if not isinstance(value, Path):
            return super().store(value, read, key)
        size = sum(path.lstat().st_size for path in value.rglob("*") if not path.is_dir())
        return size, diskcache.core.MODE_BINARY, value.name, None

    def fetch(self, mode: int, filename: str | None, value: Any, read: bool) -> Any:
        return filename

    def remove(self, file_path: str) -> None:
        self.evicted.add(file_path)


class WorkerStore:
    """An entry is the folder `path / name`. diskcache keeps their sizes, and evicts the least recently used."""

    def __init__(self, path: Path, limit: int | None) -> None:
        self.path = path
        self._lock = threading.Lock()
        self._users: Counter[str] = Counter()
        self._cache = diskcache.Cache(
            str(path),
            disk=_FolderDisk,
            eviction_policy="least-recently-used",
            cull_limit=1,
            sqlite_journal_mode="memory",
        )
        # diskcache counts its own index too.
        room = shutil.disk_usage(path).free // 2 if limit is None else limit
        self._cache.reset("size_limit", room + self._cache.volume() + 1)

    @contextmanager
    def using(self, names: Collection[str]) -> Iterator[None]:
        with self._lock:
            self._users.update(names)
        try:
            yield
        finally:
            with self._lock:
                self._users -= Counter(names)
                for name in self._cache.disk.evicted - self._users.keys():
                    self._cache.disk.evicted.remove(name)
                    shutil.rmtree(self.path / name, ignore_errors=True)

    def has(self, name: str) -> bool:
        """Asking counts as a use."""
        with self._lock:
            return self._cache.get(name) is not None or name in self._cache.disk.evicted

    def add(self, name: str, folder: Path) -> None:
        """Take over a folder, unless the entry is there already."""
        with self._lock:
            if name in self._cache or name in self._cache.disk.evicted:
                return
            os.replace(folder, self.path / name)
            self._cache.set(name, self.path / name)
            # Each write evicts one entry at most.
            while self._cache.volume() > self._cache.size_limit and len(self._cache) > 1:
                self._cache.set("", 0)

    def close(self) -> None:
        self._cache.close()
        shutil.rmtree(self.path, ignore_errors=True)
