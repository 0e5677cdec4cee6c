"""The ranges that a parameter may take."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import KW_ONLY, dataclass
from decimal import Decimal
from itertools import islice
from numbers import Integral, Real
from typing import Any, TypeAlias

_MOST_LEVELS = 8
MAX_OPTIONS = 1000
MAX_EXACT_INTEGER = 2**53

Condition: TypeAlias = Mapping[str, Any]


@dataclass(frozen=True)
class Float:
    """Real numbers from `low` to `high`, both included. With `step`, only `low + n * step`."""

    low: float
    high: float
    _: KW_ONLY
    log: bool = False
    step: float | None = None
    when: Condition | None = None

    def problems(self) -> list[str]:
        if not all(_is_number(bound) for bound in (self.low, self.high)):
            return [f"needs finite numbers as its ends, not {self.low!r} and {self.high!r}"]
        return _range_problems(self)

    def native(self, number: float) -> float:
        return float(number)


@dataclass(frozen=True)
class Int:
    """Whole numbers from `low` to `high`, both included, `step` apart."""

    low: int
    high: int
    _: KW_ONLY
    log: bool = False
    step: int = 1
    when: Condition | None = None

    def problems(self) -> list[str]:
        numbers = (self.low, self.high, self.step)
        if not all(_is_number(number) and number == int(number) for number in numbers):
            return [f"needs whole numbers, not {self.low!r}, {self.high!r} and step {self.step!r}. Use Float"]
        if max(map(abs, numbers)) > MAX_EXACT_INTEGER:
            return ["goes past 2**53, the limit for an Int. Tune the exponent instead"]
        return _range_problems(self)

    def native(self, number: float) -> int:
        return round(float(number))


@dataclass(frozen=True, init=False)
class Choice:
    """One of the given options, which have no order. The stage receives the option itself."""

    options: tuple[Any, ...]
    when: Condition | None

    def __init__(self, options: Iterable[Any], *, when: Condition | None = None) -> None:
        is_list = isinstance(options, Iterable) and not isinstance(options, str | bytes)
        if isinstance(options, set | frozenset):
            options = sorted(options, key=repr)  # A set's order differs between processes.
        object.__setattr__(self, "options", tuple(map(_plain, options)) if is_list else options)
        object.__setattr__(self, "when", when)

    def problems(self) -> list[str]:
        if not isinstance(self.options, tuple):
            return [f"needs a list of options, such as [{self.options!r}]"]
        if len(self.options) > MAX_OPTIONS:
            return [f"has {len(self.options)} options, and the limit is {MAX_OPTIONS}. Use Int for numbers"]
        return [] if self.options else ["has an empty list of options. Give at least one"]

    def index(self, value: object) -> int | None:
        """The position of an option. One of the same type wins, since 1, 1.0 and True are three options."""
        value = _plain(value)
        same = [i for i, option in enumerate(self.options) if option is value or _equal(option, value)]
        exact = [i for i in same if self.options[i] is value or repr(self.options[i]) == repr(value)]
        alike = [i for i in same if isinstance(self.options[i], bool) == isinstance(value, bool)]
        return next(iter(exact or alike), None)


@dataclass(frozen=True, init=False)
class Each(Choice):
    """Folds, seeds or scenarios. The objective is the mean over them, and the stage receives one at a time."""

    def __init__(self, items: Iterable[Any]) -> None:
        is_stream = isinstance(items, Iterable) and not isinstance(items, str | bytes | set | frozenset)
        super().__init__(islice(items, MAX_OPTIONS + 1) if is_stream else items)

    def problems(self) -> list[str]:
        if not isinstance(self.options, tuple) or not self.options:
            return [f"needs some items, such as Each(range(5)), not {self.options!r}"]
        is_long = len(self.options) > MAX_OPTIONS
        return [f"has more than {MAX_OPTIONS:,} items, which is the limit. Put them in batches"] if is_long else []


@dataclass(frozen=True, init=False)
class Fidelity(Choice):
    """Versions of a stage from the roughest to the real one, such as shares of the data or sizes of a mesh.

    The search chooses the level of each run. Only the last can be the best or settle a bound.
    """

    def __init__(self, levels: Iterable[Any]) -> None:
        is_ordered = isinstance(levels, Iterable) and not isinstance(levels, str | bytes | set | frozenset)
        super().__init__(islice(levels, _MOST_LEVELS + 1) if is_ordered else ())

    def problems(self) -> list[str]:
        is_fit = 2 <= len(self.options) <= _MOST_LEVELS
        return [] if is_fit else [f"needs a list of 2 to {_MOST_LEVELS} levels, such as Fidelity([0.1, 1.0])"]


Range: TypeAlias = Float | Int | Choice


def as_range(declared: object, annotation: object) -> Range | None:
    """Expand a shorthand. Returns None for something that is no range."""
    if isinstance(declared, Float | Int | Choice):
        return declared
    if isinstance(declared, range):
        ascending = declared if declared.step > 0 else declared[::-1]
        return Int(ascending[0], ascending[-1], step=ascending.step) if declared else Choice([])
    if isinstance(declared, list) or (type(declared).__module__ == "numpy" and len(getattr(declared, "shape", ())) > 0):
        return Choice(declared)  # type: ignore[arg-type]
    if isinstance(declared, tuple) and not any(isinstance(item, Real) and type(item) is not bool for item in declared):
        return Choice(declared)
    if isinstance(declared, tuple) and len(declared) == 2 and all(isinstance(end, Real) for end in declared):
        is_int = annotation is int or str(annotation) in ("int", "int | None", "typing.Optional[int]")
        return Int(*declared) if is_int else Float(*declared)
    if (optuna := optuna_range(declared)) is not None:
        return optuna
    return _distribution_range(declared) if type(declared).__module__.startswith("scipy.stats") else None


def optuna_range(declared: Any) -> Range | None:
    """One of Optuna's distributions. They are known by name, so that Optuna is never imported."""
    kinds = {base.__name__ for base in type(declared).__mro__ if base.__module__ == "optuna.distributions"}
    if "CategoricalDistribution" in kinds:
        return Choice(declared.choices)
    numbers: Any = Int if "IntDistribution" in kinds else Float if "FloatDistribution" in kinds else None
    return numbers and numbers(declared.low, declared.high, log=declared.log, step=declared.step)


