"""Reads what formats 2 and 3 knew of files as traces, in the journal and in the entries of a shared cache."""

from __future__ import annotations

import glob
import os
from collections.abc import Iterable, Mapping
from itertools import islice
from typing import Any

from flowbo.hashing.digests import digest
from flowbo.validity.questions import Answer, Question
from flowbo.validity.traces import BASE, Traces

_MOST_MATCHES = 10_000


def read_rows(traces: Traces, rows: Iterable[tuple[str, str, Any]]) -> None:
    """Put the rows of an old journal's table of files into empty traces."""
    reads = []
    for scope, name, entry in rows:
        if scope:
            reads.append((scope, traces.anchors.live(name), entry))
        else:
            traces.update(traces.anchors.live(name), **entry, is_output=bool(entry["writers"]))
    for scope, name, entry in reads:
        if not entry["code"]:  # A file that a run left behind.
            traces.set(scope, Question("file", name), Answer(entry["digest"], entry["how"] == "alone"))
            continue
        traces.set(scope, BASE, Answer(entry["code"], True))
        known = traces.file(name)
        if (known.writers or known.suspect) and entry["how"] in ("opened", "passed"):
            traces.set(scope, Question("handed", os.path.abspath(name)), Answer(None, False))
        if not known.writers and entry["digest"] is not None:
            traces.set(scope, *_question(traces, name, entry["digest"], entry["how"]))


def read_entry(traces: Traces, files: Mapping[str, Any]) -> dict[Question, Answer]:
    """The trace of an entry that format 3 put in a shared cache."""
    return dict(_question(traces, traces.anchors.live(name), *read) for name, read in files["read"].items())


def _question(traces: Traces, name: str, content: str, how: str) -> tuple[Question, Answer]:
    if how != "listed":
        return Question("file", name), Answer(content, how in ("opened", "passed", "held"))
    # Only a digest of the names was kept, so they are known only while they are the same.
    found = sorted(islice(glob.iglob(name, recursive=True), _MOST_MATCHES))
    paths = [os.path.normpath(path) for path in found if not traces.file(path).writers]
    is_same = digest(*map(os.path.basename, paths)) == content
    names = [traces.anchors.stored(path) for path in paths] if is_same else [name]
    return Question("listing", name), Answer(dict.fromkeys(names, ""), True)
