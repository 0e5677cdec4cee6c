"""Brings a stored study in line with its pipeline as it is now. The caller holds the write lock."""

from __future__ import annotations

import logging

from flowbo.errors import UsageError
from flowbo.pipeline.outline import Outline
from flowbo.storage.journal import FORMAT_VERSION
from flowbo.storage.keeping import Change, Changes, is_in_force
from flowbo.storage.migration import migrate
from flowbo.storage.records import Call
from flowbo.tuning.changes import keep_call, report_changes
from flowbo.tuning.ledger import Ledger

logger = logging.getLogger(__name__)


def is_adopted(ledger: Ledger) -> bool:
    with ledger.journal.reading():
        stored, is_new_format = ledger.journal.fact("outline"), ledger.journal.format() == FORMAT_VERSION
    return is_new_format and stored is not None and Outline.from_json(stored) == ledger.snapshot.outline


def adopt_outline(ledger: Ledger) -> None:
    """Migrate what is of format 1, say what an edit sets aside, and store the outline. All of it is one commit."""
    ledger.refresh()
    if is_adopted(ledger):
        if ledger.has_learned:
            with ledger.writing():
                ledger.save_learned()
        return
    journal, snapshot = ledger.journal, ledger.snapshot
    with ledger.writing():
        if (moved := migrate(journal, snapshot, _calls_set_aside(ledger))) is not None:
            ledger.reload()
            for node in moved:
                ledger.files.assume(node)
        before = Outline.from_json(stored) if (stored := journal.fact("outline")) else None
        _warn_of_unsteady_inputs(ledger, before)
        details = {name: snapshot.details(name) for name in snapshot.outline.nodes}
        if before is not None:
            changes = Changes(journal)
            offers = changes.meet(before, snapshot.outline, _calls_set_aside(ledger))
            changes.save()
            for change in (change for change in offers if change.name in changes.harmless):
                _bring_back(ledger, change)
            if not (offers and all(change.name in changes.harmless for change in offers)):
                offers = [change for change in offers if change.name not in changes.harmless]
                report_changes(before, ledger, journal.fact("details") or {}, details, offers)
        journal.set_fact("outline", snapshot.outline.to_json())
        journal.set_fact("details", details)
        ledger.save_learned()
        ledger.note_best()


def keep(ledger: Ledger, node: str, name: object) -> int:
    """Returns how many runs came back."""
    changes, count = Changes(ledger.journal), len(ledger.history.runs)
    offers = [change for change in changes.met.values() if is_in_force(change, ledger.snapshot.outline)]
    offers = [change for change in offers if change.name not in changes.harmless]
    change = changes.met.get(name) if isinstance(name, str) else None
    if isinstance(name, str) and name in changes.harmless:
        return 0
    # A script that holds the call may also be run on a new folder, where there is nothing to keep.
    if not isinstance(name, str) or (changes.met and (change is None or change.node != node)):
        remedy = f"Use {' or '.join(map(keep_call, offers))}." if offers else "Remove the call."
        raise UsageError(f"{node} has had no change called {name!r} in this study. {remedy}")
    if change is None:
        logger.warning("%s has had no change called %r in this study, so there is nothing to keep.", node, name)
    elif change not in offers:
        logger.warning(
            "%s covers a change that %s has since moved on from, so it keeps nothing.", keep_call(change), node
        )
        return 0
    with ledger.writing():
        changes.harmless.add(name)
        changes.save()
        if change is not None:
            _bring_back(ledger, change)
            ledger.save_learned()
            ledger.note_best()
    # Where a setting was run on both sides of the change, one of its two outputs is now spare.
    ledger.store.sweep(ledger.history.receipts.values())
    return len(ledger.history.runs) - count


def _bring_back(ledger: Ledger, change: Change) -> None:
    change.apply(ledger.journal, ledger.snapshot.outline)
    ledger.files.inherit(change.node, change.before.code)
    ledger.reload()


def _calls_set_aside(ledger: Ledger) -> list[Call]:
    jobs = [job.call for job in ledger.journal.jobs() if not ledger.history.is_current(job.call)]
    return [*[record.call for record in ledger.history.set_aside], *jobs]


def _warn_of_unsteady_inputs(ledger: Ledger, before: Outline | None) -> None:
    snapshot = ledger.snapshot
    known = [token for node in before.nodes.values() for token in node.fixed.values()] if before else []
    nodes = snapshot.pipeline.nodes.values()
    for name, token in {
        name: snapshot.outline.nodes[node.name].fixed[name] for node in nodes for name in node.inputs
    }.items():
        if token not in known and (
            parts := snapshot.fingerprinter.unsteady_parts(name, snapshot.pipeline.inputs[name])
        ):
            logger.warning(
                "The input %r differs from its own copy, in %s, so its runs are likely to be set aside on resume. "
                "Give it a version: flowbo.Versioned(value, version='1').",
                name,
                ", ".join(parts),
            )
