"""The attributes of an object that only hold what it can work out again."""

from __future__ import annotations

import ast
import re
from collections.abc import Callable, Iterator
from functools import cached_property
from types import FunctionType

from flowbo.hashing.sources import source_of

_CACHE_NAME = re.compile(r"(^|_)(cache[ds]?|memo)($|_)|^_hash$", re.IGNORECASE)
_BOOKKEEPING = ("_sklearn_version", "_stop_words_id")
_CONSTRUCTORS = ("__init__", "__post_init__", "__attrs_post_init__", "__setstate__")
_CHANGING_METHODS = ("fit", "partial_fit", "update", "append", "extend", "add", "load_state_dict", "set_params")


class LazyState:
    """Says which attributes of an object only hold what it can work out again.

    A library's caches are known by their private names, and those of the user's classes from their methods.
    """

    def __init__(self, is_own: Callable[[str | None], bool]) -> None:
        self._is_own = is_own
        self._lazy_by_class: dict[type, dict[str, bool]] = {}

    def holds(self, kind: type, name: str, value: object) -> bool:
        if name in _BOOKKEEPING or isinstance(getattr(kind, name, None), cached_property):
            return True
        if kind not in self._lazy_by_class:
            self._lazy_by_class[kind] = self._lazy_attributes(kind)
        if (is_lazy := self._lazy_by_class[kind].get(name)) is not None:
            return is_lazy
        is_setting = isinstance(value, bool | str | float) or (isinstance(value, int) and "hash" not in name)
        return name.startswith("_") and not is_setting and _CACHE_NAME.search(name) is not None

    def is_used(self, kind: type) -> bool:
        """Whether one of the user's classes fills any attribute on demand."""
        has_property = any(isinstance(member, cached_property) for member in vars(kind).values())
        return has_property or any(self._lazy_attributes(kind).values())

    def _lazy_attributes(self, kind: type) -> dict[str, bool]:
        """For each attribute that a class's methods set, whether it is lazy.

        An attribute is lazy if some method fills it on demand, and nothing else gives it a value.
        """
        lazy: dict[str, bool] = {}
        for base in (base for base in kind.__mro__ if self._is_own(base.__module__)):
            for member in vars(base).values():
                function = getattr(member, "fget", member)
                # Enums, named tuples and attrs put their own functions in a class, and those files are long to parse.
                is_own = isinstance(function, FunctionType) and self._is_own(function.__globals__.get("__name__"))
                source = source_of(function) if is_own else None
                if source and isinstance(source.definition, ast.FunctionDef) and source.definition.args.args:
                    for name, is_fill in _Method(source.definition).writes():
                        lazy[name] = is_fill and lazy.get(name, True)
        return lazy


class _Method:
    def __init__(self, definition: ast.FunctionDef) -> None:
        self._definition = definition
        self._nodes = list(ast.walk(definition))
        self._self = definition.args.args[0].arg
        self._arguments = {node.arg for node in ast.walk(definition.args) if isinstance(node, ast.arg)} - {self._self}

    def writes(self) -> Iterator[tuple[str, bool]]:
        """Each attribute that is given a value, and whether that is a fill on demand. Emptying one is neither."""
        for node in self._nodes:
            if isinstance(node, ast.Assign | ast.AnnAssign | ast.AugAssign) and node.value is not None:
                targets = node.targets if isinstance(node, ast.Assign) else [node.target]
                for target, value in (pair for whole in targets for pair in _unpacked(whole, node.value)):
                    key = target.slice if isinstance(target, ast.Subscript) else None
                    name = self._attribute(target.value if isinstance(target, ast.Subscript) else target)
                    if name and isinstance(node, ast.AugAssign):
                        yield name, False
                    elif name and (key or not _is_empty(value)):
                        yield name, self._is_fill(name, key, value)
            elif isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute):
                name = self._attribute(node.func.value)
                if name and node.func.attr in _CHANGING_METHODS:
                    yield name, False

    def _is_fill(self, name: str, key: ast.expr | None, value: ast.expr) -> bool:
        """The value follows from the object and the key alone. Anything else was learned, as a vocabulary is."""
        if self._definition.name in _CONSTRUCTORS or not self._looks_first(name):
            return False
        if key is None and not (name.startswith("_") or _CACHE_NAME.search(name)):
            return False  # Users assign to a public attribute from outside.
        is_recursive = any(self._attribute(node) == name for node in ast.walk(value))
        return not is_recursive and self._inputs(value) <= (self._inputs(key) if key else set())

    def _looks_first(self, name: str) -> bool:
        tests = [node.test for node in self._nodes if isinstance(node, ast.If)]
        tests += [node.body[0] for node in self._nodes if isinstance(node, ast.Try)]  # type: ignore[misc]
        tests += [node for node in self._nodes if isinstance(node, ast.Attribute) and node.attr == "get"]
        parts = [part for test in tests for part in ast.walk(test)]
        return any(self._attribute(part) == name or getattr(part, "value", None) == name for part in parts)

    def _inputs(self, expression: ast.expr) -> set[str]:
        """The method's arguments that an expression may depend on, through any of its local variables."""
        names, flows = _names(expression), [flow for flow in map(self._flow, self._nodes) if flow]
        while more := {name for changed, used in flows if changed & names for name in used} - names:
            names |= more
        return names & self._arguments

    def _flow(self, node: ast.AST) -> tuple[set[str], set[str]] | None:
        """The local variables that a statement may change, and the names that it uses."""
        if isinstance(node, ast.For):
            changed, used = _names(node.target), _names(node.iter)
        elif isinstance(node, ast.withitem) and node.optional_vars:
            changed, used = _names(node.optional_vars), _names(node.context_expr)
        elif isinstance(node, ast.Assign | ast.AnnAssign | ast.AugAssign | ast.NamedExpr) and node.value:
            targets = node.targets if isinstance(node, ast.Assign) else [node.target]
            changed = {name for target in targets for name in _names(getattr(target, "value", target))}
            used = _names(node.value)
        elif isinstance(node, ast.Expr) and isinstance(node.value, ast.Call):
            changed, used = _names(node.value.func), _names(node.value)
        else:
            return None
        return changed - {self._self}, used

    def _attribute(self, node: ast.AST) -> str | None:
        is_own = isinstance(node, ast.Attribute) and getattr(node.value, "id", None) == self._self
        return node.attr if is_own else None  # type: ignore[attr-defined]


def _unpacked(target: ast.expr, value: ast.expr) -> list[tuple[ast.expr, ast.expr]]:
    targets, values = getattr(target, "elts", None), getattr(value, "elts", [])
    if targets is None:
        return [(target, value)]
    return list(zip(targets, values if len(values) == len(targets) else [value] * len(targets), strict=True))


def _names(node: ast.AST) -> set[str]:
    return {part.id for part in ast.walk(node) if isinstance(part, ast.Name)}


def _is_empty(value: ast.expr) -> bool:
    return ast.unparse(value).rpartition(".")[2] in ("None", "{}", "dict()", "OrderedDict()")
