"""`add_results`: reads a table of results that were obtained elsewhere, and records them as runs that cost nothing."""

from __future__ import annotations

import warnings
from collections import Counter
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from flowbo.errors import FlowboWarning
from flowbo.history.calls import make_call
from flowbo.history.records import Record, Source
from flowbo.history.runs import History
from flowbo.imports.cells import comma_hint, is_blank, parameter_number
from flowbo.imports.tables import (
    COMPLETE,
    PRUNED,
    Cells,
    Row,
    Unusable,
    convert_rows,
    number_of,
    read_table,
    reading_of,
)
from flowbo.pipeline.goals import Goal, Reading
from flowbo.pipeline.graph import Column
from flowbo.pipeline.parameters import Choice
from flowbo.pipeline.space import MEAN_ITEM, Array, Space
from flowbo.report.text import printable
from flowbo.session.state import Session
from flowbo.validity.relabelling import imported_key

_LISTED = 5


@dataclass(frozen=True)
class ImportedRow:
    """A point, and the numbers of each node that was measured there. A row gives one, or one for each of some steps."""

    point: dict[Column, float]
    readings: dict[str, Reading]


def read_results(space: Space, table: object) -> tuple[list[list[ImportedRow]], list[str]]:
    """Return the results of each row that has some, and a phrase for each row or column that is left out.

    Raises:
        UsageError: The table or any of its rows is wrong.
    """
    headers, rows = read_table(space, table, "add_results", is_strict=True)
    results = convert_rows(rows, partial(_results_of, space), "No results were added")
    skipped = list(headers.notes)
    for row, found in zip(rows, results, strict=True):
        if not found:
            reason = "no finite measurement" if row.state == COMPLETE else f"a {row.state} trial"
            skipped.append(f"row {row.label} ({reason})")
    return list(filter(None, results)), skipped


def _results_of(space: Space, row: Row) -> list[ImportedRow]:
    steps = _rungs_of(space, row) if row.state in (COMPLETE, PRUNED) else []
    wanted = [*steps, row.cells] if row.state == COMPLETE else steps
    return [result for cells in wanted if (result := _read_row(space, cells))]


def _rungs_of(space: Space, row: Row) -> list[Cells]:
    """Return cells for a trial's intermediate values at the rungs, at its best, and where it was pruned."""
    goal = space.pipeline.goals[0]
    if (steps := space.pipeline.steps.get(goal.node)) is None:
        return []
    values = {step: value for step, cell in row.curve.items() if (value := number_of(goal, cell)) is not None}
    last = max(values, default=0)
    if last > steps.high:
        raise Unusable(f"it has step {last}, and {goal.node}() has {steps.high} steps")
    best = sorted(values, key=lambda step: goal.sign * values[step])[-1:]
    wanted = {*steps.rungs, *best, last} & values.keys()
    if row.state == COMPLETE:
        wanted.discard(steps.high)  # The row's own result is that one.
    settings: Cells = {meaning: cell for meaning, cell in row.cells.items() if isinstance(meaning, Column)}
    column = space.pipeline.nodes[goal.node].step_column
    return [{**settings, column: step, goal: values[step]} for step in sorted(wanted)]


def _read_row(space: Space, cells: Cells) -> ImportedRow | None:
    """Return the result in some cells, or None if they have no measurement. Raises Unusable if they are wrong."""
    pipeline = space.pipeline
    readings: dict[str, Reading] = {}
    for goal in sorted((meaning for meaning in cells if isinstance(meaning, Goal)), key=lambda goal: goal.key or ""):
        if goal.key is None and (reading := reading_of(goal, cells[goal])):
            readings[goal.node] = reading
        elif goal.key is not None and (number := number_of(goal, cells[goal])) is not None:
            reading = readings.get(goal.node, Reading())
            readings[goal.node] = replace(reading, metrics={**reading.metrics, goal.key: number})
    if not readings:
        return None
    design = _design(space, cells, space.mask(column for name in readings for column in pipeline.columns(name)))
    for simplex in space.simplices:
        if problem := simplex.problem(design):
            raise Unusable(f"the {problem}")
    for name in {member for measured in readings for member in pipeline.lineage[measured]}:
        if not pipeline.nodes[name].allows(space.arguments(pipeline.nodes[name], design)):
            raise Unusable(f"it fails the where of {name}()")
    return ImportedRow(space.rescaled(design), readings)


