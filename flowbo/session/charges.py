"""Counts every charge in what a study has spent, also that of a run which is not kept."""

from __future__ import annotations

from collections.abc import Iterable

from flowbo.history.records import Record
from flowbo.session.state import Session
from flowbo.storage.bills import Bill, bills_left_in


def record_bills(session: Session, bills: Iterable[Bill]) -> None:
    """Record what runs have charged that were cut short, or that only served a check."""
    for task, call, amount in bills:
        with session.transaction():
            id = session.journal.next_record_id()
            record = Record(call=call, id=id, status="failed", source="bill", cost=amount, bill=task, is_retried=True)
            session.journal.add_record(record)
            session.history.add(record)


def record_bills_left(session: Session) -> None:
    """Record the charges of the runs that an interruption or a kill has left without a record."""
    if bills := bills_left_in(session.folder.path):
        session.refresh()
        recorded = {record.bill for record in session.history.by_id.values()}
        record_bills(session, (bill for bill in bills if bill.task not in recorded))


def meet_first_charge(session: Session, record: Record) -> None:
    """A node has turned out to charge. Give back the guessed cost of its failures, and of this run's earlier steps."""
    earlier = (run for run in session.history.by_node.get(record.node, ()) if run.cost and not run.bill)
    if ids := [run.id for run in earlier if run.status != "ok" or run.call.training == record.call.training]:
        session.journal.refund(ids)
        session.reload()


def warn_of_mixed_units(session: Session, record: Record) -> None:
    """Warn if a run's seconds count against a budget that other nodes charge to."""
    history = session.history
    if history.charging and record.status == "ok" and history.is_timed(record.node):
        session.warn_once(
            f"{record.node}() has no cost, so its seconds are added to what {min(history.charging)}() charges. If the "
            "budget is not in seconds, give it a cost in the budget's unit, which may be 0."
        )
