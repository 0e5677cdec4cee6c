"""Names and numbers, shortened no further than keeps them apart."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Sequence
from itertools import pairwise, takewhile
from operator import eq

from flowbo.report.text import DIGITS, printable, short

_MOST_DIGITS = 12


def parameter_name(owner: str, name: str) -> str:
    """scikit-learn's names begin with that of their step, which is also the node's."""
    return printable(f"{owner}.{name.removeprefix(f'{owner}__')}")


def shortened(texts: Sequence[str], most: int) -> list[str]:
    """Texts of about `most` characters. Each keeps the part in which it differs from the one most like it."""
    ordered = sorted(set(texts))
    shared = [0, *[_shared_length(*pair) for pair in pairwise(ordered)], 0]
    found: dict[str, str] = {}
    for place, text in enumerate(ordered):
        label = _around(text, max(shared[place : place + 2]), most)
        found[text] = label if label not in found.values() else f"{label} ({place + 1})"
    return [found[text] for text in texts]


def _shared_length(first: str, second: str) -> int:
    return sum(1 for _ in takewhile(bool, map(eq, first, second)))


def _around(text: str, differs_at: int, most: int) -> str:
    if len(text) <= most:
        return text
    # Of a dotted name or a path, the last part says most.
    parts = [match.end() for match in re.finditer(r"[./]|__", text[:-1])]
    starts = [start for start in (0, *parts) if differs_at - most + 4 <= start <= differs_at]
    start = max(starts, default=max(min(differs_at - most // 3, len(text) - most + 1), 0))
    rest = "…" * bool(start) + text[start:]
    if len(rest) <= most:
        return rest
    head = max(differs_at - start + 3, most // 3)
    return rest[: most - 1] + "…" if head > most - 4 else f"{rest[:head]}…{rest[head - most + 1 :]}"


def digits_apart(values: Iterable[object]) -> int:
    """The fewest significant digits at which numbers that differ are shown differently."""
    numbers = {value for value in values if isinstance(value, float)}
    counts = [len({short(number, digits) for number in numbers}) for digits in range(DIGITS, _MOST_DIGITS + 1)]
    return DIGITS + counts.index(counts[-1])


def digits_within(low: float, high: float) -> int:
    """The significant digits that a number needs to show where it lies in a range, to about a thousandth of that."""
    if not 0 < high - low < math.inf:
        return DIGITS
    return min(max(math.ceil(math.log10(max(abs(low), abs(high)) / (high - low))) + 2, DIGITS), _MOST_DIGITS)
