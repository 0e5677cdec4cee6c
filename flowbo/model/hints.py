"""Lays hints on today's parameters and results. A hint is a run or a result of another version or study."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from flowbo.history.hints import Hint, Source
from flowbo.model.fit_data import with_even_spread
from flowbo.model.pools import Pools
from flowbo.pipeline.goals import Goal, is_feasible
from flowbo.pipeline.graph import Column
from flowbo.pipeline.snapshot import Snapshot
from flowbo.pipeline.space import MEAN_ITEM, Array, distinct
from flowbo.pipeline.tokens import EVERY_ITEM, Token, readable

# A process learns from this many sources, from at least so many hints of each, and from so many in all.
_MOST_SOURCES, _FEWEST_HINTS, _MOST_HINTS = 3, 3, 64
# A value that lies further outside today's range than this many times its width says nothing about it.
_FARTHEST = 2


class HintTable(NamedTuple):
    """Some hints of one source, with their designs (count, parameters) and their values (count,) of one result.

    The values have today's direction. A design has NaN where a hint's parameter is unknown.
    """

    source: Source
    hints: list[Hint]
    designs: Array
    values: Array

    def rows(self, kept: Array) -> HintTable:
        """Return the table of the rows with these indices."""
        return HintTable(self.source, [self.hints[row] for row in kept.tolist()], self.designs[kept], self.values[kept])


class Hints:
    """All of a study's hints. The function `sources` is called on first use, since most calls need none."""

    def __init__(self, snapshot: Snapshot, sources: Callable[[], Sequence[Source]]) -> None:
        self._snapshot, self._read = snapshot, sources
        self._tables: dict[str, list[HintTable]] = {}

    @cached_property
    def placed(self) -> list[Placed]:
        """The sources that know any of today's parameters."""
        return [placed for source in self._read() if (placed := Placed(self._snapshot, source)).matches]

    def unless_switched_off(self, corrections: Collection[str]) -> Hints:
        """Return these hints if the correction "hints" applies, and otherwise none."""
        return self if "hints" in corrections else Hints(self._snapshot, list)

    def tables(self, name: str) -> list[HintTable]:
        """Return a bounded number of hints about the result `name`, as one table for each source that has enough."""
        if name not in self._tables:
            sign = next((goal.sign for goal in self._snapshot.pipeline.goals if goal.name == name), 0)
            found = (placed.table(name) for placed in self.placed)
            tables = [table for table in found if len(table.hints) >= _FEWEST_HINTS and np.ptp(table.values)]
            self._tables[name] = [_thinned(table, sign, most) for table, most in _quotas(tables[:_MOST_SOURCES])]
        return self._tables[name]

    def runs(self, node: str) -> HintTable | None:
        """Return a node's runs in the first source where it succeeded, with 1 for success and -1 for failure."""
        for placed in self.placed:
            if ((table := placed.runs(node)).values > 0).any():
                return _thinned(table, -1, _MOST_HINTS)
        return None

    @cached_property
    def leaders(self) -> Array:
        """The designs (count, parameters) of the hinted results that lie in today's space, best first.

        The study's own newest version comes first. Other sources are ranked together if their objective is the same.
        """
        objective = self._snapshot.pipeline.goals[0].name
        groups: dict[object, list[tuple[tuple[float, ...], Array]]] = {}
        for placed in sorted(self.placed, key=lambda placed: not placed.source.is_own):
            key = placed.source.name if placed.source.is_own else placed.meaning(objective)
            groups.setdefault(key, []).extend(placed.ranked())
        designs = [design for group in groups.values() for _, design in sorted(group, key=lambda pair: pair[0])]
        space = self._snapshot.space
        return distinct(np.reshape(designs, (len(designs), space.size)), space.is_setting)


