"""What the model says when it is asked outside a decision. It changes nothing that a decision depends on."""

from __future__ import annotations

import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np

from flowbo.errors import FlowboError, FlowboWarning
from flowbo.history.trainings import series
from flowbo.model.isolation import isolated
from flowbo.pipeline.goals import Goal
from flowbo.pipeline.graph import Configuration
from flowbo.pipeline.space import Array
from flowbo.pipeline.space.configurations import to_configuration
from flowbo.search.situation import Situation
from flowbo.search.strategies import StrategyChoice, load_strategy
from flowbo.session.state import Session

if TYPE_CHECKING:
    from flowbo.model.forecast import Forecast
    from flowbo.search.fitted import FittedModel

_LIKELY_FEASIBLE = 0.9
# The width of a normal distribution's 90% interval.
_DEVIATIONS_IN_INTERVAL = 3.29
_SAMPLES = 64


@dataclass(frozen=True)
class Recommendation:
    """The configuration that the model expects most of, whether or not it has been measured.

    `Study.recommend` returns one.

    Attributes:
        params: The configuration, as parameter values by node.
        mean: The objective that the model predicts there, as `Study.predict` does.
        std: The standard deviation of a normal distribution whose 90% interval is as wide as that prediction's.
        steps: By stepped node, the step that the prediction is for.

    Example:
        >>> recommendation = study.recommend()
        >>> measured = study.evaluate(recommendation.params)
    """

    params: Configuration
    mean: float
    std: float
    steps: dict[str, int] = field(default_factory=dict)


@contextmanager
def consult(
    session: Session, strategy: StrategyChoice, seed: int, samples: int = _SAMPLES, *, uses: Collection[str] = ()
) -> Iterator[FittedModel]:
    """Give a block the strategy's model of a study, with only the corrections that it `uses`.

    The block runs inside `isolated`. Raises FlowboError if the objective has not been measured.
    """
    if not session.observations.successes(session.snapshot.pipeline.goals[0].node):
        raise FlowboError("There is no model yet, because the objective has not been measured. Call optimize first.")
    with isolated(seed):
        from flowbo.search.fitted import FittedModel

        situation = Situation(session.observations, session.costs, seed, session.journal.fact("memory") or {})
        # Most corrections serve only the choice of runs.
        settings = load_strategy(strategy).settings
        settings = replace(settings, samples=samples, corrections=settings.corrections & {*uses})
        yield FittedModel(situation, settings)


@contextmanager
def forecasting(session: Session, goal: Goal) -> Iterator[Forecast]:
    """Give a block the forecast of one goal, which is the same whatever the strategy.

    The block runs inside `isolated`. Raises FlowboError if the goal has not been measured.
    """
    if not session.observations.successes(goal.node):
        raise FlowboError(f"There is no model yet, because {goal.name} has not been measured. Call optimize first.")
    with isolated(session.seed):
        from flowbo.model.forecast import Forecast

        yield Forecast(session.observations, (session.journal.fact("memory") or {}).get("processes", {}), goal)


def recommend(session: Session) -> Recommendation:
    """Return the best configuration by the model, with a warning if it is unlikely to be within the bounds."""
    space = session.snapshot.space
    with consult(session, session.strategy, session.seed, uses=("warp", "hints", "curves")) as model:
        design, chance = best_guess(model)
        steps = _steps(model, design)
    with forecasting(session, space.pipeline.goals[0]) as forecast:
        low, median, high = forecast.quantiles(design[None])[0].tolist()
    configuration = to_configuration(space, space.point(design))
    recommendation = Recommendation(configuration, median, (high - low) / _DEVIATIONS_IN_INTERVAL, steps)
    if chance < 0.5:
        message = (
            f"No configuration is likely to be within the bounds, so this is the nearest miss, with a chance of "
            f"{chance:.0%}. Loosen the bounds, or widen the ranges."
        )
        warnings.warn(message, FlowboWarning, stacklevel=3)
    return recommendation


def best_guess(model: FittedModel) -> tuple[Array, float]:
    """Return the design to recommend, and its chance of being within the bounds."""
    network, goal = model.network, model.situation.pipeline.goals[0]

    def mean_within_bounds(designs: Array) -> Array:
        chance, excess = network.feasibility(designs)
        means = network.belief(goal, designs).means.mean(1)
        # The others rank below all of those, with the nearest miss first.
        return np.where(chance >= _LIKELY_FEASIBLE, means, -1e200 * (2 - chance + excess.clip(0, 1e50)))

    design = model.polished_maximiser(mean_within_bounds if model.situation.pipeline.has_trade_off else None)
    return design, float(network.feasibility(design[None])[0][0])


def _steps(model: FittedModel, design: Array) -> dict[str, int]:
    """Return, by stepped node, the step that a design's prediction is for.

    Where the model predicts a training's best step, that is taken to be where the nearest training had its own.
    """
    observations, features = model.observations, model.network.features
    steps = {name: int(design[index]) for name, index in model.space.step_index.items()}
    if (name := observations.peaked) is None:
        return steps
    runs, goal = observations.successes(name), observations.pipeline.goals[0]
    runs = [run for run in runs if not run.record.is_imported]
    if runs:
        distances = np.square(features(observations.designs(runs)) - features(design[None])).sum(1)
        training = observations.history.training(runs[distances.argmin()].record.call)
        readings = (reading for record in training.records for reading in series(record, goal.key))
        curve = {step: goal.sign * value for step, value in readings if step <= steps[name]}
        if curve and max(curve.values()) > curve[max(curve)]:
            steps[name] = max(curve, key=curve.__getitem__)
    return steps


def choose_noisy_best(session: Session) -> None:
    """Under noise, let the model set the session's favourite result, unless it has already seen every run."""
    basis = (session.history, len(session.history.records))
    is_stale = session.snapshot.pipeline.noisy and session.favourite_basis != basis
    if is_stale and len(session.observations.measured()) > 1:
        with consult(session, session.strategy, session.seed, uses=("curves",)) as model:
            session.favourite = model.favourite
        session.favourite_basis = basis
