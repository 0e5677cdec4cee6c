"""Each decision with its reason, in plain words."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from flowbo.pipeline.goals import WHOLE
from flowbo.pipeline.tokens import Token
from flowbo.report import summary
from flowbo.report.data import ReportData
from flowbo.report.text import assignments, cost_text, joined, printable
from flowbo.storage.journal import Journal

_REASONS = {
    "hint": "It is the best of the earlier results that is still to be tried",
    "check": "It looks away from the earlier results, in case they mislead",
    "defaults": "It has your own defaults",
    "start": "It is part of the initial design",
    "rescore": "It scores a stored output that an edit or an import left without a score",
    "probe": "It shows how the fit changes in a direction that the runs near it leave open",
    "descent": "It is the best fit that a model of the nearest runs can be trusted to find",
    "elsewhere": "It looks for a better fit away from the runs so far",
    "enqueued": "It was enqueued",
    "evaluate": "It was asked for with evaluate",
    "restore": "Its output was asked for and was no longer on disk",
    "retry": "It failed in an earlier call, and nothing else is left to run",
    "recheck": "Something changed that may matter, so this checks a result. Its runs are kept only if it fails",
    "repeat": "The stage was edited, and an equal output brings back what was built on the old one",
    "noise": "A stage shows a sign of chance, so this repeats a run to see whether it is noisy",
    "compare": "It was asked for with compare",
    "confirm": "The budget is nearly spent, so this measures the setting that the model rates best",
    "untried": "It is the most promising untried configuration that is still affordable",
}


@dataclass(frozen=True)
class Decision:
    """One choice of what to run, as `study.decisions` lists them. Printing one gives its reason in words.

    Attributes:
        id: Its number, counted from the study's first decision.
        kind: "gain" for p-KGFN's choice, a baseline's name, or "hint", "check", "defaults", "start", "rescore",
            "probe", "descent", "elsewhere", "enqueued", "evaluate", "compare", "restore", "retry", "recheck",
            "repeat", "noise", "confirm" or "untried".
        target: The node whose output was wanted, or the last nodes of several branches, as in "a and b".
        stages: The nodes that had to run for it.
        cached: The cached outputs that it built on: the id of a run by node, or None if it was never used.
        gain: The expected improvement of the result, in the objective's unit.
        cost: What those stages were expected to cost.
        alternative: The `target`, `params`, `gain` and `cost` of the runner-up.
        runs: The ids of the runs that it led to.
        seconds: How long it took to decide.
        steps: For each stepped stage, how many steps were done and the last that it was to run.
        continued: The id of the run that each of those went on from, unless it started afresh.
        params: The parameters of the target and its ancestors, as a configuration.

    Example:
        >>> from flowbo import Study, node
        >>> @node(cost=1, params={"x": (0, 1)})
        ... def score(x):
        ...     return x
        >>> study = Study([score], direction="maximize")
        >>> study.evaluate({"score": {"x": 0.5}})
        0.5
        >>> print(study.decisions[0])
        Run score(x=0.5), at a cost of 1. It was asked for with evaluate.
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
        sentences = [self._action(), self._reason()]
        if self.alternative:
            sentences.append(self._runner_up(self.alternative))
        if self._hints:
            sources = (name if link is None else f"{name} (agreement {link:.2f})" for name, link in self._hints.items())
            sentences.append(f"It had hints from {joined(sources)}.")
        return printable(" ".join(sentences))

    def _action(self) -> str:
        verb = "Continue" if self.stages and self.stages[0] in self.continued else "Run"
        words = f"{verb} {joined(map(self._stage, self.stages)) or 'nothing new'}"
        if cached := [name if id is None else f"{name} (run {id})" for name, id in self.cached.items()]:
            words += f" on the cached {'outputs' if len(cached) > 1 else 'output'} of {joined(cached)}"
        return f"{words}, at a cost of {cost_text(self.cost, self._is_timed)}."

    def _reason(self) -> str:
        if self.kind == "start" and self.continued:
            return "It is among the best third of the initial design so far."
        if self.gain is None:
            reason = _REASONS.get(self.kind, f"The strategy {self.kind} chose it")
            return f"{reason}, at a rough level." if self._is_rough else f"{reason}."
        gain = f"an expected gain of {self.gain:.2g}"
        if self.steps:
            return f"Finishing it has {gain}, the most for the cost that is left."
        if self._is_rough:
            return f"At the last level it has {gain}, and this one tells most for its cost."
        return f"Observing {self.target} has {gain}, the most for its cost."

    def _runner_up(self, other: Mapping[str, Any]) -> str:
        """Describe the alternative by the parameters in which it differs from this decision."""
        changes = {}
        for node, values in other.get("params", {}).items():
            own = self.params.get(node, {})
            changes[node] = {name: value for name, value in values.items() if repr(value) != repr(own.get(name, ...))}
        where = f" at {text}" if (text := summary.listed(summary.parameter_rows(changes))) else ""
        terms = f"a gain of {other['gain']:.2g} at a cost of {cost_text(other['cost'], self._is_timed)}"
        return f"The best alternative was {other['target']}{where}, with {terms}."

    def _stage(self, name: str) -> str:
        own = f"({assignments(self.params[name])})" if self.params.get(name) else ""
        if name not in self.steps:
            return name + own
        done, last = self.steps[name]
        start = f" (run {self.continued[name]}) from step {done}" if name in self.continued else ""
        return f"{name}{own}{start} to step {last}"


def decisions(data: ReportData, latest: int = -1) -> list[Decision]:
    """Return the decisions that are still open or that led to a current run, among the `latest` so many or all."""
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
    """Return those of a plan's parameters that reach its target. A plan has values for all."""
    reaching = set().union(*data.reaching.values()) if target == WHOLE else data.reaching.get(target, set())
    found = {
        node: {name: token for name, token in values.items() if (node, name) in reaching}
        for node, values in tokens.items()
    }
    return {node: values for node, values in found.items() if values}
