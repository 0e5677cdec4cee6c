"""What a strategy is told, and what it answers."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

from flowbo.model.costs import CostModel
from flowbo.model.observations import Observations
from flowbo.pipeline.graph import Point
from flowbo.search.plans import Plan


@dataclass(frozen=True)
class Situation:
    """Everything that a decision depends on, so that a resumed study decides as an unbroken one would.

    Attributes:
        pending: Plans under way, with the stages that each has yet to finish.
        left: The budget that is neither spent nor committed.
        may_wait: Whether a plan may queue behind an output that is still being computed.
        memory: What the previous decision carried over.
        request: An enqueued configuration to complete.
        accepts: The exact check that a plan has something to run, is affordable and has not failed.
    """

    observations: Observations
    costs: CostModel
    pending: Sequence[tuple[Plan, Sequence[str]]]
    budget: float
    left: float
    confirm: bool
    may_wait: bool
    seed: int
    step: int
    memory: Mapping[str, Any]
    request: Point | None
    accepts: Callable[[Plan], bool]


@dataclass(frozen=True)
class Answer:
    """A plan, or else why there is none. `best` is the run that the model favours, under noise."""

    plan: Plan | None
    memory: Mapping[str, Any]
    stop: Literal["budget", "exhausted"] = "budget"
    best: int | None = None
