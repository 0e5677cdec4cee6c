"""Every way in which the default strategy departs from looking one step ahead with a fitted model.

Each correction has a name in `CORRECTIONS`, and the benchmark's method `pkgfn-no-NAME` runs without it. One stays
only while that is measurably worse. Most change the score of a plan, and are methods of `Corrector`. The others act
in `Fitter`, in `Descent`, in `FittedModel.network` and through `needs_check`.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist
from torch import Tensor

from flowbo.model.fitter import MODEL_CORRECTIONS
from flowbo.model.network import Network
from flowbo.pipeline.goals import WHOLE
from flowbo.pipeline.space import Array
from flowbo.search.fitted import FittedModel

CORRECTIONS = (
    *MODEL_CORRECTIONS,
    "descent",
    "dead_ends",
    "checks",
    "measuring",
    "doubt",
    "novelty",
    "ties",
    "spacing",
    "patience",
)

_MEASURING, _MEASURING_OF_ITEMS = 0.3, 0.5
# A front always has gaps that promise a little, so it takes more doubt to draw the search away from one.
_DOUBT, _DOUBT_OF_FRONTS, _WIDENING = 0.01, 0.15, 4
# The distance to keep, for each root of a stage's number of parameters, and the runs per parameter over which it fades.
_SPACING, _FADE_FROM, _FADE_TO = 0.177, 2.5, 4
# A node is neglected while it has had less than this part of an even share of the spend.
_FAIR_SHARE = 0.25
# A head start is checked once so many whole runs have been spent, if so many are left to gain from it.
_CHECKED_AFTER, _CHECKED_FOR = 6, 5


@dataclass(frozen=True)
class Candidates:
    """Some plans that end in one node, one to a row.

    Attributes:
        designs: Their designs (count, parameters).
        inputs: The inputs (count, d) of the node that they end in.
        runs: By node, whether (count,) the plan runs it at a new setting.
        prices: Their costs (count,).
        shares: Each one's share of what measuring its whole setting still costs.
    """

    designs: Array
    inputs: Tensor
    runs: Mapping[str, Array]
    prices: Array
    shares: Array | float


class Corrector:
    """Corrects the gains of plans that end in `target`. With `is_free`, chosen values stand in for its parents."""

    def __init__(self, model: FittedModel, target: str, *, is_free: bool) -> None:
        self._model, self._target, self._is_free = model, target, is_free
        self._situation, self._pipeline = model.situation, model.space.pipeline
        self._applied = model.settings.corrections

    def __call__(self, candidates: Candidates, gains: Array) -> tuple[Array, Array]:
        """Return the gains (count,) with what the corrections add to them, and what they are then multiplied by."""
        weights = np.ones(len(gains))
        for weight in (self.novelty, self.ties, self.spacing, self.patience):
            if weight.__name__ in self._applied:
                weights *= weight(candidates)
        return gains + self._added(candidates), weights

    def _added(self, candidates: Candidates) -> Array | float:
        """Return what `measuring` and `doubt` add to the gain of a run that gives a result."""
        model, pipeline = self._model, self._pipeline
        if self._applied.isdisjoint(("measuring", "doubt")) or self._target != pipeline.objective or self._is_free:
            return 0.0
        if not (model.incumbent or pipeline.has_trade_off):
            return 0.0
        prospect = model.network.prospect(candidates.designs)
        level = model.incumbent[1] if model.incumbent else 0
        added: Array | float = 0.0
        for weight, widening in ((self.measuring, 1), (self.doubt, _WIDENING)):
            if weight.__name__ in self._applied:
                added += weight() * (candidates.shares * prospect.improvement(level, widening))
        return added

    def measuring(self) -> float:
        """Return the weight of the expected improvement. Users get the best result, so measuring one is a gain too.

        A cheap objective can be measured at any later time, so it counts by its share of a whole run's cost.
        """
        situation, pipeline = self._situation, self._pipeline
        if pipeline.has_trade_off or self._model.network.is_sharp:
            return 1.0
        if pipeline.each:
            return _MEASURING_OF_ITEMS
        share = situation.typical_costs[pipeline.objective] / situation.whole_cost if situation.whole_cost else 1
        return _MEASURING * share

    def doubt(self) -> float:
        """Return the weight of the expected improvement under wider deviations. A fit to few runs can be too sure."""
        return _DOUBT_OF_FRONTS if self._pipeline.has_front else _DOUBT

    def novelty(self, candidates: Candidates) -> Array | float:
        """Discount near repeats. Fine detail of a deterministic stage looks like noise, which they seem to remove."""
        if not (processes := self._model.network.models[self._target].processes):
            return 1.0
        return np.max([process.novelty(candidates.inputs) for process in processes.values()], 0)

    def ties(self, candidates: Candidates) -> Array | float:
        """Discount plans on a plateau. A process never learns that one is exactly level, and tries its every corner."""
        if self._target != self._pipeline.objective:
            return 1.0
        return self._plateaus.sizes(candidates.designs) ** -2

    def spacing(self, candidates: Candidates) -> Array:
        """Keep a stage's first runs apart while the model predicts badly. A few cannot show how fine the detail is."""
        space, network, weights = self._model.space, self._model.network, np.ones(len(candidates.designs))
        for name, is_run in candidates.runs.items():
            own, runs = space.own_settings(name), self._situation.setting_runs[name]
            size = int(own.sum())
            if len(runs) >= _FADE_TO * size or not is_run.any():
                continue
            fading = min((_FADE_TO - len(runs) / size) / (_FADE_TO - _FADE_FROM), 1)
            radius = _SPACING * size**0.5 * fading * min(2 * network.misfit(name), 1)
            radius *= space.widths[own].mean()
            tried = [*[run.design for run in runs if run.placed], *self._situation.planned(name)]
            if tried and radius:
                features = network.features
                indices = features.indices(space.setting_columns(name))
                distances = cdist(features(candidates.designs)[:, indices], features(np.array(tried))[:, indices])
                weights *= np.where(is_run, np.minimum(distances.min(1) / radius, 1) ** 16, 1)
        return weights

    def patience(self, candidates: Candidates) -> Array | float:
        """Favour a cheap early node that has had little of the spend. It may take many runs before one shows a gain."""
        history = self._model.observations.history
        if self._target in (*self._pipeline.ends, WHOLE):
            return 1.0
        spent = sum(record.cost for record in history.by_node[self._target])
        if spent >= _FAIR_SHARE * history.spent / len(history.by_node):
            return 1.0
        return np.maximum(self._situation.whole_cost / candidates.prices, 1) ** 2

    @cached_property
    def _plateaus(self) -> Plateaus:
        return Plateaus(self._model.network)


