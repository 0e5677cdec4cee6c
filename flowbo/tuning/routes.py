"""The stages that a plan still needs, worked out exactly. `search/pricing.py` does that for many plans at once."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from flowbo.history.calls import make_call
from flowbo.history.records import Call, Record
from flowbo.history.runs import History
from flowbo.pipeline.goals import WHOLE
from flowbo.pipeline.snapshot import Snapshot
from flowbo.search.plans import Plan

# These may try a setting that has failed before.
ASKED_FOR = ("evaluate", "compare", "enqueued", "restore", "retry", "recheck")


@dataclass(frozen=True)
class Route:
    """What one plan has, and what it still needs.

    `missing` stages must still run, and `ready` are those that can start now.

    A `failure` blocks the plan: a run that failed, or broke a bound.
    `checkpoints` has the record from which each stepped stage goes on, if it need not start afresh.
    """

    records: dict[str, Record]
    missing: list[str]
    ready: dict[str, Call]
    cached: list[str]
    failure: Record | None
    checkpoints: dict[str, Record]


def find_route(
    snapshot: Snapshot, history: History, plan: Plan, held: Mapping[str, Record], target: str | None = None
) -> Route:
    """Lineage is resolved from the roots down, so a node never gets parents that disagree on an ancestor.

    `held` has, by training, the record at which a stage is waiting.
    """
    pipeline, target = snapshot.pipeline, target or plan.target
    calls: dict[str, Call] = {}
    records: dict[str, Record] = {}
    failures: dict[str, Record] = {}
    checkpoints: dict[str, Record] = {}
    skipped = snapshot.space.skipped(snapshot.space.design(plan.point)) if pipeline.switches else ()
    members = [name for name in pipeline.needed(target, plan.free) if name not in skipped]
    observed = pipeline.ends if target == WHOLE else (target,)
    for name in members:
        free = plan.free if name == target else {}
        if not all(parent in records or parent in free or parent in skipped for parent in pipeline.nodes[name].parents):
            continue
        call = make_call(snapshot, name, plan.point, records, free)
        if call.step is None:
            attempts = history.attempts(call.key)
        else:
            is_observed = name in observed and plan.reason.kind != "restore"
            is_final_only = pipeline.is_final_only(name) and name not in observed and not plan.given
            call, attempts, checkpoint = _stepped(
                history, plan, call, held.get(call.training), is_observed=is_observed, is_final_only=is_final_only
            )
            checkpoints |= {name: checkpoint} if checkpoint else {}
        calls[name], attempts = call, [record for record in attempts if not record.is_retried]
        own = [record for record in attempts if plan.id is not None and record.plan == plan.id]
        is_fresh = name in plan.redraw
        candidates = own if own or is_fresh else attempts
        if name in plan.given and not own:
            records[name] = plan.given[name]
        elif successes := [record for record in candidates if record.status == "ok"]:
            records[name] = successes[-1]
        if candidates and candidates[-1].status != "ok" and (own or plan.reason.kind not in ASKED_FOR):
            failures[name] = candidates[-1]

    missing: list[str] = []
    cached: list[str] = []
    wanted = set(observed)
    for name in reversed(members):
        if name in wanted:
            needs_output = name not in observed or plan.reason.kind in ("restore", "retry")
            if name not in records or (needs_output and records[name].key not in history.receipts):
                missing.insert(0, name)
                wanted.update(
                    parent for parent in pipeline.nodes[name].parents if name != target or parent not in plan.free
                )
            elif name not in observed:
                cached.insert(0, name)
    ready = {name: calls[name] for name in missing if name in calls and not set(calls[name].parents) & set(missing)}
    failure = next((failures[name] for name in missing if name in failures), None)
    if pipeline.gates and missing and plan.reason.kind not in ("evaluate", "compare", "restore", "recheck", "noise"):
        broken = (record for name, record in records.items() if pipeline.breaks_bound(name, record.reading))
        failure = failure or next(broken, None)
    return Route(
        records, missing, ready, cached, failure, {name: checkpoints[name] for name in ready.keys() & checkpoints}
    )


def _stepped(
    history: History, plan: Plan, call: Call, held: Record | None, *, is_observed: bool, is_final_only: bool
) -> tuple[Call, list[Record], Record | None]:
    """The call from the checkpoint that fits, the attempts that settle it, and that checkpoint.

    A step that a run has passed needs no more steps if its numbers are all that it gave, or all that `is_observed`.
    One that `is_final_only` runs to its end, whatever step the plan has.
    """
    training, last = history.training(call), history.outline.nodes[call.node].steps
    if call.node in plan.redraw:
        training = training.part_of(plan.id)
    if is_final_only and last is not None:
        call = call.between(0, last)
    step = training.settled(call.step or 0)
    is_end = step == last or (training.end is not None and step == training.end.call.step)
    attempts = [
        record
        for record in history.attempts(call.between(0, step).key)
        if record.status == "ok" and (record.is_end or not is_end)
    ]
    if failure := training.failure(step):
        attempts = sorted([*attempts, failure], key=lambda record: record.id)
    if not is_end and (passed := training.passed(step)) and (passed[1] or is_observed):
        return call.between(step, step), attempts, None
    if history.outline.nodes[call.node].noisy:  # Another draw need not stop where the last one did.
        step = max(step, call.step or 0)
    checkpoint = training.checkpoint(step, history.receipts, held)
    return call.between(checkpoint.call.step or 0 if checkpoint else 0, step), attempts, checkpoint
