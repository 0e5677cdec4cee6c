"""Writes an output to a file and reads it back, in whichever process runs the stage."""

from __future__ import annotations

import contextlib
import functools
import os
import pickle
import sys
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import IO, Any, NamedTuple, TypeAlias

import cloudpickle
import xxhash

from flowbo.fingerprints.digests import digest, path_digest
from flowbo.fingerprints.fingerprinter import content_digest
from flowbo.storage.records import Receipt

Classes: TypeAlias = Mapping[tuple[str, str], type]

# Equal objects can pickle to different bytes, so a small output is also compared by content.
_COMPARED_BYTES = 1 << 18


class Parcel(NamedTuple):
    """An output's place on the local disk: its pickle, and the folder of its run."""

    payload: Path
    folder: Path


def classes_by_name(classes: Iterable[type]) -> dict[tuple[str, str], type]:
    """Classes that share a name are left out, and so are stored by value."""
    named: dict[tuple[str, str], list[type]] = {}
    for kind in classes:
        named.setdefault((kind.__module__, kind.__qualname__), []).append(kind)
    return {name: kinds[0] for name, kinds in named.items() if len(kinds) == 1}


def write_output(value: object, name: str, parcel: Parcel, classes: Classes) -> Receipt:
    """Stream a value to its file and sync it. Raises OSError for the disk, and anything else for the value."""
    has_files = parcel.folder.exists()
    if type(value) is float and not has_files:
        return Receipt(content=repr(value), number=value)
    checksum, paths = write_pickle(value, parcel, classes)
    sync(parcel.payload)
    size = parcel.payload.stat().st_size
    folder = path_digest(parcel.folder) if has_files else None
    files = {str(path): path_digest(path) for path in sorted(paths) if path.exists()}
    is_comparable = size <= _COMPARED_BYTES and not paths and not has_files
    content = (is_comparable and content_digest(value)) or digest(checksum, folder or "", *files.values())
    if has_files:
        size += sync_tree(parcel.folder)
    return Receipt(content, name, size, checksum, None, folder, files)


def write_pickle(value: object, parcel: Parcel, classes: Classes) -> tuple[str, set[Path]]:
    """Returns the file's checksum, and the paths in the value that lie outside the parcel's folder."""
    with parcel.payload.open("wb") as file:
        stream = _HashingWriter(file)
        pickler = _OutputPickler(stream, parcel.folder, classes)
        pickler.dump(value)
    return stream.hasher.hexdigest(), pickler.paths


def read_output(parcel: Parcel, classes: Classes) -> Any:
    with parcel.payload.open("rb") as file:
        return _OutputUnpickler(file, parcel.folder, classes).load()


def sync_tree(folder: Path) -> int:
    """Sync every file under a folder, and return their size."""
    files = [path for path in folder.rglob("*") if path.is_file() and not path.is_symlink()]
    for path in (*files, folder, folder.parent):
        sync(path)
    return sum(path.stat().st_size for path in files)


def sync(path: Path) -> None:
    with contextlib.suppress(PermissionError):  # Windows cannot open a folder.
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


class ValuePickler(cloudpickle.Pickler):
    """cloudpickle, mended for tensors and for cached functions."""

    def reducer_override(self, value: Any) -> Any:
        torch = sys.modules.get("torch")
        if torch is not None and type(value) is torch.Tensor and not vars(value):
            # torch copies a tensor to pickle it, and stores the whole base of a small view.
            with contextlib.suppress(TypeError, RuntimeError):
                return torch.from_numpy, (value.numpy(),)
        if isinstance(value, functools._lru_cache_wrapper):
            module = sys.modules.get(value.__module__)
            if value.__module__ in ("__main__", *cloudpickle.list_registry_pickle_by_value()) or not module:
                return functools.lru_cache, (value.__wrapped__,)
        return super().reducer_override(value)


class _HashingWriter:
    def __init__(self, file: IO[bytes]) -> None:
        self.file, self.hasher = file, xxhash.xxh3_128()

    def write(self, data: Any) -> int:
        raw = data.raw() if isinstance(data, pickle.PickleBuffer) else data
        self.hasher.update(raw)
        return self.file.write(raw)


# Stored pickles name these two functions, so they keep their names and their module.
def _own_class(module: str, name: str) -> type:
    raise pickle.UnpicklingError("only flowbo can load this file")


def _in_run_folder(relative: str) -> Path:
    raise pickle.UnpicklingError("only flowbo can load this file")


class _OutputPickler(ValuePickler):
    """Stores the user's classes by name, and paths in the run's folder relative to it."""

    def __init__(self, file: Any, folder: Path, classes: Classes) -> None:
        super().__init__(file, protocol=5)
        self.folder, self.classes = folder, classes
        self.paths: set[Path] = set()

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, type):
            name = (value.__module__, value.__qualname__)
            # By value, it would come back as a second class and overwrite the methods of the live one.
            if self.classes.get(name) is value or (name[0] == "__main__" and _find_class(*name) is value):
                return _own_class, name
        elif isinstance(value, Path):
            if value.is_relative_to(self.folder):
                return _in_run_folder, (str(value.relative_to(self.folder)),)
            self.paths.add(value)
        return super().reducer_override(value)


class _OutputUnpickler(pickle.Unpickler):
    def __init__(self, file: IO[bytes], folder: Path, classes: Classes) -> None:
        super().__init__(file)
        self.folder, self.classes = folder, classes

    def find_class(self, module: str, name: str) -> Any:
        if (module, name) == (__name__, _own_class.__name__):
            return functools.partial(_live_class, self.classes)
        if (module, name) == (__name__, _in_run_folder.__name__):
            return self.folder.joinpath
        return super().find_class(module, name)


def _live_class(classes: Classes, module: str, name: str) -> type:
    # A script's classes move out of __main__ when it is imported, and back when it is run.
    namesakes = [kind for (_, other), kind in classes.items() if other == name]
    kind = classes.get((module, name)) or (namesakes[0] if len(namesakes) == 1 else _find_class(module, name))
    if kind is None:
        raise pickle.UnpicklingError(f"the class {name} of {module} is not defined in this process")
    return kind


def _find_class(module: str, name: str) -> type | None:
    try:
        __import__(module)
        found = functools.reduce(getattr, name.split("."), sys.modules[module])
    except (ImportError, AttributeError):
        return None
    return found if isinstance(found, type) else None
