"""The digests of format 1, by which a stored study's runs are recognised. Nothing here may change what it hashes."""

from __future__ import annotations

import contextlib
import copyreg
import dataclasses
import inspect
import re
import sys
from collections import OrderedDict, defaultdict
from collections.abc import Callable, Iterable, Mapping
from functools import cached_property, partial, partialmethod
from pathlib import Path, PurePath
from types import BuiltinFunctionType, FunctionType, MethodType, ModuleType
from typing import Any

from flowbo.hashing.arrays import split_array
from flowbo.hashing.digests import digest, path_digest
from flowbo.hashing.listing import body_digest, signature_digest
from flowbo.hashing.origins import Ownership, is_in_site, project_of, public_name
from flowbo.hashing.traversal import Traversal, Unfingerprintable, is_dunder, is_tool
from flowbo.hashing.usage import MISSING, Access, Library, look_up, usage_of
from flowbo.hashing.working_state import WorkingState

_CLASS_CACHES = ("_abc_impl", "_value2member_map_", "_unhashable_values_", "_hashable_values_")


class Format1Fingerprinter:
    """Gives the digests of a new process, and after `note_side_effects` those of one that has run a stage.

    The two differ for some values that refer to themselves, such as an enum member that is a default.
    """

    def __init__(self, functions: Iterable[Callable[..., object]]) -> None:
        functions = list(functions)
        self._is_own = Ownership(functions, is_in_site)
        self._state = WorkingState(self._is_own)
        self._hashers: list[_Hasher] = []
        self._originals: dict[int, tuple[str, str]] = {}
        for function in functions:
            self._state.note_call(function)
            hasher = self._hasher(function)
            hasher.skim = True
            try:
                hasher.node(function)
            except Exception:  # The node had a version, or format 1 never ran it.
                continue
            self._state.note_methods(hasher.functions)
        self._hashers.clear()

    def code(self, function: Callable[..., object]) -> str:
        return self._hasher(function).node(function)

    def setting(self, value: object, function: Callable[..., object]) -> str:
        return self._hasher(function).setting(value)

    def input(self, value: object, function: Callable[..., object]) -> str:
        hasher = self._hasher(function)
        hasher.captured = False
        return hasher.value(value)

    def content(self, value: object) -> str | None:
        """The digest by which a small output was compared with an earlier one."""
        is_own = Ownership([], is_in_site)
        hasher = _Hasher(WorkingState(is_own), project_of(print), is_own, self._originals)
        hasher.captured = False
        try:
            return hasher.value(value)
        except Exception:
            return None

    def note_side_effects(self) -> bool:
        """Act as if a stage had run, and return whether any digest may now be different."""
        for hasher in self._hashers:
            again = _Hasher(self._state, hasher.project, self._is_own, self._originals)
            for value, before in hasher.watched:
                with contextlib.suppress(Exception):
                    if (after := again.value(value)) != before:
                        self._originals[id(value)] = after, again.original(value, before)
        self._hashers.clear()
        return bool(self._originals)

    def _hasher(self, function: Callable[..., object]) -> _Hasher:
        self._hashers.append(_Hasher(self._state, project_of(function), self._is_own, self._originals))
        return self._hashers[-1]


