"""A job as users see it."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from flowbo.pipeline.graph import Configuration
from flowbo.pipeline.returns import Output
from flowbo.pipeline.tokens import ValueOf
from flowbo.storage.history import History
from flowbo.storage.journal import JobRow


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
