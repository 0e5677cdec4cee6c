"""Plans, and the choice between those on offer."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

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


@dataclass(frozen=True)
class Offer:
    """`score` is the gain for each unit of cost, weighed by the chance of success."""

    plan: Plan
    gain: float
    cost: float
    score: float


def best_offer(offers: list[Offer]) -> Plan | None:
    """The plan with the highest score, its reason completed with the runner-up."""
    if not offers:
        return None
    first, *others = sorted(offers, key=lambda offer: -offer.score)
    alternative = {"target": others[0].plan.target, "gain": others[0].gain, "cost": others[0].cost} if others else None
    reason = replace(first.plan.reason, gain=first.gain, cost=first.cost, alternative=alternative)
    return replace(first.plan, reason=reason, rival=others[0].plan.point if others else None)
