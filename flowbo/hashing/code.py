"""Digests of functions and classes, followed through everything of the user's that they use."""

from __future__ import annotations

import dataclasses
import enum
import inspect
from collections.abc import Callable, Iterable, Iterator
from functools import _lru_cache_wrapper, cached_property, partial, partialmethod, singledispatchmethod
from types import BuiltinFunctionType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

from flowbo.hashing import side_effects
from flowbo.hashing.digests import digest
from flowbo.hashing.generators import declared_seeds, global_generator_name, is_generator
from flowbo.hashing.listing import body_digest, signature_digest
from flowbo.hashing.origins import public_name
from flowbo.hashing.sources import FunctionSource, source_of
from flowbo.hashing.states import Watched, original_digest
from flowbo.hashing.traversal import is_dunder
from flowbo.hashing.usage import MISSING, Access, Found, Library, look_up, usage_of
from flowbo.hashing.values import WORKING_STATE, Context, ValueHasher
from flowbo.hashing.working_state import WrapperState, is_importable, own_attributes

_BOOKKEEPING = ("_abc_impl", "_is_protocol", "_is_runtime_protocol")
_PYDANTIC_SETTINGS = ("annotation", "default", "default_factory", "alias", "validation_alias", "metadata", "exclude")
_ATTRS_SETTINGS = ("name", "default", "converter", "validator", "init", "eq", "kw_only", "alias")


