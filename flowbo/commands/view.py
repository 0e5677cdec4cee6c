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
from functools import cache
from itertools import count
from pathlib import Path

from flowbo.commands.project import Listing
from flowbo.hashing.digests import digest
from flowbo.storage.mirror import UNREAD, Contents, Survey, mark_unread, repair, survey

# By slot, what this process last left in it, and the token that it wrote there.
_restored: dict[Path, tuple[Contents, str]] = {}


class View:
    """One private copy of a project.

    `path` is the copy's folder, and `lock` the descriptor that each of the run's processes must hold.

    In the place of what the listing leaves out, it has a link to nothing, whose access time shows an attempt to use it.
    """

    def __init__(self, root: Path, slot: Path, lock: int) -> None:
        self.path, self.lock = slot / (root.name or "root"), lock
        self._root, self._slot, self._mark = root, slot, slot / "copied"

    def fill(self, listing: Listing) -> None:
        """Make the view a copy of the listed files, none of which has been read."""
        links = {name: f"{self._slot}/absent/{name}" for name in listing.left_out}
        links |= {name: f"{self._root}/{name}" for name in listing.environments}
        self._contents = Contents(listing.files, listing.folders, links)
        token = self._mark.read_text() if self._mark.exists() else None
        if _restored.pop(self._slot, None) != (self._contents, token):
            self.path.mkdir(exist_ok=True)
            # The mark is dated when the view was last filled, so what has changed since then is copied again.
            since = 0 if token is None else self._mark.stat().st_mtime_ns
            repair(self._root, self.path, self._contents, survey(self.path, self._contents, since))
        self._mark.write_text("in use")

    def survey(self) -> Survey:
        """What the run has read and changed in the view."""
        return survey(self.path, self._contents)

    def restore(self, found: Survey) -> None:
        """Undo what a run did, so that the next need not look."""
        filled = self._mark.stat().st_mtime_ns
        with suppress(OSError):  # A file of the project has gone meanwhile.
            repair(self._root, self.path, self._contents, found)
            self._mark.write_text(token := uuid.uuid4().hex)
            os.utime(self._mark, ns=(filled, filled))
            _restored[self._slot] = self._contents, token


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
        mark_unread(path)
    os.listdir(probe), (probe / "link").read_text()
    is_shown = all(path.lstat().st_atime_ns != UNREAD for path in paths)
    shutil.rmtree(probe)
    return is_shown
