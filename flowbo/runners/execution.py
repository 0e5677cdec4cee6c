"""One run of a stage, in whichever process it happens: copy and load its arguments, call it, and store its output."""

from __future__ import annotations

import atexit
import inspect
import multiprocessing
import os
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from contextvars import ContextVar
from copy import deepcopy
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from flowbo.errors import PipelineError, UsageError
from flowbo.hashing.generators import global_generators
from flowbo.hashing.states import states_of
from flowbo.hashing.traversal import Versioned, unversioned
from flowbo.interrupts import terminations
from flowbo.pipeline.nodes import is_node_code
from flowbo.pipeline.returns import Output, artifact_of, outputs_problem, read_result
from flowbo.runners.awaiting import awaited
from flowbo.runners.checkpoints import WithoutSteps
from flowbo.runners.failures import came_from_signal, failed_outcome, is_device_error, is_disk_full, is_gpu_spoiled
from flowbo.runners.protocol import Stage, Task, TaskEnd
from flowbo.runners.running import Running, is_stage_running, running
from flowbo.storage.folder import remove_temporary
from flowbo.storage.pickling import read_output, write_output
from flowbo.storage.run_files import RunFiles
from flowbo.validity.questions import Evidence
from flowbo.validity.watching import clear_caches, stale_files, watching, working_folder

WORKER_INDEX = "FLOWBO_WORKER_INDEX"

_folder: ContextVar[Path | None] = ContextVar("flowbo_run_folder", default=None)
# No variable can have this name.
_FOLDER = "#run_folder"
_CONTAINERS = (list, tuple, set, frozenset)


def run_folder() -> Path:
    """A folder of the running stage's own. What it writes there is kept and checked with its output.

    A stage that you call directly gets a temporary folder, which lasts until your program ends.

    Raises:
        UsageError: It was called in a thread or process that the stage started. Pass the path on instead.

    Example:
        >>> from flowbo import node, run_folder
        >>> @node(cost=1)
        ... def mesh():
        ...     (file := run_folder() / "mesh.txt").write_text("nodes")
        ...     return file
        >>> mesh().read_text()
        'nodes'
    """
    folder = _folder.get()
    if folder is None and (is_stage_running() or multiprocessing.parent_process() is not None):
        raise UsageError(
            "run_folder() cannot tell which run this thread or process works for. Call it in the stage itself, and "
            "pass the path on."
        )
    folder = folder or direct_call_folder()
    folder.mkdir(parents=True, exist_ok=True)
    return folder


@contextmanager
def own_run_folder(folder: Path) -> Iterator[None]:
    reset = _folder.set(folder)
    try:
        yield
    finally:
        _folder.reset(reset)


def worker_index() -> int:
    """Inside a stage, the number of its local worker from 0. It is 0 where there are no workers.

    Example:
        >>> from flowbo import worker_index
        >>> port = 8000 + worker_index()
    """
    return int(os.environ.get(WORKER_INDEX, 0))


class Hooks(NamedTuple):
    """Functions that are called just before and just after the user's function."""

    on_start: Callable[[], None]
    on_return: Callable[[], None]


class Unloadable(Exception):
    def __init__(self, node: str, cause: Exception) -> None:
        self._node, self._cause = node, cause

    def outcome(self, task: Task) -> TaskEnd:
        status: Any = "unwritable" if is_disk_full(self._cause) else "unreadable"
        return TaskEnd(task.name, status, error=repr(self._cause), parent=self._node)


class StateWatch:
    """Sees how a run changes the objects that its stage uses.

    An input is watched under its name, and in the run's own copy.
    """

    def __init__(self, stage: Stage, task: Task, arguments: Mapping[str, object]) -> None:
        watched = stage.watched.items() if task.reports_states else ()
        self._watched = {label: item._replace(value=arguments.get(label, item.value)) for label, item in watched}
        self._project, self._before = stage.project, states_of(self._watched, stage.project)

    def changes(self) -> dict[str, str]:
        after = states_of(self._watched, self._project)
        return {label: state.digest for label, state in after.items() if state.follows_from(self._before.get(label))}


def execute(stage: Stage, task: Task, inputs: Mapping[str, object], hooks: Hooks) -> TaskEnd:
    """Run a stage that has no steps. `inputs` are the stage's to change."""
    began, files = time.perf_counter(), RunFiles(task.destination)
    with closing(files):
        try:
            arguments = load_arguments(stage, task, inputs, files)
        except Unloadable as problem:
            return problem.outcome(task)

        watch = StateWatch(stage, task, arguments)
        hooks.on_start()
        with watching_task(stage, task) as evidence:
            started = time.perf_counter()
            result, failure = call_stage(stage, arguments, files, WithoutSteps(task))
            seconds = time.perf_counter() - started
        hooks.on_return()
        states = watch.changes() if failure is None else {}
        del arguments, watch

        outcome = store_result(stage, task, result, files) if failure is None else failed_outcome(task, failure)
        if outcome.status != "ok":
            task.destination.payload.unlink(missing_ok=True)
            files.keep_changes()
    return replace(
        outcome,
        seconds=seconds,
        handling_seconds=time.perf_counter() - began - seconds,
        evidence=evidence,
        states=states,
    )


@contextmanager
def watching_task(stage: Stage, task: Task, earlier: Evidence | None = None) -> Iterator[Evidence]:
    """Gather the evidence of what a stage does inside. `earlier` is that from before a checkpoint, if it goes on."""
    if task.continues is None:
        clear_caches(stage.name, task.surroundings, stage.caches)
    with watching(task.destination.payload, earlier) as evidence:
        yield evidence
    if stage.remembers:
        with suppress(OSError):
            evidence.stale = stale_files(stage.name, evidence)


