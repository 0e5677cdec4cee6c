"""Finds the numbers that a program prints, by a command's `log`."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from flowbo.runners.printed import without_colours

STEP = "step"
_LONGEST_LINE = 1 << 16
# A group such as `\S+` also takes the punctuation around a number.
_NUMBER = re.compile(r"(?:tensor|[\w.]*float\d*|array)?[(\[\"' ]*(.+?)[])}\"'%,;:|. ]*", re.IGNORECASE)


class Unparsed(ValueError):
    """A line matches, and a group of it is no number."""


class Printed(NamedTuple):
    """What one line gave. `label` is its own number for its step, if it has one."""

    label: float | None
    metrics: dict[str, float]


class LogReader:
    """Takes a program's output in pieces, and yields the lines that match.

    A progress bar draws one line many times. Only its last state counts, or its last for each step that it names.
    """

    def __init__(self, pattern: re.Pattern[str], *, has_steps: bool) -> None:
        self._pattern, self._has_steps = pattern, has_steps
        self._rest: dict[int, bytes] = defaultdict(bytes)
        self._drawn: dict[int, Printed] = {}

    def feed(self, stream: int, data: bytes) -> Iterator[Printed]:
        """Raises Unparsed."""
        *parts, rest = re.split(rb"([\r\n])", self._rest[stream] + data)
        self._rest[stream] = rest[-_LONGEST_LINE:]
        for text, end in zip(parts[::2], parts[1::2], strict=True):
            if printed := self._match(without_colours(text.decode(errors="replace")), is_whole=end == b"\n"):
                if self._drawn.get(stream, printed).label != printed.label:
                    yield self._drawn[stream]
                self._drawn[stream] = printed
            if end == b"\n" and stream in self._drawn:
                yield self._drawn.pop(stream)

    def finish(self) -> Iterator[Printed]:
        """Yield the lines that the program did not end."""
        for stream in list(self._rest):
            yield from self.feed(stream, b"\n")

    def _match(self, line: str, *, is_whole: bool) -> Printed | None:
        match = self._pattern.search(line)
        while match:
            try:
                numbers = {name: _number(text) for name, text in match.groupdict().items() if text is not None}
            except ValueError:
                # Two processes that print at once may run their lines together.
                later = self._pattern.search(line, match.start() + 1)
                while later is not None and later.end() <= match.end():
                    later = self._pattern.search(line, later.start() + 1) if later.start() < len(line) else None
                if later is not None:
                    match = later
                    continue
                if not is_whole:  # A bar may show a blank until it has a number.
                    return None
                raise Unparsed(f"printed {match[0]!r}, in which a group of its log is no number") from None
            return Printed(numbers.pop(STEP, None) if self._has_steps else None, numbers)
        return None


def _number(text: str) -> float:
    return float(match[1] if (match := _NUMBER.fullmatch(text)) else text)
