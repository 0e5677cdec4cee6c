import io
import json
import shutil

import numpy as np
import optuna
import pandas as pd
import pytest
from support import history, study_of

import flowbo
from flowbo import Choice, Each, Float, Output, StorageError, Study, UsageError, checkpoint, node, resume

UNIT = {"a": (0, 1), "b": (0, 1)}
optuna.logging.set_verbosity(optuna.logging.ERROR)


def bowl(a, b, shift=0.0):
    return shift - (a - 0.8) ** 2 - (b - 0.2) ** 2


def one_stage(shift=0.0, params=UNIT, name="train", **settings):
    return [node(1, params, name=name, **settings)(lambda a, b: bowl(a, b, shift))]


def tuned(path, nodes=None, budget=12, **settings):
    study = study_of(nodes or one_stage(), path=path, **settings)
    study.optimize(budget)
    return study


def rows(count=20, **names):
    points = np.random.default_rng(0).random((count, 2)).tolist()
    a, b, value = (names.get(name, name) for name in ("a", "b", "train"))
    return [{a: x, b: y, value: bowl(x, y)} for x, y in points]


def best_of(table):
    best = max(table, key=lambda row: row["train"])
    return {"train": {"a": best["a"], "b": best["b"]}}


def test_after_an_edit_the_earlier_best_runs_first_and_is_never_a_result(tmp_path, caplog):
    old = tuned(tmp_path, one_stage(5))
    best, runs = old.best, old.runs
    study = study_of(one_stage(), path=tmp_path)
    assert f"learns from the earlier 12 results. The best was {best.value:.4g}" in caplog.text
    assert (study.runs, study.spent, study.pareto) == ([], 0, [])
    study.optimize(6)
    assert study.runs[0].params == best.params
    assert [decision.kind for decision in study.decisions][:2] == ["hint", "gain"]
    assert (study.best.value, study.spent) == (max(run.value for run in study.runs), 6)
    assert "hints from the earlier version up to run 12 (agreement 0." in str(study.decisions[-1])
    for reader in (study, flowbo.load(tmp_path)):
        (earlier,) = reader.earlier
        assert (earlier.best, earlier.runs, earlier.stop_reason, earlier.spent) == (best, runs, "budget", 12)
        assert (earlier.best.output("train"), len(earlier.decisions)) == (best.value, 12)
    page = study.report(tmp_path / "report.html").read_text()
    assert "They agree well" in page
    assert f"Its best was {best.value:.4g}" in page


def test_versions_are_listed_newest_first_until_they_come_back_or_are_discarded(tmp_path):
    for shift in (1, 2, 3, 1, 4):
        study = tuned(tmp_path, one_stage(shift), 2)
    assert [round(version.best.value + 0.3) for version in study.earlier] == [1, 3, 2]
    assert [round(version.best.value + 0.3) for version in study_of(one_stage(3), path=tmp_path).earlier] == [4, 1, 2]
    study = study_of(one_stage(5), path=tmp_path)
    study.discard("train")
    study.optimize(1)
    assert (study.earlier, study.decisions[0].kind) == ([], "start")


def test_false_switches_every_hint_off(tmp_path):
    tuned(tmp_path, one_stage(5), 4, learn_from=rows())
    study = tuned(tmp_path, budget=3, learn_from=False)
    assert history(study) == history(tuned(None, budget=3))[:2] + history(study)[2:]
    assert all("hint" not in str(decision) for decision in study.decisions)


def test_new_removed_and_moved_parameters_are_matched(tmp_path):
    before = node(1, {"a": (0, 1), "b": (0, 1), "gone": (0, 1)}, name="train")(lambda a, b, gone, c=0.25: bowl(a, b))
    old = tuned(tmp_path, [before]).best.params["train"]
    prep = node(1, {"a": (0, 2)}, name="prep")(lambda a: [a, "rows"])

    @node(1, {"b": (0, 1), "c": (0, 1), "d": (0, 1), "e": (0, 4)})
    def score(prep, b, e, c=0.5, d=0.125):
        return bowl(prep[0], b) + c + d + e

    study = tuned(tmp_path, [prep, score], 8)
    assert study.runs[1].params == {"prep": {"a": old["a"]}, "score": {"b": old["b"], "c": 0.25, "d": 0.125, "e": 2}}
    assert study.decisions[1].kind == "gain"


