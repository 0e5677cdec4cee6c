"""Writes an output to a file and reads it back, in whichever process runs the stage."""

from __future__ import annotations

import contextlib
import functools
import importlib
import mmap
import os
import pickle
import shutil
import sys
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import IO, Any, TypeAlias

import cloudpickle
import xxhash

from flowbo.hashing.digests import digest, path_digest
from flowbo.hashing.fingerprinter import content_digest
from flowbo.hashing.generators import global_generator_name, global_generators, loaded
from flowbo.history.records import Receipt
from flowbo.storage.disk import sync, sync_tree
from flowbo.storage.run_files import OutputPlace, RunFiles

Classes: TypeAlias = Mapping[tuple[str, str], type]

# Equal objects can pickle to different bytes, so a small output is also compared by content.
_COMPARED_BYTES = 1 << 18


def python_version() -> str:
    return f"{sys.version_info[0]}.{sys.version_info[1]}"


def holds_code(payload: Path) -> bool:
    """Whether a pickle has a function's bytecode in it, from cloudpickle or dill, even inside an inner pickle."""
    with payload.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        return any(data.find(mark) >= 0 for mark in (b"\x08CodeType", b"_create_code"))


def classes_by_name(classes: Iterable[type]) -> dict[tuple[str, str], type]:
    """Classes that share a name are left out, and so are stored by value."""
    named: dict[tuple[str, str], list[type]] = {}
    for kind in classes:
        named.setdefault((kind.__module__, kind.__qualname__), []).append(kind)
    return {name: kinds[0] for name, kinds in named.items() if len(kinds) == 1}


def write_output(
    value: object, name: str, place: OutputPlace, classes: Classes, run: RunFiles | None = None, artifact: object = None
) -> Receipt:
    """Stream a value to its file and sync it. Raises OSError for the disk, and anything else for the value.

    If the run works in another folder than the output's, the output gets a copy of it.
    """
    written = OutputPlace(place.payload, run.folder if run else place.folder)
    if type(value) is float and artifact is None and not written.folder.exists():
        return Receipt(content=repr(value), number=value)
    checksum, paths = write_pickle(value, written, classes, run, artifact)
    sync(place.payload)
    if (has_files := written.folder.exists()) and written != place:
        shutil.copytree(written.folder, place.folder, symlinks=True)
    size = place.payload.stat().st_size
    folder = path_digest(place.folder) if has_files else None
    files = {str(path): path_digest(path) for path in sorted(paths) if path.exists()}
    is_comparable = size <= _COMPARED_BYTES and not paths and not has_files
    if type(value) is float and artifact is not None:
        content = repr(value)
    else:
        content = (is_comparable and content_digest(value)) or digest(checksum, folder or "", *files.values())
    if has_files:
        size += sync_tree(place.folder)
    return Receipt(content, name, size, checksum, None, folder, files, python_version())


def write_pickle(
    value: object, place: OutputPlace, classes: Classes, run: RunFiles | None = None, artifact: object = None
) -> tuple[str, set[Path]]:
    """Pickle a value. Returns the file's checksum, and the paths in it that lie outside the place's folder."""
    with place.payload.open("wb") as file:
        stream = _HashingWriter(file)
        names = run.names_in(value) | run.names_in(artifact) if run else set()
        # A relative name may be a mere word as well, so it is checked but never changed.
        absolute = set(filter(os.path.isabs, names))
        if run and (absolute or run.copies or place.folder.exists()):
            pickler: _OutputPickler = _FileNamePickler(stream, classes, run, absolute)
        else:
            pickler = _OutputPickler(stream, place.folder, classes, run)
        pickler.dump(value)
        if artifact is not None:
            # One pickler writes both, so an optimiser in the artifact still refers to the model in the value.
            pickler.dump(artifact)
    return stream.hasher.hexdigest(), pickler.paths | set(map(Path, names - absolute))


def read_output(place: OutputPlace, classes: Classes, reader: RunFiles | None = None) -> Any:
    """Load a stored output.

    A run that is the `reader` gets its own copy of any folder that the output's run made.
    """
    with place.payload.open("rb") as file:
        lend = functools.partial(reader.lend, place) if reader else Path
        return _OutputUnpickler(file, place.folder, classes, lend).load()


