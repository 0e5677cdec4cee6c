"""Reads a table of results obtained elsewhere, as it comes from a real file or from Optuna."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from flowbo.errors import UsageError
from flowbo.pipeline.configurations import to_number
from flowbo.pipeline.graph import Column
from flowbo.pipeline.parameters import Choice
from flowbo.pipeline.returns import Reading, read_result
from flowbo.pipeline.space import Axis, Space
from flowbo.pipeline.wiring import suggestion

MAX_ROWS = 100_000
_LISTED = 20
_BLANKS = ("", "nan", "na", "n/a", "<na>", "nat")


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
    headers = _Headers(space, list(dict.fromkeys(header for _, row in rows for header in row)))
    results, skipped, problems = [], [], []
    for label, row in rows:
        if all(map(_is_blank, row.values())):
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
            f"add_results takes a DataFrame or a list of dicts, not a {type(table).__name__}. Read a file with pandas.read_csv."
        )
    if hasattr(table, "__len__") and len(table) > MAX_ROWS:
        raise UsageError(
            f"add_results takes at most {MAX_ROWS:,} rows at a time, not {len(table):,}. Keep the best and a sample."
        )
    if is_frame:
        # trials_dataframe(multi_index=True) splits each name in two.
        headers = [
            "_".join(filter(None, map(str, name))) if isinstance(name, tuple) else name
            for name in table.columns
        ]
        if repeated := [
            header for header in dict.fromkeys(headers) if headers.count(header) > 1 and str(header).strip()
        ]:
            raise UsageError(f"The table has two columns named {repeated[0]!r}. Remove one.")
        return [
            (label, dict(zip(headers, cells, strict=True))) for label, *cells in table.itertuples(name=None)
        ]
    rows = list(enumerate(table))
    for label, row in rows:
        if not isinstance(row, Mapping):
            raise UsageError(
                f"row {label} is a {type(row).__name__}. Each row is a dict such as {{'train.rate': 0.1, 'score': 0.9}}."
            )
    return rows


class _Headers:
    """`meanings` maps a header to a parameter's Column or to a node's name. Other headers are ignored."""

    def __init__(self, space: Space, headers: list[Any]) -> None:
        self._space, pipeline = space, space.pipeline
        names = {header: _tidy(str(header)) for header in headers}
        is_optuna = any(name.startswith("params_") for name in names.values())
        self.state = next((header for header, name in names.items() if is_optuna and name == "state"), None)
        self.meanings: dict[Any, Column | str] = {}
        for header, name in names.items():
            meaning = self._meaning(name)
            if meaning is None and is_optuna:
                meaning = pipeline.objective if name == "value" else self._optuna_parameter(name)
            if meaning is not None:
                self.meanings[header] = meaning
        for header, name in names.items():
            # pandas renames the second of two equal headers to "name.1".
            meaning = self.meanings.get(header) or self._meaning(name.removesuffix(".1"))
            twins = [other for other, known in self.meanings.items() if known == meaning and other != header]
            if meaning and twins:
                raise UsageError(
                    f"The columns {twins[0]!r} and {header!r} both stand for {meaning}. Remove one."
                )
        if headers:
            self._check(list(names.values()))

    def _check(self, names: list[str]) -> None:
        pipeline = self._space.pipeline
        measured = [meaning for meaning in self.meanings.values() if isinstance(meaning, str)]
        shown = f"The table's columns are {names[:_LISTED]}."
        if not measured:
            advice = (
                " Pass the file's separator to read_csv as sep=."
                if len(names) == 1
                else " If the header is not the first line, pass skiprows= to read_csv."
            )
            raise UsageError(
                f"No column is named after a node, such as {pipeline.objective!r}. {shown}{(suggestion(pipeline.objective, names) and ' Rename the one that holds the results.') or advice}"
            )
        needed = {
            column
            for name in measured
            for column in pipeline.columns(name)
            if not pipeline.parameters[column].conditions
        }
        if missing := [
            str(column) for column in self._space.columns if column in needed - set(self.meanings.values())
        ]:
            raise UsageError(f"The table has no column for {', '.join(missing)}. Add or rename it. {shown}")

    def _meaning(self, name: str) -> Column | str | None:
        known: dict[str, Column | str] = {str(column): column for column in self._space.columns}
        known |= {node: node for node in self._space.pipeline.nodes}
        alike = [meaning for text, meaning in known.items() if text.casefold() == name.casefold()]
        return known.get(name) or (alike[0] if len(alike) == 1 else None)

    def _optuna_parameter(self, header: str) -> Column | None:
        if not header.startswith("params_"):
            return None
        name = header.removeprefix("params_")
        matches = [column for column in self._space.columns if name == str(column)] or [
            column
            for column in self._space.columns
            if re.fullmatch(f"({re.escape(column.node)}(_|__|/))?{re.escape(column.name)}", name)
        ]
        if len(matches) > 1:
            raise UsageError(
                f"The column {header!r} is ambiguous: it could be {' or '.join(map(str, matches))}. Rename it to one of those."
            )
        if not matches:
            raise UsageError(
                f"The column {header!r} is no parameter of this study. Rename it to node.parameter, or drop it."
            )
        return matches[0]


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
        column: _number(axis, cells.get(column))
        for column, axis in zip(space.columns, space.axes, strict=True)
    }
    design = space.deactivate(
        np.array([[-1 if number is None else number for number in numbers.values()]], float)
    )[0]
    point = space.point(np.where(needed, design, np.nan))
    for column in point:
        if numbers[column] is None:
            cell, values = cells.get(column), pipeline.parameters[column].range
            shown = list(values.options) if isinstance(values, Choice) else values
            raise _Unusable(
                f"{column} is empty"
                if _is_blank(cell)
                else f"{column}={cell!r} is not in {shown}{_comma_advice(cell)}"
            )
    for name in {member for measured in readings for member in pipeline.lineage[measured]}:
        if not pipeline.nodes[name].allows(space.arguments(pipeline.nodes[name], design)):
            raise _Unusable(f"it fails the where of {name}()")
    return Result(point, readings)


def _reading(name: str, cell: object, is_objective: bool) -> Reading | None:
    if _is_blank(cell):
        return None
    value = _parse(cell) if isinstance(cell, str) else cell
    reading = read_result(value, name, is_objective=False)[1]
    if reading.problem:
        return None
    if not (
        isinstance(reading.numbers, float) or (not is_objective and (reading.numbers or reading.metrics))
    ):
        raise _Unusable(f"{name}={cell!r} is not a number{_comma_advice(cell)}")
    return reading


def _number(axis: Axis, cell: object) -> float | None:
    if not isinstance(axis.range, Choice):
        return to_number(axis, _parse(cell) if isinstance(cell, str) else cell)
    choice = axis.range
    if (index := choice.index(cell)) is not None:
        return index
    # In a file an option is only text, and read_csv turns "None" and "NA" into blanks.
    labels = ["".join(str(getattr(option, "__name__", option)).split()) for option in choice.options]
    text = "".join(_tidy(str(cell)).split())
    for matches in (
        [i for i, label in enumerate(labels) if label == text],
        [i for i, label in enumerate(labels) if label.casefold() == text.casefold()],
        [
            i
            for i, label in enumerate(labels)
            if isinstance(_parse(label), float) and _parse(label) == _parse(text)
        ],
        [
            i
            for i, label in enumerate(labels)
            if _is_blank(cell) and (label in ("None", "null") or _is_blank(label))
        ],
    ):
        if len(matches) == 1:
            return matches[0]
    return None


def _parse(text: str) -> object:
    try:
        return float(_tidy(text).replace("\N{MINUS SIGN}", "-").replace("_", " "))
    except ValueError:
        return text


def _comma_advice(cell: object) -> str:
    is_numeric = isinstance(cell, str) and re.fullmatch(r"[-+\d. ]*,[\d,.eE+-]*", cell.strip())
    return " (pass decimal=',' or thousands=',' to read_csv)" if is_numeric else ""


def _tidy(text: str) -> str:
    """Without the spaces, byte-order marks and quotes that files leave around a name or a value."""
    text = unicodedata.normalize("NFC", text).replace("\ufeff", "").replace("\u200b", "").strip()
    return text[1:-1].strip() if len(text) > 1 and text[0] == text[-1] == '"' else text


def _is_blank(cell: object) -> bool:
    if isinstance(cell, float):
        return math.isnan(cell)
    is_text = isinstance(cell, str) or type(cell).__name__ in ("NAType", "NaTType")
    return cell is None or (is_text and _tidy(str(cell)).casefold() in _BLANKS)