def test_the_first_result_lies_in_todays_space_and_comes_after_what_was_enqueued():
    table = rows(40)
    study = study_of(one_stage(params={"a": (0, 0.5), "b": (0, 1)}, where=lambda b: b > 0.4), learn_from=table)
    study.enqueue({"train": {"a": 0.1, "b": 0.9}})
    study.optimize(3)
    assert [decision.kind for decision in study.decisions][:2] == ["enqueued", "hint"]
    assert study.runs[1].params == best_of([row for row in table if row["a"] <= 0.5 and row["b"] > 0.4])


def test_the_next_best_stands_in_for_a_hint_that_fails():
    table = sorted(rows(), key=lambda row: -row["train"])
    failing = node(1, UNIT, name="train")(lambda a, b: bowl(a, b) / (a != table[0]["a"]))
    study = tuned(None, [failing], 4, learn_from=table)
    assert [run.params for run in study.runs[:2]] == [best_of(table), best_of(table[1:])]
    assert [decision.kind for decision in study.decisions].count("hint") == 2


def test_without_hints_the_users_defaults_run_first_and_are_compared(tmp_path):
    @node(1, {"a": (0, 1), "b": (0, 1), "kind": ["x", "y"], "c": Float(0, 1, when={"kind": "x"})})
    def train(a=0.125, b=7, kind="y", c=0.5):
        return bowl(a, b)

    study = tuned(tmp_path, [train], 6)
    assert (study.decisions[0].kind, study.runs[0].params) == (
        "defaults",
        {"train": {"a": 0.125, "b": 0.5, "kind": "y"}},
    )
    assert [decision.kind for decision in tuned(tmp_path, [train], 8).decisions].count("defaults") == 1
    assert f"Your defaults gave {bowl(0.125, 0.5):.4g}" in study.report(tmp_path / "report.html").read_text()
    keyed = node(1, {"cfg.a": (0, 1)}, name="train")(lambda cfg: bowl(cfg["a"], 0))
    assert tuned(None, [keyed], 1, inputs={"cfg": {"a": 0.25}}).best.params == {"train": {"cfg.a": 0.25}}


def stepped(shift):
    @node(9, UNIT, steps=9)
    def train(a, b):
        for step in range(resume()[0], 9):
            checkpoint(bowl(a, b, shift) - 1 / (step + 1))

    return [train], {}


def itemwise(shift):
    folds = Each([0, 1, 2] if shift else [5, 6])
    return [node(3, UNIT | {"fold": folds}, name="train")(lambda a, b, fold: bowl(a, b, shift) + fold)], {}


def traded(shift):
    train = node(9, UNIT, name="train")(lambda a, b: {"gain": bowl(a, b, shift), "size": a + b, "load": b})
    return [train], {
        "direction": {"train.gain": "maximize", "train.size": "minimize"},
        "constraints": {"train.load": (0.3, None)},
    }


def noisy(shift):
    return [node(9, UNIT, name="train", noisy=True)(lambda a, b: bowl(a, b, shift) + np.random.normal(0, 0.01))], {}


def numeric(shift):
    first = node(8, {"a": (0, 1)}, name="first")(lambda a: (a - 0.8) * 1000**shift)
    return [first, node(1, {"b": (0, 1)}, name="train")(lambda first, b: bowl(first / 1000**shift + 0.8, b))], {}


def with_metrics(shift):
    first = node(8, {"a": (0, 1)}, name="first")(
        lambda a: Output([a, f"{shift}"], metrics={"gap": (a - 0.8) ** 2 + shift})
    )
    return [first, node(1, {"b": (0, 1)}, name="train")(lambda first, b: bowl(first[0], b))], {}


@pytest.mark.parametrize("pipeline", [stepped, itemwise, traded, noisy, numeric, with_metrics])
def test_hints_work_with_every_kind_of_pipeline(pipeline, tmp_path):
    nodes, aim = pipeline(1)
    old = tuned(tmp_path, nodes, 9 * 12, **aim).best
    nodes, aim = pipeline(0)
    study = study_of(nodes, path=tmp_path, **aim)
    assert study.optimize(9).params == old.params
    study.optimize(9 * 6)
    assert "start" not in {decision.kind for decision in study.decisions}
    assert study.earlier[0].best == old


