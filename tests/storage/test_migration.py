"""Studies that released versions stored. Their folders are copied, and never changed."""

import contextlib
import runpy
import shutil
import sqlite3
import sys
from pathlib import Path

import numpy as np
import pytest
from support import ROOT, counts, payloads

import flowbo
from flowbo import StorageError

made_here = pytest.mark.skipif(sys.version_info[:2] != (3, 11), reason="their fingerprints are Python 3.11's")
RELEASED = ROOT / "tests" / "storage" / "released"
RUNS = 28


def test_a_study_of_format_1_can_be_read(tmp_path):
    saved = flowbo.load(shutil.copytree(RELEASED / "format-1", tmp_path / "study"))
    assert (len(saved.runs), saved.spent) == (RUNS, 60)
    assert saved.best.value == max(run.value for run in saved.runs if run.node == "score" and run.status == "ok")
    assert {run.status for run in saved.runs} == {"ok", "failed"}
    assert saved.decisions


@made_here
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


def query(folder, statement):
    with contextlib.closing(sqlite3.connect(folder / "journal.sqlite", isolation_level=None)) as connection:
        return connection.execute(statement).fetchall()


@pytest.fixture
def varied(project, monkeypatch):
    """Opens format-1-varied with its pipeline, after any edits to that."""
    shutil.copytree(RELEASED / "format-1-varied", project.folder / "study")
    project.write("table.txt", "3\n")
    monkeypatch.chdir(project.folder)

    def open_study(*edit):
        project.write("varied.py", (RELEASED / "varied.py").read_text())
        if edit:
            project.edit("varied.py", *edit)
        pipeline = runpy.run_path("varied.py", run_name="released")
        np.random.seed(0)
        return pipeline["build"]("study"), pipeline

    return open_study


@made_here
def test_every_kind_of_input_and_helper_is_recognised(varied, caplog):
    stored = {run.id for run in flowbo.load("study").runs}
    for _ in range(2):
        study, pipeline = varied()
        runs = study.runs
        assert stored <= {run.id for run in runs}
        for run in runs:
            if run.node == "score" and run.cost:
                assert study.evaluate(run.params) == run.value
        assert study.add_results(pipeline["IMPORTED"]) == 0
        assert study.runs == runs
        assert len(flowbo.load("study").runs) == len(runs)
    assert "set aside" not in caplog.text
    assert query(Path("study"), "PRAGMA user_version") == [(4,)]

    (job,) = study.pending
    study.tell(job, job.inputs["train"](0.25))
    study.optimize(max_runs=1, progress=False)
    assert [run.params["score"]["x"] for run in study.runs[len(runs) :]] == [0.25, 0.5]


@made_here
def test_runs_of_other_code_are_moved_when_that_code_comes_back(varied):
    study, _ = varied()
    assert counts(study.runs)["score"] == 5
    study, pipeline = varied("SHIFT = 1\n\n", "SHIFT = 9\n\n")
    (run,) = [run for run in study.runs if run.node == "score"]
    assert (run.id, run.params) == (3, pipeline["point"](x=1.0))
    assert counts(varied()[0].runs)["score"] == 5


@made_here
def test_the_seed_that_a_study_is_first_opened_with_is_adopted(varied):
    assert varied("SeedSequence(7)", "SeedSequence(8)")[0].runs
    assert not varied()[0].runs


@made_here
def test_an_output_that_is_computed_again_keeps_its_children(varied):
    study, _ = varied()
    for file in payloads("study"):
        file.unlink()
    before = counts(study.runs)
    assert study.best.output("prep").cells > 0
    study.evaluate(study.best.params)
    assert counts(study.runs) - before == {"prep": 1}


@made_here
def test_a_file_that_unwatched_runs_may_have_read_puts_them_in_doubt(varied, caplog):
    count = len(varied()[0].runs)
    Path("table.txt").write_text("4")
    study = varied()[0]
    assert len(study.runs) == count and study.best.unchecked
    assert "the file table.txt changed" in caplog.text


KILLED = """
import os, runpy, signal, sqlite3, sys
import numpy as np
from pathlib import Path
from flowbo.storage.folder import Folder

connect, writes = sqlite3.connect, []

def on_statement(text):
    if text.startswith(("CREATE", "UPDATE", "INSERT", "DELETE", "PRAGMA user_version =")):
        writes.append(text)
    if len(writes) == limit or (writes and limit < 0 and text == "COMMIT"):
        os.kill(os.getpid(), signal.SIGKILL)

def traced(*arguments, **settings):
    connection = connect(*arguments, **settings)
    connection.execute("PRAGMA cache_size = 1")  # So that a half-done commit reaches the disk.
    connection.set_trace_callback(on_statement)
    return connection

build = runpy.run_path("varied.py", run_name="released")["build"]
np.random.seed(0)
sqlite3.connect = traced
for limit in (1, 2, 3, 9, 20, 30, 45, -1):
    if (child := os.fork()) == 0:
        build("study")
        os._exit(0)
    assert os.waitpid(child, 0)[1] == signal.SIGKILL
    sqlite3.connect = connect
    check = Folder(Path("study").absolute()).journal_copy.current()
    sqlite3.connect = traced
    print(hash(tuple(check.iterdump())), check.execute("PRAGMA user_version").fetchone()[0])
    check.close()
"""


@made_here
def test_a_kill_at_any_point_of_the_migration_leaves_format_1_whole(varied, project):
    stored = {run.id for run in flowbo.load("study").runs}
    project.write("varied.py", (RELEASED / "varied.py").read_text())
    project.write("main.py", KILLED)
    project.run()
    (state,) = set(project.output.splitlines())
    assert state.endswith(" 1")
    assert stored <= {run.id for run in varied()[0].runs}


def test_format_1_of_another_python_is_left_alone_and_can_be_read(varied):
    query(Path("study"), """UPDATE facts SET value = '"3.9"' WHERE name = 'python'""")
    before = Path("study/journal.sqlite").read_bytes()
    with pytest.raises(StorageError, match=r"once under Python 3\.9"):
        varied()
    with pytest.raises(StorageError, match=r"holds code of Python 3\.9"):
        flowbo.load("study").best.output("train")
    assert len(flowbo.load("study").runs) == 11
    assert Path("study/journal.sqlite").read_bytes() == before
