"""A record means what it meant when it was made, and a measurement outranks an import."""

import random
import re
import runpy
from pathlib import Path

import pytest
from support import counts, study_of

import flowbo
from flowbo import Each, Output, StorageError, checkpoint, node, resume, run_folder


def keep_all(study, caplog):
    return [study.keep(*offer) for offer in re.findall(r'study\.keep\("(\w+)", "(\w+)"\)', caplog.text)]


def test_an_offer_shows_every_edit_that_it_covers(tmp_path, caplog):
    def build(name, scale, extra):
        caplog.clear()
        file = tmp_path / f"{name}.py"
        file.write_text(f"def loss(x):\n    {extra}\n    y = x\n    error = {scale} * y\n    return error\n")
        loss = runpy.run_path(str(file), run_name="pipeline")["loss"]
        return study_of([node(1, {"x": (0, 1)})(loss)], path=tmp_path / "study")

    build("first", 1, "").evaluate({"loss": {"x": 0.5}})
    build("second", 100, "")
    study = build("third", 100, "print('debug')")
    assert "100 * y" in caplog.text and "print('debug')" in caplog.text
    assert keep_all(study, caplog) == [1]


def trained(steps, path, style="artifact", **settings):
    @node(cost=steps, steps=steps, params={"x": [0, 1]}, version="1", **settings)
    def train(x):
        done, last = resume()
        assert style == "plain" or not done or last.artifact == done
        for step in range(done + 1, steps + 1):
            checkpoint(x + float(step), artifact=None if style == "plain" else step)
        return Output(-1.0, artifact="final") if style == "final" else None

    return study_of([train], path=path)


X = {"train": {"x": 0}}


@pytest.mark.parametrize("style", ["artifact", "plain", "final"])
@pytest.mark.parametrize("final_only", [False, True])
def test_a_training_goes_on_from_what_was_its_last_step(tmp_path, style, final_only):
    trained(4, tmp_path, style, final_only=final_only).evaluate(X)
    study = trained(10, tmp_path, style, final_only=final_only)
    assert [(best.value, best.steps) for best in study.pareto] == ([] if final_only else [(4, {"train": 4})])
    assert study.evaluate(X) == (-1 if style == "final" else 10)
    assert study.spent == flowbo.load(tmp_path).spent == 10


def test_a_step_beyond_the_last_is_no_result(tmp_path):
    trained(10, tmp_path).evaluate(X)
    study = trained(4, tmp_path)
    assert all(best.value <= 4 for best in study.pareto)
    assert study.evaluate(X) == study.best.value == 4
    assert trained(10, tmp_path).best.value == 10


def test_the_steps_of_items_that_stop_apart_reproduce_the_best():
    @node(cost=1, steps=10, params={"fold": Each(range(3))})
    def train(fold):
        for step in range([9, 8, 2][fold]):
            checkpoint(float(step))

    study = study_of([train])
    assert study.evaluate({}) == study.best.value == study.evaluate({}, study.best.steps)
    assert study.best.steps == {"train": 9}


def test_the_freed_budget_counts_every_part_of_a_run(tmp_path, caplog):
    trained(9, tmp_path).evaluate(X, {"train": 3})
    trained(9, tmp_path).evaluate(X)
    study_of([node(cost=9, steps=9, name="train")(lambda: 1.0)], path=tmp_path)
    assert "The budget of 9 " in caplog.text


def exporting(is_noisy, **settings):
    @node(cost=9, noisy=is_noisy)
    def train():
        quality = random.SystemRandom().random() if is_noisy else 0.5
        (run_folder() / "weights").write_text(str(quality) + " " * 5000)
        return run_folder() / "weights"

    @node(cost=1)
    def score(train):
        return float(train.read_text())

    @node(cost=1)
    def export(train):
        return float(train.read_text())

    study = study_of([train, score, export], objective="score", **settings)
    study.evaluate({})
    return study


@pytest.mark.parametrize("name", ["train", "export"])
def test_nothing_is_read_from_another_draw_of_an_evicted_output(name):
    study = exporting(True, cache_limit=1000)
    with pytest.raises(StorageError, match="does not give the same one"):
        study.best.output(name)
    assert (study.spent, len(study.runs)) == (10, 2)


