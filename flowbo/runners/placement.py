"""Where the user wants stages to run."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Integral
from typing import Any

from flowbo.errors import UsageError


@dataclass(frozen=True)
class Placement:
    """The arguments of `optimize`. If it is `known_only`, every other stage is run by someone else."""

    workers: int = 1
    executor: Any = None
    gpus: tuple[int | str, ...] | None = None
    known_only: bool = False

    @classmethod
    def checked(cls, workers: Any, executor: Any, gpus: Any) -> Placement:
        if isinstance(workers, bool) or not isinstance(workers, int) or not 1 <= workers <= 1024:
            raise UsageError(f"workers must be a whole number from 1 to 1024, not {workers!r}.")
        if executor is not None and not (hasattr(executor, "scheduler_info") and hasattr(executor, "scatter")):
            raise UsageError(
                f"executor must be a Dask Client, not a {type(executor).__name__}. For local processes use workers=."
            )
        if gpus is None:
            return cls(workers, executor)
        entries = tuple(gpus) if isinstance(gpus, Iterable) and not isinstance(gpus, str) else ()
        if not entries or not all(isinstance(entry, Integral | str) and type(entry) is not bool for entry in entries):
            raise UsageError(f"gpus must be a list of entries for CUDA_VISIBLE_DEVICES, such as [0, 1], not {gpus!r}.")
        if executor is not None:
            raise UsageError("gpus= is for local workers. On Dask, give each worker its GPU, and use resources=.")
        return cls(workers, None, entries)

    @property
    def has_workers(self) -> bool:
        return self.workers > 1 or self.executor is not None or self.gpus is not None
