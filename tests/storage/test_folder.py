import contextlib
import runpy
import shutil
import sqlite3
import stat
import sys

import pytest
from support import POINT, ROOT, study_of, three_stages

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


def test_under_another_python_history_is_readable_and_outputs_are_not_loaded(tmp_path):
    study_of(three_stages(), path=tmp_path).evaluate(POINT)
    alter(tmp_path, """UPDATE facts SET value = '"3.9"' WHERE name = 'python'""")
    before, saved = contents(tmp_path), flowbo.load(tmp_path)
    assert (len(saved.runs), saved.best.params) == (3, POINT)
    for refused in (lambda: saved.best.output("prep"), lambda: study_of(three_stages(), path=tmp_path)):
        with pytest.raises(StorageError, match=r"Python 3\.9"):
            refused()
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


RELEASED = ROOT / "tests" / "storage" / "released"
RUNS = 28


def test_a_study_of_format_1_can_be_read(tmp_path):
    saved = flowbo.load(shutil.copytree(RELEASED / "format-1", tmp_path / "study"))
    assert (len(saved.runs), saved.spent) == (RUNS, 60)
    assert saved.best.value == max(run.value for run in saved.runs if run.node == "score" and run.status == "ok")
    assert {run.status for run in saved.runs} == {"ok", "failed"}
    assert saved.decisions


@pytest.mark.skipif(sys.version_info[:2] != (3, 11), reason="its outputs and fingerprints are Python 3.11's")
def test_a_study_of_format_1_resumes_with_no_reruns(tmp_path, caplog):
    build = runpy.run_path(str(RELEASED / "pipeline.py"), run_name="released")["build"]
    study = build(shutil.copytree(RELEASED / "format-1", tmp_path / "study"))
    runs = study.runs
    assert (len(runs), len(study.pending)) == (RUNS, 1)
    for run in runs:
        if run.node == "score" and run.status == "ok" and run.cost:
            assert study.evaluate(run.params) == run.value
    assert study.best.output("prep").file.read_text() == "notes"
    assert study.runs == runs
    assert "set aside" not in caplog.text
    study.optimize(100, progress=False)
    assert len({repr((run.node, run.params)) for run in study.runs}) == len(study.runs) > RUNS
