"""The store of outputs: a pickle for each, and a folder for each run that writes files."""

from __future__ import annotations

import contextlib
import os
import shutil
import time
import uuid
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from flowbo.errors import StageError, StorageError
from flowbo.hashing.digests import by_stamp, checksum, path_digest, stamp_of
from flowbo.history.records import Receipt
from flowbo.storage.disk import sync
from flowbo.storage.folder import Folder
from flowbo.storage.pickling import (
    Classes,
    holds_code,
    python_version,
    read_output,
    read_with_artifact,
    write_output,
)
from flowbo.storage.run_files import OutputPlace

_DRAFT_SECONDS = 86_400


class LostOutput(StorageError):
    """A stored output is missing, damaged or out of date. The message completes "The output ..."."""


class UnloadableOutput(StorageError, StageError):
    """A stored output is whole, but this process cannot load it. Another host may, so it is kept."""

    @classmethod
    def of(cls, node: str, cause: str) -> UnloadableOutput:
        return cls(
            f"The output of {node}() is whole, but cannot be loaded here: {cause}. It is kept. Run the study where "
            "its libraries and devices are, or return data that pickle can load anywhere, such as tensors on the "
            f"CPU. study.discard({node!r}) gives up its outputs."
        )


class OutputStore:
    """Writes, checks, loads and deletes a study's outputs.

    Each output is written once, under a fresh name. The journal maps lineage keys to those names.
    """

    def __init__(self, folder: Folder) -> None:
        self.folder = folder

    def reserve(self) -> tuple[str, OutputPlace]:
        """A name for a new output, and where to write it."""
        name = uuid.uuid4().hex
        return name, OutputPlace(self.folder.spool / name, self.folder.files / name)

    def take_in(self, receipt: Receipt) -> None:
        """Take in an output that was written to its reserved place."""
        if receipt.name:
            with self.folder.writing():
                file = self._place(receipt.name).payload
                file.parent.mkdir(parents=True, exist_ok=True)
                os.replace(self.folder.spool / receipt.name, file)
                sync(file.parent)

    def put(self, value: object, classes: Classes, artifact: object = None) -> Receipt:
        name, place = self.reserve()
        with self.folder.writing():
            receipt = write_output(value, name, place, classes, artifact=artifact)
        self.take_in(receipt)
        return receipt

    def locate(self, receipt: Receipt) -> OutputPlace:
        """Where an output is, once all of it has been checked. Raises LostOutput."""
        place = self._place(receipt.name)
        try:
            # Thousands of runs may take one output, which is read again only once its file has been touched.
            stamp = stamp_of(place.payload)
            if receipt.checksum != (
                by_stamp(checksum, str(place.payload), stamp) if stamp else checksum(place.payload)
            ):
                raise LostOutput("is damaged")
            # Code that another minor version pickled can crash this one.
            if receipt.python != python_version() and holds_code(place.payload):
                raise LostOutput(f"holds code of Python {receipt.python}")
            if receipt.folder is not None and path_digest(place.folder) != receipt.folder:
                raise LostOutput(f"has files in {place.folder} that have changed")
            for path, content in receipt.files.items():
                if path_digest(Path(path)) != content:
                    raise LostOutput(f"refers to {path}, which has changed since (run_folder() keeps files safe)")
        except OSError as error:
            raise LostOutput(f"is missing or unreadable ({error.strerror})") from error
        return place

    def load(self, node: str, receipt: Receipt | None, classes: Classes, *, with_artifact: bool = False) -> Any:
        """The value, or `with_artifact` the pair of the value and the artifact or None."""
        if receipt is None:
            raise LostOutput("is no longer on disk")
        if not receipt.name:
            return (receipt.number, None) if with_artifact else receipt.number
        place = self.locate(receipt)
        try:
            return read_with_artifact(place, classes) if with_artifact else read_output(place, classes)
        except Exception as error:
            raise UnloadableOutput.of(node, repr(error)) from error

    def remove(self, name: str) -> None:
        if name:
            with self.folder.writing():
                place = self._place(name)
                place.payload.unlink(missing_ok=True)
            for folder in (place.folder, *self.folder.copies.glob(f"{name}.*")):
                shutil.rmtree(folder, ignore_errors=True)

    def keep_failed(self, name: str, run: int) -> Path | None:
        """Keep what a failed run left in its folder, and return where."""
        folder, kept = self._place(name).folder, self.folder.failed / f"run-{run}"
        if not folder.is_dir() or not any(folder.iterdir()):
            shutil.rmtree(folder, ignore_errors=True)
            return None
        with self.folder.writing():
            shutil.rmtree(kept, ignore_errors=True)  # Left by a run that was killed before it was recorded.
            kept.parent.mkdir(exist_ok=True)
            return folder.rename(kept)

    def clear(self, folder: Path) -> int:
        """Delete the working copies or the folders of failed runs, and return the bytes freed."""
        size = sum(path.lstat().st_size for path in folder.rglob("*") if not path.is_dir())
        self.folder.lease.check()
        shutil.rmtree(folder, ignore_errors=True)
        return size

    def open(self, kept: Iterable[Receipt]) -> None:
        """Get ready to write. Another writer's spool means a crash, which may have left orphans."""
        if leftovers := [*self.folder.path.glob("spool*")]:
            self.sweep(kept)
            for leftover in (*leftovers, *self.folder.path.glob("lease.*")):
                if leftover.name.startswith("spool") or _is_old(leftover):
                    shutil.rmtree(leftover, ignore_errors=True)
        with self.folder.writing():
            self.folder.spool.mkdir()

    def close(self, kept: Iterable[Receipt] | None = None) -> None:
        """Stop writing. With `kept`, also remove what runs that were cut short left behind."""
        with contextlib.suppress(StorageError):
            if kept is not None:
                self.sweep(kept)
            shutil.rmtree(self.folder.spool, ignore_errors=True)

    def sweep(self, kept: Iterable[Receipt]) -> None:
        """Remove every output that has no receipt."""
        stored = {path.stem for path in (*self.folder.outputs.glob("pickles/*.val"), *self.folder.files.glob("*"))}
        # What was listed while the lease still held cannot be a successor's.
        self.folder.lease.check()
        for name in stored - {receipt.name for receipt in kept}:
            self.remove(name)

    def _place(self, name: str) -> OutputPlace:
        return OutputPlace(self.folder.outputs / "pickles" / f"{name}.val", self.folder.files / name)


def _is_old(draft: Path) -> bool:
    """Whether a draft of a lease was left behind long ago.

    A newer draft of a lease may belong to a process that is waiting for it.
    """
    with contextlib.suppress(OSError):
        return time.time() - draft.stat().st_mtime > _DRAFT_SECONDS
    return False
