"""Reads a table of results, as it comes from a real file or from Optuna, into rows whose cells have a meaning."""

from __future__ import annotations

import ast
import math
import re
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence, Sized
from contextlib import suppress
from itertools import islice
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np

from flowbo.errors import UsageError
from flowbo.imports.cells import comma_hint, is_blank, parse, tidy
from flowbo.imports.headers import CONSTRAINTS, Headers
from flowbo.pipeline.goals import Goal, Reading
from flowbo.pipeline.graph import Column
from flowbo.pipeline.returns import Expected, as_real, read_result
from flowbo.pipeline.space import Space

Cells: TypeAlias = Mapping[Column | Goal, object]
Made = TypeVar("Made")

MAX_ROWS = 100_000
_LISTED, _LONGEST_MIXTURE = 20, 5000
COMPLETE, PRUNED = "COMPLETE", "PRUNED"
_OPTUNA_STATES: dict[object, str] = {0: "RUNNING", 1: COMPLETE, 2: PRUNED, 3: "FAIL", 4: "WAITING"}
_STATE_COLUMN = re.compile(r"((trial|run)[ _.]?)?(state|status)")
_SUMMARY = re.compile(r"((grand|sub).?)?totals?:?|(sum|mean|average|median):?", re.IGNORECASE)
_STOPPED = re.compile(r"PRUNED?|EARLY.?STOP(PED)?|STOPPED(.EARLY)?|PAUSED")
_UNFINISHED = re.compile(
    r"FAIL(ED|URE)?|ERROR(ED)?|CRASHED|KILLED|ABORTED|ABANDONED|CANCELL?ED|INTERRUPTED|PREEMPTED|TIME(D.?)?OUT"
    r"|RUNNING|WAITING|PENDING|QUEUED|SCHEDULED|INCOMPLETE"
)


class Row(NamedTuple):
    """One row of a table.

    Attributes:
        label: What the table's index calls it.
        cells: Its cells, by the parameter or the result that each stands for.
        curve: The cells of its intermediate values, by step.
        state: COMPLETE, PRUNED, or the table's word for what else became of it.
        job: Its cell in a sheet's column of jobs.
        errors: Its cells with standard errors that are not empty, by node or under "".
        summary: The word, such as "Total", by which it says that it sums up other rows.
    """

    label: object
    cells: Cells
    curve: Mapping[int, object]
    state: str
    job: object
    errors: Mapping[str, object]
    summary: str | None

    def std_of(self, node: str) -> float | None:
        """Return the standard error of a node's result. Raises Unusable if its cell is wrong or may be another's."""
        measured = {key.node for key, cell in self.cells.items() if isinstance(key, Goal) and not is_blank(cell)}
        if "" in self.errors and len(measured) > 1 and is_blank(self.job):
            raise Unusable(f"its std could be that of several results. Name the column after one, as in '{node} std'")
        if (cell := self.errors.get(node, self.errors.get(""))) is None:
            return None
        if (std := as_real(parse(cell))) is None or not 0 <= std < math.inf:
            raise Unusable(f"std={cell!r} is no number of 0 or more{comma_hint(cell)}")
        return std or None

    @property
    def has_failed(self) -> bool:
        """Whether it ended in a way for which its setting may be to blame."""
        return re.fullmatch(r"FAIL(ED|URE)?|ERROR(ED)?|CRASHED|TIME(D.?)?OUT", self.state) is not None


class Unusable(Exception):
    """What is wrong with one row."""


