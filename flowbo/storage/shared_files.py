"""The files that go with an entry of the shared cache: those that its node read, and those that its run wrote."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any

from flowbo.storage.file_lineage import FileLineage
from flowbo.storage.file_names import live_name, stored_name
from flowbo.storage.known_files import Read
from flowbo.storage.records import Record

_UNKNOWN = "unknown"


class SharedFiles:
    """Their names are stored relative to the project, so that a copy of it elsewhere matches its own files."""

    def __init__(self, files: FileLineage) -> None:
        self._files, self._known = files, files.known

    def of(self, record: Record) -> dict[str, Any] | None:
        """None if the run is tied to this study by a file that stages hand on, or it is not known what it read."""
        files, node = self._files, record.node
        reads = {name: read for name, read in files.reads(node).items() if not self._known.is_written(name, by=node)}
        if files.handed.passes_on_files(node) or any(read.digest in (None, _UNKNOWN) for read in reads.values()):
            return None
        written = self._known.reads(record.key)
        return {
            "read": {stored_name(name, files.project): [read.digest, read.how] for name, read in reads.items()},
            "written": {stored_name(name, files.project): read.digest or _UNKNOWN for name, read in written.items()},
        }

    def match(self, node: str, theirs: Mapping[str, Any]) -> bool:
        """Whether each file is as that run read it, and as this study's runs have."""
        own = self._files.reads(node)
        for name, (content, how) in self._live(theirs["read"]).items():
            if self._known.content(name, how) != content or (name in own and own[name].digest != content):
                return False
        return not self._files.handed.passes_on_files(node)

    def adopt(self, record: Record, theirs: Mapping[str, Any]) -> None:
        """From now on the files count as they would have, had the run been made here."""
        for name, (content, how) in self._live(theirs["read"]).items():
            if name not in self._files.reads(record.node):
                self._files.add(record.node, name, how, content)
        for name, content in self._live(theirs["written"]).items():
            if record.node not in (writers := self._known.file(name).writers):
                writers.append(record.node)
            self._known.set_read(record.key, os.path.abspath(name), Read("", content, "opened"))

    def _live(self, by_name: Mapping[str, Any]) -> dict[str, Any]:
        return {live_name(name, self._files.project): item for name, item in by_name.items()}
