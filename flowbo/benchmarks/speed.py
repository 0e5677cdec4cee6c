"""Benchmarks of time and memory. Each figure stands beside a peer that is measured in the same run."""

from __future__ import annotations

import inspect
import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from flowbo.benchmarks.methods import run_method
from flowbo.commands.declaration import command
from flowbo.hashing.digests import checksum
from flowbo.pipeline.nodes import node
from flowbo.pipeline.space import Array
from flowbo.runners.checkpoints import checkpoint, resume
from flowbo.study.live import Study

_LARGE_BYTES = 2_000_000_000
_RANDOM_TRIALS = 10


def decisions(seeds: int) -> list[str]:
    """CPU time for each run, against a trial of Optuna's GPSampler that is not one of its random ones."""
    # These first calls pay for imports.
    run_method("toy", "optuna-gp-5", 0)
    run_method("toy", "pkgfn", 0)
    lines = []
    for name in ("ackley", "alpine"):
        pairs = [(run_method(name, "pkgfn", seed), run_method(name, "optuna-gp", seed)) for seed in range(seeds)]
        per_run = sum(ours.cpu_seconds for ours, _ in pairs) / sum(ours.steps for ours, _ in pairs)
        per_trial = sum(peer.cpu_seconds for _, peer in pairs) / sum(peer.steps - _RANDOM_TRIALS for _, peer in pairs)
        lines.append(
            f"{name}: {per_run:.4f} CPU s a run, against {per_trial:.4f} s a trial: {per_run / per_trial:.2f} times."
        )
    return lines


def history(_: int) -> list[str]:
    """The time of a decision on 10 nodes and 30 parameters, as the history grows tenfold."""
    lines = []
    for returns in ("numbers", "objects"):
        study, rng = Study(_long_chain(returns), direction="maximize"), np.random.default_rng(0)
        early, late = (_decision_seconds(study, runs, rng) for runs in (100, 1000))
        lines.append(
            f"Stages that return {returns}: {early:.3f} s a decision at 100 runs, {late:.3f} s at 1,000: "
            f"{late / early:.1f} times."
        )
    return [*lines, f"Peak memory of the process: {_peak_bytes() / 1e9:.2f} GB."]


def growth(_: int) -> list[str]:
    """The CPU time for a run, with its decision, in a study of 3,000 runs against one of 300."""

    def train(a: float) -> None:
        for step in range(resume()[0], 3):
            checkpoint(1 - (a - 0.6) ** 2 - 1 / (step + 1), artifact=[step])

    make = node(3, {"a": (0, 1)}, name="make")(lambda a: [a, "table"])
    use = node(1, {"a": (0, 1)}, name="use")(lambda make, a: -((make[0] - 0.3) ** 2) - (a - 0.6) ** 2)
    pipelines: dict[str, list[Any]] = {"Two stages": [make, use], "Steps": [node(3, {"a": (0, 1)}, steps=3)(train)]}
    lines = []
    for kind, nodes in pipelines.items():
        with tempfile.TemporaryDirectory() as folder:
            early, late = (_seconds_per_run(nodes, folder, runs) for runs in (300, 3000))
        lines += [
            f"{kind}, {name}: {1e3 * early[name]:.0f} ms a run at 300 runs, {1e3 * late[name]:.0f} ms at 3,000: "
            f"{late[name] / early[name]:.1f} times."
            for name in early
        ]
    return lines


def hints(_: int) -> list[str]:
    """Decisions in 30 runs of one stage with six parameters: after 50 edits, and with 10,000 hints, against none."""
    names, rng = "abcdef", np.random.default_rng(0)

    def bowl(**point: float) -> float:
        return -sum((value - 0.3) ** 2 for value in point.values())

    def study_of(version: int, **settings: Any) -> Study:
        train = node(1, dict.fromkeys(names, (0, 1)), name="train", version=str(version))(bowl)
        return Study([train], direction="maximize", **settings)

    def seconds(study: Study) -> float:
        study.optimize(30, progress=False)
        return float(np.median([decision.seconds for decision in study.decisions if decision.kind == "gain"]))

    rows = [dict(zip(names, point, strict=True)) for point in rng.random((10_000, len(names))).tolist()]
    results = [row | {"train": bowl(**row)} for row in rows]
    with tempfile.TemporaryDirectory() as folder:
        for version in range(50):
            study_of(version, path=folder).add_results(results[30 * version : 30 * version + 30])
        cold, edited = seconds(study_of(0)), seconds(study_of(50, path=folder))
    hinted = seconds(study_of(0, learn_from=results))
    return [
        f"{name}: {taken:.3f} s a decision, against {cold:.3f} s with no hints: {taken / cold:.1f} times."
        for name, taken in (("After 50 edits", edited), ("With 10,000 hints", hinted))
    ]