def test_jobs_and_workers_get_the_leaders_until_there_is_a_result():
    table = sorted(rows(), key=lambda row: -row["train"])
    study = study_of(one_stage(), learn_from=table)
    jobs = [study.ask() for _ in range(3)]
    assert [{"train": job.params["train"]} for job in jobs] == [best_of(table[place:]) for place in range(3)]
    study.tell(jobs[1], 0.5)
    study.ask()
    assert (study.decisions[-1].kind, study.best.value) == ("gain", 0.5)
    study = study_of(one_stage(), learn_from=table)
    study.optimize(5, workers=2)
    assert best_of(table) in [run.params for run in study.runs]


@pytest.mark.parametrize(("scale", "agrees"), [(1, True), (3000, True), (-1, False)])
def test_a_source_is_trusted_as_far_as_it_agrees_whatever_its_scale(scale, agrees):
    study = tuned(None, budget=12, learn_from=[row | {"train": scale * row["train"] + 7} for row in rows(30)])
    link = float(str(study.decisions[-1]).partition("agreement ")[2][:4])
    assert (link > 0.5) == agrees
    assert study.best.value > -0.02


def test_values_outside_todays_range_teach():
    table = [row for row in rows(80) if row["a"] < 0.7]
    study = tuned(None, one_stage(params={"a": (0.7, 1), "b": (0, 1)}), 4, learn_from=table)
    assert [decision.kind for decision in study.decisions][:2] == ["start", "gain"]
    assert abs(study.runs[1].params["train"]["b"] - 0.2) < 0.15


def test_earlier_failures_are_avoided_and_a_mended_bug_is_forgiven(tmp_path):
    def edged(shift, edge):
        return [node(1, {"a": (0, 1)}, name="train")(lambda a: (a + shift) / (a < edge))]

    old = tuned(tmp_path / "old", edged(0, 0.6), 20)
    assert any(run.status != "ok" for run in old.runs)
    shutil.copytree(tmp_path / "old", tmp_path / "mended")
    assert max(run.params["train"]["a"] for run in tuned(tmp_path / "old", edged(1, 0.6), 5).runs) < 0.7
    assert tuned(tmp_path / "mended", edged(1, 2), 15).best.value > 1.9


def test_earlier_costs_say_how_todays_grow(tmp_path):
    def told(shift, count):
        study = study_of([node(None, {"a": (0, 1)}, name="train")(lambda a: a + shift)], path=tmp_path)
        for a in np.linspace(0, 1, count).tolist():
            study.enqueue({"train": {"a": a}})
            study.tell(study.ask(), a + shift, cost=(1 + shift) * 100**a)
        return study

    told(0, 8)
    study = told(1, 1)
    study.enqueue({"train": {"a": 0.95}})
    study.ask()
    assert study.decisions[-1].cost == pytest.approx(2 * 100**0.95, rel=0.3)


def test_another_study_may_have_other_names_and_another_direction(tmp_path):
    loss = node(1, UNIT, name="fit")(lambda a, b: {"loss": -50 * bowl(a, b)})
    other = tuned(tmp_path, [loss], direction="minimize", objective="fit.loss")
    for source in (tmp_path, str(tmp_path), other, flowbo.load(tmp_path), [rows(3), other][::-1]):
        study = tuned(None, budget=5, learn_from=source)
        assert study.runs[0].params["train"] == other.best.params["fit"]
    assert study.best.value > -0.01


def test_an_optuna_study_is_read_with_its_direction_failures_and_other_parameters():
    def objective(trial):
        a, b = trial.suggest_float("a", -0.5, 1), trial.suggest_float("b", 0, 1)
        return -bowl(a, b) + (trial.suggest_categorical("unused", ["x", "y"]) == "x") * 1e-9 / (b < 0.9)

    other = optuna.create_study(sampler=optuna.samplers.RandomSampler(0))
    other.optimize(objective, 30, catch=ZeroDivisionError)
    study = tuned(None, budget=2, learn_from=other)
    assert study.runs[0].params == {"train": {name: other.best_params[name] for name in "ab"}}
    study = tuned(
        None,
        [node(1, UNIT, name="train")(lambda a, b: -bowl(a, b))],
        1,
        direction="minimize",
        learn_from=other.trials_dataframe(),
    )
    assert study.best.value == pytest.approx(other.best_value)


