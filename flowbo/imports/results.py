"""`add_results`: reads a table of results that were obtained elsewhere, and records them as runs that cost nothing."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from flowbo.history.calls import make_call
from flowbo.history.records import Record, Source
from flowbo.imports.cells import comma_hint, is_blank, parameter_number
from flowbo.imports.corrections import correct_earlier_table, note_disagreements
from flowbo.imports.curves import check_one_shape, curves_in, record_curve
from flowbo.imports.tables import (
    COMPLETE,
    PRUNED,
    Cells,
    Row,
    Unusable,
    convert_rows,
    number_of,
    reading_of,
)
from flowbo.pipeline.goals import Goal, Reading
from flowbo.pipeline.graph import Column
from flowbo.pipeline.parameters import Choice
from flowbo.pipeline.returns import Expected, read_result
from flowbo.pipeline.space import MEAN_ITEM, UNKNOWN, Array, Space
from flowbo.session.state import Session
from flowbo.session.verdicts import conclude
from flowbo.validity.relabelling import imported_key


@dataclass(frozen=True)
class ImportedRow:
    """A point, and the numbers, standard error and curve of each node that was measured there.

    A row gives one, or one for each of some steps.
    """

    point: dict[Column, float]
    readings: dict[str, Reading]
    errors: dict[str, float | None] = field(default_factory=dict)
    curves: dict[str, object] = field(default_factory=dict)


def read_results(space: Space, rows: list[Row], *, is_sheet: bool) -> tuple[list[list[ImportedRow]], list[str]]:
    """Return the results of each row that has some, and a phrase for each row that is left out.

    A column of standard errors counts for a noisy stage, or if the table `is_sheet` for any that may be noisy.

    Raises:
        UsageError: Some rows are wrong.
    """
    pipeline, skipped = space.pipeline, []
    noisy = pipeline.noisy.union(
        name for name, node in pipeline.nodes.items() if is_sheet and node.declared.noisy is None
    )
    results = convert_rows(rows, partial(_results_of, space, noisy), "No results were added")
    for row, found in zip(rows, results, strict=True):
        if not found:
            reason = "no finite measurement" if row.state == COMPLETE else f"a {row.state} trial"
            skipped.append(f"row {row.label} ({reason})")
    return list(filter(None, results)), skipped


def _results_of(space: Space, noisy: frozenset[str], row: Row) -> list[ImportedRow]:
    steps = _rungs_of(space, row) if row.state in (COMPLETE, PRUNED) else []
    results = [result for cells in steps if (result := _read_row(space, cells))]
    if row.state == COMPLETE and (last := _read_row(space, row.cells)):
        results.append(replace(last, errors={name: row.std_of(name) for name in noisy.intersection(last.readings)}))
    return results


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


def readings_in(cells: Cells) -> dict[str, Reading]:
    """Return the numbers of each node that has some in a row's cells. Raises Unusable for text."""
    readings: dict[str, Reading] = {}
    for goal in sorted((meaning for meaning in cells if isinstance(meaning, Goal)), key=lambda goal: goal.key or ""):
        if goal.key is None and (reading := reading_of(goal, cells[goal])):
            readings[goal.node] = reading
        elif goal.key is not None and (number := number_of(goal, cells[goal])) is not None:
            reading = readings.get(goal.node, Reading())
            readings[goal.node] = replace(reading, metrics={**reading.metrics, goal.key: number})
    return readings


def number_in(space: Space, cells: Cells, column: Column) -> float:
    """Return the entry of a design for a parameter's cell. Raises Unusable if it is empty or out of range."""
    cell, values = cells.get(column), space.pipeline.parameters[column].range
    if (number := parameter_number(space.axes[space.index[column]], cell)) is not None:
        return number
    if is_blank(cell):
        raise Unusable(f"{column} is empty")
    shown = list(values.options) if isinstance(values, Choice) else values
    raise Unusable(f"{column}={cell!r} is not in {shown}{comma_hint(cell)}")


