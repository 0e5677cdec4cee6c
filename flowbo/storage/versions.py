"""The earlier versions of a pipeline, and the other sources of hints that the journal keeps."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain, islice, zip_longest
from typing import Any

from flowbo.history.hints import Source, source_of
from flowbo.history.records import BestRecord, Record
from flowbo.history.results import Results, front, noted_front, noted_runs
from flowbo.history.runs import History
from flowbo.pipeline.outline import NodeOutline, Outline, ParameterOutline, call_key
from flowbo.pipeline.tokens import identity
from flowbo.storage.journal import Journal

# How many of the earlier versions are looked at, however often the pipeline has been edited.
_MOST_VERSIONS = 3


@dataclass(frozen=True)
class Version:
    """A version of the pipeline that had a result before an edit.

    `outline`, `best` and `stop` are the journal's facts of those names as the version left them.

    It had `size` results, of which the latest was completed by the record with the id `last`.
    """

    outline: Mapping[str, Any]
    best: Mapping[str, Any] | None
    stop: Mapping[str, Any] | None
    size: int
    last: int

    @property
    def name(self) -> str:
        return f"the earlier version up to run {self.last}"

    def history(self, records: Iterable[Record]) -> History:
        return History(Outline.from_json(self.outline), records, {})

    def front(self, history: History) -> list[BestRecord]:
        """The version's front as it was noted, or worked out again if some of those runs have been discarded."""
        current = {record.id for record in history.records}
        if self.best and all(current.issuperset(ids) for ids in noted_runs(self.best)):
            return noted_front(self.best, history)
        leading = front(history.outline.goals, Results(history).all())
        return [BestRecord(item.records, item.values, history.configuration(*item.records)) for item in leading]


def stored_versions(journal: Journal) -> list[Version]:
    """Newest first."""
    return [Version(**fields) for fields in journal.fact("versions") or ()]


def earlier_versions(versions: Iterable[Version], today: History) -> Iterator[tuple[Version, History]]:
    """The versions that have a result which is set aside now, each with its history."""
    aside = {record.id for record in today.set_aside}
    for version in versions if aside else ():
        history = version.history(today.by_id.values())
        if _results_among(history, aside):
            yield version, history


def note_version(journal: Journal, before: History, today: History, *, is_upgrade: bool) -> Version | None:
    """Store the version that an edit ends, if it sets a result aside.

    Earlier formats stored no versions, so on an upgrade those of earlier edits are worked out from their runs.
    """
    versions, aside = stored_versions(journal), {record.id for record in today.set_aside}
    if is_upgrade:
        histories = [History(outline, today.by_id.values(), {}) for outline in _outlines_of_runs(today)]
        versions = [version for history in histories if (version := _version(history, aside, None, None))]
    if version := _version(before, aside, journal.fact("best"), journal.fact("stop")):
        # An edit that is undone and made again would list a version twice.
        own = {record.id for record in before.records}
        versions = [version, *[other for other in versions if other.last not in own]]
    if versions:
        journal.set_fact("versions", list(map(vars, versions)))
    return version


def _version(history: History, aside: set[int], best: Any, stop: Any) -> Version | None:
    ids = _results_among(history, aside)
    return Version(history.outline.to_json(), best, stop, len(ids), max(ids)) if ids else None


def _results_among(history: History, ids: set[int]) -> list[int]:
    """For each result that needs one of these records, the latest of them."""
    needed = ([run.id for run in result.records if run.id in ids] for result in Results(history).all())
    return [some[-1] for some in needed if some]


