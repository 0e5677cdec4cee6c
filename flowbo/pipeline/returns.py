"""What a stage returns, and the numbers that the optimiser reads from it."""

from __future__ import annotations

import math
import sys
from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, Generic, TypeAlias, TypeVar

from flowbo.errors import UsageError

MAX_COMPONENTS = 8

Numbers: TypeAlias = float | tuple[float, ...] | Mapping[str, float]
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


@dataclass(frozen=True)
class Reading:
    """The finite numbers in a stage's result. `problem` says why the result counts as a failure."""

    numbers: Numbers | None = None
    metrics: Mapping[str, float] = field(default_factory=dict)
    problem: str | None = None


def read_result(result: object, node: str, *, is_objective: bool) -> tuple[object, Reading]:
    """Split what a stage returned into the output for its children and the numbers for the optimiser."""
    output, metrics = result, {}
    if isinstance(result, Output):
        output = result.value
        reals = {name: as_real(metric) for name, metric in result.metrics.items()}
        metrics = {name: real for name, real in reals.items() if real is not None and math.isfinite(real)}
    real = as_real(output)
    if real is not None and not math.isfinite(real):
        return output, Reading(problem=f"{node}() returned {real}, which is not a finite number.")
    if real is None and is_objective:
        return output, Reading(
            problem=f"{node}() is the objective and must return one real number, "
            f"but it returned a {type(output).__name__}."
        )
    # No stage consumes the objective, so a plain float serves, and needs no file.
    return real if is_objective else output, Reading(_components(output) if real is None else real, metrics)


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
