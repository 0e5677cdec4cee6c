"""Tells the user's own code, which is followed, from installed libraries, which are only named."""

from __future__ import annotations

import contextlib
import importlib.util
import inspect
import os
import sys
import sysconfig
from collections.abc import Callable, Iterable, Mapping
from functools import cache, partial
from pathlib import Path

_INSTALL_FOLDERS = {"site-packages", "dist-packages"}
_PROJECT_MARKS = (".git", "pyproject.toml")


class Ownership:
    """Says whether a module is the user's. A pipeline that is itself an installed package still is."""

    def __init__(self, functions: Iterable[Callable[..., object]], is_installed: Callable[[str], bool]) -> None:
        self._modules = {str(home_of(function).get("__name__")) for function in functions}
        self._packages = {name.partition(".")[0] for name in self._modules} - {"flowbo"}
        self._is_installed = is_installed
        self._known: dict[str | None, bool] = {}

    def __call__(self, module_name: str | None) -> bool:
        if module_name not in self._known:
            is_home = module_name in self._modules or (module_name or "").partition(".")[0] in self._packages
            self._known[module_name] = is_home or not self._is_library(module_name or "")
        return self._known[module_name]

    def _is_library(self, module_name: str) -> bool:
        top = module_name.partition(".")[0]
        if top in ("", "__main__", "__mp_main__"):
            return False
        if top == "flowbo" or top in sys.builtin_module_names:
            return True
        place = _place(module_name) or _place(top)
        return self._is_installed(place) if place else top in sys.stdlib_module_names


def home_of(function: Callable[..., object]) -> Mapping[str, object]:
    """The globals of the module where a callable was written."""
    inner = inspect.unwrap(function)
    if isinstance(inner, partial):
        return home_of(inner.func)
    return getattr(inner if inspect.isroutine(inner) else type(inner).__call__, "__globals__", {})


def library_version(top: str) -> str | None:
    """The installed version of a top-level package, or None for the standard library and for flowbo."""
    if top == "flowbo" or top in sys.stdlib_module_names:
        return None
    version = getattr(sys.modules.get(top), "__version__", None)
    return str(version) if isinstance(version, str) else _distribution_version(top)


def public_name(module_name: str, name: str) -> str:
    """A library object's name without the private modules that an upgrade is free to rename."""
    top, *inner = module_name.split(".")
    public = [] if top == "flowbo" else [part for part in inner if not part.startswith("_")]
    return ".".join([top.lstrip("_"), *public, name])


def project_of(function: Callable[..., object]) -> str:
    """The folder that moves with a function's code: its repository, else the folder that holds it."""
    file = home_of(function).get("__file__")
    folder = Path(os.path.abspath(file)).parent if isinstance(file, str) and file else Path.cwd()
    for candidate in [folder, *folder.parents][:-1]:
        if any((candidate / mark).exists() for mark in _PROJECT_MARKS):
            return str(candidate)
    return str(folder)


def _place(module_name: str) -> str | None:
    module = sys.modules.get(module_name)
    if module is not None:
        attributes = getattr(module, "__dict__", {})
        return attributes.get("__file__") or next(iter(attributes.get("__path__") or ()), None)
    if "." in module_name:
        return None
    spec = importlib.util.find_spec(module_name)
    if spec is None:
        return None
    return spec.origin if spec.has_location else next(iter(spec.submodule_search_locations or ()), None)


@cache
def is_in_site(place: str) -> bool:
    path = Path(place).resolve()
    standard = Path(sysconfig.get_path("stdlib")).resolve()
    return bool(_INSTALL_FOLDERS & set(path.parts)) or path.is_relative_to(standard)


def is_installed(place: str) -> bool:
    """Whether a file or folder belongs to the standard library or to an installed package.

    Also true in a folder filled by `pip install --target`, where the user's own files may lie beside.
    """
    return is_in_site(place) or _is_recorded(os.path.abspath(place))


@cache
def _is_recorded(place: str) -> bool:
    folder, name = os.path.split(place)
    return bool(name) and (name in _recorded_names(folder) or _is_recorded(folder))


@cache
def _recorded_names(folder: str) -> set[str]:
    """The files and folders that pip put directly in a folder on the import path."""
    names: set[str] = set()
    if folder in map(os.path.abspath, sys.path):
        for record in Path(folder).glob("*.dist-info/RECORD"):
            with contextlib.suppress(OSError):
                lines = record.read_text(errors="replace").splitlines()
                names |= {line.partition(",")[0].partition("/")[0] for line in lines}
    return names


@cache
def _distribution_version(top: str) -> str | None:
    from importlib import metadata

    try:
        return metadata.version(top)
    except metadata.PackageNotFoundError:
        return next(map(metadata.version, metadata.packages_distributions().get(top, ())), None)
