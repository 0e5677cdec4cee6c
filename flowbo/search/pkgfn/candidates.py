"""The search for the best plans that end in one node."""

from __future__ import annotations

import numpy as np

from flowbo.model.failures import WORTH_TRYING
from flowbo.model.fit_data import MAX_POINTS
from flowbo.model.observations import Signal
from flowbo.pipeline.space import Array, distinct
from flowbo.search.fitted import FittedModel
from flowbo.search.maximise import Effort, best_first, maximise
from flowbo.search.partial.way import Way, all_continuations
from flowbo.search.pkgfn.gain import Gain
from flowbo.search.pkgfn.scoring import Scorer
from flowbo.search.pkgfn.shortlist import Shortlist

_DOWNSTREAM_RUNS, _MOST_THINNING = 100, 5
_EFFORT = Effort(leaders=4, children=10, rounds=2, shrink=0.3, reach=0.12)
# A fit to a curve is decided by steps of a few thousandths of a range.
_CURVE_EFFORT = Effort(leaders=3, children=24, rounds=5, shrink=0.35, reach=0.12)
# Candidates that score less than this share of another node's best are not worth refining.
_HOPELESS = 0.1


def find_offers(model: FittedModel, ways: list[Way], name: str, allowance: float, rival: float) -> list[Shortlist]:
    """The plans that end in a node, and those that do so on free inputs. `rival` is the score to beat."""
    situation = model.situation
    if (node := situation.pipeline.nodes.get(name)) is not None:
        is_fixed = not callable(node.declared.cost) and not node.declared.steps
        if is_fixed and situation.costs.costs(name, model.contenders).min() > 2 * allowance:
            return []
    designs = _first_designs(model, ways, name)
    is_modelled = model.network.layouts[name].is_modelled
    gain = Gain(model.network, name, _judged_designs(model, name, designs)) if is_modelled else None
    shortlists = [_shortlist(Scorer(model, name, gain, allowance, {}), designs, rival)]
    if is_modelled and model.free_ranges(name):
        scorer = Scorer(model, name, gain, allowance, model.free_ranges(name))
        shortlists.append(_shortlist(scorer, _with_free_values(scorer, designs), rival))
    return shortlists


def _first_designs(model: FittedModel, ways: list[Way], name: str) -> Array:
    """The contenders and some random designs, most of them moved onto cached outputs."""
    space, inventory, contenders = model.space, model.situation.inventory, model.contenders
    designs = np.concatenate([contenders, space.sample(model.breadth // 4, model.rng)])
    if model.situation.pipeline.parents(name):
        repeated = np.concatenate([designs, contenders, np.tile(contenders[0], (model.breadth // 4, 1))])
        spliced = inventory.splice(name, repeated, model.rng)
        designs = np.concatenate([contenders[:1], spliced[space.allowed(spliced)]])
    return distinct(np.concatenate([designs, *all_continuations(ways, name)]), model.space.masks[name])


def _judged_designs(model: FittedModel, name: str, candidates: Array) -> Array:
    """The set A over which the gain is taken: the contenders, and the most promising designs on cached outputs."""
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
    model, name, (lows, highs) = scorer.model, scorer.name, scorer.free_ends
    signals = model.node_inputs(name, designs, model.situation.inventory.quote(name, designs), {})[1]
    likely = np.clip(np.column_stack([signals[Signal(parent)] for parent in scorer.free]), lows, highs)
    is_likely = model.rng.random((len(designs), 1)) < 0.6
    return np.hstack([designs, np.where(is_likely, likely, model.rng.uniform(lows, highs, likely.shape))])


def _shortlist(scorer: Scorer, rows: Array, rival: float) -> Shortlist:
    scored = scorer(rows)
    if scored[:, 0].max() >= _HOPELESS * rival:
        effort = _CURVE_EFFORT if scorer.model.network.has_curves else _EFFORT
        rows, scored = maximise(scorer, rows, lambda parents, reach: _move(scorer, parents, reach), effort, scored)
    return Shortlist(scorer, rows, scored)


def _move(scorer: Scorer, rows: Array, reach: float) -> Array:
    """Only in the coordinates that give up no cached output."""
    space, rng, (lows, highs) = scorer.model.space, scorer.model.rng, scorer.free_ends
    movable = scorer.model.situation.inventory.movable(scorer.quote(rows[:, : space.size]))
    can_move = movable.any(1) | bool(scorer.free)
    designs, values = np.hsplit(rows[can_move], [space.size])
    moved = space.perturb(designs, reach, movable[can_move], rng)
    values = np.clip(values + reach * (highs - lows) * rng.normal(size=values.shape), lows, highs)
    return np.hstack([moved, values])[space.allowed(moved)]
