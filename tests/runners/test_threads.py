"""`threads=`, `async def`, and retries that wait."""

import asyncio
import os
import signal
import sys
import threading
import time
from contextlib import closing
from itertools import pairwise

import pytest
import torch
from clusters import Cluster
from support import counts, study_of, wait_until

import flowbo
from flowbo import Each, PipelineError, StageError, UsageError, charge, checkpoint, node, resume, run_folder

PLACES = [{"threads": 4}, {"threads": 2, "workers": 2}]


def tuned(nodes, budget=12, **place):
    study = study_of(nodes)
    study.optimize(budget, progress=False, **place)
    return study


@pytest.mark.parametrize("place", PLACES, ids=str)
def test_what_a_run_prints_charges_and_writes_is_its_own(place, capfd):
    @node(cost=1, params={"x": (0, 1)})
    def write(x):
        for part in ("begin", "end"):
            print(part, x, file=sys.stdout if part == "begin" else sys.stderr)
            charge(x / 2 + 0.25)
            time.sleep(0.05)
        (file := run_folder() / "x").write_text(repr(x))
        return file

    study = tuned([write, node(cost=0, name="read")(lambda write: float(write.read_text()))], **place)
    written = [(run, run.params["write"]["x"]) for run in study.runs if run.node == "write"]
    assert len(written) > 4 and all(run.value in (None, run.params["write"]["x"]) for run in study.runs)
    assert all(run.log == f"begin {x}\nend {x}\n" and run.cost == pytest.approx(x + 0.5) for run, x in written)
    assert sorted(capfd.readouterr().out.splitlines()) == sorted(f"begin {x}" for _, x in written)
    records = study._session.history.by_node["write"]
    assert max(sum(other.started <= run.started < other.finished for other in records) for run in records) > 2


def test_nothing_is_pickled_to_get_to_a_thread_and_torch_is_left_as_it_was():
    lock, seen = threading.Lock(), set()

    @node(cost=1, params={"x": (0, 1)}, version="1")
    def score(x):
        for _ in range(40):
            time.sleep(0.002)
            with lock:
                seen.add(torch.zeros(1).dtype)
        return -((x - 0.3) ** 2)

    assert tuned([score], 30, threads=3).best.value > -1e-3 and seen == {torch.float32}


@pytest.mark.parametrize("is_async", [False, True])
def test_a_file_is_followed_only_for_the_node_that_read_it(is_async, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "shift").write_text("1")

    def nodes():
        def reads(x):
            with open("sh" + "tfi"[::-1]) as file:
                return x + float(file.read())

        async def awaits(x):
            await asyncio.sleep(0.01)
            return await asyncio.to_thread(reads, x)

        @node(cost=1, params={"y": (0, 1)})
        def slow(y):
            time.sleep(0.1)
            return y

        first = node(cost=1, params={"x": (0, 1)}, name="first")(awaits if is_async else reads)
        return [first, slow, node(cost=0, name="total")(lambda first, slow: first + slow)]

    study = study_of(nodes(), path="study")
    study.optimize(10, threads=4, progress=False)
    before = counts(study.runs)
    (tmp_path / "shift").write_text("2")
    assert counts(study_of(nodes(), path="study").runs) == {"slow": before["slow"]} and before["first"] > 1


@pytest.mark.parametrize("place", PLACES, ids=str)
@pytest.mark.parametrize("is_async", [False, True])
def test_a_training_pauses_and_goes_on_in_threads(place, is_async):
    def train(x):
        done, last = resume()
        taken = last.artifact if last else []
        for step in range(done + 1, 10):
            taken = [*taken, step]
            charge(0.1)
            checkpoint(x - 1 / len(taken), artifact=taken)

    async def awaiting(x):
        await asyncio.sleep(0)
        train(x)

    study = tuned([node(3, {"x": (0, 1)}, steps=9, name="train")(awaiting if is_async else train)], 6, **place)
    assert all(run.value == pytest.approx(run.params["train"]["x"] - 1 / run.step) for run in study.runs)
    assert all(run.cost == pytest.approx(0.1 * len(run.curve)) for run in study.runs)
    assert study.best.artifact("train") == list(range(1, 10)) and min(run.step for run in study.runs) < 9


