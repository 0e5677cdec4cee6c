"""Where a study's hints come from: its own earlier versions, and what `learn_from` copied into its journal."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain, islice, zip_longest

from flowbo.storage.hints import Source, source_of
from flowbo.storage.history import History
from flowbo.storage.journal import Journal
from flowbo.storage.versions import earlier_versions, stored_versions

# How many of the earlier versions are looked at, however often the pipeline has been edited.
_MOST_VERSIONS = 3


@dataclass(frozen=True)
class Copy:
    """A source that `learn_from` named, and the `aliases` by which it is known if it is named again."""

    aliases: list[str]
    source: Source


def save_copies(journal: Journal, copies: Sequence[Copy]) -> None:
    """Each has a fact of its own, so that the list of them stays small."""
    index = journal.fact("sources") or []
    for copy in copies:
        if not any(alias in entry["aliases"] for entry in index for alias in copy.aliases):
            source = copy.source
            journal.set_fact(f"source {len(index)}", source.to_json())
            index.append(
                {"aliases": copy.aliases, "name": source.name, "size": len(source.results), "best": source.best}
            )
    journal.set_fact("sources", index)


def load_sources(journal: Journal, history: History, unsaved: Sequence[Copy]) -> list[Source]:
    """In the order in which they are to be used: the study's own and the others in turn."""
    with journal.reading():
        count = len(journal.fact("sources") or ())
        copied = [Source.from_json(journal.fact(f"source {place}")) for place in range(count)]
        own = list(islice(_own_sources(journal, history), _MOST_VERSIONS))
    return list(filter(None, chain(*zip_longest(own, copied + [copy.source for copy in unsaved]))))


def _own_sources(journal: Journal, today: History) -> Iterator[Source]:
    """The newest version, then the one with most results, then the rest from new to old."""
    versions, current = stored_versions(journal), {record.id for record in today.records}
    largest = max(versions, key=lambda version: version.size, default=None)
    ordered = versions[:1] + sorted(versions[1:], key=lambda version: version is not largest)
    for version, history in earlier_versions(ordered, today):
        best = next(iter(version.front(history)), None)
        yield replace(source_of(version.name, history, best, current), is_own=True)
