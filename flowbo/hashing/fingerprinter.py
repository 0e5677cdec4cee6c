"""Fingerprints of the nodes, settings and inputs of one pipeline."""

from __future__ import annotations

import inspect
import os
import sys
import time
from collections import defaultdict
from collections.abc import Callable, Mapping
from contextlib import suppress
from copy import copy, deepcopy
from dataclasses import dataclass
from pathlib import Path
from types import FunctionType
from typing import Any, TypeVar, cast

from flowbo.hashing import side_effects
from flowbo.hashing.arrays import split_array
from flowbo.hashing.code import CodeHasher
from flowbo.hashing.details import differing_parts, tree_of
from flowbo.hashing.digests import digest, marked
from flowbo.hashing.generators import global_generators
from flowbo.hashing.meanings import meaning_of
from flowbo.hashing.memory import Memory
from flowbo.hashing.named_code import NamedCode
from flowbo.hashing.origins import Ownership, home_of, is_installed, library_version, project_of
from flowbo.hashing.side_effects import Changeable, Place
from flowbo.hashing.sources import FunctionSource
from flowbo.hashing.states import State, Watched, state_key
from flowbo.hashing.traversal import Unfingerprintable
from flowbo.hashing.usage import MISSING, usage_of
from flowbo.hashing.values import Context

_EVALUATORS = {"eval", "exec", "globals"}
_MOST_KEYS = 1000
Gathered = TypeVar("Gathered")


@dataclass(frozen=True)
class CodeFingerprint:
    """The digest of a node's code, with the libraries that it uses and the kinds of value that could not be read.

    `parts` has a digest for each helper, class and value by name, so that an edit can be named.
    """

    digest: str
    parts: Mapping[str, str]
    libraries: Mapping[str, str]
    unseen: tuple[str, ...]


