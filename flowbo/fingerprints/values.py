"""Digests of data, by content and type."""

from __future__ import annotations

import copyreg
import io
import logging
import os
import re
import sys
from collections import OrderedDict, defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path, PurePath
from types import MappingProxyType
from typing import Any, Generic, TypeVar

import xxhash

from flowbo.errors import UsageError
from flowbo.fingerprints.arrays import is_bulk, split_bulk
from flowbo.fingerprints.digests import digest, path_digest
from flowbo.fingerprints.origins import public_name
from flowbo.fingerprints.working_state import WorkingState

Value = TypeVar("Value")

_SCALARS = frozenset({type(None), bool, int, float, complex})
_TOOL_PACKAGES = frozenset(
    {"_thread", "threading", "queue", "_queue", "multiprocessing", "concurrent", "logging", "random"}
    | {"_random", "tqdm", "rich", "loguru", "filelock", "tempfile", "os"}
)


@dataclass(frozen=True)
class Versioned(Generic[Value]):
    """An input that is known by `version` and not by its content. Stages receive `value` itself."""

    value: Value
    version: str

    def __post_init__(self) -> None:
        if not isinstance(self.version, str):
            raise UsageError(f"A version is a string, such as '2', not {self.version!r}.")


class Unfingerprintable(Exception):
    """A value holds something whose content cannot be read."""


class ValueHasher:
    """Hashes data. Code found inside it goes to `_code`, which a subclass provides.

    An input is hashed whole or not at all, and a path in it stands for the file's content. A value that code
    captures is hashed as far as it is configuration: `captured` is then true.
    """

    def __init__(self, state: WorkingState, project: str) -> None:
        self.state, self.project = state, project
        self.captured = True
        self.skim = False
        self.unseen: set[str] = set()
        self._done: dict[tuple[int, bool], tuple[object, str]] = {}
        self._open: dict[int, int] = {}

    def value(self, value: Any) -> str:
        kind = type(value)
        if kind in _SCALARS:
            return hex(value) if kind is int else repr(value)
        if kind is str:
            return digest("str", self._relative(value) if self.captured else value)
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

    def _code(self, value: object) -> str | None:
        raise NotImplementedError

    def _compound(self, value: Any) -> str:
        kind = type(value)
        if self.captured and (self.state.holds(value) or _is_tool(value)):
            return "working state"
        if kind in (bytes, bytearray):
            return digest(kind.__name__, xxhash.xxh3_128_hexdigest(value))
        if kind in (list, tuple):
            return digest(kind.__name__, *map(self.value, value))
        if kind in (set, frozenset):
            return digest(kind.__name__, *sorted(map(self.value, value)))
        if kind in (dict, MappingProxyType):
            return digest("dict", *sorted(self._items(value, value)))
        if isinstance(value, Versioned):
            return digest("version", value.version)
        if isinstance(value, PurePath):
            return self._path(value)
        if is_bulk(value):
            return "" if self.skim else self.value(split_bulk(value))
        return self._code(value) or self._object(value)

    def _items(self, holder: object, items: Mapping[Any, object]) -> list[str]:
        return [
            digest(self.value(key), self.value(item))
            for key, item in list(items.items())
            if not (self.captured and self.state.holds(holder, key))
        ]

    def _path(self, path: PurePath) -> str:
        if self.captured or not isinstance(path, Path):
            return digest("path", self._relative(str(path)))
        if not path.exists():
            raise Unfingerprintable(f"the path {str(path)!r}, which does not exist")
        try:
            return "" if self.skim else digest("content", path_digest(path))
        except OSError as error:
            raise Unfingerprintable(f"a path that cannot be read ({error})") from error

    def _relative(self, text: str) -> str:
        if text == self.project or text.startswith(self.project + os.sep):
            return "<project>" + text.removeprefix(self.project)
        return text

    def _object(self, value: Any) -> str:
        """Any other object is what pickle would rebuild it from."""
        kind = type(value)
        if isinstance(value, re.Pattern):
            return self.value(("pattern", value.pattern, value.flags))
        if isinstance(value, set | frozenset):
            return self.value((kind, frozenset(value), getattr(value, "__dict__", None)))
        if isinstance(value, dict):
            items = self._items(value, value)
            factory = value.default_factory if isinstance(value, defaultdict) else None
            extras = self.value((kind, factory, getattr(value, "__dict__", None)))
            return digest(extras, *(items if isinstance(value, OrderedDict) else sorted(items)))
        try:
            reducer = copyreg.dispatch_table.get(kind)
            recipe: Any = reducer(value) if reducer else value.__reduce_ex__(4)
        except Exception as error:
            name = public_name(kind.__module__, kind.__qualname__).removeprefix("builtins.")
            if not self.captured:
                raise Unfingerprintable(f"a {name}") from error
            self.unseen.add(name)
            return digest("unseen", name)
        if isinstance(recipe, str):
            return digest(self.value(kind), recipe)
        _, arguments, state, members, pairs = (*recipe, None, None, None)[:5]
        if type(state) is dict:
            kept = {name: item for name, item in state.items() if _is_content(kind, name)}
            state = sorted(self._items(value, kept))
        return self.value((kind, arguments, state, list(members or ()), list(pairs or ())))


def _is_content(kind: type, attribute: object) -> bool:
    is_derived = isinstance(getattr(kind, str(attribute), None), cached_property)
    return attribute != "_sklearn_version" and not is_derived


def _is_tool(value: object) -> bool:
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
