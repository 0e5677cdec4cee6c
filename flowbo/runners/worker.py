"""The side of a worker process: stay tied to the parent, load a stage, run it."""

from __future__ import annotations

import ctypes
import io
import math
import multiprocessing
import os
import pickle
import signal
import subprocess
import sys
import threading
import time
import traceback
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache, reduce
from multiprocessing.reduction import ForkingPickler
from pathlib import Path
from types import FunctionType
from typing import Any

import cloudpickle
from loky import process_executor

from flowbo.interrupts import guarded, logging_signals, terminations
from flowbo.runners.execution import Hooks
from flowbo.runners.failures import MemorySweeper, is_disk_full
from flowbo.runners.inline import TaskRunner
from flowbo.runners.printed import flush, printing_to_files
from flowbo.runners.protocol import Stage, Task, TaskEnd
from flowbo.runners.shipping import Shipment
from flowbo.runners.threads import ThreadRunner
from flowbo.storage.pickling import read_output

_PR_SET_PDEATHSIG = 1
_MOST_GROWTH = process_executor._MAX_MEMORY_LEAK_SIZE
_guards: list[subprocess.Popen[bytes]] = []
_tasks = TaskRunner(MemorySweeper())
_threaded: list[ThreadRunner] = []
_EXCHANGE_SECONDS = 0.02


def set_up(parent: int) -> None:
    _tie_to_parent(parent)
    # loky makes its own the start method of its children, which a DataLoader cannot use.
    multiprocessing.set_start_method(multiprocessing.get_all_start_methods()[0], force=True)
    ForkingPickler.reducer_override = _send_by_value  # type: ignore[method-assign]
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(line_buffering=True)


def _send_by_value(_: object, value: Any) -> Any:
    """The user's code came here by value, so a stage's own process pool cannot find it by name."""
    if not isinstance(value, FunctionType | type) or value.__module__ == "builtins":
        return NotImplemented
    found = reduce(
        lambda owner, name: getattr(owner, name, None), value.__qualname__.split("."), sys.modules.get(value.__module__)
    )
    return NotImplemented if found is value else (pickle.loads, (cloudpickle.dumps(value),))


def _tie_to_parent(parent: int) -> None:
    """Make this process, and all that its stages start, end when the parent does, even by kill -9."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    threading.Thread(target=_watch, args=(parent,), daemon=True).start()
    if os.name == "posix":
        # In a group of its own, a terminal's Ctrl-C reaches only the coordinator, which then ends the worker.
        os.setsid()
        guard = subprocess.Popen(guarded(["true"])[0], stdin=subprocess.PIPE)
        guard.wait()  # Only its watcher stays, which ends this whole group when this process ends in any way.
        _guards.append(guard)
        os.register_at_fork(after_in_child=guard.stdin.close)  # type: ignore[union-attr]


def marker(task: Task) -> Path:
    """A file that exists while the stage's function is running."""
    return task.destination.payload.with_suffix(".running")


def check(shipment: Shipment) -> str | None:
    """Why the stage or one of its inputs will not load here, or None."""
    subject = f"{shipment.node}()"
    try:
        stage = _stage(shipment.code.payload)
        for name, place in shipment.inputs.items():
            subject = f"The input {name!r}"
            read_output(place, stage.classes)
    except Exception as error:
        return f"{subject} cannot be loaded on a worker ({error!r}). Install what it imports there."
    return None


def run(shipment: Shipment, task: Task) -> TaskEnd:
    running = marker(task)
    try:
        with printing_to_files(task), logging_signals(running.with_suffix(".signals")):
            stage, inputs = _load(shipment)
            outcome = _tasks.run(stage, task, inputs, Hooks(running.touch, running.unlink))
            if outcome.status == "failed" and terminations():
                return TaskEnd(task.name, "lost", outcome.seconds)
    except SystemExit:  # Only one that a signal caused comes this far.
        return TaskEnd(task.name, "lost")
    except BaseException as error:
        if is_disk_full(error):
            return TaskEnd(task.name, "unwritable", error=str(error))
        return TaskEnd(task.name, "failed", error=traceback.format_exc())
    finally:
        _spare_a_waiting_stage()
    return replace(outcome, exception=None)  # Some exceptions pickle but do not load.


def exchange(shipments: Mapping[str, Shipment], threads: int, tasks: list[Task]) -> tuple[list[TaskEnd], list[str]]:
    """Start tasks in this process's threads and wait a moment. Returns those that have ended, and the held ones."""
    if not _threaded:
        process_executor._MAX_MEMORY_LEAK_SIZE = math.inf
        _threaded.append(ThreadRunner(lambda node: _load(shipments[node]), threads))
    for task in tasks:
        _threaded[0].submit(task)
    return [replace(end, exception=None) for end in _threaded[0].wait(_EXCHANGE_SECONDS)], _threaded[0].held


def _load(shipment: Shipment) -> tuple[Stage, Callable[[], dict[str, object]]]:
    stage = _stage(shipment.code.payload)
    return stage, lambda: {name: read_output(place, stage.classes) for name, place in shipment.inputs.items()}


def _spare_a_waiting_stage() -> None:
    """loky replaces a worker that has grown, which suits a stage that leaks but would end one that is waiting."""
    process_executor._MAX_MEMORY_LEAK_SIZE = math.inf if _tasks.held else _MOST_GROWTH


def pause() -> str | None:
    try:
        return next(iter(_threaded[0].pause()), None) if _threaded else _tasks.pause()
    finally:
        flush()


@cache
def _stage(file: Path) -> Stage:
    with file.open("rb") as stream:
        stage: Stage = pickle.load(stream)
    return stage


def _watch(parent: int) -> None:
    import psutil

    while os.getppid() == parent and psutil.pid_exists(parent):
        time.sleep(0.5)
    os._exit(1)
