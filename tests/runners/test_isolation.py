"""Everything that a run receives is its own."""

import enum
import os
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from sklearn.linear_model import Perceptron
from sklearn.preprocessing import LabelEncoder
from support import counts, study_of

import flowbo
from flowbo import StorageError, node, run_folder

# A timeout sends a stage to a worker process.
anywhere = pytest.mark.parametrize("timeout", [None, 60], ids=["inline", "worker"])


def test_each_run_fits_a_fresh_copy_of_an_option():
    options = [Perceptron(), LabelEncoder()]

    @node(cost=1, params={"model": options, "x": [1, 2]})
    def fit(model, x):
        was_fitted = hasattr(model, "classes_")
        model.fit([[0], [1]], [0, 1]) if isinstance(model, Perceptron) else model.fit([0, 1])
        return int(was_fitted)

    study = study_of([fit])
    assert [study.evaluate({"fit": {"model": model, "x": x}}) for model in options for x in (1, 2)] == [0] * 4
    assert not any(hasattr(model, "classes_") for model in [*options, study.best.params["fit"]["model"]])


def test_a_mutable_default_is_copied_and_counts_as_declared(tmp_path):
    def build(start):
        @node(cost=1, params={"x": [1, 2]})
        def total(x, seen=[start]):  # noqa: B006
            seen.append(x)
            return sum(seen)

        return study_of([total], path=tmp_path)

    assert [build(start).evaluate({"total": {"x": x}}) for start in (10, 20) for x in (1, 2)] == [11, 12, 21, 22]


def test_what_has_no_state_or_cannot_be_copied_arrives_as_itself():
    class Unset:
        pass

    things = [object(), Unset(), Unset, len, np, enum.Enum("Mode", "A").A, threading.Lock()]

    @node(cost=1, params={"x": [1, 2]})
    def same(x, first=things[0], nested={"all": things, "mine": []}):  # noqa: B006
        nested["mine"].append(x)
        return sum(a is b for a, b in zip([first, *nested["all"]], [things[0], *things], strict=True)) * len(
            nested["mine"]
        )

    study = study_of([same])
    assert [study.evaluate({"same": {"x": x}}) for x in (1, 2)] == [8, 8]


@anywhere
def test_a_distribution_follows_the_seed_that_the_stage_sets(timeout):
    make = node(cost=1, name="make")(lambda: stats.uniform())

    @node(cost=1, params={"seed": range(2)}, timeout=timeout)
    def draw(prior, make, seed):
        np.random.seed(seed)
        return prior.rvs() + make.rvs()

    study = study_of([make, draw], inputs={"prior": stats.norm()})
    found = [study.evaluate({"draw": {"seed": seed}}) for seed in range(2)]
    assert found == [draw(stats.norm(), stats.uniform(), seed) for seed in range(2)]
    assert len(study.runs) == 3


