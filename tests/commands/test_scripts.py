"""Unedited training scripts: what they print, and pausing them."""

import contextlib
import shutil
import signal
import sys
import time
from collections import Counter

import psutil
import pytest
from clusters import Cluster
from support import ROOT, is_gone, study_of, wait_until

import flowbo
from flowbo import Each, StageError, node

LOG = r"epoch (?P<step>\d+) val_loss=(?P<val_loss>\S+)"


def losses(rate, epochs=9):
    weight, velocity, found = 1.0, 0.0, []
    for _ in range(epochs):
        velocity = 0.3 * velocity + rate * weight / 7
        weight -= velocity
        found.append(weight**2 + abs(rate - 0.6))
    return found


class Script:
    def __init__(self, project, tally, monkeypatch):
        shutil.copy(ROOT / "tests" / "commands" / "script.py", project.folder)
        self.project, self.tally, self.monkeypatch = project, tally, monkeypatch
        monkeypatch.setenv("FLOWBO_TALLY", str(tally))

    def study(self, habits="", line="{flags}", nodes=(), aim=None, path=None, **settings):
        usual = {"name": "train", "cost": 9, "steps": 9, "params": {"rate": (0, 1)}, "outs": "model", "log": LOG}
        usual |= {"resume": "--resume model/latest", "noisy": False, "root": self.project.folder}
        stage = flowbo.command(f"FLOWBO_HABITS='{habits}' {sys.executable} -S script.py {line}", **usual | settings)
        return study_of(
            [stage, *nodes], **{"direction": "minimize", "objective": "train.val_loss", **(aim or {})}, path=path
        )

    def epochs(self):
        """The rate, the epoch and the process of each epoch that was begun."""
        lines = self.tally.read_text().splitlines() if self.tally.exists() else []
        return [(float(rate), int(epoch), int(pid)) for rate, epoch, pid in map(str.split, lines)]


@pytest.fixture
def script(project, tmp_path_factory, monkeypatch):
    return Script(project, tmp_path_factory.mktemp("tally") / "tally", monkeypatch)


def in_parts(study, *steps, rate=0.5):
    return [study.evaluate({"train": {"rate": rate}}, steps={"train": step}) for step in steps]


def assert_is_true(study, script):
    assert {run.status for run in study.runs} == {"ok"}
    for run in study.runs:
        assert run.metrics["val_loss"] == losses(run.params["train"]["rate"])[run.step - 1]
    best = study.best
    assert best.steps == {"train": 9} and best.value == losses(best.params["train"]["rate"])[-1]
    assert (best.folder("train") / "model" / "weight").read_text().startswith("9 ")
    wait_until(lambda: all(is_gone(pid) for *_, pid in script.epochs()))


@pytest.mark.parametrize(
    ("habits", "line"),
    [
        ("", "{flags}"),
        ("prints_first from_0", "{flags}"),
        ("bar", "{flags}"),
        ("", "{flags} 2>&1 | tee all.log && true"),
        ("launcher prints_first", "{flags}"),
        ("prints_first stalls", "{flags}"),
        ("instant", "{flags}"),
    ],
)
def test_a_paused_script_goes_on_and_ends_as_an_unbroken_one(script, habits, line):
    study = script.study(habits, line)
    assert in_parts(study, 2, 5, 9) == [losses(0.5)[step - 1] for step in (2, 5, 9)]
    assert_is_true(study, script)
    # A busy machine may miss the moment between two saves, which costs a restart.
    assert study.spent in (9, 11, 14) or "stalls" in habits
    assert Counter(epoch for _, epoch, _ in script.epochs())[1] <= 2 + ("stalls" in habits)
    assert "epoch 9 val_loss" in "".join(run.log for run in study.runs) or "from_0" in habits
    assert "%|##\r" not in study.runs[0].log


