"""Digests of the parts of values and of the statements of functions, so that a warning can point at a change."""

from __future__ import annotations

import difflib
import os
from collections.abc import Iterator, Mapping
from itertools import islice
from typing import Any, TypeAlias

from flowbo.hashing.digests import digest
from flowbo.hashing.sources import FunctionSource

# By label, a part's short digest and the tree of its own parts.
Tree: TypeAlias = dict[str, list[Any]]

_MOST_PARTS = 300
_MOST_NAMED = 3


def tree_of(root: str, inside: Mapping[str, list[tuple[str, str]]]) -> Tree:
    """The parts of the value with this digest, nearest first, as far as there is room."""
    tree: Tree = {}
    waiting, room = [(root, tree)], _MOST_PARTS
    for whole, branch in waiting:
        parts = inside.get(whole, [])
        if len(parts) <= room:
            room -= len(parts)
            for label, part in parts:
                branch[label] = [digest(part)[:8], {}]
                waiting.append((part, branch[label][1]))
    return tree


def differing_parts(old: Tree, new: Tree) -> list[str]:
    """The ways to the first few parts that differ, such as `['model'].depth`."""
    return [way for way in islice(_differences(old, new), _MOST_NAMED) if way]


def differing_lines(old: list[str], source: FunctionSource) -> Iterator[str]:
    """Each place where a function's statements differ from those with the `old` digests."""
    lines, new = [line for line, _ in source.statements], [short for _, short in source.statements]
    for change, _, _, start, end in difflib.SequenceMatcher(None, old, new, autojunk=False).get_opcodes():
        for line in lines[min(start, len(lines) - 1) : max(end, start + 1)] if change != "equal" else ():
            place = f"line {line} of {os.path.basename(source.file)}"
            yield (
                f"a deletion near {place}" if change == "delete" else f"{place}: {source.lines[line - 1].strip()[:80]}"
            )


def _differences(old: Tree, new: Tree) -> Iterator[str]:
    for label in {**new, **old} if old and new else ():
        if label not in old or label not in new:
            yield label
        elif old[label][0] != new[label][0]:
            deeper = list(islice(_differences(old[label][1], new[label][1]), _MOST_NAMED))
            yield from [label + way for way in deeper] or [label]
