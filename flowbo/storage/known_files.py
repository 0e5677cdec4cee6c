"""What a study knows of the files outside its folder: their content, who writes them, and who reads them."""

from __future__ import annotations

import os
import time
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, Literal

from flowbo.fingerprints.digests import checksum, digest
from flowbo.storage.file_names import live_name, matches, stamp_of, stored_name
from flowbo.storage.journal import Journal

# A file can change twice within one tick of its timestamps, so the digest of a newer one is not trusted later.
_SETTLED_NANOSECONDS = 50_000_000
_FILES = ""


@dataclass
class KnownFile:
    """`writers` are nodes that write it. A `suspect` is one that was running the one time that it changed."""

    stamp: list[int] | None = None
    digest: str | None = None
    writers: list[str] = field(default_factory=list)
    suspect: str | None = None


@dataclass
class Read:
    """One file of one version of a node, or with "listed" a pattern of files.

    Python "opened" it, or it was "passed" to other code or stands in the node's code. A name that only lies among
    the node's settings is "held", and one that was there before any run could be watched is "assumed".
    """

    code: str
    digest: str | None
    how: Literal["opened", "passed", "held", "assumed", "listed"]


class KnownFiles:
    """Reads are grouped by scope: a node with its code, or the key of an output for what its run left behind."""

    def __init__(self, rows: Iterable[tuple[str, str, Any]], project: str) -> None:
        self._project = project
        self._files: dict[str, KnownFile] = {}
        self.scopes: dict[str, dict[str, Read]] = defaultdict(dict)
        self._saved: dict[tuple[str, str], object] = {}
        self._touched: set[tuple[str, str]] = set()
        for scope, name, entry in rows:
            self._saved[scope, name] = entry
            if scope == _FILES:
                self._files[name] = KnownFile(**entry | {"writers": list(entry["writers"])})
            else:
                self.scopes[scope][live_name(name, project)] = Read(**entry)

    def file(self, name: str) -> KnownFile:
        key = stored_name(os.path.abspath(name), self._project)
        self._touched.add((_FILES, key))
        return self._files.setdefault(key, KnownFile())

    def is_written(self, name: str) -> bool:
        known = self._files.get(stored_name(os.path.abspath(name), self._project))
        return known is not None and bool(known.writers)

    def may_be_written(self, name: str) -> bool:
        known = self._files.get(stored_name(os.path.abspath(name), self._project))
        return known is not None and bool(known.writers or known.suspect)

    def content(self, name: str, how: str = "opened") -> str | None:
        """The digest of a file as it is now, or of the names that fit a pattern. None if there is nothing."""
        if how == "listed":
            found = [os.path.basename(os.path.normpath(match)) for match in matches(name) if not self.is_written(match)]
            return digest(*found) if found else None
        stamp, known = stamp_of(name), self.file(name)
        if stamp is None:
            return None
        if stamp == known.stamp and known.digest is not None:
            return known.digest
        try:
            result = checksum(Path(name))
        except OSError:
            return None
        known.stamp, known.digest = stamp, result if time.time_ns() - stamp[0] > _SETTLED_NANOSECONDS else None
        return result

    def set_read(self, scope: str, name: str, read: Read) -> None:
        self.scopes[scope][name] = read
        self._touched.add((scope, name))

    def save(self, journal: Journal) -> None:
        if rows := self.unsaved():
            journal.set_files(rows)
            self._saved |= {(scope, name): entry for scope, name, entry in rows}
        self._touched.clear()

    def unsaved(self) -> list[tuple[str, str, object]]:
        rows: list[tuple[str, str, object]] = [
            (scope, name, asdict(self._files[name]))
            if scope == _FILES
            else (scope, stored_name(name, self._project), asdict(self.scopes[scope][name]))
            for scope, name in sorted(self._touched)
        ]
        return [row for row in rows if row[2] != self._saved.get(row[:2], _NOTHING_KNOWN)]


_NOTHING_KNOWN = asdict(KnownFile())
