"""Each decision with its reason, in plain words."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from flowbo.pipeline.goals import WHOLE
from flowbo.pipeline.tokens import Token
from flowbo.report import summary
from flowbo.report.data import ReportData
from flowbo.report.earlier import agreements
from flowbo.report.text import assignments, cost_text, joined, printable
from flowbo.storage.journal import Journal

_REASONS = {
    "hint": "It is the best of the earlier results that is still to be tried",
    "check": "It looks away from the earlier results, in case they mislead",
    "defaults": "It has your own defaults",
    "start": "It is part of the initial design",
    "rescore": "An edit left a cached output without a score",
    "enqueued": "It was enqueued",
    "evaluate": "It was asked for with evaluate",
    "restore": "Its output was asked for and was no longer on disk",
    "retry": "It failed in an earlier call, and nothing else is left to run",
    "recheck": "Something changed that may matter, so this checks a result. Its runs are kept only if it fails",
    "repeat": "The stage was edited, and an equal output brings back what was built on the old one",
    "confirm": "The budget is nearly spent, so this measures the setting that the model rates best",
    "untried": "It is the most promising untried configuration that is still affordable",
}


@dataclass(frozen=True)
class Decision:
    """One choice of what to run.

    Attributes:
        kind: "gain" for p-KGFN's choice, a baseline's name, or "hint", "check", "defaults", "start", "rescore",
            "enqueued", "evaluate", "restore", "retry", "recheck", "repeat", "confirm" or "untried".
        target: The node whose output was wanted, or the last nodes of several branches, as in "a and b".
        stages: The nodes that had to run for it.
        cached: The cached outputs that it built on: the id of a run by node, or None if it was never used.
        gain: The expected improvement of the result, in the objective's unit.
        alternative: The `target`, `params`, `gain` and `cost` of the runner-up.
        runs: The ids of the runs that it led to.
        seconds: How long it took to decide.
        steps: For each stepped stage, how many steps were done and the last that it was to run.
        continued: The id of the run that each of those went on from, unless it started afresh.
        params: The parameters of the target and its ancestors, as a configuration.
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
    steps: Mapping[str, tuple[int, int]] = field(default_factory=dict)
    continued: Mapping[str, int] = field(default_factory=dict)
    params: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    _is_timed: bool = field(default=False, repr=False)
    _is_rough: bool = field(default=False, repr=False)
    _hints: Mapping[str, float | None] = field(default_factory=dict, repr=False)

    def __str__(self) -> str:
        cached = joined(name if id is None else f"{name} (run {id})" for name, id in self.cached.items())
        basis = f" on the cached output{'s' * (len(self.cached) > 1)} of {cached}" if cached else ""
        verb = "Continue" if self.stages and self.stages[0] in self.continued else "Run"
        stages = joined(map(self._stage, self.stages)) or "nothing new"
        words = f"{verb} {stages}{basis}, at a cost of {cost_text(self.cost, self._is_timed)}. "
        if self.kind == "start" and self.continued:
            words += "It is among the best third of the initial design so far."
        elif self.gain is not None and self.steps:
            words += f"Finishing it has an expected gain of {self.gain:.2g}, the most for the cost that is left."
        elif self.gain is not None and self._is_rough:
            words += (
                f"At the last level it has an expected gain of {self.gain:.2g}, and this one tells most for its cost."
            )
        elif self.gain is None:
            words += _REASONS.get(self.kind, f"The strategy {self.kind} chose it")
            words += ", at a rough level." if self._is_rough else "."
        else:
            words += f"Observing {self.target} has an expected gain of {self.gain:.2g}, the most for its cost."
        if other := self.alternative:
            terms = f"a gain of {other['gain']:.2g} at a cost of {cost_text(other['cost'], self._is_timed)}"
            changes = {
                node: {
                    name: value
                    for name, value in values.items()
                    if repr(value) != repr(self.params.get(node, {}).get(name, ...))
                }
                for node, values in other.get("params", {}).items()
            }
            where = f" at {text}" if (text := summary.listed(summary.parameter_rows(changes))) else ""
            words += f" The best alternative was {other['target']}{where}, with {terms}."
        return printable(words + agreements(self._hints))

    def _stage(self, name: str) -> str:
        own = f"({assignments(self.params[name])})" if self.params.get(name) else ""
        if name not in self.steps:
            return name + own
        done, last = self.steps[name]
        start = f" (run {self.continued[name]}) from step {done}" if name in self.continued else ""
        return f"{name}{own}{start} to step {last}"


def decisions(data: ReportData, latest: int = -1) -> list[Decision]:
    """The decisions that are still open or that led to a current run."""
    history = data.history
    made: dict[int | None, list[int]] = {}
    for record in history.runs:
        made.setdefault(record.plan, []).append(record.id)
    found = []
    for plan in Journal(data.folder).plans(latest=latest):
        reason, runs = plan.reason, made.get(plan.id, [])
        if runs or (plan.state == "open" and data.version is None):
            parents = {name: id for run in runs for name, id in history.by_id[run].call.parents.items()}
            cached = {
                name: history.run_id(history.by_id[parents[name]]) if name in parents else None
                for name in reason.cached
            }
            steps = {name: (done, last) for name, (done, last) in reason.steps.items()}
            continued = {
                name: history.run_id(history.by_id[id]) for name, id in reason.continued.items() if id in history.by_id
            }
            if other := reason.alternative:
                other = {
                    **other,
                    "target": _target(data, other["target"]),
                    "params": data.outline.configuration(other.get("params", {}), data.value_of),
                }
            params = data.outline.configuration(_reaching(data, reason.target, plan.configuration), data.value_of)
            found.append(
                Decision(
                    plan.id, reason.kind, _target(data, reason.target), tuple(reason.stages), cached, reason.gain,
                    reason.cost, other, tuple(runs), plan.seconds, steps, continued, params, data.is_timed,
                    any(history.is_rough(history.by_id[run]) for run in runs), reason.hints,
                )
            )  # fmt: skip
    return found


def _target(data: ReportData, target: str) -> str:
    return joined(data.outline.ends) if target == WHOLE else target


def _reaching(data: ReportData, target: str, tokens: Mapping[str, Mapping[str, Token]]) -> dict[str, dict[str, Token]]:
    """A plan has values for every parameter, and only some reach its target."""
    reaching = data.reaching.get(target) if target != WHOLE else set().union(*data.reaching.values())
    found = {
        node: {name: token for name, token in values.items() if (node, name) in (reaching or ())}
        for node, values in tokens.items()
    }
    return {node: values for node, values in found.items() if values}
