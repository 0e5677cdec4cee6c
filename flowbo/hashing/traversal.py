"""The walk over a value that every hasher shares: scalars, plain containers, and objects that refer to themselves."""

from __future__ import annotations

import io
import logging
import os
import sys
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import lru_cache
from types import MappingProxyType
from typing import Any, Generic, TypeVar

import xxhash

from flowbo.errors import UsageError
from flowbo.hashing.digests import digest

Value = TypeVar("Value")

_SCALARS = frozenset({type(None), bool, int, float, complex})
_SHORT_TEXT = 40
_TOOL_PACKAGES = frozenset(
    {"_thread", "threading", "queue", "_queue", "multiprocessing", "concurrent", "logging", "random"}
    | {"_random", "tqdm", "rich", "loguru", "filelock", "tempfile", "os"}
)


@dataclass(frozen=True)
class Versioned(Generic[Value]):
    """An input that is known by `version` and not by its content. Stages receive `value` itself.

    Args:
        value: Anything, such as a connection or a very large folder.
        version: Text that you change whenever the value's content does.

    Raises:
        UsageError: The version is no string.

    Example:
        >>> import sqlite3
        >>> from flowbo import Study, Versioned, node
        >>> @node(cost=1)
        ... def count(database):
        ...     return database.execute("SELECT 3").fetchone()[0]
        >>> database = sqlite3.connect(":memory:")
        >>> Study([count], direction="maximize", inputs={"database": Versioned(database, "2026-03")}).evaluate({})
        3.0
        >>> database.close()
    """

    value: Value
    version: str

    def __post_init__(self) -> None:
        if not isinstance(self.version, str):
            raise UsageError(f"A version is a string, such as '2', not {self.version!r}.")


def unversioned(given: object) -> Any:
    """What a stage receives for an input."""
    return given.value if isinstance(given, Versioned) else given


class Unfingerprintable(Exception):
    """A value holds something whose content cannot be read."""


class Traversal:
    """Walks a value and gives its digest. Subclasses say how to hash what is not a scalar or a plain container.

    An input is hashed whole or not at all, and a path in it stands for the file's content.

    A value that code captures is hashed as far as it is configuration: `captured` is then true. With `skim` the
    digests are not wanted, only what is met on the way.
    """

    def __init__(self, project: str) -> None:
        self.project = project
        self.captured = True
        self.skim = False
        self._done: dict[tuple[int, bool], tuple[object, str]] = {}
        self._open: dict[int, int] = {}

    def value(self, value: Any) -> str:
        kind = type(value)
        if kind in _SCALARS:
            return hex(value) if kind is int else repr(value)
        if kind is str:
            return self._text(value)
        if id(value) in self._open:
            return f"cycle {len(self._open) - self._open[id(value)]}"
        visit = (id(value), self.captured)
        if visit not in self._done:
            self._open[id(value)] = len(self._open)
            try:
                # The value is kept alive so that its id is not given to another.
                self._done[visit] = value, self._compound(value)
            finally:
                del self._open[id(value)]
        return self._done[visit][1]

    def share(self, other: Traversal, is_shared: Callable[[object], bool]) -> list[object]:
        """Take over some of the digests that another has worked out, and return the values that they belong to."""
        shared = {visit: pair for visit, pair in other._done.items() if is_shared(pair[0])}
        self._done |= shared
        return [value for value, _ in shared.values()]

    def _compound(self, value: Any) -> str:
        raise NotImplementedError

    def _items(self, holder: object, items: Mapping[Any, object]) -> list[str]:
        raise NotImplementedError

    def _text(self, text: str) -> str:
        text = self._relative(text) if self.captured else text
        return _short_text_digest(text) if len(text) < _SHORT_TEXT else digest("str", text)

    def _plain(self, value: Any) -> str | None:
        kind = type(value)
        if kind in (bytes, bytearray):
            return digest(kind.__name__, xxhash.xxh3_128_hexdigest(value))
        if kind in (list, tuple):
            return digest(kind.__name__, *map(self.value, value))
        if kind in (set, frozenset):
            return digest(kind.__name__, *sorted(map(self.value, value)))
        if kind in (dict, MappingProxyType):
            return digest("dict", *sorted(self._items(value, value)))
        return digest("version", value.version) if isinstance(value, Versioned) else None

    def _relative(self, text: str) -> str:
        if text == self.project or text.startswith(self.project + os.sep):
            return "<project>" + text.removeprefix(self.project)
        return text


@lru_cache(maxsize=1024)
def _short_text_digest(text: str) -> str:
    """Keys and the names of attributes come again in every object of their kind."""
    return digest("str", text)


def is_tool(value: object) -> bool:
    """Locks, loggers, streams and random generators are used up or used for effect. They are no settings."""
    if isinstance(value, io.IOBase | logging.Logger | Iterator):
        return True
    module = str(type(value).__module__)
    torch = sys.modules.get("torch")
    return (
        module.partition(".")[0] in _TOOL_PACKAGES
        or module.startswith("numpy.random")
        or (torch is not None and isinstance(value, torch.Generator))
    )


def is_dunder(name: str) -> bool:
    return name.startswith("__") and name.endswith("__")
