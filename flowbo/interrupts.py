"""Ctrl-C and SIGTERM: held back where they would do harm, and never lost."""

from __future__ import annotations

import contextlib
import os
import signal
import sys
import threading
import uuid
from collections.abc import Iterator, Sequence
from pathlib import Path
from types import FrameType
from typing import Any, cast

_SIGNALS = (signal.SIGINT, signal.SIGTERM)
# How long compiled code may keep SIGTERM from its handler before the process ends all the same.
_GRACE_SECONDS = 1.0
_logs: list[int] = []
# A watcher waits for the end of a pipe that only this process holds. It then kills the program's group, and on Linux
# also what has left the group but still has the run's own mark in its environment.
RUN_MARK = "FLOWBO_RUN"
_GUARD = """
exec 3<&0 </dev/null
( (
    trap '' HUP INT TERM
    read -r _ <&3
    for file in $(grep -lsa "FLOWBO_RUN=$0" /proc/[0-9]*/environ); do
        pid=${file#/proc/}
        kill -KILL "${pid%/environ}"
    done
    kill -KILL 0
) >/dev/null 2>&1 & )
export FLOWBO_RUN="$0"
exec "$@" 3<&-
"""


class Terminated(KeyboardInterrupt):
    """What SIGTERM raises, to unwind the stack to where the process can end with nothing lost."""


class DeferredInterrupts:
    """Holds back Ctrl-C and SIGTERM from `hold` until `release`, or for a `with` block, and then raises them."""

    def __init__(self) -> None:
        self._handlers: dict[int, Any] = {}
        self._received: list[int] = []

    def __enter__(self) -> None:
        self.hold()

    def __exit__(self, *_: object) -> None:
        self.release()

    def hold(self) -> None:
        for number in _SIGNALS:
            if number not in self._handlers and _replaceable_handler(number) is not None:
                self._handlers[number] = signal.signal(number, self._note)

    def release(self) -> None:
        while self._handlers:
            signal.signal(*self._handlers.popitem())
        while self._received:
            signal.raise_signal(self._received.pop())

    def _note(self, number: int, _: object) -> None:
        if number not in self._received:
            self._received.append(number)
        elif number == signal.SIGINT:  # A second Ctrl-C means now.
            self.release()


class HandlerSwap:
    """Gives the study its own signal handlers back while a stage that has set others waits at a checkpoint."""

    def __init__(self) -> None:
        self._stages: dict[int, Any] = {}

    def enter_stage(self) -> None:
        """Note the study's handlers, and put back any that the stage had set."""
        self._studys = {number: _replaceable_handler(number) for number in _SIGNALS}
        self._terminations = terminations()
        while self._stages:
            signal.signal(*self._stages.popitem())

    def leave_stage(self) -> bool:
        """Put back the study's handlers, and return whether one of the stage's own took a SIGTERM meanwhile.

        A stage that is paused would never act on that signal.
        """
        for number, handler in self._studys.items():
            if handler is not None and _replaceable_handler(number) not in (handler, None):
                self._stages[number] = signal.signal(number, cast(Any, handler))
        is_watched = callable(self._studys[signal.SIGTERM])
        return is_watched and signal.SIGTERM in self._stages and terminations() > self._terminations


