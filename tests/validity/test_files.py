"""What a stage reads from disk is part of its lineage."""

import asyncio
import ctypes
import glob
import os
import shutil
import sqlite3
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from functools import cache
from pathlib import Path

import numpy as np
import polars as pl
import pytest
import torch
from support import counts, study_of

from flowbo import StageError, Versioned, checkpoint, node

DATA = Path("data")


@pytest.fixture(autouse=True)
def own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    DATA.mkdir()


def save(number):
    (DATA / "n.txt").write_text(str(number))
    pl.DataFrame({"n": [number]}).write_parquet(DATA / "n.parquet")
    with closing(sqlite3.connect(DATA / "n.db", isolation_level=None)) as connection:
        connection.execute(f"PRAGMA user_version = {number}")


def hidden(name):
    """A name that is in no constant, so that only watching can find it."""
    return os.sep.join(["data", ".".join(["n", name])])


def in_a_thread():
    with ThreadPoolExecutor() as pool:
        return int(pool.submit(Path(hidden("txt")).read_text).result())


def from_a_database():
    with closing(sqlite3.connect(hidden("db"))) as connection:
        return connection.execute("PRAGMA user_version").fetchone()[0]


def scanned(query):
    return lambda: query.collect().item()


READERS = {
    "path": lambda: lambda: int((DATA / "n.txt").read_text()),
    "computed name": lambda: lambda: int(Path(hidden("txt")).read_text()),
    "library": lambda: lambda: np.loadtxt(hidden("txt")).item(),
    "thread": lambda: in_a_thread,
    "program": lambda: lambda: int(subprocess.check_output(["cat", hidden("txt")])),
    "database": lambda: from_a_database,
    "native code": lambda: lambda: pl.read_parquet("data/n.parquet").item(),
    "native code in a folder": lambda: lambda: pl.read_parquet(DATA / "n.parquet").item(),
    "native pattern": lambda: lambda: pl.read_parquet("data/*.parquet").item(),
    "lazy frame": lambda: scanned(pl.scan_parquet(hidden("parquet"))),
}


def outcome(function, **settings):
    """The stage's value, and whether it ran."""
    study = study_of([node(cost=1, name="read", **settings)(function)], path="study")
    before = len(study.runs)
    return study.evaluate({}), len(study.runs) > before


@pytest.mark.parametrize("make", READERS.values(), ids=READERS)
def test_a_rewritten_file_reruns_its_reader(make, caplog):
    found = []
    for number in (1, None, 2, None, 3):
        number and save(number)
        found.append(outcome(make()))
    assert found == [(1, True), (1, False), (2, True), (2, False), (3, True)]
    assert "read changed (the file data/n." in caplog.text


@pytest.mark.parametrize("settings", [{"version": "1"}, {"timeout": 60}])
def test_files_count_with_a_version_and_in_a_worker_and_come_back(settings):
    found = []
    for number in (1, 1, 2, 1):
        save(number)
        found.append(outcome(READERS["computed name"](), **settings))
    assert found == [(1, True), (1, False), (2, True), (1, False)]


def test_a_new_file_in_a_listed_folder_counts_if_it_is_of_the_kind_that_was_read():
    def total():
        return sum(int(Path(name).read_text()) for name in glob.glob(hidden("txt").replace("n", "*")))

    save(1)
    assert outcome(total) == (1, True)
    (DATA / "notes.md").write_text("")
    assert outcome(total) == (1, False)
    (DATA / "more.txt").write_text("5")
    assert outcome(total) == (6, True)


def test_a_file_that_one_run_read_counts_for_the_whole_node():
    load = cache(lambda: int(Path(hidden("txt")).read_text()))
    nodes = [node(1, {"x": [1, 2]}, name="read")(lambda x: x * load())]
    save(1)
    study = study_of(nodes, path="study")
    assert [study.evaluate({"read": {"x": x}}) for x in (1, 2)] == [1, 2]
    save(5)
    assert not study_of(nodes, path="study").runs


def test_a_check_that_fails_because_data_has_gone_stops_the_study_and_sets_nothing_aside():
    save(1)
    outcome(READERS["path"]())
    shutil.move(DATA, "elsewhere")
    with pytest.raises(StageError, match=r"data/n\.txt has gone.*study\.keep"):
        outcome(READERS["path"]())
    shutil.move("elsewhere", DATA)
    assert outcome(READERS["path"]()) == (1, False)
    save(2)
    assert outcome(READERS["path"]()) == (2, True)


def test_a_moved_project_follows_its_own_files_and_not_its_imports(project):
    project.write("n.txt", "1")
    project.write("late.py", "SCALE = 10")
    project.write(
        "main.py",
        """
        import json, pathlib
        from flowbo import Study, node
        HERE = pathlib.Path(__file__).resolve().parent
        @node(cost=1)
        def read():
            import late, wave
            return late.SCALE * int((HERE / ".".join(["n", "txt"])).read_text())
        study = Study([read], direction="minimize", path=HERE / "study")
        print(json.dumps([len(study.runs), study.evaluate({})]))
        """,
    )
    assert project.run() == [0, 10]
    project.folder = shutil.copytree(project.folder, project.folder.with_name("moved"))
    project.edit("late.py", "10", "10  # a comment")
    assert (project.run(), project.log) == ([1, 10], "")
    project.write("n.txt", "2")
    assert project.run() == [0, 20]


def write_by_program(name, number):
    subprocess.run([sys.executable, "-Sc", f"open({name[::-1]!r}[::-1], 'w').write('{number}')"], check=True)


