"""Finds the source of live code. A source is trusted only if compiling it gives that code."""

from __future__ import annotations
import __future__

import ast
import linecache
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache
from types import CodeType, FunctionType

from flowbo.fingerprints.listing import body_digest
from flowbo.fingerprints.syntax import Definition, statement_digests, syntax_digest

_FIRST_LAMBDA_LINE = 10_000_000
_found: dict[tuple[str, CodeType], Source | None] = {}


@dataclass(frozen=True)
class Source:
    definition: Definition
    module: ast.Module
    file: str
    lines: tuple[str, ...]

    @cached_property
    def digest(self) -> str:
        return syntax_digest(self.definition)

    @cached_property
    def statements(self) -> list[tuple[int, str]]:
        return statement_digests(self.definition)


def source_of(function: FunctionType) -> Source | None:
    """The first answer stands, so editing a file does not change the fingerprint of code that is already running."""
    code = function.__code__
    key = (code.co_filename, code)
    if key not in _found:
        _found[key] = _match(code, linecache.getlines(code.co_filename, function.__globals__))
        if _found[key] is None:
            linecache.checkcache(code.co_filename)  # The module may have been edited and reloaded.
            _found[key] = _match(code, linecache.getlines(code.co_filename, function.__globals__))
    return _found[key]


def _match(code: CodeType, lines: list[str]) -> Source | None:
    flags = code.co_flags & __future__.annotations.compiler_flag
    candidates = _definitions(code.co_filename, tuple(lines), flags).get(code.co_qualname, [])
    for compiled, source in candidates:
        if compiled == code:
            return source
    nearest_first = sorted(candidates, key=lambda pair: abs(_first_line(pair[1]) - code.co_firstlineno))
    return next((source for compiled, source in nearest_first if body_digest(compiled) == body_digest(code)), None)


@lru_cache(maxsize=256)
def _definitions(file: str, lines: tuple[str, ...], flags: int) -> dict[str, list[tuple[CodeType, Source]]]:
    """Every function in a file as it compiles now, by qualified name."""
    flags |= ast.PyCF_ALLOW_TOP_LEVEL_AWAIT
    try:
        with warnings.catch_warnings(action="ignore"):
            module = ast.parse("".join(lines))
            by_line: dict[int, Definition] = {}
            for node in ast.walk(module):
                if isinstance(node, ast.Lambda):
                    # Lambdas may share a line, so each is given one of its own by which its code is known.
                    node.lineno = _FIRST_LAMBDA_LINE + len(by_line)
                    node.end_lineno = node.lineno + 1
                    by_line[node.lineno] = node
                elif isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef):
                    by_line[min(item.lineno for item in (node, *node.decorator_list))] = node
            compiled = compile(module, file, "exec", flags, dont_inherit=True)
    except (SyntaxError, ValueError, RecursionError):
        return {}
    found: dict[str, list[tuple[CodeType, Source]]] = {}
    for code in _nested(compiled):
        definition = by_line.get(code.co_firstlineno)
        if definition is not None and code.co_name == getattr(definition, "name", "<lambda>"):
            found.setdefault(code.co_qualname, []).append((code, Source(definition, module, file, lines)))
    return found


def _first_line(source: Source) -> int:
    return source.definition.body.lineno if isinstance(source.definition, ast.Lambda) else source.definition.lineno


def _nested(code: CodeType) -> Iterator[CodeType]:
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield constant
            yield from _nested(constant)