def _distribution_range(frozen: Any) -> Float | Int | None:
    name = getattr(getattr(frozen, "dist", None), "name", None)
    if name not in ("uniform", "loguniform", "reciprocal", "randint"):
        return None
    low, high = map(float, frozen.support())
    if name == "randint":
        return Int(round(low), round(high)) if math.isfinite(high - low) else None
    # A shifted log-uniform distribution is no longer even in the logarithm.
    is_even = name == "uniform" or math.isclose(frozen.median() ** 2, low * high)
    return Float(low, high, log=name != "uniform") if is_even else None


def step_count(numbers: Float | Int) -> int:
    """How many steps fit between the ends of a stepped range."""
    return int((_decimal(numbers.high) - _decimal(numbers.low)) / _decimal(numbers.step or 1) + Decimal("1e-9"))


def decimals(numbers: Float | Int) -> int:
    """The decimal places of a stepped range's values, so that three steps of 0.1 give 0.3."""
    return max(0, *[-int(_decimal(number).as_tuple().exponent) for number in (numbers.low, numbers.step or 1)])


def _decimal(number: float) -> Decimal:
    return Decimal(int(number)) if isinstance(number, Integral) else Decimal(repr(float(number)))


def _range_problems(numbers: Float | Int) -> list[str]:
    found = []
    if numbers.low > numbers.high:
        found.append(f"is an empty range: low {numbers.low} is above high {numbers.high}. Swap them")
    if numbers.log and numbers.low <= 0:
        found.append(f"is a log range that includes 0 or less (low is {numbers.low}). Start it above 0")
    if numbers.step is not None and not (_is_number(numbers.step) and numbers.step > 0):
        found.append(f"needs a step above 0, not {numbers.step!r}")
    return found


def _is_number(value: Any) -> bool:
    if isinstance(value, bool) or not isinstance(value, Real):
        return False
    return isinstance(value, Integral) or math.isfinite(value)


def _plain(value: Any) -> object:
    is_numpy_scalar = type(value).__module__ == "numpy" and getattr(value, "shape", None) == ()
    return value.item() if is_numpy_scalar else value


def _equal(first: object, second: object) -> bool:
    try:
        return bool(first == second)
    except (ValueError, RuntimeError):  # Arrays compare element by element.
        return False
