"""Reads a table of results obtained elsewhere, as it comes from a real file or from Optuna."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from flowbo.errors import UsageError
from flowbo.imports.cells import comma_hint, is_blank, parameter_number, parse
from flowbo.imports.headers import Headers
from flowbo.pipeline.graph import Column
from flowbo.pipeline.parameters import Choice
from flowbo.pipeline.returns import Reading, read_result
from flowbo.pipeline.space import Space

MAX_ROWS = 100_000
_LISTED = 20


@dataclass(frozen=True)
class Result:
    """A row: its parameters, and the numbers of each node that was measured."""

    point: dict[Column, float]
    readings: dict[str, Reading]


class _Unusable(Exception):
    pass


def read_results(space: Space, table: object) -> tuple[list[Result], list[str]]:
    """The results, and a note for each row that has none. Raises UsageError if any row is wrong."""
    rows = _rows(table)
    headers = Headers(space, list(dict.fromkeys(header for _, row in rows for header in row)))
    results, skipped, problems = [], [], []
    for label, row in rows:
        if all(map(is_blank, row.values())):
            continue
        cells = {meaning: row[header] for header, meaning in headers.meanings.items() if header in row}
        state = str(row.get(headers.state, "COMPLETE")).strip().rpartition(".")[2]
        try:
            if state != "COMPLETE":
                skipped.append(f"row {label} (a {state} trial)")
            elif result := _read_row(space, cells):
                results.append(result)
            else:
                skipped.append(f"row {label} (no finite measurement)")
        except _Unusable as problem:
            problems.append(f"row {label}: {problem}")
    if problems:
        listed = "".join(f"\n  - {problem}" for problem in problems[:_LISTED])
        more = f"\n  - and {len(problems) - _LISTED} more" if len(problems) > _LISTED else ""
        raise UsageError(
            f"No results were added. Correct or remove these rows, counted as in the table's index:{listed}{more}"
        )
    return results, skipped


def _rows(table: Any) -> list[tuple[object, Mapping[Any, object]]]:
    is_frame = hasattr(table, "columns") and hasattr(table, "itertuples")
    if not is_frame and (not isinstance(table, Iterable) or isinstance(table, str | bytes | Mapping)):
        raise UsageError(
            f"add_results takes a DataFrame or a list of dicts, not a {type(table).__name__}. "
            "Read a file with pandas.read_csv."
        )
    if hasattr(table, "__len__") and len(table) > MAX_ROWS:
        raise UsageError(
            f"add_results takes at most {MAX_ROWS:,} rows at a time, not {len(table):,}. Keep the best and a sample."
        )
    if is_frame:
        # trials_dataframe(multi_index=True) splits each name in two.
        headers = [
            "_".join(filter(None, map(str, name))) if isinstance(name, tuple) else name for name in table.columns
        ]
        if repeated := [
            header for header in dict.fromkeys(headers) if headers.count(header) > 1 and str(header).strip()
        ]:
            raise UsageError(f"The table has two columns named {repeated[0]!r}. Remove one.")
        return [(label, dict(zip(headers, cells, strict=True))) for label, *cells in table.itertuples(name=None)]
    rows: list[tuple[object, Mapping[Any, object]]] = list(enumerate(table))
    for label, row in rows:
        if not isinstance(row, Mapping):
            raise UsageError(
                f"row {label} is a {type(row).__name__}, not a dict such as {{'train.rate': 0.1, 'score': 0.9}}."
            )
    return rows


def _read_row(space: Space, cells: Mapping[Column | str, object]) -> Result | None:
    pipeline = space.pipeline
    readings = {
        name: reading
        for name in pipeline.nodes
        if (reading := _reading(name, cells.get(name), name == pipeline.objective))
    }
    if not readings:
        return None
    needed = space.mask(column for name in readings for column in pipeline.columns(name))
    numbers = {
        column: parameter_number(axis, cells.get(column))
        for column, axis in zip(space.columns, space.axes, strict=True)
    }
    for name, steps in pipeline.steps.items():
        if is_blank(cells.get(column := pipeline.nodes[name].step_column)):
            numbers[column] = steps.high
    design = space.deactivate(np.array([[-1 if number is None else number for number in numbers.values()]], float))[0]
    point = space.point(np.where(needed, design, np.nan))
    for column in point:
        if numbers[column] is None:
            cell, values = cells.get(column), pipeline.parameters[column].range
            shown = list(values.options) if isinstance(values, Choice) else values
            raise _Unusable(
                f"{column} is empty" if is_blank(cell) else f"{column}={cell!r} is not in {shown}{comma_hint(cell)}"
            )
    for name in {member for measured in readings for member in pipeline.lineage[measured]}:
        if not pipeline.nodes[name].allows(space.arguments(pipeline.nodes[name], design)):
            raise _Unusable(f"it fails the where of {name}()")
    return Result(point, readings)


def _reading(name: str, cell: object, is_objective: bool) -> Reading | None:
    if is_blank(cell):
        return None
    value = parse(cell) if isinstance(cell, str) else cell
    reading = read_result(value, name, is_objective=False)[1]
    if reading.problem:
        return None
    if not (isinstance(reading.numbers, float) or (not is_objective and (reading.numbers or reading.metrics))):
        raise _Unusable(f"{name}={cell!r} is not a number{comma_hint(cell)}")
    return reading
