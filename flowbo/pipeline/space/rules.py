"""Draws designs that meet a rule, however small a share of the space that leaves. It knows nothing of nodes."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from flowbo.pipeline.space.axes import Array

MOST_TRIES = 100_000
_BATCH = 256
# A rule that so small a share of random designs meet is explored by walking.
_NARROW = 0.03
_WALKERS, _STRIDES, _KEPT_STRIDES = 64, 160, 40


@dataclass(eq=False)
class Rule:
    """What a design must meet to be run: a `where`, or a bound on a known formula of parameters alone.

    Attributes:
        node: The node whose `where` or bound it is.
        holds: Tells whether one design meets it.
        own: Marks the columns that are drawn again where it fails.
        judged: The indices of the columns that it looks at.
        from_unit: Turns points (count, parameters) of the unit cube into designs.
        complete: Draws the active parameters that designs lack.
    """

    node: str
    holds: Callable[[Array], bool]
    own: Array
    judged: Array
    from_unit: Callable[[Array], Array]
    complete: Callable[[Array, np.random.Generator], Array]

    def passes(self, designs: Array) -> Array:
        """Mark the designs (count, parameters) that meet the rule."""
        return np.array([self.holds(design) for design in designs], bool)

    def mend(self, designs: Array, template: Array, rng: np.random.Generator) -> None:
        """Draw the designs that fail again, in place and where the template is NaN, until enough of them pass."""
        failing = np.flatnonzero(~self.passes(designs))
        count, tries = len(designs), 0
        most = MOST_TRIES if np.isnan(template[:1, self.own]).any() else 0
        # It tries far harder for the first design that passes than for the others.
        while len(failing) and tries < (most if len(failing) == count else 4 * count):
            rows = np.resize(failing, max(len(failing), _BATCH))
            redrawn = np.where(self.own, template[rows], designs[rows])
            if self.is_narrow:
                is_partly_set = not np.isnan(redrawn[0, self.judged]).all()
                drawn = self._near_the_inside(len(rows), rng, is_loose=is_partly_set)
                redrawn = np.where(np.isnan(redrawn), drawn, redrawn)
            redrawn = self.complete(redrawn, rng)
            passed = self.passes(redrawn)
            designs[rows[passed]] = redrawn[passed]
            failing = np.setdiff1d(failing, rows[passed])
            tries += len(rows)

    @property
    def can_hold(self) -> bool:
        """Whether any design that meets the rule has been found."""
        return bool(self._share or len(self._seeds))

    @property
    def is_narrow(self) -> bool:
        """Whether the rule can hold, but for so few designs that random draws would seldom find one."""
        return self._share < _NARROW and bool(len(self._seeds))

    @cached_property
    def _share(self) -> float:
        """About what share of random designs pass."""
        return len(self._passing(self._random(np.random.default_rng(0)))) / _BATCH

    @cached_property
    def widths(self) -> Array:
        """For each column, about what share of its range the designs that pass take up."""
        widths = np.ones(len(self.own))
        if self.is_narrow:
            widths[self.judged] = (self._inside.std(0) * 12**0.5).clip(1e-3, 1)
        return widths

    @cached_property
    def _seeds(self) -> Array:
        """Some points (count, judged) of the unit cube that pass. There are none if the search for them fails."""
        rng = np.random.default_rng(0)
        for turn in range(MOST_TRIES // _BATCH if len(self.judged) else 1):
            batches = [self._random(rng)]
            if turn < 8:
                batches += _probes(self._random(rng), rng)
            found = np.concatenate([self._passing(batch) for batch in batches])
            if len(found):
                break
        return found

    @cached_property
    def _inside(self) -> Array:
        """Points that are spread over the region, from a random walk that starts at the seeds."""
        rng, kept = np.random.default_rng(1), []
        walkers = self._seeds[rng.integers(len(self._seeds), size=_WALKERS)]
        for _ in range(_STRIDES):
            moved = _stride(walkers, walkers, rng)
            is_inside = np.asarray(((moved >= 0) & (moved <= 1)).all(1))
            is_inside[is_inside] = self.passes(self._designs(moved[is_inside]))
            kept.append(walkers := np.where(is_inside[:, None], moved, walkers))
        return np.concatenate(kept[-_KEPT_STRIDES:])

    def _near_the_inside(self, count: int, rng: np.random.Generator, *, is_loose: bool) -> Array:
        """Draw designs near those that pass, with NaN in the columns that the rule does not judge.

        If it `is_loose`, the caller has set some judged columns already, so some designs are drawn further afield.
        """
        units = _stride(self._inside[rng.integers(len(self._inside), size=count)], self._inside, rng)
        if is_loose:
            options = np.stack([units, units, *_probes(rng.random(units.shape), rng)])
            units = options[rng.integers(len(options), size=count), np.arange(count)]
        return np.where(np.isin(np.arange(len(self.own)), self.judged), self._designs(units), np.nan)

    def _random(self, rng: np.random.Generator) -> Array:
        return rng.random((_BATCH, len(self.judged)))

    def _passing(self, units: Array) -> Array:
        return units[self.passes(self._designs(units))]

    def _designs(self, units: Array) -> Array:
        """Turn points (count, judged) of the unit cube into whole designs.

        The other columns are arbitrary. They matter only where they switch a judged one off.
        """
        whole = np.random.default_rng(len(units)).random((len(units), len(self.own)))
        whole[:, self.judged] = units
        return self.from_unit(whole)


def _probes(units: Array, rng: np.random.Generator) -> Iterator[Array]:
    """Move points of the unit cube to where rules tend to hold: near an end or the middle, or into sorted order."""
    shares = 10 ** rng.uniform(-2.5, 0, (len(units), 1))
    for end in (0, 0.5, 1):
        yield end + shares * (units - end)
    yield (rising := np.sort(units))
    yield rising[:, ::-1]


def _stride(points: Array, others: Array, rng: np.random.Generator) -> Array:
    """Move points at random: half in one coordinate, and half along the difference of two `others`.

    The second kind of move follows a thin region.
    """
    first, second = others[rng.integers(len(others), size=(2, len(points)))]
    is_moved = np.arange(points.shape[1]) == rng.integers(points.shape[1], size=(len(points), 1))
    sizes = 10 ** rng.uniform(-1.5, 0, (len(points), 1)) * rng.normal(size=(len(points), 1))
    return np.asarray(points + sizes * np.where(rng.random(sizes.shape) < 0.5, is_moved, first - second))
