"""A run's private copy of the project, in which access times show what the run has read.

The copy waits for the next run, which renews only what differs.
"""

from __future__ import annotations

import fcntl
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import cache
from itertools import count
from pathlib import Path

from flowbo.commands.project import Listing, Stamp
from flowbo.hashing.digests import digest
from flowbo.storage.run_files import BACKDATING_NANOSECONDS

# An access time so old that any read replaces it, even on a disk that seldom updates them.
_UNREAD = 1_000_000_000
# By slot, the listing that this process last left it in line with, and the token that it wrote there.
_restored: dict[Path, tuple[Listing, str]] = {}


@dataclass
class Survey:
    """How a view differs from its project. Paths are relative to the root.

    Attributes:
        read: The files that were read.
        listed: The folders that were listed, with "" for the root.
        wanted: What was left out of the view, and yet was reached for.
        strays: The files and folders that are new or changed.
        intact: Those that are as in the project.
    """

    read: set[str] = field(default_factory=set)
    listed: set[str] = field(default_factory=set)
    wanted: set[str] = field(default_factory=set)
    strays: list[str] = field(default_factory=list)
    intact: set[str] = field(default_factory=set)


class View:
    """`path` is the copy's folder, and `lock` the descriptor that each of the run's processes must hold.

    In the place of what the listing leaves out, it has a link to nothing, whose access time shows an attempt to use it.
    """

    def __init__(self, root: Path, slot: Path, lock: int) -> None:
        self.path, self.lock = slot / (root.name or "root"), lock
        self._root, self._slot, self._mark = root, slot, slot / "copied"

    def fill(self, listing: Listing) -> None:
        """Make the view a copy of the listed files, none of which has been read."""
        self._listing = listing
        token = self._mark.read_text() if self._mark.exists() else None
        if _restored.pop(self._slot, None) != (listing, token):
            self.path.mkdir(exist_ok=True)
            self._since = self._mark.stat().st_mtime_ns if token is not None else 0
            self._repair(self.survey())
        self._mark.write_text("in use")
        self._since = self._mark.stat().st_mtime_ns + 1

    def unread(self, name: str) -> None:
        """Make a file that was put in the view, or a folder that was listed, look as if nobody had read it."""
        path = f"{self.path}/{name}"
        os.utime(path, ns=(_UNREAD, os.lstat(path).st_mtime_ns), follow_symlinks=False)

    def survey(self) -> Survey:
        listing, found, waiting = self._listing, Survey(), [""]
        links = {*listing.left_out, *listing.environments}
        for folder in waiting:
            if os.stat(f"{self.path}/{folder}").st_atime_ns != _UNREAD:
                found.listed.add(folder[:-1])
            for entry in os.scandir(f"{self.path}/{folder}"):
                name, status = folder + entry.name, entry.stat(follow_symlinks=False)
                is_read = status.st_atime_ns != _UNREAD
                if (original := listing.files.get(name)) is not None:
                    is_intact = _is_copy(status, original, self._since)
                    if is_read:
                        found.read.add(name)
                elif name in links:
                    is_intact = entry.is_symlink() and status.st_mtime_ns == _UNREAD
                    if is_intact and is_read and name in listing.left_out:
                        found.wanted.add(name)
                elif is_intact := name in listing.folders and _is_own_folder(entry):
                    waiting.append(f"{name}/")
                if is_intact:
                    found.intact.add(name)
                else:
                    found.strays.append(name)
        return found

    def restore(self, survey: Survey) -> None:
        """Undo what a run did, so that the next need not look."""
        with suppress(OSError):  # A file of the project has gone meanwhile.
            self._repair(survey)
            self._mark.write_text(token := uuid.uuid4().hex)
            _restored[self._slot] = self._listing, token

    def _repair(self, survey: Survey) -> None:
        listing, intact = self._listing, survey.intact
        for name in survey.strays:
            remove(f"{self.path}/{name}")
        for name in sorted(listing.folders - intact):
            (self.path / name).mkdir()
        for name in {*listing.left_out, *listing.environments} - intact:
            (self.path / name).symlink_to((self._slot / "absent" if name in listing.left_out else self._root) / name)
            os.utime(self.path / name, ns=(_UNREAD, _UNREAD), follow_symlinks=False)
        for name in listing.files.keys() - intact:
            shutil.copy(f"{self._root}/{name}", f"{self.path}/{name}")
            os.utime(f"{self.path}/{name}", ns=(_UNREAD, listing.files[name].modified - BACKDATING_NANOSECONDS))
        for name in ("", *listing.folders, *survey.wanted, *(survey.read & intact)):
            self.unread(name)


@contextmanager
def private_view(root: Path, pool: Path) -> Iterator[View]:
    """A view that no other run is using. It is free again once no process holds its lock, however they ended."""
    for number in count():
        slot = pool / f"{digest(str(root))[:8]}-{number}"
        slot.mkdir(parents=True, exist_ok=True)
        with (slot / "lock").open("w") as lock:
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                continue
            try:
                yield View(root, slot, lock.fileno())
            finally:
                fcntl.flock(lock, fcntl.LOCK_UN)
            return


@cache
def shows_reads(folder: Path) -> bool:
    """Whether a folder's disk updates the access times of files, folders and links."""
    probe = folder / f"probe-{uuid.uuid4().hex}"
    probe.mkdir(parents=True)
    (probe / "file").write_text("text")
    (probe / "link").symlink_to("file")
    paths = [probe, probe / "file", probe / "link"]
    for path in paths:
        os.utime(path, ns=(_UNREAD, _UNREAD), follow_symlinks=False)
    os.listdir(probe), (probe / "link").read_text()
    is_shown = all(path.lstat().st_atime_ns != _UNREAD for path in paths)
    shutil.rmtree(probe)
    return is_shown


def remove(path: str | Path) -> None:
    """Delete a file, a link or a folder, even one that a program made read-only."""
    if os.path.isdir(path) and not os.path.islink(path):
        for folder, _, _ in os.walk(path):
            os.chmod(folder, 0o700)
        shutil.rmtree(path)
    elif os.path.lexists(path):
        os.unlink(path)


def _is_own_folder(entry: os.DirEntry[str]) -> bool:
    return entry.is_dir(follow_symlinks=False) and os.access(entry.path, os.W_OK)


def _is_copy(copy: os.stat_result, original: Stamp, since: int) -> bool:
    """An original that has changed `since` the last copying began is copied again."""
    expected = original.mode, original.size, original.modified - BACKDATING_NANOSECONDS, 1
    return (copy.st_mode, copy.st_size, copy.st_mtime_ns, copy.st_nlink) == expected and original.changed < since
