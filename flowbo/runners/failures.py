"""What an exception from a stage means, the text that is kept of it, and what a run leaves in its process."""

from __future__ import annotations

import errno
import gc
import re
import signal
import subprocess
import time
import traceback
from contextlib import suppress

from flowbo.interrupts import terminations
from flowbo.runners.awaiting import TimedOut
from flowbo.runners.checkpoints import Misuse, StartAgain
from flowbo.runners.protocol import Task, TaskEnd
from flowbo.validity.chance import used_cuda

_DISK_FULL = (errno.ENOSPC, errno.EDQUOT)
_DEVICE_ERRORS = r"CUDA|cuda[A-Z]|CUBLAS|CUDNN|cuDNN|NCCL|HIP error|AcceleratorError"
_MEMORY_ERRORS = "memory|alloc|ResourceExhausted"
# Collecting garbage may always take this share of a run's time.
_SWEEP_SHARE, _FIRST_SWEEP_SECONDS = 0.01, 0.01
# The modules through which a stage is called, whose frames are left out of its traceback.
_CALLERS = (
    "flowbo.runners.execution",
    "flowbo.runners.stepped_run",
    "flowbo.runners.awaiting",
    "concurrent.futures._base",
)
_LONGEST_ERROR = 20_000
_LONGEST_OUTPUT = 2_000


class UnfitResult(Exception):
    """A stage has worked out its result, and that is of no use. As after a NaN, the run is not tried again."""


def failed_outcome(task: Task, error: BaseException) -> TaskEnd:
    if isinstance(error, Misuse):
        return TaskEnd(task.name, "released", misuse=str(error))
    if isinstance(error, StartAgain):
        return TaskEnd(task.name, "released", error=str(error) or None)
    if isinstance(error, TimedOut):
        return TaskEnd(task.name, "timeout", error=str(error))
    if is_disk_full(error):
        return TaskEnd(task.name, "unwritable", error=str(error))
    own_frames = error.__traceback__
    while own_frames and own_frames.tb_frame.f_globals.get("__name__") in _CALLERS:
        own_frames = own_frames.tb_next
    text = "".join(traceback.format_exception(type(error), error, own_frames))
    if len(text) > _LONGEST_ERROR:
        text = f"{text[: _LONGEST_ERROR // 2]}\n...\n{text[-_LONGEST_ERROR // 2 :]}"
    exception = error if isinstance(error, Exception) else None
    is_raised = not isinstance(error, UnfitResult)
    outcome = TaskEnd(task.name, "failed", error=_encodable(text), exception=exception, is_raised=is_raised)
    _clear_frames(error, set())
    return outcome.with_note(printed) if (printed := _output_of_program(error)) else outcome


class MemorySweeper:
    """Frees what earlier runs still hold in reference cycles, as a trainer holds its model.

    Python collects by the count of objects and not by their size, so that memory would fail the next run.
    Collecting holds up all of the process's `threads`.
    """

    def __init__(self, threads: int = 1) -> None:
        self._share = _SWEEP_SHARE / threads
        self._is_due, self._seconds, self._gpu_bytes = False, _FIRST_SWEEP_SECONDS, _gpu_bytes()

    def note(self, outcome: TaskEnd) -> None:
        ran_out = outcome.status == "failed" and re.search(_MEMORY_ERRORS, outcome.error or "", re.IGNORECASE)
        self._is_due |= bool(ran_out) or outcome.seconds * self._share > self._seconds

    def sweep(self) -> None:
        """Collect garbage if a run ran out of memory, left more on a GPU, or took far longer than collecting does."""
        before, self._gpu_bytes = self._gpu_bytes, _gpu_bytes()
        if not self._is_due and self._gpu_bytes <= before:
            return
        began = time.perf_counter()
        gc.collect()
        if cuda := used_cuda():
            with suppress(RuntimeError):
                cuda.empty_cache()
        self._is_due, self._seconds, self._gpu_bytes = False, time.perf_counter() - began, _gpu_bytes()


def _gpu_bytes() -> int:
    cuda = used_cuda()
    return sum(map(cuda.memory_allocated, range(cuda.device_count()))) if cuda else 0


def is_device_error(error: str | None) -> bool:
    """Whether an error's text is that of a GPU. After most of those, every later call in that process fails too."""
    return re.search(_DEVICE_ERRORS, error or "") is not None


def is_gpu_spoiled() -> bool:
    """Whether an earlier error has left this process unable to use a GPU."""
    cuda = used_cuda()
    try:
        # Asking a GPU that is not in use would claim memory on it.
        for device in filter(cuda.memory_reserved, range(cuda.device_count())) if cuda else ():
            cuda.synchronize(device)
    except RuntimeError:
        return True
    return False


def is_disk_full(error: BaseException) -> bool:
    return isinstance(error, OSError) and error.errno in _DISK_FULL


def came_from_signal(error: BaseException, terminations_before: int) -> bool:
    """Whether a stage's exception is its answer to a SIGTERM.

    A stage that exits on SIGTERM, in its handler or some steps later, means to stop the program.
    """
    if not isinstance(error, SystemExit):
        return False
    if terminations() > terminations_before:
        return True
    handlers = {getattr(signal.getsignal(number), "__code__", None) for number in signal.valid_signals()}
    return any(frame.f_code in handlers for frame, _ in traceback.walk_tb(error.__traceback__))


def _clear_frames(error: BaseException | None, seen: set[int]) -> None:
    """Drop the local variables that an exception's traceback holds.

    A traceback keeps the stage's locals alive, its tensors among them.
    """
    if error is not None and id(error) not in seen:
        seen.add(id(error))
        traceback.clear_frames(error.__traceback__)
        for other in (
            error.__cause__,
            error.__context__,
            *(error.exceptions if isinstance(error, BaseExceptionGroup) else ()),
        ):
            _clear_frames(other, seen)


def _output_of_program(error: BaseException | None) -> str | None:
    """The end of what a failed subprocess printed, which its exception holds but does not show."""
    for _ in range(10):
        if isinstance(error, subprocess.CalledProcessError | subprocess.TimeoutExpired):
            stream, text = ("stderr", error.stderr) if error.stderr else ("output", error.output or "")
            text = text[-_LONGEST_OUTPUT:]
            text = (text.decode(errors="replace") if isinstance(text, bytes) else text).strip()
            return f"The program's {stream} ended with:\n{_encodable(text)}" if text else None
        error = error and (error.__cause__ or error.__context__)
    return None


def _encodable(text: str) -> str:
    return text.encode("utf-8", "backslashreplace").decode()
