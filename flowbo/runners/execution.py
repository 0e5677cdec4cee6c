"""One run of a stage, in whichever process it happens: load, call, read, store."""

from __future__ import annotations

import errno
import shutil
import signal
import time
import traceback
from collections.abc import Callable, Mapping
from contextvars import ContextVar
from copy import deepcopy
from dataclasses import replace
from pathlib import Path

from flowbo.errors import UsageError
from flowbo.pipeline.returns import read_result
from flowbo.runners.protocol import Outcome, Stage, Task
from flowbo.storage.pickling import read_output, write_output

_DISK_FULL = (errno.ENOSPC, errno.EDQUOT)
_LONGEST_ERROR = 20_000
_folder: ContextVar[Path | None] = ContextVar("flowbo_run_folder", default=None)


def run_folder() -> Path:
    """A folder of the running stage's own. What it writes there is kept and checked with its output."""
    folder = _folder.get()
    if folder is None:
        raise UsageError("run_folder() works only inside a stage that a study is running, in its own thread.")
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def execute(
    stage: Stage,
    task: Task,
    inputs: Mapping[str, object],
    on_start: Callable[[], None] = lambda: None,
    on_return: Callable[[], None] = lambda: None,
) -> Outcome:
    """`inputs` are the stage's to change. The two hooks bracket the time spent in the user's function."""
    began = time.perf_counter()
    arguments = dict(inputs)
    for name, value in task.values.items():
        is_option = name in stage.choices and value is not None
        arguments[name] = _own_option(stage.choices[name][int(value or 0)]) if is_option else value
    for name, parcel in task.parents.items():
        try:
            arguments[name] = read_output(parcel, stage.classes)
        except Exception as error:
            return Outcome(task.name, "unreadable", error=f"cannot be loaded: {error!r}", parent=name)

    on_start()
    reset = _folder.set(task.destination.folder)
    started = time.perf_counter()
    try:
        result, failure = stage.function(**arguments), None
    except (Exception, SystemExit) as error:
        if _came_from_signal(error):
            raise
        result, failure = None, error
    finally:
        _folder.reset(reset)
    seconds = time.perf_counter() - started
    on_return()
    del arguments

    outcome = _store(stage, task, result) if failure is None else _failed(task, failure)
    if outcome.status != "ok":
        task.destination.payload.unlink(missing_ok=True)
        shutil.rmtree(task.destination.folder, ignore_errors=True)
    return replace(outcome, seconds=seconds, handling_seconds=time.perf_counter() - began - seconds)


def unstorable_message(node: str, value: object, error: BaseException) -> str:
    return (
        f"{node}() gave a {type(value).__name__} that cannot be stored ({error}). Return plain data instead: "
        "a list in place of a generator, an object without its lock or connection, or the path of a file "
        "written to flowbo.run_folder()."
    )


def _store(stage: Stage, task: Task, result: object) -> Outcome:
    output, reading = read_result(result, stage.name, is_objective=stage.is_objective)
    if reading.problem:
        return Outcome(task.name, "failed", error=reading.problem)
    try:
        receipt = write_output(output, task.name, task.destination, stage.classes)
    except OSError as error:
        return Outcome(task.name, "unwritable", error=str(error))
    except Exception as error:
        return Outcome(task.name, "unstorable", error=unstorable_message(stage.name, output, error))
    return Outcome(task.name, "ok", reading=reading, receipt=receipt)


def _failed(task: Task, error: BaseException) -> Outcome:
    if isinstance(error, OSError) and error.errno in _DISK_FULL:
        return Outcome(task.name, "unwritable", error=str(error))
    own_frames = error.__traceback__.tb_next if error.__traceback__ else None
    text = "".join(traceback.format_exception(type(error), error, own_frames))
    if len(text) > _LONGEST_ERROR:
        text = f"{text[: _LONGEST_ERROR // 2]}\n...\n{text[-_LONGEST_ERROR // 2 :]}"
    text = text.encode("utf-8", "backslashreplace").decode()
    return Outcome(task.name, "failed", error=text, exception=error if isinstance(error, Exception) else None)


def _came_from_signal(error: BaseException) -> bool:
    """A handler that exits on SIGTERM means to stop the program, and is no fault of the stage."""
    if not isinstance(error, SystemExit):
        return False
    handlers = {getattr(signal.getsignal(number), "__code__", None) for number in signal.valid_signals()}
    return any(frame.f_code in handlers for frame, _ in traceback.walk_tb(error.__traceback__))


def _own_option(option: object) -> object:
    """A stage that changes a list or dict option must not change it for later runs."""
    return deepcopy(option) if type(option) in (list, dict, set) else option
