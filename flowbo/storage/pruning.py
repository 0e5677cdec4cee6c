"""Deletes outputs and runs on the user's request. The caller holds the write lock."""

from __future__ import annotations

import time

from flowbo.storage.history import History
from flowbo.storage.journal import Journal
from flowbo.storage.outputs import OutputStore
from flowbo.storage.results import noted_runs


def prune(journal: Journal, store: OutputStore) -> int:
    """Keep the outputs of the best configurations, of pending jobs, and those told by hand. Returns bytes freed."""
    records = {record.id: record for record in journal.records()}
    calls = [job.call for job in journal.jobs()]
    resumed = {call.between(0, call.done).key for call in calls if call.done}
    # Nothing but the user can make a told output again.
    kept = {record.key for record in records.values() if record.source == "told" or record.call.key in resumed}
    waiting = [id for call in calls for id in call.parents.values()] + _front_runs(journal)
    while waiting:
        if (record := records.pop(waiting.pop(), None)) is not None:
            kept.add(record.key)
            waiting += record.call.parents.values()
    freed = sum(map(store.clear, (store.folder.copies, store.folder.views, store.folder.failed)))
    return freed + _delete(journal, store, {key for key, receipt in journal.receipts().items() if receipt.name} - kept)


def discard(journal: Journal, store: OutputStore, history: History, node: str) -> int:
    """Runs that an edit set aside go too, or undoing the edit would bring back what the user distrusts."""
    doomed: set[int] = set()
    for record in history.by_id.values():
        if record.node == node or doomed.intersection(record.call.parents.values()):
            doomed.add(record.id)
    with journal.writing():
        journal.discard_records(doomed)
        # A shared cache would otherwise hand them back.
        names = {node, *[history.by_id[id].node for id in doomed]}
        journal.set_fact("discarded", (journal.fact("discarded") or {}) | dict.fromkeys(names, time.time()))
        if doomed.intersection(_front_runs(journal)):
            journal.set_fact("best", None)
    _delete(journal, store, {history.by_id[id].key for id in doomed})
    return sum(record.id in doomed for record in history.runs)


def _front_runs(journal: Journal) -> list[int]:
    return [id for ids in noted_runs(journal.fact("best")) for id in ids]


def _delete(journal: Journal, store: OutputStore, keys: set[str]) -> int:
    receipts = journal.receipts()
    with journal.writing():
        for key in keys:
            journal.set_receipt(key, None)
    store.sweep(receipt for key, receipt in receipts.items() if key not in keys)
    return sum(receipt.size for key, receipt in receipts.items() if key in keys)