def test_an_evicted_path_is_there_when_it_is_read_and_costs_nothing():
    study = exporting(False, cache_limit=1000)
    assert float(Path(study.best.output("train")).read_text()) == study.best.output("export") == 0.5
    assert study.spent == 10


def loss_study(**settings):
    @node(cost=1, params={"x": (0, 1)}, version="1")
    def loss(x):
        if x == 0.5:
            raise ValueError("diverged")
        return Output(x, {"size": 1 - x})

    return study_of([loss], **settings)


@pytest.mark.parametrize("direction", ["maximize", {"loss": "maximize", "loss.size": "maximize"}])
@pytest.mark.parametrize("is_measured_first", [False, True])
def test_a_measurement_replaces_an_import(tmp_path, caplog, direction, is_measured_first):
    study = loss_study(direction=direction, path=tmp_path)
    actions = [
        lambda: study.add_results([{"loss.x": 0.25, "loss": 9.0, "loss.size": 9.0}]),
        lambda: study.evaluate({"loss": {"x": 0.25}}),
    ]
    for action in actions[:: -1 if is_measured_first else 1]:
        action()
    for view in (study, flowbo.load(tmp_path), loss_study(direction=direction, path=tmp_path)):
        assert [best.value for best in view.pareto] == [0.25]
    assert caplog.text.count("loss was imported as 9, and at the same setting run") == 1


def test_a_failure_replaces_an_import_and_an_agreeing_measurement_is_silent(caplog):
    study = loss_study()
    study.add_results([{"loss.x": 0.5, "loss": 9.0}, {"loss.x": 0.25, "loss": 0.2501}])
    study.evaluate({"loss": {"x": 0.25}})
    assert study.best.value == 9 and not caplog.text
    with pytest.raises(ValueError, match="diverged"):
        study.evaluate({"loss": {"x": 0.5}})
    assert study.best.value == 0.25


def test_an_imported_mean_holds_for_its_own_items_until_they_are_measured(tmp_path, caplog):
    def build(count):
        loss = node(1, {"case": Each(range(count)), "x": (0, 1)}, name="loss", version="1")(lambda case, x: x - case)
        return study_of([loss], path=tmp_path)

    build(2).add_results([{"loss.x": 0.5, "loss": 7.0}])
    wider = build(5)
    wider.evaluate({"loss": {"x": 0.0}})
    assert wider.best.value == flowbo.load(tmp_path).best.value == -2
    assert (study := build(2)).best.value == 7
    assert study.evaluate({"loss": {"x": 0.5}}) == study.best.value == 0
    assert "imported as 7" in caplog.text


@pytest.mark.parametrize("version", [None, "1"])
@pytest.mark.parametrize(("values", "default"), [((0, 1), 0.5), ((0, 1), 1), ([0.1, 0.5], 0.5)])
def test_runs_count_at_the_default_of_a_constant_that_is_now_tuned(tmp_path, caplog, version, values, default):
    score = node(1, name="score", version="1")(lambda fit: fit)
    before = node(5, {"rate": (0, 1)}, name="fit", version=version)(lambda rate: rate + default)
    study = study_of([before, score], path=tmp_path)
    study.evaluate({"fit": {"rate": 0.25}})
    study.enqueue({"fit": {"rate": 0.125}})
    job = study.ask()
    after = node(5, {"rate": (0, 1), "decay": values}, name="fit", version=version)(
        lambda rate, decay=default: rate + decay
    )
    study = study_of([after, score], path=tmp_path)
    assert keep_all(study, caplog) == ([] if version else [2])
    assert study.best.params == {"fit": {"rate": 0.25, "decay": default}}
    assert study.evaluate(study.best.params) == 0.25 + default
    assert [(item.id, item.params["fit"]["decay"]) for item in study.pending] == [(job.id, default)]
    study.tell(job.id, 7.0)
    assert counts(study.runs) == {"fit": 2, "score": 1}
    assert not version or study.ask().inputs == {"fit": 7.0}