class InterruptWatch:
    """Sees what a signal raises in a `with` block, and raises it again at `check` and at the block's end.

    Finalisers and some compiled code drop an exception, and some trainers catch it and return a half-fitted model.
    A SIGTERM that has no handler unwinds the block as Ctrl-C would, and then ends the process.
    """

    def __init__(self) -> None:
        self._handlers: dict[int, Any] = {}
        self._raised: BaseException | None = None
        self._is_terminated = False

    def __enter__(self) -> InterruptWatch:
        for number in _SIGNALS:
            handler = _replaceable_handler(number)
            if callable(handler) or (number, handler) == (signal.SIGTERM, signal.SIG_DFL):
                self._handlers[number] = handler
                signal.signal(number, self._pass_on)
        return self

    def __exit__(self, _kind: object, error: BaseException | None, _traceback: object) -> None:
        for number, handler in self._handlers.items():
            if _replaceable_handler(number) == self._pass_on:  # A handler that the user has set since then stays.
                signal.signal(number, handler)
        if self._is_terminated:
            _end_by_sigterm()
        if error is not self._raised:
            self.check()

    def check(self) -> None:
        """Raise again whatever a signal has raised since the block began."""
        if self._raised is not None:
            raise self._raised

    @contextlib.contextmanager
    def ending_promptly(self) -> Iterator[None]:
        """End the process if SIGTERM's handler has not run about a second after the signal, during a `with` block.

        Python runs a handler only between its own steps, and a stage may stay in compiled code for hours.
        """
        is_over = threading.Event()

        def watch() -> None:
            is_waiting, seen = False, 0
            while not is_over.wait(_GRACE_SECONDS):
                was_waiting = is_waiting
                is_ours = signal.getsignal(signal.SIGTERM) == self._pass_on and not self._is_terminated
                is_waiting = is_ours and terminations() > seen
                if not is_ours:
                    seen = terminations()
                if was_waiting and is_waiting:
                    import ctypes

                    ctypes.CDLL(None).signal(signal.SIGTERM, None)  # Python lets only the main thread do this.
                    os.kill(os.getpid(), signal.SIGTERM)

        if _logs and self._handlers.get(signal.SIGTERM) == signal.SIG_DFL:
            threading.Thread(target=watch, name="flowbo-sigterm", daemon=True).start()
        try:
            yield
        finally:
            is_over.set()

    def _pass_on(self, number: int, frame: FrameType | None) -> None:
        handler = self._handlers[number]
        try:
            if callable(handler):
                handler(number, frame)
            elif not self._is_terminated:
                self._is_terminated = True
                raise Terminated
        except BaseException as error:
            self._raised = error
            raise


@contextlib.contextmanager
def logging_signals(file: Path) -> Iterator[None]:
    """Have the number of each signal that has a Python handler, whoever's it is, written to a file as it arrives."""
    if os.name != "posix" or threading.current_thread() is not threading.main_thread():
        yield
        return
    descriptor = os.open(file, os.O_RDWR | os.O_CREAT | os.O_TRUNC | os.O_APPEND | os.O_NONBLOCK, 0o600)
    if (other := signal.set_wakeup_fd(descriptor, warn_on_full_buffer=False)) != -1:
        signal.set_wakeup_fd(other)  # An event loop depends on its own.
    _logs.append(descriptor)
    try:
        yield
    finally:
        _logs[:] = [log for log in _logs if log != descriptor]
        if other == -1 and (latest := signal.set_wakeup_fd(-1)) != descriptor:
            signal.set_wakeup_fd(latest)
        os.close(descriptor)
        file.unlink(missing_ok=True)


def terminations() -> int:
    """Return how many SIGTERMs this process has had since `logging_signals` began."""
    with contextlib.suppress(OSError, IndexError):
        return os.pread(_logs[0], 1 << 20, 0).count(signal.SIGTERM)
    return 0


def _end_by_sigterm() -> None:
    for stream in (sys.stdout, sys.stderr):
        with contextlib.suppress(Exception):
            stream.flush()
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    signal.raise_signal(signal.SIGTERM)
    raise SystemExit(128 + signal.SIGTERM)  # The first process of a container is spared the default action.


def _replaceable_handler(number: int) -> object:
    """Return a signal's handler, or None outside the main thread and for a handler that was not set from Python."""
    return signal.getsignal(number) if threading.current_thread() is threading.main_thread() else None


def _leave_signals_alone() -> None:
    """Stop watching signals in a forked child. They are not the study's: a pool ends its workers with SIGTERM."""
    while isinstance(watch := getattr(signal.getsignal(signal.SIGTERM), "__self__", None), InterruptWatch):
        signal.signal(signal.SIGTERM, watch._handlers[signal.SIGTERM])
    if _logs and (other := signal.set_wakeup_fd(-1)) not in _logs:
        signal.set_wakeup_fd(other)
    _logs.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_leave_signals_alone)


def guarded(arguments: Sequence[str]) -> tuple[list[str], str]:
    """A command that runs a program, and ends its whole process group once the command's standard input is closed.

    Give it a pipe there. That closes however this process ends, so nothing outlives even a `kill -9`. The command
    comes with the value that its processes have for the variable `RUN_MARK`.
    """
    mark = uuid.uuid4().hex
    return ["/bin/sh", "-c", _GUARD, mark, *arguments], mark
