"""The side of a Dask worker: keep what was sent, and run each stage in a process of its own.

That process is what lets a timeout end a stage, and keeps a segfault from taking the Dask worker down.
"""

from __future__ import annotations

import asyncio
import multiprocessing
import os
import pickle
import shutil
import tempfile
import threading
from collections import Counter
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import diskcache
from distributed import Event, get_worker
from loky import cpu_count

from flowbo.runners.local import THREAD_VARIABLES, Slot, thread_limits
from flowbo.runners.protocol import Task, TaskEnd, take_slot
from flowbo.runners.shipping import Shipment
from flowbo.storage.archives import to_archive, unpacked
from flowbo.storage.bills import bill_file
from flowbo.storage.run_files import OutputPlace

_lock = threading.Lock()


@dataclass(frozen=True)
class Reply:
    """Either the names of outputs and inputs that the worker lacks, or how the work ended."""

    address: str
    lacking: list[str] = field(default_factory=list)
    problem: str | None = None
    outcome: TaskEnd | None = None
    archive: bytes | None = None
    bill: bytes = b""


@dataclass(frozen=True)
class Order:
    """What the study asks of a Dask worker.

    With no task, only check that the stage loads. `threads` has the number of Dask's on each host.
    """

    session: str
    shipment: Shipment
    task: Task | None
    cache_limit: int | None
    threads: Mapping[str, int]


@dataclass
class _Visit:
    """What one Dask worker holds for one call of `optimize`. It has a slot for each of its threads."""

    store: WorkerStore
    slots: list[Slot]
    idle: list[Slot]
    checked: set[str] = field(default_factory=set)
    is_closed: bool = False


_visits: dict[tuple[str, str], _Visit] = {}


def name_of(place: OutputPlace) -> str:
    return place.payload.stem


def work(pickled: bytes, sent: Mapping[str, bytes]) -> Reply:
    """Carry out an `Order`. `sent` has archives under labels that end in the place's name."""
    order: Order = pickle.loads(pickled)
    shipment, task, visit = order.shipment, order.task, _visit(order)
    store, address = visit.store, get_worker().address
    # Dask runs a task again when its worker dies. The scheduler remembers that this one has started.
    if task is not None and Event(claim_name(task.name)).is_set():
        return Reply(address, outcome=TaskEnd(task.name, "lost"))
    names = [name_of(place) for place in (*shipment.places, *(task.places if task else ()))]
    with store.using(names):
        lacking = [name for name in names if not store.has(name)]
        for label, data in sent.items():
            with unpacked(data, store.path) as scratch:
                store.add(label.rpartition(" ")[2], scratch)
        if lacking := [name for name in lacking if not store.has(name)]:
            return Reply(address, lacking)
        inputs = {name: _here(store, place) for name, place in shipment.inputs.items()}
        shipment = replace(shipment, code=_here(store, shipment.code), inputs=inputs)
        with _lock:
            if visit.is_closed:
                raise RuntimeError("The study has stopped.")
            slot = take_slot(visit.idle, task) if task else visit.idle.pop()
        try:
            if shipment.node not in visit.checked and (problem := slot.check(shipment)):
                return Reply(address, problem=problem)
            visit.checked.add(shipment.node)
            return _run(slot, shipment, task, store) if task else Reply(address)
        finally:
            visit.idle.append(slot)


def _run(slot: Slot, shipment: Shipment, task: Task, store: WorkerStore) -> Reply:
    Event(claim_name(task.name)).set()
    steps = task.steps and replace(task.steps, checkpoint=task.steps.checkpoint and _here(store, task.steps.checkpoint))
    home = store.path / f"{task.name}-running"
    destination = OutputPlace(home / "payload", home / "files" / task.destination.folder.name)
    home.mkdir()
    parents = {name: _here(store, place) for name, place in task.parents.items()}
    outcome = slot.run(shipment, replace(task, parents=parents, destination=destination, steps=steps))
    bill = file.read_bytes() if (file := bill_file(destination.payload)).exists() else b""
    archive = to_archive(destination) if destination.payload.exists() or destination.folder.exists() else None
    if steps is None and outcome.receipt is not None and outcome.receipt.name:
        with store.using([task.name]):
            store.add(task.name, home)
    else:
        # Most checkpoints are soon overtaken, so a worker keeps none. A stage that waits still works in this folder.
        destination.payload.unlink(missing_ok=True)
        shutil.rmtree(destination.folder, ignore_errors=True)
    return Reply(get_worker().address, outcome=outcome, archive=archive, bill=bill)


def claim_name(task: str) -> str:
    return f"flowbo-started-{task}"


