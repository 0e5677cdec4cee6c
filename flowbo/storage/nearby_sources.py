"""Lists the source files of a project, any of which a program or a computed import may have used unseen."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import islice

from flowbo.storage.file_names import is_library_file

SOURCES = (
    ".py", ".pyx", ".sh", ".bash", ".mk", "makefile", ".r", ".jl", ".m", ".lua", ".pl", ".rb", ".js", ".ts", ".java",
    ".scala", ".go", ".rs", ".c", ".cc", ".cpp", ".h", ".hpp", ".cu", ".f", ".f90", ".tcl", ".awk", ".sql", ".inc",
    ".lib", ".cir", ".sp", ".inp", ".geo", ".mo", ".stan",
)  # fmt: skip
_OTHER_TREES = {"pyvenv.cfg", "conda-meta", "journal.sqlite"}
_MOST_ENTRIES, _MOST_SOURCES = 20_000, 2000


def sources_in(folders: Iterable[str]) -> list[str]:
    """Absolute paths, the shallowest first, outside hidden folders, environments and studies."""
    entries = islice(_files(list(dict.fromkeys(map(os.path.abspath, folders)))), _MOST_ENTRIES)
    return list(dict.fromkeys(islice((path for path in entries if path.lower().endswith(SOURCES)), _MOST_SOURCES)))


def _files(waiting: list[str]) -> Iterator[str]:
    roots = len(waiting)
    for place, folder in enumerate(waiting):
        with suppress(OSError), os.scandir(folder) as listing:
            entries = sorted(islice(listing, _MOST_ENTRIES), key=lambda entry: entry.name)
            if is_library_file(folder) or (place >= roots and _OTHER_TREES & {entry.name for entry in entries}):
                continue
            for entry in (entry for entry in entries if entry.name[0] != "." and entry.name != "node_modules"):
                waiting += [entry.path] * entry.is_dir(follow_symlinks=False)
                yield entry.path
