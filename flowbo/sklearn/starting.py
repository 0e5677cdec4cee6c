"""Where a search starts from: the estimator's own settings, and the results of other searches."""

from __future__ import annotations

from numbers import Real
from typing import Any

import numpy as np

from flowbo import Choice, Float
from flowbo.imports.cells import parse
from flowbo.imports.learning import is_table, listed_sources
from flowbo.imports.tables import raw_rows
from flowbo.sklearn.spaces import SPACE, Dimension, holds, identity
from flowbo.sklearn.stages import Stages


def own_settings(estimator: Any, dimensions: list[Dimension], stages: Stages) -> dict[str, dict[str, Any]]:
    """As a configuration, those that lie in the space. Of several spaces it is the one that fits them best."""
    own = estimator.get_params()
    chosen = {item.label: _chosen(item, own[item.name]) for item in dimensions if item.name in own}
    chosen = {label: value for label, value in chosen.items() if value is not ...}

    def labels(space: int) -> list[str]:
        return [item.label for item in dimensions if space in (item.spaces or [space])]

    spaces = sorted({space for item in dimensions for space in item.spaces or ()}) or [0]
    space = max(spaces, key=lambda space: sum(label in chosen for label in labels(space)) / max(len(labels(space)), 1))
    if not (chosen := {label: chosen[label] for label in labels(space) if label in chosen}):
        return {}
    chosen[SPACE] = space
    return {
        node: {label: chosen[label] for label in ranges if label in chosen} for node, ranges in stages.ranges.items()
    }


def as_sources(given: object, dimensions: list[Dimension], stages: Stages) -> object:
    """A table has scikit-learn's names and values, and the study may know a parameter by a position in a list."""
    if given is False:
        return False
    return [_translated(item, dimensions, stages) if is_table(item) else item for item in listed_sources(given)]


def _translated(table: object, dimensions: list[Dimension], stages: Stages) -> list[dict[Any, object]]:
    owners = {label: node for node, ranges in stages.ranges.items() for label in ranges}
    rows = [dict(row) for _, row in raw_rows(table, "learn_from")]
    for row in rows:
        cells = {item.name: row[key] for item in dimensions for key in (item.name, f"param_{item.name}") if key in row}
        for item in (item for item in dimensions if item.name in cells):
            row.pop(item.name, None), row.pop(f"param_{item.name}", None)
            cell = cells[item.name]
            position = _position(item, parse(cell)) if item.table else cell
            row[f"{owners[item.label]}.{item.label}"] = None if position is ... else position
    return rows


def _chosen(dimension: Dimension, value: Any) -> Any:
    """What the study would choose to get this value, or an ellipsis if it cannot."""
    values = dimension.range
    if dimension.table is not None:
        return _position(dimension, value)
    if isinstance(values, Choice):
        return next((option for option in values.options if _is_same(option, value)), ...)
    value = float(value) if isinstance(values, Float) and type(value) is int else value
    return value if holds(values, value) else ...


def _position(dimension: Dimension, value: Any) -> Any:
    """Among numbers, such as the quantiles of a distribution, the nearest will do."""
    table = dimension.table or ()
    if isinstance(table, range):
        is_whole = isinstance(value, Real) and float(value).is_integer()
        return table.index(int(value)) if is_whole and int(value) in table else ...
    if all(isinstance(item, Real) for item in (value, *table)):
        return int(np.abs(np.array(table) - value).argmin()) if min(table) <= value <= max(table) else ...
    return next((place for place, option in enumerate(table) if _is_same(option, value)), ...)


def _is_same(option: object, value: object) -> bool:
    """A list such as [0.1, 1, 10] holds the default 1.0."""
    is_number = type(option) in (int, float) and type(value) in (int, float)
    return option == value if is_number else identity(option) == identity(value)
