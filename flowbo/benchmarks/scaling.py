"""How much sooner workers finish a budget. The stages sleep, so a machine with few cores can show it."""

from __future__ import annotations

import time
from contextlib import ExitStack
from typing import Any

import numpy as np

from flowbo.benchmarks.methods import sleeping_nodes
from flowbo.benchmarks.problems import PROBLEMS
from flowbo.model.isolation import load_libraries
from flowbo.study.live import Study


def speed_up(workers: int, budget: float, seed: int, *, on_dask: bool) -> str:
    """Chain, with a second of sleep for each unit of cost. One worker needs at least the seconds that are spent."""
    study = Study(sleeping_nodes(PROBLEMS["chain"].instance(seed), 1.0), direction="maximize", seed=seed)
    load_libraries()
    with ExitStack() as stack:
        where: dict[str, Any] = {"workers": workers}
        if on_dask:
            from distributed import Client, LocalCluster

            cluster = LocalCluster(
                n_workers=1, threads_per_worker=workers, host="127.0.0.1", dashboard_address="127.0.0.1:0"
            )
            where = {"executor": stack.enter_context(Client(stack.enter_context(cluster)))}
        began = time.perf_counter()
        best = study.optimize(budget, progress=False, **where)
        elapsed = time.perf_counter() - began
    decision = np.mean([decision.seconds for decision in study.decisions])
    return (
        f"{workers} {'Dask threads' if on_dask else 'workers'}: spent {study.spent:g} in {elapsed:.1f} s, "
        f"{study.spent / elapsed:.2f} times sooner than its stages take in a row. "
        f"Best {best.value if best else None:.3f}, {decision:.3f} s a decision."
    )
