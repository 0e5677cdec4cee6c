"""Plans with their worth, and the choice between them."""

from __future__ import annotations

from dataclasses import dataclass, replace

from flowbo.search.plans import Plan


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
