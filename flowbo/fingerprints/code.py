"""Digests of functions and classes, followed through everything of the user's that they use."""

from __future__ import annotations

import dataclasses
import inspect
from collections.abc import Callable
from functools import cached_property, partial, partialmethod
from types import BuiltinFunctionType, FunctionType, MethodType, ModuleType
from typing import Any

from flowbo.fingerprints import side_effects
from flowbo.fingerprints.digests import digest
from flowbo.fingerprints.listing import body_digest, signature_digest
from flowbo.fingerprints.lookup import MISSING, Library, look_up
from flowbo.fingerprints.origins import public_name
from flowbo.fingerprints.usage import Access, usage_of
from flowbo.fingerprints.values import ValueHasher
from flowbo.fingerprints.working_state import WorkingState

_FIELD_TABLES = ("__dataclass_fields__", "__pydantic_fields__")
_CLASS_CACHES = ("_abc_impl", "_value2member_map_", "_unhashable_values_", "_hashable_values_")


class CodeHasher(ValueHasher):
    """Hashes one node, and notes on the way what it is made of."""

    def __init__(self, state: WorkingState, project: str, is_own: Callable[[str | None], bool]) -> None:
        super().__init__(state, project)
        self.is_own = is_own
        self.parts: dict[str, str] = {}
        self.libraries: set[str] = set()
        self.classes: list[type] = []
        self.modules: set[str] = set()
        self.functions: list[FunctionType] = []
        self.watched: list[tuple[object, str]] = []
        self._node_functions: list[object] = []

    def node(self, function: Any) -> str:
        """A node's defaults and keywords are left out: they are arguments, which keys hold by value."""
        if isinstance(function, partial):
            return digest(self.node(function.func), *map(self.setting, function.args))
        inner = inspect.unwrap(function)
        self._node_functions += [function, inner, getattr(inner, "__func__", None)]
        return self.setting(function)

    def setting(self, value: object) -> str:
        """The digest of a captured value, as it was before any stage changed it in this process."""
        current = self.value(value)
        if not isinstance(value, FunctionType | type | ModuleType | str | int | float):
            self.watched.append((value, current))
        return side_effects.original(value, current)

    def _code(self, value: Any) -> str | None:
        outer, self.captured = self.captured, True
        try:
            return self._dispatch(value, outer)
        finally:
            self.captured = outer

    def _dispatch(self, value: Any, captured: bool) -> str | None:
        if isinstance(value, FunctionType):
            own = self.is_own(value.__globals__.get("__name__"))
            return self._own_function(value) if own else self._library_function(value)
        if isinstance(value, type):
            return self._own_class(value) if self.is_own(value.__module__) else self._named(value)
        if isinstance(value, ModuleType):
            return self._module(value)
        if isinstance(value, Library):
            return self._library(value.name, "")
        if isinstance(value, BuiltinFunctionType) and isinstance(value.__self__, ModuleType | None):
            return self._named(value)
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
        self.modules.add(function.__globals__.get("__name__", ""))
        if self.skim and "." not in code.co_qualname.rpartition("<locals>.")[2]:
            self.state.note_call(function)
        own = [body_digest(code)]
        if any(function is node_function for node_function in self._node_functions):
            label = "its code"
        else:
            label = f"helper {code.co_qualname.rpartition('<locals>.')[2]!r}"
            defaults = [*(function.__defaults__ or ()), *sorted((function.__kwdefaults__ or {}).items())]
            own += [signature_digest(code), *map(self.setting, defaults)]
        self._note(label, digest(*own))
        attributes = {name: item for name, item in vars(function).items() if not _is_dunder(name)}
        reads = [self._read(access, function) for access in usage_of(code).reads]
        return digest(*own, *sorted(self._items(function, attributes)), *filter(None, reads))

    def _read(self, access: Access, function: FunctionType) -> str | None:
        if access.scope == "global" and access.name in ("__name__", "__doc__"):
            return None
        found = look_up(access, function, {}, self.is_own)
        if found.value is MISSING or any(self.state.holds(*place) for place in found.places):
            return None
        result = self.setting(found.value)
        if result == "working state":
            return None
        name = str(dataclasses.replace(access, steps=access.steps[: len(access.steps) - len(found.rest)]))
        is_code = isinstance(found.value, FunctionType | type)
        if not isinstance(found.value, ModuleType | Library) and not (is_code and self.is_own(found.value.__module__)):
            self._note(f"value {name!r}", result)
        return digest(name, result)

    def _library_function(self, function: FunctionType) -> str:
        name = self._library(function.__globals__.get("__name__", ""), function.__code__.co_qualname)
        if hasattr(function, "__wrapped__"):
            registry = getattr(function, "registry", None)  # The overloads of a singledispatch function.
            return digest(self.value(function.__wrapped__), self.value(registry), name)
        if "<locals>" not in function.__code__.co_qualname:
            return name
        cells = [Access("variable", variable) for variable in function.__code__.co_freevars]
        return digest(name, *filter(None, [self._read(cell, function) for cell in cells]))

    def _own_class(self, kind: type) -> str:
        self.classes.append(kind)
        self.modules.add(kind.__module__)
        members = {
            name: member
            for name, member in sorted(vars(kind).items())
            if name not in _CLASS_CACHES
            and not name.startswith("__annotate")
            and (not _is_dunder(name) or callable(member) or isinstance(member, classmethod))
        }
        for table in _FIELD_TABLES:
            if isinstance(fields := vars(kind).get(table), dict):
                members[table] = [(name, field.default, field.default_factory) for name, field in fields.items()]
        result = digest(kind.__name__, self.value(kind.__bases__), *self._items(kind, members))
        data = {name: member for name, member in members.items() if not hasattr(type(member), "__get__")}
        self._note(f"class {kind.__name__!r}", digest(*self._items(kind, data)))
        return result

    def _module(self, module: ModuleType) -> str:
        if not self.is_own(module.__name__):
            return self._library(module.__name__, "")
        self.modules.add(module.__name__)
        members = {name: member for name, member in sorted(vars(module).items()) if not _is_dunder(name)}
        return digest("module", *self._items(vars(module), members))

    def _named(self, value: Any) -> str:
        return self._library(value.__module__ or "", value.__qualname__)

    def _library(self, module_name: str, name: str) -> str:
        self.libraries.add(module_name.partition(".")[0])
        return digest("library", public_name(module_name, name))

    def _note(self, label: str, result: str) -> None:
        known = self.parts.setdefault(label, result)
        if known != result:
            self.parts[label] = digest(known, result)


def _is_dunder(name: str) -> bool:
    return name.startswith("__") and name.endswith("__")