class CodeHasher(ValueHasher):
    """Hashes the code, a setting or an input of the node `owner`, and notes on the way what it is made of."""

    def __init__(self, context: Context, project: str, owner: str = "") -> None:
        super().__init__(context, project)
        self.is_own, self.owner = context.is_own, owner
        self.parts: dict[str, str] = {}
        self.sources: dict[str, FunctionSource] = {}
        self.libraries: set[str] = set()
        self.classes: list[type] = []
        self.modules: set[str] = set()
        self.named: set[str] = set()
        self.functions: list[FunctionType] = []
        self.settings: list[tuple[object, str]] = []
        self.watched: dict[str, Watched] = {}
        self.caches: list[Any] = []
        self._node_functions: list[object] = []
        self._wrappers = WrapperState()

    def node(self, function: Any) -> str:
        """The digest of a node's function.

        A node's defaults and keywords are left out: they are arguments, which keys hold by value.
        """
        if isinstance(function, partial):
            bound = [self.setting(value, f"argument {index + 1}") for index, value in enumerate(function.args)]
            return digest(self.node(function.func), *bound)
        inner = inspect.unwrap(function)
        self._node_functions += [function, inner, getattr(inner, "__func__", None)]
        result = self.setting(function, "its object")
        if isinstance(function, MethodType) or not inspect.isroutine(function):
            self._note("its object", self.value(getattr(function, "__self__", function)))
        return result

    def setting(self, value: object, label: str) -> str:
        """The digest of a captured value, as it was before any stage changed it."""
        models, ignored = self.models, len(self.ignored)
        current = self.value(value)
        self.note_name(value, is_direct=True)
        if isinstance(value, FunctionType | type | ModuleType | str | int | float) or self.skim:
            return current
        self.settings.append((value, current))
        current = side_effects.original(value, current)
        return (
            self.watch(value, label, current, self.ignored[ignored:])
            if self.models > models
            else self._as_watched(value, current)
        )

    def watch(self, value: object, label: str, current: str, ignored: Iterable[str] = ()) -> str:
        """Note an object that runs may change, and give the digest for which its present state stands."""
        watched = Watched(f"{self.owner} {label}", value, self.captured, frozenset(ignored), current)
        original = original_digest(watched, self)
        self.watched.setdefault(label, watched._replace(digest=original))
        return original

    def stamp(self, value: object) -> str:
        """The digest of the user's code that a string names. It is empty where the text alone counts."""
        if type(value) is not str or self.skim or self._is_in_bulk or ("." not in value and ":" not in value):
            return ""
        if (stamp := self.context.stamp(value)) is not None:
            self.named.add(value)
        return stamp or ""

    def _text(self, text: str) -> str:
        if text in self.context.passing:
            return self.context.memory.mask(self.context.passing[text], super()._text(text))
        result, stamp = super()._text(text), self.stamp(text)
        return digest(result, stamp) if stamp else result

    def earlier(self) -> CodeHasher:
        """A hasher that starts where this one is, and gives the digests of the first release of format 2."""
        hasher = CodeHasher(self.context, self.project, self.owner)
        hasher.captured, hasher.is_earlier, hasher._open = self.captured, True, dict(self._open)
        return hasher

    def _adopted(self, value: object, current: str) -> str:
        if self.skim:
            return current
        return self.context.adopt(type(value).__name__, current, lambda: self.earlier()._compound(value))

    def _as_watched(self, value: object, current: str) -> str:
        """The digest that stands for an object which is already watched, or else its `current` one.

        An object that is met a second time is not walked again.
        """
        return next((watched.digest for watched in self.watched.values() if watched.value is value), current)

    def _is_state(self, holder: object, *key: object) -> bool:
        return self.captured and (self.context.state.holds(holder, *key) or self._wrappers.holds(holder, *key))

    def _code(self, value: Any) -> str | None:
        outer, self.captured = self.captured, True
        try:
            return self._dispatch(value, outer)
        finally:
            self.captured = outer

    def _dispatch(self, value: Any, captured: bool) -> str | None:
        if isinstance(value, FunctionType) and self.is_own(value.__globals__.get("__name__")):
            return self._own_function(value)
        if isinstance(value, type):
            # flowbo's own classes that occur in keys keep their digest, however their methods change.
            if stored := vars(value).get("_flowbo_digest"):
                return str(stored)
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
        if isinstance(value, singledispatchmethod):
            return self.value(value.dispatcher)
        if inspect.ismemberdescriptor(value) or inspect.isgetsetdescriptor(value):
            return "slot"
        is_wrapper = "__wrapped__" in getattr(value, "__dict__", ()) and not isinstance(value, MethodType | partial)
        if isinstance(value, FunctionType) or (is_wrapper and not self.is_own(type(value).__module__)):
            return self._library_callable(value)
        self.captured = captured
        if isinstance(value, MethodType):
            return self._parts("method", [("", value.__self__)], [value.__func__])
        if isinstance(value, partial | partialmethod):
            return self._parts("partial", [(".args", value.args), (".keywords", value.keywords)], [value.func])
        return None

    def _own_function(self, function: FunctionType) -> str:
        code = function.__code__
        self.functions.append(function)
        self.modules.add(function.__globals__.get("__name__", ""))
        name = code.co_qualname.rpartition("<locals>.")[2]
        is_node = any(function is node_function for node_function in self._node_functions)
        if self.skim:
            for constant in _constants(code):
                self.note_name(constant, is_direct=True)
            if "." not in name and not is_node:
                self.context.state.note_call(function)
        label = "its code" if is_node else f"helper {name!r}"
        own = [] if self.skim else [self._body(function, label)]
        if not is_node:
            defaults = [*(function.__defaults__ or ()), *dict(sorted((function.__kwdefaults__ or {}).items())).values()]
            own += [signature_digest(code), *sorted(function.__kwdefaults__ or ())]
            own += [self.setting(value, f"default {index} of {name}") for index, value in enumerate(defaults)]
        self._note(label, digest(*own))
        attributes = {key: item for key, item in own_attributes(function, vars(function)).items() if not is_dunder(key)}
        named = sorted(set(filter(None, map(self.stamp, _constants(code)))))
        return digest(*own, *sorted(self._items(function, attributes)), *self._reads(function), *named)

    def _body(self, function: FunctionType, label: str) -> str:
        """The digest of a function's body: of its syntax, which outlasts an upgrade of Python, or else its bytecode."""
        bytecode, source = body_digest(function.__code__), source_of(function)
        bodies = self.context.memory.bodies
        if source is not None:
            self.sources.setdefault(label, source)
            if bodies.get(bytecode) != bytecode:
                bodies[bytecode] = source.digest
        return bodies.setdefault(bytecode, bytecode)

    def _reads(self, function: FunctionType) -> list[str]:
        """Versions of Python differ in how often they show a read, and in whether they show a part of one."""
        found: dict[Access, Found] = {}
        code = function.__code__
        implied = [Access("variable", "__class__")] if "__class__" in code.co_freevars else []  # By `super()`.
        for access in (*usage_of(code).reads, *implied):
            if access.scope != "global" or access.name not in ("__name__", "__doc__"):
                result = look_up(access, function, {}, self.is_own)
                found[dataclasses.replace(access, steps=access.steps[: len(access.steps) - len(result.rest)])] = result
        wholes = {(access.name, access.steps) for access in found if not isinstance(found[access].value, ModuleType)}
        reads = [
            self._read(access, result, function)
            for access, result in found.items()
            if not any((access.name, access.steps[:length]) in wholes for length in range(len(access.steps)))
        ]
        return sorted(set(filter(None, reads)))

    def _read(self, access: Access, found: Found, function: FunctionType) -> str | None:
        value, label = found.value, f"value {str(access)!r}"
        if value is MISSING:
            return None
        if any(self._is_state(*place) for place in found.places):
            self._note_changeable(repr(str(access)), value, *found.places[-1], is_known=True)
            return None
        if access.scope == "global" and not access.steps and is_generator(value) and not global_generator_name(value):
            seeded = self._seed(value, declared_seeds(access.name, function, self.is_own))
            self.settings.append((value, seeded))
            result = side_effects.original(value, seeded)
        else:
            result = self.setting(value, label)
        if result == WORKING_STATE:
            return None
        is_code = isinstance(value, FunctionType | type)
        if not isinstance(value, ModuleType | Library) and not (is_code and self.is_own(value.__module__)):
            self._note(label, result)
        return digest(str(access), result)

    def _library_callable(self, value: Any) -> str:
        """The digest of a library's callable: its name, and if the library made it for the user, its settings too."""
        if not self.is_own(getattr(value, "__module__", None)) and is_importable(value):
            return self._named(value)
        if isinstance(value, _lru_cache_wrapper):
            self.caches.append(value)
            return self.value(value.__wrapped__)
        # A wrapper takes on the attributes of what it wraps, so they alone do not tell who made it.
        home = value.__globals__.get("__name__", "") if isinstance(value, FunctionType) else ""
        if home == "functools" and hasattr(value, "registry"):  # The overloads of a singledispatch function.
            return self.value((value.__wrapped__, value.registry))
        if home.startswith("torch._dynamo") and hasattr(value, "_torchdynamo_orig_callable"):
            return self.value(("compiled", value._torchdynamo_orig_callable))
        self._wrappers.note(value)
        if isinstance(value, FunctionType):
            maker = value.__code__.co_qualname.partition(".<locals>")[0]
            name = self._library(home, maker)
            if "<locals>" not in value.__code__.co_qualname and not hasattr(value, "__wrapped__"):
                return name
            cells = {
                key: look_up(Access("variable", key), value, {}, self.is_own) for key in value.__code__.co_freevars
            }
            kept = {key: cell.value for key, cell in cells.items() if not self._is_state(*cell.places[0])}
            head = self.value((name, value.__code__.co_name, value.__defaults__, getattr(value, "__wrapped__", None)))
            result = self._mapping(head, kept, {key: item for key, item in kept.items() if item is not MISSING}, ".{}")
        else:
            state = value.__getstate__() if type(value).__getstate__ is not object.__getstate__ else vars(value)
            settings = own_attributes(value, state if isinstance(state, dict) else vars(value))
            result = self._attributes(self.value((type(value), value.__wrapped__)), value, settings)
        if hasattr(value, "__wrapped__"):
            wrapped = self.value(value.__wrapped__)
            parts = [pair for pair in self.context.inside.get(result, []) if pair[1] != wrapped]
            settings_digest = digest(*[part for _, part in parts])
            self.context.inside[settings_digest] = parts
            self._note(f"decorator of {getattr(value, '__name__', 'a function')!r}", settings_digest)
        return result

    def _own_class(self, kind: type) -> str:
        self.classes.append(kind)
        self.modules.add(kind.__module__)
        members = declared_members(kind, self.is_own)
        data = {name: member for name, member in members.items() if not hasattr(type(member), "__get__")}
        declared = self._mapping(self.value(kind.__bases__), kind, data, ".{}")
        self._note(f"class {kind.__name__!r}", declared)
        methods = {name: member for name, member in members.items() if name not in data}
        return digest(kind.__name__, declared, *self._items(kind, methods))

    def _module(self, module: ModuleType) -> str:
        if not self.is_own(module.__name__):
            return self._library(module.__name__, "")
        self.modules.add(module.__name__)
        members = {name: member for name, member in sorted(vars(module).items()) if not is_dunder(name)}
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


