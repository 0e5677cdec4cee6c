"""The callbacks of Lightning and transformers, against the real libraries."""

import os
import signal
from importlib import import_module

import pytest
from support import ROOT, study_of

from flowbo import Float, StageError, node

pytestmark = pytest.mark.filterwarnings("ignore:.*(does not have many workers|isinstance.treespec|resuming from a)")
both = pytest.mark.parametrize("library", ["lightning", "transformers"])


@pytest.fixture(autouse=True)
def trainers(monkeypatch, tmp_path):
    """They take seconds to import, which only the process that runs these tests should pay."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(ROOT / "tests" / "frameworks")
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join(map(str, [ROOT, ROOT / "tests" / "frameworks"])))
    return import_module("trainers")


def stage_of(library, steps=6, settings=dict, returns=False):
    def train(rate):
        trainer = getattr(import_module("trainers"), f"with_{library}")(rate, **settings())
        return trainer.model.score() if returns else None

    return node(cost=steps, steps=steps, params={"rate": Float(1e-3, 1, log=True)}, version="1")(train)


def in_parts(stage, rate, *steps):
    study = study_of([stage], direction="minimize")
    for step in steps:
        study.evaluate({"train": {"rate": rate}}, steps={"train": step})
    return study


def curve_of(study):
    return [pair for run in study.runs for pair in run.curve.items()]


def own_generator():
    import torch

    return {"generator": torch.Generator().manual_seed(1)}


@pytest.mark.parametrize(
    ("library", "steps", "settings"),
    [
        ("lightning", 6, dict),
        ("lightning", 6, lambda: {"package": import_module("pytorch_lightning"), "loader": own_generator}),
        ("lightning", 4, lambda: {"max_epochs": 9, "check_val_every_n_epoch": 2}),
        ("lightning", 5, lambda: {"max_epochs": -1, "max_steps": 11, "accumulate_grad_batches": 2}),
        ("transformers", 6, dict),
        ("transformers", 5, lambda: {"eval_strategy": "steps", "eval_steps": 5}),
        (
            "transformers",
            6,
            lambda: {"lr_scheduler_type": "reduce_lr_on_plateau", "lr_scheduler_kwargs": {"patience": 0}},
        ),
    ],
)
def test_a_usual_training_repeats_no_step_and_is_the_unbroken_one(trainers, library, steps, settings):
    stage = stage_of(library, steps, settings, returns=True)
    whole, paused = in_parts(stage, 0.1, steps), in_parts(stage, 0.1, *range(1, steps + 1))
    assert curve_of(paused) == curve_of(whole)
    assert [step for step, _ in curve_of(paused)] == list(range(1, steps + 1))
    assert paused.runs[-1].value == stage(0.1)
    assert paused.spent == pytest.approx(steps)


@both
def test_the_kept_checkpoint_scores_what_was_reported_and_overtaken_ones_go(trainers, library):
    study = study_of([stage_of(library)], direction="minimize")
    best = study.optimize(20, progress=False)
    assert trainers.score_of(best.artifact("train")) == pytest.approx(best.value, rel=1e-5)
    assert best.artifact("train").parent == best.folder("train")
    settings = {repr(run.params) for run in study.runs}
    assert len(list((study.path / "files").iterdir())) <= len(settings) + 1 < len(curve_of(study))
    assert best.run()["train"].value == best.value


def stopping_early(library, folder):
    if library == "lightning":
        from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint

        return {"max_epochs": 40, "callbacks": [EarlyStopping("val_loss", patience=2), ModelCheckpoint(folder)]}
    from transformers import EarlyStoppingCallback

    own = {"save_strategy": "epoch", "load_best_model_at_end": True, "metric_for_best_model": "loss"}
    return {"num_train_epochs": 40, "callbacks": [EarlyStoppingCallback(2)], **own}


@both
def test_the_librarys_early_stopping_and_checkpoints_work_across_pauses(trainers, library, tmp_path):
    stage = stage_of(library, 40, lambda: stopping_early(library, tmp_path / "own"), returns=True)
    whole = in_parts(stage, 0.1, 40)
    end = whole.runs[-1].step
    assert 2 < end < 40
    paused = in_parts(stage, 0.1, *range(1, end + 1), 40)
    assert curve_of(paused) == curve_of(whole)
    assert paused.runs[-1].value == stage(0.1)
    silent = in_parts(stage_of(library, 40, lambda: stopping_early(library, tmp_path / "own")), 0.1, 40)
    assert trainers.score_of(silent.best.artifact("train")) == pytest.approx(silent.best.value, rel=1e-5)


@pytest.mark.parametrize(
    ("library", "settings", "message"),
    [
        ("lightning", {"monitor": "val_los"}, r"'val_los', which is not logged.*\['val_loss'\]"),
        ("transformers", {"monitor": "accuracy"}, "'accuracy', which is not logged.*eval_loss"),
        ("lightning", {"max_epochs": 7}, "has 7 validations, and its node has steps=6"),
        ("lightning", {"limit_val_batches": 0}, "has 0 validations"),
        ("transformers", {"eval_strategy": "no"}, "has 0 evaluations"),
        ("transformers", {"eval_strategy": "steps", "eval_steps": 2}, "has 12 evaluations"),
        ("transformers", {"eval_delay": 3}, "has 4 evaluations"),
        ("lightning", {"devices": 2}, "launches other processes.*devices=1"),
        ("lightning", {"devices": 2, "strategy": "ddp_spawn"}, "launches other processes"),
    ],
)
def test_a_mistake_stops_the_study_with_its_remedy(library, settings, message):
    study = study_of([stage_of(library, 6, settings.copy)], direction="minimize")
    with pytest.raises(StageError, match=message):
        study.evaluate({"train": {"rate": 0.1}})
    assert study.spent == 0 or "eval_delay" in settings


KILLED = """
import json, os, sys, time
import trainers
from flowbo import Study, node

