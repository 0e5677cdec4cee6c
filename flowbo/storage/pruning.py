"""Deletes outputs and runs on the user's request. The caller holds the write lock."""

from __future__ import annotations

import time
from collections.abc import Mapping

from flowbo.storage.history import History
from flowbo.storage.journal import Journal
from flowbo.storage.outputs import OutputStore
from flowbo.storage.records import Record
from flowbo.storage.results import noted_runs
from flowbo.storage.versions import stored_versions


def prune(journal: Journal, store: OutputStore) -> int:
    """Keep the outputs of each version's best, of pending jobs, and those told by hand. Returns the bytes freed."""
    records = {record.id: record for record in journal.records()}
    calls = [job.call for job in journal.jobs()]
    resumed = {call.between(0, call.done).key for call in calls if call.done}
    # Nothing but the user can make a told output again.
    kept = {record.key for record in records.values() if record.source == "told" or record.call.key in resumed}
    ends = [id for call in calls for id in call.parents.values()] + _front_runs(journal)
    kept |= _keys_behind(ends, records) | earlier_best_keys(journal, records)
    freed = sum(map(store.clear, (store.folder.copies, store.folder.views, store.folder.failed)))
    return freed + _delete(journal, store, {key for key, receipt in journal.receipts().items() if receipt.name} - kept)


def earlier_best_keys(journal: Journal, records: Mapping[int, Record]) -> set[str]:
    """The keys of the outputs that the best of each earlier version was made from."""
    ends = []
    for version in stored_versions(journal):
        noted = [id for ids in noted_runs(version.best) for id in ids]
        if not noted or not records.keys() >= set(noted):
            noted = [run.id for best in version.front(version.history(records.values())) for run in best.records]
        ends += noted
    return _keys_behind(ends, records)


def discard(journal: Journal, store: OutputStore, history: History, ids: set[int]) -> int:
    """Forget some records and all that were made from them. Returns how many runs that were."""
    doomed = with_descendants(history, ids)
    with journal.writing():
        forget(journal, history, doomed)
        # A shared cache would otherwise hand them back.
        names = {history.by_id[id].node for id in doomed if history.by_id[id].source == "stage"}
        journal.set_fact("discarded", (journal.fact("discarded") or {}) | dict.fromkeys(names, time.time()))
    store.sweep(journal.receipts().values())
    return sum(record.id in doomed for record in history.runs)


def records_of_run(history: History, run: Record) -> set[int]:
    """Its own, those that gave the same output again, and the later steps that went on from those."""
    ids = {record.id for record in history.attempts(run.call.key) if record.key == run.key and run.content}
    training = history.training(run.call)
    own = {record.id for record in training.records if history.run_id(record) == run.id}
    return training.continuing({run.id, *ids, *own})


def with_descendants(history: History, ids: set[int]) -> set[int]:
    found = set(ids)
    for record in history.by_id.values():
        if found.intersection(record.call.parents.values()):
            found.add(record.id)
    return found


def forget(journal: Journal, history: History, ids: set[int]) -> None:
    """Take records out of the study, with their outputs and all that was learned from them."""
    journal.discard_records(ids)
    kept = {record.key for record in history.by_id.values() if record.id not in ids and record.content}
    for key in {history.by_id[id].key for id in ids} - kept:
        journal.set_receipt(key, None)
    for fact in ("memory", "outlook", *["best"] * bool(ids.intersection(_front_runs(journal)))):
        journal.set_fact(fact, None)


def _keys_behind(ids: list[int], records: Mapping[int, Record]) -> set[str]:
    found, waiting = {}, list(ids)
    while waiting:
        if (id := waiting.pop()) in records and id not in found:
            found[id] = records[id].key
            waiting += records[id].call.parents.values()
    return set(found.values())


def _front_runs(journal: Journal) -> list[int]:
    return [id for ids in noted_runs(journal.fact("best")) for id in ids]


def _delete(journal: Journal, store: OutputStore, keys: set[str]) -> int:
    receipts = journal.receipts()
    with journal.writing():
        for key in keys:
            journal.set_receipt(key, None)
    store.sweep(receipt for key, receipt in receipts.items() if key not in keys)
    return sum(receipt.size for key, receipt in receipts.items() if key in keys)
