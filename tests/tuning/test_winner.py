"""Putting the best configuration to use."""

from pathlib import Path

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


PLAIN = [1e-5, True, None, "true", "12", "it's a, b=c", "a\\", "ü", [1, "x y"], {"a": [2], "b c": {"d": None}}, {}]
CONVERTED = [((1, 2), [1, 2]), (Path("a b/" * 20), "/".join(["a b"] * 20)), ({"p": (Path("a"),)}, {"p": ["a"]})]


@pytest.mark.parametrize("key", ["model.number", "model.nothing", "model.nothing.inner", "model.table", "group"])
def test_hydra_composes_the_best_config_from_the_overrides(key, capsys, project):
    import hydra
    from omegaconf import OmegaConf

    (project.folder / "group").mkdir()
    project.write("group/first.yaml", "old: 1")
    project.write("main.yaml", "defaults: [group: first, _self_]\nmodel: {number: 0, nothing: null, table: {old: 1}}")
    with hydra.initialize_config_dir(str(project.folder), version_base=None):
        for option, value in [*zip(PLAIN, PLAIN, strict=True), *CONVERTED]:
            if key not in ("group", "model.table") or isinstance(option, dict):
                inputs = {"cfg": Config(hydra.compose("main"), {key: [option]})}
                study = study_of([node(name="one", cost=1)(lambda cfg: 1)], inputs=inputs)
                study.optimize(progress=False)
                assert main(["best", str(study.path), "--overrides"]) == 0
                wanted = OmegaConf.create(OmegaConf.to_container(hydra.compose("main")))
                OmegaConf.update(wanted, key, value, merge=False)
                assert hydra.compose("main", capsys.readouterr().out.splitlines()) == wanted


def test_an_option_that_no_override_can_hold_is_named(capsys):
    study = study_of([node(name="one", cost=1)(lambda cfg: 1)], inputs={"cfg": Config({"f": 0}, {"f": [max]})})
    study.optimize(progress=False)
    assert main(["best", str(study.path), "--overrides"]) != 0
    assert "'f' is max, which no override can hold" in capsys.readouterr().err
