"""Plans, and the choice between those on offer."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from flowbo.history.records import Reason, Record
from flowbo.pipeline.graph import Point


@dataclass(frozen=True)
class Plan:
    """A decision to run the node `reason.target` at a point, with whatever it needs that is not cached.

    Attributes:
        free: Values that stand in for some of the target's parents.
        redraw: Noisy nodes to run again, although they are cached.
        id: Its number in the journal, once it has been committed.
        rival: The point of the reason's alternative.
        given: The runs to build on, for a plan that only reads a result.
        is_charged: Whether its runs count against the budget.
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
    """A plan with its gain and cost. `score` is the gain for each unit of cost, weighed by the chance of success."""

    plan: Plan
    gain: float
    cost: float
    score: float


def best_offer(offers: list[Offer]) -> Plan | None:
    """Return the plan of the offer with the highest score, if any. Its reason names the runner-up."""
    if not offers:
        return None
    first, *others = sorted(offers, key=lambda offer: -offer.score)
    reason = replace(first.plan.reason, gain=first.gain, cost=first.cost)
    if not others:
        return replace(first.plan, reason=reason)
    second = others[0]
    alternative = {"target": second.plan.target, "gain": second.gain, "cost": second.cost}
    return replace(first.plan, reason=replace(reason, alternative=alternative), rival=second.plan.point)