@pytest.mark.parametrize("place", [{}, *PLACES, {"workers": 2}], ids=str)
def test_an_async_stage_is_cancelled_at_its_timeout_and_pays_what_it_charged(place):
    @node(cost=1, params={"x": [0, 1, 2]}, timeout=0.3)
    async def slow(x):
        charge(2)
        await asyncio.sleep(60 * (x == 1))
        return x

    study = tuned([slow], **place)
    assert sorted((run.params["slow"]["x"], run.status, run.cost) for run in study.runs) == [
        (0, "ok", 2), (1, "timeout", 2), (2, "ok", 2)
    ]  # fmt: skip


def test_what_cannot_work_in_a_thread_is_refused(tmp_path):
    def moves(x):
        os.chdir(tmp_path)
        return x

    home, study = os.getcwd(), study_of([node(1, {"x": (0, 1)}, timeout=9)(moves)])
    with pytest.raises(UsageError, match="has a timeout, and a thread cannot be ended"):
        study.optimize(5, threads=2)
    with pytest.raises(UsageError, match="threads must be a whole number"):
        study.optimize(5, threads=0)
    other = study_of([node(1, {"x": (0, 1)})(moves)])
    with pytest.raises(StageError, match="changes the working folder, which all threads share"):
        other.optimize(5, threads=2, progress=False)
    assert (study.spent, other.spent, os.getcwd()) == (0, 0, home)


def test_async_stages_share_a_loop_also_under_a_running_one_and_keep_their_tracebacks():
    loops, gate = set(), asyncio.Semaphore(1)

    @node(cost=1, params={"x": (0, 1)}, version="1")
    async def answer(x):
        async with gate:
            loops.add(asyncio.get_running_loop())
            await asyncio.sleep(0.01)
        if x == 1:
            raise ValueError("too high")
        return x

    async def cell():
        study = tuned([answer], 5, threads=3)
        with pytest.raises(ValueError, match="too high"):
            study.evaluate({"x": 1.0})
        return study

    error = asyncio.run(cell()).runs[-1].error
    assert len(loops) == 1 and "in answer" in error and "flowbo/runners" not in error
    with pytest.raises(PipelineError, match="Remove known=True or async"):
        study_of([node(known=True, params={"x": (0, 1)})(answer)])


@pytest.mark.slow
def test_an_async_stage_charges_on_dask(tmp_path):
    @node(cost=1, params={"x": (0, 1)})
    async def answer(x):
        await asyncio.sleep(0)
        charge(2)
        return x

    with closing(Cluster(tmp_path)) as cluster:
        cluster.add_worker()
        client = cluster.client
        study = tuned([answer], 6, executor=client)
        with pytest.raises(UsageError, match="On Dask, give each worker more threads"):
            study.optimize(9, executor=client, threads=2)
    assert {run.cost for run in study.runs} == {2}


@pytest.mark.real_waits
@pytest.mark.parametrize("threads", [1, 2])
def test_each_retry_waits_longer_while_other_runs_go_on(threads):
    calls = []

    @node(cost=1, params={"question": Each(range(4))}, retries=2, version="1", noisy=False)
    def answer(question):
        calls.append((question, time.time()))
        if question == 0 and sum(asked == 0 for asked, _ in calls) < 3:
            raise ValueError("busy")
        return question

    study = study_of([answer])
    study.enqueue({})
    assert study.optimize(threads=threads, progress=False).value == 1.5
    first, second = (later - earlier for earlier, later in pairwise(at for asked, at in calls if asked == 0))
    assert first >= 0.5 and second >= 1 and [asked for asked, _ in calls][-2:] == [0, 0]


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["def", "async def"])
def test_ctrl_c_ends_stages_that_wait_for_long_and_counts_what_they_charged(kind, project):
    wait = "time.sleep(600)" if kind == "def" else "await asyncio.sleep(600)"
    project.write(
        "main.py",
        f"""
        import asyncio, time
        from flowbo import Study, charge, node

        @node(cost=1, params={{"x": (0, 1)}})
        {kind} slow(x):
            charge(0.5)
            open(f"began-{{x}}", "w").close()
            {wait}

        Study([slow], direction="maximize", path="study").optimize(99, threads=3, progress=False)
        """,
    )
    with project.start() as process:
        wait_until(lambda: len(list(project.folder.glob("began-*"))) == 3)
        process.send_signal(signal.SIGINT)
        assert process.communicate(timeout=60)[1].endswith("KeyboardInterrupt\n")
    study = flowbo.load(project.folder / "study")
    assert (study.runs, study.spent) == ([], 1.5)
