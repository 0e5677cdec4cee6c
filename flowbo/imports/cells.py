"""Reads one cell of a table as people and spreadsheets write it."""

from __future__ import annotations

import math
import re
import unicodedata
from enum import Enum

import numpy as np

from flowbo.pipeline.parameters import Choice
from flowbo.pipeline.space.axes import Axis
from flowbo.pipeline.space.configurations import to_number

_BLANKS = ("", "nan", "na", "n/a", "<na>", "nat")
_ADDRESS = re.compile(r" at 0x[0-9a-fA-F]+")
_NUMPY_SCALAR = re.compile(r"np\.(?:float|int|uint|str)\w*\(([^()]*)\)")
# The name in "<class 'torch.nn.ReLU'>", "<function relu>", "<ufunc 'tanh'>", "<Kind.FAST: 1>" or "torch.nn.ReLU".
_NAMED = re.compile(r"(?:<(?:class|ufunc|function|built-in function|built-in method)? ?'?)?([\w.<>]*\w)(?:[ ':].*)?>?")


def parameter_number(axis: Axis, cell: object) -> float | None:
    """Return the entry of a design that a cell stands for, or None if the parameter cannot take it.

    In a file an option is only text, so it is looked for in ever looser ways until exactly one option fits.
    """
    if not isinstance(axis.range, Choice):
        return to_number(axis, parse(cell), was_used=True)
    if cell is np.ma.masked:
        cell = math.nan
    if (index := axis.range.index(cell)) is not None:
        return index
    options, written = axis.range.options, tidy(str(cell))
    labels, text = [_squeezed(str(getattr(option, "__name__", option))) for option in options], _squeezed(written)
    for fits in (
        (label == text for label in labels),
        (label.casefold() == text.casefold() for label in labels),
        (isinstance(parse(label), float) and parse(label) == parse(text) for label in labels),
        # read_csv turns "None" and "NA" into blanks.
        (is_blank(cell) and (label in ("None", "null") or is_blank(label)) for label in labels),
        (_as_code(repr(option)) == _as_code(written) for option in options),
        (_is_named(option, written) for option in options),
    ):
        found = [index for index, is_fit in enumerate(fits) if is_fit]
        if len(found) == 1:
            return found[0]
    return None


def _squeezed(text: str) -> str:
    return "".join(text.split())


def _as_code(text: str) -> str:
    """Return a repr without what differs between processes, or after JSON has made a list of a tuple."""
    text = _squeezed(_NUMPY_SCALAR.sub(r"\1", _ADDRESS.sub("", text)))
    return text.translate(str.maketrans('[]"', "()'")).replace(",)", ")")


def _is_named(option: object, text: str) -> bool:
    """Return whether a text names a class, a function or an enum's member, whichever module it was imported from."""
    name = option.name if isinstance(option, Enum) else getattr(option, "__name__", None)
    match = _NAMED.fullmatch(text) if text.startswith("<") or " " not in text else None
    return match is not None and match[1].rpartition(".")[2] == name


def parse(cell: object) -> object:
    """Return the number that a text spells, and any other cell as it is."""
    if not isinstance(cell, str):
        return cell
    try:
        return float(_NUMPY_SCALAR.sub(r"\1", tidy(cell)).replace("\N{MINUS SIGN}", "-").replace("_", " "))
    except ValueError:
        return cell


def comma_hint(cell: object) -> str:
    """Return advice to add to an error if a cell looks like a number with a comma, and otherwise ""."""
    is_numeric = isinstance(cell, str) and re.fullmatch(r"[-+\d. ]*,[\d,.eE+-]*", cell.strip())
    return " (pass decimal=',' or thousands=',' to read_csv)" if is_numeric else ""


def tidy(text: str) -> str:
    """Return a text without the spaces, byte-order marks and quotes that files leave around a name or a value."""
    text = unicodedata.normalize("NFC", text).replace("\ufeff", "").replace("\u200b", "").strip()
    return text[1:-1].strip() if len(text) > 1 and text[0] == text[-1] == '"' else text


def is_blank(cell: object) -> bool:
    """Return whether a cell is empty in any of the ways of Python, NumPy, pandas and spreadsheets."""
    if isinstance(cell, float):
        return math.isnan(cell)
    is_text = isinstance(cell, str) or type(cell).__name__ in ("NAType", "NaTType")
    return cell is None or cell is np.ma.masked or (is_text and tidy(str(cell)).casefold() in _BLANKS)
