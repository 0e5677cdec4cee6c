"""Runs `async def` stages on one event loop, which has a thread of its own and lasts as long as the process.

A client or a semaphore that is made once belongs to the first loop that uses it, so there is never a second.
"""

from __future__ import annotations

import asyncio
import inspect
import math
import os
import threading
import time
from collections.abc import Coroutine
from concurrent.futures import Future, wait
from functools import cache
from typing import Any

from flowbo.runners.checkpoints import Misuse

# A thread that waits can be interrupted only when it wakes.
_WAKING_SECONDS = 0.1
_CANCELLING_SECONDS = 5.0
_starting = threading.Lock()


class TimedOut(Exception):
    """An `async` stage was cancelled after its timeout."""


def is_async(function: Any) -> bool:
    """Whether a stage is an `async def`, perhaps behind decorators, a partial or an object's `__call__`."""
    return any(map(inspect.iscoroutinefunction, (function, inspect.unwrap(function), type(function).__call__)))


def awaited(coroutine: Coroutine[Any, Any, object], node: str, timeout: float | None) -> object:
    """Wait for what a stage's coroutine returns or raises. It runs in the caller's context.

    Raises:
        TimedOut: It took over `timeout` seconds.
        Misuse: It would not end then.
    """
    ended: Future[object] = Future()

    async def run() -> None:
        try:
            ended.set_result(await coroutine)
        except asyncio.CancelledError as error:
            ended.set_exception(RuntimeError(f"{node}() was cancelled.").with_traceback(error.__traceback__))
        except BaseException as error:  # SystemExit would end the loop.
            ended.set_exception(error)

    with _starting:
        task = asyncio.run_coroutine_threadsafe(run(), _loop(os.getpid()))
    deadline = time.monotonic() + (timeout or math.inf)
    try:
        while not ended.done() and (left := deadline - time.monotonic()) > 0:
            wait([ended], min(left, _WAKING_SECONDS))
    finally:
        is_late = not ended.done()
        if is_late:
            task.cancel()
            wait([ended], _CANCELLING_SECONDS)
    if not is_late:
        return ended.result()
    if not ended.done():
        raise Misuse(
            f"{node}() went on after its timeout, since it does not await or hides the cancellation. Await its slow "
            "part, or run it with workers= and no threads=, where flowbo can end its process."
        )
    raise TimedOut(f"{node}() was ended after its timeout of {timeout:g} s.")


@cache
def _loop(_process: int) -> asyncio.AbstractEventLoop:
    loop = asyncio.new_event_loop()
    threading.Thread(target=loop.run_forever, name="flowbo-loop", daemon=True).start()
    return loop
