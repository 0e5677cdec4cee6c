"""Which run the calling code works for. Several may be under way in one process."""

from __future__ import annotations

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Protocol

from flowbo.runners.protocol import Task


class Running(Protocol):
    """A call of a stage's function. A stepped one goes through several tasks, and `task` is its latest."""

    task: Task


_current: ContextVar[Any] = ContextVar("flowbo_run", default=None)
_active: list[Running] = []


@contextmanager
def running(run: Running) -> Iterator[None]:
    """Have the code inside, and the asyncio tasks that it makes, work for a run."""
    reset = _current.set(run)
    _active.append(run)
    try:
        yield
    finally:
        if run in _active:
            _active.remove(run)
        _current.reset(reset)


def current_run() -> Any:
    """The run that the caller works for, or None if there is none or it cannot be told."""
    # A library may call back from a thread of its own, which has no context.
    is_helper = threading.current_thread() is not threading.main_thread()
    return _current.get() or (runs[0] if is_helper and len(runs := list(_active)) == 1 else None)


def is_stage_running() -> bool:
    """Whether a study is running a stage in this process. One that was forked from it runs none."""
    return bool(_active)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_active.clear)
