"""What a Dask cluster has to offer, as of a moment ago."""

from __future__ import annotations

import time
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

from distributed import Client

POLL_SECONDS = 1.0


class Cluster:
    def __init__(self, client: Client) -> None:
        self._client = client
        self._polled = -float("inf")
        self._workers: dict[str, dict[str, Any]] = {}

    @property
    def workers(self) -> dict[str, dict[str, Any]]:
        """By address."""
        if time.monotonic() - self._polled >= POLL_SECONDS:
            self._workers = self._client.sync(self._client.scheduler.identity, n_workers=-1)["workers"]
            self._polled = time.monotonic()
        return self._workers

    @property
    def threads(self) -> Counter[str]:
        """By host."""
        threads: Counter[str] = Counter()
        for worker in self.workers.values():
            threads[worker["host"]] += worker["nthreads"]
        return threads

    def fits(self, needs: Iterable[Mapping[str, float]]) -> bool:
        """Whether stages with these needs can all run at once. Those that need most are placed first."""
        free = [{**worker["resources"], "": worker["nthreads"]} for worker in self.workers.values()]
        free.sort(key=len)
        for need in sorted(needs, key=lambda need: -sum(need.values())):
            wanted = {**need, "": 1}
            offer = next(
                (offer for offer in free if all(offer.get(key, 0) >= amount - 1e-9 for key, amount in wanted.items())),
                None,
            )
            if offer is None:
                return False
            offer |= {key: offer.get(key, 0) - amount for key, amount in wanted.items()}
        return True