class Fingerprinter:
    """Hashes the code, the settings and the inputs of a pipeline's nodes.

    What one stage changes is working state for all of them, so it takes all the functions at once, by node.
    """

    def __init__(
        self, functions: Mapping[str, Callable[..., object]], memory: Memory, passing: Mapping[str, str]
    ) -> None:
        self.context = Context(Ownership(functions.values(), is_installed), memory)
        self.context.passing = passing
        self.projects = {node: project_of(function) for node, function in functions.items()}
        self.seconds: dict[str, float] = defaultdict(float)
        self._functions = functions
        self._hashers: dict[str, list[CodeHasher]] = {node: [] for node in functions}
        self._code: dict[str, CodeHasher] = {}
        self._inputs: dict[str, tuple[CodeHasher, str]] = {}
        self._orders: dict[str, dict[str, dict[str, str]]] = {node: {} for node in functions}
        self._changeable: dict[str, dict[Place, Changeable]] = {}
        self._gathered: dict[str, dict[str, Any]] = defaultdict(dict)
        for node, function in functions.items():
            self._find_state(node, function)
        self._named = NamedCode(self.context, next(iter(self.projects.values())))
        self.context.stamp = self._named.stamp

    def code(self, node: str) -> CodeFingerprint:
        hasher = self._code[node] = self._hasher(node)
        result = self._guarded(node, hasher.node, self._functions[node])
        self._note_orders(node, "its code", hasher, result)
        self._changeable[node] = self._find_changeable(node) if hasher.changeable else {}
        versions = {name: library_version(name) for name in sorted(hasher.libraries) if name}
        libraries = {name: version for name, version in versions.items() if version}
        named = {f"the code named {text!r}": item.digest for text, item in self._named.reached(hasher.named).items()}
        return CodeFingerprint(marked(result), hasher.parts | named, libraries, tuple(sorted(hasher.unseen)))

    def code_behind_version(self, node: str) -> str:
        """The digest of the code of a node that has a `version`. If it cannot be read, that of its place on disk."""
        context = copy(self.context)
        context.memory = Memory()
        try:
            return CodeHasher(context, self.projects[node], node).node(self._functions[node])
        except Exception:
            return digest(self.projects[node], str(home_of(self._functions[node]).get("__file__")))

    def setting(self, value: object, node: str) -> str:
        """The digest of a default or an option. Runs get copies of these, so they count as they were declared."""
        hasher = self._hasher(node)
        result = self._guarded(node, hasher.value, value)
        self._note_orders(node, "a default or an option", hasher, result)
        return marked(result)

    def content(self, path: Path, node: str) -> str:
        hasher = self._hasher(node)
        hasher.captured = False
        return self._guarded(node, hasher.value, path)

    def input(self, name: str, value: object, node: str, earlier: object = None) -> str:
        """The digest of a study's input, for one node. Raises Unfingerprintable if any of it cannot be read.

        `earlier` is what the first release of format 2 hashed in its place, if that was something else.
        """
        hasher = self._hasher(node)
        hasher.captured = False
        if name not in self._inputs:
            self._inputs[name] = hasher, self._guarded(node, hasher.value, value)
        first, result = self._inputs[name]
        hasher.names, hasher.contents, hasher.classes = first.names, first.contents, first.classes
        hasher.named, hasher.libraries, hasher.versioned = first.named, first.libraries, first.versioned
        self._note_orders(node, f"the input {name!r}", first, result)
        if earlier is not None:
            result = self.context.adopt(name, result, lambda: self._guarded(node, hasher.earlier().value, earlier))
        return marked(hasher.watch(value, name, result) if first.models else result)

    def unsteady_parts(self, name: str, value: object) -> list[str]:
        """Where an input's digest differs from its own copy's. It is then likely to differ in the next process too."""
        if name not in self._inputs or not self._inputs[name][0].objects:
            return []
        first, result = self._inputs[name]
        hasher = CodeHasher(self.context, first.project)
        hasher.captured = False
        shared = [*hasher.share(first, _copies_faithfully), *global_generators().values()]
        try:
            again = hasher.value(deepcopy(value, {id(item): item for item in shared}))
        except Exception:  # Reported when a run needs its copy.
            return []
        trees = [tree_of(root, self.context.inside) for root in (result, again)]
        return [] if again == result else [name + way for way in differing_parts(*trees) or [""]]

    def classes(self, node: str) -> list[type]:
        """The user's classes met in a node's code, settings and inputs."""
        return self._once(node, "classes", lambda: [kind for hasher in self._hashers[node] for kind in hasher.classes])

    def modules(self) -> set[str]:
        """The names of the user's modules met so far."""
        return {name for node in self._hashers for hasher in self._with_named(node) for name in hasher.modules}

    def mentions(self, node: str, names: set[str]) -> bool:
        """Whether a node's code uses a global or an attribute with one of these names."""
        return any(not names.isdisjoint(usage_of(function.__code__).names) for function in self._own_functions(node))

    def libraries(self, node: str) -> set[str]:
        """The top-level modules of the libraries that were met in a node's code, settings and inputs."""
        return {name for hasher in self._with_named(node) for name in hasher.libraries if name}

    def caches(self, node: str) -> list[Any]:
        """The user's functions under `functools.cache` or `lru_cache` that a node may call."""
        return list({id(item): item for hasher in self._with_named(node) for item in hasher.caches}.values())

    def remembers(self, node: str) -> bool:
        """Whether a node may keep something from one run for the next, in a global or in a lazy attribute."""
        classes = self._code[node].classes if node in self._code else []
        return bool(self.context.state) or any(map(self.context.lazy.is_used, classes))

    def has_generator(self, node: str) -> bool:
        """Whether a node's code may draw from a random generator that it keeps from one run to the next."""
        return self._once(node, "generator", lambda: any(hasher.has_generator for hasher in self._with_named(node)))

    def versioned(self, node: str) -> list[str]:
        """The names of the paths that a node takes as `Versioned`."""
        return sorted({name for hasher in self._hashers[node] for name in hasher.versioned})

    def omitted(self, node: str) -> dict[str, dict[str, str]]:
        """What a node's fingerprint leaves out though it may matter: by subject, each part's digest by its label."""
        found = dict(self._orders[node])
        if node in self._code:
            originals = side_effects.originals(self._changeable[node])
            found["changeable"] = {f"the value {label}": part for label, part in originals.items()}
            found["evaluated"] = self._evaluable(node)
        return found

    def scripts(self) -> set[str]:
        """The files that define the nodes, and the one that was started."""
        homes = [*map(home_of, self._functions.values()), getattr(sys.modules.get("__main__"), "__dict__", {})]
        return {os.path.abspath(str(home["__file__"])) for home in homes if home.get("__file__")}

    def names(self, node: str) -> dict[str, bool]:
        """The strings and paths of a node that may name files, each with whether its code uses it directly."""
        found: dict[str, bool] = {}
        for hasher in self._with_named(node):
            found |= {name: is_direct or found.get(name, False) for name, is_direct in hasher.names.items()}
        return found

    def note_name(self, value: object, node: str) -> None:
        """Note that a plain string among a node's settings may name a file. Such a string is never hashed."""
        self._hashers[node][0].note_name(value, is_direct=True)

    def stamp(self, value: object, node: str) -> str:
        """The digest of the user's code that a plain string names. It is empty where the text alone counts."""
        return self._guarded(node, self._hasher(node).stamp, value) if type(value) is str else ""

    def contents(self, node: str) -> set[Path]:
        """The paths whose content is part of a node's inputs and options."""
        return {path for hasher in self._hashers[node] for path in hasher.contents}

    def sources(self, node: str) -> Mapping[str, FunctionSource]:
        hashers = [*self._named_hashers(node), *([self._code[node]] if node in self._code else [])]
        return {label: source for hasher in hashers for label, source in hasher.sources.items()}

    def watched(self, node: str) -> dict[str, Watched]:
        """The inputs and captured objects that a run of the node may change."""
        pairs = (pair for hasher in self._hashers[node] for pair in hasher.watched.items())
        return self._once(node, "watched", lambda: dict(pairs))

    def note_run(self, node: str, left: Mapping[str, str]) -> None:
        """Remember what a run received, and the states in which it `left` those objects."""
        memory, watched = self.context.memory, self.watched(node)
        for label, item in watched.items():
            if item.digest not in (received := memory.received.setdefault(item.label, [])):
                received.append(item.digest)
            if label in left:
                hasher = CodeHasher(self.context, self.projects[node])
                key = state_key(left[label], State(item, hasher.project, self.context).code, hasher)
                memory.left.setdefault(item.label, {})[key] = item.digest

    def note_changes(self, node: str) -> None:
        """Call after a node ran in this process, so that what it did to its own globals does not look like an edit."""
        if node in self._code and self.context.state:
            now = self._find_changeable(node)
            side_effects.record_changes(self._changeable[node], now)
            self._changeable[node] = now

    def note_side_effects(self) -> None:
        """Call after stages ran in this process, so that what they changed does not look like an edit."""
        for node, hasher in self._code.items():
            self.note_changes(node)
            _note_side_effects(hasher, CodeHasher.node, self._functions[node])
        for named in list(self._named.hashed.values()):
            _note_side_effects(named.hasher, CodeHasher.value, named.code)

    def _note_orders(self, node: str, label: str, hasher: CodeHasher, result: str) -> None:
        if hasher.orders:
            self._orders[node][f"order {result}"] = {f"the order of a dict in {label}": digest(*sorted(hasher.orders))}

    def _find_changeable(self, node: str) -> dict[Place, Changeable]:
        skimmer = CodeHasher(self.context, self.projects[node], node)
        skimmer.skim = True
        with suppress(Exception):  # Reported by `code`.
            skimmer.node(self._functions[node])
        places = skimmer.changeable.items()
        return {place: Changeable(label, holder, self._parts(node, value)) for place, (label, holder, value) in places}

    def _parts(self, node: str, value: Any) -> dict[str, str]:
        """The digest of a value with all of its working state, or for a dict that of each item."""
        context = Context(self.context.is_own, Memory())
        context.passing = self.context.passing
        hasher = CodeHasher(context, self.projects[node])
        try:
            if isinstance(value, dict) and len(value) <= _MOST_KEYS:
                return {hasher.value(key): hasher.value(item) for key, item in list(value.items())}
            return {"": hasher.value(value)}
        except Exception:  # A run may leave anything there.
            return {}

    def _evaluable(self, node: str) -> dict[str, str]:
        """The functions, classes and constants that a node may reach by a name which it computes."""
        found = {}
        for function in self._own_functions(node):
            if any(access.name in _EVALUATORS for access in usage_of(function.__code__).reads):
                for name, value in list(function.__globals__.items()):
                    if not name.startswith("_") and (isinstance(value, FunctionType | type) or name.isupper()):
                        hasher = CodeHasher(self.context, self.projects[node], node)
                        with suppress(Exception):
                            found[f"the global {name!r}"] = hasher.value(value)
        return found

    def _own_functions(self, node: str) -> set[FunctionType]:
        return {function for hasher in self._with_named(node) for function in hasher.functions}

    def _named_hashers(self, node: str) -> list[CodeHasher]:
        texts = [text for hasher in self._hashers[node] for text in hasher.named]
        return [named.hasher for named in self._named.reached(texts).values()]

    def _with_named(self, node: str) -> list[CodeHasher]:
        return [*self._hashers[node], *self._named_hashers(node)]

    def _find_state(self, node: str, function: Callable[..., object]) -> None:
        # A run gets copies of the node's defaults, so what it changes in them is gone afterwards.
        arguments = inspect.signature(function).parameters.values()
        copied = {argument.name: MISSING for argument in arguments if argument.default is not argument.empty}
        self.context.state.note_call(function, (), copied)
        hasher = self._hasher(node)
        hasher.skim = True
        try:
            hasher.node(function)
        except Exception:
            return  # Reported by `code`, unless the node has a version.
        inner = inspect.unwrap(getattr(function, "func", function))
        self.context.state.note_methods(hasher.functions, but=getattr(inner, "__func__", inner))

    def _once(self, node: str, subject: str, gather: Callable[[], Gathered]) -> Gathered:
        """Remember what a node's hashers have found. Every run asks, and there is a hasher for each of its items."""
        if subject not in self._gathered[node]:
            self._gathered[node][subject] = gather()
        return cast(Gathered, self._gathered[node][subject])

    def _hasher(self, node: str) -> CodeHasher:
        self._gathered[node].clear()
        self._hashers[node].append(CodeHasher(self.context, self.projects[node], node))
        return self._hashers[node][-1]

    def _guarded(self, node: str, hash_value: Callable[[object], str], value: object) -> str:
        began = time.perf_counter()
        try:
            return hash_value(value)
        except Unfingerprintable:
            raise
        except RecursionError:
            raise Unfingerprintable("data nested hundreds of levels deep") from None
        except Exception as error:
            raise Unfingerprintable(f"something that cannot be read ({error!r})") from error
        finally:
            self.seconds[node] += time.perf_counter() - began


def _note_side_effects(hasher: CodeHasher, way_in: Callable[[CodeHasher, object], str], code: object) -> None:
    """The way in must be the hasher's own, since the digest of an object that refers to itself depends on it."""
    if not hasher.settings:
        return
    again = CodeHasher(hasher.context, hasher.project, hasher.owner)
    try:
        way_in(again, code)
    except Exception:  # Reported when the node is next fingerprinted.
        return
    after = {id(value): result for value, result in again.settings}
    for value, before in hasher.settings:
        side_effects.record(value, before, after.get(id(value), before))


def _copies_faithfully(value: object) -> bool:
    is_known = split_array(value) is not None or meaning_of(type(value)) is not None  # type: ignore[arg-type]
    return is_known or isinstance(value, type | FunctionType | Path)


def content_digest(value: object, *, is_ordered: bool = False) -> str | None:
    """The digest of any value that can be read whole, or else None. If it `is_ordered`, its dicts' order counts."""
    hasher = CodeHasher(Context(Ownership([], is_installed), Memory()), project_of(print))
    hasher.captured = False
    try:
        result = hasher.value(value)
    except Exception:
        return None
    return marked(digest(result, *sorted(hasher.orders)) if is_ordered else result)
