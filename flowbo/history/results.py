"""Puts runs together into measured configurations: over the items of an Each, repeated draws, and branches."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Iterable, Mapping
from statistics import fmean
from typing import Any, NamedTuple, TypeVar

from flowbo.history.precision import mean_of_draws
from flowbo.history.records import BestRecord, Record, Result
from flowbo.history.runs import History, mean_of, without_collecting
from flowbo.pipeline.goals import Goal, is_feasible, merits, non_dominated
from flowbo.pipeline.tokens import EVERY_ITEM, identity

AnyResult = TypeVar("AnyResult", bound=Result)

# Branches with parameters of their own combine in very many ways. Past this, only those that can matter are formed.
_MOST_COMBINATIONS = 2000


class _Branch(NamedTuple):
    """What some last nodes gave. `traits` has what another branch must agree with, where it has them too."""

    result: Result
    traits: Mapping[Hashable, Hashable]


class Results:
    """Follows a history as it grows."""

    def __init__(self, history: History) -> None:
        self._history, self._outline = history, history.outline
        self._is_noisy = self._outline.is_noisy
        self._start()

    def _start(self) -> None:
        self._seen, self._replacements = 0, self._history.replacements.changes
        # By last node and setting, then by item and output.
        self._draws: dict[tuple[str, Hashable], dict[str | None, dict[str, Result]]] = {}
        self._complete: dict[str, dict[Hashable, Result]] = {name: {} for name in self._outline.ends}
        self._all: list[Result] | None = None

    @without_collecting()
    def all(self) -> list[Result]:
        """Every result. It is the same list until there is a new one."""
        if self._replacements != self._history.replacements.changes:
            self._start()
        for record in self._history.records[self._seen :]:
            is_sound = record.status == "ok" and record.id not in self._history.spare
            if record.node in self._complete and is_sound and not record.call.free:
                self._add(record)
        self._seen = len(self._history.records)
        if self._all is None:
            parts = [list(results.values()) for results in self._complete.values()]
            self._all = parts[0] if len(parts) == 1 else self._joined(parts)
        return self._all

    def _add(self, record: Record) -> None:
        history, goals = self._history, self._outline.goals
        is_alone = not (history.trainings or record.is_imported) and all(goal.node == record.node for goal in goals)
        lineage = {record.node: record} if is_alone else history.lineage(record)
        measured = {name: history.replacements.by_id.get(run.id, [run]) for name, run in lineage.items()}
        if measured[record.node] != [record] or any(runs[0].status != "ok" for runs in measured.values()):
            return
        values: dict[str, Any] = {
            goal.name: mean_of(goal, measured[goal.node]) for goal in goals if goal.node in lineage
        }
        if None in values.values() or not all(map(history.is_usable, lineage.values())):
            return
        result, setting = Result((record,), values), record.key
        if self._outline.each is None and not self._is_noisy:
            self._complete[record.node][setting], self._all = result, None
            return
        key, item = frozenset(self._settings(record).items()), history.item(record)
        by_item = self._draws.setdefault((record.node, key), {})
        by_item[item] = (by_item.get(item, {}) if self._is_noisy else {}) | {record.key: result}
        for items in (self._outline.items, [None], [identity(EVERY_ITEM)]):
            if items and len(by_item) >= len(items) and all(item in by_item for item in items):
                draws = [list(by_item[item].values()) for item in items]
                means = [Result(_oldest_first(some), mean_of_draws(some)) for some in draws]
                self._complete[record.node][key], self._all = _mean(means), None
                return

    def _settings(self, record: Record) -> dict[Hashable, Hashable]:
        history = self._history
        settings: dict[Hashable, Hashable] = dict(history.setting(record))
        if any(node.steps for node in self._outline.nodes.values()):
            settings |= {("step", name, None): step for name, step in history.nominal_steps(record).items()}
        return settings

    def _joined(self, parts: list[list[Result]]) -> list[Result]:
        if not all(parts):
            return []
        branches = [[_Branch(result, self._traits(result)) for result in results] for results in parts]
        uses = Counter(key for some in branches for key in {key for branch in some for key in branch.traits})
        shared = {key for key, count in uses.items() if count > 1}
        joined = branches[0]
        for others in branches[1:]:
            if sum(len(first) * len(second) for first, second in _matches(joined, others)) > _MOST_COMBINATIONS:
                joined, others = (self._leading(some, shared) for some in (joined, others))
            joined = [
                _Branch(self._merged(one.result, other.result), {**one.traits, **other.traits})
                for first, second in _matches(joined, others)
                for one in first
                for other in second
            ]
        return sorted((branch.result for branch in joined), key=lambda result: result.record.id)

    def _traits(self, result: Result) -> dict[Hashable, Hashable]:
        """A result's settings, and the outputs that it was made from unless those differ with every draw."""
        members = {} if self._is_noisy else self._history.members(result)
        outputs = {name: frozenset(record.key for record in records) for name, records in members.items()}
        return {**self._settings(result.record), **outputs}  # type: ignore[dict-item]

    def _leading(self, branches: list[_Branch], shared: set[Hashable]) -> list[_Branch]:
        leading = []
        for rivals in _grouped(branches, shared).values():
            best = front(self._outline.goals, [branch.result for branch in rivals])
            leading += [branch for branch in rivals if branch.result in best] or rivals[-1:]
        return leading

    def _merged(self, one: Result, other: Result) -> Result:
        values = {**one.values, **other.values}
        ordered = {goal.name: values[goal.name] for goal in self._outline.goals if goal.name in values}
        return Result(_oldest_first([one, other]), ordered)


