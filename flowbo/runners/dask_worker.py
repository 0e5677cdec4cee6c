"""The side of a Dask worker: keep what was sent, and run each stage in a process of its own.

That process is what lets a timeout end a stage, and keeps a segfault from taking the Dask worker down.
"""

from __future__ import annotations

import asyncio
import io
import multiprocessing
import os
import pickle
import shutil
import tarfile
import tempfile
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path

from distributed import Event, get_worker

from flowbo.runners.protocol import Outcome, Task
from flowbo.runners.shipping import Shipment
from flowbo.runners.slot import Slot, take_slot
from flowbo.storage.run_files import OutputPlace

_lock = threading.Lock()


@dataclass(frozen=True)
class Reply:
    """Either the names of outputs and inputs that the worker lacks, or how the work ended."""

    address: str
    lacking: list[str] = field(default_factory=list)
    problem: str | None = None
    outcome: Outcome | None = None
    archive: bytes | None = None


@dataclass
class _WorkerStore:
    """What one Dask worker holds for one call of `optimize`. It has a slot for each of its threads."""

    folder: Path
    slots: list[Slot]
    idle: list[Slot]
    is_closed: bool = False


_stores: dict[tuple[str, str], _WorkerStore] = {}


def name_of(place: OutputPlace) -> str:
    return place.payload.stem


def to_archive(place: OutputPlace) -> bytes:
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode="w", dereference=True) as archive:
        if place.payload.exists():
            archive.add(place.payload, "payload")
        if place.folder.exists():
            archive.add(place.folder, f"files/{place.folder.name}")
    return buffer.getvalue()


@contextmanager
def unpacked(data: bytes, beside: Path) -> Iterator[Path]:
    """A scratch folder with an archive's "payload" and "files"."""
    with tempfile.TemporaryDirectory(dir=beside) as scratch:
        with tarfile.open(fileobj=io.BytesIO(data)) as archive:
            archive.extractall(scratch, filter="data")
        yield Path(scratch)


def work(session: str, order: bytes, sent: Mapping[str, bytes]) -> Reply:
    """`order` is a pickled shipment and task. With no task, only check that the stage loads.

    `sent` has archives under labels that end in the place's name.
    """
    shipment, task = pickle.loads(order)
    address, store = get_worker().address, _store(session)
    for label, data in sent.items():
        name = label.rpartition(" ")[2]
        with unpacked(data, store.folder) as scratch, _lock:
            if not (store.folder / name).exists():
                scratch.rename(store.folder / name)
    places = [*shipment.places, *(task.places if task else ())]
    if lacking := [name_of(place) for place in places if not (store.folder / name_of(place)).exists()]:
        return Reply(address, lacking)

    def here(place: OutputPlace) -> OutputPlace:
        home = store.folder / name_of(place)
        return OutputPlace(home / "payload", home / "files" / place.folder.name)

    inputs = {name: here(place) for name, place in shipment.inputs.items()}
    shipment = replace(shipment, code=here(shipment.code), inputs=inputs)
    with _lock:
        if store.is_closed:
            raise RuntimeError("The study has stopped.")
        slot = take_slot(store.idle, task) if task else store.idle.pop()
    try:
        if task is None:
            return Reply(address, problem=slot.check(shipment))
        return _run(slot, shipment, task, here)
    finally:
        store.idle.append(slot)


def _run(slot: Slot, shipment: Shipment, task: Task, here: Callable[[OutputPlace], OutputPlace]) -> Reply:
    # Dask runs a task again when its worker dies. The scheduler remembers that this one has started.
    address, started = get_worker().address, Event(claim_name(task.name))
    if started.is_set():
        return Reply(address, outcome=lost_outcome(task))
    started.set()
    steps, destination = task.steps, task.destination
    if steps is not None:
        # Most checkpoints are soon overtaken, so a worker keeps none of those that it writes.
        destination = destination._replace(payload=destination.payload.with_name(f"{task.name}-step"))
        steps = replace(steps, checkpoint=steps.checkpoint and here(steps.checkpoint))
    destination = here(destination)
    destination.payload.parent.mkdir()
    parents = {name: here(place) for name, place in task.parents.items()}
    outcome = slot.run(shipment, replace(task, parents=parents, destination=destination, steps=steps))
    archive = to_archive(destination) if destination.payload.exists() or destination.folder.exists() else None
    if steps is not None:
        destination.payload.unlink(missing_ok=True)
        shutil.rmtree(destination.folder, ignore_errors=True)
    return Reply(address, outcome=outcome, archive=archive)


def claim_name(task: str) -> str:
    return f"flowbo-started-{task}"


def lost_outcome(task: Task) -> Outcome:
    return Outcome(task.name, "failed", error=f"The Dask worker was lost while running {task.node}().")


async def pause(session: str, dask_worker: object) -> list[str]:
    """End the session's stages that wait on this worker, and return what they did wrong."""
    store = _stores.get((session, dask_worker.address))  # type: ignore[attr-defined]
    misuses = [await asyncio.to_thread(slot.pause) for slot in list(store.idle if store else ())]
    return list(filter(None, misuses))


def release(session: str, dask_worker: object) -> None:
    """End the session's processes on this worker and delete its files."""
    with _lock:
        store = _stores.get((session, dask_worker.address))  # type: ignore[attr-defined]
        if store is None:
            return
        store.is_closed = True
    for slot in store.slots:
        slot.close()
    shutil.rmtree(store.folder, ignore_errors=True)


def _store(session: str) -> _WorkerStore:
    dask_worker = get_worker()
    with _lock:
        if (session, dask_worker.address) not in _stores:
            # A daemon may not start processes because they could outlive it. A slot's process cannot.
            multiprocessing.current_process().daemon = False
            os.makedirs(dask_worker.local_directory, exist_ok=True)
            folder = Path(tempfile.mkdtemp(prefix="flowbo-", dir=dask_worker.local_directory))
            slots = [Slot({}) for _ in range(dask_worker.state.nthreads)]
            _stores[session, dask_worker.address] = _WorkerStore(folder, slots, list(slots))
        return _stores[session, dask_worker.address]
