"""The globals and captured values that code changes as it runs, which are kept out of keys.

They are found by reading the stages' own code, and that of a library's wrapper around a function.
"""

from __future__ import annotations

import contextlib
import functools
import inspect
import sys
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from types import FunctionType, MethodType
from typing import Any

from flowbo.hashing.listing import argument_names
from flowbo.hashing.usage import MISSING, Found, Invocation, Selector, holder_of, look_up, usage_of

_WHOLE = object()
_CONTAINERS = (list, dict, set, deque, bytearray)
_CHANGING_METHODS = frozenset(
    {"add", "append", "appendleft", "clear", "discard", "extend", "extendleft", "insert", "move_to_end"}
    | {"pop", "popitem", "popleft", "remove", "setdefault", "subtract", "update"}
)
_MOST_FUNCTIONS = 40


class WorkingState:
    """Holds single keys and attributes where it can, so that settings stored beside a counter still count."""

    def __init__(self, is_own: Callable[[str | None], bool]) -> None:
        self._is_own = is_own
        self._places: dict[tuple[int, object], object] = {}
        self._seen: set[tuple[object, ...]] = set()

    def __bool__(self) -> bool:
        return bool(self._places)

    def copy(self) -> WorkingState:
        twin = WorkingState(self._is_own)
        twin._places, twin._seen = dict(self._places), set(self._seen)
        return twin

    def holds(self, holder: object, key: object = _WHOLE) -> bool:
        return (id(holder), _WHOLE) in self._places or (
            (key is None or type(key) in (str, int)) and (id(holder), key) in self._places
        )

    def note_call(
        self, callee: object, positional: Sequence[object] = (), keywords: Mapping[str, object] | None = None
    ) -> None:
        """Record what a call would change. Arguments that are not known are MISSING."""
        keywords = keywords or {}
        if isinstance(callee, partial):
            self.note_call(callee.func, (*callee.args, *positional), {**callee.keywords, **keywords})
        elif isinstance(callee, MethodType):
            self.note_call(callee.__func__, (callee.__self__, *positional), keywords)
        elif isinstance(callee, FunctionType):
            if self._is_own(callee.__globals__.get("__name__")):
                self._note_function(callee, _bind(callee, positional, keywords))
            if hasattr(callee, "__wrapped__"):
                self.note_call(callee.__wrapped__, positional, keywords)
        elif callable(callee) and not isinstance(callee, type):
            method = _method(callee, "__call__")
            if method is not MISSING:
                self.note_call(method, positional, keywords)

    def note_methods(self, reached: Sequence[FunctionType], but: object = None) -> None:
        """Record what calling the reached methods would change.

        A method counts only if some code may call it. A setter that no stage uses changes nothing.
        """
        mentioned = set().union(*[usage_of(function.__code__).names for function in reached])
        for function in reached:
            if function is not but and (function.__name__ in mentioned or function.__name__.startswith("__")):
                self.note_call(function)

    def _note_function(self, function: FunctionType, bound: dict[str, object]) -> None:
        visit = (function, *[(name, id(value)) for name, value in bound.items()])
        if visit in self._seen:
            return
        self._seen.add(visit)
        usage = usage_of(function.__code__)
        for access in usage.writes:
            self._note_write(look_up(access, function, bound, self._is_own))
        for call in usage.calls:
            self._note_inner_call(call, function, bound)

    def _note_write(self, found: Found) -> None:
        if not found.rest:
            if found.places:
                self._mark(*found.places[-1])
        elif found.value is MISSING:
            return
        elif len(found.rest) == 1:
            step = found.rest[0]
            is_named = step.kind == "attribute" or (step.kind == "item" and isinstance(found.value, dict))
            self._mark(holder_of(found.value), step.key if is_named else _WHOLE)
        else:
            self._mark_container(found.value, found.rest[:-1])

    def _note_inner_call(self, call: Invocation, function: FunctionType, bound: dict[str, object]) -> None:
        found = look_up(call.callee, function, bound, self._is_own)
        callee = found.value
        if found.rest:
            *way, last = found.rest
            if last.kind == "attribute" and last.key in _CHANGING_METHODS:
                self._mark_container(found.value, way)
            callee = _method(callee, str(last.key)) if last.kind == "attribute" and not way else MISSING

        def value_of(access: object) -> object:
            argument = look_up(access, function, bound, self._is_own) if access else None  # type: ignore[arg-type]
            return MISSING if argument is None or argument.rest else argument.value

        keywords = {str(name): value_of(access) for name, access in call.keywords.items()}
        self.note_call(callee, [value_of(access) for access in call.positional], keywords)

    def _mark_container(self, value: object, way: Sequence[Selector]) -> None:
        # Indexing an array or a frame may make a copy, so only plain containers pass a change on.
        if way and way[0].kind == "attribute":
            self._mark_container(inspect.getattr_static(value, str(way[0].key), MISSING), way[1:])
        elif isinstance(value, _CONTAINERS):
            self._mark(value, _WHOLE)

    def _mark(self, holder: object, key: object) -> None:
        self._places[id(holder), key] = holder


