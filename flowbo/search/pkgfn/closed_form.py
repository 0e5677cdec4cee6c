"""p-KGFN on the fast path: search each node's plans, and take the one with the most gain for its cost."""

from __future__ import annotations

import math
from collections.abc import Collection
from functools import partial

import numpy as np

from flowbo.model.failures import WORTH_TRYING
from flowbo.model.fit_data import MAX_POINTS
from flowbo.model.observations import Signal
from flowbo.pipeline.space import Array, distinct
from flowbo.search.corrections import CORRECTIONS
from flowbo.search.fitted import FittedModel
from flowbo.search.maximise import Effort, best_first, maximise
from flowbo.search.partial.way import Way, all_continuations
from flowbo.search.pkgfn.gain import Gain
from flowbo.search.pkgfn.scoring import Scorer, Shortlist
from flowbo.search.plans import Offer, Plan, best_offer
from flowbo.search.settings import Settings

# The share of the earlier nodes that one decision searches in rotation.
_TURN_SHARE = 0.25
# Beside a cheap plan, a node that scored under this share of it is left out, for so many decisions at most.
_OUTCLASSED, _MOST_SKIPS, _CHEAP = 0.1, 3, 0.2
_DOWNSTREAM_RUNS, _MOST_THINNING = 100, 5
_EFFORT = Effort(leaders=4, children=10, rounds=2, shrink=0.3, reach=0.12)
# A fit to a curve is decided by steps of a few thousandths of a range.
_SHARP_EFFORT = Effort(leaders=3, children=24, rounds=5, shrink=0.35, reach=0.12)
# Candidates that score less than this share of another node's best are not worth refining.
_HOPELESS = 0.1


class ClosedForm:
    """The default strategy. `without` names corrections to switch off, so that their worth can be measured."""

    def __init__(self, without: Collection[str] = ()) -> None:
        self.settings = Settings(corrections=frozenset(CORRECTIONS).difference(without))

    def choose(self, model: FittedModel, ways: list[Way], allowance: float) -> list[Plan]:
        due, others = _targets(model)
        shortlists: list[Shortlist] = []
        offers: list[Offer] = []
        for name in due + others:
            rival = max(offers, key=lambda offer: offer.score, default=None)
            if rival and (name in others or _is_outclassed(model, name, rival)):
                continue
            found = _shortlists(model, ways, name, allowance, rival.score if rival else 0)
            own = [offer for shortlist in found for offer in shortlist.offers]
            model.searched[name] = model.situation.step, max([offer.score for offer in own], default=0)
            shortlists += [shortlist for shortlist in found if shortlist.offers]
            offers += own
        if (plan := best_offer(offers)) is None:
            return []
        return _with_more(model, ways, _shortened(ways, plan), shortlists, allowance)


def _shortened(ways: list[Way], plan: Plan) -> Plan:
    for way in ways:
        plan = way.shortened(plan)
    return plan


def _with_more(
    model: FittedModel, ways: list[Way], first: Plan, shortlists: list[Shortlist], allowance: float
) -> list[Plan]:
    """Return the first plan and any further ones from the same fit that the situation wants.

    That is for idle workers, and for stages that are quicker than a decision.
    """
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
    """Say whether a node can be skipped, since it lately scored far below a rival offer that is cheap."""
    situation = model.situation
    step, score = model.searched.get(name, (0, math.inf))
    is_recent = situation.step - step <= _MOST_SKIPS
    return is_recent and score < _OUTCLASSED * rival.score and rival.cost < _CHEAP * situation.whole_cost


def _targets(model: FittedModel) -> tuple[list[str], list[str]]:
    """Return the nodes to search, and those to fall back on if they offer nothing.

    A search pushes designs through every later node, so searching all would take time quadratic in their number. A
    node's best score changes slowly, so it is enough to take the objective, the last leader, and others in turn.
    """
    objective, searched = model.situation.pipeline.objective, model.searched
    early = [name for name, own in model.network.models.items() if own.processes and name != objective]
    # Looking ahead through a formula of curves would call it millions of times, and it follows each curve at once.
    early = [name for name in early if not model.network.leads_to_sharp(name)]
    leader = sorted(early, key=lambda name: -searched.get(name, (0, math.inf))[1])[:1]
    waiting = sorted((name for name in early if name not in leader), key=lambda name: searched.get(name, (0,))[0])
    turn = math.ceil(_TURN_SHARE * len(waiting))
    return [*leader, *waiting[:turn], objective], waiting[turn:]


