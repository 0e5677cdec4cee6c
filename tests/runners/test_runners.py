"""One contract for every runner, with real processes and a real Dask cluster."""

import contextlib
import ctypes
import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import psutil
import pytest
from clusters import Cluster
from support import counts, is_gone, study_of, three_stages, wait_until

import flowbo
from flowbo import PipelineError, StageError, Versioned, node, run_folder


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with contextlib.closing(Cluster(tmp_path_factory.mktemp("cluster"))) as cluster:
        cluster.add_worker("--resources", "GPU=1")
        cluster.add_worker()
        yield cluster


def runner_of(request):
    if request.param == "dask":
        return {"executor": request.getfixturevalue("cluster").client, "progress": False}
    return {"workers": 2 if request.param == "local" else 1, "progress": False}


runner = pytest.fixture(params=["inline", "local", "dask"], name="runner")(lambda request: runner_of(request))
parallel = pytest.fixture(params=["local", "dask"], name="parallel")(lambda request: runner_of(request))


def test_every_runner_tunes_within_the_budget_and_another_resumes(runner, tmp_path):
    prep, train, score = three_stages()
    study = study_of([prep, train, score], path=tmp_path)
    assert study.optimize(300, **runner).value > -0.02
    assert 275 < study.spent <= 300
    study.optimize(340, progress=False)
    assert len({repr(run.params) for run in study.runs}) == len(study.runs)
    for run in study.runs:
        if run.node == "score":
            assert run.value == score(train(prep(**run.params["prep"]), **run.params["train"]), **run.params["score"])


def test_every_runner_passes_classes_options_inputs_and_files(runner, tmp_path):
    class Model:
        def __init__(self, file):
            self.file = file

    def first():
        pass

    @node(cost=1, params={"choice": [first, Model]})
    def fit(table, numbers, remote, choice):
        assert choice is first or choice is Model
        numbers += 1
        (run_folder() / "weights").write_text(str(numbers.sum() + len(table.read_text()) + remote + (choice is Model)))
        return Model(run_folder() / "weights")

    @node(cost=1, params={"x": [0, 1, 2]})
    def score(fit, x):
        assert isinstance(fit, Model)
        if x == 2:
            raise ValueError("two")
        return float(fit.file.read_text()) if x else sys.exit(3)

    (tmp_path / "table.csv").write_text("12345")
    inputs = {"table": tmp_path / "table.csv", "numbers": np.zeros(10), "remote": Versioned(100, "1")}
    study = study_of([fit, score], inputs=inputs)
    study.enqueue({"score": {"x": 1}})
    best = study.optimize(100, **runner)
    assert sorted(run.value for run in study.runs if run.value) == [115, 116]
    assert (
        sorted(run.error.splitlines()[-1] for run in study.runs if run.error)
        == ["SystemExit: 3"] * 2 + ["ValueError: two"] * 2
    )
    assert isinstance(best.output("fit"), Model)
    assert best.output("fit").file.is_relative_to(study.path)


def test_every_runner_keeps_a_folder_with_links_and_pipes(runner, tmp_path):
    (outside := tmp_path / "outside").mkdir()
    (outside / "table").write_text("5")
    (outside / "again").symlink_to(outside)
    dangling = {"rotated": "epoch-2", "unmounted": "/no/such/place", "above": "../gone"}

    @node(cost=1, version="1")
    def fit():
        folder = run_folder()
        (folder / "epoch-3").write_text("3")
        os.mkfifo(folder / "pipe")
        for name, target in {**dangling, "last": folder / "epoch-3", "here": ".", "data": outside}.items():
            (folder / name).symlink_to(target)
        return folder

    @node(cost=1, params={"x": [0, 1, 2]}, version="1")
    def score(fit, x):
        (run_folder() / "circle").symlink_to("circle")
        assert all((fit / name).is_symlink() for name in dangling)
        return float((fit / "here" / "last").read_text() + (fit / "data" / "again" / "table").read_text()) + 1 / x

    study = study_of([fit, score], path=tmp_path / "study")
    study.optimize(max_runs=1, **runner)
    study = study_of([fit, score], path=study.path)
    best = study.optimize(**runner)
    assert (best.value, counts(study.runs)) == (36, {"fit": 1, "score": 3})
    assert [run.error.splitlines()[-1] for run in study.runs if run.error] == ["ZeroDivisionError: division by zero"]
    assert {name: os.readlink(best.output("fit") / name) for name in dangling} == dangling