class Plateaus:
    """The settings that gave exactly the same result, as where a stage rounds a parameter or a score saturates.

    Under noise, or on one item of an Each, equal results are often chance, so there they do not count. Nor do they
    behind a parent that returns numbers, where the plateau may be that parent's and not the objective's.
    """

    def __init__(self, network: Network) -> None:
        pipeline, observations, self._features = network.pipeline, network.observations, network.features
        is_exact = pipeline.objective != WHOLE and pipeline.is_exact(pipeline.objective)
        is_exact &= len(network.layouts[pipeline.objective].columns) == len(pipeline.parameters)
        runs = observations.successes(pipeline.objective) if is_exact else []
        columns = [[run.signals.get(signal) for run in runs] for signal in network.goals.values()]
        has_ties = all(len(set(column)) < len(runs) for column in columns)
        results = list(zip(*columns, strict=True)) if has_ties else []
        self._indices = self._features.indices(network.space.setting_columns())
        # A setting has one result, or one for each rung that it has reached.
        curves: dict[tuple[float, ...], list[object]] = defaultdict(list)
        if len(set(results)) < len(results):
            for point, result in zip(self._points(observations.designs(runs)).tolist(), results, strict=True):
                curves[tuple(point)].append(result)
        starts = Counter(curve[0] for curve in curves.values())
        passed = Counter(tuple(curve[:length]) for curve in curves.values() for length in range(1, len(curve)))
        self._tried = np.array(list(curves))
        self._if_new = np.array([starts[curve[0]] for curve in curves.values()], float)
        self._if_continued = np.array([1 + passed[tuple(curve)] for curve in curves.values()], float)

    def sizes(self, designs: Array) -> Array | float:
        """Return, for each design, how many settings began with the same result as the one nearest to it.

        For a paused training it is instead 1 more than the number of trainings with the same curve that went further.
        """
        if not len(self._tried):
            return 1.0
        distances = cdist(self._points(designs), self._tried)
        nearest = distances.argmin(1)
        return np.where(distances.min(1) == 0, self._if_continued[nearest], self._if_new[nearest])

    def _points(self, designs: Array) -> Array:
        return self._features(designs)[:, self._indices]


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
