"""Numbers, names and users' text, made fit to show, and shortened no further than keeps them apart."""

from __future__ import annotations

import math
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from functools import reduce
from itertools import pairwise, starmap, takewhile
from operator import eq

from flowbo.history.records import KEPT_FILES

_CONTROLS = re.compile("[\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")

_ESCAPES = re.compile(r"\x1b(?:\[[0-?]*[ -/]*[@-~]|\][^\x07\x1b\n]*(?:\x07|\x1b\\))")
# The frames of a traceback are indented, and the error comes right after them.
_RAISED = re.compile(
    r"(?:\A|(?:another exception occurred|the following exception):\n\n)[ +]*(?:Exception Group )?"
    r"Traceback \(most recent call last\):\n(?:(?: (?! \| \S).*|\.\.\..*)\n)*[ |]*"
)

DIGITS, _MOST_DIGITS = 4, 12
_UNITS = ((3600, "h"), (60, "min"))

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
    """Return a value as one line in which no character can move a terminal's cursor or change its colours."""
    return _CONTROLS.sub(lambda match: ascii(match.group())[1:-1], str(text))


def as_shown(printed: str) -> str:
    """Return what a terminal would be left showing: no colour codes, and only the last drawing of a progress bar."""
    lines = [line.rstrip("\r").rpartition("\r")[2] for line in _ESCAPES.sub("", printed).split("\n")]
    return "\n".join(printable(_without_backspaces(line).expandtabs()) for line in lines)


def _without_backspaces(line: str) -> str:
    first, *pieces = line.split("\b")
    return reduce(lambda kept, piece: kept[:-1] + piece, pieces, first)


def short(value: object, digits: int = DIGITS) -> str:
    """Return a value for a person to read. A number gets about so many significant digits."""
    if isinstance(value, float) and 1e4 <= abs(value) < 1e10:
        places = max(digits - len(f"{abs(value):.0f}"), 0)
        return f"{value:,.{places}f}"
    if isinstance(value, float):
        return f"{value:.{digits}g}"
    if isinstance(value, tuple):
        return f"({', '.join(map(short, value))})"
    if isinstance(value, dict) and all(isinstance(share, float) for share in value.values()):
        shares = ", ".join(f"{printable(part)}: {short(share)}" for part, share in value.items())
        return f"{{{shares}}}"
    return printable(getattr(value, "__name__", value))


def digits_apart(values: Iterable[object]) -> int:
    """Return the fewest significant digits at which numbers that differ are shown differently."""
    numbers = {value for value in values if isinstance(value, float)}
    counts = [len({short(number, digits) for number in numbers}) for digits in range(DIGITS, _MOST_DIGITS + 1)]
    return DIGITS + counts.index(counts[-1])


def digits_within(low: float, high: float) -> int:
    """Return the significant digits that show where a number lies in a range, to about a thousandth of the range."""
    if not 0 < high - low < math.inf:
        return DIGITS
    shared = math.ceil(math.log10(max(abs(low), abs(high)) / (high - low)))
    return min(max(shared + 2, DIGITS), _MOST_DIGITS)


def parameter_name(owner: str, name: str) -> str:
    """Return "node.parameter" for display. A name of scikit-learn's loses its step, which is also the node."""
    return printable(f"{owner}.{name.removeprefix(f'{owner}__')}")


def shortened(texts: Sequence[str], most: int) -> list[str]:
    """Return texts of about `most` characters. Each keeps the part in which it differs from the one most like it."""
    ordered = sorted(set(texts))
    shared = [0, *[_shared_length(*pair) for pair in pairwise(ordered)], 0]
    found: dict[str, str] = {}
    for place, text in enumerate(ordered):
        label = _around(text, max(shared[place : place + 2]), most)
        found[text] = label if label not in found.values() else f"{label} ({place + 1})"
    return [found[text] for text in texts]


def _shared_length(first: str, second: str) -> int:
    return len(list(takewhile(bool, map(eq, first, second))))


def _around(text: str, differs_at: int, most: int) -> str:
    """Return a text cut down to about `most` characters, which include the one at `differs_at`."""
    if len(text) <= most:
        return text
    # Of a dotted name or a path, the last part says most.
    parts = [match.end() for match in re.finditer(r"[./]|__", text[:-1])]
    starts = [start for start in (0, *parts) if differs_at - most + 4 <= start <= differs_at]
    start = max(starts, default=max(min(differs_at - most // 3, len(text) - most + 1), 0))
    rest = f"…{text[start:]}" if start else text
    if len(rest) <= most:
        return rest
    head = max(differs_at - start + 3, most // 3)
    return rest[: most - 1] + "…" if head > most - 4 else f"{rest[:head]}…{rest[head - most + 1 :]}"


def cost_text(cost: float, is_timed: bool) -> str:
    """Return a cost for a person to read. In a study that `is_timed`, every cost is seconds and gets a unit."""
    if not is_timed:
        return short(float(cost))
    size, unit = next(((size, unit) for size, unit in _UNITS if cost >= 2 * size), (1, "s"))
    rounded = float(f"{cost / size:.3g}")
    return f"{rounded:g} {unit}"


def assignments(values: Mapping[str, object]) -> str:
    """Return values by name as "a=1, b=2"."""
    return ", ".join(f"{printable(name)}={short(value)}" for name, value in values.items())


def counted(count: int, noun: str) -> str:
    """Return a count with its noun, as in "1 run" or "1,200 runs"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def joined(names: Iterable[str]) -> str:
    """Return names as "a, b and c"."""
    *others, last = list(names) or [""]
    return f"{', '.join(others)} and {last}" if others else last


def headline(error: str | None) -> str:
    """Return an error's type and the first line of its message, from its traceback. Of a chain it is the last."""
    text = re.sub(rf"\A{KEPT_FILES}.*", "", error or "").strip("\n")
    start = max((match.end() for match in _RAISED.finditer(text)), default=0)
    first, *others = [line.strip() for line in as_shown(text[start:]).split("\n") if line.strip()] or [""]
    if first.endswith(":") and others:
        first += f" {others[0]}"
    if start:  # A traceback has the type's module too.
        first = re.sub(r"^(?:[\w<>]+\.)+(?=\w+(:|$))", "", first)
    return first[:200]


def aligned(rows: Sequence[Sequence[str]], left: Collection[int] = (0,)) -> str:
    """Return rows as columns of plain text, which are aligned right unless their position is in `left`."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]

    def padded(index: int, cell: str) -> str:
        return cell.ljust(widths[index]) if index in left else cell.rjust(widths[index])

    return "\n".join("  ".join(starmap(padded, enumerate(row))).rstrip() for row in rows)