def _design(space: Space, cells: Cells, needed: Array) -> Array:
    """Return the design in some cells, with only the `needed` columns. Raises Unusable if one lacks a valid value.

    An empty cell stands for the mean over the items, the last level or the last step.
    """
    numbers: dict[Column, float | None] = {}
    for column, axis, role in zip(space.columns, space.axes, space.roles, strict=True):
        if role != "setting" and is_blank(cells.get(column)):
            numbers[column] = MEAN_ITEM if role == "item" else axis.high
        else:
            numbers[column] = parameter_number(axis, cells.get(column))
    design = np.array([-1 if number is None else number for number in numbers.values()], float)
    design = np.where(needed, space.deactivate(design[None])[0], np.nan)
    for column in space.point(design):
        if numbers[column] is None:
            cell, values = cells.get(column), space.pipeline.parameters[column].range
            if is_blank(cell):
                raise Unusable(f"{column} is empty")
            shown = list(values.options) if isinstance(values, Choice) else values
            raise Unusable(f"{column}={cell!r} is not in {shown}{comma_hint(cell)}")
    return design


def add_results(session: Session, rows: list[list[ImportedRow]]) -> int:
    """Record the results that the study does not have yet, and return how many rows had some."""
    added = 0
    repeats: Counter[str] = Counter()
    earlier = len(session.history.records)
    with session.transaction():
        for results in rows:
            count = len(session.history.records)
            for result in results:
                _record(session, result, repeats)
            added += len(session.history.records) > count
        session.note_best()
    if conflicts := list(_conflicts(session.history, earlier)):
        more = f" So it is for {len(conflicts) - _LISTED:,} more." if conflicts[_LISTED:] else ""
        message = f"{' '.join(conflicts[:_LISTED])}{more} If these are repeats, declare the node noisy=True."
        warnings.warn(message, FlowboWarning, stacklevel=3)
    return added


def _record(session: Session, result: ImportedRow, repeats: Counter[str]) -> None:
    """Record one result, with a placeholder for each ancestor that was not measured.

    `repeats` counts equal results, which in a noisy pipeline are separate draws.
    """
    pipeline = session.snapshot.pipeline
    records: dict[str, Record] = {}
    members = {member for name in result.readings for member in pipeline.lineage[name]}
    for name in (name for name in pipeline.nodes if name in members):
        call = make_call(session.snapshot, name, result.point, records, {})
        reading = result.readings.get(name)
        key = imported_key(call.key, reading)
        repeats[key] += bool(pipeline.noisy) and reading is not None
        call = replace(call, key=imported_key(call.key, reading, max(repeats[key], 1)))
        source: Source = "placeholder" if reading is None else "imported"
        draft = Record(call=call, source=source).with_reading(reading or Reading())
        records[name] = session.history.head(call.key) or session.record(draft)


def _conflicts(history: History, earlier: int) -> Iterator[str]:
    """Yield a warning for each new record that gives a second value for a setting of a stage that is not noisy.

    A record is new if it comes after the first `earlier` ones.
    """
    if len(history.records) <= earlier:
        return
    firsts: dict[Hashable, Record] = {}
    for place, record in enumerate(history.records):
        if record.source != "imported" or any(history.outline.nodes[name].noisy for name in history.lineage(record)):
            continue
        steps = frozenset(history.steps(record).items())
        first = firsts.setdefault((record.node, history.setting(record), history.item(record), steps), record)
        old, new = ({record.node: run.numbers, **run.metrics} for run in (first, record))
        differing = [name for name in old if None not in (old[name], new.get(name)) and old[name] != new[name]]
        if differing and place >= earlier:
            name = differing[0]
            yield (
                f"{printable(name)} was imported as {old[name]} in run {first.id}, and for the same setting as "
                f"{new[name]} in run {record.id}. Both count. If the first was a slip, call study.discard({first.id})."
            )
