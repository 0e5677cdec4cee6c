"""Benchmarks of studies with thousands of quick runs: the study's own time, how many are in flight, and growth."""

from __future__ import annotations

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

from flowbo.benchmarks.peers import Peer, optuna_study
from flowbo.pipeline.nodes import node
from flowbo.pipeline.parameters import Each
from flowbo.runners.charges import charge
from flowbo.study.live import Study

_CALL_SECONDS, _THREADS = 0.5, 64
# Each is measured in a process of its own, with its peak memory.
_READERS = {
    "opening": "from flowbo.benchmarks.many_runs import quiz; quiz(folder).best",
    "status": "from flowbo.cli import main; main(['status', folder])",
    "the report": "import flowbo; flowbo.load(folder).report(folder + '.html')",
}
_MEASURING = """
import json, resource, sys, time
folder, began = sys.argv[1], time.perf_counter()
{}
print(json.dumps([time.perf_counter() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6]))
"""


def quiz(folder: str | Path, seconds: float = 0.0) -> Study:
    """A study of 1,000 questions, each of which takes so many seconds."""

    def answer(question: int, x: float, y: float, model: str) -> float:
        time.sleep(seconds)
        charge(0.001 * (1 + x))
        chance = 0.8 - (x - 0.3) ** 2 - (y - 0.6) ** 2 - 0.1 * (model != "b")
        return float((7919 * question + int(1e4 * x)) % 100 < 100 * chance)

    params: dict[str, Any] = {"question": Each(range(1000)), "x": (0, 1), "y": (0, 1), "model": ["a", "b", "c"]}
    return Study([node(0.001, params, version="1")(answer)], direction="maximize", path=folder)


def quick_runs(_: int) -> list[str]:
    """The CPU time for a run with its share of the decisions, against a trial of Optuna's random sampler on SQLite."""
    import optuna

    def trial(trial: Any) -> float:
        trial.suggest_categorical("model", ["a", "b", "c"])
        return float(trial.suggest_float("x", 0, 1) + trial.suggest_float("y", 0, 1))

    optuna_study(Peer("TPESampler"), 0)  # This pays for imports.
    with tempfile.TemporaryDirectory(dir=".") as folder:
        peer = optuna.create_study(storage=f"sqlite:///{folder}/peer.db", sampler=optuna.samplers.RandomSampler())
        began = time.process_time()
        peer.optimize(trial, 500)
        theirs, study = (time.process_time() - began) / 500, quiz(Path(folder, "study"))
        began = time.process_time()
        study.optimize(5, progress=False)
        ours = (time.process_time() - began) / len(study.runs)
    return [f"{1e3 * ours:.1f} ms of CPU a run, against {1e3 * theirs:.1f} ms a trial: {ours / theirs:.2f} times."]


def in_flight(_: int) -> list[str]:
    """How many calls are under way on average, from the start of the first to the end of the last."""
    with tempfile.TemporaryDirectory(dir=".") as folder:
        study = quiz(folder, _CALL_SECONDS)
        study.optimize(5, threads=_THREADS, progress=False)
        runs = study._session.history.records
    span = max(run.finished for run in runs) - min(run.started or 0 for run in runs)
    return [f"{len(runs) * _CALL_SECONDS / span:.1f} of {_THREADS} calls in flight, over {len(runs):,} runs."]


def many_runs(_: int) -> list[str]:
    """The time for a run, and the time and memory to read a study, at 100,000 runs against 10,000."""
    found = []
    with tempfile.TemporaryDirectory(dir=".") as folder:
        study = quiz(path := str(Path(folder, "study")))
        for runs in (10_000, 100_000):
            study.optimize(max_runs=runs - 5000 - len(study.runs), progress=False)
            began = time.perf_counter()
            study.optimize(max_runs=5000, progress=False)
            found.append({"a run": [(time.perf_counter() - began) / 5000, 0.0]})
            for name, line in _READERS.items():
                command = [sys.executable, "-c", _MEASURING.format(line), path]
                printed = subprocess.run(command, check=True, capture_output=True, text=True).stdout
                found[-1][name] = json.loads(printed.splitlines()[-1])
    return [
        f"{name.capitalize()}: {few:.3g} s at 10,000 runs, {many:.3g} s at 100,000: {many / few:.1f} times."
        + f" Peak memory {memory:.2f} GB." * bool(memory)
        for (name, (few, _)), (many, memory) in zip(found[0].items(), found[1].values(), strict=True)
    ]
