"""A run's private copy of the project. Its program runs there, and access times show what it has read.

The copy waits for the next run, which renews only what differs.
"""

from __future__ import annotations

import fcntl
import json
import os
import shutil
import signal
import subprocess
import uuid
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from itertools import count
from pathlib import Path

import psutil

from flowbo.commands.declaration import Command, lies_in
from flowbo.commands.project import Listing
from flowbo.hashing.digests import digest
from flowbo.interrupts import guarded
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
        self.path, self._lock = slot / (root.name or "root"), lock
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

    def run(self, arguments: Sequence[str], folder: str, variables: Mapping[str, str], log: Path) -> int:
        """Run a program in a folder of the view, and return its status. It prints to `log`.

        None of its processes outlives the run, even if this process is killed.
        """
        with log.open("wb") as output:
            process = subprocess.Popen(
                guarded(arguments), stdin=subprocess.PIPE, stdout=output, stderr=output, cwd=self.path / folder,
                env=variables, start_new_session=True, pass_fds=[self._lock],
            )  # fmt: skip
        with process:
            try:
                return process.wait()
            finally:
                with suppress(psutil.Error, OSError):
                    is_running = process.poll() is None
                    for member in psutil.Process(process.pid).children(recursive=True) if is_running else ():
                        member.kill()
                with suppress(OSError):  # The watcher outlasts this, and sees to the rest.
                    os.killpg(process.pid, signal.SIGTERM)
                process.kill()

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
