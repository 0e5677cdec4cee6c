"""scikit-learn's `param_distributions` as flowbo's ranges, and back."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import joblib
import numpy as np
from sklearn.base import clone

from flowbo import Choice, Float, Int, Mixture, UsageError
from flowbo.pipeline.parameters import optuna_range, scipy_range

# scikit-learn keeps names that end in an underscore for what is learned, so no parameter has this one.
SPACE = "space_"
_MOST_OPTIONS, _QUANTILES = 200, 500


@dataclass(frozen=True)
class Dimension:
    """One of scikit-learn's parameters, in all spaces or in some. With a `table`, the range is of positions in it."""

    name: str
    range: Float | Int | Choice
    table: Sequence[Any] | None = None
    spaces: tuple[int, ...] | None = None

    @property
    def label(self) -> str:
        """Its name in the study."""
        return self.name if self.spaces is None else f"{self.name}#{self.spaces[0]}"

    @property
    def declared(self) -> Float | Int | Choice:
        when = None if self.spaces is None else {SPACE: list(self.spaces)}
        return (
            Choice(self.range.options, when=when) if isinstance(self.range, Choice) else replace(self.range, when=when)
        )

    def value(self, chosen: Any) -> Any:
        return chosen if self.table is None else self.table[chosen]


def holds(values: Float | Int | Choice, value: Any) -> bool:
    """Whether a range has the value. The type counts, since `max_features=1` is not `max_features=1.0`."""
    if isinstance(values, Choice):
        return (index := values.index(value)) is not None and type(values.options[index]) is type(value)
    if type(value) is not (int if isinstance(values, Int) else float) or not values.low <= value <= values.high:
        return False
    steps = (value - values.low) / values.step if values.step else 0
    return math.isclose(steps, round(steps), abs_tol=1e-6)


def read_spaces(estimator: Any, given: Any) -> tuple[list[Dimension], int]:
    """The dimensions and the number of spaces. What all spaces have alike is one dimension, so it is learned once."""
    spaces = [given] if isinstance(given, Mapping) else list(given) if isinstance(given, Iterable) else []
    if not spaces or not all(isinstance(space, Mapping) for space in spaces):
        raise UsageError(f"param_distributions must be a dict or a list of dicts, not {given!r:.80}.")
    found: dict[tuple[str, str], tuple[Dimension, list[int]]] = {}
    for index, space in enumerate(spaces):
        dimensions = [_dimension(name, values) for name, values in space.items()]
        _check_names(estimator, dimensions)
        for dimension in dimensions:
            found.setdefault((dimension.name, identity(dimension)), (dimension, []))[1].append(index)
    return [
        dimension if len(members) == len(spaces) else replace(dimension, spaces=tuple(members))
        for dimension, members in found.values()
    ], len(spaces)


def _dimension(name: str, values: Any) -> Dimension:
    values = optuna_range(values) or values
    if isinstance(values, Float | Int | Choice):
        return Dimension(name, values)
    if isinstance(values, Mixture):
        raise UsageError(f"FlowSearchCV cannot tune {name!r} as a Mixture. Use a Study, or give a list of dicts.")
    if hasattr(values, "rvs"):
        return _distribution(name, values)
    is_sequence = isinstance(values, Iterable) and not isinstance(values, str | Mapping)
    options: Any = values if isinstance(values, range) else Choice(values).options if is_sequence else ()
    if not options:
        raise UsageError(f"{name!r} needs a list of values or a distribution, not {values!r:.80}.")
    if len(options) > _MOST_OPTIONS:
        return Dimension(name, Int(0, len(options) - 1), options)
    return Dimension(name, Choice({identity(option): option for option in options}.values()))


def _distribution(name: str, values: Any) -> Dimension:
    if even := scipy_range(values):
        return Dimension(name, even)
    # Any other is searched through its quantiles, so that the likely values get the most room.
    if hasattr(values, "ppf"):
        table = values.ppf((np.arange(_QUANTILES) + 0.5) / _QUANTILES)
        table = np.unique(table.astype(int)) if hasattr(values, "pmf") else table
        return Dimension(name, Int(0, len(table) - 1), table.tolist())
    rng = np.random.RandomState(0)
    return _dimension(name, [values.rvs(random_state=rng) for _ in range(_MOST_OPTIONS)])


def identity(value: object) -> str:
    try:
        return str(joblib.hash(value))
    except Exception:  # Such as a lambda, which is then equal only to itself.
        return str(id(value))


def _check_names(estimator: Any, dimensions: list[Dimension]) -> None:
    """A name may belong to only some options of a step that is swapped, so it is enough that one takes it."""
    options = {item.name: item.range.options if isinstance(item.range, Choice) else [None] for item in dimensions}
    for name, values in options.items():
        owners = {owner: choices for owner, choices in options.items() if name.startswith(f"{owner}__")}
        errors, tries = [], max(map(len, owners.values()), default=1)
        for turn in range(tries):
            settings = {owner: choices[turn % len(choices)] for owner, choices in owners.items()} | {name: values[0]}
            try:
                clone(estimator).set_params(**clone(settings, safe=False))
                break
            except (ValueError, AttributeError) as error:
                errors.append(error)
        if len(errors) == tries:
            raise UsageError(f"{name!r} in param_distributions cannot be set. {errors[0]}")
