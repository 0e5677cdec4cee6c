"""Numbers and users' text, made fit to show."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable, Mapping, Sequence

_CONTROLS = re.compile("[\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")

_UNITS = ((3600, "h"), (60, "min"), (1, "s"))

STOP_REASONS = {
    "budget": "the budget is spent",
    "exhausted": "the space is exhausted: every configuration has been tried",
    "target": "the target is reached",
    "patience": "its patience was spent with no better result",
    "timeout": "the time is up",
    "max_runs": "max_runs is reached",
    "stopped": "stop() was called",
}


def printable(text: object) -> str:
    """One line in which no character can move a terminal's cursor or change its colours."""
    return _CONTROLS.sub(lambda match: ascii(match.group())[1:-1], str(text))


def short(value: object) -> str:
    """A value for a person to read."""
    if isinstance(value, float):
        return f"{value:,.0f}" if 1e4 <= abs(value) < 1e10 else f"{value:.4g}"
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


def last_line(error: str | None) -> str:
    """The line of a traceback that says what went wrong."""
    lines = (error or "").strip().splitlines()
    stated = [
        line
        for line in lines[1:]
        if line and not line[0].isspace() and not line.startswith(("Traceback", "During", "The above"))
    ]
    return printable((stated or lines or [""])[-1])[:200]


def aligned(rows: Sequence[Sequence[str]], left: Collection[int] = (0,)) -> str:
    """Rows as columns of plain text, aligned right except for those in `left`."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join(
            (cell.ljust if index in left else cell.rjust)(widths[index]) for index, cell in enumerate(row)
        ).rstrip()
        for row in rows
    )
