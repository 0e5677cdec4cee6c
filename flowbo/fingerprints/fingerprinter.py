"""Fingerprints of the nodes, settings and inputs of one pipeline."""

from __future__ import annotations

import inspect
import os
import sys
import time
from collections import defaultdict
from collections.abc import Callable, Mapping
from copy import deepcopy
from dataclasses import dataclass
from pathlib import Path
from types import FunctionType

from flowbo.fingerprints import side_effects
from flowbo.fingerprints.arrays import split_array
from flowbo.fingerprints.code import CodeHasher
from flowbo.fingerprints.details import differing_parts, tree_of
from flowbo.fingerprints.digests import marked
from flowbo.fingerprints.generators import global_generators
from flowbo.fingerprints.lookup import MISSING
from flowbo.fingerprints.meanings import meaning_of
from flowbo.fingerprints.memory import Memory
from flowbo.fingerprints.named_code import NamedCode
from flowbo.fingerprints.origins import Ownership, home_of, is_installed, library_version, project_of
from flowbo.fingerprints.sources import Source
from flowbo.fingerprints.states import State, Watched, state_key
from flowbo.fingerprints.traversal import Unfingerprintable
from flowbo.fingerprints.values import Context

_IMPORTERS = {"import_module", "__import__", "spec_from_file_location", "SourceFileLoader", "run_module", "run_path"}


@dataclass(frozen=True)
class CodeFingerprint:
    """`parts` has a digest for each helper, class and value by name, so that an edit can be named."""

    digest: str
    parts: Mapping[str, str]
    libraries: Mapping[str, str]
    unseen: tuple[str, ...]


class Fingerprinter:
    """What one stage changes is working state for all of them, so it takes all the functions at once, by node."""

    def __init__(self, functions: Mapping[str, Callable[..., object]], memory: Memory) -> None:
        self.context = Context(Ownership(functions.values(), is_installed), memory)
        self.projects = {node: project_of(function) for node, function in functions.items()}
        self.seconds: dict[str, float] = defaultdict(float)
        self._functions = functions
        self._hashers: dict[str, list[CodeHasher]] = {node: [] for node in functions}
        self._code: dict[str, CodeHasher] = {}
        self._inputs: dict[str, tuple[CodeHasher, str]] = {}
        for node, function in functions.items():
            self._find_state(node, function)
        self._named = NamedCode(self.context, next(iter(self.projects.values())))
        self.context.stamp = self._named.stamp

    def code(self, node: str) -> CodeFingerprint:
        hasher = self._code[node] = self._hasher(node)
        result = self._guarded(node, hasher.node, self._functions[node])
        versions = {name: library_version(name) for name in sorted(hasher.libraries) if name}
        libraries = {name: version for name, version in versions.items() if version}
        named = {f"the code named {text!r}": item.digest for text, item in self._named.reached(hasher.named).items()}
        return CodeFingerprint(marked(result), hasher.parts | named, libraries, tuple(sorted(hasher.unseen)))

    def setting(self, value: object, node: str) -> str:
        """The digest of a default or an option. Runs get copies of these, so they count as they were declared."""
        return marked(self._guarded(node, self._hasher(node).value, value))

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
        hasher.named = first.named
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
        return [kind for hasher in self._hashers[node] for kind in hasher.classes]

    def modules(self) -> set[str]:
        """The names of the user's modules met so far."""
        return {name for node in self._hashers for hasher in self._with_named(node) for name in hasher.modules}

    def imports_by_name(self, node: str) -> bool:
        """Whether a node's code may import a module whose name it works out as it runs."""
        functions = (function for hasher in self._with_named(node) for function in hasher.functions)
        return any(_IMPORTERS.intersection(function.__code__.co_names) for function in functions)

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
        """For a string that is its own token, and so is never hashed."""
        self._hashers[node][0].note_name(value, is_direct=True)

    def stamp(self, value: object, node: str) -> str:
        """For such a string, the digest of the user's code that it names. It is empty where the text alone counts."""
        return self._guarded(node, self._hasher(node).stamp, value) if type(value) is str else ""

    def contents(self, node: str) -> set[Path]:
        """The paths whose content is part of a node's inputs and options."""
        return {path for hasher in self._hashers[node] for path in hasher.contents}

    def sources(self, node: str) -> Mapping[str, Source]:
        hashers = [*self._named_hashers(node), *([self._code[node]] if node in self._code else [])]
        return {label: source for hasher in hashers for label, source in hasher.sources.items()}

    def watched(self, node: str) -> dict[str, Watched]:
        """The inputs and captured objects that a run of the node may change."""
        return {label: item for hasher in self._hashers[node] for label, item in hasher.watched.items()}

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

    def note_side_effects(self) -> None:
        """Call after stages ran in this process, so that what they changed does not look like an edit."""
        for node, hasher in self._code.items():
            _note_side_effects(hasher, CodeHasher.node, self._functions[node])
        for named in list(self._named.hashed.values()):
            _note_side_effects(named.hasher, CodeHasher.value, named.code)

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

    def _hasher(self, node: str) -> CodeHasher:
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


def content_digest(value: object) -> str | None:
    """The digest of any value that can be read whole, or else None."""
    hasher = CodeHasher(Context(Ownership([], is_installed), Memory()), project_of(print))
    hasher.captured = False
    try:
        return marked(hasher.value(value))
    except Exception:
        return None
