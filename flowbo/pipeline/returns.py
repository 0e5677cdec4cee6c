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
from flowbo.pipeline.fits import Fit, fit_in
from flowbo.pipeline.goals import Goal, Numbers, Reading

MAX_COMPONENTS = 8
_MOST_ENTRIES = 64

Value = TypeVar("Value")


@dataclass(frozen=True)
class Output(Generic[Value]):
    """What a stage may return in place of a bare value, to report metrics or to keep an object beside it.

    Args:
        value: The stage's output, which is all that its children receive.
        metrics: Up to 8 numbers by name that hint at its quality. They guide the search, and may be objectives or have
            bounds, as "node.metric".
        artifact: An object to keep, such as a fitted model. `best.artifact(name)` returns it.

    Raises:
        UsageError: The metrics are not a dict of at most 8 real numbers under text names.

    Example:
        >>> from flowbo import Output, Study, node
        >>> @node(cost=1, params={"x": (0, 1)})
        ... def train(x):
        ...     return Output(2 * x, metrics={"size": 3}, artifact={"weight": x})
        >>> study = Study([train], direction="maximize")
        >>> study.evaluate({"train": {"x": 0.25}})
        0.5
        >>> study.best.metrics, study.best.artifact("train")
        ({'train.size': 3.0}, {'weight': 0.25})
    """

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
    """An `Output` that flowbo made from a file or from its own records. It may have any number of metrics."""

    def __post_init__(self) -> None:
        pass


class Expected(NamedTuple):
    """What a study reads from the result of a node.

    Attributes:
        goals: The objectives and bounds that lie on this node.
        is_number: Whether the output itself is a goal that no stage consumes, so that it must be one number.
        outputs: The names of the parts of the tuple or dict that it returns.
    """

    node: str
    goals: tuple[Goal, ...] = ()
    is_number: bool = False
    outputs: tuple[str, ...] = ()


def read_result(result: object, expected: Expected) -> tuple[object, Reading]:
    """Split what a stage returned into the output for its children and the numbers for the optimiser."""
    output, given = (result.value, result.metrics) if isinstance(result, Output) else (result, {})
    real, metrics, entries = as_real(output), _reals(given), _entries(output, expected)
    named = entries | metrics
    checked = {"": real} | {f" for {goal.key!r}": named.get(goal.key or "") for goal in expected.goals}
    for place, number in checked.items():
        if number is not None and not math.isfinite(number):
            return output, Reading(problem=f"{expected.node}() returned {number}{place}, which is not a finite number.")
    for goal in expected.goals:
        if goal.sign > 0 and fit_in(output, goal.key) is not None:
            return output, Reading(problem=f"{expected.node}() returned a Fit. Give the study direction='minimize'.")
    if output is None and expected.is_number:
        return output, Reading(problem=not_a_number(expected.node, "a NoneType"))
    numbers = _components(output) if real is None else real
    if isinstance(numbers, Mapping):
        entries = {}
    if expected.is_number and real is not None and not isinstance(output, Fit):
        output = real  # A plain float needs no file.
    return output, Reading(numbers, _finite(metrics), entries=_finite(entries))


def outputs_problem(output: Any, expected: Expected) -> str | None:
    """Return the message for an output that does not fit its node's `outputs=`, or None if it fits."""
    if not expected.outputs or named_parts(output, expected.outputs):
        return None
    given = f"a {type(output).__name__}"
    if isinstance(output, Mapping):
        given = f"a dict with the keys {list(output)[:12]}"
    elif isinstance(output, tuple | list):
        given += f" of {len(output)}"
    return (
        f"{expected.node}() has the outputs {list(expected.outputs)}, but returned {given}. Name each part of its "
        "tuple, or some keys of its dict."
    )


def not_a_number(node: str, returned: str) -> str:
    """Return the message for an objective that `returned` something else than a number, such as "a list"."""
    return f"{node}() is the objective and must return one real number, but it returned {returned}."


def _entries(output: object, expected: Expected) -> dict[str, float]:
    """Return the first numbers of a dict and of the dicts in it, and any others that a goal names."""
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
    """Return the artifact of what a stage returned, or None if that is no `Output`."""
    return result.artifact if isinstance(result, Output) else None


def as_real(value: Any) -> float | None:
    """Return a value as a float if it is one real number: Python's, NumPy's, or a 0-d array or tensor. Else None."""
    if _is_array(value) and value.ndim == 0:
        value = value.item()
    if not isinstance(value, Real):
        return None
    try:
        return float(value)
    except OverflowError:
        return None


def _components(output: Any) -> Numbers | None:
    """Return the numbers of a short vector or dict that holds only finite numbers, and None for anything else."""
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
    if (numpy := sys.modules.get("numpy")) is not None and isinstance(value, numpy.generic):
        return True
    # NumPy, torch, JAX and CuPy share these, and tables do not.
    return all(hasattr(type(value), name) for name in ("__dlpack__", "ndim", "item"))
