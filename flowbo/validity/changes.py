"""The changes that set runs aside, and bringing those runs back once the user declares a change harmless."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from flowbo.hashing.digests import digest
from flowbo.history.calls import holds
from flowbo.history.records import Call
from flowbo.pipeline.outline import VERSION_PART, NodeOutline, Outline, call_key
from flowbo.pipeline.tokens import Token, identity
from flowbo.storage.journal import Journal
from flowbo.validity.relabelling import relabel


@dataclass(frozen=True)
class Change:
    """One node before and after an edit, or after several with no run between them.

    `details` are those of `Snapshot.details` before it, and `causes` say what else than its code has changed since.
    """

    node: str
    before: NodeOutline
    after: NodeOutline
    details: Mapping[str, Any] = field(default_factory=dict)
    causes: list[str] = field(default_factory=list)

    @property
    def name(self) -> str:
        """A short name that is the same in both directions, so that undoing a harmless change is harmless too."""
        added = [f"{name}={identity(token)}" for name, token in sorted(self._new_parameters.items())]
        return digest(self.node, *sorted([_version(self.before), _version(self.after)]), *added)[:6]

    @property
    def only_adds_defaults(self) -> bool:
        """Whether a node whose `version` is unchanged has only gained arguments, each with a default."""
        before, after = self.before, self.after
        old, new = ({*node.tuned, *node.fixed} for node in (before, after))
        is_same = all(identity(after.fixed.get(name, token)) == identity(token) for name, token in before.fixed.items())
        has_defaults = all(name in after.defaults and "." not in name for name in new - old)
        has_same_options = all(_objects(before, name) == _objects(after, name) for name in before.tuned)
        is_vouched_for = before.code == after.code and VERSION_PART in after.parts
        return is_vouched_for and old < new and is_same and has_defaults and has_same_options

    @property
    def _new_parameters(self) -> dict[str, Token]:
        """The parameters that were constants before, with their defaults."""
        others = {*self.before.tuned, *self.before.fixed, *self.after.fixed}
        return {name: token for name, token in self.after.defaults.items() if name not in others}

    def translate(self, call: Call) -> Call:
        """The call as it would have been made after the change. Others, and those that could not, stay as they are."""
        if call.node != self.node or not holds(call, self.before) or holds(call, self.after):
            return call
        chosen = {*call.tuned, *call.free, *self.after.tuned} - set(call.inactive)
        values = {name: self._option(name, token) for name, token in call.arguments.items() if name in chosen}
        moved = replace(call, code=self.after.code, arguments={**self.after.fixed, **self._new_parameters, **values})
        return moved if holds(moved, self.after) else call

    def apply(self, journal: Journal, outline: Outline) -> None:
        def option(owner: str, name: str, token: Token) -> Token:
            is_ours = name in self.after.tuned and self.after.tuned[name].owner == owner
            return self._option(name, token) if is_ours else token

        relabel(journal, outline, lambda run: replace(run, call=self.translate(run.call)), option)

    def _option(self, name: str, token: Token) -> Token:
        """The token that an option has after the change.

        An option that kept its label is the same option, edited.
        """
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
            name: Change(**item | {side: NodeOutline.from_json(item[side]) for side in ("before", "after")})
            for name, item in stored["met"].items()
        }

    def meet(self, edits: Iterable[Change], calls: list[Call]) -> list[Change]:
        """Note and return the changes that end as these edits do, and that would bring back any of the calls."""
        found = []
        for edit in edits:
            # After two edits with no run between them, the runs are still those from before the first.
            earlier = [
                item for item in self.met.values() if item.node == edit.node and _is_same(item.after, edit.before)
            ]
            longer = [replace(item, after=edit.after, causes=[*item.causes, *edit.causes]) for item in earlier[::-1]]
            has_runs = any(call.node == edit.node and holds(call, edit.before) for call in calls)
            if _is_same(edit.before, edit.after):
                continue
            for change in [edit] if has_runs else longer:
                if any(change.translate(call) != call for call in calls):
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
    return node is not None and _is_same(node, change.after)


def _is_same(one: NodeOutline, other: NodeOutline) -> bool:
    return _version(one) == _version(other) and {*one.tuned, *one.fixed} == {*other.tuned, *other.fixed}


def _version(node: NodeOutline) -> str:
    options = sorted(f"{name}={option['digest']}" for name in node.tuned for option in _objects(node, name))
    return digest(call_key("", node.code, node.fixed, {}), *options)


def _objects(node: NodeOutline, name: str) -> list[Token]:
    options = node.tuned[name].options if name in node.tuned else None
    return [option for option in options or () if type(option) is dict]
