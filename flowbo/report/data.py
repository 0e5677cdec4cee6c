"""A study's records, in the form that every report reads."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from importlib import import_module
from typing import Any

from flowbo.errors import FlowboError
from flowbo.pipeline.outline import Outline, ParameterOutline
from flowbo.pipeline.tokens import Token
from flowbo.storage.folder import Folder
from flowbo.storage.history import History, total
from flowbo.storage.journal import Journal
from flowbo.storage.records import BestRecord, Record, Run


@dataclass(frozen=True)
class StageTotals:
    """A reuse is a run that would have been needed had every result been computed from the start."""

    runs: int
    failures: int
    reuses: int
    spent: float
    saved: float


@dataclass(frozen=True)
class ReportData:
    """A read-only view for displays, which a live and a loaded study both give. It stores nothing of its own.

    `value_of` turns a node, a parameter's name and a token into the value to show.
    """

    folder: Folder
    history: History
    best: Callable[[], BestRecord | None]
    value_of: Callable[[str, str, Token], object]

    @property
    def outline(self) -> Outline:
        return self.history.outline

    @property
    def stop_reason(self) -> str | None:
        reason: str | None = (Journal(self.folder).fact("stop") or {}).get("reason")
        return reason

    @property
    def budget(self) -> float | None:
        budget: float | None = (Journal(self.folder).fact("stop") or {}).get("budget")
        return budget

    @property
    def parameters(self) -> dict[tuple[str, str], ParameterOutline]:
        """Each parameter by the node that declares it and its name."""
        nodes = self.outline.nodes.values()
        return {(parameter.owner, name): parameter for node in nodes for name, parameter in node.tuned.items()}

    def configuration(self, tokens: Mapping[str, Mapping[str, Token]]) -> dict[str, dict[str, Any]]:
        return {
            owner: {name: self.value_of(owner, name, token) for name, token in values.items()}
            for owner, values in tokens.items()
        }

    def run(self, record: Record) -> Run:
        return self.history.public_run(record, self.value_of)

    def runs(self) -> list[Run]:
        return [self.run(record) for record in self.history.runs]

    def scores(self) -> list[tuple[Record, float]]:
        """The runs of the objective that measured a whole configuration, and their values.

        Of the steps of a training, those that were its best so far.
        """
        history, sign, scores = self.history, self.outline.sign, []
        peaks: dict[str, float] = {}
        for record in history.by_node[self.outline.objective]:
            if not isinstance(value := record.numbers, float) or record.call.free or not history.is_usable(record):
                continue
            if record.call.step is not None and not self.outline.nodes[record.node].noisy:
                if sign * value <= peaks.get(record.call.training, -math.inf):
                    continue
                peaks[record.call.training] = sign * value
            scores.append((record, value))
        return scores

    @cached_property
    def totals(self) -> dict[str, StageTotals]:
        history, whole_runs = self.history, self.history.runs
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
            totals[name] = StageTotals(
                len(runs),
                sum(record.status != "ok" for record in runs),
                sum(count for count, _ in reuses),
                total(record.cost for record in runs),
                total(count * cost for count, cost in reuses),
            )
        return totals


def require(module: str) -> Any:
    """Import a library of the `report` extra."""
    try:
        return import_module(module)
    except ImportError as error:
        raise FlowboError(
            f"This needs {module}, which comes with the extra flowbo[report]. Install that extra."
        ) from error
