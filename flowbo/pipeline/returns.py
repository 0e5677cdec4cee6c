"""What a stage returns, and the numbers that the optimiser reads from it."""

from __future__ import annotations

import math
import sys
from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import islice
from numbers import Real
from typing import Any, Generic, NamedTuple, TypeVar

from flowbo.errors import UsageError
from flowbo.pipeline.bindings import named_parts
from flowbo.pipeline.goals import Goal
from flowbo.pipeline.readings import Numbers, Reading

MAX_COMPONENTS = 8
_MOST_ENTRIES = 64

Value = TypeVar("Value")


@dataclass(frozen=True)
class Output(Generic[Value]):
    """A stage's result, metrics that hint at its quality, and an object to keep. Children receive `value` alone."""

    value: Value
    metrics: Mapping[str, float] = field(default_factory=dict)
    artifact: Any = field(default=None, repr=False)

    def __post_init__(self) -> None:
        if not isinstance(self.metrics, Mapping) or len(self.metrics) > MAX_COMPONENTS:
            raise UsageError(
                f"Output's metrics must be a dict of at most {MAX_COMPONENTS} numbers, such as {{'val_loss': 0.3}}."
            )
        for name, metric in self.metrics.items():
            if not isinstance(name, str) or as_real(metric) is None:
                raise UsageError(
                    f"The metric {name!r} is a {type(metric).__name__}. Give a real number under a text name."
                )


class ReadOutput(Output[Value]):
    """One that flowbo made from a file or from its own records, which may have more metrics than a user's."""

    def __post_init__(self) -> None:
        pass


class Expected(NamedTuple):
    """What a study reads from a node. If it `is_number`, no stage consumes the output, which is a goal."""

    node: str
    goals: tuple[Goal, ...] = ()
    is_number: bool = False
    outputs: tuple[str, ...] = ()


def read_result(result: object, expected: Expected) -> tuple[object, Reading]:
    """Split what a stage returned into the output for its children and the numbers for the optimiser."""
    output, given = (result.value, result.metrics) if isinstance(result, Output) else (result, {})
    real, metrics, entries = as_real(output), _reals(given), _entries(output, expected)
    checked = {"": real} | {f" for {goal.key!r}": (entries | metrics).get(goal.key or "") for goal in expected.goals}
    for place, number in checked.items():
        if number is not None and not math.isfinite(number):
            return output, Reading(problem=f"{expected.node}() returned {number}{place}, which is not a finite number.")
    if output is None and expected.is_number:
        return output, Reading(problem=not_a_number(expected.node, "a NoneType"))
    numbers = _components(output) if real is None else real
    entries = {} if isinstance(numbers, Mapping) else entries
    # A plain float needs no file.
    stored = real if expected.is_number and real is not None else output
    return stored, Reading(numbers, _finite(metrics), entries=_finite(entries))


def outputs_problem(output: Any, expected: Expected) -> str | None:
    if not expected.outputs or named_parts(output, expected.outputs):
        return None
    size = f" of {len(output)}" if isinstance(output, tuple | list) else ""
    given = (
        f"a dict with the keys {list(output)[:12]}"
        if isinstance(output, Mapping)
        else f"a {type(output).__name__}{size}"
    )
    return (
        f"{expected.node}() has the outputs {list(expected.outputs)}, but returned {given}. Name each part of its "
        "tuple, or some keys of its dict."
    )


def not_a_number(node: str, returned: str) -> str:
    return f"{node}() is the objective and must return one real number, but it returned {returned}."


def _entries(output: object, expected: Expected) -> dict[str, float]:
    """The first numbers of a dict and of the dicts in it, and any that a goal names."""
    if not isinstance(output, dict):
        output = named_parts(output, expected.outputs) if expected.outputs else {}
    items: dict[Any, object] = dict(islice(output.items(), _MOST_ENTRIES))
    for key, inner in list(items.items()):
        if isinstance(inner, dict):
            items |= {f"{key}.{name}": item for name, item in islice(inner.items(), _MOST_ENTRIES)}
    wanted = {goal.key: output.get(goal.key, items.get(goal.key)) for goal in expected.goals if goal.key}
    return dict(islice(_reals(items).items(), _MOST_ENTRIES)) | _reals(wanted)


def _reals(items: Mapping[Any, object]) -> dict[str, float]:
    return {key: real for key, item in items.items() if isinstance(key, str) and (real := as_real(item)) is not None}


def _finite(reals: Mapping[str, float]) -> dict[str, float]:
    return {name: real for name, real in reals.items() if math.isfinite(real)}


def artifact_of(result: object) -> object:
    return result.artifact if isinstance(result, Output) else None


def as_real(value: Any) -> float | None:
    """The value as a float if it is one real number: Python's, NumPy's, or a 0-d array or tensor."""
    if _is_array(value) and value.ndim == 0:
        value = value.item()
    if not isinstance(value, Real):
        return None
    try:
        return float(value)
    except OverflowError:
        return None


def _components(output: Any) -> Numbers | None:
    is_vector = isinstance(output, tuple | list) or (_is_array(output) and output.ndim == 1)
    is_record = isinstance(output, dict)
    if not (is_vector or is_record) or not 0 < len(output) <= MAX_COMPONENTS:
        return None
    reals = [as_real(item) for item in (output.values() if is_record else output)]
    finite = [real for real in reals if real is not None and math.isfinite(real)]
    if len(finite) < len(reals):
        return None
    if is_vector:
        return tuple(finite)
    return dict(zip(output, finite, strict=True)) if all(isinstance(key, str) for key in output) else None


def _is_array(value: object) -> bool:
    # A library that was never imported cannot have made the value.
    numpy, torch = sys.modules.get("numpy"), sys.modules.get("torch")
    return (numpy is not None and isinstance(value, numpy.ndarray | numpy.generic)) or (
        torch is not None and isinstance(value, torch.Tensor)
    )
