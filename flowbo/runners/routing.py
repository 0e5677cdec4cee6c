"""Where the user wants stages to run, and the runner that each stage therefore gets."""

from __future__ import annotations

import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from numbers import Integral
from typing import Any

from flowbo.errors import StageError, UsageError
from flowbo.interrupts import DeferredInterrupts, InterruptWatch
from flowbo.pipeline.parameters import Choice
from flowbo.pipeline.snapshot import Snapshot
from flowbo.pipeline.tokens import is_literal
from flowbo.runners.awaiting import is_async
from flowbo.runners.execution import own_inputs
from flowbo.runners.inline import InlineRunner
from flowbo.runners.protocol import Runner, Stage, Task, TaskEnd
from flowbo.runners.threads import ThreadRunner
from flowbo.storage.folder import Folder
from flowbo.storage.pickling import classes_by_name
from flowbo.validity.environment import variables

_GRACE_SECONDS = 2.0


@dataclass(frozen=True)
class Placement:
    """The arguments of `optimize`. If it is `known_only`, every other stage is run by someone else."""

    workers: int = 1
    executor: Any = None
    gpus: tuple[int | str, ...] | None = None
    known_only: bool = False
    threads: int = 1

    @classmethod
    def checked(cls, workers: Any, threads: Any, executor: Any, gpus: Any) -> Placement:
        for name, count in (("workers", workers), ("threads", threads)):
            if isinstance(count, bool) or not isinstance(count, int) or not 1 <= count <= 1024:
                raise UsageError(f"{name} must be a whole number from 1 to 1024, not {count!r}.")
        if executor is not None and threads > 1:
            raise UsageError("threads= is for this machine. On Dask, give each worker more threads, with --nthreads.")
        if executor is not None and not (hasattr(executor, "scheduler_info") and hasattr(executor, "scatter")):
            raise UsageError(
                f"executor must be a Dask Client, not a {type(executor).__name__}. For local processes use workers=."
            )
        if gpus is None:
            return cls(workers, executor, threads=threads)
        entries = tuple(gpus) if isinstance(gpus, Iterable) and not isinstance(gpus, str) else ()
        if not entries or not all(isinstance(entry, Integral | str) and type(entry) is not bool for entry in entries):
            raise UsageError(f"gpus must be a list of entries for CUDA_VISIBLE_DEVICES, such as [0, 1], not {gpus!r}.")
        if executor is not None:
            raise UsageError("gpus= is for local workers. On Dask, give each worker its GPU, and use resources=.")
        return cls(workers, None, entries, threads=threads)

    @property
    def has_workers(self) -> bool:
        return self.workers > 1 or self.executor is not None or self.gpus is not None


