"""Reads and replaces the branches of a config of any kind. A *path* is the parts of a dotted key."""

from __future__ import annotations

import dataclasses
import inspect
import sys
from collections.abc import Callable, Mapping, MutableMapping, Sequence
from contextlib import nullcontext, suppress
from copy import deepcopy
from typing import Any, TypeAlias

from flowbo.errors import PipelineError, suggestion
from flowbo.hashing.interpolations import is_omegaconf

KeyPath: TypeAlias = tuple[str, ...]


class Unset(PipelineError):
    """A key of an OmegaConf config is `???`, or its interpolation cannot be resolved."""


def branch(value: Any, path: Sequence[str], name: str) -> object:
    """Return what lies at a path in a value. `name` is what messages call the value.

    Raises:
        Unset: A key on the path is there, but OmegaConf has no value for it.
        PipelineError: There is no such branch.
    """
    for part in path:
        key = key_for(value, part)
        try:
            value = getattr(value, part) if key is None else value[key]
        except (LookupError, AttributeError):
            near = suggestion(part, keys_of(value)) or f" It has {keys_of(value)[:12]}."
            raise PipelineError(f"{name!r} has no {part!r}.{near}") from None
        except Exception as error:
            if not is_omegaconf(value):
                raise
            cause = str(error).partition("\n")[0]
            raise Unset(f"'{name}.{part}' has no value ({cause}). Set it, or tune it with flowbo.Config.") from None
        name += f".{part}"
    return value


def lacks(value: Any, path: Sequence[str]) -> bool:
    """Return whether there is no such branch in a value. One that has no value yet is there."""
    try:
        branch(value, path, "")
    except PipelineError as error:
        return not isinstance(error, Unset)
    return False


def keys_of(value: object) -> list[str]:
    """Return the keys of a mapping, or the attributes of any other value, less the private ones."""
    return [str(key) for key in (value if isinstance(value, Mapping) else dir(value)) if not str(key).startswith("_")]


def key_for(value: object, part: str) -> Any:
    """Return what to index a value with for one part of a path, or None if that part is an attribute."""
    if isinstance(value, Mapping):
        is_number = part.isdecimal() and part not in value and int(part) in list(value)
        return int(part) if is_number else part
    return int(part) if isinstance(value, Sequence) and part.isdecimal() else None


def is_within(path: KeyPath, other: KeyPath) -> bool:
    """Return whether a path is the other one, or leads into it."""
    return path[: len(other)] == other


def overlap(path: KeyPath, other: KeyPath) -> bool:
    """Return whether one of two paths lies within the other."""
    return is_within(path, other) or is_within(other, path)


def annotation_at(whole: object, path: KeyPath) -> object:
    """Return the type that the class which holds a key declares for it, or None."""
    with suppress(Exception):
        holder: Any = branch(whole, path[:-1], "")
        kind = holder._metadata.object_type if is_omegaconf(holder) else type(holder)
        hints = {key: hint for base in kind.__mro__[::-1] for key, hint in inspect.get_annotations(base).items()}
        return hints.get(path[-1])
    return None


def attached_copy(value: Any) -> Any:
    """Return a deep copy. A branch of an OmegaConf config gets copies of its ancestors, so interpolations find it."""
    copy = deepcopy(value)
    if is_omegaconf(value) and is_omegaconf(value._get_parent()) and value._key() is not None:
        parent = attached_copy(value._get_parent())
        with suppress(LookupError, TypeError):  # It has been taken out of its parent.
            parent._value()[value._key()] = copy
            copy._set_parent(parent)
    return copy


def with_value(
    whole: Any, path: Sequence[str], value: object, name: str, copied: Callable[[Any], Any] = attached_copy
) -> Any:
    """Return a copy of a config with the branch at a path replaced. A mapping may gain a key.

    `name` is what messages call the config, and `copied` copies an object that has to be changed in place.

    Raises:
        PipelineError: Something else than a mapping lacks a part of the path.
    """
    if not path:
        return value
    if whole is None:
        whole = {}
    part, rest = path[0], path[1:]
    key = key_for(whole, part)
    if rest:
        inner = None if isinstance(whole, Mapping) and key not in whole else branch(whole, [part], name)
        value = with_value(inner, rest, value, f"{name}.{part}", deepcopy if is_omegaconf(whole) else copied)
    elif not isinstance(whole, Mapping) and not is_omegaconf(whole):
        branch(whole, [part], name)  # This raises if there is no such part.
    if dataclasses.is_dataclass(whole) and any(item.name == part and item.init for item in dataclasses.fields(whole)):
        return dataclasses.replace(whole, **{part: value})  # type: ignore[type-var]
    if isinstance(whole, tuple):
        if key is None:
            return whole._replace(**{part: value})  # type: ignore[attr-defined]
        return (*whole[:key], value, *whole[key + 1 :])
    if type(whole) is dict or (isinstance(whole, Mapping) and not isinstance(whole, MutableMapping)):
        return {**whole, key: value}
    copy = copied(whole)
    if key is not None:
        with _unlocked(copy):
            copy[key] = value
        return copy
    try:
        setattr(copy, part, value)
    except Exception:  # It is frozen, but this copy is nobody else's.
        object.__setattr__(copy, part, value)
    return copy


def _unlocked(value: object) -> Any:
    if not is_omegaconf(value):
        return nullcontext()
    return sys.modules["omegaconf"].flag_override(value, ["readonly", "struct"], False)
