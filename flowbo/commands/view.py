"""A run's private copy of the project. It waits for the next run, which renews only what differs."""

from __future__ import annotations

import fcntl
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path

from flowbo.commands.project import Listing
from flowbo.fingerprints.digests import digest

# A copied file is dated before its original, so that any write to it shows, even within one tick of the clock.
_BACKDATING_NANOSECONDS = 2_000_000_000


@contextmanager
def private_view(root: Path, listing: Listing, pool: Path) -> Iterator[tuple[Path, int]]:
    """Its folder, and the descriptor of its lock. It is free again once no process holds that, however they ended."""
    for number in count():
        slot = pool / f"{digest(str(root))[:8]}-{number}"
        slot.mkdir(parents=True, exist_ok=True)
        with (slot / "lock").open("w") as lock:
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                continue
            try:
                _mirror(root, listing, view := slot / (root.name or "root"), slot / "copied")
                yield view, lock.fileno()
            finally:
                fcntl.flock(lock, fcntl.LOCK_UN)
            return


def remove(path: str | Path) -> None:
    """A file, a link or a folder, even one that a program made read-only."""
    if os.path.isdir(path) and not os.path.islink(path):
        with suppress(OSError):
            return shutil.rmtree(path)
        for folder, _, _ in os.walk(path):
            os.chmod(folder, 0o700)
        return shutil.rmtree(path)
    return os.unlink(path) if os.path.lexists(path) else None


def _mirror(root: Path, listing: Listing, view: Path, mark: Path) -> None:
    """`mark` is dated when the last mirroring began. An original that has changed since is copied again."""
    view.mkdir(exist_ok=True)
    since = mark.stat().st_mtime_ns if mark.exists() else 0
    (next_mark := mark.with_suffix(".next")).touch()
    missing, folders, waiting = dict(listing.files), set(listing.folders), [""]
    for folder in waiting:
        for entry in list(os.scandir(f"{view}/{folder}")):
            name = folder + entry.name
            if entry.is_dir(follow_symlinks=False) and name in folders and os.access(entry.path, os.W_OK):
                folders.remove(name)
                waiting.append(f"{name}/")
            elif name in missing and _is_copy(entry.stat(follow_symlinks=False), missing[name], since):
                del missing[name]
            else:
                remove(entry.path)
    for name in sorted(folders):
        (view / name).mkdir()
    for name in listing.environments:
        (view / name).symlink_to(root / name)
    for name, status in missing.items():
        shutil.copy(f"{root}/{name}", f"{view}/{name}")
        os.utime(f"{view}/{name}", ns=(status.st_mtime_ns - _BACKDATING_NANOSECONDS,) * 2)
    next_mark.replace(mark)


def _is_copy(copy: os.stat_result, original: os.stat_result, since: int) -> bool:
    expected = original.st_mode, original.st_size, original.st_mtime_ns - _BACKDATING_NANOSECONDS, 1
    return (copy.st_mode, copy.st_size, copy.st_mtime_ns, copy.st_nlink) == expected and original.st_ctime_ns < since