def test_a_stage_that_changes_folder_leaves_the_caller_where_it_was(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("deck.txt").write_text("3")

    @node(cost=1, params={"x": [1, 2, 3]})
    def solve(deck, x):
        size = int(deck.read_text())
        os.chdir(run_folder())
        Path("out.txt").write_text(str(size // (3 - x)))
        return Path("out.txt")

    study = study_of(
        [solve, node(1, name="read")(lambda solve: int(solve.read_text()))], inputs={"deck": Path("deck.txt")}
    )
    with pytest.raises(ZeroDivisionError):
        study.evaluate({"solve": {"x": 3}})
    assert [study.evaluate({"solve": {"x": x}}) for x in (1, 2)] == [1, 3]
    assert Path.cwd() == tmp_path


def case_in(folder, form=Path):
    @node(cost=10)
    def case():
        place = folder() / "case"
        (place / "mesh").mkdir(parents=True)
        for name in ("in.txt", "mesh/cells.txt", "old.txt"):
            (place / name).write_text("1")
        (place / "link").symlink_to(place / "in.txt")
        return {"folder": form(place)}

    return case


@anywhere
@pytest.mark.parametrize("form", [Path, str])
@pytest.mark.parametrize("is_own", [True, False])
def test_a_child_works_in_its_own_copy_of_its_parents_folder(timeout, form, is_own, tmp_path):
    @node(cost=1, params={"b": [2, 3, 4]}, timeout=timeout)
    def solve(case, b):
        assert type(case["folder"]) is type(form(""))
        folder = Path(case["folder"])
        before = sum(int(file.read_text()) for file in folder.rglob("*.txt"))
        (folder / "link").write_text(str(b))
        (folder / "mesh" / "log.txt").write_text("50")
        (folder / "old.txt").unlink()
        return before * int((folder / "in.txt").read_text())

    study = study_of([case_in(run_folder if is_own else lambda: tmp_path, form), solve])
    assert [study.evaluate({"solve": {"b": b}}) for b in (2, 3, 4)] == [6, 9, 12]
    assert study.spent == 13
    assert (Path(study.best.output("case")["folder"]) / "in.txt").read_text() == "1"


def test_a_folder_that_is_only_read_is_copied_once():
    @node(cost=1, params={"b": [1, 2, 3]})
    def look(case, b):
        status = (case["folder"] / "in.txt").stat()
        return hash((status.st_ino, status.st_ctime_ns)) % 10**9

    study = study_of([case_in(run_folder), look])
    assert len({study.evaluate({"look": {"b": b}}) for b in (1, 2, 3)}) == 1


def test_what_a_child_wrote_in_its_parents_folder_can_be_its_output():
    @node(cost=1, params={"b": [2, 3]})
    def solve(case, b):
        (case["folder"] / "out.txt").write_text(str(b))
        return case["folder"] / "out.txt"

    @node(cost=1, params={"c": [0, 10]})
    def read(solve, c):
        return int(solve.read_text()) + int(solve.with_name("in.txt").read_text()) + c

    study = study_of([case_in(run_folder), solve, read])
    assert [study.evaluate({"solve": {"b": b}, "read": {"c": c}}) for c in (0, 10) for b in (2, 3)] == [3, 4, 13, 14]
    assert counts(study.runs) == {"case": 1, "solve": 2, "read": 4}


@anywhere
def test_a_failed_run_keeps_its_files_and_shows_what_its_program_said(timeout, tmp_path):
    @node(cost=1, timeout=timeout)
    def solve(case):
        (run_folder() / "solver.log").write_text("diverged")
        (case["folder"] / "case.log").write_text("diverged")
        subprocess.run([sys.executable, "-c", "exit('bad ' + 'mesh')"], check=True, capture_output=True)

    study = study_of([case_in(run_folder), solve], path=tmp_path)
    with pytest.raises(Exception, match="bad mesh"):
        study.evaluate({})
    kept = tmp_path / "failed" / "run-2"
    assert str(kept) in study.runs[1].error and "bad mesh" in study.runs[1].error
    assert sorted(file.name for file in kept.rglob("*.*")) == ["case.log", "solver.log"]
    study.prune()
    assert not list(tmp_path.rglob("*.log"))


def needs_a_gpu():
    if "NO_GPU" in os.environ:
        raise RuntimeError("this host has no GPU")
    return 7


def test_an_output_that_cannot_be_loaded_here_is_neither_deleted_nor_recomputed(tmp_path, monkeypatch):
    class OnGpu:
        def __reduce__(self):
            return needs_a_gpu, ()

    train = node(cost=100, name="train")(lambda: OnGpu())
    study = study_of([train, node(1, {"x": [1, 2]}, name="score")(lambda train, x: train * x)], path=tmp_path)
    study.evaluate({"score": {"x": 1}})
    monkeypatch.setenv("NO_GPU", "1")
    for load in (
        lambda: study.best.output("train"),
        lambda: flowbo.load(tmp_path).best.output("train"),
        lambda: study.evaluate({"score": {"x": 2}}),
        study.ask,
    ):
        with pytest.raises(StorageError, match=r"train\(\) is whole.*no GPU"):
            load()
    monkeypatch.delenv("NO_GPU")
    assert (study.evaluate({"score": {"x": 2}}), study.spent) == (14, 102)