def test_every_runner_ends_a_hung_or_crashed_stage_alone(runner, tmp_path):
    @node(cost=1, params={"fate": ["hang", "segfault", "kill", "fine"]}, timeout=1, noisy=False)
    def stage(fate):
        child = subprocess.Popen(["sleep", "600"])
        with (tmp_path / "pids").open("a") as file:
            print(os.getpid(), child.pid, file=file)
        if fate == "hang":
            time.sleep(600)
        elif fate == "segfault":
            ctypes.string_at(0)
        elif fate == "kill":
            os.kill(os.getpid(), signal.SIGKILL)
        return 1

    study = study_of([stage])
    study.optimize(10, **runner)
    runs = {run.params["stage"]["fate"]: run for run in study.runs}
    assert {fate: run.status for fate, run in runs.items()} == {
        "hang": "timeout",
        "segfault": "failed",
        "kill": "failed",
        "fine": "ok",
    }
    assert "SIGSEGV" in runs["segfault"].error
    assert runs["hang"].seconds >= 1
    pids = list(map(int, (tmp_path / "pids").read_text().split()))
    assert (len(pids), study.spent) == (8, 4)
    wait_until(lambda: all(map(is_gone, pids)))


def test_every_runner_refuses_an_output_that_cannot_be_stored(runner):
    study = study_of([node(cost=1, name="make")(lambda: threading.Lock()), node(cost=1)(lambda make: 0)])
    with pytest.raises(StageError, match=r"make\(\) gave a lock"):
        study.optimize(10, **runner)


def test_what_cannot_be_sent_is_named_before_anything_is_spent(parallel):
    lock = threading.Lock()
    study = study_of(
        [node(cost=1, name="guarded")(lambda handle: lock.locked())], inputs={"handle": Versioned(lock, "1")}
    )
    with pytest.raises(PipelineError, match=r"(?s)guarded\(\) cannot be sent.*input 'handle' cannot be sent"):
        study.optimize(10, **parallel)
    assert study.spent == 0


def test_branches_of_one_plan_run_side_by_side(parallel, tmp_path):
    def branch(own, other):
        def meet(root):
            (tmp_path / own).touch()
            while not (tmp_path / other).exists():
                time.sleep(0.01)
            return "torch" in sys.modules

        return node(cost=1, name=own, timeout=60)(meet)

    root = node(cost=1, name="root")(lambda: "data")
    study = study_of(
        [root, branch("left", "right"), branch("right", "left"), node(cost=1)(lambda left, right: left + right)]
    )
    assert study.optimize(10, **parallel).value == 0
    assert study.spent == 4


def test_max_runs_counts_runs_under_way():
    study = study_of(three_stages())
    study.optimize(max_runs=5, workers=3, progress=False)
    assert len(study.runs) == 5


def test_a_stage_can_use_a_data_loader_and_pools_over_its_own_helpers(parallel, capfd):
    class Doubler:
        def __call__(self, number):
            return 2 * number

    def square(number):
        return number * number

    @node(cost=1)
    def total():
        from torch.utils.data import DataLoader

        numbers = [int(batch) for batch in DataLoader([1, 2, 3], num_workers=2)]
        with ProcessPoolExecutor(2) as pool, multiprocessing.Pool(1) as other:
            return sum(other.map(Doubler(), pool.map(square, numbers)))

    assert study_of([total]).optimize(1, **parallel).value == 28
    assert "leaked" not in capfd.readouterr().err


def test_what_a_stage_prints_in_a_worker_is_kept_also_if_it_crashes(parallel):
    @node(cost=1, params={"fate": ["fine", "segfault"]})
    def stage(fate):
        print("from Python", fate)
        subprocess.run(["sh", "-c", "echo from a child >&2"], check=True)
        return 1 if fate == "fine" else ctypes.string_at(0)

    study = study_of([stage])
    study.optimize(2, **parallel)
    for run in flowbo.load(study.path).runs:
        assert f"from Python {run.params['stage']['fate']}\n" in run.log
        assert "from a child\n" in run.log


def test_local_workers_get_their_gpus_and_one_that_met_a_cuda_error_is_replaced(capsys):
    @node(cost=1, params={"x": range(6)})
    def stage(x):
        print(flowbo.worker_index(), os.environ["CUDA_VISIBLE_DEVICES"], os.getpid())
        time.sleep(1)
        if x < 3:
            raise RuntimeError("CUDA error: device-side assert triggered")
        return x

    study = study_of([stage])
    for x in range(6):
        study.enqueue({"stage": {"x": x}})
    study.optimize(6, workers=3, gpus=[4, "GPU-a,GPU-b"], progress=False)
    seen = [run.log.split() for run in study.runs]
    assert {(index, gpu) for index, gpu, _ in seen} == {("0", "4"), ("1", "GPU-a,GPU-b"), ("2", "4")}
    failed = [run.log.split()[2] for run in study.runs if run.error]
    assert [[pid for *_, pid in seen].count(pid) for pid in failed] == [1, 1, 1]
    assert sorted(capsys.readouterr().out.splitlines()) == sorted(run.log.strip() for run in study.runs)
    with pytest.raises(flowbo.UsageError, match="gpus must be a list"):
        study.optimize(9, gpus=2)


