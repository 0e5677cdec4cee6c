"""What an exception from a stage means, and the text that is kept of it."""

from __future__ import annotations

import errno
import signal
import subprocess
import traceback

from flowbo.runners.protocol import Outcome, Task

_DISK_FULL = (errno.ENOSPC, errno.EDQUOT)
_LONGEST_ERROR = 20_000
_LONGEST_OUTPUT = 2_000


def failed_outcome(task: Task, error: BaseException) -> Outcome:
    if is_disk_full(error):
        return Outcome(task.name, "unwritable", error=str(error))
    own_frames = error.__traceback__.tb_next if error.__traceback__ else None
    text = "".join(traceback.format_exception(type(error), error, own_frames))
    if len(text) > _LONGEST_ERROR:
        text = f"{text[: _LONGEST_ERROR // 2]}\n...\n{text[-_LONGEST_ERROR // 2 :]}"
    outcome = Outcome(
        task.name, "failed", error=_encodable(text), exception=error if isinstance(error, Exception) else None
    )
    return outcome.with_note(printed) if (printed := _output_of_program(error)) else outcome


def is_disk_full(error: BaseException) -> bool:
    return isinstance(error, OSError) and error.errno in _DISK_FULL


def came_from_signal(error: BaseException) -> bool:
    """A handler that exits on SIGTERM means to stop the program, and is no fault of the stage."""
    if not isinstance(error, SystemExit):
        return False
    handlers = {getattr(signal.getsignal(number), "__code__", None) for number in signal.valid_signals()}
    return any(frame.f_code in handlers for frame, _ in traceback.walk_tb(error.__traceback__))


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
