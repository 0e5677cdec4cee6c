"""One run of a stage, in whichever process it happens: load, call, read, store."""

from __future__ import annotations

import os
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, contextmanager
from contextvars import ContextVar
from dataclasses import replace
from pathlib import Path
from typing import Any

from flowbo.errors import UsageError
from flowbo.fingerprints.states import Watched, states_of
from flowbo.pipeline.returns import read_result
from flowbo.runners.copies import own_setting
from flowbo.runners.failures import came_from_signal, failed_outcome, is_disk_full
from flowbo.runners.file_watch import watching_files
from flowbo.runners.protocol import Outcome, Stage, Task
from flowbo.storage.pickling import read_output, write_output
from flowbo.storage.run_files import RunFiles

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
    began, files = time.perf_counter(), RunFiles(task.destination)
    with closing(files):
        arguments = _arguments(stage, task) | dict(inputs)
        for name, place in task.parents.items():
            try:
                arguments[name] = read_output(place, stage.classes, files)
            except Exception as error:
                status: Any = "unwritable" if is_disk_full(error) else "unreadable"
                return Outcome(task.name, status, error=repr(error), parent=name)

        watched = _watched(stage, arguments) if task.reports_states else {}
        before = states_of(watched, stage.project)
        on_start()
        with watching_files(str(task.destination.payload.parent.parent)) as use:
            result, failure, seconds = _call(stage, arguments, files)
        on_return()
        after = states_of(watched, stage.project) if failure is None else {}
        states = {label: state.digest for label, state in after.items() if state.follows_from(before.get(label))}
        del arguments, watched, before, after

        outcome = _store(stage, task, result, files) if failure is None else failed_outcome(task, failure)
        if outcome.status != "ok":
            task.destination.payload.unlink(missing_ok=True)
            files.keep_changes()
    handling_seconds = time.perf_counter() - began - seconds
    return replace(outcome, seconds=seconds, handling_seconds=handling_seconds, files=use, states=states)


def _watched(stage: Stage, arguments: Mapping[str, object]) -> dict[str, Watched]:
    """An input is watched under its name, and in the run's own copy."""
    return {label: item._replace(value=arguments.get(label, item.value)) for label, item in stage.watched.items()}


def _arguments(stage: Stage, task: Task) -> dict[str, object]:
    arguments = {name: own_setting(value) for name, value in stage.defaults.items() if name not in task.values}
    for name, value in task.values.items():
        is_option = name in stage.choices and value is not None
        arguments[name] = own_setting(stage.choices[name][int(value or 0)]) if is_option else value
    return arguments


def _call(stage: Stage, arguments: Mapping[str, object], files: RunFiles) -> tuple[object, BaseException | None, float]:
    """The stage's result or its error, and the seconds that it took."""
    reset = _folder.set(files.folder)
    with _own_working_folder() as home:
        files.started, started = time.time(), time.perf_counter()
        try:
            return stage.function(**arguments), None, time.perf_counter() - started
        except (Exception, SystemExit) as error:
            if came_from_signal(error):
                raise
            return None, error, time.perf_counter() - started
        finally:
            _folder.reset(reset)
            if (end := _working_folder()) not in (home, None):
                files.working_folder = Path(end or "")


def unstorable_message(node: str, value: object, error: BaseException) -> str:
    return (
        f"{node}() gave a {type(value).__name__} that cannot be stored ({error}). Return plain data instead: "
        "a list in place of a generator, an object without its lock or connection, or the path of a file "
        "written to flowbo.run_folder()."
    )


def _store(stage: Stage, task: Task, result: object, files: RunFiles) -> Outcome:
    output, reading = read_result(result, stage.name, is_objective=stage.is_objective)
    if reading.problem:
        return Outcome(task.name, "failed", error=reading.problem)
    try:
        receipt = write_output(output, task.name, task.destination, stage.classes, files)
    except OSError as error:
        return Outcome(task.name, "unwritable", error=str(error))
    except Exception as error:
        return Outcome(task.name, "unstorable", error=unstorable_message(stage.name, output, error))
    return Outcome(task.name, "ok", reading=reading, receipt=receipt)


@contextmanager
def _own_working_folder() -> Iterator[str | None]:
    """Yields the working folder, and goes back to it afterwards."""
    home = _working_folder()
    try:
        yield home
    finally:
        if home is not None and _working_folder() != home:
            os.chdir(home)


def _working_folder() -> str | None:
    try:
        return os.getcwd()
    except FileNotFoundError:
        return None
