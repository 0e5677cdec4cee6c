"""A library's wrapper around a function: what it changes in itself while it is used is no setting."""

from __future__ import annotations

import contextlib
import functools
import inspect
import sys
from collections.abc import Mapping
from types import FunctionType
from typing import Any

from flowbo.fingerprints.listing import argument_names
from flowbo.fingerprints.working_state import WorkingState

_MOST_FUNCTIONS = 40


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
    """Without those that `functools.wraps` copied from the function inside, which count there if they count at all."""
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