def _constants(code: CodeType) -> Iterator[object]:
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _constants(constant)
        else:
            yield from constant if isinstance(constant, tuple) else [constant]


def declared_members(kind: type, is_own: Callable[[str | None], bool]) -> dict[str, object]:
    own = vars(kind)
    members = {name: member for name, member in sorted(own.items()) if _is_declared(name, member, is_own)}
    if isinstance(kind, enum.EnumType):
        members = {name: member for name, member in members.items() if _is_written(member, is_own)}
        members["members"] = [(name, member.value) for name, member in own["_member_map_"].items()]
    if issubclass(kind, tuple) and "_fields" in own:
        generated = (*own["_fields"], "_make", "_replace", "_asdict")
        members = {name: member for name, member in members.items() if name not in generated}
    if "__dataclass_fields__" in own:
        options = own["__dataclass_params__"]
        members["dataclass"] = (options.init, options.eq, options.order, options.frozen, options.unsafe_hash)
        members["fields"] = [_dataclass_field(field) for field in own["__dataclass_fields__"].values()]
    if "__attrs_attrs__" in own:
        members["fields"] = [_settings(field, _ATTRS_SETTINGS) for field in own["__attrs_attrs__"]]
    if "__pydantic_fields__" in own:
        fields = own["__pydantic_fields__"].items()
        members["fields"] = [(name, _settings(field, _PYDANTIC_SETTINGS)) for name, field in fields]
        private = own.get("__private_attributes__", {}).items()
        members["private"] = {name: (field.default, field.default_factory) for name, field in private}
        members["validators"] = _validators(own.get("__pydantic_decorators__"))
        members["model_post_init"] = inspect.unwrap(own["model_post_init"]) if "model_post_init" in own else None
    return members