def _outlines_of_runs(today: History) -> list[Outline]:
    """Newest first, one for each lineage of code and inputs that reached today's first objective."""
    outline, found = today.outline, dict[frozenset[str], dict[str, list[Record]]]()
    for record in (run for run in today.set_aside[::-1] if run.node == outline.goals[0].node and not run.call.free):
        lineage = today.lineage(record)
        members = found.setdefault(frozenset(map(_untuned_key, lineage.values())), {})
        for name, member in sorted(lineage.items(), key=lambda pair: pair[1].id):
            members.setdefault(name, []).append(member)
    outlines = []
    for members in found.values():
        nodes = {name: _node_of_runs(runs, outline.nodes.get(name)) for name, runs in members.items()}
        goals = tuple(goal for goal in outline.goals if goal.node in nodes)
        outlines.append(Outline(nodes, goals, (outline.goals[0].node,)))
    return outlines


def _untuned_key(record: Record) -> str:
    call = record.call
    fixed = {name: token for name, token in call.arguments.items() if name not in (*call.tuned, *call.inactive)}
    return call_key(call.node, call.code, fixed, dict.fromkeys(sorted(call.arguments), ""))


def _node_of_runs(runs: list[Record], today: NodeOutline | None) -> NodeOutline:
    """A node's outline as its runs show it. The rest is taken from today's node of that name."""
    call, node = runs[0].call, today or NodeOutline("", [], {}, {}, noisy=False, known=False)
    tuned = {}
    for name in (*call.tuned, *call.inactive):
        seen = {identity(run.call.arguments[name]): run.call.arguments[name] for run in runs if name in run.call.tuned}
        parameter = node.tuned.get(name) or ParameterOutline(call.node, [])
        tuned[name] = parameter if parameter.options is None else replace(parameter, options=list(seen.values()))
    fixed = {name: token for name, token in call.arguments.items() if name not in tuned}
    steps = call.step and max(node.steps or 0, *[run.last_step or run.call.step or 0 for run in runs])
    return replace(node, code=call.code, parents=[*call.parents, *call.skipped], tuned=tuned, fixed=fixed, steps=steps)


@dataclass(frozen=True)
class Copy:
    """A source that `learn_from` named, and the `aliases` by which it is known if it is named again."""

    aliases: list[str]
    source: Source


def save_copies(journal: Journal, copies: Sequence[Copy]) -> None:
    """Store some sources, each in the place of any with its name. Each is a fact, so that their list stays small."""
    index = journal.fact("sources") or []
    for copy in copies:
        source = copy.source
        if not any(alias in entry["aliases"] for entry in index for alias in copy.aliases):
            place = next((place for place, entry in enumerate(index) if entry["name"] == source.name), len(index))
            aliases = [*copy.aliases, *[alias for entry in index[place : place + 1] for alias in entry["aliases"]]]
            entry = {"aliases": aliases, "name": source.name, "size": len(source.results), "best": source.best}
            index[place : place + 1] = [entry]
            journal.set_fact(f"source {place}", source.to_json())
    journal.set_fact("sources", index)


def stored_source(journal: Journal, place: int) -> Source:
    return Source.from_json(journal.fact(f"source {place}"))


def load_sources(journal: Journal, history: History, unsaved: Sequence[Copy]) -> list[Source]:
    """The sources of hints in the order in which they are to be used: the study's own and the others in turn."""
    with journal.reading():
        copied = [stored_source(journal, place) for place in range(len(journal.fact("sources") or ()))]
        own = list(islice(_own_sources(journal, history), _MOST_VERSIONS))
    others = {source.name: source for source in (*copied, *[copy.source for copy in unsaved])}
    return list(filter(None, chain(*zip_longest(own, others.values()))))


def _own_sources(journal: Journal, today: History) -> Iterator[Source]:
    """The newest version, then the one with most results, then the rest from new to old."""
    versions, current = stored_versions(journal), {record.id for record in today.records}
    largest = max(versions, key=lambda version: version.size, default=None)
    ordered = versions[:1] + sorted(versions[1:], key=lambda version: version is not largest)
    for version, history in earlier_versions(ordered, today):
        best = next(iter(version.front(history)), None)
        yield replace(source_of(version.name, history, best, current), is_own=True)
