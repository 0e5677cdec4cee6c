"""Finds the source of live code, and hashes its syntax in a way that is the same under every version of Python.

A source is trusted only if compiling it gives that code.
"""

from __future__ import annotations
import __future__

import ast
import contextlib
import linecache
import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache
from types import CodeType, FunctionType
from typing import Any, TypeAlias

from flowbo.hashing.digests import digest
from flowbo.hashing.listing import body_digest

_FIRST_LAMBDA_LINE = 10_000_000
_TOP_LEVEL = re.compile(r"[\w@]")
_found: dict[tuple[str, CodeType], FunctionSource | None] = {}
Definition: TypeAlias = ast.FunctionDef | ast.AsyncFunctionDef | ast.Lambda

_NOT_MEANING = frozenset({"ctx", "annotation", "returns", "type_comment", "type_params", "kind", "simple", "str"})
_BLOCKS = ("body", "orelse", "finalbody", "handlers", "cases")


@dataclass(frozen=True)
class FunctionSource:
    definition: Definition
    file: str
    lines: tuple[str, ...]

    @property
    def module(self) -> ast.Module:
        """The whole file, or nothing if an edit elsewhere has broken it since."""
        return _module(self.lines)

    @cached_property
    def digest(self) -> str:
        return syntax_digest(self.definition)

    @cached_property
    def statements(self) -> list[tuple[int, str]]:
        return statement_digests(self.definition)


def source_of(function: FunctionType) -> FunctionSource | None:
    """The first answer stands, so editing a file does not change the fingerprint of code that is already running."""
    code = function.__code__
    key = (code.co_filename, code)
    if key not in _found:
        _found[key] = _match(code, linecache.getlines(code.co_filename, function.__globals__))
        if _found[key] is None:
            linecache.checkcache(code.co_filename)  # The module may have been edited and reloaded.
            _found[key] = _match(code, linecache.getlines(code.co_filename, function.__globals__))
    return _found[key]


def _match(code: CodeType, lines: list[str]) -> FunctionSource | None:
    """The source among a file's lines that compiles to some code, if any.

    A file takes long to compile, so the lines around the function are tried first.
    """
    return _match_within(code, lines, _surroundings(code, lines)) or _match_within(code, lines, range(len(lines)))


def _surroundings(code: CodeType, lines: list[str]) -> range:
    """A guess, from indentation alone, at the top-level statement that holds some code."""
    last = max([code.co_firstlineno, *[line or 0 for _, _, line in code.co_lines()]])
    above, below = range(min(code.co_firstlineno, len(lines)))[::-1], range(last, len(lines))
    start = next((index for index in above if _TOP_LEVEL.match(lines[index])), 0)
    return range(start, next((index for index in below if _TOP_LEVEL.match(lines[index])), len(lines)))


def _match_within(code: CodeType, lines: list[str], span: range) -> FunctionSource | None:
    flags = code.co_flags & __future__.annotations.compiler_flag
    candidates = _definitions(code.co_filename, tuple(lines), span, flags).get(code.co_qualname, [])
    for compiled, source in candidates:
        if compiled == code:
            return source
    nearest_first = sorted(candidates, key=lambda pair: abs(_first_line(pair[1]) - code.co_firstlineno))
    return next((source for compiled, source in nearest_first if body_digest(compiled) == body_digest(code)), None)


@lru_cache(maxsize=256)
def _definitions(
    file: str, lines: tuple[str, ...], span: range, flags: int
) -> dict[str, list[tuple[CodeType, FunctionSource]]]:
    """Every function in some lines of a file as it compiles now, by qualified name."""
    flags |= ast.PyCF_ALLOW_TOP_LEVEL_AWAIT
    try:
        with warnings.catch_warnings(action="ignore"):
            module = ast.parse("\n" * span.start + "".join(lines[span.start : span.stop]))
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
    found: dict[str, list[tuple[CodeType, FunctionSource]]] = {}
    for code in _nested(compiled):
        definition = by_line.get(code.co_firstlineno)
        if definition is not None and code.co_name == getattr(definition, "name", "<lambda>"):
            found.setdefault(code.co_qualname, []).append((code, FunctionSource(definition, file, lines)))
    return found