@pytest.mark.parametrize("as_table", [False, True])
def test_an_optuna_trial_that_broke_a_constraint_is_not_tried_first(as_table):
    def objective(trial):
        a, b = trial.suggest_float("a", 0, 1), trial.suggest_float("b", 0, 1)
        trial.set_constraint("excess", a - 0.5)
        return bowl(a, b)

    other = optuna.create_study(direction="maximize", sampler=optuna.samplers.RandomSampler(0))
    other.optimize(objective, 30)
    nodes = [node(1, UNIT, name="train")(lambda a, b: Output(bowl(a, b), {"excess": a - 0.5}))]
    source = other.trials_dataframe() if as_table else other
    study = tuned(None, nodes, 1, learn_from=source, constraints={"train.excess": (None, 0)})
    assert study.runs[0].params == {"train": other.best_params} and other.best_params["a"] <= 0.5


def test_a_table_is_read_as_people_save_it():
    lines = ["\ufeffA ; kind;Train;note", "0.25;Fast;-1.5;", ";;;", "0.75;slow;0.5;best", "7;slow;9;far", "0.5;gone;8;"]
    text = "\r\n".join([*lines, "0.5;fast;n/a;"])
    params = UNIT | {"kind": Choice(["fast", "slow"])}
    nodes = [node(1, params, name="train")(lambda a, kind, b=0.125: bowl(a, b))]
    study = tuned(None, nodes, 2, learn_from=pd.read_csv(io.StringIO(text), sep=";"))
    assert study.runs[0].params == {"train": {"a": 0.75, "b": 0.125, "kind": "slow"}}


def test_the_best_of_several_tables_comes_first():
    table = sorted(rows(), key=lambda row: row["train"])
    assert tuned(None, budget=1, learn_from=[table[:10], pd.DataFrame(table[10:])]).best.params == best_of(table)


def test_a_source_that_cannot_be_used_is_refused_before_anything_is_made(tmp_path):
    tuned(tmp_path / "unrelated", [node(1, {"z": (0, 1)}, name="train")(lambda z: z)], 2)
    study_of(one_stage(), path=tmp_path / "empty")
    tuned(tmp_path / "damaged", budget=2)
    (tmp_path / "damaged" / "journal.sqlite").write_bytes(b"x" * 5000)
    (tmp_path / "table.csv").write_text("a,train\n0,1")
    for source, message in [
        (tmp_path / "missing", "There is no flowbo study"),
        (tmp_path / "damaged", "cannot be read as a flowbo journal"),
        (tmp_path / "unrelated", r"no parameter of this study in .*which has \['z'\]"),
        (tmp_path / "empty", "found no result"),
        (tmp_path / "table.csv", "pandas.read_csv"),
        ("sqlite:///optuna.db", "optuna.load_study"),
        (rows(a="x", b="y"), "no parameter of this study"),
        (rows(train="speed"), "No column is named after a node"),
        ([{"a": "0,5", "train": 1}], "row 0: .*decimal=','"),
        ([rows(), 7], "takes a table as a DataFrame"),
        (optuna.create_study(), "found no result"),
    ]:
        with pytest.raises((UsageError, StorageError), match=message):
            study_of(one_stage(), path=tmp_path / "new", learn_from=source)
        assert not (tmp_path / "new").exists()


def test_a_resumed_study_decides_as_an_unbroken_one_though_its_source_has_grown_or_gone(tmp_path):
    source = tmp_path / "source"
    tuned(source, one_stage(1), 8)
    for name in ("whole", "broken"):
        tuned(tmp_path / name, one_stage(2), 4, learn_from=[source, rows()])
    whole = tuned(tmp_path / "whole", budget=9, learn_from=[source, rows()])
    for change in (lambda: tuned(source, one_stage(1), 12), lambda: shutil.rmtree(source), list):
        broken = study_of(one_stage(), path=tmp_path / "broken", learn_from=[source, rows()])
        broken.optimize(9, max_runs=3)
        change()
    assert history(broken) == history(whole)


def test_nothing_of_a_source_is_unpickled(tmp_path):
    class Trap:
        def __reduce__(self):
            return json.loads, ("unpickled",)

    first = node(1, {"a": (0, 1)}, name="first")(lambda a: a)
    old = study_of([node(1, UNIT, name="train")(lambda a, b: Output(bowl(a, b), artifact=Trap()))], path=tmp_path)
    old.optimize(4)
    study = Study([first], direction="maximize", learn_from=tmp_path)
    assert study.optimize(1).params["first"]["a"] == old.best.params["train"]["a"]
