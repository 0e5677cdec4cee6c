"""scikit-learn's `param_distributions` as flowbo's ranges, and back."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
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
    """One of scikit-learn's parameters, as a parameter of the study.

    Attributes:
        name: scikit-learn's name for it, such as "svc__C".
        table: Its values, if they are too many or too uneven for a range. The range is then of positions in this.
        spaces: The positions of the dicts of `param_distributions` that have it, or None if all do.
    """

    name: str
    range: Float | Int | Choice
    table: Sequence[Any] | None = None
    spaces: tuple[int, ...] | None = None

    @property
    def label(self) -> str:
        """The name of the parameter in the study."""
        return self.name if self.spaces is None else f"{self.name}#{self.spaces[0]}"

    @property
    def declared(self) -> Float | Int | Choice:
        """The range to give to `@node`, which applies only in this dimension's spaces."""
        when = None if self.spaces is None else {SPACE: list(self.spaces)}
        if isinstance(self.range, Choice):
            return Choice(self.range.options, when=when)
        return replace(self.range, when=when)

    def value(self, chosen: Any) -> Any:
        """Return what scikit-learn gets for a value that the study has chosen."""
        return chosen if self.table is None else self.table[chosen]

    def chosen(self, value: Any) -> Any:
        """Return what the study would choose to give scikit-learn a value, or an ellipsis if it cannot."""
        if self.table is not None:
            return _position(self.table, value)
        if isinstance(self.range, Choice):
            return next((option for option in self.range.options if _is_same(option, value)), ...)
        if isinstance(self.range, Float) and type(value) is int:
            value = float(value)
        return value if holds(self.range, value) else ...


def holds(values: Float | Int | Choice, value: Any) -> bool:
    """Return whether a range has a value. The type counts, since `max_features=1` is not `max_features=1.0`."""
    if isinstance(values, Choice):
        return (index := values.index(value)) is not None and type(values.options[index]) is type(value)
    kind = int if isinstance(values, Int) else float
    if type(value) is not kind or not values.low <= value <= values.high:
        return False
    steps = (value - values.low) / values.step if values.step else 0
    return math.isclose(steps, round(steps), abs_tol=1e-6)


def read_spaces(estimator: Any, given: Any) -> tuple[list[Dimension], int]:
    """Return the dimensions of `param_distributions`, and the number of its dicts, which are called spaces.

    What several spaces have alike is one dimension, so that it is learned once.

    Raises:
        UsageError: It is no dict or list of dicts, has no values for a name, or has a name that cannot be set.
    """
    spaces = []
    if isinstance(given, Iterable):
        spaces = [given] if isinstance(given, Mapping) else list(given)
    if not spaces or not all(isinstance(space, Mapping) for space in spaces):
        raise UsageError(f"param_distributions must be a dict or a list of dicts, not {given!r:.80}.")
    found: dict[tuple[str, str], tuple[Dimension, list[int]]] = {}
    for index, space in enumerate(spaces):
        dimensions = [_dimension(name, values) for name, values in space.items()]
        _check_names(estimator, dimensions)
        for dimension in dimensions:
            found.setdefault((dimension.name, _hash(dimension)), (dimension, []))[1].append(index)
    merged = [
        dimension if len(members) == len(spaces) else replace(dimension, spaces=tuple(members))
        for dimension, members in found.values()
    ]
    return merged, len(spaces)


def _dimension(name: str, values: Any) -> Dimension:
    values = optuna_range(values) or values
    if isinstance(values, Float | Int | Choice):
        return Dimension(name, values)
    if isinstance(values, Mixture):
        raise UsageError(f"FlowSearchCV cannot tune {name!r} as a Mixture. Use a Study, or give a list of dicts.")
    if hasattr(values, "rvs"):
        return _distribution(name, values)
    options: Sequence[Any] = ()
    if isinstance(values, Iterable) and not isinstance(values, str | Mapping):
        options = values if isinstance(values, range) else Choice(values).options
    if not options:
        raise UsageError(f"{name!r} needs a list of values or a distribution, not {values!r:.80}.")
    if len(options) > _MOST_OPTIONS:
        return Dimension(name, Int(0, len(options) - 1), options)
    return Dimension(name, Choice({_hash(option): option for option in options}.values()))


def _distribution(name: str, values: Any) -> Dimension:
    if even := scipy_range(values):
        return Dimension(name, even)
    # Any other is searched through its quantiles, so that the likely values get the most room.
    if hasattr(values, "ppf"):
        table = values.ppf((np.arange(_QUANTILES) + 0.5) / _QUANTILES)
        if hasattr(values, "pmf"):
            table = np.unique(table.astype(int))
        return Dimension(name, Int(0, len(table) - 1), table.tolist())
    rng = np.random.RandomState(0)
    return _dimension(name, [values.rvs(random_state=rng) for _ in range(_MOST_OPTIONS)])


def _position(table: Sequence[Any], value: Any) -> Any:
    """Return where a table has a value, or an ellipsis. Among numbers, such as quantiles, the nearest will do."""
    if isinstance(table, range):
        is_whole = isinstance(value, Real) and float(value).is_integer()
        return table.index(int(value)) if is_whole and int(value) in table else ...
    if all(isinstance(item, Real) for item in (value, *table)):
        return int(np.abs(np.array(table) - value).argmin()) if min(table) <= value <= max(table) else ...
    return next((place for place, option in enumerate(table) if _is_same(option, value)), ...)


def _is_same(option: object, value: object) -> bool:
    """Return whether an option is a value. Numbers may differ in type, so [0.1, 1, 10] holds the default 1.0."""
    is_number = type(option) in (int, float) and type(value) in (int, float)
    return option == value if is_number else _hash(option) == _hash(value)


def _hash(value: object) -> str:
    try:
        return str(joblib.hash(value))
    except Exception:  # Such as a lambda, which is then equal only to itself.
        return str(id(value))


def _check_names(estimator: Any, dimensions: list[Dimension]) -> None:
    """Raise UsageError for a name that the estimator refuses under every option of the steps that are swapped."""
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