class Placed:
    """One source of hints, laid on today's pipeline.

    Attributes:
        matches: For each of today's columns that the source knows, the column that it used.
    """

    def __init__(self, snapshot: Snapshot, source: Source) -> None:
        self.source, self._snapshot, self._space = source, snapshot, snapshot.space
        self._goals, self._hints = snapshot.pipeline.goals, [*source.runs, *source.results]
        tuned = {Column(node, name) for hint in self._hints for node, values in hint.params.items() for name in values}
        fixed = {Column(node, name) for node, values in source.fixed.items() for name in values}
        self._tuned = _matched(self._space.setting_columns(), tuned - {source.each})
        self._fixed = _matched([column for column in self._space.setting_columns() if column not in self._tuned], fixed)
        self.matches = self._tuned or (self._fixed if source.is_own else {})
        self._defaults, level = snapshot.default_point(), snapshot.pipeline.level
        self._level = _matched([level], tuned).get(level) if level else None

    def meaning(self, name: str) -> tuple[str, int]:
        """Return the source's name for one of today's results, and the factor that gives it today's direction."""
        goal = next((goal for goal in self._goals if goal.name == name), None)
        if goal is None:
            return name, 1
        if name not in self._names:
            name = self._counterpart(goal)
        sign = next((other.sign for other in self.source.goals if other.sign and other.name == name), 0)
        return name, sign * goal.sign or 1

    def table(self, name: str) -> HintTable:
        """Return the source's hints that have a value for today's result `name`."""
        theirs, flip = self.meaning(name)
        hints, designs = self._runs if self._has_same_items else self._results
        rows = [row for row, hint in enumerate(hints) if theirs in hint.numbers]
        values = np.array([flip * hints[row].numbers[theirs] for row in rows])
        table = HintTable(self.source, [hints[row] for row in rows], designs[rows], values)
        if not (rows and self._space.pipeline.pools_items):
            return table
        pools = Pools.of(self._space, np.where(self._space.is_item, np.nan_to_num(table.designs), table.designs))
        means, errors = pools.estimate(values, is_noisy=False)
        # Hints all count alike, so those that rest on the fewest items are left out.
        kept = np.flatnonzero(errors <= np.median(errors))
        return table.rows(pools.lasts[kept])._replace(values=means[kept])

    def runs(self, node: str) -> HintTable:
        """Return the source's runs of a node, with the value 1 for a success and -1 for a failure."""
        hints, designs = self._runs
        table = HintTable(self.source, hints, designs, np.array([1.0 if hint.is_ok else -1.0 for hint in hints]))
        return table.rows(np.flatnonzero([hint.node == node for hint in hints]))

    def ranked(self) -> list[tuple[tuple[float, ...], Array]]:
        """Return the designs of the results that lie in today's space, each after a key that is least for the best."""
        (name, flip), space = self.meaning(self._goals[0].name), self._space
        meanings = {goal.name: self.meaning(goal.name)[0] for goal in self._goals if goal.is_bounded}
        designs, is_placed = self._designs(self.source.results)
        is_in_range = np.isnan(designs) | (space.confine(designs) == designs) | ~space.is_setting
        ranked: list[tuple[tuple[float, ...], Array]] = []
        for row in np.flatnonzero(is_placed & is_in_range.all(1) & ~space.is_rough(designs)).tolist():
            if name in (numbers := self.source.results[row].numbers):
                bounded = {ours: numbers[theirs] for ours, theirs in meanings.items() if theirs in numbers}
                objective = self._goals[0].sign * flip * numbers[name]
                key = not is_feasible(self._goals, bounded), row != self.source.favourite, -objective
                ranked.append((key, designs[row]))
        return ranked

    def _counterpart(self, goal: Goal) -> str:
        """Return the name of the source's goal that stands for one of today's, whose own name the source lacks.

        That is a goal with the same key. Failing that, the objectives left over on both sides are paired in order.
        """
        for other in self.source.goals:
            if (other.key or other.name) == (goal.key or goal.name):
                return other.name
        ours = {own.name for own in self._goals}
        spare = [other.name for other in self.source.goals if other.sign and other.name not in ours]
        lacking = [own for own in self._goals if own.sign and own.name not in self._names]
        return dict(zip(lacking, spare, strict=False)).get(goal, goal.name)

    @cached_property
    def _names(self) -> set[str]:
        return {name for hint in self._hints for name in hint.numbers}

    @cached_property
    def _has_same_items(self) -> bool:
        """Whether today's Each has all of the source's items. If not, only the means over them compare."""
        each, (owner, name) = self._snapshot.pipeline.each, self.source.each or ("", "")
        items = [hint.params[owner][name] for hint in self.source.runs if name in hint.params.get(owner, ())]
        return all(each is not None and self._snapshot.number(each, item) is not None for item in items)

    @cached_property
    def _runs(self) -> tuple[list[Hint], Array]:
        return self._near(self.source.runs)

    @cached_property
    def _results(self) -> tuple[list[Hint], Array]:
        return self._near(self.source.results)

    def _near(self, hints: list[Hint]) -> tuple[list[Hint], Array]:
        """Return the hints whose steps, level and parameters bear on today's space, and their designs."""
        hints = [hint for hint in hints if hint.steps.keys() <= self._space.step_index.keys()]
        hints = [hint for hint in hints if not hint.is_rough or self._level_of(hint) is not None]
        designs = self._designs(hints)[0]
        is_far = (np.abs(self._space.to_unit(designs) - 0.5) > _FARTHEST + 0.5) & self._space.is_setting
        kept = np.flatnonzero(~is_far.any(1))
        return [hints[row] for row in kept.tolist()], designs[kept]

    def _designs(self, hints: list[Hint]) -> tuple[Array, Array]:
        """Return the hints' designs (count, parameters), and whether (count,) each has a place on today's axes."""
        space, each = self._space, self._snapshot.pipeline.each
        designs, is_lost = np.full((len(hints), space.size), np.nan), np.zeros((len(hints), space.size), bool)
        for column, index in space.index.items():
            if column.is_step:
                last = space.axes[index].high
                designs[:, index] = [min(hint.steps.get(column.node, last), last) for hint in hints]
            elif column == self._snapshot.pipeline.level:
                levels = np.array([self._level_of(hint) for hint in hints], float)
                designs[:, index] = np.nan_to_num(levels, nan=space.axes[index].high)
            elif column == each:
                owner, name = self.source.each or ("", "")
                items = (hint.params.get(owner, {}).get(name, EVERY_ITEM) for hint in hints)
                designs[:, index] = np.nan_to_num([self._number(column, item)[0] for item in items], nan=MEAN_ITEM)
            elif hints:
                designs[:, index], is_lost[:, index] = zip(*self._numbers(column, hints), strict=True)
        is_active = ~np.isnan(space.deactivate(np.nan_to_num(designs, nan=-1)))
        return np.where(is_active, designs, np.nan), np.asarray(~(is_lost & is_active).any(1))

    def _level_of(self, hint: Hint) -> float | None:
        (node, name), level = self._level or ("", ""), self._snapshot.pipeline.level
        if level and name in hint.params.get(node, ()):
            return self._snapshot.number(level, hint.params[node][name])
        return None

    def _numbers(self, column: Column, hints: list[Hint]) -> Iterable[tuple[float, bool]]:
        """Yield each hint's entry in a column, and whether that only stands in for a value that the axis lacks.

        A hint that did not tune the parameter has the source's fixed value, or else today's default.
        """
        node, name = self._tuned.get(column, ("", ""))
        otherwise = self._defaults.get(column, math.nan)
        if theirs := self._fixed.get(column):
            otherwise = self._number(column, self.source.fixed[theirs.node][theirs.name])[0]
        for hint in hints:
            values = hint.params.get(node, {})
            yield self._number(column, values[name]) if name in values else (otherwise, False)

    def _number(self, column: Column, token: Token) -> tuple[float, bool]:
        """Return a value's entry in a design, and whether that only stands in for a value that the axis lacks."""
        if (number := self._snapshot.number(column, token)) is not None:
            return number, False
        options, value = list(map(readable, self._snapshot.options(column))), readable(token)
        # An option that was edited keeps its label.
        if options.count(value) == 1:
            return options.index(value), False
        if options and all(type(item) in (int, float) for item in (value, *options)):
            return int(np.abs(np.array(options) - value).argmin()), True
        return math.nan, True


