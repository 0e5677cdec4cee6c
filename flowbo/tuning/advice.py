"""What the model says when it is asked outside a decision. It changes nothing that a decision depends on."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from flowbo.errors import FlowboError
from flowbo.model.isolation import isolated
from flowbo.pipeline.configurations import to_configuration
from flowbo.pipeline.graph import Configuration
from flowbo.search.strategies import Strategy
from flowbo.tuning.ledger import Ledger

if TYPE_CHECKING:
    from flowbo.search.fitted import FittedModel


@dataclass(frozen=True)
class Recommendation:
    """The configuration that the model expects most of, with the objective's posterior mean and deviation."""

    params: Configuration
    mean: float
    std: float


@contextmanager
def consult(ledger: Ledger, strategy: Strategy, seed: int, samples: int = 64) -> Iterator[FittedModel]:
    if not ledger.observations.successes(ledger.snapshot.pipeline.objective):
        raise FlowboError("There is no model yet, because the objective has not been measured. Call optimize first.")
    with isolated(seed):
        from flowbo.search.fitted import FittedModel

        settings = {**strategy.model_settings, "samples": samples}
        yield FittedModel(
            ledger.observations, ledger.journal.fact("memory") or {}, np.random.default_rng([seed, 2]), **settings
        )


def recommend(outlook: FittedModel) -> Recommendation:
    design = outlook.polished_maximiser()
    means, deviations = outlook.network.belief(design[None])
    variance = means.var(correction=0) + deviations.square().mean()
    configuration = to_configuration(outlook.space, outlook.space.point(design))
    return Recommendation(configuration, outlook.network.sign * float(means.mean()), float(variance.sqrt()))
