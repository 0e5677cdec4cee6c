"""Reads and replaces the branches of a config of any kind."""

from __future__ import annotations

import dataclasses
import sys
from collections.abc import Callable, Mapping, MutableMapping, Sequence
from contextlib import nullcontext, suppress
from copy import deepcopy
from typing import Any, TypeAlias

from flowbo.errors import PipelineError, suggestion
from flowbo.fingerprints.interpolations import is_omegaconf

KeyPath: TypeAlias = tuple[str, ...]


class Unset(PipelineError):
    """A key of an OmegaConf config is `???`, or its interpolation cannot be resolved."""


def branch(value: Any, path: Sequence[str], name: str) -> object:
    """Raises PipelineError if there is none. `name` is what the user calls the value."""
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


def keys_of(value: object) -> list[str]:
    return [str(key) for key in (value if isinstance(value, Mapping) else dir(value)) if not str(key).startswith("_")]


def key_for(value: object, part: str) -> Any:
    """What to index the value with, or None if the part is an attribute."""
    if isinstance(value, Mapping):
        return int(part) if part.isdecimal() and part not in value and int(part) in list(value) else part
    return int(part) if isinstance(value, Sequence) and part.isdecimal() else None


def is_within(path: KeyPath, other: KeyPath) -> bool:
    return path[: len(other)] == other


def overlap(path: KeyPath, other: KeyPath) -> bool:
    return is_within(path, other) or is_within(other, path)


def omegaconf_on(value: object, path: KeyPath) -> tuple[Any, KeyPath] | None:
    """The first OmegaConf container on the way to a key, and the rest of that way."""
    with suppress(PipelineError):
        for index, part in enumerate(path):
            if is_omegaconf(value):
                return value, path[index:]
            value = branch(value, [part], "")
    return None


def attached_copy(value: Any) -> Any:
    """A copy. A branch of an OmegaConf config gets copies of its ancestors too, so that interpolations lead to it."""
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
    """A copy with one branch replaced. A dict may gain a key."""
    if not path:
        return value
    whole, part = {} if whole is None else whole, path[0]
    key = key_for(whole, part)
    if len(path) > 1:
        inner = None if isinstance(whole, Mapping) and key not in whole else branch(whole, [part], name)
        value = with_value(inner, path[1:], value, f"{name}.{part}", deepcopy if is_omegaconf(whole) else copied)
    elif not isinstance(whole, Mapping) and not is_omegaconf(whole):
        branch(whole, [part], name)
    if dataclasses.is_dataclass(whole) and any(item.name == part and item.init for item in dataclasses.fields(whole)):
        return dataclasses.replace(whole, **{part: value})  # type: ignore[type-var]
    if isinstance(whole, tuple):
        items = [*whole[: key or 0], value, *whole[(key or 0) + 1 :]]
        return whole._replace(**{part: value}) if key is None else tuple(items)  # type: ignore[attr-defined]
    if type(whole) is dict or (isinstance(whole, Mapping) and not isinstance(whole, MutableMapping)):
        return {**whole, key: value}
    copy = copied(whole)
    if key is not None:
        with _unlocked(copy):
            copy[key] = value
        return copy
    with suppress(Exception):
        setattr(copy, part, value)
        return copy
    object.__setattr__(copy, part, value)  # It is frozen, but this copy is nobody else's.
    return copy


def _unlocked(value: object) -> Any:
    if not is_omegaconf(value):
        return nullcontext()
    return sys.modules["omegaconf"].flag_override(value, ["readonly", "struct"], False)