def front(goals: tuple[Goal, ...], results: Iterable[AnyResult]) -> list[AnyResult]:
    """The results within the bounds that nothing dominates, best first. Of equal ones, those run here come first.

    By one objective there is only the first.
    """
    feasible = [result for result in results if is_feasible(goals, result.values)]
    feasible.sort(key=lambda result: result.record.is_imported)
    points = [merits(goals, result.values) for result in feasible]
    if points and len(points[0]) < 2:
        return [feasible[points.index(max(points))]]
    return [feasible[index] for index in non_dominated(points)]


def front_fact(members: list[BestRecord]) -> dict[str, Any] | None:
    """The front as it is noted for readers, which have neither the model nor the user's `where`."""
    facts = [
        {
            "run": member.record.id,
            "runs": [record.id for record in member.records],
            "value": member.value,
            "values": member.values,
            "configuration": member.tokens,
        }
        for member in members
    ]
    return facts[0] | {"others": facts[1:]} if facts else None


def noted_runs(fact: Mapping[str, Any] | None) -> list[list[int]]:
    """The ids of each member's runs. Format 1 noted one run."""
    return [member.get("runs", [member["run"]]) for member in (fact, *fact.get("others", ()))] if fact else []


def noted_front(fact: Mapping[str, Any] | None, history: History) -> list[BestRecord]:
    return [
        BestRecord(
            tuple(history.by_id[id] for id in ids),
            member.get("values", {history.outline.goals[0].name: member["value"]}),
            member["configuration"],
        )
        for member, ids in zip((fact, *fact.get("others", ())) if fact else (), noted_runs(fact), strict=True)
    ]


def _mean(results: list[Result]) -> Result:
    values = {name: fmean(result.values[name] for result in results) for name in results[0].values}
    return Result(_oldest_first(results), values)


def _oldest_first(results: list[Result]) -> tuple[Record, ...]:
    return tuple(sorted((record for result in results for record in result.records), key=lambda record: record.id))


def _grouped(branches: list[_Branch], keys: set[Hashable]) -> dict[Hashable, list[_Branch]]:
    groups: dict[Hashable, list[_Branch]] = {}
    for branch in branches:
        groups.setdefault(frozenset(item for item in branch.traits.items() if item[0] in keys), []).append(branch)
    return groups


def _matches(first: list[_Branch], second: list[_Branch]) -> list[tuple[list[_Branch], list[_Branch]]]:
    """Pairs of groups that agree on all that both sides have."""
    ours, theirs = ({key for branch in some for key in branch.traits} for some in (first, second))
    left, right = _grouped(first, ours & theirs), _grouped(second, ours & theirs)
    return [(group, right[key]) for key, group in left.items() if key in right]
