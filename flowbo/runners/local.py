"""Runs stages in worker processes on this machine, each of which is a slot for one task at a time."""

from __future__ import annotations

import os
import threading
import time
from collections.abc import Callable, Collection, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import closing, suppress
from dataclasses import replace
from typing import Any

from loky import BrokenProcessPool, ProcessPoolExecutor, cpu_count

from flowbo.errors import refuse
from flowbo.runners import worker
from flowbo.runners.execution import WORKER_INDEX
from flowbo.runners.failures import is_device_error
from flowbo.runners.printed import Relay
from flowbo.runners.protocol import Task, TaskEnd, take_slot
from flowbo.runners.shipping import Shipment

_POLL_SECONDS = 0.02
_PAUSING_SECONDS = 30
THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMEXPR_NUM_THREADS",
)
# While loky starts a process it keeps notes in module globals.
_starting = threading.Lock()


def thread_limits(threads: int) -> dict[str, str]:
    """Environment variables that hold libraries to so many threads, where the user has set none."""
    if "OMP_NUM_THREADS" in os.environ:
        return {}
    return {name: str(max(threads, 1)) for name in THREAD_VARIABLES if name not in os.environ}


def local_slots(workers: int, gpus: Sequence[int | str] | None) -> list[Slot]:
    """A slot for each worker on this machine, with its share of the cores and its turn of the `gpus`."""
    threads = thread_limits(cpu_count() // workers)
    return [
        Slot(index, threads | ({"CUDA_VISIBLE_DEVICES": str(gpus[index % len(gpus)])} if gpus else {}))
        for index in range(workers)
    ]


class Slot:
    """One worker process, which is started when it is first needed.

    Its methods block. The thread that calls them must outlive the process, which Linux ends with it.

    `held` names the task whose stage waits in the process.
    """

    def __init__(self, index: int, environment: Mapping[str, str]) -> None:
        self._environment = {**environment, WORKER_INDEX: str(index)}
        self._executor: ProcessPoolExecutor | None = None
        self._closed = False
        self.held: str | None = None

    def check(self, shipment: Shipment) -> str | None:
        try:
            problem: str | None = self._submit(worker.check, shipment).result()
        except BrokenProcessPool:
            self._end()
            return f"{shipment.node}() crashed the worker that loaded it. Check what it imports."
        return problem

    def run(self, shipment: Shipment, task: Task) -> TaskEnd:
        with closing(Relay(task)) as relay:
            outcome = self._run(shipment, task, relay)
        if outcome.status == "lost" or (outcome.status == "failed" and is_device_error(outcome.error)):
            self.held, outcome = None, self._abandon(task, replace(outcome, held=None))
        return replace(outcome, log=relay.log)

    def _run(self, shipment: Shipment, task: Task, relay: Relay) -> TaskEnd:
        running, started = worker.marker(task), None
        earlier, self.held = task.steps.seconds if task.steps else 0.0, None
        try:
            try:
                future = self._submit(worker.run, shipment, task)
            except BrokenProcessPool:  # It died while idle, which is no fault of this task.
                self._end()
                future = self._submit(worker.run, shipment, task)
            while not wait([future], _POLL_SECONDS if started is None else 5 * _POLL_SECONDS).done:
                relay.pass_on()
                if not running.exists():
                    continue
                started = started or time.monotonic()
                if shipment.timeout is not None and earlier + time.monotonic() - started > shipment.timeout:
                    message = f"{task.node}() was ended after its timeout of {shipment.timeout:g} s."
                    return self._abandon(task, TaskEnd(task.name, "timeout", time.monotonic() - started, error=message))
            outcome: TaskEnd = future.result()
        except BrokenProcessPool as error:
            codes = str(error).partition("exit codes of the workers are ")[2].partition("\n")[0]
            message = f"The worker process died while running {task.node}(). {codes}".strip()
            seconds = time.monotonic() - started if started else 0.0
            status: Any = "lost" if "SIGTERM" in codes else "failed"
            return self._abandon(task, TaskEnd(task.name, status, seconds, error=message, is_raised=True))
        self.held = outcome.held
        return outcome

    def exchange(
        self, shipments: Mapping[str, Shipment], threads: int, tasks: list[Task], running: Collection[str]
    ) -> tuple[list[TaskEnd], list[str]]:
        """Start tasks in the process's threads. Returns the ends of some that are `running`, and the held tasks."""
        try:
            ends, held = self._submit(worker.exchange, shipments, threads, tasks).result()
        except BrokenProcessPool:
            self._end()
            return [TaskEnd(name, "lost") for name in running], []
        return ends, held

    def pause(self) -> str | None:
        """End the stage that waits, if one does, and return what it did wrong."""
        held, self.held = self.held, None
        with suppress(BrokenProcessPool, TimeoutError):
            return self._submit(worker.pause).result(_PAUSING_SECONDS) if held else None
        return None

    def close(self) -> None:
        with _starting:
            self._closed = True
        self._end()

    def _abandon(self, task: Task, outcome: TaskEnd) -> TaskEnd:
        self._end()
        worker.marker(task).unlink(missing_ok=True)
        task.destination.payload.unlink(missing_ok=True)
        return outcome

    def _submit(self, function: Callable[..., Any], *arguments: object) -> Future[Any]:
        with _starting:
            if self._closed:
                raise RuntimeError("The worker was closed.")
            if self._executor is None:
                self._executor = ProcessPoolExecutor(
                    1, initializer=worker.set_up, initargs=(os.getpid(),), env=self._environment
                )
            future: Future[Any] = self._executor.submit(function, *arguments)
        return future

    def _end(self) -> None:
        executor, self._executor = self._executor, None
        if executor is not None:
            executor.shutdown(wait=True, kill_workers=True)


class LocalRunner:
    """Runs tasks in worker processes on this machine.

    A thread watches each busy slot, so a timeout is kept even while the coordinator is deciding.
    """

    def __init__(self, shipments: Mapping[str, Shipment], workers: int, gpus: Sequence[int | str] | None) -> None:
        self.slots = workers
        self._shipments = shipments
        self._all = local_slots(workers, gpus)
        # The last idle one is taken first.
        self._idle = self._all[::-1]
        self._busy: dict[Future[TaskEnd], Slot] = {}
        self._threads = ThreadPoolExecutor(workers, "flowbo-slot")
        try:
            checks = self._threads.submit(lambda: [self._all[0].check(item) for item in shipments.values()])
            refuse(list(dict.fromkeys(filter(None, checks.result()))))
        except BaseException:
            self.close()
            raise

    @property
    def held(self) -> list[str]:
        return [slot.held for slot in self._idle if slot.held]

    def pause(self) -> list[str]:
        return list(filter(None, self._threads.map(Slot.pause, self._idle)))

    def has_room_for(self, node: str, runs: int) -> bool:
        return True

    def withdraw(self) -> list[TaskEnd]:
        return []

    def submit(self, task: Task) -> None:
        slot = take_slot(self._idle, task)
        self._busy[self._threads.submit(slot.run, self._shipments[task.node], task)] = slot

    def wait(self, timeout: float | None = None) -> list[TaskEnd]:
        done = wait(self._busy, timeout, FIRST_COMPLETED).done
        ended = [future for future in self._busy if future in done]
        self._idle += [self._busy.pop(future) for future in ended]
        return [future.result() for future in ended]

    def close(self) -> None:
        with ThreadPoolExecutor(self.slots) as closers:
            list(closers.map(Slot.close, self._all))
        self._threads.shutdown(cancel_futures=True)
