"""A study as text that other programs read: tables of runs and configurations."""

from __future__ import annotations

import csv
import math
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from statistics import fmean
from typing import IO

from flowbo.history.runs import total
from flowbo.pipeline.tokens import Token, readable
from flowbo.report.data import ReportData
from flowbo.report.text import printable
from flowbo.storage.journal import Journal

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "\n")


@dataclass(frozen=True)
class Sheet:
    """Rows of cells under named columns. A cell that a row lacks is None."""

    columns: list[str]
    rows: list[list[object]]

    @classmethod
    def of(cls, columns: list[str], rows: list[dict[str, object]]) -> Sheet:
        """Make a sheet of rows by column name. The given columns come first, and then any other that a row has."""
        columns = list(dict.fromkeys([*columns, *[name for row in rows for name in row]]))
        return cls(columns, [[row.get(name) for name in columns] for row in rows])


def run_rows(data: ReportData) -> Sheet:
    """Return a row for each run. The columns "node.parameter" hold its parameters and its ancestors'."""
    history, rows = data.history, []
    for record in history.runs:
        row = {
            "run": record.id,
            "node": record.node,
            "status": record.status,
            "value": record.numbers,
            "cost": record.cost,
            "seconds": record.seconds,
            **_parameters(history.tokens(record)),
            "finished": datetime.fromtimestamp(record.finished, UTC),
            "error": record.error,
        }
        if history.trainings:
            row |= _prefixed("step", history.steps(record))
        free = {name: record.call.arguments[name] for name in record.call.free}
        rows.append(row | _prefixed("free", free) | _prefixed("metric", record.metrics))
    return Sheet.of(["run", "node", "status", "value", "cost", "seconds", *_names(data), "finished", "error"], rows)


def configuration_rows(data: ReportData) -> Sheet:
    """Return a row for each whole configuration, with a column for each node that returns a number.

    Items and the repeats of a noisy configuration are averaged, and a stepped objective has its best step.
    `add_results` reads these rows back.
    """
    history, outline, rows = data.history, data.outline, {}
    front = {member.records for member in data.front()}
    for result in data.scores():
        row = _parameters(data.tokens(result)) | _prefixed("step", history.steps(*result.records))
        for name, runs in data.runs_of(result).items():
            if values := [run.numbers for run in runs if isinstance(run.numbers, float)]:
                row[name] = fmean(values)
        row |= result.values
        members = [run for runs in history.members(result).values() for run in runs]
        extras: dict[str, object] = {
            **data.metrics(result),
            "run": history.run_id(result.record),
            "measurements": len(result.records),
            "whole_cost": total(map(history.cost_to_reach, members)),
        }
        if any(goal.is_bounded for goal in outline.goals):
            extras["feasible"] = data.is_feasible(result)
        if len(outline.objectives) > 1:
            extras["pareto"] = result.records in front
        row |= {name: value for name, value in extras.items() if name not in outline.nodes and name not in row}
        call = result.record.call
        is_training = call.step is not None and len(outline.goals) == 1 and data.is_feasible(result)
        rows[call.training if is_training else result.records] = row
    return Sheet.of([*_names(data), *[goal.name for goal in outline.goals]], list(rows.values()))


def job_rows(data: ReportData) -> Sheet:
    """Return a row for each pending job, with an empty cell for each result. `add_results` reads these rows back."""
    history, outline = data.history, data.outline
    calls = {job.id: job.call for job in Journal(data.folder).jobs() if history.is_current(job.call)}
    stages = [name for name, node in outline.nodes.items() if not node.known]
    rows: list[dict[str, object]] = [
        {"job": id}
        | ({"node": call.node} if len(stages) > 1 else {})
        | _parameters(history.call_tokens(call))
        | _prefixed("step", {} if call.step is None else {call.node: call.step})
        for id, call in calls.items()
    ]
    asked = [name for name in stages if not calls or any(call.node == name for call in calls.values())]
    results = [result for name in asked for result in _results_of(data, name)]
    parameters = [name for row in rows for name in row] or ["job", *_names(data)]
    return Sheet.of([*parameters, *results], [row | dict.fromkeys(results, math.nan) for row in rows])


def _results_of(data: ReportData, node: str) -> list[str]:
    """The names of the numbers that a job of a node must give."""
    goals = [goal.name for goal in data.outline.goals if goal.node == node]
    return goals if node in data.outline.ends else list(dict.fromkeys([node, *goals]))


def write_csv(table: Sheet, stream: IO[str]) -> None:
    """Write rows as CSV. Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    writer = csv.writer(stream, lineterminator="\n")
    writer.writerow(map(_inert, table.columns))
    writer.writerows(map(_inert, row) for row in table.rows)


def _inert(cell: object) -> object:
    if not isinstance(cell, str):
        return cell.isoformat(timespec="seconds") if isinstance(cell, datetime) else cell
    text = "\n".join(map(printable, cell.split("\n")))
    return "'" + text if cell.startswith(_FORMULA_STARTS) or cell.lstrip().startswith(_FORMULA_STARTS) else text


def _names(data: ReportData) -> list[str]:
    return [f"{owner}.{name}" for owner, name in data.parameters]


def _parameters(tokens: Mapping[str, Mapping[str, Token]]) -> dict[str, object]:
    return {f"{owner}.{name}": readable(token) for owner, values in tokens.items() for name, token in values.items()}


def _prefixed(prefix: str, values: Mapping[str, object]) -> dict[str, object]:
    return {f"{prefix}:{name}": value for name, value in values.items()}
