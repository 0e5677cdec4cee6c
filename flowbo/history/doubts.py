"""A change that may or may not matter to a node, and which of its runs have yet to be checked against it."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from flowbo.history.records import Record
from flowbo.history.runs import History


@dataclass(frozen=True)
class Doubt:
    """A change that may or may not matter to one version of a node.

    Attributes:
        name: The short name by which `study.keep` declares the change harmless.
        causes: What changed, in words.
        first_id: The lowest id of a run that may have been made after the change.
        noticed: When it was noticed. A run that was under way by then counts as made before it.
        before: The kind, the subject and the old answer of each question that changed.
        is_first: The version had no doubt before, so all of its older runs were made under the old answers.
        checked: The marks of the older runs that have passed a check.
    """

    name: str
    causes: list[str]
    first_id: int
    noticed: float
    before: list[list[Any]]
    is_first: bool = True
    checked: list[str] = field(default_factory=list)


def scope_of(node: str, code: str) -> str:
    """The name of one version of a node."""
    return f"{node} {code}"


def mark_of(run: Record, end: Record) -> str:
    """The mark of a run whose own output came out different in a check, though the result at `end` did not."""
    return f"{run.key} {end.key}"


def doubt_about(run: Record, end: Record, history: History, doubts: Mapping[str, Doubt]) -> Doubt | None:
    """The change that a run behind `end` was neither made nor checked after. What was told by hand has none."""
    doubt = doubts.get(scope_of(run.node, run.call.code))
    if doubt is None:
        return None
    # A training is as old as its first step.
    first = next((other for other in history.training(run.call).records if other.source != "step"), run)
    is_newer = first.id >= doubt.first_id and (first.started or 0) >= doubt.noticed
    is_checked = not {run.key, run.call.training, mark_of(run, end)}.isdisjoint(doubt.checked)
    return None if first.source not in ("stage", "extra") or is_newer or is_checked else doubt


def unchecked(ends: Iterable[Record], history: History, doubts: Mapping[str, Doubt]) -> list[tuple[Record, Record]]:
    """Each run that awaits a check among these runs and those behind them, with the run that it lies behind."""
    return [
        (run, end)
        for end in (ends if doubts else ())
        for run in sorted(history.lineage(end).values(), key=lambda run: run.id)
        if doubt_about(run, end, history, doubts)
    ]
