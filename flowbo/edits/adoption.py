"""Brings a stored study in line with its pipeline as it is now. The caller holds the write lock."""

from __future__ import annotations

import logging

from flowbo.edits.changes import Details, keep_call, report_changes
from flowbo.errors import UsageError
from flowbo.pipeline.outline import Outline
from flowbo.session import Session
from flowbo.storage.history import History
from flowbo.storage.journal import FORMAT_VERSION
from flowbo.storage.keeping import Change, Changes, is_in_force
from flowbo.storage.migration import migrate
from flowbo.storage.records import Call
from flowbo.storage.versions import note_version

logger = logging.getLogger(__name__)


def is_adopted(session: Session) -> bool:
    with session.journal.reading():
        stored, is_new_format = session.journal.fact("outline"), session.journal.format() == FORMAT_VERSION
    return is_new_format and stored is not None and Outline.from_json(stored) == session.snapshot.outline


def adopt_outline(session: Session) -> None:
    """In one commit, migrate what is of an earlier format, say what an edit sets aside, and store the outline."""
    session.refresh()
    pipeline = session.snapshot.pipeline
    # A pipeline that has an unused node for a while is not the study's.
    if pipeline.unused.keys() & pipeline.nodes.keys() or is_adopted(session):
        if session.has_learned:
            with session.transaction():
                session.save_learned()
        return
    journal, snapshot = session.journal, session.snapshot
    with session.transaction():
        is_old = journal.format() < FORMAT_VERSION
        if (moved := migrate(journal, snapshot, _calls_set_aside(session))) is not None or is_old:
            session.reload()
        for node in snapshot.outline.nodes if is_old else ():
            session.files.follow_helpers(node)
        for node in moved or ():
            session.files.assume(node)
        before = Outline.from_json(stored) if (stored := journal.fact("outline")) else None
        _warn_of_unsteady_inputs(session, before)
        details = {name: snapshot.details(name) for name in snapshot.outline.nodes}
        if before is not None:
            _meet_edits(session, before, details, is_upgrade=is_old)
        journal.set_fact("outline", snapshot.outline.to_json())
        journal.set_fact("details", details)
        session.save_learned()
        session.note_best()


def _meet_edits(session: Session, before: Outline, details: Details, *, is_upgrade: bool) -> None:
    changes, old_details = Changes(session.journal), session.journal.fact("details") or {}
    edits = {
        name: Change(name, before.nodes[name], node, old_details.get(name, {}), session.files.changed.get(name, []))
        for name, node in session.snapshot.outline.nodes.items()
        if name in before.nodes
    }
    found = changes.meet(edits.values(), _calls_set_aside(session))
    changes.harmless.update(change.name for change in found if change.only_adds_defaults)
    changes.save()
    offers = [change for change in found if change.name not in changes.harmless]
    earlier = {record.id for record in History(before, session.history.by_id.values(), {}).records}
    for change in (change for change in found if change not in offers):
        _bring_back(session, change)
    history = History(before, session.history.by_id.values(), {})
    ended = note_version(session.journal, history, session.history, is_upgrade=is_upgrade)
    if offers or not found or any(record.id in earlier for record in session.history.set_aside):
        report_changes(history, session, edits, details, offers, ended)


def keep(session: Session, node: str, name: object) -> int:
    """Returns how many runs came back."""
    changes, count = Changes(session.journal), len(session.history.runs)
    offers = [change for change in changes.met.values() if is_in_force(change, session.snapshot.outline)]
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
    with session.transaction():
        changes.harmless.add(name)
        changes.save()
        if change is not None:
            _bring_back(session, change)
            session.save_learned()
            session.note_best()
    # Where a setting was run on both sides of the change, one of its two outputs is now spare.
    session.store.sweep(session.history.receipts.values())
    return len(session.history.runs) - count


def _bring_back(session: Session, change: Change) -> None:
    change.apply(session.journal, session.snapshot.outline)
    session.files.inherit(change.node, change.before.code)
    session.reload()


def _calls_set_aside(session: Session) -> list[Call]:
    jobs = [job.call for job in session.journal.jobs() if not session.history.is_current(job.call)]
    return [*[record.call for record in session.history.set_aside], *jobs]


def _warn_of_unsteady_inputs(session: Session, before: Outline | None) -> None:
    snapshot = session.snapshot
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
