"""Reads a table of results obtained elsewhere, as it comes from a real file or from Optuna."""

from __future__ import annotations

import ast
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from flowbo.errors import UsageError
from flowbo.imports.cells import comma_hint, is_blank, parameter_number, parse, tidy
from flowbo.imports.headers import CONSTRAINTS, Headers
from flowbo.imports.states import COMPLETE, PRUNED, states_of
from flowbo.pipeline.goals import Goal
from flowbo.pipeline.graph import Column
from flowbo.pipeline.parameters import Choice
from flowbo.pipeline.readings import Reading
from flowbo.pipeline.returns import Expected, read_result
from flowbo.pipeline.space import MEAN_ITEM, Space

Cells: TypeAlias = Mapping[Column | Goal, object]

MAX_ROWS = 100_000
_LISTED, _LONGEST_MIXTURE = 20, 5000


@dataclass(frozen=True)
class ImportedRow:
    """Parameters, and the numbers of each node that was measured. A row has one, or one for each of some steps."""

    point: dict[Column, float]
    readings: dict[str, Reading]


class Unusable(Exception):
    """What is wrong with one row."""


def read_results(space: Space, table: object) -> tuple[list[list[ImportedRow]], list[str]]:
    """Each row's results, and a note for each thing that is left out. Raises UsageError if any row is wrong."""
    rows = table_rows(table, "add_results", space)
    headers = Headers(space, list(dict.fromkeys(header for _, row in rows for header in row)))
    results, skipped, problems = [], list(headers.notes), []
    for (label, row), state in zip(rows, states_of(headers, [row for _, row in rows]), strict=True):
        if all(map(is_blank, row.values())):
            continue
        cells = {meaning: row[header] for header, meaning in headers.meanings.items() if header in row}
        try:
            curve = {step: row.get(header) for header, step in headers.steps.items()}
            found = _read_steps(space, cells, curve, state) if state in (COMPLETE, PRUNED) else []
            found += filter(None, [_read_row(space, cells) if state == COMPLETE else None])
            if found:
                results.append(found)
            else:
                skipped.append(f"row {label} ({'no finite measurement' if state == COMPLETE else f'a {state} trial'})")
        except Unusable as problem:
            problems.append(f"row {label}: {problem}")
    refuse_rows("No results were added", problems)
    return results, skipped


def refuse_rows(consequence: str, problems: list[str]) -> None:
    if problems:
        listed = "".join(f"\n  - {problem}" for problem in problems[:_LISTED])
        more = f"\n  - and {len(problems) - _LISTED} more" if len(problems) > _LISTED else ""
        raise UsageError(f"{consequence}. Correct or remove these rows, counted as in the table's index:{listed}{more}")


def table_rows(table: object, taker: str, space: Space | None = None) -> list[tuple[object, Mapping[Any, object]]]:
    """Each row's label, and its cells by header. `taker` is the name of what was given the table."""
    names = tuple(simplex.name.partition(".")[2] for simplex in space.simplices) if space else ()
    return [(label, _with_shares_apart(_with_constraints_apart(row), names)) for label, row in _rows(table, taker)]


def _with_shares_apart(row: Mapping[Any, object], names: tuple[str, ...]) -> Mapping[Any, object]:
    """A mixture may be one cell that holds a dict, or the text of one."""
    if not names:
        return row
    apart: dict[Any, object] = {}
    for header, cell in row.items():
        name = tidy(str(header))
        if name.endswith(names) and isinstance(cell, str) and len(cell) < _LONGEST_MIXTURE:
            with suppress(ValueError, SyntaxError, TypeError, RecursionError):
                cell = ast.literal_eval(tidy(cell))
        if name.endswith(names) and isinstance(cell, Mapping):
            apart |= {f"{name}.{part}": share for part, share in cell.items()}
        else:
            apart[header] = cell
    return apart