def load_arguments(stage: Stage, task: Task, inputs: Mapping[str, object], files: RunFiles) -> dict[str, object]:
    arguments = _arguments(stage, task) | dict(inputs)
    for name, place in task.parents.items():
        try:
            arguments[name] = read_output(place, stage.classes, files)
        except Exception as error:
            raise Unloadable(name, error) from error
    return arguments


def _arguments(stage: Stage, task: Task) -> dict[str, object]:
    arguments = {name: own_setting(value) for name, value in stage.defaults.items() if name not in task.values}
    for name, value in task.values.items():
        is_option = name in stage.choices and value is not None
        arguments[name] = own_setting(stage.choices[name][int(value or 0)]) if is_option else value
    return arguments


def call_stage(
    stage: Stage, arguments: Mapping[str, object], files: RunFiles, run: Running
) -> tuple[object, BaseException | None]:
    """The stage's result or its error."""
    signalled = terminations()
    with own_run_folder(files.folder), _own_working_folder() as home, running(run):
        files.started = time.time()
        try:
            result = stage.function(**stage.binding.arguments(arguments, run.task.call.skipped))
            return awaited(result, stage.name, stage.timeout) if inspect.iscoroutine(result) else result, None
        except (Exception, SystemExit) as error:
            if came_from_signal(error, signalled):
                raise
            return None, error
        finally:
            if (end := working_folder()) not in (home, None):
                files.working_folder = Path(end or "")


def unstorable_message(node: str, result: object, error: BaseException) -> str:
    value = result.value if isinstance(result, Output) else result
    artifact = "" if artifact_of(result) is None else " or an artifact"
    return (
        f"{node}() gave a {type(value).__name__}{artifact} that cannot be stored ({error}). Return plain data instead: "
        "a list in place of a generator, an object without its lock or connection, or the path of a file "
        "written to flowbo.run_folder()."
    )


def store_result(stage: Stage, task: Task, result: object, files: RunFiles) -> TaskEnd:
    try:
        output, reading = read_result(result, stage.expected)
        if reading.problem:
            return TaskEnd(task.name, "failed", error=reading.problem)
        receipt = write_output(output, task.name, task.destination, stage.classes, files, artifact_of(result))
    except OSError as error:
        return TaskEnd(task.name, "unwritable", error=str(error))
    except Exception as error:
        # A GPU reports a stage's error only when its result is read.
        if is_device_error(repr(error)) and is_gpu_spoiled():
            return failed_outcome(task, error)
        return TaskEnd(task.name, "unstorable", error=unstorable_message(stage.name, result, error))
    return TaskEnd(task.name, "ok", reading=reading, receipt=receipt, misuse=outputs_problem(output, stage.expected))


@contextmanager
def _own_working_folder() -> Iterator[str | None]:
    """Yields the working folder, and goes back to it afterwards."""
    home = working_folder()
    try:
        yield home
    finally:
        if home is not None and working_folder() != home:
            os.chdir(home)


def direct_call_folder() -> Path:
    """One folder for each call of a node, so that a second call cannot overwrite what the first returned."""
    frame: Any = sys._getframe()
    while frame is not None and not is_node_code(frame.f_code):
        frame = frame.f_back
    if frame is None:
        return _root()
    if _FOLDER not in frame.f_locals:
        frame.f_locals[_FOLDER] = Path(tempfile.mkdtemp(dir=_root()))
    return Path(frame.f_locals[_FOLDER])


@cache
def _root() -> Path:
    root = tempfile.mkdtemp(prefix="flowbo-")
    atexit.register(remove_temporary, root, os.getpid())
    return Path(root)


def own_inputs(inputs: Mapping[str, object]) -> dict[str, object]:
    """Copies that a stage may change. A versioned input that cannot be copied is shared."""
    copies = {}
    for name, value in inputs.items():
        try:
            copies[name] = _copy(unversioned(value))
        except Exception as error:
            if type(value).__name__ == "NpzFile":  # It reads a new array whenever it is asked for one.
                copies[name] = value
                continue
            if not isinstance(value, Versioned):
                raise PipelineError(
                    f"The input {name!r} cannot be copied ({error}). To share it between runs, give it a "
                    "version: flowbo.Versioned(value, version='1')."
                ) from error
            copies[name] = value.value
    return copies


def own_setting(value: Any) -> object:
    """A copy of an option or a default. Sentinels, and parts that cannot be copied, stay themselves."""
    try:
        return _copy(value, *_sentinels(value))
    except Exception:
        if type(value) is dict:
            return {key: own_setting(item) for key, item in value.items()}
        return type(value)(map(own_setting, value)) if type(value) in _CONTAINERS else value


def _copy(value: object, *shared: object) -> object:
    # A copy of a global generator would not follow the seed that the stage sets.
    return deepcopy(value, {id(item): item for item in (*global_generators().values(), *shared)})


def _sentinels(value: Any, depth: int = 4) -> list[object]:
    """The objects in a value whose only use is to be compared by identity."""
    if type(value) in (dict, *_CONTAINERS):
        members = [*value, *value.values()] if type(value) is dict else value
        return [found for member in members for found in _sentinels(member, depth - 1)] if depth else []
    kind = type(value)
    if kind.__eq__ is not object.__eq__ or callable(value) or getattr(value, "__dict__", None):
        return []
    has_uses = any(not name.startswith("__") for name in dir(kind)) or hasattr(kind, "__iter__")
    return [] if has_uses else [value]
