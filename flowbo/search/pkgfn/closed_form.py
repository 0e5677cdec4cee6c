"""p-KGFN on the fast path: of the nodes' best plans, take the one with the most gain for its cost."""

from __future__ import annotations

import math
from collections.abc import Collection

from flowbo.search.corrections import CORRECTIONS
from flowbo.search.fitted import FittedModel
from flowbo.search.offers import Offer, best_offer
from flowbo.search.pkgfn.candidates import find_offers
from flowbo.search.plans import Plan
from flowbo.search.rungs import to_next_rung
from flowbo.search.settings import Settings

_TURN_SHARE = 0.25
# Beside a cheap plan, a node that scored under this share of it is left out, for so many decisions at most.
_OUTCLASSED, _MOST_SKIPS, _CHEAP = 0.1, 3, 0.2


class ClosedForm:
    """`without` names corrections to switch off, so that the benchmark can measure what each is worth."""

    def __init__(self, _: str = "pkgfn", without: Collection[str] = ()) -> None:
        self.settings = Settings(corrections=frozenset(CORRECTIONS).difference(without))

    def choose(self, model: FittedModel, allowance: float) -> Plan | None:
        due, others = _targets(model)
        offers: list[Offer] = []
        for name in due + others:
            rival = max(offers, key=lambda offer: offer.score, default=None)
            if rival is None or not (name in others or _is_outclassed(model, name, rival)):
                found = find_offers(model, name, allowance, rival.score if rival else 0)
                model.searched[name] = model.situation.step, max([offer.score for offer in found], default=0)
                offers += found
        plan = best_offer(offers)
        return plan and to_next_rung(model.situation, plan)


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
    leader = sorted(early, key=lambda name: -searched.get(name, (0, math.inf))[1])[:1]
    waiting = sorted((name for name in early if name not in leader), key=lambda name: searched.get(name, (0,))[0])
    turn = math.ceil(_TURN_SHARE * len(waiting))
    return [*leader, *waiting[:turn], objective], waiting[turn:]
