"""The changes that set runs aside, and bringing those runs back once the user declares a change harmless."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import asdict, dataclass, replace

from flowbo.fingerprints.digests import digest
from flowbo.pipeline.outline import NodeOutline, Outline, call_key
from flowbo.pipeline.tokens import Token
from flowbo.storage.history import holds
from flowbo.storage.journal import Journal
from flowbo.storage.records import Call
from flowbo.storage.relabelling import relabel


@dataclass(frozen=True)
class Change:
    """One node before and after an edit."""

    node: str
    before: NodeOutline
    after: NodeOutline

    @property
    def name(self) -> str:
        """The same in both directions, so that undoing a harmless change is harmless too."""
        return digest(self.node, *sorted([_version(self.before), _version(self.after)]))[:6]

    def translate(self, call: Call) -> Call:
        """The call as it would have been made after the change. Others, and those that could not, stay as they are."""
        if call.node != self.node or not holds(call, self.before) or holds(call, self.after):
            return call
        chosen = {*call.tuned, *call.free, *self.after.tuned} - set(call.inactive)
        values = {name: self._option(name, token) for name, token in call.arguments.items() if name in chosen}
        moved = replace(call, code=self.after.code, arguments={**self.after.fixed, **values})
        return moved if holds(moved, self.after) else call

    def apply(self, journal: Journal, outline: Outline) -> None:
        def option(owner: str, name: str, token: Token) -> Token:
            is_ours = name in self.after.tuned and self.after.tuned[name].owner == owner
            return self._option(name, token) if is_ours else token

        relabel(journal, outline, self.translate, option)

    def _option(self, name: str, token: Token) -> Token:
        """An option that kept its label is the same option, edited."""
        old, new = (_objects(node, name) for node in (self.before, self.after))
        if token not in old or token in new:
            return token
        gone = [option for option in old if option not in new and option["label"] == token["label"]]
        come = [option for option in new if option not in old and option["label"] == token["label"]]
        return come[gone.index(token)] if len(come) == len(gone) else token


class Changes:
    """The changes that a study has met, by name, and which of them were declared harmless."""

    def __init__(self, journal: Journal) -> None:
        self._journal = journal
        stored = journal.fact("changes") or {"met": {}, "harmless": []}
        self.harmless: set[str] = set(stored["harmless"])
        self.met = {
            name: Change(item["node"], NodeOutline.from_json(item["before"]), NodeOutline.from_json(item["after"]))
            for name, item in stored["met"].items()
        }

    def meet(self, before: Outline, after: Outline, calls: Iterable[Call]) -> list[Change]:
        """Note and return the changes between two outlines that would bring back any of these calls."""
        calls, found = list(calls), []
        for node in (node for node in after.nodes if node in before.nodes):
            old, new = (replace(outline.nodes[node], parts={}, libraries={}) for outline in (before, after))
            # After two edits with no run between them, the runs are still those from before the first.
            earlier = [
                item.before for item in self.met.values() if (item.node, _version(item.after)) == (node, _version(old))
            ]
            has_runs = any(call.node == node and holds(call, old) for call in calls)
            for start in [old] if has_runs else earlier[::-1]:
                change = Change(node, start, new)
                if _version(old) != _version(new) and any(change.translate(call) != call for call in calls):
                    self.met.pop(change.name, None)
                    self.met[change.name] = change
                    found.append(change)
                    break
        return found

    def save(self) -> None:
        met = {name: asdict(change) for name, change in self.met.items()}
        self._journal.set_fact("changes", {"met": met, "harmless": sorted(self.harmless)})


def is_in_force(change: Change, outline: Outline) -> bool:
    """Whether the node is still as the change left it."""
    node = outline.nodes.get(change.node)
    return node is not None and _version(node) == _version(change.after)


def _version(node: NodeOutline) -> str:
    options = sorted(f"{name}={option['digest']}" for name in node.tuned for option in _objects(node, name))
    return digest(call_key("", node.code, node.fixed, {}), *options)


def _objects(node: NodeOutline, name: str) -> list[Token]:
    options = node.tuned[name].options if name in node.tuned else None
    return [option for option in options or () if type(option) is dict]
