"""A run's private copy of the project. Its program runs there, and access times show what it has read.

The copy waits for the next run, which renews only what differs.
"""

from __future__ import annotations

import fcntl
import json
import os
import shutil
import subprocess
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from itertools import count
from pathlib import Path

from flowbo.commands.declaration import Command, lies_in
from flowbo.commands.project import Listing
from flowbo.hashing.digests import digest
from flowbo.runners.checkpoints import StartAgain
from flowbo.storage.mirror import UNREAD, Contents, Survey, mark_unread, repair, survey
from flowbo.validity.programs import Mentions

# Prints the folders on a Python's import path, and those from which it would import some packages.
_PRINT_IMPORT_PATH = """
import importlib.util, json, os, sys
specs = [importlib.util.find_spec(name) for name in sys.argv[1:]]
paths = [path for spec in specs if spec for path in spec.submodule_search_locations or [spec.origin or ""]]
print(json.dumps(sys.path + list(map(os.path.dirname, paths))))
"""

# By slot, what this process last left in it, and the token that it wrote there.
_restored: dict[Path, tuple[Contents, str]] = {}


class View:
    """One private copy of a project.

    `path` is the copy's folder. `lock` is a descriptor that each of the run's processes inherits.

    In the place of what the listing leaves out, it has a link to nothing, whose access time shows an attempt to use it.
    """

    def __init__(self, root: Path, slot: Path, lock: int) -> None:
        self.path, self.lock, self.shows_reads = slot / (root.name or "root"), lock, _shows_reads(slot.parent)
        self._root, self._slot, self._mark = root, slot, slot / "copied"
        self._wanted = slot.with_name(f"{digest(str(root))[:8]}-wanted")

    @property
    def wanted(self) -> list[str]:
        """The paths that a view must have though no command lists them."""
        if not self.shows_reads:
            return ["."]
        return self._wanted.read_text().split("\0") if self._wanted.exists() else []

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

    def hide_look(self, found: Survey) -> None:
        """Keep the survey of a program that is still running from showing in the next as the program's own look."""
        for folder in {"", *self._contents.folders & found.intact} - found.listed:
            mark_unread(self.path / folder)

    def check_lacked_nothing(self, found: Survey, listing: Listing) -> None:
        """Raise StartAgain if the run reached for a file that was left out. The next view has it, and those beside."""
        if folders := set(map(os.path.dirname, found.read & listing.left_out)):
            with self._wanted.open("a") as file:
                file.writelines(f"{name}\0" for name in listing.left_out if os.path.dirname(name) in folders)
            raise StartAgain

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
        if not (ignored := pool.with_name(".dvcignore")).exists():  # DVC would take a view for a second pipeline.
            ignored.write_text("*\n")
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
def _shows_reads(folder: Path) -> bool:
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


def view_environment(command: Command, mentions: Mentions, view: Path) -> dict[str, str]:
    """Search paths that lead into the project lead into the view, and git does not find the user's repository."""
    root, variables = str(command.root), dict(os.environ)
    search_path = variables.get("PYTHONPATH", "")
    modules = tuple(sorted(name for name in mentions.modules if name.isidentifier()))
    installed = [folder for python in mentions.pythons() for folder in _import_path(python, search_path, modules)]
    # A package that was installed with `pip install -e` would otherwise be imported from the real project.
    editable = [folder for folder in installed if lies_in(folder, root) and "site-packages" not in folder]
    if entries := [*filter(None, search_path.split(os.pathsep)), *editable]:
        variables["PYTHONPATH"] = os.pathsep.join(dict.fromkeys(entries))
    for name in variables.keys() & {"PATH", "PYTHONPATH"}:
        variables[name] = os.pathsep.join(_in_view(entry, root, view) for entry in variables[name].split(os.pathsep))
    variables |= {name: value.replace("\0", str(view)) for name, value in command.variables.items()}
    own = {"PWD": str(view / command.folder), "GIT_CEILING_DIRECTORIES": str(view.parent)}
    return variables | own | {"PYTHONDONTWRITEBYTECODE": "1"}


def _in_view(folder: str, root: str, view: Path) -> str:
    moved = str(view) + folder.removeprefix(root)
    return moved if lies_in(folder, root) and os.path.isdir(moved) else folder


@cache
def _import_path(python: str, search_path: str, modules: tuple[str, ...]) -> list[str]:
    """The folders from which a Python would import these modules, and the rest of its import path.

    Only an interpreter itself knows what its installed packages add to its import path.
    """
    done = subprocess.run([python, "-B", "-c", _PRINT_IMPORT_PATH, *modules], capture_output=True, cwd=os.sep)
    return list(json.loads(done.stdout.splitlines()[-1])) if done.returncode == 0 else []
