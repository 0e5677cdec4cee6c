"""Runs stages on the user's Dask cluster. Only this process touches the study's folder."""

from __future__ import annotations

import contextlib
import os
import pickle
import threading
import time
import uuid
from collections.abc import Mapping
from concurrent.futures import CancelledError
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from distributed import Client, Event, KilledWorker

from flowbo.errors import PipelineError, StageError
from flowbo.fingerprints.digests import path_digest
from flowbo.pipeline.wiring import refuse
from flowbo.runners import dask_worker
from flowbo.runners.dask_worker import Reply
from flowbo.runners.protocol import Outcome, Task
from flowbo.runners.shipping import Shipment
from flowbo.storage.pickling import sync, sync_tree

_CENSUS_SECONDS = 1.0
_MOST_DISPATCHES = 20


@dataclass
class _Errand:
    """A task, or a check of a stage, on its way. It is sent again until a worker has all that it needs."""

    node: str
    task: Task | None
    future: Any = None
    dispatches: int = 0
    sent: dict[str, Any] = field(default_factory=dict)


class DaskRunner:
    """Workers keep every output and input on their own disk, and ask only for those that they lack."""

    def __init__(
        self, shipments: Mapping[str, Shipment], resources: Mapping[str, Mapping[str, float]], client: Client
    ) -> None:
        self._shipments, self._resources, self._client = shipments, resources, client
        self._session = uuid.uuid4().hex
        self._errands: list[_Errand] = []
        self._news = threading.Event()
        self._census: tuple[float, list[dict[str, Any]]] = (-_CENSUS_SECONDS, [])
        try:
            self._check()
        except BaseException:
            self.close()
            raise

    @property
    def slots(self) -> int:
        """At least one, so that a cluster that scales up on demand sees some."""
        return max(sum(worker["nthreads"] for worker in self._workers()), 1)

    def submit(self, task: Task) -> None:
        self._errands.append(self._dispatch(_Errand(task.node, task)))

    def wait(self, timeout: float | None = None) -> list[Outcome]:
        # Returning now and then lets the study use workers that have joined since.
        ended = self._collect(_CENSUS_SECONDS if timeout is None else timeout)
        return [self._receive(errand.task, reply) for errand, reply in ended if errand.task]

    def close(self) -> None:
        with contextlib.suppress(Exception):  # The cluster may be gone already.
            self._client.cancel([errand.future for errand in self._errands])
            self._client.run(dask_worker.release, self._session, on_error="ignore")
            for errand in self._errands:
                if errand.task:
                    Event(dask_worker.claim_name(errand.task.name), self._client).clear()
        self._errands.clear()

    def _check(self) -> None:
        workers, problems = self._workers(), []
        for node, needs in self._resources.items():
            offers = [worker["resources"] for worker in workers]
            if offers and not any(all(offer.get(key, 0) >= need for key, need in needs.items()) for offer in offers):
                problems.append(
                    f"{node}() needs the resources {dict(needs)}, which no Dask worker has. "
                    "Start one with --resources, and wait until it has joined."
                )
        refuse(problems)
        self._errands = [self._dispatch(_Errand(node, None)) for node in self._shipments]
        while self._errands:
            problems += [reply.problem for _, reply in self._collect(_CENSUS_SECONDS) if reply.problem]
        refuse(sorted(set(problems)))

    def _workers(self) -> list[dict[str, Any]]:
        if time.monotonic() - self._census[0] >= _CENSUS_SECONDS:
            identity = self._client.sync(self._client.scheduler.identity, n_workers=-1)
            self._census = time.monotonic(), list(identity["workers"].values())
        return self._census[1]

    def _dispatch(self, errand: _Errand, address: str | None = None) -> _Errand:
        errand.dispatches += 1
        if errand.dispatches > _MOST_DISPATCHES:
            raise StageError(f"The Dask cluster keeps losing {errand.node}() before it starts. Check its workers.")
        errand.future = self._client.submit(
            dask_worker.work,
            self._session,
            pickle.dumps((self._shipments[errand.node], errand.task)),  # Dask would take dataclasses apart.
            errand.sent,
            key=f"flowbo-{uuid.uuid4().hex}",
            pure=False,
            retries=0,
            resources=dict(self._resources[errand.node]) or None,
            workers=[address] if address else None,
            allow_other_workers=address is not None,
        )
        errand.future.add_done_callback(lambda _: self._news.set())
        return errand

    def _collect(self, timeout: float) -> list[tuple[_Errand, Reply]]:
        deadline, ended = time.monotonic() + timeout, []
        while True:
            self._news.clear()
            for errand in [errand for errand in self._errands if errand.future.done()]:
                reply = self._reply(errand)
                if reply is None or reply.lacking:
                    self._send_again(errand, reply)
                else:
                    self._errands.remove(errand)
                    errand.future.release()
                    ended.append((errand, reply))
            if ended or not self._errands or not self._news.wait(max(deadline - time.monotonic(), 0)):
                return ended

    def _reply(self, errand: _Errand) -> Reply | None:
        """None if the errand was lost before its stage started, which costs nothing."""
        try:
            reply: Reply = errand.future.result()
        except (KilledWorker, CancelledError):
            if errand.task and Event(dask_worker.claim_name(errand.task.name), self._client).is_set():
                return Reply("", outcome=dask_worker.lost_outcome(errand.task))
            return None
        except ImportError as error:
            raise PipelineError(f"A Dask worker cannot run {errand.node}() ({error}). Install flowbo there.") from error
        return reply

    def _send_again(self, errand: _Errand, reply: Reply | None) -> None:
        errand.future.release()
        errand.sent = {}
        if reply is None:
            self._dispatch(errand)
            return
        parents = errand.task.parents.values() if errand.task else ()
        places = {dask_worker.name_of(item): item for item in (*self._shipments[errand.node].places, *parents)}
        for name in reply.lacking:
            label = f"{reply.address} {name}"
            under_way = [other.sent for other in self._errands if label in other.sent]
            if under_way:
                errand.sent[label] = under_way[0][label]
                continue
            data = dask_worker.to_archive(places[name])
            with contextlib.suppress(TimeoutError, OSError):  # The worker is gone, and another will ask.
                errand.sent[label] = self._client.scatter([data], workers=[reply.address], hash=False, timeout=2)[0]
        self._dispatch(errand, reply.address)

    def _receive(self, task: Task, reply: Reply) -> Outcome:
        outcome, destination = reply.outcome, task.destination
        assert outcome is not None
        Event(dask_worker.claim_name(task.name), self._client).clear()
        if reply.archive is None:
            return outcome
        for path, content in outcome.receipt.files.items() if outcome.receipt else ():
            if path_digest(Path(path)) != content:
                message = f"{task.node}() returned {path}, a file on its worker. Write it to flowbo.run_folder()."
                return replace(outcome, status="unstorable", receipt=None, error=message)
        try:
            with dask_worker.unpacked(reply.archive, destination.payload.parent) as scratch:
                if outcome.receipt is not None:
                    os.replace(scratch / "payload", destination.payload)
                    sync(destination.payload)
                if (scratch / "files").exists():
                    destination.folder.parent.mkdir(exist_ok=True)
                    os.replace(scratch / "files" / destination.folder.name, destination.folder)
                    sync_tree(destination.folder)
        except OSError as error:
            return replace(outcome, status="unwritable", receipt=None, error=str(error))
        return outcome