def read_table(
    space: Space, table: object, taker: str, *, is_strict: bool, has_jobs: bool = False
) -> tuple[Headers, list[Row]]:
    """Return what the columns of a table stand for, and its rows that are not empty.

    Args:
        taker: What messages call the function that was given the table.
        is_strict: Whether the table must have today's parameters and no others.
        has_jobs: Whether the study has handed out jobs, so that the table may be a sheet of them.

    Raises:
        UsageError: It is no table, or its columns do not fit the pipeline.
    """
    mixtures = tuple(simplex.name.partition(".")[2] for simplex in space.simplices)
    labelled = raw_rows(table, taker)
    rows = [_with_shares_apart(row, mixtures) for _, row in labelled]
    names = list(dict.fromkeys(header for row in rows for header in row))
    headers, found = Headers(space, names, is_strict=is_strict, has_jobs=has_jobs), []
    states, summaries = _states(headers, rows), _summaries(headers, rows)
    for place, ((label, _), row) in enumerate(zip(labelled, rows, strict=True)):
        if not all(map(is_blank, row.values())):
            cells = {meaning: row[header] for header, meaning in headers.meanings.items() if header in row}
            curve = {step: row.get(header) for header, step in headers.steps.items()}
            errors = {node: row[header] for header, node in headers.errors.items() if not is_blank(row.get(header))}
            job = None if headers.job is None else row.get(headers.job)
            found.append(Row(label, cells, curve, states[place], job, errors, summaries.get(place)))
    return headers, found


def convert_rows(rows: list[Row], convert: Callable[[Row], Made], consequence: str) -> list[Made]:
    """Return what a function makes of each row.

    Raises:
        UsageError: It raised `Unusable` for some rows. The message starts with the `consequence` and lists them.
    """
    made, problems = [], []
    for row in rows:
        try:
            if row.summary is not None:
                raise Unusable(f"it is headed {row.summary!r}, so it sums up other rows")
            made.append(convert(row))
        except Unusable as problem:
            problems.append(f"\n  - row {row.label}: {problem}")
    if len(problems) > _LISTED:
        problems[_LISTED:] = [f"\n  - and {len(problems) - _LISTED} more"]
    if problems:
        listed = "".join(problems)
        raise UsageError(f"{consequence}. Correct or remove these rows, counted as in the table's index:{listed}")
    return made


def reading_of(goal: Goal, cell: object) -> Reading | None:
    """Return the numbers in the cell of a result, or None if it is empty or not finite. Raises Unusable for text."""
    if is_blank(cell):
        return None
    reading = read_result(parse(cell), Expected(goal.node))[1]
    if reading.problem:
        return None
    is_free_form = not goal.sign and not goal.is_bounded
    if not (isinstance(reading.numbers, float) or (is_free_form and (reading.numbers or reading.metrics))):
        raise Unusable(f"{goal.name}={cell!r} is not a number{comma_hint(cell)}")
    return reading


def number_of(goal: Goal, cell: object) -> float | None:
    """Return the one finite number in the cell of a result, or None. Raises Unusable for text."""
    reading = reading_of(goal, cell)
    return reading.numbers if reading and isinstance(reading.numbers, float) else None


def raw_rows(table: Any, taker: str) -> list[tuple[object, Mapping[Any, object]]]:
    """Return the label of each row of a DataFrame, a list of dicts or a dict of lists, and its cells by header.

    Raises:
        UsageError: It is none of those, or is too long. The message calls the function that got it `taker`.
    """
    has_columns = isinstance(table, Mapping) and all(isinstance(item, list | np.ndarray) for item in table.values())
    if has_columns and len(set(map(len, table.values()))) == 1:  # Such as scikit-learn's cv_results_.
        table = [dict(zip(table, cells, strict=True)) for cells in zip(*table.values(), strict=True)]
    is_frame = hasattr(table, "columns") and hasattr(table, "itertuples")
    if not is_frame and (not isinstance(table, Iterable) or isinstance(table, str | bytes | Mapping)):
        raise UsageError(
            f"{taker} takes a table as a DataFrame or a list of dicts, not a {type(table).__name__}. "
            "Read a file with pandas.read_csv."
        )
    if not isinstance(table, Sized):
        table = list(islice(table, MAX_ROWS + 1))
    if len(table) > MAX_ROWS:
        raise UsageError(f"{taker} takes at most {MAX_ROWS:,} rows at a time. Keep the best and a sample.")
    rows = _frame_rows(table) if is_frame else list(enumerate(table))
    for label, row in rows:
        if not isinstance(row, Mapping):
            raise UsageError(
                f"row {label} is a {type(row).__name__}, not a dict such as {{'train.rate': 0.1, 'score': 0.9}}."
            )
    return [(label, _with_constraints_apart(row)) for label, row in rows]


