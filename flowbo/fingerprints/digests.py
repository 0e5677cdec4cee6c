"""The one hash function, over text and over files."""

from __future__ import annotations

import os
import time
from pathlib import Path

import xxhash

CHUNK_BYTES = 1 << 22
_MARK = "2-"
# A file can change twice within one tick of its timestamps, so only older ones are remembered.
_SETTLED_NANOSECONDS = 3_000_000_000
_large_files: dict[tuple[int, ...], str] = {}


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


def path_digest(path: Path) -> str:
    """The digest of what a file or folder holds. Its own name, place and timestamps do not count."""
    return _content(path, frozenset())


def _content(path: Path, ancestors: frozenset[str]) -> str:
    if path.is_file():
        return _file_content(path)
    if not path.is_dir():
        return "special" if path.exists() else "missing"
    place = os.path.realpath(path)
    if place in ancestors:
        return "loop"
    entries = sorted(entry for entry in path.iterdir() if entry.name not in ("__pycache__", ".DS_Store"))
    return digest("folder", *[digest(entry.name, _content(entry, ancestors | {place})) for entry in entries])


def _file_content(file: Path) -> str:
    status = file.stat()
    if status.st_size < CHUNK_BYTES or time.time_ns() - status.st_ctime_ns < _SETTLED_NANOSECONDS:
        return checksum(file)
    stamp = (status.st_dev, status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns)
    if stamp not in _large_files:
        _large_files[stamp] = checksum(file)
    return _large_files[stamp]
