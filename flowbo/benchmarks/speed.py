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
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from flowbo.benchmarks.methods import run_method
from flowbo.fingerprints.digests import checksum
from flowbo.pipeline.nodes import node
from flowbo.pipeline.space import Array
from flowbo.study import Study

_LARGE_BYTES = 2_000_000_000


def decisions(seeds: int) -> list[str]:
    """CPU time for each run on Ackley, against a trial of Optuna's GPSampler."""
    (
        run_method("toy", "optuna-gp", 0, None),
        run_method("single", "optuna-gp", 0, None),
        run_method("toy", "pkgfn", 0, None),
    )
    ours, theirs = (
        [run_method("ackley", method, seed, None) for seed in range(seeds)]
        for method in ("pkgfn", "optuna-gp")
    )
    per_run = sum(result.cpu_seconds for result in ours) / sum(result.steps for result in ours)
    # Its first ten trials are random and cost nothing, so they are left out.
    per_trial = sum(result.cpu_seconds for result in theirs) / sum(result.steps - 10 for result in theirs)
    return [
        f"Ackley: {per_run:.3f} CPU s a run, against {per_trial:.3f} s a GPSampler trial: {per_run / per_trial:.2f} times."
    ]


def history(_: int) -> list[str]:
    """The time of a decision on 10 nodes and 30 parameters, as the history grows tenfold."""
    lines = []
    for returns in ("numbers", "objects"):
        study, rng, seconds = Study(_long_chain(returns), direction="maximize"), np.random.default_rng(0), []
        for size in (100, 1000):
            while len(study.runs) < size:
                study.evaluate(
                    {f"n{index}": dict(zip("abc", rng.random(3), strict=True)) for index in range(10)}
                )
            # A budget that is nearly spent keeps the initial design short, so that these are the model's choices.
            seen = len(study.decisions)
            while len(times := [item.seconds for item in study.decisions[seen:] if item.kind == "gain"]) < 5:
                study.optimize(study.spent + 30, max_runs=1, confirm=False, progress=False)
            seconds.append(float(np.mean(times[1:])))
        lines.append(
            f"Stages that return {returns}: {seconds[0]:.3f} s a decision at 100 runs, {seconds[1]:.3f} s at 1,000: {seconds[1] / seconds[0]:.1f} times."
        )
    return [*lines, f"Peak memory of the process: {_peak_bytes() / 1e9:.2f} GB."]


def bookkeeping(_: int) -> list[str]:
    """All that a run costs beside its stage and its decision, against one synced write of a small file."""
    make = node(1, {"x": (0, 1)}, name="make")(lambda x: np.full(100, x))
    with tempfile.TemporaryDirectory(dir=".") as folder:
        study = Study(
            [make, node(1, name="use")(lambda make: make[0])],
            direction="maximize",
            path=Path(folder, "study"),
            strategy="random",
        )
        study.optimize(max_runs=20, progress=False)
        seen, elapsed = len(study.decisions), _timed(lambda: study.optimize(max_runs=400, progress=False))
        per_run = (elapsed - sum(decision.seconds for decision in study.decisions[seen:])) / 400
        sync = np.median([_timed(lambda: _save(Path(folder, "peer"), np.zeros(100))) for _ in range(50)])
    return [f"Bookkeeping: {1e3 * per_run:.1f} ms a run, where one synced write takes {1e3 * sync:.1f} ms."]


def storage(_: int) -> list[str]:
    """A 2 GB array through the store, against NumPy with a sync and one hash each way."""
    array = np.random.default_rng(0).random(_LARGE_BYTES // 8)
    make = node(1, name="make", version="1")(lambda: array)
    use = node(1, name="use")(lambda make: make[0])
    rounds = []
    for _ in range(3):
        with tempfile.TemporaryDirectory(dir=".") as folder:
            file = Path(folder, "peer.npy")
            peer = (
                _timed(lambda file=file: (_save(file, array), checksum(file))),
                _timed(lambda file=file: (checksum(file), np.load(file))),
            )  # type: ignore[misc]
            file.unlink()
            study = Study([make, use], direction="maximize", path=Path(folder, "study"))
            study.enqueue({})
            Study([node(1, name="warm")(lambda: 0)], direction="maximize").optimize(1, progress=False)
            (store, store_peak), (load, load_peak) = (
                _traced(lambda study=study: study.optimize(max_runs=1, progress=False)) for _ in range(2)
            )  # type: ignore[misc]
            rounds.append((store, load, *peer, store_peak, load_peak))
    store, load, peer_store, peer_load, store_peak, load_peak = np.median(rounds, 0)
    return [
        f"Storing 2 GB: {store:.2f} s against {peer_store:.2f} s, {store / peer_store:.2f} times, with {store_peak / 1e6:.0f} MB more memory.",
        f"Loading 2 GB: {load:.2f} s against {peer_load:.2f} s, {load / peer_load:.2f} times, with {load_peak / 1e6:.0f} MB of memory.",
    ]


def status(_: int) -> list[str]:
    """`flowbo status` on 10,000 runs, against starting Python alone."""
    with tempfile.TemporaryDirectory() as folder:
        study = Study(_long_chain("numbers")[:3], direction="maximize", path=folder)
        columns = [f"n{index}{suffix}" for index in range(3) for suffix in ("", ".a", ".b", ".c")]
        study.add_results(
            [dict(zip(columns, row, strict=True)) for row in np.random.default_rng(0).random((3334, 12))]
        )
        ours, bare = (
            min(
                _timed(
                    lambda command=command: subprocess.run(
                        [sys.executable, *command], check=True, capture_output=True
                    )
                )
                for _ in range(3)
            )  # type: ignore[misc]
            for command in (["-m", "flowbo", "status", folder], ["-c", "pass"])
        )
    return [f"flowbo status on 10,000 runs: {ours:.2f} s, where Python alone starts in {bare:.2f} s."]


def _long_chain(returns: str) -> list[Callable[..., Any]]:
    def stage(index: int) -> Callable[..., Any]:
        def function(**arguments: Any) -> Any:
            before = float(arguments.pop(f"n{index - 1}", 0))
            total = 0.9 * before - sum((value - 0.1 * index) ** 2 for value in arguments.values())
            return total if returns == "numbers" or index == 9 else str(total)

        parents = [inspect.Parameter(f"n{index - 1}", inspect.Parameter.KEYWORD_ONLY)] if index else []
        function.__signature__ = inspect.Signature(
            [*parents, inspect.Parameter("x", inspect.Parameter.VAR_KEYWORD)]
        )  # type: ignore[attr-defined]
        return node(1, dict.fromkeys("abc", (0, 1)), name=f"n{index}")(function)

    return [stage(index) for index in range(10)]


def _save(file: Path, array: Array) -> None:
    with file.open("wb") as stream:
        np.save(stream, array)
        stream.flush()
        os.fsync(stream.fileno())


def _timed(action: Callable[[], object]) -> float:
    began = time.perf_counter()
    action()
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
