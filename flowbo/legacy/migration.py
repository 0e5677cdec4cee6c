"""Moves a study of an earlier format to today's. The caller holds a transaction, so a kill leaves one or the other.

Format 1's digests cannot be converted, only recognised: each is worked out again from the live pipeline, and runs
that have it are given today's. Runs of other code keep theirs, and are moved if that code comes back.
"""

from __future__ import annotations

import contextlib
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

from flowbo.errors import StorageError
from flowbo.hashing.digests import digest, is_marked
from flowbo.history.records import Call
from flowbo.history.runs import History, items_of
from flowbo.legacy.format1_digests import Format1Fingerprinter
from flowbo.pipeline.graph import Node
from flowbo.pipeline.outline import NodeOutline, Outline
from flowbo.pipeline.parameters import Choice
from flowbo.pipeline.snapshot import Snapshot
from flowbo.pipeline.tokens import Token
from flowbo.storage.journal import FORMAT_VERSION, Journal
from flowbo.storage.pickling import python_version
from flowbo.validity.changes import Changes
from flowbo.validity.relabelling import relabel

_MOST_PASSES = 4


def check_migratable(journal: Journal) -> None:
    made_with = journal.fact("python")
    if journal.format() == 1 and made_with != python_version():
        raise StorageError(
            f"The study in {journal.folder.path} has format 1, whose fingerprints belong to Python {made_with}, and "
            f"this is Python {python_version()}. Build the Study once under Python {made_with}, which moves it to "
            "today's format and runs nothing. After that it opens under any version. flowbo.load reads it as it is."
        )


def migrate(journal: Journal, snapshot: Snapshot, calls: list[Call]) -> set[str] | None:
    """Move a journal, and the runs in it that have format 1's digests, to today's format.

    `calls` are those of the runs and jobs that are not current. Returns the nodes whose runs were moved, or None.
    """
    is_first = journal.format() == 1
    if journal.format() < FORMAT_VERSION:
        _rename_causes(journal)
        if journal.format() < 3:
            _note_meanings(journal)
        journal.upgrade()
    old_calls = [call for call in calls if not call.has_marked_digests]
    if not (is_first or old_calls) or journal.fact("python") != python_version():
        return None
    aliases = format1_aliases(snapshot)

    def translate(call: Call) -> Call:
        arguments = {name: aliases.token(call.node, name, token) for name, token in call.arguments.items()}
        return replace(call, code=aliases.code(call.node, call.code), arguments=arguments)

    relabel(journal, snapshot.outline, lambda run: replace(run, call=translate(run.call)), aliases.token)
    if (stored := journal.fact("outline")) is not None:
        before = Outline.from_json(stored)
        after = replace(before, nodes={name: _translated(name, node, aliases) for name, node in before.nodes.items()})
        journal.set_fact("outline", after.to_json())
        journal.replace_request_code(before.code_digest(), after.code_digest())
    return {call.node for call in old_calls if translate(call).code != call.code}


def _rename_causes(journal: Journal) -> None:
    """Before format 4, files were the only causes of a change besides code."""
    if changes := journal.fact("changes"):
        for change in changes["met"].values():
            change["causes"] = [f"the file {name} changed" for name in change.pop("files", ())]
        journal.set_fact("changes", changes)


def _note_meanings(journal: Journal) -> None:
    """Format 2 did not say how many steps or which items a record was made under. Its stored outlines do."""
    if (stored := journal.fact("outline")) is None:
        return
    outline, records = Outline.from_json(stored), journal.records()
    versions = [*outline.nodes.items(), *[(change.node, change.before) for change in Changes(journal).met.values()]]
    steps = {(name, node.code): node.steps for name, node in versions[::-1]}
    ends = {record.id: steps.get((record.node, record.call.code)) for record in records if record.is_end}
    journal.add_to_records("last_step", {id: last for id, last in ends.items() if last})
    history = History(outline, records, {})
    means = {record.id: items_of(history, record.call) for record in history.records if record.source == "imported"}
    journal.add_to_records("items", {id: items for id, items in means.items() if items})


def _translated(name: str, node: NodeOutline, aliases: Aliases) -> NodeOutline:
    fixed = {argument: aliases.token(name, argument, token) for argument, token in node.fixed.items()}
    tuned = {
        argument: replace(item, options=item.options and [aliases.token(name, argument, one) for one in item.options])
        for argument, item in node.tuned.items()
    }
    parts = node.parts if is_marked(node.code) else {}
    return replace(node, code=aliases.code(name, node.code), fixed=fixed, tuned=tuned, parts=parts)


@dataclass
class Aliases:
    """Today's code by node and old digest, and today's token by node, argument and old digest."""

    codes: dict[tuple[str, str], str] = field(default_factory=dict)
    tokens: dict[tuple[str, str, str], Token] = field(default_factory=dict)

    def code(self, node: str, code: str) -> str:
        return self.codes.get((node, code), code)

    def token(self, node: str, argument: str, token: Token) -> Token:
        return self.tokens.get((node, argument, token["digest"]), token) if type(token) is dict else token


def format1_aliases(snapshot: Snapshot) -> Aliases:
    """Right only under the minor version of Python that made the study."""
    aliases = Aliases()
    for _ in _passes(snapshot, aliases):
        pass
    return aliases


def format1_content(snapshot: Snapshot, output: object, earlier: Collection[str]) -> str | None:
    """The one of the `earlier` digests that format 1 would have given an output, if any."""
    contents = (fingerprinter.content(output) for fingerprinter in _passes(snapshot, Aliases()))
    return next((content for content in contents if content in earlier), None)


def _passes(snapshot: Snapshot, aliases: Aliases) -> Iterator[Format1Fingerprinter]:
    """Fingerprints the pipeline as often as that gives new digests, and yields before each time."""
    nodes = snapshot.pipeline.nodes
    fingerprinter = Format1Fingerprinter(node.function for node in nodes.values())
    for _ in range(_MOST_PASSES):
        yield fingerprinter
        inputs: dict[str, str] = {}
        for name, node in nodes.items():
            # What format 1 could not hash, it never ran.
            with contextlib.suppress(Exception):
                version = node.declared.version
                old = fingerprinter.code(node.function) if version is None else digest("version", version)
                aliases.codes[name, old] = snapshot.outline.nodes[name].code
            for argument, old, token in _tokens(snapshot, node, fingerprinter, inputs):
                aliases.tokens[name, argument, old] = token
        if not fingerprinter.note_side_effects():
            return


def _tokens(
    snapshot: Snapshot, node: Node, fingerprinter: Format1Fingerprinter, inputs: dict[str, str]
) -> Iterator[tuple[str, str, Token]]:
    outline, function = snapshot.outline.nodes[node.name], node.function
    values = [(name, snapshot.pipeline.inputs[name], outline.fixed[name], "input") for name in node.inputs]
    values += [(name, value, outline.fixed.get(name), "default") for name, value in node.defaults.items()]
    for name, column in node.tuned.items():
        if isinstance(choice := snapshot.pipeline.parameters[column].range, Choice):
            options = zip(choice.options, outline.tuned[name].options or (), strict=True)
            values += [(name, option, token, "option") for option, token in options]
    for name, value, token, kind in values:
        if type(token) is dict:
            with contextlib.suppress(Exception):
                if kind == "input":
                    old = inputs[name] = inputs.get(name) or fingerprinter.input(value, function)
                else:
                    old = fingerprinter.setting(value, function)
                if kind == "option" and isinstance(value, Path) and value.exists():
                    old = digest(old, fingerprinter.input(value, function))
                yield name, old, token
