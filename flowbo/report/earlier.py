"""What a study has learned from, and how its best compares with the earlier one and with the user's defaults."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

from flowbo.pipeline.tokens import identity
from flowbo.report.data import ReportData
from flowbo.report.text import counted, joined, printable, short
from flowbo.storage.journal import Journal
from flowbo.storage.records import Result
from flowbo.storage.versions import stored_versions

_LATEST_PLANS = 20
_WELL, _PARTLY = 0.75, 0.3


def comparisons(data: ReportData) -> list[str]:
    return [*_sources(data), *_defaults(data)]


def agreements(hints: Mapping[str, float | None]) -> str:
    """For a decision, which has the names of its sources and their links."""
    sources = (name if link is None else f"{name} (agreement {link:.2f})" for name, link in hints.items())
    return f" It had hints from {joined(sources)}." if hints else ""


def _sources(data: ReportData) -> Iterator[str]:
    if data.version is not None:
        return
    journal, links = Journal(data.folder), dict[str, float | None]()
    with journal.reading():
        plans, versions, copied = journal.plans(latest=_LATEST_PLANS), stored_versions(journal), journal.fact("sources")
    current = {record.plan for record in data.history.records}
    for plan in (plan for plan in plans if plan.id in current and plan.reason.hints):
        links = {name: links.get(name) if link is None else link for name, link in plan.reason.hints.items()}
    known = {version.name: (version.size, version.best and version.best["value"]) for version in versions}
    known |= {entry["name"]: (entry["size"], entry["best"]) for entry in copied or ()}
    for name in (name for name in links if name in known):
        (size, theirs), best = known[name], data.best()
        words = f"The search had {counted(size, 'result')} of {printable(name)} as hints. {_agreement(links[name])}"
        yield (
            f"{words} Its best was {short(theirs)}, and today's is {short(best.value)}."
            if best and theirs is not None
            else words
        )


def _agreement(link: float | None) -> str:
    if link is None:
        return "It is not known how well they agree with today's runs."
    degree = "agree well" if link >= _WELL else "agree in part" if link >= _PARTLY else "do not agree"
    return f"They {degree} with today's runs: {link:.2f} on a scale from 0 to 1."


def _defaults(data: ReportData) -> Iterator[str]:
    nodes = data.outline.nodes.values()
    defaults = {
        (node.tuned[name].owner, name): identity(node.defaults[name])
        for node in nodes
        for name in node.tuned.keys() & node.defaults.keys()
    }
    if not defaults or (best := data.best()) is None:
        return
    planned = Journal(data.folder).plan_ids("defaults")

    def is_default(result: Result) -> bool:
        pairs = [((owner, name), token) for owner, own in data.tokens(result).items() for name, token in own.items()]
        return result.record.plan in planned or all(defaults.get(key) == identity(token) for key, token in pairs)

    if values := [result.value for result in data.scores() if is_default(result)]:
        value = max(values, key=float(data.outline.sign).__mul__)
        yield f"Your defaults gave {short(value)}, and the best is {short(best.value)}."
