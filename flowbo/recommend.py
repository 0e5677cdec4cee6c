"""What the model says when it is asked outside a decision. It changes nothing that a decision depends on."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from flowbo.errors import FlowboError
from flowbo.model.isolation import isolated
from flowbo.pipeline.configurations import to_configuration
from flowbo.pipeline.graph import Configuration
from flowbo.pipeline.space import Array
from flowbo.search.situation import Situation
from flowbo.search.strategies import StrategyChoice, load_strategy
from flowbo.session import Session

if TYPE_CHECKING:
    from flowbo.search.fitted import FittedModel

_LIKELY_FEASIBLE = 0.9


@dataclass(frozen=True)
class Recommendation:
    """The configuration that the model expects most of, with the objective's posterior mean and deviation."""

    params: Configuration
    mean: float
    std: float


@contextmanager
def consult(session: Session, strategy: StrategyChoice, seed: int, samples: int = 64) -> Iterator[FittedModel]:
    if not session.observations.successes(session.snapshot.pipeline.goals[0].node):
        raise FlowboError("There is no model yet, because the objective has not been measured. Call optimize first.")
    with isolated(seed):
        from flowbo.search.fitted import FittedModel

        situation = Situation(session.observations, session.costs, seed, session.journal.fact("memory") or {})
        # The corrections serve the choice of runs. Without the warp, the model is in the objective's own unit.
        settings = replace(load_strategy(strategy).settings, samples=samples, corrections=frozenset())
        yield FittedModel(situation, settings)


def recommend(model: FittedModel) -> Recommendation:
    network, goal = model.network, model.situation.pipeline.goals[0]

    def mean_within_bounds(designs: Array) -> Array:
        chance = network.feasibility(designs)
        return np.where(
            chance >= _LIKELY_FEASIBLE, network.belief_of(goal, designs).means.mean(1), -1e200 * (2 - chance)
        )

    design = model.polished_maximiser(mean_within_bounds if model.situation.pipeline.has_trade_off else None)
    means, deviations = network.belief_of(goal, design[None])
    variance = means.var() + (deviations**2).mean()
    configuration = to_configuration(model.space, model.space.point(design))
    return Recommendation(configuration, goal.sign * float(means.mean()), float(variance**0.5))


def choose_noisy_best(session: Session) -> None:
    """Let the model pick the best, unless it has already seen every run."""
    basis = (session.history, len(session.history.records))
    if (
        session.snapshot.pipeline.noisy
        and session.favourite_basis != basis
        and len(session.observations.measured()) > 1
    ):
        with consult(session, session.strategy, session.seed) as model:
            session.favourite = model.favourite
        session.favourite_basis = basis
