"""Chooses the outputs and the runs to delete: on request, for a size limit, or as checkpoints are overtaken.

The caller holds the lease.
"""

from __future__ import annotations

import math
import time
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping

from flowbo.history.records import Record
from flowbo.history.results import noted_runs
from flowbo.history.runs import History
from flowbo.storage.journal import Journal
from flowbo.storage.outputs import OutputStore
from flowbo.storage.versions import stored_versions

_SMALL_BYTES = 1_000_000
# Of the large checkpoints at which trainings stand, so many are kept for each factor of 3 in steps.
_MOST_PAUSED = 16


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
    """The ids of a run's records, of those with the same output, and of the steps that went on from those."""
    ids = {record.id for record in history.attempts(run.call.key) if record.key == run.key and run.content}
    training = history.training(run.call)
    own = {record.id for record in training.records if history.run_id(record) == run.id}
    if run.id in history.spare:  # A repeat that showed no noise is no part of its training.
        own |= {record.id for record in history.by_node[run.node] if record.plan == run.plan}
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


def choose_evictions(
    journal: Journal, history: History, excess: int, precious: set[str], planned: set[str] | None
) -> list[str]:
    """The keys of the outputs that are cheapest to compute again for their size. The `precious` go last,
    and just before them those of each earlier version's best.

    While stages run, `planned` has the keys that open plans are about to use. Those and the inputs of jobs are never
    evicted, so the limit can be passed for a while. Nor is an output that was told, which no stage can make again.
    """
    in_use = history.needed_by([job.call for job in journal.jobs()])
    if planned is not None:
        # The newest output may be the very one that was asked for.
        in_use |= planned | {record.key for record in history.records[-1:]}
    sizes = {key: receipt.size for key, receipt in history.receipts.items() if receipt.size and key not in in_use}
    sizes = {key: size for key, size in sizes.items() if key not in history.told}
    costs = {run.key: run.cost for key in sizes for run in history.attempts(key.rpartition(".")[0])[::-1]}
    # Outputs that are only passing through must not push out the best configuration's.
    passing_keys = set() if planned is None else (in_use - precious) & history.receipts.keys()
    passing = sum(history.receipts[key].size for key in passing_keys)
    earlier, evicted = earlier_best_keys(journal, history.by_id), []
    for key in sorted(sizes, key=lambda key: (key in precious, key in earlier, costs.get(key, -1) / sizes[key])):
        if excess > (passing if key in precious or key in earlier else 0):
            evicted.append(key)
            excess -= sizes[key]
    return evicted


class Checkpoints:
    """Follows a history as it grows, and looks only at the trainings that have changed."""

    def __init__(self, history: History) -> None:
        self._history, self._seen = history, 0
        self._overtaken: dict[str, Record] = {}
        self._large: dict[str, Record] = {}
        # By key, the best signed objective that an output has led to.
        self._merits: dict[str, float] = {}

    def spare(self, in_use: Callable[[], Collection[str]]) -> list[str]:
        """The keys of those that were overtaken, and of large ones that many others have beaten."""
        self._catch_up()
        receipts = self._history.receipts
        self._large = {key: record for key, record in self._large.items() if key in receipts}
        self._overtaken = {key: record for key, record in self._overtaken.items() if not self._is_settled(record)}
        spare, groups = set(self._overtaken), defaultdict(list)
        for record in self._large.values():
            groups[record.node, round(math.log(record.call.step or 1, 3))].append(record)
        for records in groups.values():
            records.sort(key=lambda record: (self._merits.get(record.key, math.inf), record.id), reverse=True)
            spare.update(record.key for record in records[_MOST_PAUSED:])
        return sorted(spare.difference(in_use())) if spare else []

    def _is_settled(self, record: Record) -> bool:
        """Whether it is gone, or stays for good: a small output that has been scored may be built on again."""
        receipt, is_end = self._history.receipts.get(record.key), record.node in self._history.outline.ends
        return receipt is None or (receipt.size <= _SMALL_BYTES and record.key in self._merits and not is_end)

    def _catch_up(self) -> None:
        history, goal = self._history, self._history.outline.goals[0]
        new, self._seen = history.records[self._seen :], len(history.records)
        for record in (record for record in new if record.node == goal.node):
            value = goal.read(record.reading)
            for member in history.lineage(record).values() if value is not None else ():
                self._merits[member.key] = max(self._merits.get(member.key, -math.inf), goal.sign * (value or 0))
        for key in {record.call.training for record in new} & history.trainings.keys():
            self._sort(history.trainings[key].records)

    def _sort(self, records: list[Record]) -> None:
        """Sort one training's checkpoints into those that it stands at and those that are overtaken.

        A training stands at its furthest checkpoint, and at the latest that it can go on from. Its final output does
        not replace that of its last step.
        """
        receipts = self._history.receipts
        stored = [record for record in records if record.key in receipts and receipts[record.key].name]
        latest = max(stored, key=lambda record: (record.call.step, record.id), default=None)
        standing = [latest] if latest else []
        if latest and latest.is_end and latest.call.step == latest.last_step:
            standing += [record for record in stored if record.call.key == latest.call.key and not record.is_end][-1:]
        if latest and not latest.is_end and latest.progress and not latest.progress.can_resume:
            standing += [record for record in stored if record.progress and record.progress.can_resume][-1:]
        for record in stored:
            self._large.pop(record.key, None)
            self._overtaken[record.key] = record
        for record in standing:
            self._overtaken.pop(record.key, None)
            self._large |= {record.key: record} if receipts[record.key].size > _SMALL_BYTES else {}
        for record in stored:
            if record.source != "stage" or (record.progress and record.progress.was_asked_for):
                self._overtaken.pop(record.key, None)
                self._large.pop(record.key, None)
