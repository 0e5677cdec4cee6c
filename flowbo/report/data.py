"""A study's records, in the form that every report reads."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from importlib import import_module
from itertools import accumulate
from statistics import fmean
from typing import TYPE_CHECKING, Any, TypeVar

from flowbo.errors import FlowboError
from flowbo.history.doubts import Doubt, doubt_about, unchecked
from flowbo.history.fits import FitSummary
from flowbo.history.outlook import Outlook
from flowbo.history.records import BestRecord, Record, Result, Run
from flowbo.history.results import Results
from flowbo.history.runs import History, total
from flowbo.pipeline.goals import is_feasible
from flowbo.pipeline.outline import Outline, ParameterOutline
from flowbo.pipeline.tokens import Token, ValueOf
from flowbo.report.text import cost_text, digits_within
from flowbo.storage.folder import Folder
from flowbo.storage.journal import Journal
from flowbo.storage.versions import Version

if TYPE_CHECKING:
    from flowbo.report.importance import Importance

Item = TypeVar("Item")

_MOST_FITTED, _RECENT = 250, 30


@dataclass(frozen=True)
class StageTotals:
    """A reuse is a run that would have been needed had every result been computed from the start.

    A stage that no parameter reaches has none, since anyone would run it only once.
    """

    runs: int
    failures: int
    reuses: int
    spent: float
    saved: float


@dataclass(frozen=True)
class ReportData:
    """A read-only view for displays, which a live and a loaded study both give. It stores nothing of its own.

    The view is of today's pipeline, unless it has an earlier `version`.
    """

    folder: Folder
    history: History
    results: Results
    front: Callable[[], list[BestRecord]]
    value_of: ValueOf
    outlook: Callable[[], Outlook | None] = lambda: None
    version: Version | None = None
    doubts: Mapping[str, Doubt] = field(default_factory=dict)
    fit: Callable[[], FitSummary | None] = lambda: None

    @property
    def outline(self) -> Outline:
        return self.history.outline

    def best(self) -> BestRecord | None:
        return next(iter(self.front()), None)

    def changes_since(self, results: Iterable[Result]) -> list[str]:
        """What has changed since some results were measured that they have not been checked against, in words."""
        waiting = unchecked((end for result in results for end in result.records), self.history, self.doubts)
        doubts = (doubt_about(run, end, self.history, self.doubts) for run, end in waiting)
        return list(dict.fromkeys(cause for doubt in doubts if doubt for cause in doubt.causes))

    @property
    def stop_reason(self) -> str | None:
        reason: str | None = self._stop.get("reason")
        return reason

    @property
    def budget(self) -> float | None:
        budget: float | None = self._stop.get("budget")
        return budget

    @property
    def is_unfinished(self) -> bool:
        """Whether the last `optimize` began and has not returned."""
        return bool(stop := self._stop) and stop.get("reason") is None

    @property
    def last_run(self) -> float | None:
        """When it ended."""
        return self.history.records[-1].finished if self.history.records else None

    @cached_property
    def digits(self) -> int:
        """How many significant digits tell the recent values of the objective apart."""
        goal = self.outline.goals[0]
        values = [goal.read(record.reading) for record in self.history.by_node[goal.node][-_RECENT:]]
        numbers = [value for value in values if value is not None] or [0.0]
        return digits_within(min(numbers), max(numbers))

    @property
    def _stop(self) -> Mapping[str, Any]:
        return (self.version.stop if self.version else Journal(self.folder).fact("stop")) or {}

    @property
    def parameters(self) -> dict[tuple[str, str], ParameterOutline]:
        """Each parameter that is chosen, by the node that declares it and its name."""
        pairs = (pair for node in self.outline.nodes.values() for pair in node.tuned.items())
        return {(item.owner, name): item for name, item in pairs if not (item.is_each or item.is_level)}

    def parameter(self, owner: str, name: str) -> ParameterOutline:
        return self.outline.nodes[owner].tuned[name]

    @property
    def is_timed(self) -> bool:
        """Whether all costs are seconds. A declared cost or a charge may be in any unit."""
        stages = [name for name, node in self.outline.nodes.items() if not node.known]
        return bool(stages) and all(map(self.history.is_timed, stages))

    @cached_property
    def reaching(self) -> dict[str, set[tuple[str, str]]]:
        """By node, the parameters that its output depends on, the item of an Each among them."""
        found: dict[str, set[tuple[str, str]]] = {}
        for name, node in self.outline.nodes.items():
            own = {(parameter.owner, argument) for argument, parameter in node.tuned.items()}
            found[name] = own.union(*[found[parent] for parent in node.parents])
        return found

    @cached_property
    def whole_runs(self) -> list[Record]:
        """The records of the current runs, without the steps that they passed. `runs` gives them as users see them."""
        return self.history.runs

    @cached_property
    def spent_by_run(self) -> dict[int, float]:
        """What had been spent when each record was made."""
        records = self.history.records
        return dict(zip([record.id for record in records], accumulate(record.cost for record in records), strict=True))

    @cached_property
    def importance(self) -> Importance | None:
        from flowbo.report.importance import importance

        scores = thinned(self.scores(), _MOST_FITTED)
        return importance(self.parameters, [self.tokens(result) for result in scores], [item.value for item in scores])

    def cost(self, amount: float) -> str:
        return cost_text(amount, self.is_timed)

    def run(self, record: Record) -> Run:
        return self.history.public_run(record, self.value_of)

    def runs(self) -> list[Run]:
        return [self.run(record) for record in self.history.runs]

    def scores(self) -> list[Result]:
        """The measured configurations, oldest first.

        Of a training's steps with one objective, those that were its best so far.
        """
        return self._scores

    @cached_property
    def _scores(self) -> list[Result]:
        results, outline = sorted(self.results.all(), key=lambda result: result.record.id), self.outline
        if not self.history.trainings or len(outline.goals) > 1:
            return results
        peaks: dict[str, float] = {}
        scores = []
        for result in results:
            call, merit = result.record.call, outline.sign * result.value
            if call.step is None or not self.is_feasible(result):
                scores.append(result)
            elif merit > peaks.get(call.training, -math.inf):
                peaks[call.training] = merit
                scores.append(result)
        return scores

    def leaders(self, count: int) -> list[Result]:
        """The front, or else the best configurations, each training with its best step."""
        front: list[Result] = [*self.front()]
        if len(self.outline.objectives) > 1 or not front:
            return front
        sign, is_noisy = self.outline.sign, self.outline.is_noisy
        # One that beats the best lies outside today's ranges, unless the model has ranked them.
        others = [
            item
            for item in self.scores()
            if self.is_feasible(item) and (is_noisy or sign * item.value <= sign * front[0].value)
        ]
        leaders: dict[object, Result] = {}
        for result in (*front, *sorted(others, key=lambda result: -sign * result.value)):
            if len(leaders) < count:
                leaders.setdefault(repr(self.tokens(result)), result)
        return list(leaders.values())

    def is_feasible(self, result: Result) -> bool:
        return is_feasible(self.outline.goals, result.values)

    def tokens(self, result: Result) -> dict[str, dict[str, Token]]:
        return self.history.configuration(*result.records)

    def runs_of(self, result: Result) -> dict[str, list[Record]]:
        """By node, every run that a result was made from."""
        found = {run.id: run for record in result.records for run in self.history.lineage(record).values()}
        return {name: [run for run in found.values() if run.node == name] for name in self.outline.nodes}

    def metrics(self, result: Result) -> dict[str, float]:
        """By result name, as means over its runs. The numbers in a last node's dict count too."""
        found: dict[str, list[float]] = {}
        for node, runs in self.runs_of(result).items():
            for run in runs:
                for key, number in {**(run.reading.named if node in self.outline.ends else {}), **run.metrics}.items():
                    found.setdefault(f"{node}.{key}", []).append(number)
        keyed = {goal.name: result.values[goal.name] for goal in self.outline.goals if goal.key is not None}
        return {name: fmean(numbers) for name, numbers in found.items()} | keyed

    @cached_property
    def totals(self) -> dict[str, StageTotals]:
        history, whole_runs = self.history, self.whole_runs
        records = [record for record in whole_runs if not record.is_imported and record.source != "extra"]
        # The runs of one training would have been one, had it been computed from the start.
        records = list({record.call.training if record.call.step else record.id: record for record in records}.values())
        inner = {id for record in records for id in record.call.parents.values()}
        # Runs on the same parents have the same lineage, so each set of parents is followed once.
        ends = Counter(tuple(record.call.parents.values()) for record in records if record.id not in inner)
        uses: Counter[int] = Counter()
        for parents, count in ends.items():
            lineages = [history.lineage(history.by_id[parent]) for parent in parents]
            uses.update({member.id: count for lineage in lineages for member in lineage.values()})
        totals = {}
        for name, members in history.by_node.items():
            runs = [record for record in whole_runs if record.node == name]
            reuses = [(uses[record.id] - 1, history.cost_to_reach(record)) for record in members if record.id in uses]
            reuses = reuses if self.reaching[name] - {self.outline.each} else []
            totals[name] = StageTotals(
                len(runs),
                sum(record.status != "ok" for record in runs),
                sum(count for count, _ in reuses),
                total(record.cost for record in runs),
                total(count * cost for count, cost in reuses),
            )
        return totals


def thinned(items: list[Item], most: int) -> list[Item]:
    """An even spread of them."""
    return items[:: -(-len(items) // most) or 1]


def require(module: str) -> Any:
    """Import a library of the `report` extra."""
    try:
        return import_module(module)
    except ImportError as error:
        raise FlowboError(
            f"This needs {module}, which comes with the extra flowbo[report]. Install that extra."
        ) from error
