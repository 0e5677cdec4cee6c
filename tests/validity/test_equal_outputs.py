"""When an edited stage gives an equal output, what was built on it comes back."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from support import counts, study_of

import flowbo
from flowbo import Each, checkpoint, node, resume, run_folder


def write_folder(size):
    (run_folder() / "rows").write_text(str(size))
    return run_folder()


def network(size):
    torch.manual_seed(size)
    return torch.nn.Linear(300, 300)


OUTPUTS = {
    "an array": (np.arange, len),
    "a folder": (write_folder, lambda folder: int((folder / "rows").read_text())),
    "a large model": (network, lambda model: model.bias[0].item()),
    "a handed file": (lambda size: Path("n").write_text(str(size)) and None, lambda _: int(Path("n").read_text())),
}


@pytest.fixture(autouse=True)
def own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def build(version, make=np.arange, use=len, cost=1, **params):
    @node(cost=cost, params={"size": [2, 3], **params}, version=version)
    def prepare(size, item=0):
        print("prepare")
        return make(size)

    @node(cost=20, params={"x": [0.0, 0.5]}, version="1")
    def train(prepare, x):
        print("train")
        return use(prepare) + x

    return study_of([prepare, train], path="study")


@pytest.mark.parametrize(("make", "use"), OUTPUTS.values(), ids=OUTPUTS)
def test_a_harmless_edit_costs_a_run_for_each_setting_and_undoing_it_costs_nothing(make, use, capsys):
    before = build("1", make, use)
    for size, x in [(2, 0.0), (2, 0.5), (3, 0.0), (3, 0.5)]:
        before.evaluate({"prepare": {"size": size}, "train": {"x": x}})
    best, runs = before.best, before.runs
    capsys.readouterr()
    study = build("2", make, use)
    assert study.optimize(82, progress=False) == best
    assert (study.runs, capsys.readouterr().out.split()) == (runs, ["prepare"] * 2)
    assert build("1", make, use).runs == runs


@pytest.mark.parametrize("workers", [1, 2])
def test_the_items_of_an_each_come_back_too(workers):
    runs = (before := build("1", item=Each([0, 1]))).optimize(progress=False) and before.runs
    study = build("2", item=Each([0, 1]))
    study.optimize(workers=workers, progress=False)
    assert study.runs == runs


def test_repeating_starts_at_the_best_and_ends_with_the_first_output_that_differs():
    build("1").optimize(progress=False)
    study = build("2", lambda size: np.arange(size + 1))
    assert study.optimize(21, progress=False).value == 4.5
    assert [decision.params for decision in study.decisions if decision.kind == "repeat"] == [{"prepare": {"size": 3}}]


def test_a_stage_that_costs_more_than_it_would_bring_back_is_repeated_only_when_asked_for():
    build("1", cost=100).optimize(progress=False)
    study = build("2", cost=100)
    study.optimize(max_runs=1, progress=False)
    assert "repeat" not in [decision.kind for decision in study.decisions]
    study.evaluate({"prepare": {"size": 2}, "train": {"x": 0.0}})
    assert counts(study.runs) == {"prepare": 2, "train": 4}


@pytest.mark.parametrize(
    ("before", "after", "use"),
    [
        (lambda size: {"a": 1, "b": size}, lambda size: {"b": size, "a": 1}, lambda rows: next(iter(rows.values()))),
        (lambda size: setattr(sys, "rows", 1), lambda size: setattr(sys, "rows", 3), lambda _: sys.rows),
        (OUTPUTS["a handed file"][0], lambda size: Path("n").write_text("3") and None, OUTPUTS["a handed file"][1]),
    ],
    ids=["the order of a dict", "None beside a side effect", "None beside a file"],
)
def test_an_output_that_only_seems_equal_brings_nothing_back(before, after, use, monkeypatch):
    monkeypatch.setattr(sys, "rows", 0, raising=False)
    setting = {"prepare": {"size": 2}, "train": {"x": 0.0}}
    old = build("1", before, use).evaluate(setting)
    assert build("2", after, use).evaluate(setting) == use(after(2)) != old


def test_what_was_built_on_a_training_comes_back(capsys):
    def build(version):
        @node(cost=3, steps=3, params={"rate": [1, 2]}, version=version, final_only=True)
        def train(rate):
            for step in range(resume()[0], 3):
                checkpoint(float(rate * step), artifact=[step])
            return [rate, "weights"]

        score = node(20, name="score", version="1")(lambda train: print("score") or float(train[0]))
        return study_of([train, score], path="study")

    before = build("1")
    before.evaluate({"train": {"rate": 1}}), before.evaluate({"train": {"rate": 2}})
    capsys.readouterr()
    study = build("2")
    assert (study.optimize(46, progress=False).value, study.spent, capsys.readouterr().out) == (2, 46, "")


def test_readers_show_the_last_version_with_a_result_and_prune_keeps_its_best(caplog):
    def build(rows, **settings):
        train = node(1, {"x": [1, 2]}, name="train", noisy=True)(lambda rows, x: flowbo.Output(x, artifact=[x] * rows))
        return study_of([train], path="study", inputs={"rows": rows}, **settings)

    build(1000).optimize(3, progress=False)
    build(1001)
    assert flowbo.load("study").best.value == 2 and "has since been built with other code or data" in caplog.text
    done = subprocess.run([sys.executable, "-m", "flowbo", "best", "study"], capture_output=True, text=True)
    assert "earlier version" in done.stdout
    later = build(1001, cache_limit=4500)
    later.optimize(4, progress=False)
    later.prune()
    assert flowbo.load("study").best.artifact("train") == [2] * 1001
    assert build(1000).best.artifact("train") == [2] * 1000


def test_the_earlier_best_is_repeated_first_though_less_was_built_on_it(capsys):
    before = build("1", cost=30)
    for size, x in [(2, 0.0), (2, 0.5), (3, 0.0)]:
        before.evaluate({"prepare": {"size": size}, "train": {"x": x}})
    best = before.best
    capsys.readouterr()
    assert build("2", cost=30).optimize(50, progress=False) == best
    assert capsys.readouterr().out == "prepare\n"


def test_a_run_that_was_made_by_a_check_is_worth_bringing_back_too(capsys):
    def use(prepare):
        return len(prepare) + len(list(Path("rows").iterdir()))

    Path("rows").mkdir()
    build("1", use=use).evaluate({"prepare": {"size": 2}, "train": {"x": 0.0}})
    Path("rows/new").touch()
    before = build("1", use=use)
    before.optimize(max_runs=0, progress=False)
    before.evaluate({"prepare": {"size": 3}, "train": {"x": 0.0}})
    assert [run.cost for run in before.runs if run.node == "train"] == [0, 20]
    study = build("2", use=use)
    study.optimize(max_runs=2, progress=False)
    assert counts(study.runs) == {"prepare": 2, "train": 2}