def _frame_rows(frame: Any) -> list[tuple[Any, Any]]:
    # trials_dataframe(multi_index=True) splits each name in two.
    headers = ["_".join(filter(None, map(str, name))) if isinstance(name, tuple) else name for name in frame.columns]
    for header, count in Counter(headers).items():
        if count > 1 and str(header).strip():
            raise UsageError(f"The table has two columns named {header!r}. Remove one.")
    return [(label, dict(zip(headers, cells, strict=True))) for label, *cells in frame.itertuples(name=None)]


def _with_constraints_apart(row: Mapping[Any, object]) -> Mapping[Any, object]:
    """Return a row with a cell for each value of Optuna's `constraints_func`, which Optuna keeps in one."""
    if is_blank(cell := row.get(CONSTRAINTS)):
        return row
    text = re.sub(r"^[(\[](.*?),?[)\]]$", r"\1", tidy(str(cell)))
    values = cell if isinstance(cell, list | tuple | np.ndarray) else text.split(",")
    return {**row, **{f"{CONSTRAINTS}:{index}": value for index, value in enumerate(values)}}


def _with_shares_apart(row: Mapping[Any, object], names: tuple[str, ...]) -> Mapping[Any, object]:
    """Return a row with a cell for each share, where one of the named mixtures is a dict or the text of one."""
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


def _summaries(headers: Headers, rows: Sequence[Mapping[Any, object]]) -> dict[int, str]:
    """Return, by position, the word that heads each row of totals. It stands in the first column, as no option does."""
    first = next(iter(rows[0]), None) if rows else None
    words = {place: tidy(cell) for place, row in enumerate(rows) if isinstance(cell := row.get(first), str)}
    found = {place: word for place, word in words.items() if _SUMMARY.fullmatch(word)}
    # A column of words such as "mean" and "max" is a setting, whether or not it is tuned today.
    is_setting = len(set(found.values())) < len(found) or (found and min(found) < len(rows) // 2)
    return {} if is_setting or headers.has_option(first, found.values()) else found


def _states(headers: Headers, rows: Sequence[Mapping[Any, object]]) -> list[str]:
    """Return the state of each row. The first of the table's own columns that says it is not complete decides."""
    states = [COMPLETE] * len(rows)
    for header, name in headers.others.items():
        if found := _states_in_column(name.casefold(), [row.get(header) for row in rows], headers):
            states = [new if old == COMPLETE else old for old, new in zip(states, found, strict=True)]
    return states


def _states_in_column(name: str, cells: list[object], headers: Headers) -> list[str] | None:
    """Return the state that one column gives each row, or None if the column says nothing of that."""
    if _STATE_COLUMN.fullmatch(name):
        return [_state(cell, is_optuna=name == "state" and headers.has_trials) for cell in cells]
    if name in ("pruned", "is_pruned"):
        return [PRUNED if _word(cell) in ("TRUE", "YES") or parse(str(cell)) == 1 else COMPLETE for cell in cells]
    if name == "n_resources":  # scikit-learn's halving searches score most candidates on a part of the data.
        amounts = [parse(str(cell)) for cell in cells]
        known = [amount for amount in amounts if isinstance(amount, float) and not is_blank(amount)]
        most = max(known, default=0)
        return [PRUNED if isinstance(amount, float) and amount < most else COMPLETE for amount in amounts]
    return None


def _state(cell: object, *, is_optuna: bool) -> str:
    """Return the state in a cell. Outside Optuna's tables it may hold anything, so only known words count."""
    word = _word(cell)
    if is_optuna:
        word = _OPTUNA_STATES.get(parse(str(cell)), word)
    if _STOPPED.fullmatch(word):
        return PRUNED
    is_done = is_blank(cell) or word in (COMPLETE, "COMPLETED", "FINISHED", "DONE", "OK", "SUCCESS", "SUCCEEDED")
    return word if _UNFINISHED.fullmatch(word) or (is_optuna and not is_done) else COMPLETE


def _word(cell: object) -> str:
    """Return a cell's word in capitals, also from "TrialState.PRUNED" or "<TrialState.PRUNED: 2>"."""
    text = tidy(str(getattr(cell, "name", cell)))
    return re.sub(r"^<?[A-Za-z_]+\.|: \d+>$", "", text).upper()
