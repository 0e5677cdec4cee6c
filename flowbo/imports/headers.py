"""Matches the columns of a table of results to nodes and parameters."""

from __future__ import annotations

import re
from typing import Any

from flowbo.errors import UsageError
from flowbo.imports.cells import tidy
from flowbo.pipeline.graph import Column
from flowbo.pipeline.space import Space
from flowbo.pipeline.wiring import suggestion

_LISTED = 20


class Headers:
    """`meanings` maps a header to a parameter's Column or to a node's name. Other headers are ignored."""

    def __init__(self, space: Space, headers: list[Any]) -> None:
        self._space, pipeline = space, space.pipeline
        names = {header: tidy(str(header)) for header in headers}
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
                raise UsageError(f"The columns {twins[0]!r} and {header!r} both stand for {meaning}. Remove one.")
        if headers:
            self._check(list(names.values()))

    def _check(self, names: list[str]) -> None:
        pipeline = self._space.pipeline
        measured = [meaning for meaning in self.meanings.values() if isinstance(meaning, str)]
        shown = f"The table's columns are {names[:_LISTED]}."
        if not measured:
            if suggestion(pipeline.objective, names):
                remedy = "Rename the one that holds the results."
            elif len(names) == 1:
                remedy = "Pass the file's separator to read_csv as sep=."
            else:
                remedy = "Rename one, or pass skiprows= to read_csv if the header is not the first line."
            raise UsageError(f"No column is named after a node, such as {pipeline.objective!r}. {shown} {remedy}")
        needed = {
            column
            for name in measured
            for column in pipeline.columns(name)
            if not pipeline.parameters[column].conditions and not column.is_step
        }
        if missing := [str(column) for column in self._space.columns if column in needed - set(self.meanings.values())]:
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
                f"The column {header!r} is ambiguous: it could be {' or '.join(map(str, matches))}. "
                "Rename it to one of those."
            )
        if not matches:
            raise UsageError(
                f"The column {header!r} is no parameter of this study. Rename it to node.parameter, or drop it."
            )
        return matches[0]
