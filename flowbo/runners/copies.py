"""A run's own copies of the inputs, options and defaults that it receives."""

from __future__ import annotations

from collections.abc import Mapping
from copy import deepcopy
from typing import Any

from flowbo.errors import PipelineError
from flowbo.hashing.generators import global_generators
from flowbo.hashing.traversal import Versioned, unversioned

_CONTAINERS = (list, tuple, set, frozenset)


def own_inputs(inputs: Mapping[str, object]) -> dict[str, object]:
    """Copies that a stage may change. A versioned input that cannot be copied is shared."""
    copies = {}
    for name, value in inputs.items():
        try:
            copies[name] = _copy(unversioned(value))
        except Exception as error:
            if type(value).__name__ == "NpzFile":  # It reads a new array whenever it is asked for one.
                copies[name] = value
                continue
            if not isinstance(value, Versioned):
                raise PipelineError(
                    f"The input {name!r} cannot be copied ({error}). To share it between runs, give it a "
                    "version: flowbo.Versioned(value, version='1')."
                ) from error
            copies[name] = value.value
    return copies


def own_setting(value: Any) -> object:
    """A copy of an option or a default. Sentinels, and parts that cannot be copied, stay themselves."""
    try:
        return _copy(value, *_sentinels(value))
    except Exception:
        if type(value) is dict:
            return {key: own_setting(item) for key, item in value.items()}
        return type(value)(map(own_setting, value)) if type(value) in _CONTAINERS else value


def _copy(value: object, *shared: object) -> object:
    # A copy of a global generator would not follow the seed that the stage sets.
    return deepcopy(value, {id(item): item for item in (*global_generators().values(), *shared)})


def _sentinels(value: Any, depth: int = 4) -> list[object]:
    """The objects in a value whose only use is to be compared by identity."""
    if type(value) in (dict, *_CONTAINERS):
        members = [*value, *value.values()] if type(value) is dict else value
        return [found for member in members for found in _sentinels(member, depth - 1)] if depth else []
    kind = type(value)
    if kind.__eq__ is not object.__eq__ or callable(value) or getattr(value, "__dict__", None):
        return []
    has_uses = any(not name.startswith("__") for name in dir(kind)) or hasattr(kind, "__iter__")
    return [] if has_uses else [value]
