"""Runs stages on the user's Dask cluster. Only this process touches the study's folder."""

from __future__ import annotations

import contextlib
import logging
import pickle
import threading
import time
import uuid
from collections import Counter
from collections.abc import Iterable, Mapping
from concurrent.futures import CancelledError
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from distributed import Client, Event, KilledWorker

from flowbo.errors import PipelineError, StageError, refuse
from flowbo.hashing.digests import path_digest
from flowbo.runners.dask import worker as dask_worker
from flowbo.runners.dask.worker import Order, Reply
from flowbo.runners.protocol import Task, TaskEnd
from flowbo.runners.shipping import Shipment
from flowbo.storage.archives import settle, to_archive, unpacked
from flowbo.storage.bills import bill_file

logger = logging.getLogger(__name__)

_MOST_DISPATCHES = 20
POLL_SECONDS = 1.0


@dataclass(eq=False)
class _Submission:
    """A task, or a check of a stage, on its way. It is sent again until a worker has all that it needs.

    It must run on `home`, if it has one. `seen` has where it was found running, and the first and last time.
    """

    node: str
    task: Task | None
    future: Any = None
    dispatches: int = 0
    sent: dict[str, Any] = field(default_factory=dict)
    home: str | None = None
    seen: tuple[str, float, float] | None = None


