"""Moves a study of an earlier format to today's. The caller holds a transaction, so a kill leaves one or the other.

Format 1's digests cannot be converted, only recognised: each is worked out again from the live pipeline, and runs
that have it are given today's. Runs of other code keep theirs, and are moved if that code comes back.
"""

from __future__ import annotations

from dataclasses import replace

from flowbo.errors import StorageError
from flowbo.hashing.digests import is_marked
from flowbo.history.records import Call
from flowbo.history.runs import History, items_of
from flowbo.legacy.format1 import Aliases, format1_aliases
from flowbo.pipeline.outline import NodeOutline, Outline
from flowbo.pipeline.snapshot import Snapshot
from flowbo.storage.journal import FORMAT_VERSION, Journal
from flowbo.storage.pickling import python_version
from flowbo.validity.changes import Changes
from flowbo.validity.relabelling import relabel


def check_migratable(journal: Journal) -> None:
    made_with = journal.fact("python")
    if journal.format() == 1 and made_with != python_version():
        raise StorageError(
            f"The study in {journal.folder.path} has format 1, whose fingerprints belong to Python {made_with}, and "
            f"this is Python {python_version()}. Build the Study once under Python {made_with}, which moves it to "
            "today's format and runs nothing. After that it opens under any version. flowbo.load reads it as it is."
        )


def migrate(journal: Journal, snapshot: Snapshot, calls: list[Call]) -> set[str] | None:
    """`calls` are those of the runs and jobs that are not current. Returns the nodes whose runs were moved, or None."""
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
