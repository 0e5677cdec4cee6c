"""Reads a table, or an Optuna study, as a source of hints. It may lack parameters, and have values of any range."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from flowbo.imports.cells import comma_hint, is_blank, parameter_number, parse, tidy
from flowbo.imports.headers import CONSTRAINTS, Headers
from flowbo.imports.results import Cells, Unusable, number_of, refuse_rows, table_rows
from flowbo.imports.states import COMPLETE, PRUNED, has_failed, states_of
from flowbo.pipeline.goals import Goal
from flowbo.pipeline.graph import Column
from flowbo.pipeline.returns import as_real
from flowbo.pipeline.snapshot import Snapshot
from flowbo.pipeline.tokens import Token
from flowbo.storage.hints import Hint, Source


def is_optuna_study(source: object) -> bool:
    return hasattr(source, "get_trials") and hasattr(source, "directions")


def table_source(snapshot: Snapshot, name: str, table: object, goals: tuple[Goal, ...] | None = None) -> Source:
    """`goals` are today's with the table's own directions. Raises UsageError if any row is wrong."""
    rows, pipeline = table_rows(table, "learn_from", snapshot.space), snapshot.pipeline
    headers = Headers(snapshot.space, list(dict.fromkeys(header for _, row in rows for header in row)), is_strict=False)
    goals, hints, problems = goals or pipeline.goals, list[Hint](), list[str]()
    for (label, row), state in zip(rows, states_of(headers, [row for _, row in rows]), strict=True):
        cells = {meaning: row[header] for header, meaning in headers.meanings.items() if header in row}
        curve = {step: row.get(header) for header, step in headers.steps.items()}
        try:
            hints += _hints_of_row(snapshot, goals[0], cells, curve, state)
        except Unusable as problem:
            problems.append(f"row {label}: {problem}")
    refuse_rows(f"learn_from cannot read {name}", problems)
    if (level := pipeline.level) is not None:
        last = snapshot.options(level)[-1]
        hints = [
            replace(hint, is_rough=hint.params.get(level.node, {}).get(level.name, last) != last) for hint in hints
        ]
    results = [hint for hint in hints if goals[0].name in hint.numbers and not hint.is_rough]
    values = [hint.numbers[goals[0].name] for hint in results]
    best = max(values, key=float(goals[0].sign).__mul__, default=None)
    each = pipeline.each if pipeline.each in headers.meanings.values() else None
    return Source(name, goals, hints, results, best, each=each)


def optuna_source(snapshot: Snapshot, study: Any) -> Source:
    """Its objectives are matched to today's by their names, or else in order."""
    name, goals = f"the Optuna study {study.study_name!r}", snapshot.pipeline.goals
    names, ours = study.metric_names or [], snapshot.outline.objectives
    places = {goal: names.index(own) for goal in ours for own in (goal.name, goal.key) if own in names}
    spare = [place for place in range(len(study.directions)) if place not in places.values()]
    places |= zip([goal for goal in ours if goal not in places], spare, strict=False)
    rows = []
    for trial in study.get_trials(deepcopy=False):
        row = {"number": trial.number, "state": trial.state.name, CONSTRAINTS: trial.system_attrs.get("constraints")}
        for prefix in ("params", "user_attrs", "intermediate_values"):
            row |= {f"{prefix}_{key}": value for key, value in getattr(trial, prefix).items()}
        rows.append(row | {goal.name: trial.values and trial.values[place] for goal, place in places.items()})
    signs = {goal: 1 if study.directions[place].name == "MAXIMIZE" else -1 for goal, place in places.items()}
    return table_source(snapshot, name, rows, tuple(replace(goal, sign=signs.get(goal, goal.sign)) for goal in goals))


def _hints_of_row(snapshot: Snapshot, goal: Goal, cells: Cells, curve: Mapping[int, object], state: str) -> list[Hint]:
    """Its failure, or its values at today's rungs and at its end."""
    if state not in (COMPLETE, PRUNED) and not has_failed(state):
        return []
    params: dict[str, dict[str, Token]] = {}
    steps, numbers = {}, {}
    for meaning, cell in cells.items():
        if isinstance(meaning, Goal):
            numbers[meaning.name] = number_of(meaning, cell) if state == COMPLETE else None
        elif (token := _token(snapshot, meaning, cell)) is not ... and meaning.is_step:
            steps[meaning.node] = int(token)
        elif token is not ...:
            params.setdefault(meaning.node, {})[meaning.name] = token
    if has_failed(state):
        return [Hint(goal.node, params, is_ok=False)]
    hints, peak = [], -math.inf
    rungs = snapshot.pipeline.steps[goal.node].rungs if goal.node in snapshot.pipeline.steps else []
    for step in sorted(curve) if rungs else ():
        if (value := number_of(goal, curve[step])) is not None:
            peak = goal.sign * value if snapshot.pipeline.has_trade_off else max(peak, goal.sign * value)
            hints += [Hint(goal.node, params, {goal.name: goal.sign * peak}, steps={goal.node: step})] * (
                step in rungs[:-1]
            )
    known = {name: number for name, number in numbers.items() if number is not None}
    return [*hints, Hint(goal.node, params, known, known, steps)] if known else hints


def _token(snapshot: Snapshot, column: Column, cell: object) -> Token:
    """An ellipsis for a cell that is empty."""
    axis = snapshot.space.axes[snapshot.space.index[column]]
    if (number := parameter_number(axis, cell)) is not None:
        return snapshot.token(column, number) if not column.is_step else number
    if is_blank(cell):
        return ...
    value = parse(cell) if isinstance(cell, str) else cell
    if (real := None if isinstance(value, bool) else as_real(value)) is not None and math.isfinite(real):
        return real
    if column.is_step or comma_hint(cell):
        raise Unusable(f"{column}={cell!r} is not a number{comma_hint(cell)}")
    return tidy(str(cell))
