"""Reads one cell of a table as people and spreadsheets write it."""

from __future__ import annotations

import math
import re
import unicodedata

from flowbo.pipeline.configurations import to_number
from flowbo.pipeline.parameters import Choice
from flowbo.pipeline.space import Axis

_BLANKS = ("", "nan", "na", "n/a", "<na>", "nat")


def parameter_number(axis: Axis, cell: object) -> float | None:
    if not isinstance(axis.range, Choice):
        return to_number(axis, parse(cell) if isinstance(cell, str) else cell)
    choice = axis.range
    if (index := choice.index(cell)) is not None:
        return index
    # In a file an option is only text, and read_csv turns "None" and "NA" into blanks.
    labels = ["".join(str(getattr(option, "__name__", option)).split()) for option in choice.options]
    text = "".join(tidy(str(cell)).split())
    for matches in (
        [i for i, label in enumerate(labels) if label == text],
        [i for i, label in enumerate(labels) if label.casefold() == text.casefold()],
        [i for i, label in enumerate(labels) if isinstance(parse(label), float) and parse(label) == parse(text)],
        [i for i, label in enumerate(labels) if is_blank(cell) and (label in ("None", "null") or is_blank(label))],
    ):
        if len(matches) == 1:
            return matches[0]
    return None


def parse(text: str) -> object:
    try:
        return float(tidy(text).replace("\N{MINUS SIGN}", "-").replace("_", " "))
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
    return cell is None or (is_text and tidy(str(cell)).casefold() in _BLANKS)
