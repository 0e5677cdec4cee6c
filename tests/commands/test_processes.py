"""No process of a command outlives its run, wherever it runs and however it ends."""

import contextlib
import signal

import pytest
from clusters import Cluster
from support import is_gone, study_of, wait_until

import flowbo
from flowbo import Int, command

# One child ignores signals, one leaves the process group, and one is orphaned.
STUBBORN = """
echo $$ >> "$PIDS"
(trap '' TERM INT HUP; exec sleep 600) & echo $! >> "$PIDS"
setsid sleep 600 & echo $! >> "$PIDS"
(setsid sleep 600 & echo $! >> "$PIDS")
"""
MAIN = """
import sys
from flowbo import Study, command

stage = command("sh stubborn.sh; sleep 600", name="wait", cost=1, metrics="m.json")
if __name__ == "__main__":
    Study([stage], direction="minimize", objective="wait.n", path="study").optimize(workers=int(sys.argv[1]))
"""


@pytest.fixture
def pids(project, tmp_path, monkeypatch):
    project.write("stubborn.sh", STUBBORN)
    (file := tmp_path / "pids").touch()
    monkeypatch.setenv("PIDS", str(file))
    return lambda: found if len(found := list(map(int, file.read_text().split()))) == 4 else None


@pytest.mark.parametrize("workers", [1, 2])
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_a_signal_to_the_study_ends_them_all(project, pids, number, workers):
    project.write("main.py", MAIN)
    with project.start("main.py", workers) as process:
        wait_until(pids)
        process.send_signal(number)
        process.wait(60)
    wait_until(lambda: all(map(is_gone, pids())), 30)
    assert flowbo.load(project.folder / "study").runs == []


@pytest.mark.parametrize(("rest", "status"), [("sleep 600", "timeout"), ("echo 'n: 1' > m.yaml", "ok")])
def test_a_timeout_or_the_commands_own_end_ends_them_all(project, pids, rest, status):
    stage = command(f"sh stubborn.sh; {rest}", name="wait", cost=1, timeout=3, metrics="m.yaml", root=project.folder)
    study = study_of([stage], objective="wait.n")
    study.optimize(max_runs=1, progress=False)
    assert [run.status for run in study.runs] == [status]
    wait_until(lambda: all(map(is_gone, pids())), 30)


@pytest.mark.parametrize("place", ["workers", "dask"])
def test_runs_with_the_same_file_names_go_side_by_side(project, tmp_path, place):
    (met := tmp_path / "met").mkdir()
    meet = f"echo {{n}} > out; touch {met}/{{n}}; until test $(ls {met} | wc -l) -gt 1; do sleep 0.05; done"
    common = {"cost": 1, "root": project.folder, "timeout": 100, "noisy": False}
    first = command(meet, name="first", params={"n": Int(1, 4)}, outs="out", **common)
    second = command('echo "n: $(cat out)" > m.yaml', name="second", deps="out", metrics="m.yaml", **common)
    study = study_of([first, second], objective="second.n")
    with contextlib.ExitStack() as stack:
        cluster = stack.enter_context(contextlib.closing(Cluster(tmp_path))) if place == "dask" else None
        for _ in range(2 * bool(cluster)):
            cluster.add_worker()
        study.optimize(workers=2, executor=cluster and cluster.client, progress=False)
    pairs = [(run.params["first"]["n"], run.metrics["n"]) for run in study.runs if run.node == "second"]
    assert sorted(pairs) == [(n, n) for n in range(1, 5)]
    assert (study.best.folder("first") / "out").read_text() == "4\n"
