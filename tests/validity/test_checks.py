"""A change that may not matter is settled by running the affected stages of the best again."""

import functools
import logging
import os
import random
import re
import sys
import types
from pathlib import Path

import pytest
from clusters import Cluster
from support import study_of

import flowbo
from flowbo import Each, Output, StageError, checkpoint, node, resume
from flowbo.cli import main


@pytest.fixture(autouse=True)
def own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def library(tmp_path, monkeypatch):
    """An installed library, whose `shift` the stages add. `calls` has the name of each stage that has run."""
    module = types.ModuleType("shifty")
    vars(module).update(__file__=str(tmp_path / "site-packages" / "shifty.py"), __version__="1", shift=0, calls=[])
    monkeypatch.setitem(sys.modules, "shifty", module)
    return module


def upgrade(library, shift=0):
    library.__version__, library.shift = f"{int(library.__version__) + 1}", shift
    library.calls.clear()


def chain(library, effect=lambda shift, a: shift):
    """Only `prep` uses the library as far as flowbo can tell."""
    note = functools.partial(sys.modules["operator"].methodcaller, "append")

    @node(cost=5, params={"a": [1, 2, 3]})
    def prep(a):
        library.calls.append("prep")
        return [a + effect(library.shift, a), "rows"]

    @node(cost=1, params={"b": [0, 10]})
    def score(prep, b):
        note("score")(sys.modules["shifty"].calls)
        return float(int(prep[0]) + b)

    return study_of([prep, score], path="study", strategy="random")


def setting(a, b):
    return {"prep": {"a": a}, "score": {"b": b}}


def test_a_harmless_change_costs_one_check_once_and_nothing_of_the_budget(library, caplog, capsys):
    before = chain(library)
    best, runs = before.optimize(progress=False), before.runs
    upgrade(library)
    study = chain(library)
    assert (library.calls, study.best, study.best.unchecked) == ([], best, True)
    assert re.search(r"shifty was version 1 and is now 2.*costs about 5.*study\.keep", caplog.text, re.S)
    assert flowbo.load("study").best.unchecked and "unchecked" in repr(study)
    main(["status", "study"])
    assert "The best is unchecked, because shifty was version 1" in capsys.readouterr().out
    assert study.optimize(21, progress=False) == best
    assert (library.calls, study.runs, study.best.unchecked) == (["prep"], runs, False)
    assert not flowbo.load("study").best.unchecked
    chain(library).optimize(21, progress=False)
    assert library.calls == ["prep"]


def test_a_check_goes_down_to_the_first_output_that_is_equal(library):
    chain(library).optimize(progress=False)
    upgrade(library, shift=0.5)
    study = chain(library)
    assert (study.optimize(21, progress=False).value, library.calls, len(study.runs)) == (13, ["prep", "score"], 9)


def test_a_change_that_matters_sets_the_runs_aside_as_hints_until_it_is_undone(library):
    chain(library).optimize(progress=False)
    upgrade(library, shift=100)
    study = chain(library)
    assert study.optimize(max_runs=0, progress=False).value == 113
    assert (study.spent, study.earlier[0].best.value) == (0, 13)
    library.__version__, library.shift = "1", 0
    study = chain(library)
    assert (study.best.value, study.best.unchecked, study.spent) == (13, False, 21)


def test_the_price_of_a_check_is_told_when_the_best_was_itself_made_by_one(library, caplog):
    chain(library).optimize(progress=False)
    upgrade(library, shift=100)
    chain(library).optimize(max_runs=0, progress=False)
    upgrade(library)
    caplog.clear()
    chain(library)
    assert "costs about 5," in caplog.text


def test_an_older_output_is_checked_when_it_is_about_to_win_and_newer_runs_stay(library):
    def effect(shift, a):
        return shift * (a == 2)

    study = chain(library, effect)
    study.evaluate(setting(2, 0)), study.evaluate(setting(3, 0))
    upgrade(library, shift=-5)
    study = chain(library, effect)
    assert (study.evaluate(setting(1, 0)), study.optimize(max_runs=0).value, library.calls.count("prep")) == (1, 3, 2)
    study.enqueue(setting(2, 10))
    assert study.optimize(max_runs=1, progress=False).value == 7
    assert {run.params["prep"]["a"] for run in study.runs if run.cost} == {1, 3}


