"""The ranges that a parameter may take, and the shorthands for them.

A range lists what is wrong with it in `problems`, each as the rest of a sentence that starts with the parameter's
name. A new kind also belongs in `Range` and `as_range`. `space/axes.py` lays its values out for the search, and
`snapshot.py` turns it into what the journal stores. Stored pickles may name these classes, so they stay here.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import KW_ONLY, dataclass
from itertools import islice
from numbers import Integral, Real
from typing import Any, TypeAlias

_MOST_LEVELS = 8
MAX_OPTIONS, MAX_ITEMS = 1000, 20_000
MAX_EXACT_INTEGER = 2**53
MAX_STEPS = 100_000
_RUNG_FACTOR, _MOST_RUNGS = 3, 4

Condition: TypeAlias = Mapping[str, Any]


@dataclass(frozen=True)
class Float:
    """A range of real numbers, with both ends included. In `params`, the pair `(low, high)` is short for one.

    Args:
        low: The smallest value.
        high: The largest value.
        log: Whether to search evenly in the logarithm. `low` must then be above 0.
        step: If it is given, the only values are `low + n * step`.
        when: By the name of a `Choice` or an `Int` of the same node, the value or values for which this parameter
            applies. Otherwise the stage receives the argument's default, or None.

    Raises:
        PipelineError: When a `Study` is built, if the ends are not finite or not in order, or the step is not above 0.

    Example:
        >>> from flowbo import Float, Study, node
        >>> @node(cost=1, params={"rate": Float(1e-4, 1, log=True)})
        ... def score(rate):
        ...     return 1 - rate
        >>> Study([score], direction="maximize").evaluate({"score": {"rate": 0.25}})
        0.75
    """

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
        """Return what a stage receives for a number in this range."""
        return float(number)


@dataclass(frozen=True)
class Int:
    """A range of whole numbers, with both ends included. In `params`, Python's `range` is short for one.

    Args:
        low: The smallest value.
        high: The largest value.
        log: Whether to search evenly in the logarithm. `low` must then be above 0.
        step: The distance between two values.
        when: By the name of a `Choice` or an `Int` of the same node, the value or values for which this parameter
            applies. Otherwise the stage receives the argument's default, or None.

    Raises:
        PipelineError: When a `Study` is built, if a number is not whole or is past 2**53, the ends are not in order,
            or the step is not above 0.

    Example:
        >>> from flowbo import Int, Study, node
        >>> @node(cost=1, params={"width": Int(16, 256, step=16)})
        ... def score(width):
        ...     return width / 256
        >>> Study([score], direction="maximize").evaluate({"score": {"width": 64}})
        0.25
    """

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
        """Return what a stage receives for a number in this range."""
        return round(float(number))


@dataclass(frozen=True, init=False)
class Choice:
    """One of some options, which have no order. In `params`, a list is short for one.

    Args:
        options: Up to 1,000 values of any kind. The stage receives the option itself.
        when: By the name of a `Choice` or an `Int` of the same node, the value or values for which this parameter
            applies. Otherwise the stage receives the argument's default, or None.

    Raises:
        PipelineError: When a `Study` is built, if there are no options or too many, or one is listed twice.

    Example:
        >>> from flowbo import Choice, Study, node
        >>> @node(cost=1, params={"model": ["line", "tree"], "depth": Choice([2, 8], when={"model": "tree"})})
        ... def score(model, depth=0):
        ...     return depth
        >>> study = Study([score], direction="maximize")
        >>> study.evaluate({"score": {"model": "tree", "depth": 8}}), study.evaluate({"score": {"model": "line"}})
        (8.0, 0.0)
    """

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
        if any(isinstance(option, Float | Int | Choice) or optuna_range(option) for option in self.options):
            return [
                "lists ranges as its options, so the stage would get a range and no number. Give each branch a "
                "parameter of its own, as in {'adam_rate': Float(1e-5, 1e-2, when={'optimizer': 'adam'})}"
            ]
        return [] if self.options else ["has an empty list of options. Give at least one"]

    def index(self, value: object) -> int | None:
        """Return the position of an option, or None. One of the same type wins, since 1, 1.0 and True all differ."""
        value = _plain(value)
        same = [i for i, option in enumerate(self.options) if option is value or _equal(option, value)]
        exact = [i for i in same if self.options[i] is value or repr(self.options[i]) == repr(value)]
        alike = [i for i in same if isinstance(self.options[i], bool) == isinstance(value, bool)]
        return next(iter(exact or alike), None)


@dataclass(frozen=True, init=False)
class Each(Choice):
    """A parameter that is averaged over and not chosen, such as a fold, a seed or a scenario.

    The stage receives one item at a time, and the objective is the mean over all of them. A poor setting is dropped
    after a few items.

    Args:
        items: Up to 20,000 values of any kind.

    Raises:
        PipelineError: When a `Study` is built, if there are no items or too many, or the pipeline has a second `Each`.

    Example:
        >>> from flowbo import Each, Study, node
        >>> @node(cost=1, params={"seed": Each([1, 2, 3]), "x": (0, 1)})
        ... def score(seed, x):
        ...     return seed * x
        >>> Study([score], direction="maximize").evaluate({"score": {"x": 0.5}})
        1.0
    """

    def __init__(self, items: Iterable[Any]) -> None:
        is_stream = isinstance(items, Iterable) and not isinstance(items, str | bytes | set | frozenset)
        super().__init__(islice(items, MAX_ITEMS + 1) if is_stream else items)

    def problems(self) -> list[str]:
        if not isinstance(self.options, tuple) or not self.options:
            return [f"needs some items, such as Each(range(5)), not {self.options!r}"]
        if len(self.options) > MAX_ITEMS:
            return [f"has more than {MAX_ITEMS:,} items, which is the limit. Put them in batches"]
        return []


@dataclass(frozen=True, init=False)
class Fidelity(Choice):
    """Versions of a stage from the roughest to the real one, such as shares of the data or sizes of a mesh.

    The search chooses the level of each run. Only the last level can be the best or settle a bound.

    Args:
        levels: Two to eight values in order, with the real one last.

    Raises:
        PipelineError: When a `Study` is built, if there are too few or too many levels, no cost depends on the level,
            or the pipeline has a second `Fidelity`.

    Example:
        >>> from flowbo import Fidelity, Study, node
        >>> @node(cost=lambda cells: cells**2, params={"cells": Fidelity([4, 16]), "x": (0, 1)})
        ... def drag(cells, x):
        ...     return x + 1 / cells
        >>> study = Study([drag], direction="minimize")
        >>> study.evaluate({"drag": {"x": 0.5}}), study.spent
        (0.5625, 256.0)
    """

    def __init__(self, levels: Iterable[Any]) -> None:
        is_ordered = isinstance(levels, Iterable) and not isinstance(levels, str | bytes | set | frozenset)
        super().__init__(islice(levels, _MOST_LEVELS + 1) if is_ordered else ())

    def problems(self) -> list[str]:
        is_fit = 2 <= len(self.options) <= _MOST_LEVELS
        return [] if is_fit else [f"needs a list of 2 to {_MOST_LEVELS} levels, such as Fidelity([0.1, 1.0])"]


@dataclass(frozen=True)
class StepRange(Int):
    """The steps of a node, from 1 to `high`, as one more parameter. Users give it as `@node(steps=...)`.

    If the node `is_early_useful`, its children may do best on a step before the last. Unless it `is_judged` early,
    its steps do not give its goals, and every training runs to its end.
    """

    is_early_useful: bool = False
    is_judged: bool = True

    @property
    def rungs(self) -> list[int]:
        """The steps at which the search decides whether to go on."""
        levels = range(_MOST_RUNGS if self.is_judged else 1)
        rungs = sorted({max(round(self.high / _RUNG_FACTOR**level), 1) for level in levels})
        # One step says little, and costs as much bookkeeping as any other rung.
        return rungs[1:] if len(rungs) > 2 and rungs[0] == 1 else rungs


Range: TypeAlias = Float | Int | Choice


def as_range(declared: object, annotation: object) -> Range | None:
    """Return the range that an entry of `params` stands for, or None if it is no range.

    A pair of numbers is an `Int` if the `annotation` of its argument is `int`, and otherwise a `Float`.
    """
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
    if type(declared).__module__.startswith("scipy.stats"):
        return scipy_range(declared)
    return optuna_range(declared)


def optuna_range(declared: Any) -> Range | None:
    """Return the range of one of Optuna's distributions, or None. They are known by name, to spare the import."""
    kinds = {base.__name__ for base in type(declared).__mro__ if base.__module__ == "optuna.distributions"}
    if "CategoricalDistribution" in kinds:
        return Choice(declared.choices)
    if "IntDistribution" in kinds:
        return Int(declared.low, declared.high, log=declared.log, step=declared.step)
    if "FloatDistribution" in kinds:
        return Float(declared.low, declared.high, log=declared.log, step=declared.step)
    return None


def scipy_range(frozen: Any) -> Float | Int | None:
    """Return the range of a SciPy distribution that is even in the value or its logarithm, and None for any other."""
    name = getattr(getattr(frozen, "dist", None), "name", None)
    if name not in ("uniform", "loguniform", "reciprocal", "randint"):
        return None
    low, high = map(float, frozen.support())
    if name == "randint":
        return Int(round(low), round(high)) if math.isfinite(high - low) else None
    # A shifted log-uniform distribution is no longer even in the logarithm.
    is_even = name == "uniform" or math.isclose(frozen.median() ** 2, low * high)
    return Float(low, high, log=name != "uniform") if is_even else None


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
    """Return a NumPy scalar as Python's own kind of value, and anything else as it is."""
    is_numpy_scalar = type(value).__module__ == "numpy" and getattr(value, "shape", None) == ()
    return value.item() if is_numpy_scalar else value


def _equal(first: object, second: object) -> bool:
    try:
        return bool(first == second)
    except (ValueError, RuntimeError):  # Arrays compare element by element.
        return False