def _is_declared(name: str, member: object, is_own: Callable[[str | None], bool]) -> bool:
    if name in _BOOKKEEPING or name.startswith("__annotate") or inspect.ismemberdescriptor(member):
        return False
    if not is_dunder(name):
        return True
    return _is_written(member, is_own) or (name == "__call__" and callable(member))


def _is_written(member: Any, is_own: Callable[[str | None], bool]) -> bool:
    """Whether a member is a method or a property of the user's, however it was decorated."""
    for attribute in ("__func__", "fget", "func"):
        if hasattr(type(member), "__get__"):
            member = getattr(member, attribute, member)
    function = inspect.unwrap(member) if callable(member) else None
    if not isinstance(function, FunctionType):
        return False
    code, module = function.__code__, str(function.__globals__.get("__name__"))
    is_generated = "__create_fn__" in code.co_qualname or code.co_filename.startswith("<attrs generated")
    return is_own(module) and not is_generated and not module.startswith("namedtuple_")


def _dataclass_field(field: dataclasses.Field[object]) -> tuple[object, ...]:
    values = [value for value in (field.default, field.default_factory) if value is not dataclasses.MISSING]
    return field.name, values, field.init, field.compare, field.kw_only is True, field.metadata


def _settings(field: object, names: tuple[str, ...]) -> list[object]:
    return [getattr(field, name, None) for name in names]


def _validators(decorators: Any) -> list[object]:
    """Which fields each of a pydantic model's validators applies to, and when."""
    kinds = ("field_validators", "model_validators", "field_serializers")
    found = [item for kind in kinds for item in getattr(decorators, kind, {}).items()]
    return [(name, _settings(decorator.info, ("fields", "mode"))) for name, decorator in found]
