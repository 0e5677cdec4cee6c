"""Brings a stored study in line with its pipeline as it is now. The caller holds the write lock."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import replace

from flowbo.errors import UsageError
from flowbo.history.doubts import doubt_about, scope_of, unchecked
from flowbo.history.records import Call, Record
from flowbo.history.runs import History, total
from flowbo.pipeline.outline import Outline
from flowbo.report.text import joined, printable
from flowbo.session.equal_outputs import bring_back_equal
from flowbo.session.notices import Details, keep_call, report_changes
from flowbo.session.state import Session
from flowbo.storage.journal import FORMAT_VERSION
from flowbo.storage.versions import note_version
from flowbo.validity.changes import Change, Changes, is_in_force
from flowbo.validity.relabelling import relabel

logger = logging.getLogger(__name__)


def is_outline_stored(session: Session) -> bool:
    with session.journal.reading():
        stored, is_new_format = session.journal.fact("outline"), session.journal.format() == FORMAT_VERSION
    return is_new_format and stored is not None and Outline.from_json(stored).is_same(session.snapshot.outline)


def store_outline(session: Session) -> None:
    """In one commit, migrate what is of an earlier format, say what an edit sets aside, and store the outline."""
    session.refresh()
    pipeline = session.snapshot.pipeline
    # A pipeline that has an unused node for a while is not the study's.
    if pipeline.unused.keys() & pipeline.nodes.keys() or is_outline_stored(session):
        if session.has_learned:
            with session.transaction():
                session.save_learned()
        return
    journal, snapshot = session.journal, session.snapshot
    with session.transaction():
        is_old = journal.format() < FORMAT_VERSION
        if is_old or any(not call.has_marked_digests for call in _calls_set_aside(session)):
            _upgrade(session)
        before = Outline.from_json(stored) if (stored := journal.fact("outline")) else None
        _warn_of_unsteady_inputs(session, before)
        details = {name: snapshot.details(name) for name in snapshot.outline.nodes}
        if before is not None:
            _meet_edits(session, before, details, is_upgrade=is_old)
        journal.set_fact("outline", snapshot.outline.to_json())
        journal.set_fact("details", details)
        session.save_learned()
        session.note_best()


def meet_traits(session: Session) -> None:
    """Bring the study in line with what its latest runs have shown of a node's steps."""
    if session.has_news_of_steps:
        session.reload()
        store_outline(session)


def _upgrade(session: Session) -> None:
    """Move what an earlier release stored to today's format. What it did not record is taken as it is found."""
    from flowbo.legacy.migration import migrate

    is_old = session.journal.format() < FORMAT_VERSION
    moved = migrate(session.journal, session.snapshot, _calls_set_aside(session))
    session.reload()
    stored = (session.journal.fact("outline") or {"nodes": {}})["nodes"]
    for node, runs in session.history.by_node.items():
        if runs and (is_old or node in (moved or ())):
            session.ledger.assume(node, stored.get(node, {}).get("libraries", {}))


def _meet_edits(session: Session, before: Outline, details: Details, *, is_upgrade: bool) -> None:
    changes, old_details = Changes(session.journal), session.journal.fact("details") or {}
    edits = {
        name: Change(name, before.nodes[name], node, old_details.get(name, {}), session.ledger.changed.get(name, []))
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
    bring_back_equal(session)
    history = History(before, session.history.by_id.values(), {})
    ended = note_version(session.journal, history, session.history, is_upgrade=is_upgrade)
    if offers or not found or any(record.id in earlier for record in session.history.set_aside):
        report_changes(history, session, edits, details, offers, ended)


def keep(session: Session, node: str, name: object) -> int:
    """Declare the change of a node that has this name harmless. Returns how many runs came back."""
    changes, count = Changes(session.journal), len(session.history.runs)
    doubts, scope = session.ledger.traces.doubts, session.ledger.scope(node)
    if scope in doubts and doubts[scope].name == name:
        with session.transaction():
            changes.harmless.add(doubts.pop(scope).name)
            changes.save()
            session.save_learned()
        return 0
    offers = [change for change in changes.met.values() if is_in_force(change, session.snapshot.outline)]
    offers = [change for change in offers if change.name not in changes.harmless]
    change = changes.met.get(name) if isinstance(name, str) else None
    if isinstance(name, str) and name in changes.harmless:
        return 0
    # A script that holds the call may also be run on a new folder, where there is nothing to keep.
    if not isinstance(name, str) or (changes.met and (change is None or change.node != node)):
        remedy = (
            f"Use {' or '.join(keep_call(offer.node, offer.name) for offer in offers)}."
            if offers
            else "Remove the call."
        )
        raise UsageError(f"{node} has had no change called {name!r} in this study. {remedy}")
    if change is None:
        logger.warning("%s has had no change called %r in this study, so there is nothing to keep.", node, name)
    elif change not in offers:
        logger.warning(
            "%s covers a change that %s has since moved on from, so it keeps nothing.", keep_call(node, name), node
        )
        return 0
    with session.transaction():
        changes.harmless.add(name)
        changes.save()
        if change is not None:
            _bring_back(session, change)
            session.save_learned()
            session.note_best()
    store_outline(session)  # A file that the kept runs read may have changed since.
    # Where a setting was run on both sides of the change, one of its two outputs is now spare.
    session.store.sweep(session.history.receipts.values())
    return len(session.history.runs) - count


def warn_of_unchecked(session: Session, ends: Sequence[Record]) -> None:
    """Say what has changed since the runs behind some results, and what checking them will cost."""
    history, doubts = session.history, session.ledger.traces.doubts
    runs = {run.id: run for run, _ in unchecked(ends, history, doubts)}.values()
    for node in dict.fromkeys(run.node for run in runs):
        doubt = doubts[session.ledger.scope(node)]
        usual = history.usual_cost(node)
        cost = total(history.cost_to_reach(run) or usual for run in runs if run.node == node)
        session.warn_once(
            f"{printable(joined(doubt.causes))}, which may change what {printable(node)} gives. Its runs are kept, "
            f"and optimize or evaluate checks them by running it again. That costs about {cost:.3g}, which is not "
            f"taken from the budget.\n  If that changes no result, {keep_call(node, doubt.name)} skips the check."
        )


def set_aside_unchecked(session: Session, node: str, fresh: set[int], best: object) -> None:
    """A check of a node has failed. Give it a new version, which has the runs that were made or checked since.

    Args:
        fresh: The ids of the runs of that check.
        best: The journal's note of the best from before the check, which the version that ends keeps.
    """
    history, ledger, old = session.history, session.ledger, session.snapshot.outline.nodes[node].code
    runs = history.by_node[node]
    staying = {run.id for run in runs if run.id in fresh or not doubt_about(run, run, history, ledger.traces.doubts)}
    ledger.split(node)
    code = session.snapshot.outline.nodes[node].code

    def moved(run: Record) -> Record:
        is_job = not run.id and run.node == node and run.call.code == old
        return replace(run, call=replace(run.call, code=code)) if is_job or run.id in staying else run

    with session.transaction():
        relabel(session.journal, session.snapshot.outline, moved)
        session.journal.set_fact("best", best)
        session.reload()
        store_outline(session)


def _bring_back(session: Session, change: Change) -> None:
    ledger, scope = session.ledger, scope_of(change.node, change.before.code)
    change.apply(session.journal, session.snapshot.outline)
    ledger.inherit(change.node, scope)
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
