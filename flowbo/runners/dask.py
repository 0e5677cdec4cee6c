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
from flowbo.pipeline.problems import refuse
from flowbo.runners import dask_worker
from flowbo.runners.dask_worker import Reply
from flowbo.runners.protocol import Outcome, Task
from flowbo.runners.shipping import Shipment
from flowbo.storage.pickling import sync, sync_tree

_POLL_SECONDS = 1.0
_MOST_DISPATCHES = 20


@dataclass
class _Submission:
    """A task, or a check of a stage, on its way. It is sent again until a worker has all that it needs."""

    node: str
    task: Task | None
    future: Any = None
    dispatches: int = 0
    sent: dict[str, Any] = field(default_factory=dict)


class DaskRunner:
    """Workers keep every output and input on their own disk, and ask only for those that they lack.

    `held` has the address of the worker on which each held task's stage waits.
    """

    def __init__(
        self, shipments: Mapping[str, Shipment], resources: Mapping[str, Mapping[str, float]], client: Client
    ) -> None:
        self._shipments, self._resources, self._client = shipments, resources, client
        self._session = uuid.uuid4().hex
        self._submissions: list[_Submission] = []
        self.held: dict[str, str] = {}
        self._news = threading.Event()
        self._last_poll: tuple[float, list[dict[str, Any]]] = (-_POLL_SECONDS, [])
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
        is_full = len(self._submissions) + len(self.held) >= self.slots
        address = self.held.pop(task.continues or (next(iter(self.held), "") if is_full else ""), None)
        self._submissions.append(self._dispatch(_Submission(task.node, task), address))

    def pause(self) -> list[str]:
        held, self.held = self.held, {}
        replies = self._client.run(dask_worker.pause, self._session, on_error="ignore") if held else {}
        return [misuse for misuses in replies.values() for misuse in misuses]

    def wait(self, timeout: float | None = None) -> list[Outcome]:
        # Returning now and then lets the study use workers that have joined since.
        ended = self._collect(_POLL_SECONDS if timeout is None else timeout)
        return [self._receive(submission.task, reply) for submission, reply in ended if submission.task]

    def close(self) -> None:
        with contextlib.suppress(Exception):  # The cluster may be gone already.
            self._client.cancel([submission.future for submission in self._submissions])
            self._client.run(dask_worker.release, self._session, on_error="ignore")
            for submission in self._submissions:
                if submission.task:
                    Event(dask_worker.claim_name(submission.task.name), self._client).clear()
        self._submissions.clear()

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
        self._submissions = [self._dispatch(_Submission(node, None)) for node in self._shipments]
        while self._submissions:
            problems += [reply.problem for _, reply in self._collect(_POLL_SECONDS) if reply.problem]
        refuse(sorted(set(problems)))

    def _workers(self) -> list[dict[str, Any]]:
        if time.monotonic() - self._last_poll[0] >= _POLL_SECONDS:
            identity = self._client.sync(self._client.scheduler.identity, n_workers=-1)
            self._last_poll = time.monotonic(), list(identity["workers"].values())
        return self._last_poll[1]

    def _dispatch(self, submission: _Submission, address: str | None = None) -> _Submission:
        submission.dispatches += 1
        if submission.dispatches > _MOST_DISPATCHES:
            raise StageError(f"The Dask cluster keeps losing {submission.node}() before it starts. Check its workers.")
        submission.future = self._client.submit(
            dask_worker.work,
            self._session,
            pickle.dumps((self._shipments[submission.node], submission.task)),  # Dask would take dataclasses apart.
            submission.sent,
            key=f"flowbo-{uuid.uuid4().hex}",
            pure=False,
            retries=0,
            resources=dict(self._resources[submission.node]) or None,
            workers=[address] if address else None,
            allow_other_workers=address is not None,
        )
        submission.future.add_done_callback(lambda _: self._news.set())
        return submission

    def _collect(self, timeout: float) -> list[tuple[_Submission, Reply]]:
        deadline, ended = time.monotonic() + timeout, []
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

    def _reply(self, submission: _Submission) -> Reply | None:
        """None if the submission was lost before its stage started, which costs nothing."""
        try:
            reply: Reply = submission.future.result()
        except (KilledWorker, CancelledError):
            if submission.task and Event(dask_worker.claim_name(submission.task.name), self._client).is_set():
                return Reply("", outcome=dask_worker.lost_outcome(submission.task))
            return None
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
            data = dask_worker.to_archive(places[name])
            with contextlib.suppress(TimeoutError, OSError):  # The worker is gone, and another will ask.
                submission.sent[label] = self._client.scatter([data], workers=[reply.address], hash=False, timeout=2)[0]
        self._dispatch(submission, reply.address)

    def _receive(self, task: Task, reply: Reply) -> Outcome:
        outcome, destination = reply.outcome, task.destination
        assert outcome is not None
        Event(dask_worker.claim_name(task.name), self._client).clear()
        if outcome.held:
            self.held[outcome.held] = reply.address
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