@pytest.mark.parametrize("habits", ["prints_first gap", "gap", "stalls"])
def test_a_checkpoint_that_is_half_written_gives_no_wrong_value(script, habits):
    study = script.study(habits, "{flags} --epochs 6", steps=6)
    assert in_parts(study, 1, 3, 6) == [losses(0.5)[step - 1] for step in (1, 3, 6)]


@pytest.mark.parametrize(("habits", "cause"), [("typo", "FileNotFoundError"), ("forgetful", "back to its first step")])
def test_a_script_that_cannot_resume_starts_again_and_is_charged_for_that(script, caplog, habits, cause):
    study = script.study(habits)
    assert in_parts(study, 3, 9)[-1] == losses(0.5)[-1]
    assert study.spent == 12 and cause in caplog.text
    study.optimize(60, progress=False)
    assert_is_true(study, script)
    assert study.spent <= 60


@pytest.mark.parametrize(
    ("resume", "where"), [(True, "here"), (False, "here"), (True, "workers"), (True, "dask")], ids=str
)
def test_poor_settings_are_stopped_after_a_few_epochs(script, tmp_path_factory, resume, where):
    study = script.study("prints_first", **{} if resume else {"resume": None})
    with contextlib.ExitStack() as stack:
        placement = {"workers": 2} if where == "workers" else {}
        if where == "dask":
            cluster = stack.enter_context(contextlib.closing(Cluster(tmp_path_factory.mktemp("cluster"))))
            cluster.add_worker()
            cluster.add_worker()
            placement = {"executor": cluster.client}
        study.optimize(54, progress=False, **placement)
    assert_is_true(study, script)
    reached = {rate: epoch for rate, epoch, _ in sorted(script.epochs())}
    assert len(reached) > 6 and sum(epoch <= 6 for epoch in reached.values()) >= 2
    assert study.spent <= 54 and len(script.epochs()) <= 54 + 2 * len(study.runs)


def test_a_script_that_fails_at_its_end_only_after_a_resume_is_not_held_against_its_setting(script):
    study = script.study("needs_its_start")
    assert in_parts(study, 3, 9)[-1] == losses(0.5)[-1]
    assert_is_true(study, script)


def test_a_script_is_held_still_while_the_study_decides(script):
    states = []

    def look(*_):
        *_, pid = script.epochs()[-1]
        before = len(script.epochs())
        time.sleep(0.3)
        states.append((psutil.Process(pid).status(), len(script.epochs()) - before))

    script.study("launcher").optimize(54, max_runs=1, callbacks=[look], progress=False)
    assert states == [(psutil.STATUS_STOPPED, 0)]


KILLED = """
import os, sys, time, flowbo
train = flowbo.command(
    "FLOWBO_HABITS='launcher prints_first' " + sys.executable + " -S script.py {flags}", name="train", cost=9, steps=9,
    params={"rate": (0, 1)}, outs="model", log=%r, resume="--resume model/latest", noisy=False,
)
def kill(study, run):
    if len(study.runs) == 4:
        os.kill(os.getpid(), 9)
study = flowbo.Study([train], direction="minimize", objective="train.val_loss", path=sys.argv[1])
study.optimize(54, callbacks=[kill], progress=False)
"""


def test_a_kill_while_a_script_is_held_ends_it_and_loses_nothing(script, project, tmp_path):
    project.write("tune.py", KILLED % LOG)
    project.run("tune.py", tmp_path / "study", code=-signal.SIGKILL)
    wait_until(lambda: all(is_gone(pid) for *_, pid in script.epochs()))
    study = script.study("launcher prints_first", path=tmp_path / "study")
    assert len(study.runs) == 4
    study.optimize(54, progress=False)
    assert_is_true(study, script)


def test_only_a_run_to_the_end_feeds_a_child(script):
    child = node(name="size", cost=1)(lambda train: float((train / "model" / "weight").read_text().split()[0]))
    study = script.study("stops_early instant", nodes=[child], aim={"objective": "size"})
    assert in_parts(study, 2) == [5]
    study.optimize(40, progress=False)
    assert {run.value for run in study.runs if run.node == "size"} == {5}


