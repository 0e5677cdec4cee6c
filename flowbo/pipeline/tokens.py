"""Argument values as JSON, so that history can be matched and read without the user's code.

None, booleans, numbers and text are their own tokens. Any other value is a dict with its digest and a label,
and with its source text if it is a literal.
"""

from __future__ import annotations

import ast
import math
import os
import re
from collections.abc import Callable, Mapping, Sequence
from enum import Enum
from typing import Any, TypeAlias

Token: TypeAlias = Any
# Turns a node, a parameter's name and a token into the value to show.
ValueOf: TypeAlias = Callable[[str, str, Token], object]

# The item of an imported result that is already the mean over an Each.
EVERY_ITEM: Token = {"digest": "every item", "label": "every item"}

_PLAIN = (type(None), bool, int, float, str)
_LABEL_LENGTH = 60


def is_literal(value: object) -> bool:
    """Return whether a value is its own token: None, a boolean, a number or a text."""
    return type(value) in _PLAIN


def to_token(value: object, digest: str) -> Token:
    """Return the token of a value that is not its own, given the value's digest."""
    text = getattr(value, "__name__", None)
    if not isinstance(text, str):
        text = " ".join(re.sub(r" at 0x[0-9a-f]+", "", repr(value)).split())
    label = text if len(text) <= _LABEL_LENGTH else text[: _LABEL_LENGTH - 3] + "..."
    token = {"digest": digest, "label": label}
    if type(value) in (tuple, list, dict, bytes, complex) and len(text) < 2000 and _survives_repr(value):
        token["literal"] = repr(value)
    return token


def identity(token: Token) -> str:
    """Return a text that two tokens share only if they stand for equal values of equal type."""
    return "#" + token["digest"] if type(token) is dict else ascii(token)


def readable(token: Token) -> object:
    """Return the value that a token stands for, or its label where the value cannot be rebuilt."""
    if type(token) is not dict:
        return token
    return ast.literal_eval(token["literal"]) if "literal" in token else token["label"]


def shown_value(owner: str, name: str, token: Token) -> object:
    """Return what to show for a parameter's token. This is the `ValueOf` of a reader that lacks the user's code."""
    return readable(token)


def as_json(value: object) -> object:
    """Return a value as `flowbo best --json` writes it. What JSON cannot hold, such as infinity, becomes text."""
    if isinstance(value, dict):
        return {str(key): as_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [as_json(item) for item in value]
    is_json = value is None or isinstance(value, str | int) or (isinstance(value, float) and math.isfinite(value))
    return value if is_json else repr(value)


def as_data(value: object) -> object:
    """Return a value as the text, numbers, lists and dicts of a config file. Raises TypeError if it is none such."""
    if isinstance(value, Enum):
        return value.name
    if isinstance(value, str | os.PathLike):
        return os.fspath(value)
    if isinstance(value, Mapping):
        return {str(key): as_data(item) for key, item in value.items()}
    if isinstance(value, Sequence) and not isinstance(value, bytes):
        return list(map(as_data, value))
    if hasattr(value, "tolist") and not isinstance(value, type):
        return as_data(value.tolist())
    if not is_literal(value):
        raise TypeError(value)
    return value


def is_written_as(option: object, text: object) -> bool:
    """Return whether a reader without the user's code shows an option in this way, or writes it so as JSON."""
    shown = option if is_literal(option) else readable(to_token(option, ""))
    return repr(as_json(shown)) == repr(as_json(text))


def _survives_repr(value: object) -> bool:
    try:
        return bool(ast.literal_eval(repr(value)) == value)
    except (ValueError, SyntaxError):
        return False
