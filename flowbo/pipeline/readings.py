"""The numbers that were read from what a stage returned."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TypeAlias

Numbers: TypeAlias = float | tuple[float, ...] | Mapping[str, float]


@dataclass(frozen=True)
class Reading:
    """The finite numbers in a stage's result. `problem` says why the result counts as a failure.

    `entries` are those of a dict that is too long, or holds too much else, to be its `numbers`.
    """

    numbers: Numbers | None = None
    metrics: Mapping[str, float] = field(default_factory=dict)
    problem: str | None = None
    entries: Mapping[str, float] = field(default_factory=dict)

    @property
    def named(self) -> Mapping[str, float]:
        """The numbers of the output that have a key."""
        return self.numbers if isinstance(self.numbers, Mapping) else self.entries
