"""Dask workers that come, go and differ."""

import contextlib
import logging
import os
import signal
import threading
import time

import numpy as np
import pytest
from clusters import Cluster
from distributed import Client, LocalCluster
from loky import cpu_count
from support import counts, study_of, wait_until

from flowbo import node


@pytest.fixture
def cluster(tmp_path_factory):
    # Not in tmp_path: stages name that folder, so Dask's files coming and going there would have them checked.
    with contextlib.closing(Cluster(tmp_path_factory.mktemp("cluster"))) as cluster:
        yield cluster


@contextlib.contextmanager
def meanwhile(action):
    thread = threading.Thread(target=action)
    thread.start()
    try:
        yield
    finally:
        thread.join()


def lines_of(file):
    return file.read_text().splitlines() if file.exists() else []


def test_a_run_whose_worker_is_retired_or_killed_goes_to_another_and_its_time_is_charged(cluster, tmp_path):
    calls = tmp_path / "calls"

    @node(version="1")
    def stage():
        with calls.open("a") as file:
            print(os.getppid(), file=file)
        time.sleep(600 if len(calls.read_text().split()) < 3 else 0)
        return 1

    def take_workers_away():
        pid = int(wait_until(lambda: lines_of(calls))[0])
        time.sleep(3)
        addresses = [address for address, own in cluster.client.run(os.getpid).items() if own == pid]
        cluster.client.retire_workers(addresses)
        os.kill(int(wait_until(lambda: lines_of(calls)[1:])[0]), signal.SIGKILL)

    cluster.add_worker()
    cluster.add_worker()
    study = study_of([stage])
    with meanwhile(take_workers_away):
        study.optimize(executor=cluster.client, progress=False)
    assert [run.status for run in study.runs] == ["ok"]
    assert len(set(lines_of(calls))) == 3
    assert study.spent > study.runs[0].seconds + 1


def test_a_worker_may_leave_between_asking_for_an_output_and_getting_it(cluster, monkeypatch):
    first = node(cost=1, name="first")(lambda: np.ones(1000))
    second = node(cost=1, name="second")(lambda first: first.sum())
    study, scatter, retired = study_of([first, second]), cluster.client.scatter, []

    def scatter_too_late(data, workers, **options):
        if not retired:
            retired.extend(cluster.client.retire_workers(workers))
        return scatter(data, workers=workers, **options)

    study.optimize(max_runs=1, progress=False)
    cluster.add_worker()
    cluster.add_worker()
    monkeypatch.setattr(cluster.client, "scatter", scatter_too_late)
    assert study.optimize(executor=cluster.client, progress=False).value == 1000
    assert retired


def test_only_a_setting_that_loses_three_workers_fails(cluster, tmp_path):
    @node(cost=1, params={"x": [0, 1]})
    def stage(x):
        with (tmp_path / "calls").open("a") as file:
            print(x, file=file)
        if x:
            os.kill(os.getppid(), signal.SIGKILL)
            time.sleep(600)
        return x

    cluster.add_worker()
    study = study_of([stage])
    study.optimize(10, executor=cluster.client, progress=False)
    assert sorted(lines_of(tmp_path / "calls")) == ["0", "1", "1", "1"]
    assert [run.error for run in study.runs if run.error] == [
        "3 workers were lost while running stage() at this setting."
    ]
    assert study.spent == 2


def test_with_no_workers_it_says_so_keeps_its_timeout_and_uses_one_that_comes_late(cluster, caplog):
    study = study_of([node(cost=1, params={"x": (0, 1)}, name="stage")(lambda x: int(os.environ["OMP_NUM_THREADS"]))])
    with caplog.at_level(logging.WARNING):
        assert study.optimize(2, timeout=6, executor=cluster.client, progress=False) is None
    assert (study.stop_reason, study.spent) == ("timeout", 0)
    assert "Waiting for a Dask worker" in caplog.text
    with meanwhile(cluster.add_worker):
        best = study.optimize(2, executor=cluster.client, progress=False)
    assert best.value == cpu_count()


def test_scarce_resources_go_only_to_their_workers_and_do_not_take_every_slot(cluster):
    prepare = node(cost=1, params={"a": (0, 1)}, name="prepare")(lambda a: np.full(200_000, a))
    train = node(cost=1, params={"b": (0, 1)}, name="train", resources={"GPU": 1})(
        lambda prepare, b: time.sleep(0.5) or prepare[0] * b / 2 + os.getppid()
    )
    cluster.add_worker("--resources", "GPU=1")
    cluster.add_worker("--nthreads", "4")
    study, most = study_of([prepare, train]), []

    def note_queue(study, _):
        most.append(sum("train" in decision.stages for decision in study.decisions) - counts(study.runs)["train"])

    study.optimize(16, executor=cluster.client, callbacks=[note_queue], progress=False)
    workers = cluster.client.run(lambda dask_worker: (dask_worker.state.total_resources, os.getpid())).values()
    assert {int(run.value) for run in study.runs if run.node == "train"} == {pid for has, pid in workers if has}
    # Each plan needs the GPU for half of its cost, so two keep it busy and one more may wait.
    assert max(most) <= 3


def test_a_worker_keeps_its_outputs_within_the_cache_limit(cluster):
    make = node(cost=1, params={"a": (0, 1)}, name="make")(lambda a: np.full(125_000, a))
    use = node(cost=1, name="use")(lambda make: make[0])
    cluster.add_worker()
    study, sizes = study_of([make, use], cache_limit=2.5e6), []

    def note_size(*_):
        sizes.append(sum(file.stat().st_size for file in cluster.folder.rglob("payload")))

    study.optimize(16, executor=cluster.client, callbacks=[note_size], progress=False)
    assert {run.status for run in study.runs} == {"ok"}
    assert counts(study.runs)["make"] >= 6
    assert 1e6 < max(sizes) <= 2.5e6


def test_an_adaptive_cluster_grows_to_the_number_of_workers(tmp_path):
    @node(cost=1, params={"x": (0, 1)}, timeout=100, version="1")
    def meet(x):
        (tmp_path / f"worker-{os.getppid()}").touch()
        while len(list(tmp_path.glob("worker-*"))) < 3:
            time.sleep(0.1)
        return x

    settings = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "local_directory": str(tmp_path)}
    with LocalCluster(n_workers=0, threads_per_worker=1, **settings) as cluster, Client(cluster) as client:
        cluster.adapt(minimum=0, maximum=5, interval="200ms", wait_count=100)
        study = study_of([meet])
        study.optimize(3, workers=3, executor=client, progress=False)
    assert [run.status for run in study.runs] == ["ok"] * 3
