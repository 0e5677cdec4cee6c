"""Keeps a folder a true copy of another, by renewing only what differs. Access times show what was read in it."""

from __future__ import annotations

import math
import os
import shutil
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple, TypeAlias

# An access time so old that any read replaces it, even on a disk that seldom updates them.
UNREAD = 1_000_000_000
# A copied file is dated before its original, so that any write to it shows, even within one tick of the clock.
_BACKDATING_NANOSECONDS = 2_000_000_000
# The nanoseconds at which a file's status and its content last changed, its size, its mode and its inode.
# Thousands of named tuples would set off the garbage collector in every run, and plain ones do not.
Stamp: TypeAlias = tuple[int, int, int, int, int]


def stamp_in(status: os.stat_result) -> Stamp:
    return status.st_ctime_ns, status.st_mtime_ns, status.st_size, status.st_mode, status.st_ino


def is_copy(copy: os.stat_result, original: Stamp, since: float = math.inf) -> bool:
    """Whether a file is as copying the original left it. It is not if that has changed `since` so many nanoseconds."""
    changed, modified, size, mode, _ = original
    expected = mode, size, modified - _BACKDATING_NANOSECONDS, 1
    return changed < since and (copy.st_mode, copy.st_size, copy.st_mtime_ns, copy.st_nlink) == expected


class Contents(NamedTuple):
    """What a copy is to hold, by relative path: the originals' stamps, its folders, and where its links lead."""

    files: Mapping[str, Stamp]
    folders: set[str]
    links: Mapping[str, str]


@dataclass
class Survey:
    """How a copy differs from what it is to hold. Paths are relative.

    Attributes:
        read: The files that were read, and the links that were followed.
        listed: The folders that were listed, with "" for the top one.
        strays: The files and folders that are new or changed.
        intact: Those that are as they should be.
    """

    read: set[str] = field(default_factory=set)
    listed: set[str] = field(default_factory=set)
    strays: list[str] = field(default_factory=list)
    intact: set[str] = field(default_factory=set)


def survey(copy: Path, contents: Contents, since: float = math.inf) -> Survey:
    """Compare a copy with what it is to hold. An original that has changed `since` so many nanoseconds differs."""
    found, waiting = Survey(), [""]
    for folder in waiting:
        if os.stat(f"{copy}/{folder}").st_atime_ns != UNREAD:
            found.listed.add(folder[:-1])
        for entry in os.scandir(f"{copy}/{folder}"):
            name, status = folder + entry.name, entry.stat(follow_symlinks=False)
            if (original := contents.files.get(name)) is not None:
                is_intact = is_copy(status, original, since)
            elif name in contents.links:
                is_intact = entry.is_symlink() and os.readlink(entry.path) == contents.links[name]
            else:
                is_own_folder = entry.is_dir(follow_symlinks=False) and os.access(entry.path, os.W_OK)
                is_intact = is_own_folder and name in contents.folders
                if is_intact:
                    waiting.append(f"{name}/")
            if status.st_atime_ns != UNREAD and (original is not None or (is_intact and name in contents.links)):
                found.read.add(name)
            if is_intact:
                found.intact.add(name)
            else:
                found.strays.append(name)
    return found


def repair(original: Path, copy: Path, contents: Contents, found: Survey) -> None:
    """Make a copy that has been surveyed hold what it should, with nothing in it read."""
    for name in found.strays:
        _remove(f"{copy}/{name}")
    for name in sorted(contents.folders - found.intact):
        (copy / name).mkdir()
    for name in contents.links.keys() - found.intact:
        (copy / name).symlink_to(contents.links[name])
    for name in contents.files.keys() - found.intact:
        shutil.copy(f"{original}/{name}", f"{copy}/{name}")
        _, modified, *_ = contents.files[name]
        os.utime(f"{copy}/{name}", ns=(UNREAD, modified - _BACKDATING_NANOSECONDS))
    for name in ("", *contents.folders, *contents.links, *(found.read & found.intact)):
        mark_unread(f"{copy}/{name}")


def mark_unread(path: str | Path) -> None:
    """Make a file, a folder or a link look as if nobody had read it."""
    if os.utime in os.supports_follow_symlinks:
        os.utime(path, ns=(UNREAD, os.lstat(path).st_mtime_ns), follow_symlinks=False)


def _remove(path: str) -> None:
    """Delete a file, a link or a folder, even one that a program made read-only."""
    if os.path.isdir(path) and not os.path.islink(path):
        for folder, _, _ in os.walk(path):
            os.chmod(folder, 0o700)
        shutil.rmtree(path)
    elif os.path.lexists(path):
        os.unlink(path)
