"""Chooses the outputs to delete when they pass the user's size limit."""

from __future__ import annotations

from flowbo.storage.history import History
from flowbo.storage.journal import Journal
from flowbo.storage.pruning import earlier_best_keys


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
