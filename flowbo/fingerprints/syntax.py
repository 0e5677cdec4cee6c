"""A function's syntax as text that is the same under every version of Python."""

from __future__ import annotations

import ast
import warnings
from typing import Any, TypeAlias

from flowbo.fingerprints.digests import digest

Definition: TypeAlias = ast.FunctionDef | ast.AsyncFunctionDef | ast.Lambda

_NOT_MEANING = frozenset({"ctx", "annotation", "returns", "type_comment", "type_params", "kind", "simple", "str"})
_BLOCKS = ("body", "orelse", "finalbody", "handlers", "cases")


def syntax_digest(definition: Definition) -> str:
    """Of the body alone. The name is no part of it, and defaults and decorators are hashed as live values."""
    if isinstance(definition, ast.Lambda):
        return digest("FunctionDef", _form([ast.Return(definition.body)]))
    return digest(type(definition).__name__, _form(definition.body))


def module_digest(source: bytes) -> str | None:
    """Of a whole script, or None if it is no Python. A script's annotations and docstring may decide its options."""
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