def _method(owner: object, name: str) -> object:
    """The bound form of a method written in Python."""
    declared = inspect.getattr_static(owner, name, MISSING)
    if isinstance(declared, FunctionType | classmethod | staticmethod):
        return declared.__get__(*((None, owner) if isinstance(owner, type) else (owner, type(owner))))
    return MISSING


def _bind(function: FunctionType, positional: Sequence[object], keywords: Mapping[str, object]) -> dict[str, object]:
    names = argument_names(function.__code__)[: function.__code__.co_argcount]
    bound = dict(zip(names[::-1], (function.__defaults__ or ())[::-1], strict=False))
    bound.update(function.__kwdefaults__ or {})
    bound.update(zip(names, positional, strict=False))
    bound.update(keywords)
    return bound


class WrapperState:
    """Found by reading the library's code, as working state is found in the user's."""

    def __init__(self) -> None:
        self._states: list[WorkingState] = []

    def note(self, wrapper: Any) -> None:
        module = wrapper.__globals__.get("__name__") if isinstance(wrapper, FunctionType) else type(wrapper).__module__
        package, allowance = str(module).partition(".")[0], iter(range(_MOST_FUNCTIONS))
        helpers = [wrapper, *_cell_values(wrapper)]
        packages = {package} | {str(type(helper).__module__).partition(".")[0] for helper in helpers}
        state = WorkingState(lambda name: str(name).partition(".")[0] in packages and next(allowance, -1) >= 0)
        state.note_call(wrapper)
        for helper in helpers:
            for name in ("__enter__", "__exit__"):
                state.note_call(getattr(type(helper), name, None), [helper])
        self._states.append(state)

    def holds(self, holder: object, *key: object) -> bool:
        if self._states and type(holder) is dict and "__builtins__" in holder and not key:
            return True  # A wrapper may keep its function's globals, which count only as far as they are read.
        return any(state.holds(holder, *key) for state in self._states) and not (key and _is_given(holder, key[0]))


def is_importable(value: Any) -> bool:
    """Whether a callable is the one that its module offers under its name, and so no wrapper made for the user."""
    with contextlib.suppress(AttributeError, KeyError, TypeError):
        found = functools.reduce(inspect.getattr_static, value.__qualname__.split("."), sys.modules[value.__module__])
        return getattr(found, "__func__", found) is value
    return False


def own_attributes(wrapper: object, attributes: Mapping[str, object]) -> dict[str, object]:
    """A wrapper's attributes, without those that `functools.wraps` copied from the function inside it."""
    inner = getattr(getattr(wrapper, "__wrapped__", None), "__dict__", {})
    return {name: item for name, item in attributes.items() if name not in inner or inner[name] is not item}


def _cell_values(wrapper: object) -> list[object]:
    values = []
    for cell in getattr(wrapper, "__closure__", None) or ():
        with contextlib.suppress(ValueError):
            values.append(cell.cell_contents)
    return values


def _is_given(holder: object, attribute: object) -> bool:
    constructor = getattr(type(holder).__init__, "__code__", None)
    return constructor is not None and str(attribute).lstrip("_") in argument_names(constructor)
