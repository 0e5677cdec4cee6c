"""The user's files: which of them count, how their names are stored, and what a pattern matches."""

from __future__ import annotations

import glob
import os
import sys
import sysconfig
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from fnmatch import fnmatch
from functools import cache, lru_cache
from itertools import islice

SOURCES = (
    ".py", ".pyx", ".sh", ".bash", ".mk", "makefile", ".r", ".jl", ".m", ".lua", ".pl", ".rb", ".js", ".ts", ".java",
    ".scala", ".go", ".rs", ".c", ".cc", ".cpp", ".h", ".hpp", ".cu", ".f", ".f90", ".tcl", ".awk", ".sql", ".inc",
    ".lib", ".cir", ".sp", ".inp", ".geo", ".mo", ".stan",
)  # fmt: skip
REPORTS = (".html", ".md", ".pdf", ".png", ".jpg", ".svg", ".log", ".out", ".err", ".ipynb", ".DS_Store")
# A folder that holds one of these is a study, a shared cache, or an installed environment.
STORES, ENVIRONMENTS = ("journal.sqlite", "cache.db"), ("pyvenv.cfg", "conda-meta")
_PROJECT = "<project>"
_SYSTEM_FOLDERS = ("/proc", "/sys", "/etc", "/run", "/var/run", "/var/cache", "/bin", "/lib", "/lib64", "/sbin")
_LIBRARY_FOLDERS = ("site-packages", "dist-packages", "__pycache__", ".git")
_HOME_FOLDERS = (".cache", ".config", ".local", ".ipython", ".keras", ".matplotlib", ".nv", ".triton", ".aws", ".netrc")
_MOST_MATCHES = 100_000


@lru_cache(maxsize=1 << 14)
def is_library_file(path: str) -> bool:
    """Whether an absolute path belongs to Python, the system, or a library's cache or settings."""
    path += os.sep
    return path.startswith(_library_roots()) or any(f"{os.sep}{name}{os.sep}" in path for name in _LIBRARY_FOLDERS)


def is_within(path: str, folder: str) -> bool:
    return (path + os.sep).startswith(os.path.join(folder, ""))


@dataclass(frozen=True)
class Anchors:
    """The folders that move with a project, by the label that stands for each in stored names."""

    folders: dict[str, str]

    @classmethod
    def of(cls, projects: Mapping[str, str]) -> Anchors:
        """The anchors for each node's folder in `projects`, the first of which counts as the study's."""
        folders = {_PROJECT: next(iter(projects.values()))}
        for node, folder in projects.items():
            if not any(is_within(folder, other) for other in folders.values()):
                folders[f"<project of {node}>"] = folder
        return cls(folders)

    def stored(self, name: str) -> str:
        """A name that stays right when the project moves."""
        for label, folder in self.folders.items():
            if name.startswith(folder) and is_within(name, folder):
                return label + name.removeprefix(folder)
        return name

    def live(self, name: str) -> str:
        """The name that `stored` was given, under the project's present folder."""
        label, mark, rest = name.partition(">")
        return self.folders[label + mark] + rest if label + mark in self.folders else name


def pattern_in(folder: str, pattern: str) -> str:
    """A pattern for names inside a folder, whose own name may hold wildcards."""
    return os.path.normpath(os.path.join(glob.escape(folder), pattern))


def matches(pattern: str) -> list[str]:
    """The paths that match a pattern. A `**` before its last part, or as that part, reaches the files at any depth."""
    folders, last = os.path.split(pattern)
    if os.path.basename(folders) == "**":
        found = (file for file in matches(folders) if fnmatch(os.path.basename(file), last))
    elif last == "**":
        found = (file for folder in glob.iglob(folders or os.curdir) for file in _files_under(folder))
    else:
        found = (path for path in glob.iglob(pattern, recursive=True, include_hidden=True))
    return [os.path.normpath(path) for path in islice(found, _MOST_MATCHES)]


def _files_under(top: str) -> Iterator[str]:
    """Leaves out hidden folders, studies and environments, and enters a linked folder only once."""
    waiting, seen = [top], {os.path.realpath(top)}
    for folder in waiting:
        with suppress(OSError):
            entries = sorted(os.scandir(folder), key=lambda entry: entry.name)
            if any(entry.name in (*STORES, *ENVIRONMENTS) for entry in entries) and folder != top:
                continue
            for entry in entries:
                if not entry.is_dir():
                    yield entry.path
                elif not entry.name.startswith((".", "__pycache__", "node_modules")):
                    real = os.path.realpath(entry.path)
                    if real not in seen:
                        seen.add(real)
                        waiting.append(entry.path)


@cache
def _library_roots() -> tuple[str, ...]:
    prefixes = {sys.prefix, sys.base_prefix, "/usr", "/usr/local"}
    roots = [
        os.path.join(prefix, name) for prefix in prefixes for name in ("bin", "lib", "lib64", "share", "etc", "ssl")
    ]
    roots += [os.path.expanduser(os.path.join("~", name)) for name in _HOME_FOLDERS]
    roots += [*_SYSTEM_FOLDERS, sysconfig.get_path("stdlib"), os.path.dirname(os.path.dirname(__file__))]
    return tuple(os.path.join(root, "") for root in roots)
