"""The side of a worker process: stay tied to the parent, load a stage, run it."""

from __future__ import annotations

import ctypes
import os
import pickle
import signal
import subprocess
import sys
import threading
import time
import traceback
from dataclasses import replace
from functools import cache
from pathlib import Path

from flowbo.runners.execution import Hooks
from flowbo.runners.protocol import Outcome, Stage, Task
from flowbo.runners.shipping import Shipment
from flowbo.runners.tasks import TaskRunner
from flowbo.storage.pickling import read_output

_PR_SET_PDEATHSIG = 1
_guards: list[subprocess.Popen[bytes]] = []
_tasks = TaskRunner()


def tie_to_parent(parent: int) -> None:
    """Make this process, and all that its stages start, end when the parent does, even by kill -9."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    threading.Thread(target=_watch, args=(parent,), daemon=True).start()
    if os.name == "posix":
        # In a group of its own, a terminal's Ctrl-C reaches only the coordinator, which then ends the worker.
        os.setsid()
        # The pipe closes when this process ends in any way, and the guard then ends the whole group.
        guard = subprocess.Popen(["/bin/sh", "-c", "read line; kill -9 0"], stdin=subprocess.PIPE)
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


def run(shipment: Shipment, task: Task) -> Outcome:
    running = marker(task)
    try:
        stage = _stage(shipment.code.payload)
        outcome = _tasks.run(
            stage,
            task,
            lambda: {name: read_output(place, stage.classes) for name, place in shipment.inputs.items()},
            Hooks(running.touch, running.unlink),
        )
    except BaseException:
        return Outcome(task.name, "failed", error=traceback.format_exc())
    finally:
        _flush()
    return replace(outcome, exception=None)  # Some exceptions pickle but do not load.


def pause() -> str | None:
    try:
        return _tasks.pause()
    finally:
        _flush()


def _flush() -> None:
    """The worker is ended by a kill, which would lose what the stage printed."""
    for stream in (sys.stdout, sys.stderr):
        stream.flush()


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
