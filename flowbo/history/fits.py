"""What is known of the best fit, as plain numbers, so that a reader needs neither the code nor its outputs."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from flowbo.history.outlook import version_of
from flowbo.history.records import Result
from flowbo.pipeline.outline import Outline


@dataclass(frozen=True)
class FitSummary:
    """The best result of a study whose objective is a misfit. All but the first three fields need a `Fit`.

    Attributes:
        version: Changes with the pipeline, its ranges and its goals.
        run: The id of the record that completed the best result.
        is_converged: Whether a descent has ended there.
        series: For each series: its `name` and `size`, and some of its `x`, `predicted`, `observed` and `sigma`.
        count: How many observations there are. `freedom` is that less the number of parameters that they fix.
        squares: The sum of squares over all items.
        errors: For each continuous parameter: its node, its name, and its standard error or None if it has none.
        correlation: Their correlations, in that order.
        undetermined: The groups of them that the data cannot tell apart, by position.
        problem: Why there are no errors, in a sentence or two, if there are none.
    """

    version: str
    run: int
    is_converged: bool
    series: list[dict[str, Any]] = field(default_factory=list)
    count: int = 0
    freedom: int = 0
    squares: float = 0.0
    errors: list[tuple[str, str, float | None]] = field(default_factory=list)
    correlation: list[list[float]] = field(default_factory=list)
    undetermined: list[list[int]] = field(default_factory=list)
    problem: str | None = None

    @classmethod
    def stored(cls, fact: Mapping[str, Any] | None, outline: Outline, best: Result | None) -> FitSummary | None:
        """Return the summary in a fact of the journal, unless it is of another pipeline or another best."""
        is_current = fact and best and (fact["version"], fact["run"]) == (version_of(outline), best.record.id)
        return cls(**fact) if fact and is_current else None

    @property
    def has_sigma(self) -> bool:
        return all(series["sigma"] is not None for series in self.series)
