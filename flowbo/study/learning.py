"""`learn_from`: reads other studies, Optuna studies and tables as sources of hints.

A source may lack some of today's parameters, and have values outside today's ranges.
"""

from __future__ import annotations

import json
import math
import os
import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from flowbo.errors import StorageError, UsageError
from flowbo.hashing.digests import digest
from flowbo.history.hints import Hint, Source, source_of
from flowbo.imports.cells import comma_hint, is_blank, parameter_number, parse, tidy
from flowbo.imports.headers import CONSTRAINTS
from flowbo.imports.tables import COMPLETE, PRUNED, Row, Unusable, convert_rows, number_of, read_table
from flowbo.model.hints import Placed
from flowbo.pipeline.goals import Goal
from flowbo.pipeline.graph import Column
from flowbo.pipeline.returns import as_real
from flowbo.pipeline.snapshot import Snapshot
from flowbo.pipeline.tokens import Token
from flowbo.storage.folder import Folder
from flowbo.storage.journal import Journal
from flowbo.storage.versions import Copy, stored_source
from flowbo.study.reading import SavedStudy, StudyView

_TABLE = "the table"
_CELL_ERROR = re.compile(r"#[A-Z/0_]+[!?]|#+|Err:\d+")
_REMEDY_FOR_FILES = "Give a study's folder, a table from pandas.read_csv, or an Optuna study from optuna.load_study."


def read_sources(given: object, snapshot: Snapshot, folder: Folder) -> list[Copy]:
    """Read the sources that `learn_from` was `given`, and return those of which the study has no copy yet.

    Raises:
        UsageError: A source is no study or table, is empty, or shares no parameter with this study.
        StorageError: The folder of a source is missing or damaged.
    """
    journal = Journal(folder)
    index = (journal.fact("sources") if folder.journal.is_file() else None) or []
    known = {alias for entry in index for alias in entry["aliases"]}
    names = [entry["name"] for entry in index]
    copies: dict[str, Copy] = {}
    for item in listed_sources(given):
        if _is_own(item, folder) or not known.isdisjoint(aliases := _aliases(item)):
            continue
        source = _checked(_read(item, snapshot), snapshot)
        aliases.append(digest(json.dumps(list(map(vars, source.results)), sort_keys=True, default=str)))
        if aliases[-1] not in known:
            places = (place for place, name in enumerate(names) if is_table(item) and name.startswith(_TABLE))
            tables = (copies[names[at]].source if names[at] in copies else stored_source(journal, at) for at in places)
            name = next((table.name for table in tables if _is_update(source, table)), None)
            if name is None:
                names.append(
                    name := f"{source.name} (source {len(names) + 1})" if source.name in names else source.name
                )
            earlier = copies[name].aliases if name in copies else []
            copies[name] = Copy([*earlier, *aliases], replace(source, name=name))
        known.update(aliases)
    return list(copies.values())


def _is_update(table: Source, earlier: Source) -> bool:
    """Return whether a table is an earlier one that has grown or been mended, since it has most of that one's rows."""
    rows = {json.dumps(vars(hint), sort_keys=True) for hint in table.results}
    return 2 * sum(json.dumps(vars(hint), sort_keys=True) in rows for hint in earlier.results) > len(earlier.results)


def listed_sources(given: object) -> Iterator[object]:
    """Yield each source in what `learn_from` was given. A list of dicts of cells is one table."""
    if isinstance(given, list | tuple) and not (given and all(map(_is_row, given))):
        for item in given:
            yield from listed_sources(item)
    elif given is not None and given is not True:
        yield given


def is_table(source: object) -> bool:
    """Return whether a source of `learn_from` is to be read as a table, since it is no study or path of one."""
    return not isinstance(source, str | os.PathLike | StudyView) and not _is_optuna_study(source)


def _is_optuna_study(source: object) -> bool:
    return hasattr(source, "get_trials") and hasattr(source, "directions")


