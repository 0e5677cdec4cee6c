"""A study as rows, for DataFrames, CSV and the terminal."""

from __future__ import annotations

import csv
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from statistics import fmean
from typing import IO

from flowbo.pipeline.tokens import Token, readable
from flowbo.report.data import ReportData
from flowbo.report.text import printable
from flowbo.storage.history import total

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "\n")


@dataclass(frozen=True)
class Table:
    columns: list[str]
    rows: list[list[object]]

    @classmethod
    def of(cls, columns: list[str], rows: list[dict[str, object]]) -> Table:
        """The given columns first, then any other that a row has."""
        columns = list(dict.fromkeys([*columns, *[name for row in rows for name in row]]))
        return cls(columns, [[row.get(name) for name in columns] for row in rows])


def run_rows(data: ReportData) -> Table:
    """One row for each run. `node.param` columns hold its parameters and its ancestors'."""
    rows = []
    for record in data.history.runs:
        row: dict[str, object] = {
            "run": record.id,
            "node": record.node,
            "status": record.status,
            "value": record.numbers,
        }
        row |= {"cost": record.cost, "seconds": record.seconds, **_parameters(data.history.tokens(record))}
        row |= {"finished": datetime.fromtimestamp(record.finished, UTC), "error": record.error}
        row |= (
            {f"step:{name}": step for name, step in data.history.steps(record).items()}
            if data.history.trainings
            else {}
        )
        row |= {f"free:{name}": record.call.arguments[name] for name in record.call.free}
        rows.append(row | {f"metric:{name}": metric for name, metric in record.metrics.items()})
    return Table.of(["run", "node", "status", "value", "cost", "seconds", *_names(data), "finished", "error"], rows)


def configuration_rows(data: ReportData) -> Table:
    """One row for each whole configuration, with a column for each node that returns a number.

    Items and the repeats of a noisy configuration are averaged, and a stepped objective has its best step.
    `add_results` reads this table back.
    """
    history, outline, rows = data.history, data.outline, {}
    front = {member.records for member in data.front()}
    for result in data.scores():
        runs, call = data.runs_of(result), result.record.call
        row = _parameters(data.tokens(result)) | {
            f"step:{name}": step for name, step in history.steps(*result.records).items()
        }
        numbers = {name: [run.numbers for run in some if isinstance(run.numbers, float)] for name, some in runs.items()}
        row |= {name: fmean(values) for name, values in numbers.items() if values} | dict(result.values)
        extras: dict[str, object] = {
            **data.metrics(result),
            "run": history.run_id(result.record),
            "measurements": len(result.records),
            "whole_cost": total(
                history.cost_to_reach(run) for some in history.members(result).values() for run in some
            ),
        }
        extras |= {"feasible": data.is_feasible(result)} if any(goal.is_bounded for goal in outline.goals) else {}
        extras |= {"pareto": result.records in front} if len(outline.objectives) > 1 else {}
        is_training = call.step is not None and len(outline.goals) == 1 and data.is_feasible(result)
        own = {name: value for name, value in extras.items() if name not in outline.nodes and name not in row}
        rows[call.training if is_training else result.records] = row | own
    return Table.of([*_names(data), *[goal.name for goal in outline.goals]], list(rows.values()))


def write_csv(table: Table, stream: IO[str]) -> None:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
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
