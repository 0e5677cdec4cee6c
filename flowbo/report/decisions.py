"""Each decision with its reason, in plain words."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from flowbo.report.data import ReportData
from flowbo.report.text import joined, printable, short
from flowbo.storage.journal import Journal

_REASONS = {
    "start": "It is part of the initial design",
    "rescore": "An edit left a cached output without a score",
    "enqueued": "It was enqueued",
    "evaluate": "It was asked for with evaluate",
    "restore": "Its output was asked for and was no longer on disk",
    "confirm": "The budget is nearly spent, and this measures the recommendation",
    "untried": "It is the most promising untried configuration that is still affordable",
}


@dataclass(frozen=True)
class Decision:
    """One choice of what to run.

    Attributes:
        kind: "gain" for p-KGFN's choice, a baseline's name, or "start", "rescore", "enqueued", "evaluate",
            "restore", "confirm" or "untried".
        target: The node whose output was wanted.
        stages: The nodes that had to run for it.
        cached: The cached outputs that it built on: the id of a run by node, or None if it was never used.
        gain: The expected improvement of the result, in the objective's unit.
        alternative: The `target`, `gain` and `cost` of the runner-up.
        runs: The ids of the runs that it led to.
        seconds: How long it took to decide.
    """

    id: int
    kind: str
    target: str
    stages: tuple[str, ...]
    cached: Mapping[str, int | None]
    gain: float | None
    cost: float
    alternative: Mapping[str, Any] | None
    runs: tuple[int, ...]
    seconds: float

    def __str__(self) -> str:
        cached = joined(name if id is None else f"{name} (run {id})" for name, id in self.cached.items())
        basis = f" on the cached output{'s' * (len(self.cached) > 1)} of {cached}" if cached else ""
        words = f"Run {joined(self.stages) or 'nothing new'}{basis}, at a cost of {short(float(self.cost))}. "
        if self.gain is None:
            words += f"{_REASONS.get(self.kind, f'The strategy {self.kind} chose it')}."
        else:
            words += f"Observing {self.target} has an expected gain of {self.gain:.2g}, the most for its cost."
        if other := self.alternative:
            terms = f"a gain of {other['gain']:.2g} at a cost of {short(other['cost'])}"
            words += f" The best alternative was {other['target']}, with {terms}."
        return printable(words)


def decisions(data: ReportData) -> list[Decision]:
    """Those that are still open or that led to a current run."""
    history = data.history
    made: dict[int | None, list[int]] = {}
    for record in history.records:
        made.setdefault(record.plan, []).append(record.id)
    found = []
    for plan in Journal(data.folder).plans():
        reason, runs = plan.reason, made.get(plan.id, [])
        if runs or plan.state == "open":
            parents = {name: id for run in runs for name, id in history.by_id[run].call.parents.items()}
            cached = {name: parents.get(name) for name in reason.cached}
            found.append(
                Decision(
                    plan.id, reason.kind, reason.target, tuple(reason.stages), cached, reason.gain, reason.cost,
                    reason.alternative, tuple(runs), plan.seconds,
                )
            )  # fmt: skip
    return found
