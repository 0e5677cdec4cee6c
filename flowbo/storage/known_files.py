"""What a study knows of the files outside its folder: their content, who writes them, and who reads them."""

from __future__ import annotations

import os
import time
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Literal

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
    A source file that is "nearby" may have been used by a program that the node starts, or by a computed import.
    Of the files that a run left behind, it wrote those "alone" that no run beside it wrote.
    """

    code: str
    digest: str | None
    how: Literal["opened", "passed", "held", "assumed", "listed", "alone", "nearby"]


def scope_of(node: str, code: str) -> str:
    return f"{node} {code}"


class KnownFiles:
    """Reads are grouped by scope: a node with its code, or the key of an output for what its run left behind.

    `to_look_at` has, by node, the files that its next run may write unseen and that a later node reads.
    `seen_written` has the stamp with which a run that was seen to write a file left it.
    """

    def __init__(self, journal: Journal | None, project: str) -> None:
        self._project, self._home = project, os.getcwd()
        self._mark = journal.files_mark() if journal else 0
        self._files: dict[str, KnownFile] = {}
        self._scopes: dict[str, dict[str, Read]] = defaultdict(dict)
        self._versions: dict[tuple[str, str], dict[str, None]] = defaultdict(dict)
        self._unwritten: dict[str, dict[str, Read]] = {}
        self._saved: dict[tuple[str, str], object] = {}
        self._touched: set[tuple[str, str]] = set()
        self.to_look_at: dict[str, set[str]] = {}
        self.seen_written: dict[str, list[int] | None] = {}
        for scope, name, entry in journal.files() if journal else ():
            self._saved[scope, name] = entry
            if scope == _FILES:
                self._files[name] = KnownFile(**entry | {"writers": list(entry["writers"])})
            else:
                self.set_read(scope, live_name(name, project), Read(**entry))
        self._touched.clear()

    def is_current(self, journal: Journal | None, project: str) -> bool:
        """Whether reading the journal again would give the same."""
        mark = journal.files_mark() if journal else 0
        return (mark, project, os.getcwd()) == (self._mark, self._project, self._home) and not self.unsaved()

    def versions(self, node: str, base: str) -> list[str]:
        """The fingerprints that one code of a node has had with its files, oldest first."""
        return list(self._versions.get((node, base), ()))

    def reads(self, scope: str) -> Mapping[str, Read]:
        return self._scopes.get(scope, {})

    def unwritten_reads(self, scope: str) -> Mapping[str, Read]:
        """The reads of files that no stage writes. Once a file has been left out, it costs no more time."""
        reads = self._unwritten.get(scope, self.reads(scope))
        self._unwritten[scope] = {name: read for name, read in reads.items() if not self.is_written(name)}
        return dict(self._unwritten[scope])

    def forget_writer(self, name: str, node: str) -> None:
        self.file(name).writers.remove(node)
        self._unwritten.clear()

    def file(self, name: str) -> KnownFile:
        key = stored_name(os.path.abspath(name), self._project)
        self._touched.add((_FILES, key))
        return self._files.setdefault(key, KnownFile())

    def is_written(self, name: str, by: str | None = None) -> bool:
        known = self._files.get(stored_name(os.path.abspath(name), self._project))
        return known is not None and (by in known.writers if by else bool(known.writers))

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
        self._scopes[scope][name] = read
        if scope in self._unwritten:
            self._unwritten[scope][name] = read
        if read.code:
            node, _, code = scope.rpartition(" ")
            self._versions[node, read.code][code] = None
        self._touched.add((scope, name))

    def save(self, journal: Journal) -> None:
        if rows := self.unsaved():
            journal.set_files(rows)
            self._mark = journal.files_mark()
            self._saved |= {(scope, name): entry for scope, name, entry in rows}
        self._touched.clear()

    def unsaved(self) -> list[tuple[str, str, object]]:
        rows: list[tuple[str, str, object]] = [
            (scope, name, asdict(self._files[name]))
            if scope == _FILES
            else (scope, stored_name(name, self._project), asdict(self._scopes[scope][name]))
            for scope, name in sorted(self._touched)
        ]
        return [row for row in rows if row[2] != self._saved.get(row[:2], _NOTHING_KNOWN)]


_NOTHING_KNOWN = asdict(KnownFile())
