"""Reads what `learn_from` names, unless the study has its copy already."""

from __future__ import annotations

import json
import os
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path

from flowbo.errors import StorageError, UsageError
from flowbo.fingerprints.digests import digest
from flowbo.imports.hint_tables import is_optuna_study, optuna_source, table_source
from flowbo.model.hints import Placed
from flowbo.pipeline.snapshot import Snapshot
from flowbo.storage.folder import Folder
from flowbo.storage.hints import Source, source_of
from flowbo.storage.journal import Journal
from flowbo.storage.sources import Copy
from flowbo.views import SavedStudy, StudyView

_REMEDY_FOR_FILES = "Give a study's folder, a table from pandas.read_csv, or an Optuna study from optuna.load_study."


def read_sources(given: object, snapshot: Snapshot, folder: Folder) -> list[Copy]:
    """Raises UsageError or StorageError for a source that is missing, damaged, empty or unrelated."""
    index = (Journal(folder).fact("sources") if folder.journal.is_file() else None) or []
    known, names = {alias for entry in index for alias in entry["aliases"]}, [entry["name"] for entry in index]
    copies = []
    for item in listed_sources(given):
        if _is_own(item, folder) or not known.isdisjoint(aliases := _aliases(item)):
            continue
        source = _checked(_read(item, snapshot), snapshot)
        aliases.append(digest(json.dumps(list(map(vars, source.results)), sort_keys=True, default=str)))
        if aliases[-1] not in known:
            names.append(f"{source.name} (source {len(names) + 1})" if source.name in names else source.name)
            copies.append(Copy(aliases, replace(source, name=names[-1])))
        known.update(aliases)
    return copies


def listed_sources(given: object) -> Iterator[object]:
    """A list of dicts of cells is one table."""
    if isinstance(given, list | tuple) and not (given and all(map(_is_row, given))):
        for item in given:
            yield from listed_sources(item)
    elif given is not None and given is not True:
        yield given


def is_table(source: object) -> bool:
    return not isinstance(source, str | os.PathLike | StudyView) and not is_optuna_study(source)


def _is_row(item: object) -> bool:
    return isinstance(item, Mapping) and not all(
        hasattr(cell, "__len__") and type(cell) is not str for cell in item.values()
    )


def _is_own(item: object, folder: Folder) -> bool:
    """A script may list all studies of a project, its own among them."""
    path = item.path if isinstance(item, StudyView) else item
    return isinstance(path, str | os.PathLike) and Path(path).expanduser().resolve() == folder.path.resolve()


def _aliases(item: object) -> list[str]:
    """What tells that it is the same source, also after it has grown, gone or moved with the project."""
    if isinstance(item, str | os.PathLike):
        return [f"study {Path(item)}", f"study {Path(item).expanduser().resolve()}"]
    if isinstance(item, StudyView):
        version = item._report_data().version
        return [f"study {item.path.resolve()}{f' {version.last}' if version else ''}"]
    if is_optuna_study(item):
        first = item.get_trials(deepcopy=False)[:1]  # type: ignore[attr-defined]
        return [f"optuna {item.study_name} {trial.datetime_start}" for trial in first]  # type: ignore[attr-defined]
    return []


def _read(item: object, snapshot: Snapshot) -> Source:
    if is_optuna_study(item):
        return optuna_source(snapshot, item)
    if isinstance(item, str | os.PathLike):
        if Path(item).expanduser().is_file() or "://" in str(item):
            raise UsageError(f"learn_from cannot read {str(item)!r}. {_REMEDY_FOR_FILES}")
        try:
            return _study_source(SavedStudy(item), f"the study in {item}")
        except StorageError as error:
            raise StorageError(f"learn_from cannot read {str(item)!r}. {error}") from error
    if isinstance(item, StudyView):
        return _study_source(item, f"the study in {item.path.name}")
    return table_source(snapshot, "the table", item)


def _study_source(study: StudyView, name: str) -> Source:
    """One that has just been edited has only an earlier version to learn from."""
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
        raise UsageError(
            f"learn_from found no parameter of this study in {source.name}{f', which has {theirs}' if theirs else ''}. "
            f"This study has {ours or 'none'}. Give them the same names, or leave that source out."
        )
    return source