class RunnerRouter:
    """Known nodes run in this process. So do the others, unless there are workers or a timeout needs a process.

    With threads, the others run in those.
    """

    def __init__(
        self,
        snapshot: Snapshot,
        folder: Folder,
        interrupts: InterruptWatch,
        deferred: DeferredInterrupts,
        placement: Placement,
        cache_limit: int | None,
    ) -> None:
        pipeline = snapshot.pipeline
        stages = {name: _stage(snapshot, name) for name in pipeline.nodes}
        self._inline = InlineRunner(stages, interrupts, deferred)
        self._remote: Runner | None = None
        self._has_inline_task, self._executor, self._threads = False, placement.executor, placement.threads
        nodes = () if placement.known_only else pipeline.nodes.values()
        others = {node.name: stages[node.name] for node in nodes if not node.declared.known}
        killable = {name: stage for name, stage in others.items() if stage.timeout and not is_async(stage.function)}
        if killable and placement.threads > 1:
            raise UsageError(
                f"{next(iter(killable))}() has a timeout, and a thread cannot be ended. Make it an async def, use "
                "workers= in place of threads=, or give the timeout to the client that it calls. Nothing was spent."
            )
        self._sent = others if placement.has_workers or placement.threads > 1 else killable
        if placement.threads > 1 and not placement.has_workers:
            self._remote = ThreadRunner(
                lambda name: (stages[name], partial(own_inputs, stages[name].inputs)), placement.threads
            )
        elif self._sent:
            with folder.writing():
                from flowbo.runners.shipping import pack

                shipments = pack(self._sent, snapshot.fingerprinter.modules(), folder.spool.absolute())
            self._remote = self._start(shipments, placement, cache_limit)

    @property
    def slots(self) -> int:
        return self._remote.slots if self._remote else 1

    @property
    def is_blocked(self) -> bool:
        """Whether a stage is waiting to run in this process. Nothing more can be planned until it has."""
        return self._has_inline_task

    @property
    def held(self) -> set[str]:
        return {*self._inline.held, *(self._remote.held if self._remote else ())}

    def pause(self) -> list[str]:
        return self._inline.pause() + (self._remote.pause() if self._remote else [])

    def is_inline(self, node: str) -> bool:
        return node not in self._sent

    def is_here(self, node: str) -> bool:
        """Whether a node runs in this process, if perhaps in another thread."""
        return self.is_inline(node) or isinstance(self._remote, ThreadRunner)

    def has_room_for(self, node: str, runs: int) -> bool:
        return self._remote is None or self.is_inline(node) or self._remote.has_room_for(node, runs)

    def variables(self, names: list[str]) -> list[dict[str, str | None]]:
        """For each place where stages run, the digests of some environment variables. Local workers have ours."""
        if self._executor is None:
            return [variables(names)]
        return list(self._executor.run(variables, names, on_error="ignore").values())

    def withdraw(self) -> list[TaskEnd]:
        return self._remote.withdraw() if self._remote else []

    def submit(self, task: Task) -> None:
        if self._remote is None or self.is_inline(task.node):
            self._inline.submit(task)
            self._has_inline_task = True
        else:
            # A worker that is started now would inherit the environment of a stage that waits here.
            if misuses := self._inline.pause():
                raise StageError(misuses[0])
            self._remote.submit(task)

    def wait(self, timeout: float | None) -> list[TaskEnd]:
        if self._remote is None or self._has_inline_task:
            self._has_inline_task = False
            return self._inline.wait()
        return self._remote.wait(timeout)

    def finished(self) -> list[TaskEnd]:
        """What workers have finished already, and the steps before a Ctrl-C. Nothing is started or waited for."""
        return self._inline.salvaged() + (self._remote.wait(0) if self._remote else [])

    def last_ends(self) -> Iterator[TaskEnd]:
        """What can still be kept when the study stops early. Calls in threads are paid for, so they get a moment."""
        yield from self.finished()
        deadline = time.monotonic() + _GRACE_SECONDS * (self._threads > 1)
        while self._remote and (left := deadline - time.monotonic()) > 0 and (ends := self._remote.wait(left)):
            yield from ends
        if isinstance(self._remote, ThreadRunner):
            yield from self._remote.interrupt()

    def close(self) -> None:
        try:
            self._inline.close()
        finally:
            if self._remote is not None:
                self._remote.close()

    def _start(self, shipments: Any, placement: Placement, cache_limit: int | None) -> Runner:
        if placement.threads > 1:
            from flowbo.runners.threaded_workers import ThreadedWorkers

            return ThreadedWorkers(shipments, placement.workers, placement.threads, placement.gpus)
        if placement.executor is None:
            from flowbo.runners.local import LocalRunner

            return LocalRunner(shipments, placement.workers, placement.gpus)
        from flowbo.runners.dask.runner import DaskRunner

        resources = {name: stage.resources for name, stage in self._sent.items()}
        return DaskRunner(shipments, resources, placement.executor, placement.workers, cache_limit)


def _stage(snapshot: Snapshot, name: str) -> Stage:
    pipeline = snapshot.pipeline
    node = pipeline.nodes[name]
    ranges = {argument: pipeline.parameters[column].range for argument, column in node.tuned.items()}
    return Stage(
        name=name,
        function=node.function,
        inputs={argument: pipeline.inputs[argument] for argument in node.inputs},
        defaults={
            argument: value for argument, value in node.defaults.items() if not is_literal(value) or node.binding.keys
        },
        choices={argument: values.options for argument, values in ranges.items() if isinstance(values, Choice)},
        classes=classes_by_name(snapshot.classes(name)),
        watched={
            label: item if item.is_captured else item._replace(value=None)
            for label, item in snapshot.fingerprinter.watched(name).items()
        },
        project=snapshot.fingerprinter.projects[name],
        expected=pipeline.expected(name),
        binding=node.binding,
        timeout=node.declared.timeout,
        resources=dict(node.declared.resources),
        steps=snapshot.outline.nodes[name].steps,
        caches=snapshot.fingerprinter.caches(name),
        remembers=snapshot.fingerprinter.remembers(name),
    )