async def pause(session: str, dask_worker: Any) -> list[str]:
    """End the session's stages that wait on this worker, and return what they did wrong."""
    visit = _visits.get((session, dask_worker.address))
    misuses = [await asyncio.to_thread(slot.pause) for slot in list(visit.idle if visit else ())]
    return list(filter(None, misuses))


def release(session: str, dask_worker: Any) -> None:
    """End the session's processes on this worker and delete its files."""
    with _lock:
        if (visit := _visits.get((session, dask_worker.address))) is None:
            return
        visit.is_closed = True
    for slot in visit.slots:
        slot.close()
    visit.store.close()


def _here(store: WorkerStore, place: OutputPlace) -> OutputPlace:
    home = store.path / name_of(place)
    return OutputPlace(home / "payload", home / "files" / place.folder.name)


def _visit(order: Order) -> _Visit:
    worker = get_worker()
    with _lock:
        if (key := (order.session, worker.address)) not in _visits:
            # A daemon may not start processes because they could outlive it. A slot's process cannot.
            multiprocessing.current_process().daemon = False
            os.makedirs(worker.local_directory, exist_ok=True)
            store = WorkerStore(Path(tempfile.mkdtemp(prefix="flowbo-", dir=worker.local_directory)), order.cache_limit)
            slots = [Slot(index, _thread_limits(worker, order)) for index in range(worker.state.nthreads)]
            _visits[key] = _Visit(store, slots, list(slots))
        return _visits[key]


def _thread_limits(worker: Any, order: Order) -> dict[str, str]:
    """A thread's share of its job's cores, and of its host's. Dask's nanny sets the variables to 1."""
    cores = min(cpu_count(), int(os.environ.get("SLURM_CPUS_PER_TASK", cpu_count())))
    threads = min(cores // worker.state.nthreads, (os.cpu_count() or 1) // order.threads.get(worker.ip, 1))
    if worker.nanny is None or os.environ.get("OMP_NUM_THREADS") != "1":
        return thread_limits(threads)
    return {name: str(max(threads, 1)) for name in THREAD_VARIABLES if os.environ.get(name, "1") == "1"}


class _FolderDisk(diskcache.Disk):
    """Entries are folders that stay where they are. One that is evicted is deleted once nothing uses it."""

    def __init__(self, *arguments: Any, **settings: Any) -> None:
        super().__init__(*arguments, **settings)
        self.evicted: set[str] = set()

    def store(self, value: Any, read: bool, key: Any = diskcache.UNKNOWN) -> Any:
        if not isinstance(value, Path):
            return super().store(value, read, key)
        size = sum(path.lstat().st_size for path in value.rglob("*") if not path.is_dir())
        return size, diskcache.core.MODE_BINARY, value.name, None

    def fetch(self, mode: int, filename: str | None, value: Any, read: bool) -> Any:
        return filename

    def remove(self, file_path: str) -> None:
        self.evicted.add(file_path)


class WorkerStore:
    """The outputs and inputs that one Dask worker keeps, within a limit on their size.

    An entry is the folder `path / name`. diskcache keeps their sizes, and evicts the least recently used.
    """

    def __init__(self, path: Path, limit: int | None) -> None:
        self.path = path
        self._lock = threading.Lock()
        self._users: Counter[str] = Counter()
        self._cache = diskcache.Cache(
            str(path),
            disk=_FolderDisk,
            eviction_policy="least-recently-used",
            cull_limit=1,
            sqlite_journal_mode="memory",
        )
        # diskcache counts its own index too.
        room = shutil.disk_usage(path).free // 2 if limit is None else limit
        self._cache.reset("size_limit", room + self._cache.volume() + 1)

    @contextmanager
    def using(self, names: Collection[str]) -> Iterator[None]:
        with self._lock:
            self._users.update(names)
        try:
            yield
        finally:
            with self._lock:
                self._users -= Counter(names)
                for name in self._cache.disk.evicted - self._users.keys():
                    self._cache.disk.evicted.remove(name)
                    shutil.rmtree(self.path / name, ignore_errors=True)

    def has(self, name: str) -> bool:
        """Asking counts as a use."""
        with self._lock:
            return self._cache.get(name) is not None or name in self._cache.disk.evicted

    def add(self, name: str, folder: Path) -> None:
        """Take over a folder, unless the entry is there already."""
        with self._lock:
            if name in self._cache or name in self._cache.disk.evicted:
                return
            os.replace(folder, self.path / name)
            self._cache.set(name, self.path / name)
            # Each write evicts one entry at most.
            while self._cache.volume() > self._cache.size_limit and len(self._cache) > 1:
                self._cache.set("", 0)

    def close(self) -> None:
        self._cache.close()
        shutil.rmtree(self.path, ignore_errors=True)
