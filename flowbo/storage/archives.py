"""An output and its run's folder as one archive, for the way to or from a Dask worker or the shared cache."""

from __future__ import annotations

import io
import os
import posixpath
import tarfile
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from flowbo.storage.disk import sync, sync_tree
from flowbo.storage.run_files import OutputPlace


def to_archive(place: OutputPlace) -> bytes:
    write_archive(place, buffer := io.BytesIO())
    return buffer.getvalue()


def write_archive(place: OutputPlace, file: IO[bytes]) -> None:
    """Write an output and its run's folder to a file.

    What a link leads to outside the folder is packed in its place, since the other machine may lack it.
    """
    with tarfile.open(fileobj=file, mode="w", dereference=True) as archive:
        if place.payload.exists():
            archive.add(place.payload, "payload")
        if place.folder.exists():
            _pack(archive, place.folder, f"files/{place.folder.name}", {})


@contextmanager
def unpacked(data: bytes | IO[bytes], beside: Path) -> Iterator[Path]:
    """A scratch folder with an archive's "payload" and "files"."""
    with tempfile.TemporaryDirectory(dir=beside) as scratch:
        with tarfile.open(fileobj=io.BytesIO(data) if isinstance(data, bytes) else data) as archive:
            archive.extractall(scratch, filter=_checked)
        yield Path(scratch)


def settle(scratch: Path, destination: OutputPlace) -> None:
    """Move what was unpacked to an output's reserved place, and sync it."""
    if (scratch / "payload").exists():
        os.replace(scratch / "payload", destination.payload)
        sync(destination.payload)
    for folder in scratch.glob("files/*"):
        destination.folder.parent.mkdir(exist_ok=True)
        os.replace(folder, destination.folder)
        sync_tree(destination.folder)


def _pack(archive: tarfile.TarFile, path: Path, name: str, above: Mapping[Path, str]) -> None:
    """Add a file or folder to an archive under a name.

    `above` has the real place and the name in the archive of each folder that leads to this entry.
    """
    real, entry = Path(os.path.realpath(path)), tarfile.TarInfo(name)
    if path.is_symlink() and (text := _link_text(path, real, name, above)) is not None:
        entry.type, entry.linkname = tarfile.SYMTYPE, text
        archive.addfile(entry)
    elif path.is_dir():
        archive.add(path, name, recursive=False)
        for child in sorted(path.iterdir()):
            _pack(archive, child, f"{name}/{child.name}", {**above, real: name})
    elif path.is_file():
        archive.add(path, name)
    elif path.exists():  # A pipe or a socket holds nothing, but the folder's digest counts its name.
        entry.type = tarfile.FIFOTYPE
        archive.addfile(entry)


def _link_text(link: Path, target: Path, name: str, above: Mapping[Path, str]) -> str | None:
    """What a link says after the journey, or None if its target must travel in its place."""
    for folder, packed in above.items():
        if target.is_relative_to(folder):
            return posixpath.relpath(f"{packed}/{target.relative_to(folder).as_posix()}", posixpath.dirname(name))
    is_circular = any(folder.is_relative_to(target) for folder in above)
    return None if os.path.isfile(target) or (os.path.isdir(target) and not is_circular) else os.readlink(link)


def _checked(entry: tarfile.TarInfo, folder: str) -> tarfile.TarInfo | None:
    """Nothing is written outside the folder, though a link may lead there."""
    return (tarfile.tar_filter if entry.issym() or entry.isfifo() else tarfile.data_filter)(entry, folder)
