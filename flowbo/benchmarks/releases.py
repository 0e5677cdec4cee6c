"""What following a run's surroundings costs, against another checkout of flowbo that is measured in the same run.

This file is also the script that each checkout runs, so it uses only the public API.
"""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from statistics import median

import flowbo

_RUNS = 20


def against(checkout: Path, rounds: int) -> list[str]:
    """A line for each task, with its median seconds here and in the `checkout`. The two take turns."""
    trees, lines = [Path(flowbo.__file__).parent.parent, checkout.absolute()], []
    for task in _TASKS:
        with tempfile.TemporaryDirectory() as ours, tempfile.TemporaryDirectory() as theirs:
            places = list(zip(trees, (ours, theirs), strict=True))
            # The first round makes the study and its files.
            _, *pairs = ([_seconds(task, tree, folder) for tree, folder in places] for _ in range(rounds + 1))
        here, there = map(median, zip(*pairs, strict=True))
        lines.append(f"{_TASKS[task].__doc__} {here:.3f} s against {there:.3f} s: {here / there:.2f} times.")
    return lines


def _seconds(task: str, tree: Path, folder: str) -> float:
    script = Path(folder, "task.py")
    script.write_text(Path(__file__).read_text())
    variables = os.environ | {"PYTHONPATH": str(tree), "OMP_NUM_THREADS": "1"}
    return float(subprocess.check_output([sys.executable, script, task], cwd=folder, env=variables))


def _make(size: float) -> list[object]:
    return [size, "rows"]


def _use(make: list[float], rate: float) -> float:
    return make[0] * rate


def _opening() -> float:
    """Opening a study of 5,000 runs:"""
    nodes: list[Callable[..., object]] = [
        flowbo.node(1, {"size": (0, 1)}, name="make")(_make),
        flowbo.node(1, {"rate": (0, 1)}, name="use")(_use),
    ]
    build = flowbo.Study
    began = time.process_time()
    study = build(nodes, direction="maximize", path="study", strategy="random")
    count = len(study.runs)
    seconds = time.process_time() - began
    if count < 5000:
        study.optimize(max_runs=5000, progress=False)
    return seconds


def _total(x: float) -> float:
    return x + sum(len(file.read_text()) for file in Path("data").glob("*/*.txt"))


def _reading() -> float:
    """A run that reads 1,000 files:"""
    _write_files(1000)
    return _seconds_per_run(flowbo.node(1, {"x": (0, 1)}, name="read")(_total), "read")


def _command() -> float:
    """A trivial command in a project of 10,000 files:"""
    _write_files(10_000)
    line = "echo 'score: {x}' > metrics.yaml"
    stage = flowbo.command(line, name="echo", cost=1, params={"x": (0, 1)}, metrics="metrics.yaml")
    return _seconds_per_run(stage, "echo.score")


def _write_files(count: int) -> None:
    for number in range(0 if Path("data").exists() else count):
        (file := Path("data", f"part-{number % 20}", f"{number}.txt")).parent.mkdir(parents=True, exist_ok=True)
        file.write_text("text" * 250)


def _seconds_per_run(stage: Callable[..., object], objective: str) -> float:
    """The elapsed time of a call of `optimize`, with all that it does at its start and its end, over its runs."""
    study = flowbo.Study([stage], direction="maximize", objective=objective, path="study", strategy="random")
    study.optimize(max_runs=1, progress=False)  # This pays for imports.
    began = time.perf_counter()
    study.optimize(max_runs=_RUNS, progress=False)
    return (time.perf_counter() - began) / _RUNS


_TASKS = {"opening": _opening, "reading": _reading, "command": _command}

if __name__ == "__main__":
    print(_TASKS[sys.argv[1]]())