def _read_row(space: Space, cells: Cells) -> ImportedRow | None:
    """Return the result in some cells, or None if they have no measurement. Raises Unusable if they are wrong."""
    pipeline = space.pipeline
    curves = curves_in(pipeline, cells)
    readings = {goal.node: read_result(curve, Expected(goal.node))[1] for goal, curve in curves.items()}
    for name, reading in readings_in({key: cell for key, cell in cells.items() if key not in curves}).items():
        readings[name] = replace(readings[name], metrics=reading.metrics) if name in readings else reading
    if not readings:
        return None
    design = _design(space, cells, space.mask(column for name in readings for column in pipeline.columns(name)))
    for simplex in space.simplices:
        if problem := simplex.problem(design):
            raise Unusable(f"the {problem}")
    if skipped := sorted(space.skipped(np.nan_to_num(design, nan=UNKNOWN)) & readings.keys()):
        raise Unusable(f"it has a value for {skipped[0]}(), which does not run at that setting")
    for name in {member for measured in readings for member in pipeline.lineage[measured]}:
        if not space.allows(pipeline.nodes[name], design):
            raise Unusable(f"it fails the where of {name}()")
    return ImportedRow(space.rescaled(design), readings, curves={goal.node: curves[goal] for goal in curves})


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
    design = np.array([UNKNOWN if number is None else number for number in numbers.values()], float)
    design = np.where(needed, space.deactivate(design[None])[0], np.nan)
    for column in space.point(design):
        if numbers[column] is None:
            number_in(space, cells, column)  # It says what is wrong.
    return design


def add_results(session: Session, rows: list[list[ImportedRow]]) -> tuple[int, list[str]]:
    """Record the results that the study lacks, in the caller's transaction.

    Returns how many rows had some, and sentences about those that contradict earlier ones.
    """
    check_one_shape(session, [pair for results in rows for result in results for pair in result.curves.items()])
    first_id, noisy = session.journal.next_record_id(), session.snapshot.pipeline.noisy
    made = _record_all(session, rows, first_id)
    notes = [correct_earlier_table(session, made, first_id), note_disagreements(session, first_id)]
    if session.snapshot.pipeline.noisy != noisy:  # Equal rows have turned out to be separate draws.
        made = _record_all(session, rows, first_id)
    session.note_best()
    return sum(any(run.id >= first_id for run in runs) for runs in made), list(filter(None, notes))


def _record_all(session: Session, rows: list[list[ImportedRow]], table: int) -> list[list[Record]]:
    """Return the records of each row's measurements, of which those that are new belong to this `table`."""
    repeats: Counter[str] = Counter()
    made = [[pair for result in results for pair in _record(session, result, repeats, table)] for results in rows]
    if amended := {run.id: std for pairs in made for run, std in pairs if std and std != run.std}:
        session.journal.add_to_records("std", amended)
        session.reload()
    for run in {run.node: run for pairs in made for run, std in pairs if std}.values():
        if run.node not in session.snapshot.pipeline.noisy:
            conclude(session, run, "noisy")
    return [[run for run, _ in pairs] for pairs in made]


def _record(
    session: Session, result: ImportedRow, repeats: Counter[str], table: int
) -> Iterator[tuple[Record, float | None]]:
    """Record one result, with a placeholder for each ancestor that was not measured.

    Yields the record of each measurement, new or old, with the standard error that the result gives it. `repeats`
    counts equal results, which in a noisy pipeline are separate draws.
    """
    pipeline = session.snapshot.pipeline
    records: dict[str, Record] = {}
    members = {member for name in result.readings for member in pipeline.lineage[name]}
    members -= session.snapshot.space.skipped(np.nan_to_num(session.snapshot.space.design(result.point), nan=UNKNOWN))
    for name in (name for name in pipeline.nodes if name in members):
        call = make_call(session.snapshot, name, result.point, records, {})
        reading = result.readings.get(name)
        key = imported_key(call.key, reading)
        repeats[key] += bool(pipeline.noisy) and reading is not None
        call = replace(call, key=imported_key(call.key, reading, max(repeats[key], 1)))
        source: Source = "placeholder" if reading is None else "imported"
        draft = Record(call=call, source=source, std=result.errors.get(name), table=table)
        draft = draft.with_reading(reading or Reading())
        if name in result.curves:
            records[name] = record_curve(session, draft, result.curves[name])
        else:
            records[name] = session.history.head(call.key) or session.record(draft)
        if reading is not None:
            yield records[name], draft.std
