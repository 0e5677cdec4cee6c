"""Numbers and users' text, made fit to show."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from functools import reduce

_CONTROLS = re.compile("[\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")

_ESCAPES = re.compile(r"\x1b(?:\[[0-?]*[ -/]*[@-~]|\][^\x07\x1b\n]*(?:\x07|\x1b\\))")
# The frames of a traceback are indented, and the error comes right after them.
_RAISED = re.compile(
    r"(?:\A|(?:another exception occurred|the following exception):\n\n)[ +]*(?:Exception Group )?"
    r"Traceback \(most recent call last\):\n(?:(?: (?! \| \S).*|\.\.\..*)\n)*[ |]*"
)

DIGITS = 4
_UNITS = ((3600, "h"), (60, "min"), (1, "s"))

STOP_REASONS = {
    "budget": "the budget is spent",
    "exhausted": "the space is exhausted: every configuration has been tried",
    "target": "the target is reached",
    "patience": "its patience was spent with no better result",
    "timeout": "the time is up",
    "max_runs": "max_runs is reached",
    "stopped": "its program asked it to",
}


def printable(text: object) -> str:
    """One line in which no character can move a terminal's cursor or change its colours."""
    return _CONTROLS.sub(lambda match: ascii(match.group())[1:-1], str(text))


def as_shown(printed: str) -> str:
    """What a terminal would be left showing: no colour codes, and only the last drawing of a progress bar."""
    lines = [line.rstrip("\r").rpartition("\r")[2] for line in _ESCAPES.sub("", printed).split("\n")]
    return "\n".join(printable(_without_backspaces(line).expandtabs()) for line in lines)


def _without_backspaces(line: str) -> str:
    first, *pieces = line.split("\b")
    return reduce(lambda kept, piece: kept[:-1] + piece, pieces, first)


def short(value: object, digits: int = DIGITS) -> str:
    """A value for a person to read. A number has about so many significant digits."""
    if isinstance(value, float) and 1e4 <= abs(value) < 1e10:
        return f"{value:,.{max(digits - len(f'{abs(value):.0f}'), 0)}f}"
    if isinstance(value, float):
        return f"{value:.{digits}g}"
    if isinstance(value, tuple):
        return f"({', '.join(map(short, value))})"
    if isinstance(value, dict) and all(isinstance(share, float) for share in value.values()):
        return f"{{{', '.join(f'{printable(part)}: {short(share)}' for part, share in value.items())}}}"
    return printable(getattr(value, "__name__", value))


def cost_text(cost: float, is_timed: bool) -> str:
    """Where any cost is measured, all are seconds."""
    if not is_timed:
        return short(float(cost))
    size, unit = next(pair for pair in _UNITS if cost >= 2 * pair[0] or pair[0] == 1)
    return f"{float(f'{cost / size:.3g}'):g} {unit}"


def assignments(values: Mapping[str, object]) -> str:
    return ", ".join(f"{printable(name)}={short(value)}" for name, value in values.items())


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def joined(names: Iterable[str]) -> str:
    *others, last = list(names) or [""]
    return f"{', '.join(others)} and {last}" if others else last


def headline(error: str | None) -> str:
    """An error's type and the first line of its message. Of chained errors it is the last."""
    text = (error or "").strip("\n")
    start = max((match.end() for match in _RAISED.finditer(text)), default=0)
    first, *others = [line.strip() for line in as_shown(text[start:]).split("\n") if line.strip()] or [""]
    first = f"{first} {others[0]}" if first.endswith(":") and others else first
    return (re.sub(r"^(?:[\w<>]+\.)+(?=\w+(:|$))", "", first) if start else first)[:200]


def aligned(rows: Sequence[Sequence[str]], left: Collection[int] = (0,)) -> str:
    """Rows as columns of plain text, aligned right except for those in `left`."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join(
            (cell.ljust if index in left else cell.rjust)(widths[index]) for index, cell in enumerate(row)
        ).rstrip()
        for row in rows
    )