def test_keep_skips_the_check(library, caplog):
    chain(library).optimize(progress=False)
    upgrade(library)
    study = chain(library)
    offer = re.search(r'study\.keep\("(\w+)", "(\w+)"\)', caplog.text).groups()
    for _ in range(2):
        study.keep(*offer)
        assert not study.optimize(21, progress=False).unchecked and library.calls == []
        study = chain(library)


def test_a_change_that_is_undone_before_any_run_needs_no_check(library):
    chain(library).optimize(progress=False)
    upgrade(library)
    chain(library)
    library.__version__ = "1"
    assert not chain(library).best.unchecked


def test_for_a_library_a_few_items_stand_for_all(library):
    def build():
        stage = node(1, {"item": Each(range(20))}, name="f")(lambda item: library.calls.append(item) or float(item))
        return study_of([stage], path="study")

    build().evaluate({})
    upgrade(library)
    assert (build().evaluate({}), len(library.calls), build().best.unchecked) == (9.5, 3, False)


@pytest.mark.parametrize("noisy", [True, False])
@pytest.mark.parametrize("shift", [0, 5])
def test_a_noisy_stage_agrees_within_its_noise_declared_or_not(library, noisy, shift):
    library.generator = random.Random(0)

    def build():
        @node(cost=1, params={"x": [0, 1, 2]}, noisy=noisy)
        def train(x):
            return x + library.shift + library.generator.gauss(0, 0.01)

        return study_of([train], path="study", strategy="random")

    runs = (study := build()).optimize(6, progress=False) and study.runs
    upgrade(library, shift)
    study = build()
    best = study.optimize(max_runs=0, progress=False)
    assert best.value == pytest.approx(2 + shift, abs=0.05) and not best.unchecked
    assert (study.runs == runs) == (shift == 0)


@pytest.mark.parametrize("shift", [0, 5])
def test_a_training_is_checked_from_its_first_step(library, shift):
    def build():
        @node(cost=9, steps=9, params={"x": [0, 1]})
        def train(x):
            done, last = resume()
            weight = last.artifact if last else x + library.shift
            for step in range(done, 9):
                library.calls.append(step)
                checkpoint(weight + step, artifact=weight)

        return study_of([train], path="study")

    study = build()
    study.evaluate({"train": {"x": 1}}, {"train": 3})
    upgrade(library, shift)
    assert build().evaluate({"train": {"x": 1}}) == 9 + shift
    assert library.calls == [0, 1, 2] * (2 if shift else 1) + [3, 4, 5, 6, 7, 8]
    assert not build().best.unchecked


def test_what_was_told_by_hand_is_not_checked_and_outlasts_a_failed_check(library):
    def build():
        return study_of([node(1, {"x": (0, 1)}, name="f")(lambda x: x + library.shift)], path="study")

    study = build()
    study.tell(study.ask(), -1.0)
    study.evaluate({"f": {"x": 0.25}})
    upgrade(library, shift=-5)
    study = build()
    assert study.optimize(max_runs=0, progress=False).value == -1
    assert [run.value for run in study.runs] == [-1, -4.75]


def test_every_member_of_a_front_is_checked(library):
    def build():
        @node(cost=1, params={"x": [1, 2, 3]})
        def f(x):
            return Output(float(x), {"size": x + library.shift * (x == 1)})

        return study_of([f], direction={"f": "maximize", "f.size": "minimize"}, path="study")

    build().optimize(progress=False)
    upgrade(library, shift=0.5)
    build().optimize(3, progress=False)
    assert [member.values["f.size"] for member in build().pareto] == [3, 2, 1.5]


def test_a_setting_that_now_fails_is_no_longer_the_best(library):
    def build():
        return study_of([node(1, {"x": [1, 2]}, name="f")(lambda x: x / bool(x + library.shift))], path="study")

    build().optimize(progress=False)
    upgrade(library, shift=-2)
    assert build().optimize(progress=False).value == 1


