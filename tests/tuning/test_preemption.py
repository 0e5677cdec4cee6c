"""SIGTERM, as a scheduler sends it, and faults that pass."""

import contextlib
import os
import signal

import psutil
import pytest
from support import counts, is_gone, study_of, wait_until

import flowbo
from flowbo import StageError, checkpoint, node, resume

SCRIPT = """
import ctypes, os, signal, subprocess, sys, time
from flowbo import Study, checkpoint, node, resume

@node(cost=4, steps=4, params={"x": (0, 1)}, version="1")
def train(x):
    how, asked = os.environ["HOW"], []
    for step in range(resume()[0] + 1, 5):
        if step == 3 and how != "plain":
            if how == "exit":
                signal.signal(signal.SIGTERM, lambda *_: asked.append(1))
            child = subprocess.Popen(["sleep", "600"]) if how == "child" else None
            open("running", "w").close()
            if how == "native":
                libc = ctypes.CDLL(None)
                while True:
                    libc.system(b"exec sleep 20 > /dev/null 2>&1")
            if child and child.wait():
                raise RuntimeError("the solver was killed")
            while not asked and not os.path.exists("go"):
                time.sleep(0.01)
            if asked:
                sys.exit(0)
        checkpoint(x * step)

study = Study([train], direction="maximize", path="study")
if os.environ.get("HANDLER"):
    signal.signal(signal.SIGTERM, lambda *_: (open("handled", "w").close(), study.stop()))
if os.environ.get("TUNE"):
    study.enqueue({"train": {"x": 0.5}})
    study.optimize(4, workers=int(os.environ["TUNE"]), progress=False)
else:
    study.evaluate({"train": {"x": 0.5}})
"""


def preempt(project, *, everyone=False, then=lambda: None, **environment):
    (project.folder / "running").unlink(missing_ok=True)
    with project.start(**environment) as process:
        try:
            wait_until((project.folder / "running").exists)
            family = psutil.Process(process.pid).children(recursive=True)
            for member in [process, *family * everyone]:
                with contextlib.suppress(psutil.NoSuchProcess):
                    member.send_signal(signal.SIGTERM)
            then()
            code = process.wait(15)
        finally:
            process.kill()
            for member in family:
                with contextlib.suppress(psutil.NoSuchProcess):
                    member.kill()
    wait_until(lambda: all(is_gone(member.pid) for member in family))
    assert {run.status for run in flowbo.load(project.folder / "study").runs} <= {"ok"}
    return code


@pytest.mark.parametrize(
    ("settings", "times", "code"),
    [
        ({"HOW": "wait"}, 4, -signal.SIGTERM),
        ({"HOW": "native"}, 4, -signal.SIGTERM),
        ({"HOW": "exit"}, 4, 0),
        ({"HOW": "wait", "TUNE": "2", "everyone": True}, 1, -signal.SIGTERM),
        ({"HOW": "exit", "TUNE": "2", "HANDLER": "1", "everyone": True}, 1, 0),
        ({"HOW": "child", "TUNE": "1", "HANDLER": "1", "everyone": True}, 1, 0),
    ],
    ids=lambda value: "-".join(map(str, value.values())) if isinstance(value, dict) else "",
)
def test_a_preempted_run_is_neither_failed_nor_charged_twice(project, settings, times, code):
    project.write("main.py", SCRIPT)
    assert [preempt(project, **settings) for _ in range(times)] == [code] * times
    if settings == {"HOW": "wait"}:
        assert flowbo.load(project.folder / "study").spent == 2
        assert not (project.folder / "study" / "lease").exists()
    project.run(HOW="plain")
    study = flowbo.load(project.folder / "study")
    assert (study.spent, study.best.value, {run.status for run in study.runs}) == (4, 2, {"ok"})


def test_a_handler_that_stops_the_study_lets_running_stages_finish(project):
    def let_it_finish():
        wait_until((project.folder / "handled").exists)
        (project.folder / "go").touch()

    project.write("main.py", SCRIPT)
    assert preempt(project, then=let_it_finish, HOW="wait", TUNE="2", HANDLER="1") == 0
    assert flowbo.load(project.folder / "study").best.value == 2


def test_the_default_handler_is_put_back():
    study_of([node(cost=1, name="stage")(lambda: 1)]).evaluate({})
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
    assert signal.set_wakeup_fd(-1) == -1


def test_a_run_that_raises_is_retried_and_each_try_is_charged(tmp_path):
    @node(cost=2, params={"fails": [0, 2, 3]}, retries=2, version="1")
    def stage(fails):
        with (tmp_path / str(fails)).open("a") as file:
            file.write("x")
        if (tmp_path / str(fails)).stat().st_size <= fails:
            raise ConnectionError("no route")
        return fails

    study = study_of([stage])
    assert study.optimize(100, progress=False).value == 2
    statuses = {
        fails: [run.status for run in study.runs if run.params["stage"]["fails"] == fails] for fails in (0, 2, 3)
    }
    assert statuses == {0: ["ok"], 2: ["failed", "failed", "ok"], 3: ["failed"] * 3}
    assert study.spent == 14


def test_a_retry_goes_on_from_the_last_step(tmp_path):
    @node(cost=9, steps=9, retries=1, version="1")
    def train():
        for step in range(resume()[0] + 1, 10):
            if step == 5 and not (tmp_path / "raised").exists():
                (tmp_path / "raised").touch()
                raise ConnectionError("no route")
            checkpoint(float(step))

    study = study_of([train])
    assert study.evaluate({}) == 9
    assert study.spent == 10


def test_a_failure_that_leaves_nothing_else_is_tried_once_in_each_call(tmp_path, monkeypatch):
    @node(cost=1, version="1")
    def download():
        if "OFFLINE" in os.environ:
            raise ConnectionError("no route")
        return [1.0] * 20

    nodes = [download, node(cost=1, params={"x": (0, 1)}, name="score")(lambda download, x: x)]
    monkeypatch.setenv("OFFLINE", "1")
    for tries in (1, 2):
        with pytest.raises(StageError, match="no route"):
            study_of(nodes, path=tmp_path).optimize(12, progress=False)
        assert counts(flowbo.load(tmp_path).runs) == {"download": tries}
    monkeypatch.delenv("OFFLINE")
    assert study_of(nodes, path=tmp_path).optimize(12, progress=False).value > 0.9


def test_the_optimiser_stays_on_the_cpu(project):
    project.write(
        "main.py",
        """
        import torch
        from flowbo import Output, Study, node

        torch.set_default_device("meta")
        bowl = node(cost=1, params={"x": (0, 1)}, name="bowl")(lambda x: Output((x - 0.3) ** 2, {"size": x}))
        assert Study([bowl], direction="minimize").optimize(12, progress=False).value < 0.01
        assert Study([bowl], direction={"bowl": "minimize", "bowl.size": "minimize"}).optimize(6, progress=False)
        print(torch.get_default_device().type)
        """,
    )
    assert project.run() == "meta"