def _is_row(item: object) -> bool:
    """Return whether an item is a dict of cells, and not a table that is a dict of columns."""
    if not isinstance(item, Mapping):
        return False
    return any(type(cell) is str or not hasattr(cell, "__len__") for cell in item.values())


def _is_own(item: object, folder: Folder) -> bool:
    """Return whether a source is the study itself, as it is when a script lists all studies of a project."""
    path = item.path if isinstance(item, StudyView) else item
    return isinstance(path, str | os.PathLike) and Path(path).expanduser().resolve() == folder.path.resolve()


def _aliases(item: Any) -> list[str]:
    """Return texts by which a source is known again, also after it has grown, gone or moved with the project."""
    if isinstance(item, str | os.PathLike):
        return [f"study {Path(item)}", f"study {Path(item).expanduser().resolve()}"]
    if isinstance(item, StudyView):
        alias, version = f"study {item.path.resolve()}", item._report_data().version
        return [f"{alias} {version.last}" if version else alias]
    if _is_optuna_study(item):
        return [f"optuna {item.study_name} {trial.datetime_start}" for trial in item.get_trials(deepcopy=False)[:1]]
    return []


def _read(item: object, snapshot: Snapshot) -> Source:
    if _is_optuna_study(item):
        return _optuna_source(snapshot, item)
    if isinstance(item, str | os.PathLike):
        if Path(item).expanduser().is_file() or "://" in str(item):
            raise UsageError(f"learn_from cannot read {str(item)!r}. {_REMEDY_FOR_FILES}")
        try:
            return _study_source(SavedStudy(item), f"the study in {item}")
        except StorageError as error:
            raise StorageError(f"learn_from cannot read {str(item)!r}. {error}") from error
    if isinstance(item, StudyView):
        return _study_source(item, f"the study in {item.path.name}")
    return _table_source(snapshot, _TABLE, item, snapshot.pipeline.goals)


def _study_source(study: StudyView, name: str) -> Source:
    """Return the hints of a study. One that has just been edited has only an earlier version to learn from."""
    data = study._report_data()
    if not data.results.all():
        data = next((version._report_data() for version in study.earlier), data)
    return source_of(name, data.history, data.best())


def _checked(source: Source, snapshot: Snapshot) -> Source:
    if not source.results:
        raise UsageError(f"learn_from found no result in {source.name}. Tune it first, or leave it out.")
    if not Placed(snapshot, source).matches:
        theirs = sorted({name for hint in source.results for values in hint.params.values() for name in values})
        ours = ", ".join(map(str, snapshot.space.setting_columns()))
        named = f"{source.name}, which has {theirs}" if theirs else source.name
        raise UsageError(
            f"learn_from found no parameter of this study in {named}. "
            f"This study has {ours or 'none'}. Give them the same names, or leave that source out."
        )
    return source


def _optuna_source(snapshot: Snapshot, study: Any) -> Source:
    """Return the hints of an Optuna study. Its objectives are matched to today's by name, or else in order."""
    name, goals = f"the Optuna study {study.study_name!r}", snapshot.pipeline.goals
    names, ours = study.metric_names or [], snapshot.outline.objectives
    places = {goal: names.index(own) for goal in ours for own in (goal.name, goal.key) if own in names}
    spare = [place for place in range(len(study.directions)) if place not in places.values()]
    places |= zip([goal for goal in ours if goal not in places], spare, strict=False)
    rows = []
    for trial in study.get_trials(deepcopy=False):
        row = {"number": trial.number, "state": trial.state.name}
        system = {f"system_attrs_{key}": value for key, value in trial.system_attrs.items()}
        row |= {name: value for name, value in system.items() if name.startswith(CONSTRAINTS)}
        for prefix in ("params", "user_attrs", "intermediate_values"):
            row |= {f"{prefix}_{key}": value for key, value in getattr(trial, prefix).items()}
        rows.append(row | {goal.name: trial.values and trial.values[place] for goal, place in places.items()})
    signs = {goal: 1 if study.directions[place].name == "MAXIMIZE" else -1 for goal, place in places.items()}
    return _table_source(snapshot, name, rows, tuple(replace(goal, sign=signs.get(goal, goal.sign)) for goal in goals))


