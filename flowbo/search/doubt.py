"""Guards against a model that is too sure of itself.

With few runs, the fitted lengthscales are often too long. The model then sees nothing left to gain, and the
search stays at a local optimum. So it searches with shorter ones: by one standard deviation of each estimate,
and by a further step for as long as even the best plan promises next to nothing.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from flowbo.model.scaling import objective_fence
from flowbo.search.fitted import FittedModel
from flowbo.storage.records import Reason

_STEP = 1.5
_MOST_STEPS = 4
MOST_ROUGHNESS = _STEP**_MOST_STEPS
# The gain for the cost of a whole run, in standard deviations of the early results.
_FUTILE, _NEGLIGIBLE, _AMPLE = 0.002, 0.03, 0.09
_EARLY_RESULTS = 24
# Small gains may also be all that is left, so only this share of the spend goes to doubting them.
_SHARE = 0.35


@dataclass(frozen=True)
class Doubt:
    """`credit` is the cost, in whole runs, that may still go to plans made in doubt."""

    level: int = 0
    credit: float = 0.0

    @property
    def roughness(self) -> float:
        return _STEP**self.level if self.credit >= 0 else 1.0

    def revised(self, reason: Reason, model: FittedModel) -> Doubt:
        if self.credit < 0:
            return self
        worth, spread = _worth(reason, model), _spread(model)
        step = int(worth < _NEGLIGIBLE * spread) - int(worth > _AMPLE * spread)
        return replace(self, level=min(max(self.level + step, 0), _MOST_STEPS))

    def charged(self, whole_runs: float) -> Doubt:
        share = max(whole_runs, 0.01) * (_SHARE - (self.roughness > 1))
        return replace(self, credit=self.credit + share)


def is_futile(reason: Reason, model: FittedModel) -> bool:
    return _worth(reason, model) < _FUTILE * _spread(model)


def _worth(reason: Reason, model: FittedModel) -> float:
    return (reason.gain or 0) * max(model.situation.whole_cost / max(reason.cost, model.situation.least_cost), 1)


def _spread(model: FittedModel) -> float:
    network = model.network
    results = model.observations.successes(model.situation.pipeline.objective)[:_EARLY_RESULTS]
    values = network.sign * np.array([run.signals[network.objective] for run in results])
    return float(objective_fence(values)(values).std())
