"""The files of a project that its commands get to see, and their digests."""

from __future__ import annotations

import os
from collections.abc import Iterable
from operator import attrgetter
from pathlib import Path
from typing import NamedTuple

from flowbo.commands.declaration import Command, lies_in
from flowbo.hashing.digests import by_stamp, checksum
from flowbo.hashing.sources import module_digest
from flowbo.storage.mirror import Stamp, stamp_in
from flowbo.validity.files import ENVIRONMENTS, SOURCES, STORES
from flowbo.validity.programs import Mentions, mentions_of

# Of the files that no command names, larger ones and those beyond this many are copied only once a run wants them.
_LARGEST_UNNAMED, _MOST_UNNAMED = 1 << 24, 20_000
# A folder that holds one of these is a store or an installed environment.
_MARKS = {*STORES, *ENVIRONMENTS}
_TOOLS = {".git", ".hg", ".svn", ".dvc", "__pycache__", ".mypy_cache", ".ruff_cache", ".pytest_cache", ".tox"}


class Listing(NamedTuple):
    """Paths are relative to the root. Installed `environments` are linked and not copied.

    `left_out` has the files and folders that are too large or too many to copy unless a run turns out to need them.
    """

    files: dict[str, Stamp]
    folders: set[str]
    environments: list[str]
    left_out: set[str]

    def under(self, paths: Iterable[str]) -> list[str]:
        wanted = set(paths)
        folders = tuple("" if path == "." else f"{path}/" for path in wanted if path in self.folders or path == ".")
        return [name for name in self.files if name in wanted or name.startswith(folders)]


class Project:
    """The folder in which some commands work.

    `outs` are what its commands write, `configs` the files whose keys they name, and `named` all that they read.
    """

    def __init__(self, root: Path, commands: list[Command]) -> None:
        own = [item for item in commands if item.root == root]
        self.root = root
        self.outs = {out for item in own for out in (*item.written, *item.optional)}
        self.configs = {key.file for item in own for key in (*item.named, *item.keys.values())}
        self.configs |= {item.config for item in own if item.config}
        self.named = {path for item in own for path in (*item.deps, *item.templates)} | self.configs
        self.commands = own

    def configs_of(self, command: Command) -> set[str]:
        """The files of which only the named keys count for a command. One that it lists in deps alone counts whole."""
        own = {command.config, *[key.file for key in (*command.named, *command.keys.values())]}
        return self.configs - (set(command.deps) - own)

    def mentions(self, command: Command) -> Mentions:
        """What a command's line mentions, and what its scripts and templates do."""
        words = [*command.line.texts(lambda _: ""), *[str(self.root / file) for file in command.templates]]
        words += [str(self.root / dep) for dep in command.deps if dep.lower().endswith(SOURCES)]
        search_path = os.pathsep.join([os.environ.get("PYTHONPATH", ""), str(self.root)])
        return mentions_of(words, str(self.root / command.folder), search_path)

    def found_by(self, command: Command) -> set[str]:
        """The files that a command's line names, and those that its scripts and templates import or name."""
        names = (os.path.relpath(path, self.root) for path in self.mentions(command).files)
        known = [os.pardir, *self.outs, *command.deps]
        return {name for name in names if not name.endswith(".log") and not any(lies_in(name, path) for path in known)}

    def listing(self, wanted: Iterable[str] = ()) -> Listing:
        """The files for a view, with all that is named or `wanted`. Links are followed, lest a run write there."""
        named = {*self.named, *wanted}
        found = Listing({}, set(), [], set())
        waiting, spare = [("", "." in named, [os.path.realpath(self.root)])], _MOST_UNNAMED
        for folder, is_named, above in waiting:
            try:
                entries = sorted(os.scandir(f"{self.root}/{folder}"), key=attrgetter("name"))
            except OSError:
                continue
            marks = [entry.name for entry in entries if entry.name in _MARKS]
            if folder and marks and (not is_named or marks[0] == STORES[0]):
                found.folders.remove(folder[:-1])
                found.environments.extend([folder[:-1]] * (marks[0] in ENVIRONMENTS))
                continue
            for entry in entries:
                name = folder + entry.name
                is_wanted = is_named or name in named
                if name in self.outs or entry.name in _TOOLS:
                    continue
                if entry.is_file():
                    status, spare = entry.stat(), spare - (not is_wanted)
                    if is_wanted or (spare >= 0 and status.st_size <= _LARGEST_UNNAMED):
                        found.files[name] = stamp_in(status)
                    else:
                        found.left_out.add(name)
                elif entry.is_dir() and (spare >= 0 or is_wanted or any(lies_in(path, name) for path in named)):
                    real = os.path.realpath(entry.path) if entry.is_symlink() else f"{above[-1]}/{entry.name}"
                    if not any(lies_in(other, real) for other in above):
                        found.folders.add(name)
                        waiting.append((f"{name}/", is_wanted, [*above, real]))
                elif entry.is_dir():
                    found.left_out.add(name)
        return found

    def content(self, name: str, stamp: Stamp) -> str:
        """The digest of a file of the project. A Python file counts by its syntax."""
        return by_stamp(_syntax_or_bytes, f"{self.root}/{name}", stamp)


def _syntax_or_bytes(file: Path) -> str:
    return (file.suffix == ".py" and module_digest(file.read_bytes())) or checksum(file)
