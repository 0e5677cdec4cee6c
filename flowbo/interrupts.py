"""Ctrl-C: held back where it would do harm, and never lost."""

from __future__ import annotations

import signal
import threading
from types import FrameType
from typing import Any


class DeferredInterrupts:
    """Holds back Ctrl-C from `hold` until `release`, or for the length of a `with` block."""

    def __init__(self) -> None:
        self._handler: Any = None
        self._was_interrupted = False

    def __enter__(self) -> None:
        self.hold()

    def __exit__(self, *_: object) -> None:
        self.release()

    def hold(self) -> None:
        if self._handler is None and _replaceable_handler() is not None:
            self._handler = signal.signal(signal.SIGINT, self._note)

    def release(self) -> None:
        if self._handler is not None:
            signal.signal(signal.SIGINT, self._handler)
            self._handler = None
        if self._was_interrupted:
            self._was_interrupted = False
            signal.raise_signal(signal.SIGINT)

    def _note(self, *_: object) -> None:
        if self._was_interrupted:  # A second Ctrl-C means now.
            self.release()
        else:
            self._was_interrupted = True


class InterruptWatch:
    """Sees what Ctrl-C raises in a `with` block, and raises it again at `check` and at the block's end.

    Finalisers and some compiled code drop an exception, and some trainers catch it and return a half-fitted model.
    """

    def __init__(self) -> None:
        self._handler: Any = None
        self._raised: BaseException | None = None

    def __enter__(self) -> InterruptWatch:
        self._handler = _replaceable_handler()
        if callable(self._handler):
            signal.signal(signal.SIGINT, self._pass_on)
        return self

    def __exit__(self, _kind: object, error: BaseException | None, _traceback: object) -> None:
        if _replaceable_handler() == self._pass_on:  # A handler that the user has set since then stays.
            signal.signal(signal.SIGINT, self._handler)
        if error is not self._raised:
            self.check()

    def check(self) -> None:
        if self._raised is not None:
            raise self._raised

    def _pass_on(self, number: int, frame: FrameType | None) -> None:
        try:
            self._handler(number, frame)
        except BaseException as error:
            self._raised = error
            raise


def _replaceable_handler() -> object:
    """None outside the main thread, and for a handler that was not set from Python."""
    return signal.getsignal(signal.SIGINT) if threading.current_thread() is threading.main_thread() else None
