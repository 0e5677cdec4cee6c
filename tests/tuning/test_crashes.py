"""Real processes, really killed."""

import os
import random
import signal
import subprocess
import sys
import time

import pytest
from support import POINT, counts, history, study_of, three_stages, wait_until

import flowbo
from flowbo import StorageError

STUDY = """
import os, sys, time
import numpy as np
from flowbo import Study, node

def note(name, *values):
    with open(os.environ.get("CALLS", "calls"), "a") as file:
        file.write(f"{name} {values}\\n")
    if os.environ.get("FLOWBO_HANG") == name:
        time.sleep(600)

@node(cost=6, params={"a": (0, 1)})
def prep(a):
    note("prep", a)
    return np.full(500_000, a)

@node(cost=2, params={"b": (0, 1), "kind": ["x", "y"]})
def train(prep, b, kind):
    note("train", prep[0], b, kind)
    if os.environ.get("DIE") and b == 0.5:
        os.kill(os.getpid(), 9)
    return float(np.sin(5 * prep[0]) + b * (kind == "x"))

@node(cost=1, params={"c": (0, 1)})
def score(train, c):
    note("score", train, c)
    return train - (c - 0.4) ** 2

def build(path="study"):
    return Study([prep, train, score], direction="maximize", path=path, seed=3)
"""
# Each attempt is forked from a process that has only imported the libraries, which saves seconds a kill.
FORKING = """
import botorch.models, flowbo.search.driver, flowbo.search.pkgfn.closed_form
for line in sys.stdin:
    if (child := os.fork()) == 0:
        print(os.getpid(), flush=True)
        name, seconds = line.split()
        try:
            build(name).optimize(150, progress=False)
            time.sleep(int(seconds))  # However late the signal is sent, it finds this process alive.
        except KeyboardInterrupt:
            os._exit(3)
        os._exit(0)
    print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), flush=True)
"""


def recorded(folder):
    try:
        return history(flowbo.load(folder))
    except StorageError:
        return []


def test_kills_at_random_moments_lose_and_repeat_nothing(project):
    project.write("main.py", STUDY, FORKING)
    folder, calls = project.folder / "broken", project.folder / "calls"
    rng, kills = random.Random(0), 0
    environment = os.environ | {"OMP_NUM_THREADS": "1"}
    with subprocess.Popen(
        [sys.executable, "main.py"],
        cwd=project.folder,
        env=environment,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    ) as server:

        def attempt(name, interrupt=None):
            print(name, 60 if interrupt else 0, file=server.stdin, flush=True)
            child = int(server.stdout.readline())
            if interrupt:
                interrupt(child)
            return int(server.stdout.readline())

        def interrupt(child):
            # One more run first, so that no stage is cut short three times and taken for the killer.
            wait_until(lambda: len(recorded(folder)) > len(before))
            time.sleep(rng.uniform(0, 0.04))
            os.kill(child, rng.choice([signal.SIGKILL, signal.SIGKILL, signal.SIGINT]))

        assert attempt("unbroken") == 0
        expected = recorded(project.folder / "unbroken")
        calls.unlink()
        while len(before := recorded(folder)) < len(expected) - 8:
            assert attempt("broken", interrupt) != 0
            kills += 1
            assert recorded(folder) == expected[: len(recorded(folder))]
        assert attempt("broken") == 0
        server.stdin.close()
    assert kills >= 10
    assert recorded(folder) == expected
    lines = calls.read_text().splitlines()
    # Only a stage that was cut short is called again, and then at once.
    assert [line for index, line in enumerate(lines) if index == 0 or line != lines[index - 1]] == list(
        dict.fromkeys(lines)
    )
    assert len(set(lines)) == len(expected)
    assert len(list(folder.rglob("*.val"))) == sum(run[0] == "prep" for run in expected)


@pytest.mark.parametrize("sign", [signal.SIGINT, signal.SIGKILL])
def test_a_running_study_is_locked_but_readable_and_its_cut_run_comes_first(project, sign):
    project.write("main.py", STUDY, "build().optimize(max_runs=1 if os.environ.get('ONE') else 9)")
    calls = project.folder / "calls"
    with project.start(FLOWBO_HANG="train") as process:
        try:
            wait_until(lambda: calls.exists() and "train" in calls.read_text())
            assert counts(flowbo.load(project.folder / "study").runs) == {"prep": 1}
            project.run(code=1)
            assert "another process is already writing" in project.log
        finally:
            process.send_signal(sign)
    assert flowbo.load(project.folder / "study").spent == 6
    project.run(ONE="1")
    _, cut, again = calls.read_text().splitlines()
    assert cut == again
    assert sorted(entry.name for entry in (project.folder / "study").iterdir()) == [
        "journal.sqlite",
        "outputs",
    ]


def test_a_stage_that_kills_the_process_three_times_is_a_failure(project):
    project.write("main.py", STUDY, "study = build()\nstudy.enqueue({'train': {'b': 0.5}})\nstudy.optimize(max_runs=5)")
    for _ in range(3):
        project.run(code=-9, DIE="1")
    project.run(DIE="1")
    failed = [run for run in flowbo.load(project.folder / "study").runs if run.status == "failed"]
    assert [(run.node, run.cost) for run in failed] == [("train", 2)]
    assert "died 3 times" in failed[0].error


def test_a_full_disk_is_a_clear_error_and_the_study_resumes(project):
    project.write(
        "main.py",
        STUDY,
        """
        import resource
        study = build()
        if limit := int(sys.argv[1]):
            resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit))
        study.evaluate({"prep": {"a": 0.5}, "train": {"b": 0.1, "kind": "x"}, "score": {"c": 0.5}})
        print(study.spent)
        """,
    )
    # The first limit stops the output, and the second the journal.
    for limit in (1_000_000, 5_000):
        project.run("main.py", limit, code=1)
        assert "StorageError: Cannot write to the study" in project.log
        assert "free some space" in project.log
    assert project.run("main.py", 0) == 9


def test_ctrl_c_while_storing_keeps_the_finished_run(tmp_path):
    class Interrupting:
        def __reduce__(self):
            signal.raise_signal(signal.SIGINT) if not sent else None
            sent.append(1)
            return list, ()

    sent = []
    prep = flowbo.node(cost=1, name="prep", version="1")(lambda: Interrupting())
    study = study_of([prep, flowbo.node(cost=1, name="score")(lambda prep: 0)], path=tmp_path)
    with pytest.raises(KeyboardInterrupt):
        study.evaluate({})
    assert counts(study.runs) == {"prep": 1}


def test_a_study_stopped_after_every_few_runs_makes_the_same_runs(tmp_path):
    whole = study_of(three_stages(), seed=5)
    whole.optimize(220, progress=False)
    while (study := study_of(three_stages(), seed=5, path=tmp_path)).stop_reason != "budget":
        study.optimize(220, max_runs=4, progress=False)
        study.recommend()
    assert history(study) == history(whole)
    study.optimize(220, progress=False)
    assert history(study) == history(whole)


def test_two_study_objects_can_share_a_folder(tmp_path):
    first, second = (study_of(three_stages(), path=tmp_path) for _ in range(2))
    assert first.evaluate(POINT) == second.evaluate(POINT)
    assert len(first.runs) == len(second.runs) == 3
