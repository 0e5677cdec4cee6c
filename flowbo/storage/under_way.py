"""Work that is under way, as readers see it: the jobs that were handed out, and the stages that are running."""

from __future__ import annotations

import json
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from flowbo.history.records import Call
from flowbo.history.runs import History
from flowbo.pipeline.graph import Configuration
from flowbo.pipeline.returns import Output
from flowbo.pipeline.tokens import Token, ValueOf
from flowbo.storage.folder import Folder
from flowbo.storage.journal import JobRow
from flowbo.storage.lease import Lease


@dataclass(frozen=True)
class Job:
    """One stage to run elsewhere.

    Attributes:
        id: Its number, which `tell` also accepts.
        params: The node's and its ancestors' parameters, as a configuration.
        inputs: Its parents' outputs by argument.
        steps: For a node with steps, how many are done and the last to run.
        checkpoint: The `Output` of the step that is done, as `resume` would give it.
        parents: The ids of the runs whose outputs it takes.

    Example:
        >>> job = study.ask()
        >>> job.node, list(job.params["loss"])
        ('loss', ['rate'])
    """

    id: int
    node: str
    params: Configuration
    inputs: dict[str, Any] = field(compare=False, repr=False)
    steps: tuple[int, int] | None = None
    checkpoint: Output[Any] | None = field(default=None, compare=False, repr=False)
    parents: tuple[int, ...] = ()


def job_of(row: JobRow, history: History, value_of: ValueOf) -> Job:
    """The job without its inputs and its checkpoint, which would have to be loaded."""
    call = row.call
    params = history.outline.configuration(history.call_tokens(call), value_of)
    parents = tuple(history.run_id(history.by_id[id]) for id in call.parents.values())
    return Job(row.id, call.node, params, {}, None if call.step is None else (call.done, call.step), parents=parents)


class RunningStage(NamedTuple):
    """A stage that is running. `tokens` are its own parameters, and `step` the one that it runs to."""

    node: str
    tokens: Mapping[str, Token]
    step: int | None
    started: float

    @classmethod
    def of(cls, call: Call, started: float = 0.0) -> RunningStage:
        return cls(call.node, {name: call.arguments[name] for name in call.tuned}, call.step, started)


def announce(folder: Folder, stages: Iterable[RunningStage]) -> None:
    folder.lease.announce(json.dumps(list(stages)))


def running_stages(folder: Folder) -> list[RunningStage] | None:
    """The stages that the study's writer is running, or None unless the study is being tuned."""
    text = Lease(folder.path).announced()
    return None if text is None else [RunningStage(*stage) for stage in json.loads(text)]
