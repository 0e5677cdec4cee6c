"""Environment variables and installed libraries, as this process finds them."""

from __future__ import annotations

import glob
import os
import re
import sys
from collections.abc import Iterable
from contextlib import suppress
from functools import cache, lru_cache
from pathlib import Path

from flowbo.hashing.digests import digest

_CREDENTIAL = re.compile(
    r"API_?KEY|ACCESS_KEY|PRIVATE_KEY|SECRET|PASSW(OR)?D|CREDENTIAL|(?<!PAD_|EOS_|BOS_|SEP_|CLS_|UNK_|ASK_)TOKEN$"
)
_JOB_NUMBER = re.compile(r"JOB_?ID$")
# An array job's index is left out of this list, since it usually chooses the data or the seed.
_SET_FOR_EACH_JOB = re.compile(
    r"(SLURM|PBS|LSB|SGE)_(?!.*(TASK_ID|INDEX|ARRAYID))\w+|JOB_(ID|NAME)|FLOWBO_\w+|\w+_(NUM|MAXIMUM)_THREADS"
    r"|CUDA_VISIBLE_DEVICES|HOSTNAME|HOME|USER|PATH|PWD|TMPDIR"
)
_SHORTEST_KEY, _SHORTEST_MASKED = 16, 4
# By name, the value that a variable had before a stage in this process set it, and the value that it was given.
_set_by_stages: dict[str, tuple[str | None, str | None]] = {}


def is_exempt(name: str) -> bool:
    """Whether a variable holds a credential, or what a scheduler or a login sets anew for each job."""
    return _is_credential(name) or _SET_FOR_EACH_JOB.fullmatch(name) is not None


def passing_values() -> dict[str, str]:
    """The names of the variables that hold credentials and job numbers, by value. Code may have copied those."""
    return {
        value: name
        for name, value in os.environ.items()
        if len(value) >= _SHORTEST_MASKED and (_is_credential(name) or _JOB_NUMBER.search(name))
    }


def variable(name: str) -> str | None:
    """The digest of a variable as it was before any stage set it. A name that ends in "_" is a prefix of many."""
    if name.endswith("_"):
        names = sorted(other for other in os.environ if other.startswith(name) and other != name)
        return digest(*[f"{other} {variable(other)}" for other in names if not is_exempt(other)])
    value = _original(name)
    return None if value is None else digest(value)


def variables(names: Iterable[str]) -> dict[str, str | None]:
    """By name, what `variable` gives."""
    return {name: variable(name) for name in names}


def note_setting(name: str, value: str | None) -> None:
    """Call just before a stage sets a variable, or with None unsets it."""
    _set_by_stages[name] = _original(name), value


def package_version(subject: str) -> str | None:
    """The installed version of a distribution. "name@prefix" asks that of the Python which is installed there."""
    name, _, prefix = subject.partition("@")
    found = _installed(prefix).get(name)
    return None if found is None else found.name.removesuffix(".dist-info").partition("-")[2]


def packages_behind(modules: Iterable[str], prefix: str = "") -> list[str]:
    """Subjects for `package_version`: the distributions that provide top-level modules, and all that they require.

    A module that no distribution provides stands for itself, in case one is installed later.
    """
    installed = _installed(prefix)
    waiting = []
    for module in sorted(set(modules) - sys.stdlib_module_names - {"flowbo", "__main__", ""}):
        waiting += _providers(module, installed) or [_normalised(module)]
    for name in waiting:
        required = _requirements(installed[name]) if name in installed else []
        waiting += [other for other in required if other in installed and other not in waiting]
    return [f"{name}@{prefix}" if prefix else name for name in waiting]


def _is_credential(name: str) -> bool:
    is_long_key = name.upper().endswith("_KEY") and len(os.environ.get(name, "")) >= _SHORTEST_KEY
    return is_long_key or _CREDENTIAL.search(name.upper()) is not None


def _original(name: str) -> str | None:
    value = os.environ.get(name)
    before, given = _set_by_stages.get(name, (value, value))
    return before if value == given else value


def _installed(prefix: str) -> dict[str, Path]:
    """The folder with each distribution's metadata. Its name has the version, which spares reading it."""
    folders = glob.glob(os.path.join(glob.escape(prefix), "lib", "python3*", "*-packages")) if prefix else sys.path
    found: dict[str, Path] = {}
    for folder in (*os.environ.get("PYTHONPATH", "").split(os.pathsep), *folders):
        with suppress(OSError):
            found = _installed_in(os.path.abspath(folder), os.stat(folder).st_mtime_ns) | found
    return found


@lru_cache(maxsize=64)
def _installed_in(folder: str, changed: int) -> dict[str, Path]:
    names = (name for name in os.listdir(folder) if name.endswith(".dist-info"))
    return {_normalised(name.partition("-")[0]): Path(folder, name) for name in names}


def _providers(module: str, installed: dict[str, Path]) -> list[str]:
    if _normalised(module) in installed:
        return [_normalised(module)]
    return [name for name, folder in installed.items() if module in _top_level(folder)]


@cache
def _top_level(folder: Path) -> set[str]:
    with suppress(OSError):
        return {name.decode() for name in set(re.findall(rb"(?m)^(\w+)[/.]", (folder / "RECORD").read_bytes()))}
    return set()


@cache
def _requirements(folder: Path) -> list[str]:
    with suppress(OSError):
        lines = re.findall(rb"(?m)^Requires-Dist: *([\w.-]+)(.*)", (folder / "METADATA").read_bytes())
        return [_normalised(name.decode()) for name, condition in lines if b"extra" not in condition]
    return []


def _normalised(name: str) -> str:
    return re.sub(r"[-_.]+", "_", name).lower()
