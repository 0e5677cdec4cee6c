"""Every way in which the default strategy departs from looking one step ahead with a fitted model.

Each correction has a name in `CORRECTIONS`, and the benchmark's method `pkgfn-no-NAME` runs without it. One stays
only while that is measurably worse.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist
from torch import Tensor

from flowbo.model.fitter import MODEL_CORRECTIONS
from flowbo.model.network import Prospect
from flowbo.pipeline.goals import WHOLE
from flowbo.pipeline.space import Array
from flowbo.search.fitted import FittedModel

_MEASURING = 0.3
_DOUBT, _DOUBT_OF_FRONTS, _WIDENING = 0.01, 0.15, 4
# The distance to keep, for each root of a stage's number of parameters, and the runs per parameter over which it fades.
_SPACING, _FADE_FROM, _FADE_TO = 0.177, 2.5, 4
# A node is neglected while it has had less than this part of an even share of the spend.
_FAIR_SHARE = 0.25
# A head start is checked once so many whole runs have been spent, if so many are left to gain from it.
_CHECKED_AFTER, _CHECKED_FOR = 6, 5


@dataclass(frozen=True)
class Candidates:
    """Plans that end in `target`, one to a row.

    `inputs` are the target's. `runs` says which stages each runs at a new setting, and `progress` is its share of what
    measuring its configuration still costs.
    """

    model: FittedModel
    target: str
    designs: Array
    inputs: Tensor
    runs: Mapping[str, Array]
    prices: Array
    is_free: bool
    progress: Array | float

    @cached_property
    def prospect(self) -> Prospect:
        return self.model.network.prospect(self.designs)


def measuring(candidates: Candidates) -> Array | float:
    """Users get the best measured configuration, so measuring a better one is a gain in itself.

    A cheap objective can be measured at any later time, so this counts by its share of a whole run's cost.
    """
    situation = candidates.model.situation
    if situation.pipeline.has_trade_off or candidates.model.network.has_curves:
        return _improvement(candidates, 1)
    for way in (way for way in situation.ways if way.measuring):
        return (way.measuring or 0) * _improvement(candidates, 1)
    share = situation.typical_costs[situation.pipeline.objective] / situation.whole_cost if situation.whole_cost else 1
    return _MEASURING * share * _improvement(candidates, 1)


def doubt(candidates: Candidates) -> Array | float:
    """A fit to few runs can be far too sure, and then stalls. So average in a small chance of a much wider one.

    A front always has gaps that promise a little, so it takes more to draw the search away from one.
    """
    chance = _DOUBT_OF_FRONTS if candidates.model.situation.pipeline.has_front else _DOUBT
    return chance * _improvement(candidates, _WIDENING)


def _improvement(candidates: Candidates, widening: float) -> Array | float:
    model = candidates.model
    pipeline = model.situation.pipeline
    if candidates.target != pipeline.objective or candidates.is_free or not (model.incumbent or pipeline.has_trade_off):
        return 0.0
    return candidates.progress * candidates.prospect.improvement(model.incumbent[1] if model.incumbent else 0, widening)


def novelty(candidates: Candidates) -> Array | float:
    """Fine detail of a deterministic stage looks like noise, which repeats would seem to average out."""
    network = candidates.model.network
    layout = network.layouts[candidates.target]
    if not layout.is_modelled:
        return 1.0
    return np.asarray(np.max([network.processes[signal].novelty(candidates.inputs) for signal in layout.signals], 0))


def ties(candidates: Candidates) -> Array | float:
    """A process never learns that a plateau is exactly level, and would go on trying its every corner."""
    model = candidates.model
    return (
        model.plateaus.sizes(candidates.designs) ** -2
        if candidates.target == model.situation.pipeline.objective
        else 1.0
    )


def spacing(candidates: Candidates) -> Array:
    """A few runs cannot show how fine a function's detail is, so they keep apart while the model predicts badly."""
    model, weights = candidates.model, np.ones(len(candidates.designs))
    situation, features = model.situation, model.network.features
    for name, is_run in candidates.runs.items():
        own, runs = model.space.own_settings(name), situation.settings[name]
        size = int(own.sum())
        if len(runs) >= _FADE_TO * size or not is_run.any():
            continue
        fading = min((_FADE_TO - len(runs) / size) / (_FADE_TO - _FADE_FROM), 1)
        radius = _SPACING * size**0.5 * fading * min(2 * model.network.misfit(name), 1)
        radius *= model.space.widths[own].mean()
        tried = [*[run.design for run in runs if run.placed], *situation.planned(name)]
        if tried and radius:
            indices = features.indices(model.space.setting_columns(name))
            distances = cdist(features(candidates.designs)[:, indices], features(np.array(tried))[:, indices])
            weights *= np.where(is_run, np.minimum(distances.min(1) / radius, 1) ** 16, 1)
    return weights


def patience(candidates: Candidates) -> Array | float:
    """It can take many runs of a cheap node before any one shows a gain, which one step ahead cannot see."""
    situation, history = candidates.model.situation, candidates.model.observations.history
    if candidates.target in (*situation.pipeline.ends, WHOLE):
        return 1.0
    spent = sum(record.cost for record in history.by_node[candidates.target])
    if spent >= _FAIR_SHARE * history.spent / len(history.by_node):
        return 1.0
    return np.asarray(np.maximum(situation.whole_cost / candidates.prices, 1) ** 2)


def needs_check(model: FittedModel) -> bool:
    """Say whether to look elsewhere, since a head start that misleads holds the search in a poor corner.

    That is due soon in any case, and at once if the head start disagrees with today's runs.
    """
    situation = model.situation
    if "checks" not in model.settings.corrections or not model.head_start.informs_model:
        return False
    if situation.room < _CHECKED_FOR * situation.full_cost:
        return False
    is_doubtful = model.head_start.is_doubtful(model.network)
    is_late = situation.observations.history.spent >= _CHECKED_AFTER * situation.full_cost
    return is_late or is_doubtful


_ADDED = (measuring, doubt)
_WEIGHTS = (novelty, ties, spacing, patience)
CORRECTIONS = (*MODEL_CORRECTIONS, "dead_ends", "checks", *[correction.__name__ for correction in (*_ADDED, *_WEIGHTS)])


def corrected(candidates: Candidates, gains: Array) -> tuple[Array, Array]:
    """The gains with what is added to them, and their weights."""
    chosen, weights = candidates.model.settings.corrections, np.ones(len(gains))
    for weight in _WEIGHTS:
        if weight.__name__ in chosen:
            weights *= weight(candidates)
    return gains + sum(added(candidates) for added in _ADDED if added.__name__ in chosen), weights
