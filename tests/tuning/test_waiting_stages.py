"""A stage that waits inside `checkpoint`, and the places from which that is called."""

import asyncio
import multiprocessing
import os
import signal
import time

import numpy as np
import pytest
import torch
from support import study_of

from flowbo import StageError, UsageError, checkpoint, node, run_folder

X = {"train": {"x": 0.5}}


@pytest.mark.parametrize("timeout", [None, 60])
def test_a_child_inherits_nothing_from_its_waiting_parent(timeout, monkeypatch):
    @node(cost=9, steps=9, params={"x": (0, 1)}, version="1")
    def train(x):
        with monkeypatch.context() as patch, np.errstate(over="raise"), torch.no_grad():
            patch.setenv("FLOWBO_TEST_MODE", "training")
            for step in range(1, 10):
                checkpoint([x, step, "model"])

    @node(cost=0.1, timeout=timeout, version="1")
    def score(train):
        if timeout and train[1] == 3 and not os.path.exists(crashed):
            os.mkdir(crashed)
            os._exit(1)  # The next worker starts while a stage waits.
        return float(len(os.environ.get("FLOWBO_TEST_MODE", "")))

    study = study_of([train, score])
    crashed = str(study.path / "crashed")
    study.optimize(25, progress=False)
    assert {run.value for run in study.runs if run.node == "score" and run.status == "ok"} == {0}


TRAINER_WITH_A_HANDLER = """
import os, signal, sys
from flowbo import Study, checkpoint, node

def notice(moment):
    if moment == sys.argv[1]:
        os.kill(os.getpid(), signal.SIGTERM)

@node(cost=9, steps=9, params={"x": (0, 1)}, version="1")
def train(x):
    asked = []
    before = signal.signal(signal.SIGTERM, lambda *_: asked.append(1))
    try:
        for step in range(1, 10):
            if asked:
                sys.exit(143)
            notice(f"step {step}")
            checkpoint([x, step, "model"])
    finally:
        signal.signal(signal.SIGTERM, before)

@node(cost=0.1, version="1")
def score(train):
    notice("child")
    return train[0]

study = Study([train, score], direction="maximize", path="study")
study.optimize(30, progress=False, callbacks=[lambda study, run: notice("waiting")])
"""


@pytest.mark.parametrize("moment", ["step 3", "waiting", "child"])
def test_sigterm_ends_the_process_whatever_handler_a_waiting_stage_has_set(project, moment):
    project.write("main.py", TRAINER_WITH_A_HANDLER)
    project.run("main.py", moment, code=-signal.SIGTERM)
    assert project.run("-c", "import flowbo; print(flowbo.load('study').spent)") == 3


def test_a_large_stage_keeps_its_worker_while_it_waits(tmp_path):
    @node(cost=3, steps=3, timeout=120, params={"x": (0, 1)}, version="1")
    def train(x):
        held = np.ones(50_000_000)
        for step in range(1, 4):
            time.sleep(0.6)
            with (tmp_path / "steps").open("a") as log:
                log.write(str(step))
            checkpoint(held[0] * step, artifact=[step])

    assert study_of([train]).evaluate(X) == 3
    assert (tmp_path / "steps").read_text() == "123"


def test_checkpoint_works_inside_an_event_loop():
    @node(cost=9, steps=9, params={"x": (0, 1)})
    def train(x):
        async def work():
            for step in range(1, 10):
                await asyncio.sleep(0)
                checkpoint(x * step)

        asyncio.run(work())

    @node(cost=0.1)
    def score(train):
        return asyncio.run(asyncio.sleep(0, train))

    study = study_of([train, score])
    best = study.optimize(30, progress=False)
    assert {run.status for run in study.runs} == {"ok"}
    assert best.value == best.params["train"]["x"] * best.steps["train"]


def test_checkpoint_in_a_forked_process_does_nothing_and_the_error_says_so():
    @node(cost=9, steps=9, params={"x": (0, 1)}, noisy=False)
    def train(x):
        rank = multiprocessing.get_context("fork").Process(target=lambda: [checkpoint(step) for step in range(9)])
        rank.start()
        rank.join()
        return x + rank.exitcode

    study = study_of([train])
    assert study.evaluate(X) == 0.5
    with pytest.raises(StageError, match="another process"):
        study.optimize(100, progress=False)
    assert [run.cost for run in study.runs] == [9] * 5


@pytest.mark.parametrize("budget", [22, 70])
def test_a_family_without_steps_makes_whole_runs_within_the_budget(budget):
    @node(cost=9, steps=9, params={"x": (0, 1), "family": ["linear", "naive", "boosting"]})
    def train(x, family):
        if family != "boosting":
            return x / 2
        for step in range(1, 10):
            checkpoint(x * step / 9)
        return None

    study, linear = study_of([train]), {"train": {"x": 1, "family": "linear"}}
    assert [study.evaluate(linear, {"train": step}) for step in (2, 9, 5)] == [0.5] * 3
    assert [(run.step, run.cost) for run in study.runs] == [(9, 9)]
    study.optimize(budget, progress=False)
    assert study.spent <= budget
    whole = [repr(run.params) for run in study.runs if not run.curve]
    assert len(whole) == len(set(whole))


def test_each_direct_call_gets_a_folder_of_its_own():
    def write(text):
        (run_folder() / "out.txt").write_text(text)

    @node(cost=1, params={"text": ["a", "b"]})
    def stage(text):
        write(text)
        return run_folder() / "out.txt"

    assert [file.read_text() for file in (stage("a"), stage("b"))] == ["a", "b"]


def test_a_stages_thread_is_not_given_a_temporary_folder():
    stage = node(cost=1, name="stage")(lambda: asyncio.run(in_a_thread()))

    async def in_a_thread():
        return await asyncio.get_running_loop().run_in_executor(None, run_folder)

    with pytest.raises(UsageError, match="pass the path on"):
        study_of([stage]).evaluate({})
