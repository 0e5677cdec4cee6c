"""Fingerprints of the nodes, settings and inputs of one pipeline."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cache, partial

from flowbo.fingerprints import side_effects
from flowbo.fingerprints.code import CodeHasher
from flowbo.fingerprints.origins import is_library, library_version, project_folder
from flowbo.fingerprints.usage import usage_of
from flowbo.fingerprints.values import Unfingerprintable
from flowbo.fingerprints.working_state import WorkingState


@dataclass(frozen=True)
class CodeFingerprint:
    """`parts` has a digest for each helper, class and value by name, so that an edit can be named."""

    digest: str
    parts: Mapping[str, str]
    libraries: Mapping[str, str]
    unseen: tuple[str, ...]


class Fingerprinter:
    """What one stage changes is working state for all of them, so it takes all the functions at once."""

    def __init__(self, functions: Iterable[Callable[..., object]]) -> None:
        functions = list(functions)
        homes = [_home(function) for function in functions]
        self._modules = {str(home.get("__name__")) for home in homes}
        # A pipeline that is itself an installed package is still the user's code.
        self._packages = {name.partition(".")[0] for name in self._modules} - {"flowbo"}
        self._is_own = cache(self._belongs_to_user)
        self._state = WorkingState(self._is_own)
        self._hashers: list[CodeHasher] = []
        self._reached: dict[int, list[CodeHasher]] = {}
        for function in functions:
            self._find_state(function)

    def code(self, function: Callable[..., object]) -> CodeFingerprint:
        hasher = self._hasher(function)
        result = _guarded(hasher.node, function)
        versions = {name: library_version(name) for name in sorted(hasher.libraries) if name}
        libraries = {name: version for name, version in versions.items() if version}
        return CodeFingerprint(result, hasher.parts, libraries, tuple(sorted(hasher.unseen)))

    def setting(self, value: object, function: Callable[..., object]) -> str:
        """The digest of a default or an option of `function`."""
        return _guarded(self._hasher(function).setting, value)

    def input(self, value: object, function: Callable[..., object]) -> str:
        """The digest of a study's input. Raises Unfingerprintable if any of it cannot be read."""
        hasher = self._hasher(function)
        hasher.captured = False
        return _guarded(hasher.value, value)

    def classes(self, function: Callable[..., object]) -> list[type]:
        """The user's classes met so far in the function's code, settings and inputs."""
        return [kind for hasher in self._reached[id(function)] for kind in hasher.classes]

    def modules(self) -> set[str]:
        """The names of the user's modules met so far."""
        return {name for hashers in self._reached.values() for hasher in hashers for name in hasher.modules}

    def note_side_effects(self) -> None:
        """Call after stages ran in this process, so that what they changed does not look like an edit."""
        for hasher in self._hashers:
            again = CodeHasher(self._state, hasher.project, self._is_own)
            for value, before in hasher.watched:
                side_effects.record(value, before, again.value(value))

    def _belongs_to_user(self, module_name: str | None) -> bool:
        top = (module_name or "").partition(".")[0]
        return module_name in self._modules or top in self._packages or not is_library(module_name)

    def _find_state(self, function: Callable[..., object]) -> None:
        self._state.note_call(function)
        hasher = self._hasher(function)
        self._hashers.pop()
        hasher.skim = True
        try:
            hasher.node(function)
        except RecursionError:
            return  # Reported by `code`, unless the node has a version.
        # A method counts only if some code may call it. A setter that no stage uses changes nothing.
        mentioned = set().union(*[usage_of(reached.__code__).names for reached in hasher.functions])
        for reached in hasher.functions:
            if reached.__name__ in mentioned or reached.__name__.startswith("__"):
                self._state.note_call(reached)

    def _hasher(self, function: Callable[..., object]) -> CodeHasher:
        file = _home(function).get("__file__")
        hasher = CodeHasher(self._state, project_folder(file if isinstance(file, str) else None), self._is_own)
        self._hashers.append(hasher)
        self._reached.setdefault(id(function), []).append(hasher)
        return hasher


def _guarded(hash_value: Callable[[object], str], value: object) -> str:
    try:
        return hash_value(value)
    except RecursionError:
        raise Unfingerprintable("data nested hundreds of levels deep") from None


def _home(function: Callable[..., object]) -> Mapping[str, object]:
    """The globals of the module where a callable was written."""
    inner = inspect.unwrap(function)
    if isinstance(inner, partial):
        return _home(inner.func)
    return getattr(inner if inspect.isroutine(inner) else type(inner).__call__, "__globals__", {})


def content_digest(value: object) -> str | None:
    """The digest of any value that can be read whole, or else None."""

    def is_own(module_name: str | None) -> bool:
        return not is_library(module_name)

    hasher = CodeHasher(WorkingState(is_own), project_folder(None), is_own)
    hasher.captured = False
    try:
        return hasher.value(value)
    except Exception:
        return None
