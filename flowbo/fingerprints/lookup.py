"""Finds the live value behind an access, without running any of the user's properties."""

from __future__ import annotations

import contextlib
import importlib
import importlib.util
import inspect
from collections import Counter, OrderedDict, defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from types import FunctionType, MemberDescriptorType, ModuleType

from flowbo.fingerprints.usage import Access, Step

MISSING = object()
PLAIN_DICTS = (dict, OrderedDict, Counter, defaultdict)


@dataclass(frozen=True)
class Library:
    """Stands for an installed module, which is not imported just to be named."""

    name: str


@dataclass
class Found:
    """How far an access leads. `places` are the (holder, key) pairs passed, and `rest` the steps not taken."""

    value: object
    rest: tuple[Step, ...]
    places: list[tuple[object, object]] = field(default_factory=list)
    owner: object = MISSING


def look_up(
    access: Access, function: FunctionType, bound: Mapping[str, object], is_own: Callable[[str | None], bool]
) -> Found:
    found = _root(access, function, bound, is_own)
    while found.rest and found.value is not MISSING:
        holder, step = found.value, found.rest[0]
        if isinstance(holder, ModuleType) and not is_own(holder.__name__):
            break
        value = _take(holder, step)
        if value is NotImplemented:
            break
        found.places.append((holder_of(holder), step.key))
        found.value, found.rest, found.owner = value, found.rest[1:], holder
    return found


def holder_of(value: object) -> object:
    """A module's attributes and its functions' globals are the same places."""
    return vars(value) if isinstance(value, ModuleType) else value


def _root(
    access: Access, function: FunctionType, bound: Mapping[str, object], is_own: Callable[[str | None], bool]
) -> Found:
    name, steps = access.name, access.steps
    if access.scope == "global":
        return Found(function.__globals__.get(name, MISSING), steps, [(function.__globals__, name)])
    if access.scope == "import":
        return Found(_module(name, function.__globals__.get("__package__"), is_own), steps)
    cells = dict(zip(function.__code__.co_freevars, function.__closure__ or (), strict=True))
    if name not in cells:
        return Found(bound.get(name, MISSING), steps)
    try:
        value = cells[name].cell_contents
    except ValueError:
        value = MISSING
    return Found(value, steps, [(cells[name], None)])


def _module(name: str, package: str | None, is_own: Callable[[str | None], bool]) -> object:
    try:
        name = importlib.util.resolve_name(name, package)
        return importlib.import_module(name) if is_own(name) else Library(name)
    except Exception:
        # The stage meets the same error when it runs, and reports it with the user's traceback.
        return Library(name)


def _take(holder: object, step: Step) -> object:
    """The part that a step names, or NotImplemented where only the whole can be trusted."""
    if step.kind == "item" and type(holder) in PLAIN_DICTS:
        assert isinstance(holder, dict)
        return holder.get(step.key, NotImplemented if isinstance(holder, defaultdict) else MISSING)
    if step.kind != "attribute":
        return NotImplemented
    name = str(step.key)
    if isinstance(holder, ModuleType):
        if name not in vars(holder) and hasattr(holder, "__path__"):
            with contextlib.suppress(Exception):
                importlib.import_module(f"{holder.__name__}.{name}")
        return vars(holder).get(name, NotImplemented if "__getattr__" in vars(holder) else MISSING)
    if isinstance(holder, type):
        return NotImplemented
    declared = inspect.getattr_static(type(holder), name, MISSING)
    if isinstance(declared, MemberDescriptorType) and not isinstance(holder, FunctionType):
        return getattr(holder, name, MISSING)
    if hasattr(type(declared), "__get__"):
        return NotImplemented
    return getattr(holder, "__dict__", {}).get(name, NotImplemented)