def write_natively_and_return_at_once(name, number):
    time.sleep(0.02)
    libc = ctypes.CDLL(None)
    descriptor = libc.creat(name.encode(), 0o600)
    libc.write(descriptor, b"%d" % number, 1)
    libc.close(descriptor)


def test_files_that_the_stages_write_do_not_count(caplog):
    @node(cost=1, params={"x": range(9)})
    def work(x):
        with open("log.txt", "a+") as log:
            log.write(f"{x}\n")
        torch.save(x, "model.pt")
        write_by_program(hidden("out"), x)
        return len(Path("log.txt").read_text()) * 0 + int(Path(hidden("out")).read_text())

    for x in range(4):
        assert study_of([work], path="study").evaluate({"work": {"x": x}}) == x
    for name in ("log.txt", "model.pt", hidden("out")):
        Path(name).write_text("7")
    assert len(study_of([work], path="study").runs) == 4
    assert not caplog.text


@pytest.mark.parametrize("returned", [None, "data/n.txt"])
@pytest.mark.parametrize(
    "write",
    [write_by_program, write_natively_and_return_at_once, lambda name, number: Path(name).write_text(str(number))],
)
def test_a_score_never_comes_from_another_settings_file(returned, write, caplog):
    @node(cost=10, params={"a": [1, 2, 3]})
    def prep(a):
        write(hidden("txt"), a)
        return returned

    middle = node(cost=1, name="middle")(lambda prep: 0.0)
    score = node(1, {"b": range(0, 99, 10)}, name="score")(lambda middle, b: int(Path(hidden("txt")).read_text()) + b)
    # The first settings are made before anything is known to read their file.
    early = study_of([prep, middle], path="study")
    early.evaluate({"prep": {"a": 1}}), early.evaluate({"prep": {"a": 2}})
    study = study_of([prep, middle, score], path="study")
    settings = [(1, 10), (2, 10), (1, 20), (1, 30), (3, 10), (2, 20)]
    assert [study.evaluate({"prep": {"a": a}, "score": {"b": b}}) for a, b in settings] == list(map(sum, settings))
    assert counts(study.runs)["score"] == 6 and counts(study.runs)["prep"] == 7
    assert "run_folder()" in caplog.text
    assert ("prep returned the same thing for different settings" in caplog.text) == (returned is None)


def test_workers_that_share_one_file_give_no_wrong_score():
    @node(cost=2, params={"a": range(50)})
    def prep(a):
        write_by_program(hidden("txt"), a)

    score = node(1, {"b": [0, 100]}, name="score")(lambda prep, b: int(Path(hidden("txt")).read_text()) + b)
    study = study_of([prep, score], strategy="random")
    for a in (1, 2, 3):
        study.enqueue({"prep": {"a": a}})
    # Workers may overwrite the file so often that the study stops. One alone then finishes what they began.
    for workers in (2, 1):
        try:
            study.optimize(study.spent + 20, workers=workers, progress=False)
        except StageError as error:
            assert workers == 2 and "run_folder()" in str(error)
    scores = [run for run in study.runs if run.node == "score" and run.status == "ok"]
    assert len({run.params["prep"]["a"] for run in scores}) >= 3
    assert [run.value for run in scores] == [run.params["prep"]["a"] + run.params["score"]["b"] for run in scores]


def test_a_file_that_changes_during_a_study_sets_earlier_runs_aside_at_once(caplog):
    save(0)
    study = study_of(
        [node(1, {"x": range(9)}, name="read")(lambda x: int(Path(hidden("txt")).read_text()))], strategy="random"
    )
    seen = []
    study.optimize(max_runs=5, progress=False, callbacks=[lambda _, run: seen.append(run) or len(seen) != 3 or save(1)])
    assert [run.value for run in study.runs] == [1, 1]
    assert "set aside 3 runs" in caplog.text


def test_a_versioned_path_is_not_followed():
    nodes = [node(cost=1, name="read")(lambda folder: int((folder / "n.txt").read_text()))]
    for number in (1, 2):
        save(number)
        assert study_of(nodes, path="study", inputs={"folder": Versioned(DATA, "1")}).evaluate({}) == 1


def test_a_folder_that_native_code_reads_is_checked():
    def total():
        return pl.scan_parquet(DATA).collect()["n"].sum()

    pl.DataFrame({"n": [1]}).write_parquet(DATA / "part-0.parquet")
    assert outcome(total)[0] == 1
    pl.DataFrame({"n": [5]}).write_parquet(DATA / "part-1.parquet")
    assert outcome(total)[0] == 6
    pl.DataFrame({"n": [2]}).write_parquet(DATA / "part-0.parquet")
    assert outcome(total)[0] == 7


@pytest.mark.parametrize("changed", ["inside", "outside"])
def test_files_count_after_a_checkpoint_in_an_asyncio_task(changed):
    @node(cost=3, steps=3)
    def read():
        async def work():
            for _ in range(2):
                await asyncio.sleep(0.05)  # Long enough for the step to be worth keeping.
                checkpoint(0.0)
            return int(Path(hidden("inside")).read_text())

        checkpoint(float(asyncio.run(work()) + int(Path(hidden("outside")).read_text())))

    for name in ("inside", "outside"):
        Path(hidden(name)).write_text("1")
    study = study_of([read], path="study", seed=0)
    assert study.optimize(3, progress=False).value == 2
    Path(hidden(changed)).write_text("5")
    assert study_of([read], path="study").evaluate({}) == 6
