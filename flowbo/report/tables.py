"""A study as rows, for DataFrames, CSV and the terminal."""

from __future__ import annotations

import csv
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import IO

from flowbo.pipeline.tokens import Token, identity, readable
from flowbo.report.data import ReportData
from flowbo.report.text import printable
from flowbo.storage.history import total
from flowbo.storage.records import Record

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
        row |= {"cost": record.cost, "seconds": record.seconds, **_parameters(data, record)}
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

    Repeats of a noisy configuration are averaged, and a stepped objective has its best step.
    `add_results` reads this table back.
    """
    history, objective = data.history, data.outline.objective
    repeats: dict[tuple[str, ...], list[Record]] = {}
    for record, _ in data.scores():
        tokens = history.tokens(record)
        setting = tuple(
            identity(tokens[owner][name]) if name in tokens.get(owner, ()) else "" for owner, name in data.parameters
        )
        steps = {name: step for name, step in history.steps(record).items() if name != objective}
        same = repeats.setdefault((*setting, *map(str, steps.values())), [])
        if record.call.step is not None and not data.outline.nodes[objective].noisy:
            same.clear()
        same.append(record)
    rows = []
    for records in repeats.values():
        lineages = [history.lineage(record) for record in records]
        row = _parameters(data, records[0]) | {f"step:{name}": step for name, step in history.steps(records[0]).items()}
        for name in data.outline.nodes:
            values = [member.numbers for lineage in lineages if isinstance((member := lineage[name]).numbers, float)]
            if values:
                row[name] = values[0] if len(values) == 1 else sum(values) / len(values)
        extras = {
            "run": history.run_id(records[0]),
            "measurements": len(records),
            "whole_cost": total(map(history.cost_to_reach, lineages[0].values())),
        }
        rows.append(row | {name: value for name, value in extras.items() if name not in data.outline.nodes})
    return Table.of([*_names(data), objective], rows)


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


def _parameters(data: ReportData, record: Record) -> dict[str, object]:
    tokens: Mapping[str, Mapping[str, Token]] = data.history.tokens(record)
    return {f"{owner}.{name}": readable(token) for owner, values in tokens.items() for name, token in values.items()}
