"""`add_results`, for a table that may be a filled-in sheet of jobs, as `to_dataframe("jobs")` gave it out."""

from __future__ import annotations

import math
from collections import defaultdict
from contextlib import suppress
from typing import Any

import numpy as np

from flowbo.errors import UsageError
from flowbo.history.records import Record
from flowbo.imports.cells import is_blank, parse
from flowbo.imports.headers import Headers
from flowbo.imports.results import ImportedRow, add_results, number_in, read_results, readings_in
from flowbo.imports.tables import COMPLETE, Row, Unusable, convert_rows
from flowbo.pipeline.goals import Goal, Reading
from flowbo.pipeline.graph import Column
from flowbo.pipeline.returns import Output, as_real
from flowbo.report.text import joined, short
from flowbo.session.state import Session
from flowbo.session.verdicts import conclude
from flowbo.storage.journal import JobRow, JobState
from flowbo.tuning.telling import NOT_GIVEN, Told, as_used, tell, told_run

# Shares of a range: what a spreadsheet's digits lose, and how far people round a value that they only read.
_DIGITS, _ROUNDED = 1e-9, 0.01


def add_table(session: Session, headers: Headers, rows: list[Row]) -> tuple[int, list[str]]:
    """Tell a table's jobs and import its other rows. Returns how many rows had news, and what the user must hear.

    Raises:
        UsageError: Some rows are wrong. Nothing has changed then.
    """
    is_sheet = headers.job is not None
    with session.transaction():
        news, rows = _tell_sheet(session, rows) if is_sheet else ([], rows)
        results, skipped = read_results(session.snapshot.space, rows, is_sheet=is_sheet)
        _note_replicates(session, results if is_sheet else [])
        added, notes = add_results(session, results)
    if skipped := [*headers.notes, *skipped]:
        notes.append(f"add_results skipped {', '.join(skipped)}.")
    if corrections := list(filter(None, news)):
        notes.append(f"add_results corrected {joined(corrections)}.")
    return len(news) + added, notes


def _tell_sheet(session: Session, rows: list[Row]) -> tuple[list[str], list[Row]]:
    """Tell or correct each row's job. Returns what `_tell` says of each that had news, and the rows to import.

    Those are the rows of no job or a cancelled one, and the replicates that further rows for one job are.
    """
    jobs = convert_rows(rows, lambda row: _job_of(session, row), "No results were added")
    by_job: dict[int, list[Row]] = defaultdict(list)
    others = []
    for row, job in zip(rows, jobs, strict=True):
        is_filled = row.has_failed or any(
            isinstance(key, Goal) and not is_blank(cell) for key, cell in row.cells.items()
        )
        if job is None:
            others.append(row)
        elif is_filled and (row.has_failed or row.state == COMPLETE):
            by_job[job.id].append(_completed(session, job, row))
    own = []
    for id, some in by_job.items():
        if (job := session.journal.job(id)) and job.state != JobState.CANCELLED:
            # Sorting a sheet must not turn a replicate into a correction.
            own.append(next((row for row in some if _was_told(session, job, row)), some[0]))
            some.remove(own[-1])
        others += some
    news = convert_rows(own, lambda row: _tell(session, row), "No results were added")
    return [item for item in news if item is not None], others


def _note_replicates(session: Session, results: list[list[ImportedRow]]) -> None:
    """Take a stage for noisy if a sheet has a further measurement of one of its jobs."""
    pipeline, history = session.snapshot.pipeline, session.history
    told = {(run.node, history.setting(run)): run for run in history.records if results and run.source == "told"}
    for result in (result for some in results for result in some if pipeline.each not in result.point):
        for name in result.readings.keys() - pipeline.noisy:
            point = {column: number for column, number in result.point.items() if column in pipeline.columns(name)}
            run = told.get(
                (name, history.setting_of(session.snapshot.to_tokens(session.snapshot.space.setting(point))))
            )
            if run is not None and run.status == "ok" and pipeline.nodes[name].declared.noisy is None:
                conclude(session, run, "noisy")


