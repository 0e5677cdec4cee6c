"""Matches the columns of a table of results to nodes and parameters."""

from __future__ import annotations

import re
from typing import Any

from flowbo.errors import UsageError
from flowbo.imports.cells import tidy
from flowbo.pipeline.goals import Goal
from flowbo.pipeline.graph import Column
from flowbo.pipeline.problems import suggestion
from flowbo.pipeline.space import Space

_LISTED = 20


class Headers:
    """`meanings` maps a header to a parameter's Column or to a result. Other headers are ignored.

    `steps` has the step of each column with Optuna's intermediate values.
    """

    def __init__(self, space: Space, headers: list[Any]) -> None:
        self._space = space
        names = {header: tidy(str(header)) for header in headers}
        is_optuna = any(name.startswith("params_") for name in names.values())
        self.state = next((header for header, name in names.items() if is_optuna and name == "state"), None)
        self.meanings: dict[Any, Column | Goal] = {}
        for header, name in names.items():
            meaning = self._meaning(name)
            if meaning is None and is_optuna:
                meaning = self._optuna_value(name, list(names.values())) or self._optuna_parameter(name)
            if meaning is not None:
                self.meanings[header] = meaning
        for header, name in names.items():
            attribute = self._goal(name.removeprefix("user_attrs_")) if name.startswith("user_attrs_") else None
            if attribute is not None and attribute not in self.meanings.values():
                self.meanings[header] = attribute
        reported = {header: re.fullmatch(r"intermediate_values_(\d{1,9})", name) for header, name in names.items()}
        steps = {header: int(match[1]) for header, match in reported.items() if match}
        # Most loops count from 0.
        self.steps = {header: step + (0 in steps.values()) for header, step in steps.items()}
        for header, name in names.items():
            # pandas renames the second of two equal headers to "name.1".
            meaning = self.meanings.get(header) or self._meaning(name.removesuffix(".1"))
            twins = [other for other, known in self.meanings.items() if known == meaning and other != header]
            if meaning and twins:
                raise UsageError(
                    f"The columns {twins[0]!r} and {header!r} both stand for {_name(meaning)}. Remove one."
                )
        if headers:
            self._check(list(names.values()))

    def _check(self, names: list[str]) -> None:
        pipeline = self._space.pipeline
        measured = [meaning.node for meaning in self.meanings.values() if isinstance(meaning, Goal)]
        shown = f"The table's columns are {names[:_LISTED]}."
        if not measured:
            if suggestion(pipeline.goals[0].name, names):
                remedy = "Rename the one that holds the results."
            elif len(names) == 1:
                remedy = "Pass the file's separator to read_csv as sep=."
            else:
                remedy = "Rename one, or pass skiprows= to read_csv if the header is not the first line."
            raise UsageError(f"No column is named after a node, such as {pipeline.goals[0].name!r}. {shown} {remedy}")
        needed = {
            column
            for name in measured
            for column in pipeline.columns(name)
            if not pipeline.parameters[column].conditions and not column.is_step and column != pipeline.each
        }
        if missing := [str(column) for column in self._space.columns if column in needed - set(self.meanings.values())]:
            raise UsageError(f"The table has no column for {', '.join(missing)}. Add or rename it. {shown}")

    def _meaning(self, name: str) -> Column | Goal | None:
        known: dict[str, Column | Goal] = {node: Goal(node, node) for node in self._space.pipeline.nodes}
        known = {str(column): column for column in self._space.columns} | known
        known |= {goal.name: goal for goal in self._space.pipeline.goals}
        alike = [meaning for text, meaning in known.items() if text.casefold() == name.casefold()]
        return known.get(name) or (alike[0] if len(alike) == 1 else None)

    def _goal(self, name: str) -> Goal | None:
        goals = [goal for goal in self._space.pipeline.goals if name in (goal.name, goal.key)]
        return goals[0] if len(goals) == 1 else None

    def _optuna_value(self, header: str, names: list[str]) -> Goal | None:
        """Optuna calls them `value`, `values_0`, or by the names of `set_metric_names`."""
        columns = [name for name in names if re.fullmatch(r"value|values?_.+", name)]
        if header not in columns:
            return None
        objectives, suffix = [goal for goal in self._space.pipeline.goals if goal.sign], header.partition("_")[2]
        if (goal := self._goal(suffix)) is not None:
            return goal
        if not suffix or len(columns) == len(objectives) == 1:
            return objectives[0]
        if suffix.isdecimal() and len(columns) == len(objectives) > int(suffix):
            return objectives[int(suffix)]
        named = {*map(self._meaning, names), *[self._goal(name.partition("_")[2]) for name in columns]}
        if named.issuperset(objectives):
            return None
        raise UsageError(
            f"The columns {columns} cannot be matched to the objectives {[goal.name for goal in objectives]}. "
            "Rename them to those names."
        )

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


def _name(meaning: Column | Goal) -> str:
    return meaning.name if isinstance(meaning, Goal) else str(meaning)
