"""Putting the best configuration to use."""

import pytest
from support import study_of

import flowbo
from flowbo import Config, Each, Fidelity, Float, Int, UsageError, checkpoint, node, resume, run_folder
from flowbo.cli import main


def prepare(data, cfg, rows, fold=0):
    (file := run_folder() / "number").write_text(str(rows * data + fold + cfg["shift"]))
    return file


@node(cost=9, steps=9, params={"kind": ["flat", "deep"], "depth": Float(0, 1, when={"kind": "deep"})})
def train(prepare, kind, depth=0):
    for step in range(resume()[0] + 1, 10):
        value = float(prepare.read_text()) + depth - abs(step - 3)
        checkpoint(value, {"size": depth}, artifact=[step])


@node(cost=1)
def predict(train, data):
    return [train, data]


def tuned(folds=(0, 10), **settings):
    """With an Each only the last step counts, and without one the third is the best."""
    params = {"rows": Fidelity([0.25, 1])} | ({"fold": Each(folds)} if folds else {})
    inputs = {"data": 100, "cfg": Config({"shift": 0, "name": "x"}, {"shift": Int(0, 2)})}
    nodes = [node(lambda rows: 4 * rows, params)(prepare), train, predict]
    study = study_of(nodes, inputs=inputs, **{"objective": "train", **settings})
    for own in ({"kind": "flat"}, {"kind": "deep", "depth": 0.5}):
        study.evaluate({"prepare": {"shift": 2}, "train": own}, steps=None if folds else {"train": 3})
    return study


def test_a_fresh_run_stops_at_the_best_step():
    best = tuned(folds=None).best
    assert best.run()["train"].value == 102.5
    output = best.run({"data": 200})["train"]
    assert (output.value, output.metrics, output.artifact) == (202.5, {"size": 0.5}, [3])


def test_the_best_runs_afresh_on_other_inputs_and_nothing_is_recorded():
    study = tuned()
    best, runs = study.best, study.runs
    outputs = best.run({"data": 200, "cfg": {"shift": 0, "name": "y"}})
    assert [output.value.read_text() for output in outputs["prepare"]] == ["202", "212"]
    assert [output.value for output in outputs["predict"]] == [[196.5, 200], [206.5, 200]]
    assert (study.runs, study.best, flowbo.load(study.path).runs) == (runs, best, runs)


def test_each_member_of_a_front_has_its_own_run_config_and_folder():
    study = tuned(objective=None, direction={"train": "maximize", "train.size": "minimize"})
    assert len(study.pareto) == 2
    for member in study.pareto:
        assert sum(output.value for output in member.run()["train"]) / 2 == member.value
        assert member.config("cfg") == {"shift": 2, "name": "x"}
        assert [(folder / "number").read_text() for folder in member.folder("prepare")] == ["102", "112"]


def test_a_config_is_a_copy_and_a_lost_folder_is_made_again():
    study = tuned()
    study.best.config("cfg")["name"] = "changed"
    assert study.best.config("cfg")["name"] == "x"
    (study.best.folder("prepare")[0] / "number").unlink()
    assert (study.best.folder("prepare")[0] / "number").read_text() == "102"


def test_what_cannot_be_had_is_explained():
    study = tuned()
    saved = flowbo.load(study.path).best
    for call, message in [
        (saved.run, "needs the study's code"),
        (lambda: saved.config("cfg"), "--overrides"),
        (lambda: study.best.run({"dat": 1}), "Did you mean 'data'"),
        (lambda: study.best.config("config"), "no input"),
        (lambda: study.best.folder("train"), "kept no folder"),
    ]:
        with pytest.raises(UsageError, match=message):
            call()


@pytest.mark.parametrize("value", [1e-5, True, None, "true", "12", "it's a, b=c", "a\\", "ü", [1, "x y"], {"a": [2]}])
def test_hydra_reads_an_override_as_the_value_that_was_tuned(value, capsys):
    from hydra.core.override_parser.overrides_parser import OverridesParser

    stage = node(name="one", cost=1)(lambda cfg: 1)
    study = study_of([stage], inputs={"cfg": Config({"model": {"key": 0}}, {"model.key": [value]})})
    study.optimize(progress=False)
    assert main(["best", str(study.path), "--overrides"]) == 0
    (override,) = OverridesParser.create().parse_overrides(capsys.readouterr().out.splitlines())
    assert (override.key_or_group, repr(override.value())) == ("model.key", repr(value))
