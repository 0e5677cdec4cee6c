"""p-KGFN on the fast path: of the nodes' best plans, take the one with the most gain for its cost."""

from __future__ import annotations

import math
from collections.abc import Collection

from flowbo.search.corrections import CORRECTIONS
from flowbo.search.fitted import FittedModel
from flowbo.search.partial.way import Way
from flowbo.search.pkgfn.candidates import find_offers
from flowbo.search.pkgfn.shortlist import Shortlist
from flowbo.search.plans import Offer, Plan, best_offer
from flowbo.search.settings import Settings

_TURN_SHARE = 0.25
# Beside a cheap plan, a node that scored under this share of it is left out, for so many decisions at most.
_OUTCLASSED, _MOST_SKIPS, _CHEAP = 0.1, 3, 0.2


class ClosedForm:
    """`without` names corrections to switch off, so that the benchmark can measure what each is worth."""

    def __init__(self, without: Collection[str] = ()) -> None:
        self.settings = Settings(corrections=frozenset(CORRECTIONS).difference(without))

    def choose(self, model: FittedModel, ways: list[Way], allowance: float) -> list[Plan]:
        due, others = _targets(model)
        shortlists: list[Shortlist] = []
        offers: list[Offer] = []
        for name in due + others:
            rival = max(offers, key=lambda offer: offer.score, default=None)
            if rival is None or not (name in others or _is_outclassed(model, name, rival)):
                shortlists += (found := find_offers(model, ways, name, allowance, rival.score if rival else 0))
                offers += (own := [offer for shortlist in found for offer in shortlist.offers])
                model.searched[name] = model.situation.step, max([offer.score for offer in own], default=0)
        if (plan := best_offer(offers)) is None:
            return []
        return _with_more(model, ways, _shortened(ways, plan), [item for item in shortlists if item.offers], allowance)


def _shortened(ways: list[Way], plan: Plan) -> Plan:
    for way in ways:
        plan = way.shortened(plan)
    return plan


def _with_more(
    model: FittedModel, ways: list[Way], first: Plan, shortlists: list[Shortlist], allowance: float
) -> list[Plan]:
    """Further plans from the same fit, for idle workers or for stages that are quicker than a decision."""
    situation = model.situation
    plans, cost = [first], situation.price(first)
    if situation.wants_more(1, cost):
        max(shortlists, key=lambda item: item.offers[0].score).take()
    while situation.wants_more(len(plans), cost):
        shortlist = max(shortlists, key=lambda item: item.best_score(allowance - cost))
        if shortlist.best_score(allowance - cost) <= 0:
            break
        if (plan := best_offer([shortlist.take(allowance - cost)])) and situation.accepts(plan):
            plans.append(_shortened(ways, plan))
            cost += situation.price(plans[-1])
    return plans


def _is_outclassed(model: FittedModel, name: str, rival: Offer) -> bool:
    situation, (step, score) = model.situation, model.searched.get(name, (0, math.inf))
    is_recent = situation.step - step <= _MOST_SKIPS
    return is_recent and score < _OUTCLASSED * rival.score and rival.cost < _CHEAP * situation.whole_cost


def _targets(model: FittedModel) -> tuple[list[str], list[str]]:
    """The nodes to search, and those to fall back on.

    A search pushes designs through every later node, so searching all would take time quadratic in their number.
    A node's best score changes slowly, so it is enough to take the objective, the last leader, and others in turn.
    """
    objective, searched = model.situation.pipeline.objective, model.searched
    early = [name for name, layout in model.network.layouts.items() if layout.is_modelled and name != objective]
    # Looking ahead through a formula of curves would call it millions of times, and it follows each curve at once.
    early = [name for name in early if not model.network.feeds_curves(name)]
    leader = sorted(early, key=lambda name: -searched.get(name, (0, math.inf))[1])[:1]
    waiting = sorted((name for name in early if name not in leader), key=lambda name: searched.get(name, (0,))[0])
    turn = math.ceil(_TURN_SHARE * len(waiting))
    return [*leader, *waiting[:turn], objective], waiting[turn:]
