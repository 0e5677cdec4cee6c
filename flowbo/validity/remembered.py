"""What a stage's process may remember of files that have changed since it read them."""

from __future__ import annotations

import os
from collections import Counter, defaultdict
from collections.abc import Iterable
from typing import Any

from flowbo.hashing.digests import by_stamp, checksum, stamp_of
from flowbo.validity.questions import Evidence

# By node, the name of the surroundings in which it last ran in this process.
_surroundings: dict[str, str] = {}
# By node and absolute path, a file's content when a run first opened it, and how many runs have.
_opened: dict[str, dict[str, str | None]] = defaultdict(dict)
_openings: Counter[tuple[str, str]] = Counter()


def clear_caches(node: str, surroundings: str, caches: Iterable[Any]) -> None:
    """Empty a node's `functools` caches if its surroundings are new to this process, so that it reads its files."""
    if _surroundings.get(node) != surroundings:
        _surroundings[node] = surroundings
        for function in caches:
            function.cache_clear()


def stale_files(node: str, evidence: Evidence) -> list[str]:
    """For a node that keeps state between runs, the changed files that this run should have opened and did not.

    A file that only one of its runs ever opened is taken to have been kept in memory.
    """
    opened, known = set(map(os.path.abspath, evidence.opened - evidence.written)), _opened[node]
    for path in opened:
        _openings[node, path] += 1
        if _openings[node, path] > 1:
            known.pop(path, None)
        else:
            known[path] = _content(path)
    return [path for path, content in known.items() if _content(path) not in (content, None)]


def _content(path: str) -> str | None:
    return by_stamp(checksum, path, stamp) if (stamp := stamp_of(path)) else None
