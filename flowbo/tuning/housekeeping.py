"""Keeps the outputs within the user's size limit."""

from __future__ import annotations

from flowbo.tuning.ledger import Ledger
from flowbo.tuning.plan_queue import PlanQueue


def enforce_limit(ledger: Ledger, limit: int, queue: PlanQueue | None = None) -> None:
    """Evict what is cheapest to compute again for its size. The best configuration's outputs go last.

    What a plan or a job is about to use is never evicted, so the limit can be passed for a while.
    """
    history = ledger.history
    excess = sum(receipt.size for receipt in history.receipts.values()) - limit
    if excess <= 0:
        return
    # The newest output may be the very one that was asked for.
    in_use = {history.records[-1].key} if queue and history.records else set()
    in_use |= {
        history.by_id[id].key
        for job in ledger.journal.jobs()
        for id in job.call.parents.values()
        if id in history.by_id
    }
    for route in map(queue.route, queue.plans) if queue else ():
        in_use.update(route.records[name].key for name in route.cached)
    best = ledger.best()
    precious = {record.key for record in history.lineage(best[0].record).values()} if best else set()
    costs = {record.key: record.cost for record in history.records}
    sizes = {key: receipt.size for key, receipt in history.receipts.items() if receipt.size and key not in in_use}
    # Outputs that are only passing through must not push out the best configuration's.
    passing = sum(history.receipts[key].size for key in (in_use - precious) & history.receipts.keys()) if queue else 0
    evicted = []
    for key in sorted(sizes, key=lambda key: (key in precious, costs.get(key, -1) / sizes[key])):
        if excess > (passing if key in precious else 0):
            evicted.append(key)
            excess -= sizes[key]
    ledger.drop_outputs(evicted)
