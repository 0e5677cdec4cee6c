"""What a design must meet to be run: each `where`, and each bound on a known formula of parameters alone."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from flowbo.pipeline.graph import Column, Node
from flowbo.pipeline.returns import read_result

if TYPE_CHECKING:
    from flowbo.pipeline.space import Array, Space

MOST_TRIES = 100_000
_BATCH = 256
# A rule that so small a share of random designs meet is explored by walking.
_NARROW = 0.03
_WALKERS, _STRIDES, _KEPT_STRIDES = 64, 160, 40


class Rule:
    """`own` marks the columns that are drawn again where it fails, and `judged` those that it looks at."""

    def __init__(
        self, space: Space, node: str, holds: Callable[[Array], bool], own: Iterable[Column], judged: Iterable[Column]
    ) -> None:
        self.node, self._space, self._holds = node, space, holds
        self.own, self._judged = space.mask(own), np.flatnonzero(space.mask(judged))

    def passes(self, designs: Array) -> Array:
        return np.array([self._holds(design) for design in designs], bool)

    def mend(self, designs: Array, template: Array, rng: np.random.Generator) -> None:
        """Draw the designs that fail again, in place and where the template is NaN, until enough of them pass."""
        failing, count, tries = np.flatnonzero(~self.passes(designs)), len(designs), 0
        most = MOST_TRIES if np.isnan(template[:1, self.own]).any() else 0
        while len(failing) and tries < (most if len(failing) == count else 4 * count):
            rows = np.resize(failing, max(len(failing), _BATCH))
            redrawn = np.where(self.own, template[rows], designs[rows])
            if self.is_narrow:
                is_partly_set = not np.isnan(redrawn[0, self._judged]).all()
                drawn = self._near_the_inside(len(rows), rng, is_loose=is_partly_set)
                redrawn = np.where(np.isnan(redrawn), drawn, redrawn)
            redrawn = self._space.complete(redrawn, rng)
            passed = self.passes(redrawn)
            designs[rows[passed]] = redrawn[passed]
            failing = np.setdiff1d(failing, rows[passed])
            tries += len(rows)

    @property
    def can_hold(self) -> bool:
        return bool(self._share or len(self._seeds))

    @property
    def is_narrow(self) -> bool:
        return self._share < _NARROW and bool(len(self._seeds))

    @cached_property
    def _share(self) -> float:
        """About what share of random designs pass."""
        return len(self._passing(self._random(np.random.default_rng(0)))) / _BATCH

    @cached_property
    def widths(self) -> Array:
        """For each column, about what share of its range the designs that pass take up."""
        widths = np.ones(self._space.size)
        if self.is_narrow:
            widths[self._judged] = (self._inside.std(0) * 12**0.5).clip(1e-3, 1)
        return widths

    @cached_property
    def _seeds(self) -> Array:
        """Some points (count, judged) of the unit cube that pass."""
        rng, found = np.random.default_rng(0), np.empty((0, len(self._judged)))
        for turn in range(MOST_TRIES // _BATCH if len(self._judged) else 1):
            batches = [self._random(rng), *(_probes(self._random(rng), rng) if turn < 8 else ())]
            if len(found := np.concatenate([self._passing(batch) for batch in batches])):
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
        """Designs with only the judged columns. If it `is_loose`, others are set, so some are drawn further afield."""
        units = _stride(self._inside[rng.integers(len(self._inside), size=count)], self._inside, rng)
        if is_loose:
            options = np.stack([units, units, *_probes(rng.random(units.shape), rng)])
            units = options[rng.integers(len(options), size=count), np.arange(count)]
        return np.where(np.isin(np.arange(self._space.size), self._judged), self._designs(units), np.nan)

    def _random(self, rng: np.random.Generator) -> Array:
        return rng.random((_BATCH, len(self._judged)))

    def _passing(self, units: Array) -> Array:
        return units[self.passes(self._designs(units))]

    def _designs(self, units: Array) -> Array:
        """The other columns are arbitrary. They matter only where they switch a judged one off."""
        whole = np.random.default_rng(len(units)).random((len(units), self._space.size))
        whole[:, self._judged] = units
        return self._space.from_unit(whole)


def where_rules(space: Space) -> list[Rule]:
    def holds(node: Node, design: Array) -> bool:
        return node.allows(space.arguments(node, design))

    return [
        Rule(
            space,
            node.name,
            partial(holds, node),
            node.tuned.values(),
            [column for name, column in node.tuned.items() if name in node.where_arguments],
        )
        for node in space.pipeline.nodes.values()
        if node.declared.where
    ]


def bound_rules(space: Space) -> list[Rule]:
    """A bound that nothing seems to meet is left to the runs, so that the study can name its nearest miss."""
    pipeline, rules = space.pipeline, []
    for name in pipeline.gates:
        nodes, columns = [pipeline.nodes[member] for member in pipeline.lineage[name]], pipeline.columns(name)
        if columns and all(node.declared.known and not node.declared.steps for node in nodes):
            inputs = pipeline.inputs.copies(source for node in nodes for source in node.inputs)
            rules.append(Rule(space, name, partial(_is_within_bounds, space, nodes, inputs), columns, columns))
    return [rule for rule in rules if rule.can_hold]


def _is_within_bounds(space: Space, nodes: list[Node], inputs: dict[str, Any], design: Array) -> bool:
    """A formula that raises is let through, so that its run shows the error."""
    outputs = dict(inputs)
    try:
        for node in nodes:
            inactive = {name: None for name in node.tuned if name not in node.binding.keys}
            taken = {name: outputs[name] for name in (*node.inputs, *node.parents)}
            arguments = node.binding.arguments({**inactive, **node.defaults, **taken, **space.arguments(node, design)})
            outputs[node.name], reading = read_result(node.function(**arguments), space.pipeline.expected(node.name))
    except Exception:
        return True
    return not any(0 < goal.excess(goal.read(reading)) < np.inf for goal in space.pipeline.gates[nodes[-1].name])


def _probes(units: Array, rng: np.random.Generator) -> Iterator[Array]:
    """Where rules tend to hold: near either end or the middle of all ranges at once, and in rising or falling order."""
    shares = 10 ** rng.uniform(-2.5, 0, (len(units), 1))
    for end in (0, 0.5, 1):
        yield end + shares * (units - end)
    yield (rising := np.sort(units))
    yield rising[:, ::-1]


def _stride(points: Array, others: Array, rng: np.random.Generator) -> Array:
    """Half move in one coordinate, and half along the difference of two others, which follows a thin region."""
    first, second = others[rng.integers(len(others), size=(2, len(points)))]
    is_moved = np.arange(points.shape[1]) == rng.integers(points.shape[1], size=(len(points), 1))
    sizes = 10 ** rng.uniform(-1.5, 0, (len(points), 1)) * rng.normal(size=(len(points), 1))
    return np.asarray(points + sizes * np.where(rng.random(sizes.shape) < 0.5, is_moved, first - second))
