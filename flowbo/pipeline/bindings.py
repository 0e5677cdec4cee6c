"""How outputs, inputs and parameters reach arguments that are not named after them."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Mapping, MutableMapping, Sequence
from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from flowbo.errors import PipelineError
from flowbo.fingerprints.traversal import Versioned
from flowbo.pipeline.problems import suggestion


class Feed(NamedTuple):
    """A parent or an input. Of a parent it may be the `output` among its `outputs`, and then a branch of that."""

    source: str
    output: str | None = None
    outputs: tuple[str, ...] = ()
    path: tuple[str, ...] = ()

    def take(self, value: object) -> object:
        if self.output is not None:
            if not (parts := named_parts(value, self.outputs)):
                raise PipelineError(f"What {self.source}() returned does not fit its outputs, {list(self.outputs)}.")
            value = parts[self.output]
        return branch(value, self.path, self.output or self.source)


@dataclass(frozen=True)
class Binding:
    """`feeds` are by argument. `hidden` are their sources that no argument takes as they are.

    `keys` are the parameters that tune something inside an argument.
    """

    feeds: Mapping[str, Feed] = field(default_factory=dict)
    hidden: frozenset[str] = frozenset()
    keys: tuple[str, ...] = ()

    def arguments(self, loaded: Mapping[str, object]) -> dict[str, object]:
        """From parents, inputs and parameters by their own names, to what the function is called with."""
        arguments = {name: value for name, value in loaded.items() if name not in (*self.hidden, *self.keys)}
        arguments |= {name: feed.take(loaded[feed.source]) for name, feed in self.feeds.items()}
        for key in (key for key in self.keys if key in loaded):
            name, *path = key.split(".")
            arguments[name] = with_value(arguments.get(name), path, loaded[key], name)
        return arguments

    def __str__(self) -> str:
        """All that decides what an argument gets, for the node's fingerprint."""
        places = {name: feed.outputs.index(feed.output) if feed.output else None for name, feed in self.feeds.items()}
        return ascii(
            sorted((name, feed.source, feed.output, places[name], feed.path) for name, feed in self.feeds.items())
        )


class Inputs(Mapping[str, object]):
    """A study's inputs. A dotted name is a branch of one, read afresh in case the whole has been edited."""

    def __init__(self, given: Mapping[str, object]) -> None:
        self._given = given

    def __getitem__(self, name: str) -> object:
        if (root := root_of(name, self._given)) is None:
            raise KeyError(name)
        value, path = self._given[root], name[len(root) :].split(".")[1:]
        if isinstance(value, Versioned) and path:
            return Versioned(branch(value.value, path, root), value.version)
        return branch(value, path, root)

    def __iter__(self) -> Iterator[str]:
        return iter(self._given)

    def __len__(self) -> int:
        return len(self._given)


def root_of(dotted: str, names: Any) -> str | None:
    """The longest of the names that a dotted name starts with."""
    parts = dotted.split(".")
    return next((root for count in range(len(parts), 0, -1) if (root := ".".join(parts[:count])) in names), None)


def named_parts(value: Any, names: tuple[str, ...]) -> dict[str, object]:
    """The parts of a returned tuple or dict, or nothing if it does not fit. One name may also stand for the whole."""
    if isinstance(value, Mapping) and all(name in value for name in names):
        return {name: value[name] for name in names}
    if (isinstance(value, tuple) or (isinstance(value, list) and len(names) > 1)) and len(value) == len(names):
        return dict(zip(names, value, strict=True))
    return {names[0]: value} if len(names) == 1 else {}


def branch(value: Any, path: Sequence[str], name: str) -> object:
    """Raises PipelineError if there is none. `name` is what the user calls the value."""
    for part in path:
        key = _key(value, part)
        try:
            value = getattr(value, part) if key is None else value[key]
        except (LookupError, AttributeError):
            near = suggestion(part, keys_of(value)) or f" It has {keys_of(value)[:12]}."
            raise PipelineError(f"{name!r} has no {part!r}.{near}") from None
        name += f".{part}"
    return value


def keys_of(value: object) -> list[str]:
    return [str(key) for key in (value if isinstance(value, Mapping) else dir(value)) if not str(key).startswith("_")]


def with_value(whole: Any, path: Sequence[str], value: object, name: str) -> object:
    """A copy with one branch replaced. A dict may gain a key."""
    if not path:
        return value
    whole, part = {} if whole is None else whole, path[0]
    key = _key(whole, part)
    is_new = isinstance(whole, Mapping) and key not in whole
    value = with_value(None if is_new else branch(whole, [part], name), path[1:], value, f"{name}.{part}")
    if dataclasses.is_dataclass(whole) and any(item.name == part and item.init for item in dataclasses.fields(whole)):
        return dataclasses.replace(whole, **{part: value})  # type: ignore[type-var]
    if isinstance(whole, tuple):
        items = [*whole[: key or 0], value, *whole[(key or 0) + 1 :]]
        return whole._replace(**{part: value}) if key is None else tuple(items)  # type: ignore[attr-defined]
    if type(whole) is dict or (isinstance(whole, Mapping) and not isinstance(whole, MutableMapping)):
        return {**whole, key: value}
    copy = deepcopy(whole)
    if key is not None:
        copy[key] = value
        return copy
    with suppress(Exception):
        setattr(copy, part, value)
        return copy
    object.__setattr__(copy, part, value)  # It is frozen, but this copy is nobody else's.
    return copy


def _key(value: object, part: str) -> Any:
    """What to index the value with, or None if the part is an attribute."""
    if isinstance(value, Mapping):
        return int(part) if part.isdecimal() and part not in value and int(part) in value else part
    return int(part) if isinstance(value, Sequence) and part.isdecimal() else None