@lru_cache(maxsize=16)
def _module(lines: tuple[str, ...]) -> ast.Module:
    with contextlib.suppress(SyntaxError, ValueError, RecursionError), warnings.catch_warnings(action="ignore"):
        return ast.parse("".join(lines))
    return ast.Module([], [])


def _first_line(source: FunctionSource) -> int:
    return source.definition.body.lineno if isinstance(source.definition, ast.Lambda) else source.definition.lineno


def _nested(code: CodeType) -> Iterator[CodeType]:
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield constant
            yield from _nested(constant)


def syntax_digest(definition: Definition) -> str:
    """The digest of a function's body. Its name is left out, and its defaults and decorators count as live values."""
    if isinstance(definition, ast.Lambda):
        return digest("FunctionDef", _form([ast.Return(definition.body)]))
    return digest(type(definition).__name__, _form(definition.body))


def module_digest(source: bytes) -> str | None:
    """The digest of a whole script, or None if it is no Python. Annotations may decide its options."""
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(source)
    except (SyntaxError, ValueError, RecursionError):
        return None
    annotations = [getattr(node, "annotation", None) for node in ast.walk(tree)]
    usage = ast.get_docstring(tree) if b"__doc__" in source else None
    return digest(_form(tree.body), _form(list(filter(None, annotations))), usage or "")


def statement_digests(definition: Definition) -> list[tuple[int, str]]:
    """The line of each statement, with a digest that leaves out the statements inside it."""
    if isinstance(definition, ast.Lambda):
        return [(definition.body.lineno, digest(_form(definition.body))[:8])]
    statements = [node for block in definition.body for node in ast.walk(block) if isinstance(node, ast.stmt)]
    heads = [(node.lineno, _node_form(node, _BLOCKS)) for node in statements if not _does_nothing(node)]
    return [(line, digest(head)[:8]) for line, head in sorted(heads, key=lambda pair: pair[0])]


def _form(value: Any) -> str:
    if isinstance(value, list):
        forms = [_form(item) for item in value if not _does_nothing(item)]
        return f"[{','.join(forms)}]" if forms else ""
    if isinstance(value, ast.AST):
        return _node_form(value)
    return "" if value is None else ascii(value)


def _node_form(node: ast.AST, left_out: tuple[str, ...] = ()) -> str:
    if isinstance(node, ast.Constant):
        return hex(node.value) if type(node.value) is int else ascii(node.value)
    if isinstance(node, ast.JoinedStr):
        return _text_form(node)
    if isinstance(node, ast.AnnAssign) and node.value is not None:
        node = ast.Assign([node.target], node.value)
    fields = {name: _form(value) for name, value in ast.iter_fields(node) if name not in (*_NOT_MEANING, *left_out)}
    if isinstance(node, ast.ClassDef):  # Annotations declare the fields of a dataclass.
        fields["declared"] = _form([item.target for item in node.body if isinstance(item, ast.AnnAssign)])
    return f"{type(node).__name__}({','.join(f'{name}={form}' for name, form in sorted(fields.items()) if form)})"


def _text_form(node: ast.JoinedStr) -> str:
    """Versions of Python cut the text of an f-string into different pieces."""
    pieces, text = [], ""
    for piece in node.values:
        if isinstance(piece, ast.Constant):
            text += str(piece.value)
        else:
            pieces += [ascii(text), _form(piece)]
            text = ""
    return "+".join([*pieces, ascii(text)])


def _does_nothing(node: object) -> bool:
    is_text = isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)
    return is_text or isinstance(node, ast.Pass) or (isinstance(node, ast.AnnAssign) and node.value is None)