def _matched(ours: list[Column], theirs: set[Column]) -> dict[Column, Column]:
    """Pair our columns with theirs by node and name, or else by a name that fits only one of the rest on each side."""
    spare = theirs.difference(ours)
    counts = Counter(column.name for column in (*spare, *[column for column in ours if column not in theirs]))
    by_name = {column.name: column for column in spare if counts[column.name] == 2}
    found = {column: column if column in theirs else by_name.get(column.name) for column in ours}
    return {column: other for column, other in found.items() if other is not None}


def _quotas(tables: list[HintTable]) -> list[tuple[HintTable, int]]:
    """Return each table with how many hints it may keep. What a small one does not need goes to the others."""
    quotas, left = {}, _MOST_HINTS
    for count, place in enumerate(sorted(range(len(tables)), key=lambda place: len(tables[place].hints))):
        quotas[place] = min(len(tables[place].hints), left // (len(tables) - count))
        left -= quotas[place]
    return [(table, quotas[place]) for place, table in enumerate(tables)]


def _thinned(table: HintTable, sign: int, most: int) -> HintTable:
    """Return at most `most` hints: the best by `sign` unless that is 0, and an even spread of the rest."""
    if len(table.hints) <= most:
        return table
    best = np.argsort(-sign * table.values, kind="stable")[: abs(sign) * most // 3]
    return table.rows(with_even_spread(best, len(table.hints), most))
