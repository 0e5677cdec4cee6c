"""Reads one cell of a table as people and spreadsheets write it."""

from __future__ import annotations

import math
import re
import unicodedata
from enum import Enum

import numpy as np

from flowbo.pipeline.configurations import to_number
from flowbo.pipeline.parameters import Choice
from flowbo.pipeline.space import Axis

_BLANKS = ("", "nan", "na", "n/a", "<na>", "nat")
_ADDRESS = re.compile(r" at 0x[0-9a-fA-F]+")
_NUMPY_SCALAR = re.compile(r"np\.(?:float|int|uint|str)\w*\(([^()]*)\)")
# The name in "<class 'torch.nn.ReLU'>", "<function relu>", "<ufunc 'tanh'>", "<Kind.FAST: 1>" or "torch.nn.ReLU".
_NAMED = re.compile(r"(?:<(?:class|ufunc|function|built-in function|built-in method)? ?'?)?([\w.<>]*\w)(?:[ ':].*)?>?")


def parameter_number(axis: Axis, cell: object) -> float | None:
    if not isinstance(axis.range, Choice):
        return to_number(axis, parse(cell) if isinstance(cell, str) else cell)
    choice, cell = axis.range, math.nan if cell is np.ma.masked else cell
    if (index := choice.index(cell)) is not None:
        return index
    # In a file an option is only text, and read_csv turns "None" and "NA" into blanks.
    labels = [_squeezed(str(getattr(option, "__name__", option))) for option in choice.options]
    text, options = _squeezed(tidy(str(cell))), list(enumerate(choice.options))
    for matches in (
        [i for i, label in enumerate(labels) if label == text],
        [i for i, label in enumerate(labels) if label.casefold() == text.casefold()],
        [i for i, label in enumerate(labels) if isinstance(parse(label), float) and parse(label) == parse(text)],
        [i for i, label in enumerate(labels) if is_blank(cell) and (label in ("None", "null") or is_blank(label))],
        (i for i, option in options if _as_code(repr(option)) == _as_code(tidy(str(cell)))),
        (i for i, option in options if _is_named(option, tidy(str(cell)))),
    ):
        if len(found := list(matches)) == 1:
            return found[0]
    return None


def _squeezed(text: str) -> str:
    return "".join(text.split())


def _as_code(text: str) -> str:
    """A repr without what differs between processes, or after JSON has made a list of a tuple."""
    text = _squeezed(_NUMPY_SCALAR.sub(r"\1", _ADDRESS.sub("", text)))
    return text.translate(str.maketrans('[]"', "()'")).replace(",)", ")")


def _is_named(option: object, text: str) -> bool:
    """Whether a text names a class, a function or an enum's member, whichever module it was imported from."""
    name = option.name if isinstance(option, Enum) else getattr(option, "__name__", None)
    match = _NAMED.fullmatch(text) if text.startswith("<") or " " not in text else None
    return match is not None and match[1].rpartition(".")[2] == name


def parse(text: str) -> object:
    try:
        return float(_NUMPY_SCALAR.sub(r"\1", tidy(text)).replace("\N{MINUS SIGN}", "-").replace("_", " "))
    except ValueError:
        return text


def comma_hint(cell: object) -> str:
    is_numeric = isinstance(cell, str) and re.fullmatch(r"[-+\d. ]*,[\d,.eE+-]*", cell.strip())
    return " (pass decimal=',' or thousands=',' to read_csv)" if is_numeric else ""


def tidy(text: str) -> str:
    """Without the spaces, byte-order marks and quotes that files leave around a name or a value."""
    text = unicodedata.normalize("NFC", text).replace("\ufeff", "").replace("\u200b", "").strip()
    return text[1:-1].strip() if len(text) > 1 and text[0] == text[-1] == '"' else text


def is_blank(cell: object) -> bool:
    if isinstance(cell, float):
        return math.isnan(cell)
    is_text = isinstance(cell, str) or type(cell).__name__ in ("NAType", "NaTType")
    return cell is None or cell is np.ma.masked or (is_text and tidy(str(cell)).casefold() in _BLANKS)
