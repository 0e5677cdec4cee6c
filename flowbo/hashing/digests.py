"""The one hash function, over text and over files."""

from __future__ import annotations

import os
import stat
import time
from collections.abc import Callable, Sequence
from functools import lru_cache
from pathlib import Path
from typing import TypeVar, cast

import xxhash

Result = TypeVar("Result")

CHUNK_BYTES = 1 << 22
_MARK = "2-"
# Files are dated by a clock that lags behind Python's by up to a tick.
CLOCK_SLACK = 0.01
_SETTLED_SECONDS = 0.05


def digest(*parts: str) -> str:
    """One digest of several texts. Each is framed by its length, so no two lists give the same input."""
    text = "".join([f"{len(part)}:{part}" for part in parts])
    return xxhash.xxh3_128_hexdigest(text.encode("utf-8", "surrogatepass"))


def marked(result: str) -> str:
    """A digest of code or data as format 2 stores it. The mark tells it from one of format 1."""
    return _MARK + result


def is_marked(result: str) -> bool:
    return result.startswith(_MARK)


def unmarked(result: str) -> str:
    return result.removeprefix(_MARK)


def checksum(file: Path) -> str:
    """The digest of a file's bytes, read now."""
    hasher = xxhash.xxh3_128()
    with file.open("rb", buffering=0) as stream:
        while chunk := stream.read(CHUNK_BYTES):
            hasher.update(chunk)
    return hasher.hexdigest()


def stamp_of(path: str | Path) -> list[int] | None:
    """Numbers that change whenever a file does, or None if there is no ordinary file.

    They are the nanoseconds at which its status and its content last changed, its size, and its inode.
    """
    try:
        status = os.stat(path)
    except (OSError, ValueError):
        return None
    if not stat.S_ISREG(status.st_mode):
        return None
    return [status.st_ctime_ns, status.st_mtime_ns, status.st_size, status.st_ino]


def changed_at(path: str) -> float:
    """When a file last changed, or 0 if there is none."""
    return (stamp_of(path) or [0])[0] / 1e9


def is_settled(stamp: Sequence[int]) -> bool:
    """Whether any further change will show in a file's stamp. One within a tick of the last would not."""
    is_coarse = stamp[0] % 1_000_000_000 == 0  # Some disks count in whole seconds, or in pairs of them.
    return time.time() - stamp[0] / 1e9 > (3 if is_coarse else _SETTLED_SECONDS)


def by_stamp(read: Callable[[Path], Result], path: str, stamp: Sequence[int]) -> Result:
    """What a function makes of a file. The process remembers that for as long as the file has this stamp."""
    return cast(Result, _remembered(read, path, tuple(stamp))) if is_settled(stamp) else read(Path(path))


@lru_cache(maxsize=1 << 18)
def _remembered(read: Callable[[Path], object], path: str, stamp: tuple[int, ...]) -> object:
    return read(Path(path))


def path_digest(path: Path) -> str:
    """The digest of what a file or folder holds. Its own name, place and timestamps do not count."""
    return _content(path, frozenset())


def _content(path: Path, ancestors: frozenset[str]) -> str:
    if path.is_file():
        stamp = stamp_of(path)
        return by_stamp(checksum, str(path), stamp) if stamp and stamp[2] >= CHUNK_BYTES else checksum(path)
    if not path.is_dir():
        return "special" if path.exists() else "missing"
    place = os.path.realpath(path)
    if place in ancestors:
        return "loop"
    entries = sorted(entry for entry in path.iterdir() if entry.name not in ("__pycache__", ".DS_Store"))
    return digest("folder", *[digest(entry.name, _content(entry, ancestors | {place})) for entry in entries])
