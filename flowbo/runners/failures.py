"""What an exception from a stage means, and the text that is kept of it."""

from __future__ import annotations

import errno
import gc
import re
import signal
import subprocess
import sys
import traceback
from contextlib import suppress

from flowbo.interrupts import terminations
from flowbo.runners.protocol import Task, TaskEnd

_DISK_FULL = (errno.ENOSPC, errno.EDQUOT)
_DEVICE_ERRORS = r"CUDA|cuda[A-Z]|CUBLAS|CUDNN|cuDNN|NCCL|HIP error|AcceleratorError"
_LONGEST_ERROR = 20_000
_LONGEST_OUTPUT = 2_000


def failed_outcome(task: Task, error: BaseException) -> TaskEnd:
    if is_disk_full(error):
        return TaskEnd(task.name, "unwritable", error=str(error))
    own_frames = error.__traceback__.tb_next if error.__traceback__ else None
    text = "".join(traceback.format_exception(type(error), error, own_frames))
    if len(text) > _LONGEST_ERROR:
        text = f"{text[: _LONGEST_ERROR // 2]}\n...\n{text[-_LONGEST_ERROR // 2 :]}"
    exception = error if isinstance(error, Exception) else None
    outcome = TaskEnd(task.name, "failed", error=_encodable(text), exception=exception, is_raised=True)
    _clear_frames(error, set())
    return outcome.with_note(printed) if (printed := _output_of_program(error)) else outcome


def free_memory_after(outcome: TaskEnd) -> None:
    """Collect garbage if a run has run out of memory.

    What a run that ran out of memory still holds in cycles, or in torch's cache, would fail the next one too.
    """
    if outcome.status == "failed" and re.search("memory|alloc|ResourceExhausted", outcome.error or "", re.IGNORECASE):
        gc.collect()
        if (torch := sys.modules.get("torch")) is not None and torch.cuda.is_initialized():
            with suppress(RuntimeError):
                torch.cuda.empty_cache()


def spoils_process(outcome: TaskEnd) -> bool:
    """Whether a failure leaves its process unfit for another run.

    After most errors of a GPU, every later call in that process fails too.
    """
    return outcome.status == "failed" and re.search(_DEVICE_ERRORS, outcome.error or "") is not None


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