def _table_source(snapshot: Snapshot, name: str, table: object, goals: tuple[Goal, ...]) -> Source:
    """Return the hints of a table. `goals` are today's, with the table's own directions."""
    pipeline, goal = snapshot.pipeline, goals[0]
    headers, rows = read_table(snapshot.space, table, "learn_from", is_strict=False)
    hints_of = partial(_hints_of_row, snapshot, goal, is_typed=not headers.has_trials)
    by_row = convert_rows(rows, hints_of, f"learn_from cannot read {name}")
    hints = [hint for some in by_row for hint in some]
    if (level := pipeline.level) is not None:
        last = snapshot.options(level)[-1]
        hints = [
            replace(hint, is_rough=hint.params.get(level.node, {}).get(level.name, last) != last) for hint in hints
        ]
    results = [hint for hint in hints if goal.name in hint.numbers and not hint.is_rough]
    best = max((hint.numbers[goal.name] for hint in results), key=lambda value: goal.sign * value, default=None)
    each = pipeline.each if pipeline.each in headers.meanings.values() else None
    return Source(name, goals, hints, results, best, each=each)


def _hints_of_row(snapshot: Snapshot, goal: Goal, row: Row, *, is_typed: bool) -> list[Hint]:
    """Return a hint of a row's failure, or hints of its values at today's rungs and at its end."""
    if row.state not in (COMPLETE, PRUNED) and not row.has_failed:
        return []
    params: dict[str, dict[str, Token]] = {}
    steps, numbers = {}, {}
    for meaning, cell in row.cells.items():
        if isinstance(meaning, Goal):
            if row.state == COMPLETE and (number := number_of(meaning, cell)) is not None:
                numbers[meaning.name] = number
        elif (token := _token(snapshot, meaning, cell, is_typed=is_typed)) is not ... and meaning.is_step:
            steps[meaning.node] = int(token)
        elif token is not ...:
            params.setdefault(meaning.node, {})[meaning.name] = token
    cells = [cell for meaning, cell in row.cells.items() if isinstance(meaning, Column)]
    if is_typed and numbers and cells and not params:
        raise Unusable("it has a result and no parameter")
    if row.has_failed:
        return [Hint(goal.node, params, is_ok=False)]
    hints, peak = [], -math.inf
    if goal.node in snapshot.pipeline.steps:
        early_rungs = snapshot.pipeline.steps[goal.node].rungs[:-1]
        for step in sorted(row.curve):
            if (value := number_of(goal, row.curve[step])) is not None:
                peak = goal.sign * value if snapshot.pipeline.has_trade_off else max(peak, goal.sign * value)
                if step in early_rungs:
                    hints.append(Hint(goal.node, params, {goal.name: goal.sign * peak}, steps={goal.node: step}))
    return [*hints, Hint(goal.node, params, numbers, numbers, steps)] if numbers else hints


def _token(snapshot: Snapshot, column: Column, cell: object, *, is_typed: bool) -> Token:
    """Return the token of a cell, even if it is outside today's range, or an ellipsis if the cell is empty.

    Raises Unusable for a spreadsheet's error, or for text in the place of a number if the table `is_typed` by people.
    """
    axis = snapshot.space.axes[snapshot.space.index[column]]
    if (number := parameter_number(axis, cell)) is not None:
        return number if column.is_step else snapshot.token(column, number)
    if is_blank(cell):
        return ...
    real = None if isinstance(cell, bool) else as_real(parse(cell))
    if real is not None and math.isfinite(real):
        return real
    # Other text is an option that today's parameter lacks, or a tuner's word such as "auto" for what is now a number.
    if (
        column.is_step
        or comma_hint(cell)
        or _CELL_ERROR.fullmatch(tidy(str(cell)))
        or (is_typed and not axis.is_choice)
    ):
        raise Unusable(f"{column}={cell!r} is not a number{comma_hint(cell)}")
    return tidy(str(cell))
