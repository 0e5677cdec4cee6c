"""Finds what in a config depends on some of its keys, and what is left of it without them.

A key is taken out of the count by a *mark* in the place of its value. In an OmegaConf config the mark is an
interpolation, so that whatever refers to the key is found too.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from copy import copy, deepcopy
from typing import Any

from flowbo.errors import PipelineError
from flowbo.hashing.fingerprinter import content_digest
from flowbo.hashing.interpolations import IGNORED, TUNED, Reader, is_omegaconf
from flowbo.pipeline.configs.branches import KeyPath, attached_copy, branch, is_within, key_for, overlap, with_value


def masked_branch(
    whole: object, name: str, path: KeyPath, *, ignored: list[KeyPath], tuned: list[KeyPath], own: list[KeyPath]
) -> object:
    """Return the branch of a config at a path, without the values of the keys that do not count.

    Args:
        name: What messages call the config.
        ignored: The paths of the ignored keys, from the config's root.
        tuned: The paths, from the root, of the keys that are set before the branch is taken.
        own: The paths, from the branch, of the keys that are set after it is taken.
    """
    marks = dict.fromkeys(ignored, IGNORED) | dict.fromkeys(tuned, TUNED)
    if any(is_within(path, key) for key in marks):
        return None
    for key in sorted(marks):
        if not any(other != key and is_within(key, other) for other in marks):
            with suppress(Exception):  # It counts, which can only cost a rerun.
                whole = _with_mark(whole, key, marks[key])
    entry = _entry(whole, path)
    if entry is not None and entry._is_interpolation() and Reader().open_parts(entry):
        return Reader().content(entry)  # It has no lasting value.
    value = branch(whole, path, name)
    for key in own:
        with suppress(Exception):  # A config that checks its types takes no None, and counts whole.
            value = with_value(value, key, TUNED if can_be_referred_to(value, key) else None, name)
    return value


def can_be_referred_to(whole: object, key: KeyPath) -> bool:
    """Return whether other keys of a config may refer to a key, as they may within an OmegaConf container."""
    return _container(whole, key) is not None


def may_refer(values: object) -> bool:
    """Return whether some values would refer to other keys, once they are set in a config."""
    return "${" in repr(values)


def referring_to(whole: object, key: KeyPath, paths: Iterable[KeyPath]) -> set[KeyPath]:
    """Return those of some paths whose branches refer to a key outside them, by OmegaConf's interpolations."""
    paths = [path for path in paths if not overlap(path, key)]
    if not paths or not can_be_referred_to(whole, key):
        return set()
    marked, reader = with_value(whole, key, TUNED, ""), Reader()
    return {path for path in paths if (entry := _entry(marked, path)) is not None and TUNED in reader.open_parts(entry)}


def is_referred_to_by_root(value: object, key: KeyPath) -> bool:
    """Return whether a branch of a config refers to one of its own keys by way of the config's root."""
    if (place := _container(value, key)) is None:
        return False
    attached, detached = (with_value(*place, TUNED, "", copied) for copied in (attached_copy, deepcopy))
    return _tuned_entries(Reader(), attached) != _tuned_entries(Reader(), detached)


def differs(before: object, after: object, path: KeyPath) -> bool:
    """Return whether two configs hold different things at a path."""

    def content(whole: object) -> object:
        entry = _entry(whole, path)
        return branch(whole, path, "") if entry is None else Reader().content(entry)

    first, second = content(before), content(after)
    return first is not second and content_digest(first) != content_digest(second)


def _container(value: object, path: KeyPath) -> tuple[Any, KeyPath] | None:
    """Return the first OmegaConf container on a path and the rest of that path, or None if there is none."""
    with suppress(PipelineError):
        for index, part in enumerate(path):
            if is_omegaconf(value):
                return value, path[index:]
            value = branch(value, [part], "")
    return None


def _entry(whole: object, path: KeyPath) -> Any:
    """Return OmegaConf's unresolved entry at a path, or None if the path leads to none."""
    place = _container(whole, path)
    return None if place is None else Reader().find(*place)


def _tuned_entries(reader: Reader, entry: Any) -> object:
    """Return nested lists with the content of each entry that depends on a tuned key, and False for the others."""
    raw = entry._value()
    if is_omegaconf(entry) and isinstance(raw, dict | list):
        return [_tuned_entries(reader, item) for item in (raw.values() if isinstance(raw, dict) else raw)]
    return TUNED in reader.open_parts(entry) and repr(reader.content(entry))


def _with_mark(whole: Any, path: KeyPath, mark: str) -> object:
    """Return a copy of a config with a key marked. Outside OmegaConf, None stands for the mark.

    An ignored key of a mapping is left out, so that it may come and go.
    """
    if is_omegaconf(whole):
        return with_value(whole, path, mark, "")
    part, rest = path[0], path[1:]
    key = key_for(whole, part)
    if isinstance(whole, Mapping) and mark == IGNORED:
        others = {name: item for name, item in whole.items() if name != key}
        return others | {key: _with_mark(whole.get(key) or {}, rest, mark)} if rest else others
    value = _with_mark(branch(whole, [part], ""), rest, mark) if rest else None
    try:
        return with_value(whole, [part], value, "")
    except PipelineError:
        raise
    except Exception:  # It checks its fields.
        if isinstance(whole, Mapping | Sequence):
            raise
        object.__setattr__(twin := copy(whole), part, value)
        return twin
