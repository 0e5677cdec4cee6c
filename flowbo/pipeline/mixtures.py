"""A parameter whose value is shares that sum to 1. Once a pipeline is wired, each share is a parameter of its own."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import ClassVar

from flowbo.errors import suggestion
from flowbo.pipeline.parameters import Float

_MOST_PARTS = 50
# A sum that is this close to 1 counts as 1.
EXACT = 1e-12


@dataclass(frozen=True, init=False)
class Mixture:
    """A parameter whose value is a dict of shares that sum to 1, such as `{"water": 0.7, "oil": 0.3}`.

    Args:
        parts: The names of the 2 to 50 shares. A name has no dot.
        bounds: `(low, high)` by part. A part that has none may have any share from 0 to 1.

    Raises:
        PipelineError: When a `Study` is built, if the names are not as above, or no shares within the bounds sum to 1.

    Example:
        >>> from flowbo import Mixture, Study, node
        >>> @node(cost=1, params={"blend": Mixture(["water", "soap"], bounds={"soap": (0.05, 0.3)})})
        ... def foam(blend):
        ...     return blend["water"] * blend["soap"]
        >>> Study([foam], direction="maximize").evaluate({"foam": {"blend": {"water": 0.75, "soap": 0.25}}})
        0.1875
    """

    parts: tuple[str, ...]
    bounds: Mapping[str, tuple[float, float]]
    when: ClassVar[None] = None

    def __init__(self, parts: Iterable[str], bounds: Mapping[str, tuple[float, float]] | None = None) -> None:
        is_list = isinstance(parts, Iterable) and not isinstance(parts, str)
        ordered = sorted(parts, key=repr) if isinstance(parts, set | frozenset) else parts
        object.__setattr__(self, "parts", tuple(ordered) if is_list else ())
        object.__setattr__(self, "bounds", {} if bounds is None else bounds)

    def problems(self) -> list[str]:
        parts, bounds = self.parts, self.bounds
        is_named = all(isinstance(part, str) and part and "." not in part for part in parts)
        if not is_named or not 2 <= len(set(parts)) == len(parts) <= _MOST_PARTS:
            return [f"needs 2 to {_MOST_PARTS} different names without dots, such as Mixture(['water', 'oil'])"]
        if not isinstance(bounds, Mapping):
            return [f"needs a dict as its bounds, such as {{{parts[0]!r}: (0.1, 0.5)}}"]
        for part, ends in bounds.items():
            if part not in parts:
                problem = f"has bounds for {part!r}, which is not one of its parts.{suggestion(part, parts)}"
                return [problem.rstrip(".?")]
            is_pair = isinstance(ends, tuple | list) and len(ends) == 2 and not Float(*ends).problems()
            if not is_pair or ends[0] < 0 or ends[1] > 1:
                return [f"needs (low, high) from 0 to 1 as the bounds of {part!r}, not {ends!r}"]
        least, most = map(math.fsum, zip(*self._ends, strict=True))
        if not least - EXACT <= 1 <= most + EXACT:
            return [f"cannot sum to 1: its bounds allow from {least:g} to {most:g}. Loosen them"]
        return []

    def shares(self, name: str) -> dict[str, Share]:
        """Return the range of each part under "name.part", narrowed to what the bounds of the other parts leave."""
        least, most = map(math.fsum, zip(*self._ends, strict=True))
        found = {}
        for place, (part, (low, high)) in enumerate(zip(self.parts, self._ends, strict=True)):
            ends = sorted([max(low, round(1 - most + high, 12)), min(high, round(1 - least + low, 12))])
            found[f"{name}.{part}"] = Share(ends[0], ends[1], mixture=name, place=place)
        return found

    def examples(self) -> list[dict[str, float]]:
        """Return two values that differ as much as possible. They ignore the bounds."""
        return [{part: float(part == whole) for part in self.parts} for whole in self.parts[:2]]

    @property
    def _ends(self) -> list[tuple[float, float]]:
        return [(float(low), float(high)) for low, high in (self.bounds.get(part, (0, 1)) for part in self.parts)]


@dataclass(frozen=True, repr=False)
class Share(Float):
    """The range of one part of the parameter named `mixture`, which is at this `place` among the parts."""

    _: KW_ONLY
    mixture: str
    place: int

    def __repr__(self) -> str:
        return f"the shares from {self.low:g} to {self.high:g}"
