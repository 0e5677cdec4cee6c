import contextlib
import sqlite3
import stat

import pytest
from support import POINT, study_of, three_stages

import flowbo
from flowbo import StorageError


def contents(folder):
    return {file: file.read_bytes() for file in folder.rglob("*") if file.is_file()}


def alter(folder, statement):
    with contextlib.closing(sqlite3.connect(folder / "journal.sqlite", isolation_level=None)) as connection:
        connection.execute(statement)


def test_a_new_folder_is_private(tmp_path):
    study_of(three_stages(), path=tmp_path / "a" / "b")
    assert stat.S_IMODE((tmp_path / "a" / "b").stat().st_mode) == 0o700


@pytest.mark.parametrize(
    ("name", "message"), [("thesis.tex", "no flowbo study"), ("journal.sqlite", "cannot be read as a flowbo journal")]
)
def test_a_folder_that_holds_something_else_is_left_alone(name, message, tmp_path):
    (tmp_path / name).write_text("years of work " * 99)
    before = contents(tmp_path)
    for open_it in (flowbo.load, lambda path: study_of(three_stages(), path=path)):
        with pytest.raises(StorageError, match=message):
            open_it(tmp_path)
    assert contents(tmp_path) == before


def test_a_newer_format_is_refused(tmp_path):
    study_of(three_stages(), path=tmp_path).evaluate(POINT)
    alter(tmp_path, "PRAGMA user_version = 99")
    before = contents(tmp_path)
    with pytest.raises(StorageError, match="Upgrade flowbo"):
        study_of(three_stages(), path=tmp_path)
    assert contents(tmp_path) == before


def test_a_reader_writes_nothing_and_sees_new_runs(tmp_path):
    study = study_of(three_stages(), path=tmp_path)
    saved = flowbo.load(tmp_path)
    assert saved.runs == []
    study.evaluate(POINT)
    before = contents(tmp_path)
    assert (saved.runs, saved.spent, saved.best) == (study.runs, study.spent, study.best)
    assert saved.best.output("prep").shape == (1000,)
    assert contents(tmp_path) == before