@pytest.mark.parametrize("aim", [{"objective": "train.size"}, {"constraints": {"train.size": (None, 0.5)}}])
def test_a_goal_may_come_from_the_metrics_file_at_the_end(script, aim):
    with pytest.warns(flowbo.FlowboWarning, match="every training runs to its end"):
        study = script.study("instant", metrics="model/scores.json", aim=aim)
        best = study.optimize(90, progress=False)
    assert {run.step for run in study.runs} == {9}
    assert best.metrics["train.size"] <= (0.5 if "constraints" in aim else 0.05) and study.spent > 80


def test_steps_work_with_items_and_with_noise_that_is_looked_for(script):
    params = {"rate": (0, 1), "fold": Each([0, 1])}
    study = script.study("instant", "--rate {rate} # {fold}\n: {flags}", params=params, noisy=None, resume=None)
    best = study.optimize(90, progress=False)
    assert best.value == losses(best.params["train"]["rate"])[-1] and best.std == 0


def test_an_edit_of_a_file_that_a_paused_script_read_is_seen(project, tmp_path):
    def study():
        line = "for n in 1 2 3; do echo loss=$(cat $(echo tfihs | rev)); sleep 0.1; done"
        stage = flowbo.command(line, name="train", cost=3, steps=3, log="loss=(?P<loss>.*)", root=project.folder)
        return study_of([stage], direction="minimize", objective="train.loss", path=tmp_path / "study")

    project.write("shift", "1")
    assert study().evaluate({}, steps={"train": 1}) == 1
    project.write("shift", "2")
    assert study().evaluate({}, steps={"train": 1}) == 2


def printing(project, text, **settings):
    (project.folder / "text").write_bytes(text.encode())
    settings = {"name": "fit", "cost": 1, "log": r"(?:epoch (?P<step>\d+) )?loss=(?P<loss>\S+)", **settings}
    return study_of([flowbo.command("cat text", root=project.folder, **settings)], objective="fit.loss")


@pytest.mark.parametrize(
    ("text", "wanted"),
    [
        ("loss=1\nother\nloss=2e-1", [1, 0.2]),
        ("loss=1,\r\n[loss=tensor(2.5)]\r\nloss=97.5%\r\nloss=3.\r\n", [1, 2.5, 97.5, 3]),
        ("\x1b[1mloss=\x1b[31m1\x1b[0m\n\rloss=?\rloss=9\rloss=2\r   \n", [1, 2]),
        ("\repoch 0 loss=9\repoch 0 loss=1\repoch 1 loss=8\repoch 1 loss=2", [1, 2]),
        ("epoch 1 loss=1epoch 1 loss=1\n\nepoch 2 loss=2\nepoch 1 loss=1\nepoch 2 loss=2\n", [1, 2]),
        ("epoch 250 loss=1\nepoch 500 loss=2\n", [1, 2]),
    ],
)
def test_a_log_is_read_as_programs_print_it(project, text, wanted):
    assert printing(project, text).evaluate({}) == wanted[-1]
    steps = range(1, len(wanted) + 1)
    assert [printing(project, text, steps=len(wanted)).evaluate({}, steps={"fit": step}) for step in steps] == wanted


@pytest.mark.parametrize(
    ("text", "error", "message"),
    [
        ("nothing\n", StageError, "No line that it printed matches its log"),
        ("loss=1\n" * 5, StageError, "steps=4, and prints more than 4 lines"),
        ("epoch 2 loss=1\nepoch 4 loss=1\n", StageError, "steps=4, and prints 2 lines"),
        ("loss=1,234.5\n", RuntimeError, "'loss=1,234.5', in which a group of its log is no number"),
        ("loss=1\nloss=nan\nloss=1\n", StageError, "At step 2.*nan"),
    ],
)
def test_a_log_that_does_not_fit_is_named(project, text, error, message):
    with pytest.raises(error, match=message):
        printing(project, text, steps=4).evaluate({})
