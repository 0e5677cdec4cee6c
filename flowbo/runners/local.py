"""Runs stages in worker processes on this machine."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait

from loky import cpu_count

from flowbo.errors import refuse
from flowbo.runners.protocol import Outcome, Task
from flowbo.runners.shipping import Shipment
from flowbo.runners.slot import Slot, take_slot, thread_limits


class LocalRunner:
    """A thread watches each busy slot, so a timeout is kept even while the coordinator is deciding."""

    def __init__(self, shipments: Mapping[str, Shipment], workers: int, gpus: Sequence[int | str] | None) -> None:
        self.slots = workers
        self._shipments = shipments
        threads = thread_limits(cpu_count() // workers)
        self._all = [
            Slot(index, threads | ({"CUDA_VISIBLE_DEVICES": str(gpus[index % len(gpus)])} if gpus else {}))
            for index in range(workers)
        ]
        # The last idle one is taken first.
        self._idle = self._all[::-1]
        self._busy: dict[Future[Outcome], Slot] = {}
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

    def withdraw(self) -> list[Outcome]:
        return []

    def submit(self, task: Task) -> None:
        slot = take_slot(self._idle, task)
        self._busy[self._threads.submit(slot.run, self._shipments[task.node], task)] = slot

    def wait(self, timeout: float | None = None) -> list[Outcome]:
        done = wait(self._busy, timeout, FIRST_COMPLETED).done
        ended = [future for future in self._busy if future in done]
        self._idle += [self._busy.pop(future) for future in ended]
        return [future.result() for future in ended]

    def close(self) -> None:
        with ThreadPoolExecutor(self.slots) as closers:
            list(closers.map(Slot.close, self._all))
        self._threads.shutdown(cancel_futures=True)
