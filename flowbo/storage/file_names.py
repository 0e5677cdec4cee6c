"""Names of the user's files: which count, how they are stored, and which a node's strings may stand for."""

from __future__ import annotations

import glob
import os
import stat
import sys
import sysconfig
from collections.abc import Mapping
from functools import cache
from itertools import islice

_PROJECT = "<project>"
_SYSTEM_FOLDERS = ("/proc", "/sys", "/etc", "/run", "/var/run", "/var/cache", "/bin", "/lib", "/lib64", "/sbin")
_LIBRARY_FOLDERS = ("site-packages", "dist-packages", "__pycache__", ".git")
_HOME_FOLDERS = (".cache", ".config", ".local", ".ipython", ".keras", ".matplotlib", ".nv", ".triton", ".aws", ".netrc")
_MOST_MATCHES = 10_000


def stamp_of(path: str) -> list[int] | None:
    """Numbers that change whenever a file does, or None if there is no ordinary file."""
    try:
        status = os.stat(path)
    except (OSError, ValueError):
        return None
    return (
        [status.st_ctime_ns, status.st_mtime_ns, status.st_size, status.st_ino]
        if stat.S_ISREG(status.st_mode)
        else None
    )


def changed_at(path: str) -> float:
    """When a file last changed, or 0 if there is none."""
    return (stamp_of(path) or [0])[0] / 1e9


def is_library_file(path: str) -> bool:
    """Whether an absolute path belongs to Python, the system, or a library's cache or settings."""
    path += os.sep
    return path.startswith(_library_roots()) or any(f"{os.sep}{name}{os.sep}" in path for name in _LIBRARY_FOLDERS)


def is_within(path: str, folder: str) -> bool:
    return (path + os.sep).startswith(os.path.join(folder, ""))


def stored_name(name: str, project: str) -> str:
    """A name that stays right when the project moves."""
    return _PROJECT + name.removeprefix(project) if is_within(name, project) else name


def live_name(name: str, project: str) -> str:
    return project + name.removeprefix(_PROJECT) if name.startswith(_PROJECT) else name


def matches(pattern: str) -> list[str]:
    return sorted(islice(glob.iglob(pattern, recursive=True), _MOST_MATCHES))


def is_pattern(name: str) -> bool:
    """A string such as "*" or ".*" is far more often no name at all."""
    return "*" in name and bool(os.path.splitext(name)[1].strip(".*")) and not name.startswith(("/*", "**"))


def candidates(names: Mapping[str, bool]) -> dict[str, bool]:
    """The files that a node's names may stand for, alone or under one of its folders, and whether directly."""
    files = {name: is_direct for name, is_direct in names.items() if "." in name[:-1] or os.sep in name}
    folders = [name for name in names if os.path.isdir(name) and name.strip("./")]
    joined = {
        os.path.join(folder, name): is_direct and names[folder]
        for folder in folders[:8]
        for name, is_direct in files.items()
        if os.path.splitext(name)[1] and not os.path.isabs(name)
    }
    return {os.path.normpath(os.path.expanduser(name)): is_direct for name, is_direct in (joined | files).items()}


@cache
def _library_roots() -> tuple[str, ...]:
    prefixes = {sys.prefix, sys.base_prefix, "/usr", "/usr/local"}
    roots = [
        os.path.join(prefix, name) for prefix in prefixes for name in ("bin", "lib", "lib64", "share", "etc", "ssl")
    ]
    roots += [os.path.expanduser(os.path.join("~", name)) for name in _HOME_FOLDERS]
    roots += [*_SYSTEM_FOLDERS, sysconfig.get_path("stdlib"), os.path.dirname(os.path.dirname(__file__))]
    return tuple(os.path.join(root, "") for root in roots)