library, number = sys.argv[1], int(sys.argv[2])

@node(cost=6, steps=6, params={"rate": [0.1]}, version="1")
def train(rate):
    forward = trainers.Net.forward
    def counted(self, input_ids, labels):
        counted.calls += self.training
        if counted.calls == 6 and self.training:
            os.kill(os.getpid(), number)
            time.sleep(0.1)
        return forward(self, input_ids, labels)
    counted.calls, trainers.Net.forward = -100 * (not armed), counted
    try:
        getattr(trainers, f"with_{library}")(rate)
    finally:
        trainers.Net.forward = forward

armed = False
study = Study([train], direction="minimize", path="study")
study.evaluate({"train": {"rate": 0.1}}, steps={"train": 2})
armed = True
study.evaluate({"train": {"rate": 0.1}})
"""


@both
@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGTERM])
def test_a_killed_training_goes_on_from_its_last_kept_step(project, library, number):
    project.write("main.py", KILLED)
    with project.start("main.py", library, int(number)) as process:
        process.communicate(timeout=200)
    assert process.returncode in (-number, 128 + number)
    study = study_of([stage_of(library)], direction="minimize", path=project.folder / "study")
    assert 2 <= study.runs[-1].step < 6
    study.evaluate({"train": {"rate": 0.1}})
    assert curve_of(study) == curve_of(in_parts(stage_of(library), 0.1, 6))


def test_workers_pause_and_resume_both(trainers):
    stages = [stage_of("lightning"), node(name="other", cost=6, steps=6, version="1")(lambda: other())]

    def other():
        import_module("trainers").with_transformers(0.1)

    study = study_of(stages, direction={"train": "minimize", "other": "minimize"})
    study.optimize(30, workers=2, progress=False)
    assert {run.status for run in study.runs} == {"ok"}
    for name in ("train", "other"):
        assert trainers.score_of(study.best.artifact(name)) == pytest.approx(study.best.values[name], rel=1e-5)


@pytest.mark.parametrize("name", ["dvc", "lightning", "transformers", "xgboost", "lightgbm"])
def test_flowbo_imports_no_framework_and_a_missing_one_names_its_extra(project, name):
    hidden = f"import sys; sys.modules.update(dict.fromkeys([{name!r}, 'pytorch_lightning']))"
    project.run("-c", f"{hidden}; from flowbo import *; print('ok'); import flowbo.integrations.{name}", code=1)
    assert project.output == "ok\n"
    assert f"flowbo[{name}]" in project.log
