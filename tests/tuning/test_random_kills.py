"""The coordinator and its workers are killed at random. KILLS sets how often."""

import contextlib
import os
import random
import signal
import subprocess
import sys
import time
from collections import Counter

import numpy as np
import psutil
from support import wait_until

import flowbo

KILLS = int(os.environ.get("KILLS", "14"))
KILLS_FOR_A_STUDY = 25
# Each attempt is forked from a process that has only imported the libraries, which saves seconds a kill.
SCRIPT = """
import os, sys, time
import numpy as np
from flowbo import Study, checkpoint, node, resume

@node(cost=3, params={"a": (0, 1)}, retries=99)
def prep(a):
    time.sleep(0.02)
    return np.full(50_000, a)

@node(cost=9, steps=9, params={"b": (0, 1)}, retries=99)
def train(prep, b):
    done, last = resume()
    weights = last.artifact if last else np.zeros(20_000)
    for _ in range(done, 9):
        time.sleep(0.01)
        weights += np.sin(5 * prep[0]) + b
        checkpoint(weights[:9].copy(), artifact=weights)

@node(cost=1, params={"c": (0, 1)}, retries=99)
def score(train, c):
    return train[0] - (c - 0.4) ** 2

import botorch.models, flowbo.search.driver, flowbo.search.pkgfn.closed_form
# A worker whose parent is killed as it starts may print, so the replies get a stream of their own.
replies = os.dup(1)
os.dup2(2, 1)
for line in sys.stdin:
    if (child := os.fork()) == 0:
        os.write(replies, b"%d\\n" % os.getpid())
        name, workers, runs = line.split()
        study = Study([prep, train, score], direction="maximize", path=name, seed=int(name))
        study.optimize(max_runs=int(runs), workers=int(workers), progress=False)
        os._exit(0)
    os.write(replies, b"%d\\n" % os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))
"""


def runs_in(folder):
    with contextlib.suppress(flowbo.StorageError):
        return flowbo.load(folder).runs
    return []


def is_worker(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        return "popen_loky" in " ".join(process.cmdline())
    return False


def check(folder):
    study, paid = flowbo.load(folder), Counter()
    for run in (run for run in study.runs if run.status == "ok"):
        setting = run.node, repr(run.params)
        if run.node == "train":
            paid.update((*setting, step) for step in range(run.step - round(run.cost), run.step))
        else:
            paid[(*setting, run.value)] += 1
        if run.node == "score":
            # It is exactly what its settings give after a whole number of steps.
            rate = np.sin(5 * run.params["prep"]["a"]) + run.params["train"]["b"]
            assert min(abs(run.value + (run.params["score"]["c"] - 0.4) ** 2 - rate * np.arange(1, 10))) < 1e-9
    assert max(paid.values()) == 1
    assert all("died" in run.error for run in study.runs if run.error)
    assert study.best.output("train")[0] == study.best.artifact("train")[0]
    return len(study.runs)


def test_every_recorded_run_is_whole_and_none_is_paid_for_twice(project):
    project.write("main.py", SCRIPT)
    rng, kills, checked = random.Random(0), Counter(), 0
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    environment = os.environ | {"OMP_NUM_THREADS": "1"}
    with (
        (project.folder / "log").open("w") as log,
        subprocess.Popen(
            [sys.executable, "main.py"], cwd=project.folder, env=environment, stderr=log, **pipes
        ) as server,
    ):

        def start(name, workers, runs):
            print(name, workers, runs, file=server.stdin, flush=True)
            return psutil.Process(int(server.stdout.readline()))

        def progress(folder):
            before = runs_in(folder)
            wait_until(lambda: time.sleep(0.02) or runs_in(folder) != before)
            time.sleep(rng.uniform(0, 0.1))

        for name in range(-(-KILLS // KILLS_FOR_A_STUDY)):
            folder = project.folder / str(name)
            while kills.total() < min(KILLS, KILLS_FOR_A_STUDY * (name + 1)):
                workers = rng.choice([1, 1, 1, 2])
                coordinator = start(name, workers, 10**6)
                try:
                    progress(folder)
                    for _ in range(2 * (workers - 1)):
                        family = list(filter(is_worker, coordinator.children()))
                        for victim in rng.sample(family, min(len(family), 1)):
                            victim.kill()
                            kills["workers"] += 1
                        progress(folder)
                finally:
                    coordinator.send_signal(rng.choice([signal.SIGKILL] * 3 + [signal.SIGTERM]))
                assert int(server.stdout.readline()) < 0, (project.folder / "log").read_text()
                kills["coordinator"] += 1
            start(name, 1, 5)
            assert int(server.stdout.readline()) == 0
            checked += check(folder)
        server.stdin.close()
    assert "computed again" not in (project.folder / "log").read_text()
    assert kills["workers"]
    print(f"{dict(kills)} kills, {checked} runs checked")
