"""Runs stages in worker processes that each have several threads."""

from __future__ import annotations

import threading
from collections.abc import Mapping, Sequence
from contextlib import suppress
from queue import Empty, SimpleQueue
from typing import Any

from flowbo.errors import refuse
from flowbo.runners.local import Slot, local_slots
from flowbo.runners.protocol import Task, TaskEnd
from flowbo.runners.shipping import Shipment


class _Worker:
    """One process, and the thread that carries its tasks there and their ends back."""

    def __init__(self, slot: Slot, shipments: Mapping[str, Shipment], threads: int, ended: SimpleQueue[object]) -> None:
        self.slot, self.running, self.held = slot, set[str](), list[str]()
        self.outbox: SimpleQueue[Task | None] = SimpleQueue()
        self._shipments, self._threads, self._ended = shipments, threads, ended
        threading.Thread(target=self._carry, name="flowbo-slot", daemon=True).start()

    def _carry(self) -> None:
        sent: set[str] = set()
        try:
            self._ended.put([self.slot.check(shipment) for shipment in self._shipments.values()])
            while True:
                tasks: list[Task] = []
                with suppress(Empty):
                    while task := self.outbox.get(block=not (sent or tasks)):
                        tasks.append(task)
                    return
                sent.update(task.name for task in tasks)
                ends, self.held = self.slot.exchange(self._shipments, self._threads, tasks, sent)
                for end in ends:
                    sent.remove(end.task)
                    self._ended.put(end)
        except Exception as error:
            self._ended.put(error)


class ThreadedWorkers:
    """A `Runner` with `threads` slots in each of its `workers`. When a process dies, all its runs are lost."""

    def __init__(
        self, shipments: Mapping[str, Shipment], workers: int, threads: int, gpus: Sequence[int | str] | None
    ) -> None:
        self.slots, self._threads = workers * threads, threads
        self._ended: SimpleQueue[object] = SimpleQueue()
        self._workers = [_Worker(slot, shipments, threads, self._ended) for slot in local_slots(workers, gpus)]
        try:
            refuse(list({problem: 0 for _ in self._workers for problem in self._next(None) if problem}))
        except BaseException:
            self.close()
            raise

    @property
    def held(self) -> list[str]:
        return [task for worker in self._workers for task in worker.held]

    def pause(self) -> list[str]:
        holding = [worker for worker in self._workers if worker.held]
        for worker in holding:
            worker.slot.held, worker.held = worker.held[0], []
        return list(filter(None, [worker.slot.pause() for worker in holding]))

    def has_room_for(self, node: str, runs: int) -> bool:
        return True

    def withdraw(self) -> list[TaskEnd]:
        return []

    def submit(self, task: Task) -> None:
        free = (worker for worker in self._workers if len(worker.running) < self._threads)
        worker = min(free, key=lambda worker: (task.continues not in worker.held, len(worker.running)))
        worker.running.add(task.name)
        worker.outbox.put(task)

    def wait(self, timeout: float | None = None) -> list[TaskEnd]:
        ended: list[TaskEnd] = []
        with suppress(Empty):
            while any(worker.running for worker in self._workers):
                ended.append(self._next(0 if ended else timeout))
                for worker in self._workers:
                    worker.running.discard(ended[-1].task)
        return ended

    def close(self) -> None:
        for worker in self._workers:
            worker.slot.close()
            worker.outbox.put(None)

    def _next(self, timeout: float | None) -> Any:
        if isinstance(message := self._ended.get(timeout=timeout), Exception):
            raise message
        return message
