"""Remembers objects that stages were seen to change through library code, such as a fitted global model.

No reading of the stages' code reveals such a change. An object that is still as the stages left it keeps the
digest that it had before, so that building the study again reruns nothing.
"""

from __future__ import annotations

_left_as: dict[int, tuple[object, str, str]] = {}


def original(value: object, current: str) -> str:
    _, after, before = _left_as.get(id(value), (None, None, current))
    return before if after == current else current


def record(value: object, before: str, after: str) -> None:
    if after != before:
        _left_as[id(value)] = value, after, original(value, before)
