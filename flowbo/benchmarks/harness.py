"""Runs seeds in parallel, keeps each result as it comes, and skips those that are already there."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from concurrent.futures import as_completed
from pathlib import Path

from loky import ProcessPoolExecutor
from rich.console import Console
from rich.progress import Progress

from flowbo.benchmarks.methods import run_method, suits
from flowbo.benchmarks.problems import PROBLEMS, Data, Unavailable
from flowbo.benchmarks.results import result_file

ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


def run_all(problems: Sequence[str], methods: Sequence[str], seeds: range, jobs: int, folder: Path, data: Data) -> int:
    """Returns how many failed."""
    console = Console(stderr=True, markup=False, highlight=False, soft_wrap=True)
    possible = {name: _possible(name, methods, data, console) for name in problems}
    trials = [(name, method, seed) for seed in seeds for name in problems for method in possible[name]]
    waiting = [trial for trial in trials if not result_file(folder, *trial).exists()]
    console.print(f"{len(trials) - len(waiting)} of {len(trials)} results are already in {folder}.")
    failures = 0
    pool = ProcessPoolExecutor(jobs, env=ONE_THREAD, initializer=ignore_edits)
    try:
        futures = {pool.submit(run_method, *trial, data): trial for trial in waiting}
        with Progress(console=console, disable=not console.is_terminal) as progress:
            for future in progress.track(as_completed(futures), len(futures), description="Benchmarks"):
                name, method, seed = futures[future]
                if error := future.exception():
                    failures += 1
                    console.print(f"{name} {method} seed {seed} failed: {error!r} {error.__cause__ or ''}")
                    continue
                result = future.result()
                result.save(result_file(folder, name, method, seed))
                score = result.score_at(PROBLEMS[name].budget)
                console.print(f"{name} {method} seed {seed}: {score:.4g} in {result.wall_seconds:.1f} s")
    finally:
        pool.shutdown(kill_workers=True)
    return failures


def ignore_edits() -> None:
    """Some problems edit their pipelines on purpose."""
    logging.getLogger("flowbo.session").setLevel(logging.ERROR)


def _possible(name: str, methods: Sequence[str], data: Data, console: Console) -> list[str]:
    """The methods that can run on a problem, which is none if its data is absent."""
    try:
        instance = PROBLEMS[name].instance(0, data)
    except Unavailable as reason:
        console.print(f"Skipping {name}: {reason}")
        return []
    return [method for method in methods if suits(method, PROBLEMS[name], instance)]
