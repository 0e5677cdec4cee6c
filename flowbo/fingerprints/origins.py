"""Tells the user's own code, which is followed, from installed libraries, which are only named."""

from __future__ import annotations

import importlib.util
import os
import sys
import sysconfig
from functools import cache
from pathlib import Path

_INSTALL_FOLDERS = {"site-packages", "dist-packages"}
_PROJECT_MARKS = (".git", "pyproject.toml")


def is_library(module_name: str | None) -> bool:
    top = (module_name or "").partition(".")[0]
    if top in ("", "__main__", "__mp_main__"):
        return False
    if top == "flowbo" or top in sys.builtin_module_names:
        return True
    place = _place(module_name or "") or _place(top)
    return _is_installed(place) if place else top in sys.stdlib_module_names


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


def project_folder(file: str | None) -> str:
    """The folder that moves with the code in `file`: its repository, else the folder that holds it."""
    folder = Path(os.path.abspath(file)).parent if file else Path.cwd()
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
def _is_installed(place: str) -> bool:
    path = Path(place).resolve()
    standard = Path(sysconfig.get_path("stdlib")).resolve()
    return bool(_INSTALL_FOLDERS & set(path.parts)) or path.is_relative_to(standard)


@cache
def _distribution_version(top: str) -> str | None:
    from importlib import metadata

    try:
        return metadata.version(top)
    except metadata.PackageNotFoundError:
        return next(map(metadata.version, metadata.packages_distributions().get(top, ())), None)
