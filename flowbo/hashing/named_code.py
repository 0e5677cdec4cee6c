"""Finds and hashes the class or function of the user's that a string such as "models.Net" names, as Hydra's do."""

from __future__ import annotations

import ast
import contextlib
import importlib
import importlib.util
import inspect
import os
import re
import sys
from collections.abc import Iterable, Iterator
from copy import copy
from functools import cached_property, partial
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

from flowbo.hashing.code import CodeHasher
from flowbo.hashing.digests import checksum, digest
from flowbo.hashing.origins import Ownership, is_installed
from flowbo.hashing.values import Context

_DOTTED_NAME = re.compile(r"[^\W\d]\w*(?:[.:][^\W\d]\w*)+")
_LONGEST_NAME = 300
_MOST_SEARCHES = 1000


class NameFinder:
    """Importing a script runs it. So a module is imported only if its source defines the name as code."""

    def __init__(self, is_own: Ownership) -> None:
        self._is_own = is_own
        self._tops: dict[str, tuple[str | None, list[str]] | None] = {}

    def find(self, text: str) -> object | None:
        """The class or function, the source's `Path` if its module cannot be imported here, or None."""
        if len(text) > _LONGEST_NAME or not _DOTTED_NAME.fullmatch(text):
            return None
        module, *rest = re.split("[.:]", text)
        if module in ("__main__", "__mp_main__"):
            return _code_in(sys.modules.get(module), rest)
        if (top := self._top(module)) is None:
            return None
        file, folders = top
        while len(rest) > 1 and (inner := _submodule(folders, rest[0])):
            (file, folders), module, rest = inner, f"{module}.{rest[0]}", rest[1:]
        if file is None:
            return _code_in(sys.modules.get(module), rest)
        if not _may_define(file, rest[0]):
            return None
        main = sys.modules.get("__main__")
        if module not in sys.modules and os.path.realpath(getattr(main, "__file__", "")) == os.path.realpath(file):
            return _code_in(main, rest) or Path(file)
        try:
            return _code_in(importlib.import_module(module), rest)
        except (Exception, SystemExit):  # It may need a package that only the workers have.
            return Path(file)

    def _top(self, name: str) -> tuple[str | None, list[str]] | None:
        """The file and the folders of a top-level module of the user's."""
        if name not in self._tops:
            # An input may list a million names of files, and each search takes a while.
            if name not in sys.modules and name not in self._nearby and len(self._tops) >= _MOST_SEARCHES:
                return None
            self._tops[name] = None
            with contextlib.suppress(ImportError, ValueError):
                self._tops[name] = _location(name) if self._is_own(name) else None
        return self._tops[name]

    @cached_property
    def _nearby(self) -> set[str]:
        """What the user's folders on the import path may offer."""
        names: set[str] = set()
        for folder in (folder or os.curdir for folder in sys.path):
            with contextlib.suppress(OSError):
                names.update(() if is_installed(folder) else (name.removesuffix(".py") for name in os.listdir(folder)))
        return names


def _location(top: str) -> tuple[str | None, list[str]] | None:
    if top in sys.modules:
        attributes = getattr(sys.modules[top], "__dict__", {})
        return attributes.get("__file__"), list(attributes.get("__path__") or ())
    if (spec := importlib.util.find_spec(top)) is None:
        return None
    return spec.origin if spec.has_location else None, list(spec.submodule_search_locations or ())


def _submodule(folders: list[str], name: str) -> tuple[str | None, list[str]] | None:
    places = [os.path.join(folder, name) for folder in folders]
    for place in places:
        if os.path.isfile(file := os.path.join(place, "__init__.py")):
            return file, [place]
        if os.path.isfile(place + ".py"):
            return place + ".py", []
    inner = list(filter(os.path.isdir, places))
    return (None, inner) if inner else None


def _may_define(file: str, name: str) -> bool:
    try:
        source = Path(file).read_bytes()
        is_package = os.path.basename(file) == "__init__.py"
        if not is_package and name.encode() not in source and not name[0].isupper():
            return False
        bound = set(_code_names(ast.parse(source)))
    except (OSError, SyntaxError, ValueError):
        return False
    return name in bound or (bool(bound & {"*", "__getattr__"}) and (is_package or name[0].isupper()))


def _code_names(tree: ast.AST) -> Iterator[str]:
    """The top-level names that a module may bind to a class or a function."""
    for part in ast.iter_child_nodes(tree):
        if isinstance(part, ast.ClassDef | ast.FunctionDef | ast.AsyncFunctionDef):
            yield part.name
        elif isinstance(part, ast.ImportFrom):
            yield from (alias.asname or alias.name for alias in part.names)
        elif isinstance(part, ast.Assign | ast.AnnAssign):
            is_partial = isinstance(part.value, ast.Call) and ast.unparse(part.value.func).endswith("partial")
            is_alias = is_partial or isinstance(part.value, ast.Name | ast.Lambda)
            targets = part.targets if isinstance(part, ast.Assign) else [part.target]
            names = [target.id for target in targets if isinstance(target, ast.Name)]
            yield from (name for name in names if is_alias or (name[0].isupper() and not name.isupper()))
        elif not isinstance(part, ast.expr):
            yield from _code_names(part)


def _code_in(module: ModuleType | None, names: list[str]) -> object | None:
    found: object = module
    for name in names:
        if not isinstance(found, ModuleType | type):
            return None
        found = getattr(found, name, None)
    is_code = isinstance(found, type | partial) or inspect.isroutine(found) or hasattr(found, "__wrapped__")
    return found if is_code else None


class Named(NamedTuple):
    """One class or function. The code that its own strings name is no part of its `digest`."""

    code: object
    hasher: CodeHasher
    digest: str


class NamedCode:
    """Hashes the user's classes and functions that strings name.

    Each name is hashed on its own, so that its digest does not depend on where it was met.
    """

    def __init__(self, context: Context, project: str) -> None:
        self._context, self._project = context, project
        self._finder = NameFinder(context.is_own)
        self._found: dict[str, object] = {}
        self.hashed: dict[str, Named] = {}

    def stamp(self, text: str) -> str | None:
        """What a string counts as besides its text. None if it names nothing, and empty if the code was adopted."""
        if not self._is_code(text):
            return None
        current = digest(*[digest(name, named.digest) for name, named in self.reached([text]).items()])
        return self._context.adopt(f"code named {text}", current, lambda: "")

    def reached(self, texts: Iterable[str]) -> dict[str, Named]:
        """By name, the code that these strings name, and that which it names in turn."""
        waiting, names = list(texts), set()
        while waiting:
            if (text := waiting.pop()) not in names:
                names.add(text)
                if text not in self.hashed:
                    self.hashed[text] = self._hash(self._found[text])
                waiting += self.hashed[text].hasher.named
        return {text: self.hashed[text] for text in sorted(names)}

    def _is_code(self, text: str) -> bool:
        if text not in self._found and (code := self._finder.find(text)) is not None:
            self._found[text] = code
        return text in self._found

    def _hash(self, code: object) -> Named:
        context = copy(self._context)
        context.state, context.stamp = context.state.copy(), lambda text: "" if self._is_code(text) else None
        skimmer, hasher = CodeHasher(context, self._project), CodeHasher(context, self._project)
        if isinstance(code, Path):
            return Named(code, hasher, checksum(code))
        skimmer.skim = True
        skimmer.value(code)
        context.state.note_methods(skimmer.functions)
        return Named(code, hasher, hasher.value(code))