@pytest.mark.parametrize("is_noisy", [False, True])
def test_a_pruned_training_that_ended_early_is_handed_out_once(is_noisy):
    @node(cost=10, steps=10, noisy=is_noisy, params={"x": (0, 1)})
    def train(x):
        for _ in range(4):
            checkpoint({"loss": x, "kind": "model"})

    study = study_of([train, node(1, {"y": (0, 1)}, name="score")(lambda train, y: train["loss"] + y)])
    for x in (0.1, 0.9):
        study.evaluate({"train": {"x": x}, "score": {"y": 0.5}})
    study.prune()
    study.enqueue({"train": {"x": 0.1}, "score": {"y": 0.0}})
    job, before = study.ask(), study.spent
    study.tell(job, {"loss": 0.1, "kind": "model"})
    assert job.steps == (0, study.spent - before) == (0, 10 if is_noisy else 4)
    assert study.ask().node == "score"


def test_ask_comes_to_a_job_soon_when_a_known_objective_has_a_parameter():
    screen = node(1, {"ph": (0, 1), "salt": (0, 1)}, name="screen", version="1")(lambda ph, salt: None)
    profit = node(params={"dose": (0, 1)}, name="profit", known=True)(lambda screen, dose: screen - (dose - 0.4) ** 2)
    study = study_of([screen, profit])
    for _ in range(8):
        runs = len(study.runs)
        job = study.ask()
        assert len(study.runs) - runs <= 8
        study.tell(job, -((job.params["screen"]["ph"] - 0.3) ** 2))


def test_what_was_told_is_never_evicted():
    make = node(1, {"x": [0, 1]}, name="make", version="1")(lambda x: None)
    study = study_of([make, node(1, name="size")(lambda make: float(len(make)))], cache_limit=100)
    while job := study.ask():
        study.tell(job, bytes(5000) if job.node == "make" else 1.0)
    assert study.best.output("make") == bytes(5000)
    assert counts(study.runs) == {"make": 2, "size": 2}


def test_plans_on_two_branches_outlive_the_call_that_began_them():
    branches = [node(1, {name: (0, 1)}, name=f"of_{name}")(lambda **given: sum(given.values())) for name in "xy"]
    study = study_of(branches, direction={"of_x": "maximize", "of_y": "maximize"})
    study.enqueue({"of_x": {"x": 0.125}, "of_y": {"y": 0.5}})
    for _ in range(2):
        study.optimize(max_runs=1, progress=False)
    assert study.best.values == {"of_x": 0.125, "of_y": 0.5}


def test_retries_of_one_setting_do_not_stop_a_study():
    fit = node(1, {"x": (0, 1)}, name="fit", retries=4)(lambda x: 1 / (x < 0.9))
    study = study_of([fit])
    study.enqueue({"fit": {"x": 0.95}})
    assert study.optimize(max_runs=6, progress=False).value == 1


def test_the_reason_for_no_best_names_what_is_missing_and_the_limit(caplog):
    nodes = [node(cost, name=name)(lambda: 1.0) for name, cost in (("a", 1), ("b", 2))]
    study = study_of(nodes, direction={"a": "maximize", "b": "maximize"})
    assert study.optimize(max_runs=1, progress=False) is None
    (missing,) = {"a", "b"} - {study.runs[0].node}
    assert f"because {missing} has not been measured. Raise max_runs." in caplog.text


@pytest.mark.parametrize(("offset", "words"), [(0, "is likely to help"), (1e6, "may help")])
def test_the_advice_never_says_stop_while_every_run_is_a_new_best(tmp_path, capsys, offset, words):
    from flowbo.cli import main

    study = study_of([node(1, {"x": (0, 2e4)}, name="loss")(lambda x: -x - offset)], path=tmp_path)
    for x in [19e3, 17e3, 15e3, 12e3, 9e3, 7e3, 50, 4.65, 4.9, 4.8] + [4.4 - 0.3 * turn for turn in range(10)]:
        study.evaluate({"loss": {"x": x}})
    main(["status", str(tmp_path)])
    assert words in capsys.readouterr().out
