"""Copies of a parent's folder that its children may write to.

A copy is used again by the next child, once what the last one changed has been put right. So a folder that is only
read is copied once, and the stored one is never handed out.
"""

from __future__ import annotations

import contextlib
import os
import shutil
import uuid
from dataclasses import dataclass
from pathlib import Path

_MOST_IDLE = 8
# A copied file is dated before its original, so that any write to it shows, even within one tick of the clock.
BACKDATING_NANOSECONDS = 2_000_000_000


@dataclass(frozen=True)
class WorkingCopy:
    """`path` is where the child finds it. Between runs it waits in `pool`, under a name that starts with `label`."""

    original: Path
    path: Path
    pool: Path
    label: str

    def take(self) -> None:
        self.path.parent.mkdir(parents=True, exist_ok=True)
        for idle in self.pool.glob(f"{self.label}.*"):
            with contextlib.suppress(OSError):  # Another worker was quicker.
                idle.rename(self.path)
                break
        self._mirror(self.original, self.path)

    def give_back(self) -> None:
        with contextlib.suppress(OSError):  # The stage may have removed it, and a copy is only a saving.
            self.pool.mkdir(exist_ok=True)
            os.utime(self.path)
            self.path.rename(self.pool / f"{self.label}.{uuid.uuid4().hex}")
            for idle in sorted(self.pool.iterdir(), key=lambda entry: entry.stat().st_mtime_ns)[:-_MOST_IDLE]:
                idle.rename(self.path)
                shutil.rmtree(self.path)

    def save(self, destination: Path, *, is_stored: bool, changes_only: bool = False) -> None:
        """Keep the copy as the child left it. If the original `is_stored`, unchanged files share its disk space."""

        def keep(file: str, target: str) -> None:
            original = self.original / os.path.relpath(file, self.path)
            if _is_unchanged(original, Path(file)):
                if changes_only:
                    return
                if is_stored:
                    with contextlib.suppress(OSError):
                        os.link(original, target)
                        return
            shutil.copy2(file, target)

        shutil.copytree(self.path, destination, symlinks=True, copy_function=keep)

    def _mirror(self, folder: Path, copy: Path) -> None:
        copy.mkdir(exist_ok=True)
        entries = {entry.name: entry for entry in folder.iterdir()}
        for entry in copy.iterdir():
            original = entries.get(entry.name)
            if entry.is_dir() and not entry.is_symlink():
                if original is None or original.is_symlink() or not original.is_dir():
                    shutil.rmtree(entry)
            elif original is not None and _is_unchanged(original, entry):
                del entries[entry.name]
            else:
                entry.unlink()
        for name, entry in entries.items():
            if entry.is_symlink():
                target = entry.resolve()
                is_inside = target.is_relative_to(self.original.resolve())
                (copy / name).symlink_to(os.path.relpath(target, folder.resolve()) if is_inside else target)
            elif entry.is_dir():
                self._mirror(entry, copy / name)
            elif entry.is_file():
                shutil.copy(entry, copy / name)
                os.utime(copy / name, ns=(entry.stat().st_mtime_ns - BACKDATING_NANOSECONDS,) * 2)


def _is_unchanged(original: Path, copy: Path) -> bool:
    try:
        ours, theirs = original.lstat(), copy.lstat()
    except OSError:
        return False
    expected = (ours.st_mode, ours.st_size, ours.st_mtime_ns - BACKDATING_NANOSECONDS)
    return expected == (theirs.st_mode, theirs.st_size, theirs.st_mtime_ns)
