"""Remembers what the stages of this process were seen to change, such as a counter or a fitted global model.

A value that is still as the stages left it keeps the digest that it had before them, so that building the study again
reruns nothing.
"""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

from flowbo.hashing.digests import digest

_NEW_KEYS = "new keys"
# The id of a dict, a cell or another object, and the key or attribute in it, if not all of it is meant.
Place: TypeAlias = tuple[object, ...]
_left_as: dict[int, tuple[object, str, str]] = {}
_trails: dict[Place, _Trail] = {}


class Changeable(NamedTuple):
    """A value that the stages' code may change. `parts` has its digest, or for a dict that of each item."""

    label: str
    holder: object
    parts: dict[str, str]


@dataclass
class _Trail:
    """A value's parts before any run and after the last, and how often runs were seen to change each."""

    holder: object
    first: dict[str, str] | None
    last: dict[str, str]
    changes: Counter[str] = field(default_factory=Counter)

    def restless(self, now: dict[str, str]) -> bool:
        """Whether it differs from how runs left it only where they keep changing it, as a direct call would."""
        differing = _differing(self.last, now)
        return all(self.changes[key] > 1 or (key not in self.last and self.changes[_NEW_KEYS] > 1) for key in differing)


def original(value: object, current: str) -> str:
    """The digest that an object had before library code in a stage changed it, if nothing else has changed it since."""
    _, after, before = _left_as.get(id(value), (None, None, current))
    return before if after == current else current


def record(value: object, before: str, after: str) -> None:
    """Note an object's digests before and after some runs."""
    if after != before:
        _left_as[id(value)] = value, after, original(value, before)


def originals(values: dict[Place, Changeable]) -> dict[str, str]:
    """By label, the digests of changeable values as no run has touched them. What runs have added is left out."""
    found: dict[str, list[str]] = {}
    for place, (label, _, parts) in values.items():
        trail = _trails.get(place)
        untouched = trail.first if trail is not None and trail.restless(parts) else parts
        if untouched is not None:
            found.setdefault(label, []).append(digest(*[f"{key} {part}" for key, part in untouched.items()]))
    return {label: digest(*sorted(digests)) for label, digests in found.items()}


def record_changes(before: dict[Place, Changeable], after: dict[Place, Changeable]) -> None:
    """Note what some runs have done to the changeable values of a node."""
    for place, (_, holder, parts) in after.items():
        first = before[place].parts if place in before else None
        trail = _trails.get(place)
        if trail is None or (first is not None and not trail.restless(first) and trail.last != parts):
            trail = _trails[place] = _Trail(holder, first, first or {})
        trail.changes.update(_differing(trail.last, parts))
        trail.changes[_NEW_KEYS] += bool(parts.keys() - trail.last.keys())
        trail.last = parts


def _differing(one: dict[str, str], other: dict[str, str]) -> list[str]:
    return [key for key in {*one, *other} if one.get(key) != other.get(key)]