def read_with_artifact(place: OutputPlace, classes: Classes) -> tuple[Any, Any]:
    """The value, and the artifact or None."""
    with place.payload.open("rb") as file:
        unpickler = _OutputUnpickler(file, place.folder, classes, Path)
        return unpickler.load(), unpickler.load() if file.peek(1) else None


class ValuePickler(cloudpickle.Pickler):
    """cloudpickle, mended for tensors, for cached functions and for global generators."""

    def reducer_override(self, value: Any) -> Any:
        if (library := global_generator_name(value)) is not None:
            return _global_generator, (library,)
        torch = loaded("torch")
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


# Stored pickles name these five functions, so they keep their names and their module.
# Paths go to them as bytes, which cannot be taken for a string that the stage returned.
def _own_class(module: str, name: str) -> type:
    raise pickle.UnpicklingError("only flowbo can load this file")


def _in_run_folder(relative: str | bytes) -> Path:
    raise pickle.UnpicklingError("only flowbo can load this file")


def _made_folder(path: bytes) -> Path:
    raise pickle.UnpicklingError("only flowbo can load this file")


def _path(name: bytes) -> Path:
    return Path(os.fsdecode(name))


def _global_generator(library: str) -> object:
    importlib.import_module(library)
    return global_generators()[library]


class _OutputPickler(ValuePickler):
    """Stores the user's classes by name, and paths in the run's folder relative to it."""

    def __init__(self, file: Any, folder: Path, classes: Classes, run: RunFiles | None) -> None:
        super().__init__(file, protocol=5)
        self.folder, self.classes, self.run = folder, classes, run
        self.paths: set[Path] = set()

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, type):
            name = (value.__module__, value.__qualname__)
            # By value, it would come back as a second class and overwrite the methods of the live one.
            if self.classes.get(name) is value or (name[0] == "__main__" and _find_class(*name) is value):
                return _own_class, name
        elif isinstance(value, Path):
            path = self.run.settle(value) if self.run else value
            if path.is_relative_to(self.folder):
                return _in_run_folder, (os.fsencode(path.relative_to(self.folder)),)
            self.paths.add(path)
            if self.run and path.is_dir() and self.run.made(path):
                return _made_folder, (os.fsencode(path),)
            if path is not value or isinstance(self, _FileNamePickler):
                return _path, (os.fsencode(path),)
        return super().reducer_override(value)


class _FileNamePickler(_OutputPickler):
    """A pickler that treats a string which names the run's files as a path. Looking at every string is slow."""

    def __init__(self, file: Any, classes: Classes, run: RunFiles, names: set[str]) -> None:
        super().__init__(file, run.folder, classes, run)
        self.names, self.roots = names, [str(run.folder), *[str(copy.path) for copy in run.copies]]

    def persistent_id(self, value: object) -> object:
        if type(value) is str:
            for root in self.roots:
                if value.startswith(root):
                    return Path(root), os.fsencode(value.removeprefix(root))
            if value in self.names:
                return Path(value), b"/" * value.endswith("/")
        return None


class _OutputUnpickler(pickle.Unpickler):
    def __init__(self, file: IO[bytes], folder: Path, classes: Classes, lend: Callable[[Path], Path]) -> None:
        super().__init__(file)
        self.folder, self.classes, self.lend = folder, classes, lend

    def find_class(self, module: str, name: str) -> Any:
        if module == __name__ and name == _own_class.__name__:
            return functools.partial(_live_class, self.classes)
        if module == __name__ and name == _in_run_folder.__name__:
            return lambda relative: self.lend(self.folder) / os.fsdecode(relative)
        if module == __name__ and name == _made_folder.__name__:
            return lambda path: self.lend(Path(os.fsdecode(path)))
        return super().find_class(module, name)

    def persistent_load(self, name: tuple[Path, bytes]) -> str:
        return str(name[0]) + os.fsdecode(name[1])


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