class DaskRunner:
    """Workers keep outputs and inputs on their own disk, and ask only for those that they lack.

    With more than one of `workers`, so many tasks are kept submitted, whatever the cluster has. `held` has the address
    of the worker on which each held task's stage waits.
    """

    def __init__(
        self,
        shipments: Mapping[str, Shipment],
        resources: Mapping[str, Mapping[str, float]],
        client: Client,
        workers: int,
        cache_limit: int | None,
    ) -> None:
        self._shipments, self._resources, self._client = shipments, resources, client
        self._cluster, self._demand, self._cache_limit = Cluster(client), workers if workers > 1 else None, cache_limit
        self._session = uuid.uuid4().hex
        self._submissions: list[_Submission] = []
        self.held: dict[str, str] = {}
        self._news = threading.Event()
        self._looked = time.monotonic()
        self._unserved: set[str] = set()
        try:
            self._check()
        except BaseException:
            self.close()
            raise

    @property
    def slots(self) -> int:
        """At least one, so that a cluster that scales up on demand sees some."""
        return self._demand or max(self._cluster.threads.total(), 1)

    def has_room_for(self, node: str, runs: int) -> bool:
        needs, nodes = self._resources[node], [submission.node for submission in self._submissions]
        if self._demand or not needs:
            return True
        if not self._cluster.fits([needs]):
            return nodes.count(node) + runs <= 1
        return self._cluster.fits(
            [*[needs] * runs, *[self._resources[other] for other in nodes if self._resources[other]]]
        )

    def withdraw(self) -> list[TaskEnd]:
        waiting = [
            submission for submission in self._submissions if not submission.seen and not self._is_claimed(submission)
        ]
        self._client.cancel([submission.future for submission in waiting])
        self._submissions = [submission for submission in self._submissions if submission not in waiting]
        return [TaskEnd(submission.task.name, "released") for submission in waiting if submission.task]

    def submit(self, task: Task) -> None:
        is_full = len(self._submissions) + len(self.held) >= self.slots
        address = self.held.pop(task.continues or (next(iter(self.held), "") if is_full else ""), None)
        self._submissions.append(self._dispatch(_Submission(task.node, task), address))

    def pause(self) -> list[str]:
        held, self.held = self.held, {}
        replies = self._client.run(dask_worker.pause, self._session, on_error="ignore") if held else {}
        return [misuse for misuses in replies.values() for misuse in misuses]

    def wait(self, timeout: float | None = None) -> list[TaskEnd]:
        # Returning now and then lets the study use workers that have joined since.
        ended = self._collect(POLL_SECONDS if timeout is None else min(timeout, POLL_SECONDS))
        return [self._receive(submission, reply) for submission, reply in ended]

    def close(self) -> None:
        with contextlib.suppress(Exception):  # The cluster may be gone already.
            self._client.cancel([submission.future for submission in self._submissions])
            self._client.run(dask_worker.release, self._session, on_error="ignore")
            for submission in self._submissions:
                if submission.task:
                    Event(dask_worker.claim_name(submission.task.name), self._client).clear()
        self._submissions.clear()

    def _check(self) -> None:
        """Have a worker check that each stage loads there.

        A stage for which there is no worker yet is checked by the one that first gets it.
        """
        served = [node for node, needs in self._resources.items() if self._cluster.fits([needs])]
        refuse(
            [
                f"{node}() needs the resources {dict(needs)}, which no Dask worker has. Start one with --resources and "
                "wait until it has joined, or give workers= to wait for it."
                for node, needs in self._resources.items()
                if node not in served and self._cluster.workers and not self._demand
            ]
        )
        self._submissions = [self._dispatch(_Submission(node, None)) for node in served]
        problems: list[str] = []
        while any(self._cluster.fits([self._resources[item.node]]) for item in self._submissions):
            problems += [reply.problem for _, reply in self._collect(POLL_SECONDS) if reply.problem]
        self.withdraw()
        refuse(sorted(set(problems)))

    def _dispatch(self, submission: _Submission, address: str | None = None) -> _Submission:
        submission.dispatches += 1
        if submission.dispatches > _MOST_DISPATCHES:
            raise StageError(f"The Dask cluster keeps losing {submission.node}() before it starts. Check its workers.")
        resources = dict(self._resources[submission.node])
        # Letting other workers take a task would also waive its resources. What was sent draws it to its worker anyway.
        submission.home = address if resources and submission.task and submission.task.continues else None
        is_wish = address is not None and not resources
        shipment, threads = self._shipments[submission.node], self._cluster.threads
        submission.future = self._client.submit(
            dask_worker.work,
            pickle.dumps(
                Order(self._session, shipment, submission.task, self._cache_limit, threads)
            ),  # Or Dask unpacks it.
            submission.sent,
            key=f"flowbo-{uuid.uuid4().hex}",
            pure=False,
            retries=0,
            resources=resources or None,
            workers=[address] if is_wish or submission.home else None,
            allow_other_workers=is_wish,
        )
        submission.future.add_done_callback(lambda _: self._news.set())
        return submission

    def _collect(self, timeout: float) -> list[tuple[_Submission, Reply]]:
        deadline, ended = time.monotonic() + timeout, []
        if timeout and time.monotonic() - self._looked >= POLL_SECONDS:
            self._look()
        while True:
            self._news.clear()
            for submission in [submission for submission in self._submissions if submission.future.done()]:
                reply = self._reply(submission)
                if reply is None or reply.lacking:
                    self._send_again(submission, reply)
                else:
                    self._submissions.remove(submission)
                    submission.future.release()
                    ended.append((submission, reply))
            if ended or not self._submissions or not self._news.wait(max(deadline - time.monotonic(), 0)):
                return ended

    def _look(self) -> None:
        """Note which tasks are running, free those that wait for a worker that has gone, and say what has no worker."""
        earlier, self._looked = self._looked, time.monotonic()
        places = {key: address for address, keys in self._client.processing().items() for key in keys}
        for submission in self._submissions:
            address, seen = places.get(submission.future.key), submission.seen
            if address and (address == seen[0] if seen else self._is_claimed(submission)):
                submission.seen = address, seen[1] if seen else earlier, self._looked
            if submission.home and submission.home not in self._cluster.workers:
                submission.future.cancel()
        unserved = {item.node for item in self._submissions if not self._cluster.fits([self._resources[item.node]])}
        for node in sorted(unserved - self._unserved):
            needs = f" with {dict(self._resources[node])}" if self._resources[node] else ""
            logger.warning("Waiting for a Dask worker%s to run %s.", needs, node)
        self._unserved = unserved

    def _is_claimed(self, submission: _Submission) -> bool:
        return bool(submission.task and Event(dask_worker.claim_name(submission.task.name), self._client).is_set())

    def _reply(self, submission: _Submission) -> Reply | None:
        """A submission's reply, or None if it was lost before its stage started, which costs nothing."""
        try:
            reply: Reply = submission.future.result()
        except (KilledWorker, CancelledError):
            is_started = submission.task is not None and self._is_claimed(submission)
            return Reply("", outcome=TaskEnd(submission.task.name, "lost")) if submission.task and is_started else None
        except ImportError as error:
            raise PipelineError(
                f"A Dask worker cannot run {submission.node}() ({error}). Install flowbo there."
            ) from error
        return reply

    def _send_again(self, submission: _Submission, reply: Reply | None) -> None:
        submission.future.release()
        submission.sent = {}
        if reply is None:
            self._dispatch(submission)
            return
        outputs = submission.task.places if submission.task else ()
        places = {dask_worker.name_of(item): item for item in (*self._shipments[submission.node].places, *outputs)}
        for name in reply.lacking:
            label = f"{reply.address} {name}"
            under_way = [other.sent for other in self._submissions if label in other.sent]
            if under_way:
                submission.sent[label] = under_way[0][label]
                continue
            data = to_archive(places[name])
            with contextlib.suppress(OSError, KeyError):  # The worker is going or gone, and another will ask.
                submission.sent[label] = self._client.scatter([data], workers=[reply.address], hash=False, timeout=2)[0]
        self._dispatch(submission, reply.address)

    def _receive(self, submission: _Submission, reply: Reply) -> TaskEnd:
        refuse([reply.problem] if reply.problem else [])
        task, outcome = submission.task, reply.outcome
        assert task is not None and outcome is not None
        destination = task.destination
        Event(dask_worker.claim_name(task.name), self._client).clear()
        if reply.bill:
            bill_file(destination.payload).write_bytes(reply.bill)
        if outcome.status == "lost":
            _, first, last = submission.seen or ("", 0, 0)
            return replace(outcome, seconds=outcome.seconds or last - first)
        if outcome.held:
            self.held[outcome.held] = reply.address
        if reply.archive is None:
            return outcome
        for path, content in outcome.receipt.files.items() if outcome.receipt else ():
            if path_digest(Path(path)) != content:
                message = f"{task.node}() returned {path}, a file on its worker. Write it to flowbo.run_folder()."
                return replace(outcome, status="unstorable", receipt=None, error=message)
        try:
            with unpacked(reply.archive, destination.payload.parent) as scratch:
                settle(scratch, destination)
        except OSError as error:
            return replace(outcome, status="unwritable", receipt=None, error=str(error))
        return outcome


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
