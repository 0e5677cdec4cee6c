"""What a strategy decides on."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

from flowbo.pipeline.graph import Point
from flowbo.storage.records import Reason, Record


@dataclass(frozen=True)
class Plan:
    """Observe `reason.target` at a point.

    `free` has values that stand in for the target's parents, and `redraw` names noisy nodes to run again.
    `rival` is the point of the reason's alternative. A plan that reads a result builds on the runs that are `given`.
    """

    point: Point
    reason: Reason
    free: Mapping[str, float] = field(default_factory=dict)
    redraw: frozenset[str] = frozenset()
    id: int | None = None
    rival: Point | None = None
    given: Mapping[str, Record] = field(default_factory=dict)
    is_charged: bool = True

    @property
    def target(self) -> str:
        return self.reason.target
