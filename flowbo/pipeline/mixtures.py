"""A parameter whose value is shares that sum to 1. Once a pipeline is wired, each share is a parameter of its own."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray

from flowbo.errors import suggestion
from flowbo.pipeline.parameters import Float

_MOST_PARTS = 50
_EXACT = 1e-12
# People round what they weigh or type, so shares whose sum is this close to 1 are scaled to it.
_ROUNDING = 0.0201


@dataclass(frozen=True, init=False)
class Mixture:
    """A parameter whose value is a dict of shares that sum to 1, such as `{"water": 0.7, "oil": 0.3}`.

    Attributes:
        parts: The names of the shares.
        bounds: `(low, high)` by part. A part that has none may have any share from 0 to 1.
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
                return [
                    f"has bounds for {part!r}, which is not one of its parts.{suggestion(part, parts)}".rstrip(".?")
                ]
            is_pair = isinstance(ends, tuple | list) and len(ends) == 2 and not Float(*ends).problems()
            if not is_pair or ends[0] < 0 or ends[1] > 1:
                return [f"needs (low, high) from 0 to 1 as the bounds of {part!r}, not {ends!r}"]
        least, most = map(math.fsum, zip(*self._ends, strict=True))
        if not least - _EXACT <= 1 <= most + _EXACT:
            return [f"cannot sum to 1: its bounds allow from {least:g} to {most:g}. Loosen them"]
        return []

    def shares(self, name: str) -> dict[str, Share]:
        """By parameter name, the range of each part. It is narrowed to what the bounds of the others leave."""
        (least, most), found = map(math.fsum, zip(*self._ends, strict=True)), {}
        for place, (part, (low, high)) in enumerate(zip(self.parts, self._ends, strict=True)):
            ends = sorted([max(low, round(1 - most + high, 12)), min(high, round(1 - least + low, 12))])
            found[f"{name}.{part}"] = Share(ends[0], ends[1], mixture=name, place=place)
        return found

    def examples(self) -> list[dict[str, float]]:
        return [{part: float(part == whole) for part in self.parts} for whole in self.parts[:2]]

    @property
    def _ends(self) -> list[tuple[float, float]]:
        return [(float(low), float(high)) for low, high in (self.bounds.get(part, (0, 1)) for part in self.parts)]


@dataclass(frozen=True, repr=False)
class Share(Float):
    """One part of the parameter named `mixture`, at this `place` among its parts."""

    _: KW_ONLY
    mixture: str
    place: int

    def __repr__(self) -> str:
        return f"the shares from {self.low:g} to {self.high:g}"


class Simplex(NamedTuple):
    """The columns of one mixture in a design, and their ends."""

    name: str
    indices: NDArray[Any]
    lows: NDArray[Any]
    highs: NDArray[Any]

    def balance(self, designs: NDArray[Any], movable: NDArray[Any]) -> None:
        """Make the shares sum to 1 in place, by moving those that are `movable` if that is enough."""
        shares = designs[:, self.indices]
        for is_free in (movable[:, self.indices], True):
            # Scaling comes first, since it keeps a part that is left out at its lowest share.
            shares = self._spread(shares, (shares - self.lows).clip(0) * is_free)
            shares = self._spread(shares, (self.highs - shares).clip(0) * is_free * (shares.sum(1, keepdims=True) < 1))
        designs[:, self.indices] = shares

    def problem(self, design: NDArray[Any]) -> str | None:
        """Why the shares that a design has, which may be only some, cannot be those of this mixture."""
        shares = design[self.indices]
        least, most = (np.where(np.isnan(shares), ends, shares).sum() for ends in (self.lows, self.highs))
        if least - _ROUNDING <= 1 <= most + _ROUNDING:
            return None
        total = f"{least:g}" if least == most else f"at least {least:g}" if least > 1 else f"at most {most:g}"
        return f"shares of {self.name} sum to {total}, and they must sum to 1"

    def _spread(self, shares: NDArray[Any], weights: NDArray[Any]) -> NDArray[Any]:
        gap = 1 - shares.sum(1, keepdims=True)
        moved = shares + gap * weights / weights.sum(1, keepdims=True).clip(1e-100)
        return np.where(np.abs(gap) > _EXACT, moved.clip(self.lows, self.highs), shares)
