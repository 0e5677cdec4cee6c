"""Predictions for users: at the configurations that they ask about, and around the best one for the report."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from flowbo.errors import FlowboError, UsageError, suggestion
from flowbo.history.outlook import Outlook, basis_of, version_of
from flowbo.model.curves import NotNumeric
from flowbo.model.observations import goal_signal, values_of
from flowbo.pipeline.goals import Goal
from flowbo.pipeline.space import Array, Space, row_hashes
from flowbo.pipeline.space.configurations import to_point
from flowbo.session.state import Session
from flowbo.study.recommend import forecasting

if TYPE_CHECKING:
    from flowbo.model.forecast import Forecast

_MOST_CONFIGURATIONS = 100_000
# A model of curves is about twice too sure, so its 90% interval reaches twice as many deviations.
_CURVE_DEVIATIONS = 3.3
FEWEST_RESULTS, _SLICE_POINTS, _MOST_SLICES = 5, 17, 24


@dataclass(frozen=True)
class Prediction:
    """What the model expects of a result, in the result's own unit.

    `Study.predict` returns one for each configuration, and `Study.compare` one for the difference between two. For
    a node that gives a curve, each field has the type and shape of that curve.

    Attributes:
        value: The median. Under noise, and over an `Each`, it is that of the mean.
        low: The low end of an interval that holds the result nine times in ten.
        high: The high end of that interval.

    Example:
        >>> prediction = study.predict({"loss": {"rate": 0.25}})
        >>> print(f"{prediction.value:.3f}, from {prediction.low:.3f} to {prediction.high:.3f}")
        0.062, from 0.062 to 0.062
    """

    value: Any
    low: Any
    high: Any


def predict(session: Session, configurations: Sequence[object], result: object) -> list[Prediction]:
    """Predict the goal named `result`, by default the first objective, for each configuration.

    One that was measured without noise gets its measurement. Raises UsageError for a wrong configuration or name, and
    FlowboError if a model is needed and the goal has not been measured.
    """
    space = session.snapshot.space
    if len(configurations) > _MOST_CONFIGURATIONS:
        raise UsageError(f"predict takes at most {_MOST_CONFIGURATIONS:,} configurations at a time. Ask in batches.")
    designs = np.reshape(
        [space.design(to_point(space, item)) for item in configurations], (len(configurations), space.size)
    )
    if space.is_rough(designs).any():
        raise UsageError(f"predict is for the last level of {space.pipeline.level}. Leave that parameter out.")
    goals = {goal.name: goal for goal in space.pipeline.goals}
    if (
        isinstance(result, str)
        and result not in goals
        and result in space.pipeline.nodes
        and session.observations.is_curve(result)
    ):
        return [_curve(session, result, design) for design in designs]
    goal = _goal(goals, result)
    quantiles = np.repeat(_measurements(session, goal, designs)[:, None], 3, 1)
    if (is_open := np.isnan(quantiles[:, 0])).any():
        with forecasting(session, goal) as forecast:
            quantiles[is_open] = forecast.quantiles(designs[is_open])
    return [Prediction(value, low, high) for low, value, high in quantiles.tolist()]


def outlook(session: Session) -> Outlook | None:
    """Return the outlook of the study as it is now, or None while it has too few results. A stored one is reused."""
    history, front = session.history, session.front()
    version, basis = version_of(history.outline), basis_of(history)
    for known in (session.outlook, Outlook.stored(session.journal.fact("outlook"), history.outline)):
        if known is not None and (known.version, known.basis) == (version, basis):
            return known
    measured, goal = session.observations.measured(), history.outline.goals[0]
    settings = session.snapshot.space.setting_hashes(goal.node, session.observations.result_designs(measured))
    if len(set(settings)) < FEWEST_RESULTS:
        return None
    best = front[0] if front else max(measured, key=lambda result: goal.sign * result.value)
    design = session.observations.design(best)
    with forecasting(session, goal) as forecast:
        runs = [history.run_id(result.record) for result in forecast.checked]
        checks = list(zip(runs, forecast.checked_values.tolist(), forecast.validation().tolist(), strict=True))
        noise = forecast.noise(design) if session.snapshot.pipeline.noisy else 0.0
        session.outlook = Outlook(version, basis, _slices(session, forecast, design), checks, noise)
    return session.outlook


def _curve(session: Session, name: str, design: Array) -> Prediction:
    """Predict the output of a node that gives a curve. If it runs on each item of an Each, that is a list of them."""
    from flowbo.model.nearby import NearbyCurves

    space, found = session.snapshot.space, []
    for item in range(space.pipeline.runs_per_result(name)):
        try:
            model = NearbyCurves(session.observations, name, own := np.where(space.is_item, item, design), is_wide=True)
        except NotNumeric as cause:
            raise UsageError(f"{name!r} is neither an objective, bounded nor a curve. It returns {cause}.") from None
        except LookupError:
            raise FlowboError(f"There is no model yet, because {name}() has no stored curve for some item.") from None
        if len(model.designs) < 2:
            raise FlowboError(
                f"There is no model yet, because {name}() has only one stored curve. Call optimize first."
            )
        found.append(list(map(model.process.as_output, model.interval(own, _CURVE_DEVIATIONS))))
    low, value, high = found[0] if len(found) == 1 else map(list, zip(*found, strict=True))
    return Prediction(value, low, high)


def _goal(goals: Mapping[str, Goal], result: object) -> Goal:
    if result is None:
        return next(iter(goals.values()))
    if not isinstance(result, str) or result not in goals:
        remedy = suggestion(str(result), goals) or f" Choose from {list(goals)}."
        raise UsageError(
            f"{result!r} is neither an objective nor bounded, and gives no curve, so it has no model.{remedy}"
        )
    return goals[result]


def _measurements(session: Session, goal: Goal, designs: Array) -> Array:
    """Return what each design gave (count,) if it was measured without noise, and otherwise NaN.

    A training that may end at any step is worth its best one.
    """
    observations, space, pipeline = session.observations, session.snapshot.space, session.snapshot.pipeline
    if pipeline.has_noise(goal.node):
        return np.full(len(designs), np.nan)
    mask, known = (space.masks[goal.node] & ~space.is_item)[None], dict[int, float]()
    if pipeline.is_exact(goal.node):
        runs = [run for run in observations.successes(goal.node) if run.inside and run.is_usable]
        values = values_of(runs, goal_signal(goal)).tolist()
        known |= zip(row_hashes(observations.designs(runs), mask)[:, 0].tolist(), values, strict=True)
        # A setting may have been given two values, and must then have the one with which it is the best.
        front = [] if goal.node == observations.peaked else session.front()
        hashes = row_hashes(observations.result_designs(front), mask)[:, 0].tolist()
        known |= zip(hashes, [result.values[goal.name] for result in front], strict=True)
    else:
        results = observations.measured()
        hashes = row_hashes(observations.result_designs(results), mask)[:, 0].tolist()
        known |= zip(hashes, [result.values[goal.name] for result in results], strict=True)
    if goal.node == observations.peaked:  # The best may be a training that was not run to its end.
        for result in session.front():
            design = space.at_last_steps(observations.design(result)[None])
            known.setdefault(int(row_hashes(design, mask)[0, 0]), result.value)
    return np.array([known.get(key, math.nan) for key in row_hashes(designs, mask)[:, 0].tolist()])


def _slices(session: Session, forecast: Forecast, best: Array) -> list[tuple[str, str, list[Any], list[list[float]]]]:
    """Return the forecast along each parameter through the `best` design, as (node, name, tokens, quantiles)."""
    snapshot, space, slices = session.snapshot, session.snapshot.space, []
    if name := session.observations.peaked:
        best = np.where(space.mask([space.pipeline.nodes[name].step_column]), space.at_last_steps(best), best)
    columns = space.setting_columns(space.pipeline.goals[0].node)
    for column in [column for column in columns if not np.isnan(best[space.index[column]])][:_MOST_SLICES]:
        if len(designs := _along(space, best, space.index[column])) > 1:
            tokens = [snapshot.token(column, number) for number in designs[:, space.index[column]].tolist()]
            slices.append((column.node, column.name, tokens, forecast.quantiles(designs).tolist()))
    return slices


def _along(space: Space, best: Array, index: int) -> Array:
    """Return the best design at several values of the column `index`, as designs (count, parameters).

    A parameter that this brings into play is at the middle of its range.
    """
    values = np.union1d(space.axes[index].from_unit(np.linspace(0, 1, _SLICE_POINTS)), best[[index]])
    middle = np.array([axis.from_unit(np.array(0.5)) for axis in space.axes])
    designs = np.tile(np.where(np.isnan(best), middle, best), (len(values), 1))
    designs[:, index] = values
    designs = space.deactivate(space.balanced(designs, np.arange(space.size) != index))
    return designs[space.allowed(designs, space.wheres)]