class _Hasher(Traversal):
    def __init__(
        self, state: WorkingState, project: str, is_own: Ownership, originals: Mapping[int, tuple[str, str]]
    ) -> None:
        super().__init__(project)
        self.state, self.is_own, self._originals = state, is_own, originals
        self.functions: list[FunctionType] = []
        self.watched: list[tuple[object, str]] = []
        self._node_functions: list[object] = []

    def node(self, function: Any) -> str:
        if isinstance(function, partial):
            return digest(self.node(function.func), *map(self.setting, function.args))
        inner = inspect.unwrap(function)
        self._node_functions += [function, inner, getattr(inner, "__func__", None)]
        return self.setting(function)

    def setting(self, value: object) -> str:
        current = self.value(value)
        if not isinstance(value, FunctionType | type | ModuleType | str | int | float):
            self.watched.append((value, current))
        return self.original(value, current)

    def original(self, value: object, current: str) -> str:
        after, before = self._originals.get(id(value), (None, current))
        return before if after == current else current

    def _compound(self, value: Any) -> str:
        if self.captured and (self.state.holds(value) or is_tool(value)):
            return "working state"
        if (plain := self._plain(value)) is not None:
            return plain
        if isinstance(value, PurePath):
            if self.captured or not isinstance(value, Path):
                return digest("path", self._relative(str(value)))
            return "" if self.skim else digest("content", path_digest(value))
        if (split := split_array(value) or _split_pandas(value)) is not None:
            return "" if self.skim else self.value(split())
        outer, self.captured = self.captured, True
        try:
            code = self._code(value, outer)
        finally:
            self.captured = outer
        return code or self._object(value)

    def _items(self, holder: object, items: Mapping[Any, object]) -> list[str]:
        return [
            digest(self.value(key), self.value(item))
            for key, item in list(items.items())
            if not (self.captured and self.state.holds(holder, key))
        ]

    def _object(self, value: Any) -> str:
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
            return digest("unseen", name)
        if isinstance(recipe, str):
            return digest(self.value(kind), recipe)
        _, arguments, state, members, pairs = (*recipe, None, None, None)[:5]
        if type(state) is dict:
            kept = {
                name: item
                for name, item in state.items()
                if name != "_sklearn_version" and not isinstance(getattr(kind, str(name), None), cached_property)
            }
            state = sorted(self._items(value, kept))
        return self.value((kind, arguments, state, list(members or ()), list(pairs or ())))

    def _code(self, value: Any, captured: bool) -> str | None:
        if isinstance(value, FunctionType):
            own = self.is_own(value.__globals__.get("__name__"))
            return self._own_function(value) if own else self._library_function(value)
        is_builtin = isinstance(value, BuiltinFunctionType) and isinstance(value.__self__, ModuleType | None)
        if isinstance(value, type) and self.is_own(value.__module__):
            return self._own_class(value)
        if isinstance(value, type) or is_builtin:
            return _library(value.__module__ or "", value.__qualname__)
        if isinstance(value, ModuleType) and self.is_own(value.__name__):
            members = {name: member for name, member in sorted(vars(value).items()) if not is_dunder(name)}
            return digest("module", *self._items(vars(value), members))
        if isinstance(value, ModuleType | Library):
            return _library(value.name if isinstance(value, Library) else value.__name__, "")
        if isinstance(value, property):
            return self.value((value.fget, value.fset))
        if isinstance(value, cached_property):
            return self.value(value.func)
        if isinstance(value, staticmethod | classmethod):
            return self.value((type(value), value.__func__))
        if inspect.ismemberdescriptor(value) or inspect.isgetsetdescriptor(value):
            return "slot"
        self.captured = captured
        if isinstance(value, MethodType):
            return self.value((value.__func__, value.__self__))
        if isinstance(value, partial | partialmethod):
            return self.value((value.func, value.args, value.keywords))
        if not self.is_own(type(value).__module__) and "__wrapped__" in getattr(value, "__dict__", ()):
            return self.value((type(value), value.__wrapped__))
        return None

    def _own_function(self, function: FunctionType) -> str:
        code = function.__code__
        self.functions.append(function)
        if self.skim and "." not in code.co_qualname.rpartition("<locals>.")[2]:
            self.state.note_call(function)
        own = [body_digest(code)]
        if not any(function is node_function for node_function in self._node_functions):
            defaults = [*(function.__defaults__ or ()), *sorted((function.__kwdefaults__ or {}).items())]
            own += [signature_digest(code), *map(self.setting, defaults)]
        attributes = {name: item for name, item in vars(function).items() if not is_dunder(name)}
        reads = [self._read(access, function) for access in usage_of(code).reads]
        return digest(*own, *sorted(self._items(function, attributes)), *filter(None, reads))

    def _read(self, access: Access, function: FunctionType) -> str | None:
        if access.scope == "global" and access.name in ("__name__", "__doc__"):
            return None
        found = look_up(access, function, {}, self.is_own)
        if found.value is MISSING or any(self.state.holds(*place) for place in found.places):
            return None
        if (result := self.setting(found.value)) == "working state":
            return None
        taken = access.steps[: len(access.steps) - len(found.rest)]
        return digest(str(dataclasses.replace(access, steps=taken)), result)

    def _library_function(self, function: FunctionType) -> str:
        name = _library(function.__globals__.get("__name__", ""), function.__code__.co_qualname)
        if hasattr(function, "__wrapped__"):
            return digest(self.value(function.__wrapped__), self.value(getattr(function, "registry", None)), name)
        if "<locals>" not in function.__code__.co_qualname:
            return name
        cells = [Access("variable", variable) for variable in function.__code__.co_freevars]
        return digest(name, *filter(None, [self._read(cell, function) for cell in cells]))

    def _own_class(self, kind: type) -> str:
        members = {
            name: member
            for name, member in sorted(vars(kind).items())
            if name not in _CLASS_CACHES
            and not name.startswith("__annotate")
            and (not is_dunder(name) or callable(member) or isinstance(member, classmethod))
        }
        for table in ("__dataclass_fields__", "__pydantic_fields__"):
            if isinstance(fields := vars(kind).get(table), dict):
                members[table] = [(name, field.default, field.default_factory) for name, field in fields.items()]
        return digest(kind.__name__, self.value(kind.__bases__), *self._items(kind, members))


def _library(module_name: str, name: str) -> str:
    return digest("library", public_name(module_name, name))


def _split_pandas(value: Any) -> Callable[[], tuple[object, ...]] | None:
    if (pandas := sys.modules.get("pandas")) is None:
        return None
    if isinstance(value, pandas.DataFrame):
        return lambda: ("frame", value.columns, value.index, [item.array for _, item in value.items()], value.attrs)
    if isinstance(value, pandas.Series):
        return lambda: ("series", value.name, value.index, value.array, value.attrs)
    if isinstance(value, pandas.MultiIndex):
        return lambda: ("levels", [value.get_level_values(level) for level in range(value.nlevels)])
    if isinstance(value, pandas.Index):
        return lambda: ("index", value.name, value.array)
    if isinstance(value, pandas.Categorical):
        return lambda: ("categories", value.categories, value.ordered, value.codes)
    if not isinstance(value, pandas.api.extensions.ExtensionArray):
        return None
    if hasattr(value, "asi8"):
        return lambda: ("times", str(value.dtype), value.asi8)
    return lambda: ("column", str(value.dtype), value.isna(), value[~value.isna()].to_numpy())
