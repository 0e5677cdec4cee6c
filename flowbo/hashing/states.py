"""The state in which a run leaves an object, such as a model that it put in eval mode.

That state stands for the one that the run received, unless the object learned something on the way.
"""

from __future__ import annotations

import contextlib
from collections import Counter
from collections.abc import Mapping
from functools import partial
from types import FunctionType, MethodType, ModuleType
from typing import Any, NamedTuple

from flowbo.hashing.digests import digest
from flowbo.hashing.memory import Memory
from flowbo.hashing.origins import Ownership, is_installed
from flowbo.hashing.values import Context, ValueHasher, is_model


class Watched(NamedTuple):
    """An object of one node. `ignored` are the names of working state inside it."""

    label: str
    value: object
    is_captured: bool
    ignored: frozenset[str]
    digest: str


class State(ValueHasher):
    """Leaves code out, so that its digest is the same in a worker. `learned` counts weights and settings."""

    def __init__(self, watched: Watched, project: str, context: Context | None = None) -> None:
        super().__init__(context or Context(Ownership([], is_installed), Memory()), project)
        self.captured, self._ignored = watched.is_captured, watched.ignored
        self.code: list[object] = []
        self.learned: Counter[str] = Counter()
        self.fitted: set[str] = set()
        self.digest = self.value(watched.value)

    def follows_from(self, before: State | None) -> bool:
        if before is None or self.digest == before.digest:
            return False
        return before.learned <= self.learned and self.fitted == before.fitted

    def value(self, value: Any) -> str:
        result = super().value(value)
        if type(value) is float or (type(value) is int and abs(value) >= 2**32):
            self.learned[result] += 1
        return result

    def _bulk(self, parts: tuple[object, ...]) -> str:
        result = super()._bulk(parts)
        self.learned[result] += 1
        return result

    def _attributes(self, head: str, value: object, attributes: Mapping[Any, object]) -> str:
        result = super()._attributes(head, value, attributes)
        # scikit-learn ends the names of what it has learned in an underscore.
        self.fitted |= {name for name in map(str, attributes) if name.endswith("_") and not name.startswith("_")}
        kind: type = type(value)
        if not is_model(kind):
            self.learned[result] += 1
        return result

    def _is_state(self, holder: object, *key: object) -> bool:
        return bool(key) and type(key[0]) is str and key[0] in self._ignored

    def _code(self, value: Any) -> str | None:
        if isinstance(value, MethodType):
            return self.value((value.__func__, value.__self__))
        if isinstance(value, partial):
            return self.value((value.func, value.args, value.keywords))
        if isinstance(value, FunctionType | type | ModuleType) or "__wrapped__" in getattr(value, "__dict__", ()):
            self.code.append(value)
            return digest("code", getattr(value, "__name__", ""))
        return None


def states_of(watched: Mapping[str, Watched], project: str) -> dict[str, State]:
    states = {}
    for label, item in watched.items():
        with contextlib.suppress(Exception):  # A run may leave anything in an object, such as a lock.
            states[label] = State(item, project)
    return states


def state_key(state_digest: str, code: list[object], hasher: ValueHasher) -> str:
    own = [item for item in code if hasher.context.is_own(getattr(item, "__module__", None))]
    return digest(state_digest, *map(hasher.value, own))


def original_digest(watched: Watched, hasher: ValueHasher) -> str:
    memory = hasher.context.memory
    if watched.label not in memory.left or watched.digest in memory.received.get(watched.label, ()):
        return watched.digest
    state = State(watched, hasher.project, hasher.context)
    return memory.left[watched.label].get(state_key(state.digest, state.code, hasher), watched.digest)