def test_a_variable_counts_but_no_credential_or_job_number_does_and_no_value_is_stored(monkeypatch):
    def build():
        key = os.environ["MY_API_KEY"]

        def f():
            os.environ.setdefault("SCALE", "1")
            print(key, os.environ["MY_API_KEY"], os.getenv("SLURM_JOB_ID"), dict(os.environ))
            return float(os.environ["SHIFT"]) * float(os.environ["SCALE"])

        return study_of([node(1)(f)], path="study")

    monkeypatch.setenv("SCALE", "")
    monkeypatch.delenv("SCALE")
    found = []
    for shift, other in [("271828", "first-key"), ("271828", "second-key"), ("314159", "second-key")]:
        for name, value in {"SHIFT": shift, "MY_API_KEY": other, "SLURM_JOB_ID": other, "UNREAD": other}.items():
            monkeypatch.setenv(name, value)
        study = build()
        found.append([best.unchecked for best in study.pareto])
        assert study.evaluate({}) == float(shift)
    assert found == [[], [False], []]
    assert b"-key" not in Path("study/journal.sqlite").read_bytes()
    monkeypatch.setenv("SCALE", "2")
    assert build().evaluate({}) == 2 * 314159


@pytest.mark.slow
def test_a_variable_that_differs_only_on_a_clusters_workers_counts(tmp_path):
    cluster = Cluster(tmp_path)
    try:
        cluster.add_worker()
        for shift in (1, 5):
            cluster.client.run(lambda value: os.environ.update(SHIFT=value), str(shift))
            study = study_of([node(1, name="f")(lambda: float(os.environ.get("SHIFT", 0)))], path="study")
            assert study.optimize(1, executor=cluster.client, progress=False).value == shift
    finally:
        cluster.close()


def test_a_default_that_a_run_filled_in_counts_when_it_is_set_later():
    settings, calls = {}, []

    @node(cost=1, params={"x": [1, 2]})
    def f(x):
        calls.append(x)
        return float(x * settings.setdefault("scale", 2))

    study = study_of([f])
    study.optimize(progress=False)
    f(1)
    assert (study.optimize(progress=False).value, len(calls)) == (4, 3)
    settings["scale"] = 5
    assert study.optimize(progress=False).value == 10


def test_a_loader_under_functools_cache_reads_a_rewritten_file_again():
    load = functools.cache(lambda: float(Path("data.txt").read_text()))
    study = study_of([node(1, {"x": [1, 2]}, name="f")(lambda x: x * load())])
    for number in (1, 5):
        Path("data.txt").write_text(str(number))
        assert study.optimize(progress=False).value == 2 * number


def test_a_run_that_may_have_kept_an_old_file_in_memory_is_never_stored_as_one_on_the_new():
    memory = {}

    def f(x):
        if not memory:
            memory["number"] = float(Path("data.txt").read_text())
        return x * memory["number"]

    study = study_of([node(1, {"x": [1, 2]})(f)])
    Path("data.txt").write_text("1")
    study.optimize(progress=False)
    Path("data.txt").write_text("5")
    with pytest.raises(StageError, match=r"data\.txt has changed.*Restart Python"):
        study.optimize(progress=False)
    memory.clear()
    assert study.optimize(progress=False).value == 10


def test_what_a_stage_writes_beside_what_it_reads_causes_no_check(caplog):
    caplog.set_level(logging.WARNING)

    def f(x):
        os.makedirs("out", exist_ok=True)
        os.system(f"echo {x} > out/model-{x}.bin; echo {x} > last.bin")
        with open("train.log", "a") as log:
            log.write(f"{len(os.listdir('out'))}\n")
        return x

    for budget in (2, 4, 6):
        study = study_of([node(1, {"x": (0, 1)})(f)], path="study", strategy="random")
        study.optimize(budget, progress=False)
        study.report("report.html")
    assert len(Path("train.log").read_text().split()) == 6 and not caplog.text
