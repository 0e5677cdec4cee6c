"""Runs several tasks at once in this process, be it the study's own or a worker. It suits stages that wait."""

from __future__ import annotations

import ctypes
import sys
import threading
from collections.abc import Callable, Mapping
from concurrent.futures import Future, wait
from contextlib import ExitStack, suppress
from contextvars import ContextVar
from dataclasses import replace
from functools import cache
from queue import Empty, SimpleQueue
from typing import Any, TypeAlias

from flowbo.errors import FlowboError
from flowbo.runners.checkpoints import Misuse
from flowbo.runners.execution import Hooks
from flowbo.runners.failures import MemorySweeper, failed_outcome
from flowbo.runners.inline import TaskRunner
from flowbo.runners.printed import OwnPrints
from flowbo.runners.protocol import Stage, Task, TaskEnd, take_slot
from flowbo.runners.running import current_run
from flowbo.validity.watching import working_for_flowbo

# Gives a node's stage, and a function that makes its inputs for one run.
Load: TypeAlias = Callable[[str], tuple[Stage, Callable[[], Mapping[str, object]]]]

_NO_HOOKS = Hooks(lambda: None, lambda: None)
_UNWINDING_SECONDS, _PAUSING_SECONDS = 0.5, 5.0
_is_threaded = ContextVar("flowbo_is_threaded", default=False)


class _Lane:
    """A thread that runs one task at a time. A stage that waits at a checkpoint can go on only in its own thread."""

    def __init__(self, sweeper: MemorySweeper) -> None:
        self.tasks, self.prints = TaskRunner(sweeper), OwnPrints()
        self._jobs: SimpleQueue[Callable[[], None] | None] = SimpleQueue()
        self._thread = threading.Thread(target=self._work, name="flowbo-stage", daemon=True)

    @property
    def held(self) -> str | None:
        return self.tasks.held

    def do(self, job: Callable[[], None]) -> None:
        self._jobs.put(job)
        if self._thread.ident is None:
            self._thread.start()

    def interrupt(self) -> None:
        """Raise KeyboardInterrupt in the thread, once it is back in Python code."""
        thread = ctypes.c_ulong(self._thread.ident or 0)
        ctypes.pythonapi.PyThreadState_SetAsyncExc(thread, ctypes.py_object(KeyboardInterrupt))

    def close(self) -> None:
        self._jobs.put(None)

    def _work(self) -> None:
        _is_threaded.set(True)
        with suppress(KeyboardInterrupt), working_for_flowbo():
            while job := self._jobs.get():
                job()


class ThreadRunner:
    """A `Runner` whose slots are threads. They are daemons, since nothing can end a thread that is stuck."""

    def __init__(self, load: Load, threads: int) -> None:
        self.slots, self._load = threads, load
        sweeper = MemorySweeper(threads)
        self._idle = [_Lane(sweeper) for _ in range(threads)]
        self._busy: dict[str, _Lane] = {}
        self._ended: SimpleQueue[TaskEnd] = SimpleQueue()
        self._is_interrupted = False
        self._interruption: KeyboardInterrupt | None = None
        self._stack = ExitStack()
        self._stack.enter_context(working_for_flowbo())
        _forbid_changes_of_folder()

    @property
    def held(self) -> list[str]:
        return [lane.held for lane in self._idle if lane.held]

    def pause(self) -> list[str]:
        return list(filter(None, [self._pause(lane).result() for lane in self._idle if lane.held]))

    def has_room_for(self, node: str, runs: int) -> bool:
        return True

    def withdraw(self) -> list[TaskEnd]:
        return []

    def submit(self, task: Task) -> None:
        if self._interruption is not None:  # A stage has raised it, and means to stop the study.
            raise self._interruption
        lane = self._busy[task.name] = take_slot(self._idle, task)
        lane.do(lambda: self._ended.put(self._run(lane, task)))

    def wait(self, timeout: float | None = None) -> list[TaskEnd]:
        ended: list[TaskEnd] = []
        with suppress(Empty):
            while self._busy:
                ended.append(self._ended.get(not ended, timeout))
                self._idle.append(self._busy.pop(ended[-1].task))
        return ended

    def interrupt(self) -> list[TaskEnd]:
        """Stop the runs that are under way, and return what they could keep."""
        self._is_interrupted = True
        for lane in self._busy.values():
            lane.interrupt()
        ended = []
        while some := self.wait(_UNWINDING_SECONDS):
            ended += some
        return ended

    def close(self) -> None:
        with self._stack:
            self.interrupt()
            for lane in self._idle:
                if lane.held:
                    wait([self._pause(lane)], _PAUSING_SECONDS)
            for lane in (*self._idle, *self._busy.values()):
                lane.close()

    def _run(self, lane: _Lane, task: Task) -> TaskEnd:
        try:
            with lane.prints.capturing():
                stage, inputs = self._load(task.node)
                outcome = lane.tasks.run_for_good(stage, task, inputs, _NO_HOOKS)
        except KeyboardInterrupt as error:
            self._interruption = None if self._is_interrupted else error
            outcome = lane.tasks.salvaged.pop() if lane.tasks.salvaged else TaskEnd(task.name, "released")
        except BaseException as error:
            is_ours = isinstance(error, FlowboError)
            outcome = TaskEnd(task.name, "released", misuse=str(error)) if is_ours else failed_outcome(task, error)
        return replace(outcome, log=lane.prints.take())

    def _pause(self, lane: _Lane) -> Future[str | None]:
        paused: Future[str | None] = Future()

        def pause() -> None:
            try:
                paused.set_result(lane.tasks.pause())
            except BaseException as error:
                paused.set_exception(error)

        lane.do(pause)
        return paused


@cache
def _forbid_changes_of_folder() -> None:
    def refuse(event: str, _: tuple[Any, ...]) -> None:
        if event == "os.chdir" and _is_threaded.get() and (run := current_run()):
            raise Misuse(
                f"{run.task.node}() changes the working folder, which all threads share. Give it full paths, or use "
                "workers= in place of threads=."
            )

    sys.addaudithook(refuse)
