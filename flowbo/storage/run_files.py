"""The files of one run: working copies of its parents' folders, and what the paths in its output stand for.

A working copy is used again by the next child, once what the last one changed has been put right. So a folder that is
only read is copied once, and the stored one is never handed out.
"""

from __future__ import annotations

import contextlib
import os
import shutil
import time
import uuid
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from flowbo.hashing.digests import CLOCK_SLACK, digest
from flowbo.storage.mirror import Contents, is_copy, repair, stamp_in, survey

_MOST_PARTS = 1000
_LONGEST_PATH = 1024
_MOST_IDLE = 8


class OutputPlace(NamedTuple):
    """An output's place on the local disk: its pickle, and the folder of its run."""

    payload: Path
    folder: Path


class RunFiles:
    """The folders of one run, and the place where each path in its output will last.

    `working_folder` is set if the stage ended in another folder than it began in.

    `saved` has the parents' folders that the output being written has taken in.
    """

    def __init__(self, destination: OutputPlace) -> None:
        self.folder = destination.folder
        self.started = time.time()
        self.working_folder: Path | None = None
        self.copies: list[WorkingCopy] = []
        self._scratch = destination.payload.with_suffix(".parents")
        self._stored: set[Path] = set()
        self.saved: set[Path] = set()

    def lend(self, parent: OutputPlace, folder: Path) -> Path:
        """This run's copy of a folder that a parent made."""
        label = f"{parent.folder.name}.{digest('' if folder == parent.folder else str(folder))[:8]}"
        copy = WorkingCopy(folder, self._scratch / label / folder.name, parent.folder.parent.with_name("copies"), label)
        if copy not in self.copies:
            copy.take()
            self.copies.append(copy)
            if folder == parent.folder:
                self._stored.add(folder)
        return copy.path

    def close(self) -> None:
        for copy in self.copies:
            copy.give_back()
        if self.copies:
            shutil.rmtree(self._scratch, ignore_errors=True)

    def settle(self, path: Path) -> Path:
        """Where a path in the output will last. One in a parent's folder moves into this run's, with its folder."""
        if self.working_folder is not None and not path.is_absolute() and (self.working_folder / path).exists():
            path = self.working_folder / path
        for copy in self.copies:
            if path.is_relative_to(copy.path):
                if (kept := self._kept(copy)) not in self.saved:
                    shutil.rmtree(kept, ignore_errors=True)  # An earlier checkpoint's.
                    copy.save(kept, is_stored=copy.original in self._stored)
                    self.saved.add(kept)
                return kept / path.relative_to(copy.path)
        return path

    def keep_changes(self) -> None:
        """Move what a failed run wrote in its parents' folders into its own."""
        for copy in self.copies:
            with contextlib.suppress(OSError):
                copy.save(self._kept(copy), is_stored=False, changes_only=True)
                if not any(entry.is_file() for entry in self._kept(copy).rglob("*")):
                    shutil.rmtree(self._kept(copy))

    def made(self, path: Path) -> bool:
        """Whether this run wrote a file, or everything in a folder."""
        try:
            if not path.is_dir():
                return path.is_file() and self._is_new(path)
            entries = [entry for entry in islice(path.rglob("*"), _MOST_PARTS) if entry.is_file()] or [path]
            return not self.folder.is_relative_to(path.absolute()) and all(map(self._is_new, entries))
        except (OSError, ValueError):
            return False

    def names_in(self, output: object) -> set[str]:
        """The strings near the top of an output that name something which this run wrote."""
        texts = {part for part in islice(_parts(output), _MOST_PARTS) if type(part) is str}
        return {text for text in texts if 0 < len(text) < _LONGEST_PATH and text != "." and self.made(Path(text))}

    def _is_new(self, path: Path) -> bool:
        status = path.stat()
        return max(status.st_ctime, status.st_mtime) >= self.started - CLOCK_SLACK

    def _kept(self, copy: WorkingCopy) -> Path:
        return self.folder / f"parent-{self.copies.index(copy)}"


def _parts(value: object) -> Iterator[object]:
    """A value and what it holds, nearest first."""
    waiting = [value]
    for part in waiting:
        yield part
        if isinstance(part, list | tuple | set | frozenset):
            waiting += islice(part, _MOST_PARTS)
        elif not isinstance(part, type | type(os)):
            members = part if isinstance(part, dict) else getattr(part, "__dict__", None)
            waiting += islice(members.values(), _MOST_PARTS) if isinstance(members, dict) else ()


@dataclass(frozen=True)
class WorkingCopy:
    """A child's own copy of a folder that its parent made.

    `path` is where the child finds it. Between runs it waits in `pool`, under a name that starts with `label`.
    """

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
        self.path.mkdir(exist_ok=True)
        contents = self._contents()
        repair(self.original, self.path, contents, survey(self.path, contents))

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

    def _contents(self) -> Contents:
        """What the original holds. A link that stays inside it is made to lead to the same place in the copy."""
        files, folders, links = {}, set(), {}
        for entry in self.original.rglob("*"):
            name = entry.relative_to(self.original).as_posix()
            if entry.is_symlink():
                target = entry.resolve()
                is_inside = target.is_relative_to(self.original.resolve())
                links[name] = os.path.relpath(target, entry.parent.resolve()) if is_inside else str(target)
            elif entry.is_dir():
                folders.add(name)
            elif entry.is_file():
                files[name] = stamp_in(entry.stat())
        return Contents(files, folders, links)


def _is_unchanged(original: Path, copy: Path) -> bool:
    try:
        return is_copy(copy.lstat(), stamp_in(original.lstat()))
    except OSError:
        return False