def _job_of(session: Session, row: Row) -> JobRow | None:
    if is_blank(row.job):
        return None
    number = as_real(parse(row.job))
    if number is None or not number.is_integer() or (job := session.journal.job(int(number))) is None:
        raise Unusable(f"this study has no job {row.job!r}. Leave that cell empty for a result of no job")
    return job


def _completed(session: Session, job: JobRow, row: Row) -> Row:
    """Return a row with the job's own value for each parameter that it leaves empty, or has only rounded."""
    if not session.history.is_current(job.call):
        return row
    snapshot, space, cells = session.snapshot, session.snapshot.space, dict(row.cells)
    is_own = space.own_settings(job.call.node)
    for column, asked in snapshot.from_tokens(session.history.call_tokens(job.call)).items():
        axis, cell = space.axes[space.index[column]], cells.get(column)
        number = None if axis.is_choice else as_real(parse(cell))
        slack = (_DIGITS if is_own[space.index[column]] else _ROUNDED) * float(axis.slope(np.array(asked)))
        if is_blank(cell) or (number is not None and math.isclose(number, asked, rel_tol=0, abs_tol=slack)):
            cells[column] = axis.native(asked)
    return row._replace(cells=cells)


def _was_told(session: Session, job: JobRow, row: Row) -> bool:
    with suppress(UsageError, Unusable):
        return job.state == JobState.TOLD and _has_outcome(told_run(session, job), row)
    return False


def _has_outcome(run: Record, row: Row) -> bool:
    """Return whether a row says of a run what was told before."""
    if row.has_failed or run.status != "ok":
        return row.has_failed == (run.status != "ok")
    given = readings_in(row.cells).get(run.node, Reading())
    known = {**run.reading.named, **run.metrics}
    return given.numbers in (None, run.numbers) and given.metrics.items() <= known.items()


def _tell(session: Session, row: Row) -> str | None:
    """Tell a row's job. Returns None if the row has no news, words for a correction, and otherwise ""."""
    job, old = _job_of(session, row), None
    assert job is not None
    if job.state == JobState.TOLD:
        try:
            old = told_run(session, job)
        except UsageError:  # What the user has discarded stays so.
            return None
    try:
        params = _params(session, job, row)
        is_moved = params is not None and bool(as_used(session, job, params)[1])
        std = None if row.has_failed else row.std_of(job.call.node)
        if old is not None and not is_moved and _has_outcome(old, row) and std in (None, old.std):
            return None
        value, error = (NOT_GIVEN, row.state.lower()) if row.has_failed else (_value(session, job, row), None)
        tell(session, job.id, Told(value, None, None, error, params, old is not None, std))
    except UsageError as error:
        raise Unusable(str(error).removesuffix(".")) from error
    if old is None:
        return ""
    new = session.history.by_id[old.id]
    return f"job {job.id}" + f" from {short(old.numbers)} to {short(new.numbers)}" * (old.numbers != new.numbers)


def _params(session: Session, job: JobRow, row: Row) -> dict[str, Any] | None:
    """Return the parameters in a row that reach its job, or None for a job from before an edit."""
    if not session.history.is_current(job.call):
        return None
    space = session.snapshot.space
    columns = [column for column in space.pipeline.columns(job.call.node) if not column.is_step]
    given = [column for column in columns if column in row.cells and _applies(row, column, job)]
    return {
        str(column): space.axes[space.index[column]].native(number_in(space, row.cells, column)) for column in given
    }


def _applies(row: Row, column: Column, job: JobRow) -> bool:
    # An empty cell that is left after `_completed` is of an inactive parameter, or is the option None.
    return not is_blank(row.cells[column]) or column.name in job.call.tuned


def _value(session: Session, job: JobRow, row: Row) -> object:
    readings, name = readings_in(row.cells), job.call.node
    if name not in readings or readings.keys() - set(session.snapshot.pipeline.lineage.get(name, [name])):
        raise Unusable(f"job {job.id} is a run of {name}, so it needs a finite result of that, and of no later stage")
    reading = readings[name]
    return dict(reading.metrics) if reading.numbers is None else Output(reading.numbers, reading.metrics)
