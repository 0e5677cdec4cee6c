"""Learning curves that a real script prints, and the time that following a script adds to its epochs."""

from __future__ import annotations

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from flowbo.benchmarks.problems import Instance, Problem
from flowbo.benchmarks.results import Attempt
from flowbo.commands.declaration import command
from flowbo.study.live import Study

# By method, the words with which a paused script goes on.
SCRIPTS = {"pkgfn-script": "--resume", "pkgfn-script-restart": None}
_LOG = r"epoch (?P<step>\d+) best=(?P<best>\S+)"
# It replays the curve of the nearest setting in a table, and prints its best epoch so far before it saves.
_REPLAY = """
import json, math, os, sys, time
table = json.load(open("table.json"))
setting = [float(word) for word in sys.argv[2::2]]
_, curve = min(zip(table["points"], table["curves"]), key=lambda row: math.dist(row[0], setting))
done = int(open("model").read()) if "--resume" in sys.argv else 0
for epoch in range(done + 1, len(curve) + 1):
    time.sleep(0.01)
    until = time.process_time() + table["work"]  # A sleep would run on while the script is held.
    while time.process_time() < until:
        pass
    with open(os.environ["FLOWBO_TALLY"], "a") as tally:
        print(time.monotonic(), file=tally)
    print(f"epoch {epoch} best={max(curve[:epoch])!r}")
    with open("model", "w") as model:
        print(epoch, file=model)
"""


def run_script(problem: Problem, instance: Instance, method: str, seed: int) -> Attempt:
    """The score is that of the best finished training. `runs` has the epochs that the script really took."""
    assert instance.table is not None
    train = instance.pipeline.nodes[instance.pipeline.objective]
    with tempfile.TemporaryDirectory() as name:
        line, tally = _project(Path(name), *instance.table, work=0)
        script = command(
            line, name=train.name, cost=train.declared.cost, steps=train.declared.steps, params=train.declared.params,
            outs="model", log=_LOG, resume=SCRIPTS[method], noisy=False, root=Path(name, "project"),
        )  # fmt: skip
        study = Study([script], direction="maximize", objective=f"{train.name}.best", seed=seed)
        cpu, wall = time.process_time(), time.perf_counter()
        study.optimize(problem.budget, progress=False)
        cpu, wall, epochs = time.process_time() - cpu, time.perf_counter() - wall, len(tally.read_text().split())
    return Attempt([(problem.budget, instance.score(study.best.value))], len(study.runs), cpu, wall, {"epochs": epochs})


def epochs(seeds: int) -> list[str]:
    """The time from one epoch of a script to the next, under flowbo and by hand, where it is not paused."""
    count = 20 * seeds
    with tempfile.TemporaryDirectory(dir=".") as name:
        line, tally = _project(Path(name).absolute(), np.zeros((1, 1)), np.zeros((1, count)), work=0.5)
        script = command(
            line, name="train", cost=1, steps=count, params={"x": [0]}, outs="model", log=_LOG, resume="--resume",
            root=Path(name, "project"),
        )  # fmt: skip
        Study([script], direction="maximize", objective="train.best").evaluate({"train": {"x": 0}})
        subprocess.run(line.format(flags="--x 0"), shell=True, cwd=Path(name, "project"), capture_output=True)
        times = np.diff(np.loadtxt(tally).reshape(2, count))
    (ours, bare), added = times.mean(1), times[0].max() - np.median(times[1])
    return [f"An epoch: {ours:.4f} s, against {bare:.4f} s by hand. The slowest took {added:.3f} s longer"]


def _project(folder: Path, points: np.ndarray, curves: np.ndarray, work: float) -> tuple[str, Path]:
    """Write a script whose epochs take `work` seconds of CPU. Returns its line, and the file that has their times."""
    (project := folder / "project").mkdir()
    (project / "train.py").write_text(_REPLAY)
    table = {"points": points.tolist(), "curves": curves.tolist(), "work": work}
    (project / "table.json").write_text(json.dumps(table))
    return f"FLOWBO_TALLY={folder}/tally {sys.executable} -S train.py {{flags}}", folder / "tally"