@pytest.mark.parametrize("size", [0, 1])
def test_noise_is_found_on_dask_and_the_clusters_own_talk_is_no_sign_of_it(cluster, size):
    @node(cost=1, params={"x": (0, 1)})
    def train(x):
        time.sleep(0.1)
        return x + (np.random.default_rng().normal() if size else 0)

    study = study_of([train], strategy="random")
    best = study.optimize(14, executor=cluster.client, progress=False)
    assert (best.std > 0) == (len({repr(run.params) for run in study.runs}) < len(study.runs)) == bool(size)


def test_an_output_travels_to_a_dask_worker_once(cluster):
    make = node(cost=1, name="make")(lambda: np.ones(1_000_000))
    study = study_of(
        [make, node(cost=1, params={"x": range(12)}, name="use")(lambda make, x: time.sleep(0.2) or make[x])]
    )
    study.optimize(max_runs=1, progress=False)
    before = len(cluster.client.get_events("all"))
    study.optimize(20, executor=cluster.client, progress=False)
    scatters = [event for _, event in cluster.client.get_events("all")[before:] if event.get("action") == "scatter"]
    # Two stages and one output, to each of two workers.
    assert 0 < len(scatters) <= 6
    assert counts(study.runs) == {"make": 1, "use": 12}
    assert not list(cluster.folder.rglob("flowbo-*"))


def test_a_node_gets_the_dask_resources_that_it_asks_for(cluster):
    def needing(resources):
        return study_of([node(cost=1, params={"x": range(4)}, resources=resources)(lambda x: os.getppid())])

    workers = cluster.client.run(lambda dask_worker: (dask_worker.state.total_resources, os.getpid())).values()
    study = needing({"GPU": 1})
    study.optimize(4, executor=cluster.client, progress=False)
    assert {run.value for run in study.runs} == {pid for resources, pid in workers if resources}
    with pytest.raises(PipelineError, match="TPU"):
        needing({"TPU": 1}).optimize(4, executor=cluster.client)


SCRIPT = """
import os, subprocess, sys, time
import helpers
from flowbo import Study, node

class Box:
    pass

@node(cost=1)
def load():
    return Box()

@node(cost=1, params={"x": (0, 1)})
def work(load, x):
    assert isinstance(load, Box) and os.environ["OMP_NUM_THREADS"]
    if os.environ.get("FLOWBO_HANG"):
        with open("pids", "a") as file:
            print(os.getpid(), subprocess.Popen(["sleep", "600"]).pid, file=file)
        time.sleep(600)
    return helpers.value()

study = Study([load, work], direction="maximize", path="study")
with open("helpers.py", "a") as file:
    file.write("value = lambda: 2" * bool(os.environ.get("EDIT")))
print(study.optimize(5, workers=2).value)
"""


@pytest.mark.parametrize("sign", [signal.SIGINT, signal.SIGKILL])
def test_no_worker_outlives_the_coordinator_and_an_unguarded_script_resumes(project, sign):
    project.write("helpers.py", "import functools\n@functools.cache\ndef value():\n    return 1\n")
    project.write("main.py", SCRIPT)
    pids = Path(project.folder / "pids")
    with project.start(FLOWBO_HANG="1") as process:
        try:
            wait_until(lambda: pids.exists() and len(pids.read_text().split()) == 4)
            family = [child.pid for child in psutil.Process(process.pid).children(recursive=True)]
        finally:
            process.send_signal(sign)
    wait_until(lambda: all(map(is_gone, family)))
    assert counts(flowbo.load(project.folder / "study").runs) == {"load": 1}
    # The helper is edited on disk after it was imported, and workers must still run what was fingerprinted.
    assert project.run(EDIT="1") == 1
    assert counts(flowbo.load(project.folder / "study").runs) == {"load": 1, "work": 4}


@pytest.mark.parametrize("resumes", [True, False])
def test_a_stepped_stage_is_paused_and_continued(runner, resumes, tmp_path):
    log = str(tmp_path / "steps.log")

    @node(cost=27, steps=27, params={"x": (0, 1)}, version="1")
    def train(x):
        done, last = flowbo.resume() if resumes else (0, None)
        steps = last.artifact if last else []
        for step in range(done + 1, 28):
            steps.append(step)
            with open(log, "a") as file:
                print(x, step, file=file)
            flowbo.checkpoint(np.full(9, len(steps) * (1 - (x - 0.6) ** 2)), artifact=steps)

    study = study_of([train, node(cost=0.1, name="score")(lambda train: train[0])])
    best = study.optimize(120, **runner)
    lines = Path(log).read_text().splitlines()
    assert {run.status for run in study.runs} == {"ok"}
    assert len(lines) == sum(run.cost for run in study.runs if run.node == "train") <= 120
    assert len(lines) == len(set(lines)) or not resumes
    assert best.artifact("train") == list(range(1, 28))
    assert best.value == 27 * (1 - (best.params["train"]["x"] - 0.6) ** 2)