def bookkeeping(_: int) -> list[str]:
    """All that a run costs beside its stage and its decision, against one synced write of a small file."""
    make = node(1, {"x": (0, 1)}, name="make")(lambda x: np.full(100, x))
    use = node(1, name="use")(lambda make: make[0])
    with tempfile.TemporaryDirectory(dir=".") as folder:
        study = Study([make, use], direction="maximize", path=Path(folder, "study"), strategy="random")
        study.optimize(max_runs=20, progress=False)
        seen, elapsed = len(study.decisions), _timed(study.optimize, max_runs=400, progress=False)
        per_run = (elapsed - sum(decision.seconds for decision in study.decisions[seen:])) / 400
        sync = np.median([_timed(_save, Path(folder, "peer"), np.zeros(100)) for _ in range(50)])
    return [f"Bookkeeping: {1e3 * per_run:.1f} ms a run, where one synced write takes {1e3 * sync:.1f} ms."]


def storage(_: int) -> list[str]:
    """A 2 GB array through the store, against NumPy with a sync and one hash each way."""
    array = np.random.default_rng(0).random(_LARGE_BYTES // 8)
    Study([node(1, name="warm")(lambda: 0)], direction="maximize").optimize(1, progress=False)
    rounds = [_storage_round(array) for _ in range(3)]
    return [
        f"{action} 2 GB: {ours:.2f} s against {peer:.2f} s, {ours / peer:.2f} times. It allocated {peak / 1e6:.0f} MB."
        for action, (peer, ours, peak) in zip(("Storing", "Loading"), np.median(rounds, 0), strict=True)
    ]


def status(_: int) -> list[str]:
    """`flowbo status` on 10,000 runs, against starting Python alone."""
    with tempfile.TemporaryDirectory() as folder:
        study = Study(_long_chain("numbers")[:3], direction="maximize", path=folder)
        columns = [f"n{index}{suffix}" for index in range(3) for suffix in ("", ".a", ".b", ".c")]
        study.add_results([dict(zip(columns, row, strict=True)) for row in np.random.default_rng(0).random((3334, 12))])
        run = partial(subprocess.run, check=True, capture_output=True)
        ours, bare = (
            min(_timed(run, [sys.executable, *command]) for _ in range(3))
            for command in (["-m", "flowbo", "status", folder], ["-c", "pass"])
        )
    return [f"flowbo status on 10,000 runs: {ours:.2f} s, where Python alone starts in {bare:.2f} s."]


def commands(seeds: int) -> list[str]:
    """The time for a run of a command in a project of 1,000 files, against starting the same program directly."""
    line, runs = "echo 'score: {x}' > metrics.yaml", 20 * seeds
    with tempfile.TemporaryDirectory(dir=".") as folder:
        for number in range(1000):
            (file := Path(folder, f"part-{number % 20}", f"{number}.txt")).parent.mkdir(exist_ok=True)
            file.write_text("text" * 250)
        stage = command(line, name="echo", cost=1, params={"x": (0, 1)}, deps=".", metrics="metrics.yaml", root=folder)
        study = Study([stage], direction="maximize", objective="echo.score", strategy="random")
        first = _timed(study.optimize, max_runs=2, progress=False)
        ours = _timed(study.optimize, max_runs=runs, progress=False) / runs
        bare = np.mean([_timed(subprocess.run, line, shell=True, cwd=folder) for _ in range(runs)])
    return [f"A command: {1e3 * ours:.0f} ms a run, against {1e3 * bare:.1f} ms directly. The first two: {first:.2f} s"]


def curves(seeds: int) -> list[str]:
    """A decision with a curve of 100 numbers against a GPSampler trial, and the memory with 100,000 numbers."""
    run_method("toy", "optuna-gp-5", 0)  # This pays for imports.
    lines = []
    for name in ("spill", "seir"):
        ours = np.mean([run_method(name, "pkgfn", seed).median_decision_seconds or 0 for seed in range(seeds)])
        trials = [run_method(name, "optuna-gp", seed) for seed in range(seeds)]
        theirs = sum(item.wall_seconds for item in trials) / sum(item.steps - _RANDOM_TRIALS for item in trials)
        lines.append(f"{name}: {ours:.3f} s a decision, {theirs:.3f} s a GPSampler trial, ratio {ours / theirs:.1f}")
    large = run_method("plume-large", "pkgfn", 0)
    seconds, misfit = large.median_decision_seconds, -large.curve[-1][1]
    return [*lines, f"plume-large: {seconds:.1f} s a decision, misfit {misfit:.3g}, peak {_peak_bytes() / 1e9:.2f} GB"]


def _decision_seconds(study: Study, runs: int, rng: np.random.Generator) -> float:
    """The mean of five of the model's own decisions, once the study has this many runs and has been fitted."""
    while len(study.runs) < runs:
        study.evaluate({f"n{index}": dict(zip("abc", rng.random(3), strict=True)) for index in range(10)})
    seen = len(study.decisions)
    while len(times := [decision.seconds for decision in study.decisions[seen:] if decision.kind == "gain"]) < 6:
        study.optimize(study.spent + 30, max_runs=1, confirm=False, progress=False)
    return float(np.mean(times[1:]))


def _seconds_per_run(nodes: list[Any], folder: str, runs: int) -> dict[str, float]:
    """By strategy, once the study in the folder has grown to so many runs."""
    seconds = {}
    for strategy in ("random", "pkgfn"):
        study = Study(nodes, direction="maximize", path=folder, strategy=strategy)
        study.optimize(max_runs=max(runs - len(study.runs), 5), progress=False)
        began = time.process_time()
        study.optimize(max_runs=40, progress=False)
        seconds[strategy] = (time.process_time() - began) / 40
    return seconds


def _storage_round(array: Array) -> list[tuple[float, float, int]]:
    """For storing and for loading: NumPy's seconds, our seconds, and the most bytes that we allocated."""
    make = node(1, name="make", version="1")(lambda: array)
    use = node(1, name="use")(lambda make: make[0])
    with tempfile.TemporaryDirectory(dir=".") as folder:
        file = Path(folder, "peer.npy")
        peers = [_timed(_save, file, array) + _timed(checksum, file), _timed(checksum, file) + _timed(np.load, file)]
        file.unlink()
        study = Study([make, use], direction="maximize", path=Path(folder, "study"))
        study.enqueue({})
        return [(peer, *_traced(partial(study.optimize, max_runs=1, progress=False))) for peer in peers]


def _long_chain(returns: str) -> list[Callable[..., Any]]:
    def stage(index: int) -> Callable[..., Any]:
        def function(**arguments: Any) -> Any:
            before = float(arguments.pop(f"n{index - 1}", 0))
            total = 0.9 * before - sum((value - 0.1 * index) ** 2 for value in arguments.values())
            return total if returns == "numbers" or index == 9 else str(total)

        names = [f"n{index - 1}", *"abc"] if index else "abc"
        signature = inspect.Signature([inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY) for name in names])
        function.__signature__ = signature  # type: ignore[attr-defined]
        return node(1, dict.fromkeys("abc", (0, 1)), name=f"n{index}")(function)

    return [stage(index) for index in range(10)]


def _save(file: Path, array: Array) -> None:
    with file.open("wb") as stream:
        np.save(stream, array)
        stream.flush()
        os.fsync(stream.fileno())


def _timed(action: Callable[..., object], *arguments: Any, **keywords: Any) -> float:
    began = time.perf_counter()
    action(*arguments, **keywords)
    return time.perf_counter() - began


def _traced(action: Callable[[], object]) -> tuple[float, int]:
    tracemalloc.start()
    try:
        return _timed(action), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def _peak_bytes() -> int:
    if sys.platform == "win32":
        return int(psutil.Process().memory_info().peak_wset)
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