def _shortlists(model: FittedModel, ways: list[Way], name: str, allowance: float, rival: float) -> list[Shortlist]:
    """Search the plans that end in a node, and those that do so on free inputs. `rival` is the score to beat."""
    situation = model.situation
    if (node := situation.pipeline.nodes.get(name)) is not None:
        is_fixed = not callable(node.declared.cost) and not node.declared.steps
        if is_fixed and situation.costs.costs(name, model.contenders).min() > 2 * allowance:
            return []
    designs = _first_designs(model, ways, name)
    gain = None
    if model.network.models[name].processes:
        gain = Gain(model.network, name, _judged_designs(model, name, designs))
    shortlists = [_shortlist(Scorer(model, name, gain, allowance, {}), designs, rival)]
    if gain and (free := model.free_ranges(name)):
        scorer = Scorer(model, name, gain, allowance, free)
        shortlists.append(_shortlist(scorer, _with_free_values(scorer, designs), rival))
    return shortlists


def _first_designs(model: FittedModel, ways: list[Way], name: str) -> Array:
    """Return the contenders and some random designs, most of them moved onto cached outputs of a node's ancestors."""
    space, inventory, contenders = model.space, model.situation.inventory, model.contenders
    designs = np.concatenate([contenders, space.sample(model.breadth // 4, model.rng)])
    if model.situation.pipeline.parents(name):
        repeated = np.concatenate([designs, contenders, np.tile(contenders[0], (model.breadth // 4, 1))])
        spliced = inventory.splice(name, repeated, model.rng)
        designs = np.concatenate([contenders[:1], spliced[space.allowed(spliced)]])
    return distinct(np.concatenate([designs, *all_continuations(ways, name)]), model.space.masks[name])


def _judged_designs(model: FittedModel, name: str, candidates: Array) -> Array:
    """Return the designs over which a gain is taken: the contenders, and the most promising of the candidates."""
    pipeline, designs = model.situation.pipeline, model.contenders
    if pipeline.nodes[name].parents or name in pipeline.steps:
        chance = model.failures.chance(candidates)
        prospects = model.network.prospect(candidates).improvement(model.maximiser[1]) * chance
        leading = best_first(prospects)[: model.breadth // 4]
        designs = distinct(np.concatenate([designs, candidates[leading[chance[leading] >= WORTH_TRYING]]]))
    # Each design is pushed through every later process, so the more runs those have, the fewer are kept.
    later = [signal.node for signal in model.network.processes if signal.node in pipeline.descendants[name]]
    runs = sum(min(len(model.observations.of(node)), MAX_POINTS) for node in later)
    return designs[:: min(1 + runs // _DOWNSTREAM_RUNS, _MOST_THINNING)]


def _with_free_values(scorer: Scorer, designs: Array) -> Array:
    """Return rows of the designs with values for the free parents, most as predicted and the rest at random."""
    model, name = scorer.model, scorer.name
    lows, highs = scorer.free_ends
    signals = model.node_inputs(name, designs, model.situation.inventory.quote(name, designs), {})[1]
    likely = np.clip(np.column_stack([signals[Signal(parent)] for parent in scorer.free]), lows, highs)
    is_likely = model.rng.random((len(designs), 1)) < 0.6
    return np.hstack([designs, np.where(is_likely, likely, model.rng.uniform(lows, highs, likely.shape))])


def _shortlist(scorer: Scorer, rows: Array, rival: float) -> Shortlist:
    """Score some rows, and unless they are hopeless beside the `rival` score, also neighbours of the best."""
    scored = scorer(rows)
    if scored[:, 0].max() >= _HOPELESS * rival:
        effort = _SHARP_EFFORT if scorer.model.network.is_sharp else _EFFORT
        rows, scored = maximise(scorer, rows, partial(_move, scorer), effort, scored)
    return Shortlist(scorer, rows, scored)


def _move(scorer: Scorer, rows: Array, reach: float) -> Array:
    """Return neighbours of rows that differ only in the coordinates that give up no cached output."""
    space, rng = scorer.model.space, scorer.model.rng
    lows, highs = scorer.free_ends
    movable = scorer.model.situation.inventory.movable(scorer.quote(rows[:, : space.size]))
    can_move = movable.any(1) | bool(scorer.free)
    designs, values = np.hsplit(rows[can_move], [space.size])
    moved = space.perturb(designs, reach, movable[can_move], rng)
    values = np.clip(values + reach * (highs - lows) * rng.normal(size=values.shape), lows, highs)
    return np.hstack([moved, values])[space.allowed(moved)]
