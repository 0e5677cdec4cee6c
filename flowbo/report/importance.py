"""How much of the objective's variation each parameter and each stage accounts for."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy.optimize import minimize

from flowbo.pipeline.outline import ParameterOutline
from flowbo.pipeline.space import Array
from flowbo.pipeline.tokens import Token, identity

Tokens: TypeAlias = Mapping[str, Mapping[str, Token]]

FEWEST_RESULTS = 5
_SAMPLES = 1024


@dataclass(frozen=True)
class Importance:
    """The share of the objective's variation that each parameter has, and each stage. Each dict adds up to 1."""

    parameters: dict[tuple[str, str], float]
    stages: dict[str, float]


def importance(
    parameters: Mapping[tuple[str, str], ParameterOutline], configurations: list[Tokens], results: list[float]
) -> Importance | None:
    """Return the total-effect Sobol indices of a kernel regression on some results, or None if they are too few.

    It is a small model of its own, because reports must work without torch.
    """
    names, values = list(parameters), np.array(results)
    if len(values) < FEWEST_RESULTS or not names or np.ptp(values) == 0:
        return None
    # Clipping keeps one diverged run from claiming all the variation.
    low, high = np.quantile(values, [0.05, 0.95], method="nearest")
    ranks = np.searchsorted(np.sort(values), values)
    values = np.clip(values, low - (high - low), high + (high - low)) if high > low else ranks
    values = (values - values.mean()) / np.abs(values - values.mean()).max()
    values /= values.std()
    points = np.column_stack([_coordinate(parameters[name], name, configurations) for name in names])
    is_choice = np.array([parameter.options is not None for parameter in parameters.values()])
    indices = range(len(names))

    def gaps(first: Array, index: int) -> Array:
        """Return how far some values of one parameter are from each result's, as (values, results)."""
        difference = first[:, None] - points[:, index]
        return np.asarray(difference != 0 if is_choice[index] else difference**2, float)

    rates, weights = _fit(np.array([gaps(points[:, index], index) for index in indices]), values)
    rng = np.random.default_rng(0)

    def draw(index: int) -> Array:
        seen = np.unique(points[:, index])
        return np.asarray(rng.choice(seen, _SAMPLES) if is_choice[index] else rng.uniform(seen[0], seen[-1], _SAMPLES))

    first, second = list(map(draw, indices)), list(map(draw, indices))
    exponent = sum(rates[index] * gaps(first[index], index) for index in indices)

    def effect(redrawn: list[int]) -> float:
        """Return the mean squared change of the regression when some parameters are drawn again."""
        change = sum(rates[i] * (gaps(second[i], i) - gaps(first[i], i)) for i in redrawn)
        return float(np.mean(((np.exp(-exponent - change) - np.exp(-exponent)) @ weights) ** 2))

    owners = dict.fromkeys(owner for owner, _ in names)
    by_parameter = np.array([effect([index]) for index in indices]) + 1e-300
    by_stage = np.array([effect([i for i, name in enumerate(names) if name[0] == owner]) for owner in owners]) + 1e-300
    return Importance(
        dict(zip(names, (by_parameter / by_parameter.sum()).tolist(), strict=True)),
        dict(zip(owners, (by_stage / by_stage.sum()).tolist(), strict=True)),
    )


def _coordinate(parameter: ParameterOutline, name: tuple[str, str], configurations: list[Tokens]) -> Array:
    """Return a parameter's place in its range in each configuration, 0.5 if it is inactive, or an option's code."""
    tokens = [configuration.get(name[0], {}).get(name[1]) for configuration in configurations]
    if parameter.options is not None:
        return np.unique([identity(token) for token in tokens], return_inverse=True)[1].astype(float)
    return np.nan_to_num(np.array([parameter.position(token) for token in tokens], float), nan=0.5)


def _fit(gaps: Array, values: Array) -> tuple[Array, Array]:
    """Fit a regression to values (results,) by marginal likelihood, from `gaps` (parameters, results, results).

    Returns:
        Each parameter's rate of decay, and each result's weight.
    """
    identity_matrix = np.eye(len(values))
    centre = np.append(np.full(len(gaps), np.log(3 / len(gaps))), -4)

    def solve(logs: Array) -> tuple[Array, Array]:
        kernel = 2 * np.exp(-np.tensordot(np.exp(logs[:-1]), gaps, 1))
        return kernel, kernel + np.exp(logs[-1]) * identity_matrix

    def loss(logs: Array) -> tuple[float, Array]:
        kernel, covariance = solve(logs)
        inverse = np.linalg.inv(covariance)
        weights = inverse @ values
        slope = inverse - np.outer(weights, weights)
        gradient = np.append(-np.tensordot(gaps, slope * kernel, 2), np.trace(slope)) * np.exp(logs)
        penalty = (logs - centre) / 3
        return values @ weights + np.linalg.slogdet(covariance)[1] + penalty @ penalty, gradient + 2 * penalty / 3

    bounds = [(-10, 4)] * len(gaps) + [(-7, 1)]
    logs = minimize(loss, centre, jac=True, bounds=bounds, options={"maxiter": 40}).x
    return np.exp(logs[:-1]), np.linalg.solve(solve(logs)[1], values)