def _rows(table: Any, taker: str) -> list[tuple[object, Mapping[Any, object]]]:
    has_columns = isinstance(table, Mapping) and all(isinstance(item, list | np.ndarray) for item in table.values())
    if has_columns and len(set(map(len, table.values()))) == 1:  # Such as scikit-learn's cv_results_.
        table = [dict(zip(table, cells, strict=True)) for cells in zip(*table.values(), strict=True)]
    is_frame = hasattr(table, "columns") and hasattr(table, "itertuples")
    if not is_frame and (not isinstance(table, Iterable) or isinstance(table, str | bytes | Mapping)):
        raise UsageError(
            f"{taker} takes a table as a DataFrame or a list of dicts, not a {type(table).__name__}. "
            "Read a file with pandas.read_csv."
        )
    if hasattr(table, "__len__") and len(table) > MAX_ROWS:
        raise UsageError(
            f"{taker} takes at most {MAX_ROWS:,} rows at a time, not {len(table):,}. Keep the best and a sample."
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


def _with_constraints_apart(row: Mapping[Any, object]) -> Mapping[Any, object]:
    """Optuna keeps the values of `constraints_func` in one cell, as a list."""
    if is_blank(cell := row.get(CONSTRAINTS)):
        return row
    text = re.sub(r"^[(\[](.*?),?[)\]]$", r"\1", tidy(str(cell)))
    values = cell if isinstance(cell, list | tuple | np.ndarray) else text.split(",")
    return {**row, **{f"{CONSTRAINTS}:{index}": value for index, value in enumerate(values)}}


def _read_steps(space: Space, cells: Cells, curve: Mapping[int, object], state: str) -> list[ImportedRow]:
    """A trial's intermediate values at the rungs, at its best, and where it was pruned."""
    goal = space.pipeline.goals[0]
    if (steps := space.pipeline.steps.get(goal.node)) is None:
        return []
    values = {step: value for step, cell in curve.items() if (value := number_of(goal, cell)) is not None}
    if max(values, default=0) > steps.high:
        raise Unusable(f"it has step {max(values)}, and {goal.node}() has {steps.high} steps")
    best = sorted(values, key=lambda step: goal.sign * values[step])[-1:]
    wanted = {*steps.rungs, *best, max(values, default=0)} - {steps.high if state == COMPLETE else None}
    settings: Cells = {meaning: cell for meaning, cell in cells.items() if isinstance(meaning, Column)}
    column = space.pipeline.nodes[goal.node].step_column
    rows = [_read_row(space, {**settings, column: step, goal: values[step]}) for step in sorted(wanted & values.keys())]
    return list(filter(None, rows))


def _read_row(space: Space, cells: Cells) -> ImportedRow | None:
    pipeline = space.pipeline
    readings: dict[str, Reading] = {}
    for goal in sorted((meaning for meaning in cells if isinstance(meaning, Goal)), key=lambda goal: goal.key or ""):
        if goal.key is None and (reading := _reading(goal, cells[goal])):
            readings[goal.node] = reading
        elif goal.key is not None and (number := number_of(goal, cells[goal])) is not None:
            reading = readings.get(goal.node, Reading())
            readings[goal.node] = replace(reading, metrics={**reading.metrics, goal.key: number})
    if not readings:
        return None
    needed = space.mask(column for name in readings for column in pipeline.columns(name))
    numbers = {
        column: parameter_number(axis, cells.get(column))
        for column, axis in zip(space.columns, space.axes, strict=True)
    }
    if pipeline.each is not None and is_blank(cells.get(pipeline.each)):
        numbers[pipeline.each] = MEAN_ITEM
    if pipeline.level is not None and is_blank(cells.get(pipeline.level)):
        numbers[pipeline.level] = space.axes[space.index[pipeline.level]].high
    for name, steps in pipeline.steps.items():
        if is_blank(cells.get(column := pipeline.nodes[name].step_column)):
            numbers[column] = steps.high
    design = space.deactivate(np.array([[-1 if number is None else number for number in numbers.values()]], float))[0]
    design = np.where(needed, design, np.nan)
    for column in space.point(design):
        if numbers[column] is None:
            cell, values = cells.get(column), pipeline.parameters[column].range
            shown = list(values.options) if isinstance(values, Choice) else values
            raise Unusable(
                f"{column} is empty" if is_blank(cell) else f"{column}={cell!r} is not in {shown}{comma_hint(cell)}"
            )
    for problem in filter(None, (simplex.problem(design) for simplex in space.simplices)):
        raise Unusable(f"the {problem}")
    point = space.rescaled(design)
    for name in {member for measured in readings for member in pipeline.lineage[measured]}:
        if not pipeline.nodes[name].allows(space.arguments(pipeline.nodes[name], design)):
            raise Unusable(f"it fails the where of {name}()")
    return ImportedRow(point, readings)


def _reading(goal: Goal, cell: object) -> Reading | None:
    if is_blank(cell):
        return None
    reading = read_result(parse(cell) if isinstance(cell, str) else cell, Expected(goal.node))[1]
    if reading.problem:
        return None
    is_free_form = not goal.sign and not goal.is_bounded
    if not (isinstance(reading.numbers, float) or (is_free_form and (reading.numbers or reading.metrics))):
        raise Unusable(f"{goal.name}={cell!r} is not a number{comma_hint(cell)}")
    return reading


def number_of(goal: Goal, cell: object) -> float | None:
    reading = _reading(goal, cell)
    return reading.numbers if reading and isinstance(reading.numbers, float) else None
