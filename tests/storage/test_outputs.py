import itertools
import time
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import torch
from support import POINT, counts, payloads, point, study_of, three_stages

import flowbo
from flowbo import Output, StorageError, node, run_folder


def flip(file):
    data = bytearray(file.read_bytes())
    data[len(data) // 2] ^= 1
    file.write_bytes(data)


@pytest.mark.parametrize("damage", [flip, Path.unlink, lambda file: file.write_bytes(file.read_bytes()[:99])])
def test_a_damaged_output_alone_is_computed_again(damage, tmp_path, caplog):
    prep, train, score = three_stages()
    study_of([prep, train, score], path=tmp_path).evaluate(POINT)
    damage(payloads(tmp_path)[0])
    study = study_of([prep, train, score], path=tmp_path)
    assert study.evaluate(point(b=0)) == score(train(prep(0.25), 0), 0.75)
    assert "The output of prep (run 1)" in caplog.text
    study.evaluate(point(c=0))
    assert counts(study.runs) == {"prep": 2, "train": 2, "score": 3}
    assert study.spent == 51


def test_the_best_output_is_computed_again_but_a_reader_only_says_so(tmp_path):
    study = study_of(three_stages(), path=tmp_path)
    study.evaluate(POINT)
    expected = flowbo.load(tmp_path).best.output("train")
    flip(payloads(tmp_path)[1])
    with pytest.raises(StorageError, match="damaged"):
        flowbo.load(tmp_path).best.output("train")
    assert (study.best.output("train") == expected).all()
    assert counts(study.runs) == {"prep": 1, "train": 2, "score": 1}


def test_an_output_that_comes_out_different_is_not_mixed_with_the_old(tmp_path):
    serial = itertools.count()
    root = node(cost=1, name="root")(lambda: np.full(99, next(serial)))
    left = node(cost=1, name="left")(lambda root: root[0])
    right = node(cost=1, params={"x": (0, 1)}, name="right")(lambda root, x: root[0])
    study = study_of([root, left, right, node(cost=1, name="gap")(lambda left, right: left - right)], path=tmp_path)
    study.evaluate({"right": {"x": 0}})
    payloads(tmp_path)[0].unlink()
    assert study.evaluate({"right": {"x": 1}}) == 0
    assert counts(study.runs)["left"] == 2
    with pytest.raises(StorageError, match="does not give the same one"):
        study.best.output("root")


def test_a_returned_file_that_was_overwritten_is_not_reused(tmp_path):
    @node(cost=1, params={"a": (0, 9)})
    def write(a):
        (tmp_path / "shared.txt").write_text(str(a))
        return {"file": tmp_path / "shared.txt"}

    read = node(cost=1, params={"b": (0, 9)}, name="read")(lambda write, b: float(write["file"].read_text()))
    study = study_of([write, read])
    assert [study.evaluate({"write": {"a": a}, "read": {"b": b}}) for a, b in [(1, 0), (2, 0), (1, 1)]] == [1, 2, 1]


def test_a_runs_own_folder_is_kept_checked_and_moves_with_the_study(tmp_path):
    @node(cost=1, params={"a": (0, 9)})
    def write(a):
        (run_folder() / "model.txt").write_text(str(a))
        return run_folder() / "model.txt"

    nodes = [write, node(cost=1, params={"b": (0, 9)}, name="read")(lambda write, b: float(write.read_text()))]
    for a in (2, 1):
        study_of(nodes, path=tmp_path / "old").evaluate({"write": {"a": a}, "read": {"b": 0}})
    study = study_of(nodes, path=(tmp_path / "old").rename(tmp_path / "new"))
    assert study.evaluate({"write": {"a": 2}, "read": {"b": 1}}) == 2
    assert counts(study.runs)["write"] == 2
    study.best.output("write").write_text("9")
    assert study.evaluate({"write": {"a": 2}, "read": {"b": 2}}) == 2
    study.prune()
    assert len(list((tmp_path / "new").rglob("model.txt"))) == 1


@pytest.mark.parametrize("wrap", [np.asarray, torch.from_numpy])
def test_storing_and_loading_make_no_second_copy(wrap):
    size = 64_000_000
    make = node(cost=1, name="make")(lambda: wrap(np.ones(size // 8)))
    study = study_of([make, node(cost=1, name="use")(lambda make: float(make.sum()))])
    tracemalloc.start()
    try:
        assert study.evaluate({}) == size // 8
        assert tracemalloc.get_traced_memory()[1] < 1.3 * size
    finally:
        tracemalloc.stop()


def test_nothing_is_evicted_past_a_gibibyte(tmp_path):
    make = node(cost=1, params={"a": range(3)}, name="make")(lambda a: np.zeros(50_000_000))
    study = study_of([make, node(cost=1, params={"b": range(2)}, name="use")(lambda make, b: b)], path=tmp_path)
    for b, a in itertools.product(range(2), range(3)):
        study.evaluate({"make": {"a": a}, "use": {"b": b}})
    assert counts(study.runs)["make"] == 3
    assert study.prune() > 8e8
    study.discard("make")
    assert not payloads(tmp_path)


def test_a_limit_evicts_the_best_last_and_an_evicted_output_is_paid_for_again(tmp_path):
    study = study_of(three_stages(), path=tmp_path, cache_limit=20_000)
    for a in (0.3, 0.9, 0.8, 0.7):
        study.evaluate(point(a=a))
        assert sum(file.stat().st_size for file in payloads(tmp_path)) <= 20_000
    study.best.output("prep"), study.best.output("train")
    assert study.spent == 100
    study.evaluate(point(a=0.9, c=0))
    assert (study.decisions[-1].cost, study.spent) == (25, 125)
    study.optimize(250, progress=False)
    assert study.spent <= 250


def test_prune_keeps_the_history_and_the_best_outputs(tmp_path):
    study = study_of(three_stages(), path=tmp_path)
    for a in (0.9, 0.3, 0.8):
        study.evaluate(point(a=a))
    assert study.prune() > 4 * 8000
    assert len(payloads(tmp_path)) == 2
    assert study.best.output("prep")[0] == 0
    assert len(study.runs) == 9


def summed_in_any_order(wobble, **settings):
    """A pipeline whose first output is never the same twice, with three results."""
    calls = itertools.count()

    @node(cost=5, params={"x": (0, 1)}, version="1")
    def prep(x):
        return np.full(99, x + wobble * next(calls))

    @node(cost=5)
    def train(prep):
        np.save(file := run_folder() / "weights.npy", prep)
        return Output(file, metrics={"seconds": time.perf_counter()})

    @node(cost=1)
    def score(train):
        return np.load(train).mean()

    @node(cost=1)
    def export(train):
        return [np.load(train).mean()] * 99

    study = study_of([prep, train, score, export], objective="score", **settings)
    for x in (0.1, 0.5, 0.9):
        study.evaluate({"prep": {"x": x}})
    return study


@pytest.mark.parametrize("wobble", [1e-9, 1e-4])
def test_a_lost_output_may_come_out_different_by_too_little_to_matter(wobble):
    study = summed_in_any_order(wobble, cache_limit=1)
    best, spent = study.best, study.spent
    outputs = [np.load(best.output("train")), best.output("prep"), best.output("export")]
    outputs.append(np.load(best.folder("train") / "weights.npy"))
    assert np.allclose(outputs, best.value, rtol=0, atol=9 * wobble)
    assert study.spent == spent


def test_an_output_that_stands_in_for_a_lost_one_is_made_once(tmp_path):
    study = summed_in_any_order(1e-9, path=tmp_path)
    best = study.best
    for file in payloads(tmp_path):
        file.unlink()
    assert best.output("train") == best.output("train") == best.folder("train") / "weights.npy"
    assert best.output("prep")[0] == np.load(best.output("train"))[0]
    assert counts(study.runs) == {"prep": 4, "train": 4, "score": 4}


@pytest.mark.parametrize("name", ["prep", "train", "export"])
def test_a_lost_output_that_changes_the_result_is_refused(name):
    study = summed_in_any_order(0.05, cache_limit=1)
    with pytest.raises(StorageError, match="does not give the same one"):
        study.best.output(name)
