"""Brings back what was built on an output that an edited stage has given again."""

from __future__ import annotations

import logging
import math
from collections import defaultdict
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple
from weakref import WeakKeyDictionary

from flowbo.errors import StorageError
from flowbo.hashing.digests import digest
from flowbo.hashing.fingerprinter import content_digest
from flowbo.history.records import Call, Record
from flowbo.history.runs import History, total
from flowbo.session.state import Session
from flowbo.validity.changes import Change, Changes
from flowbo.validity.relabelling import relabel, with_key

logger = logging.getLogger(__name__)

_GROWTH, _MOST_REPEATS = 7, 4000


class Twin(NamedTuple):
    """A run that an edit of its own node has set aside, and with it the runs that were built on it.

    Attributes:
        change: The way from its version of the node to today's.
        call: The call that repeats it today.
        worth: What the runs cost that would come back with it.
        merit: The best signed objective among those.
    """

    run: Record
    change: Change
    call: Call
    worth: float
    merit: float


_twins: WeakKeyDictionary[History, dict[str, list[Twin]]] = WeakKeyDictionary()


def likeness(session: Session, run: Record) -> set[str]:
    """Digests of a run's output and of the files that it hands on. Two outputs are equal if they share one."""
    handed, receipt = session.ledger.handed, session.history.receipts.get(run.key)
    left = handed.left(run)
    files = [f"{path} {left[path].value}" for path in sorted(handed.wanted_of(run.node) & left.keys())]
    if receipt is None or not receipt.name:
        return {digest(run.content or repr(run.numbers), *files), digest("content", run.content or "", *files)}
    files += [receipt.folder or "", *receipt.files.values()]
    found = {digest(receipt.checksum, *files)}
    # Equal objects need not pickle to equal bytes.
    with suppress(StorageError):
        if meaning := content_digest(session.load(run), is_ordered=True):
            found.add(digest(meaning, *files))
    return found


def next_to_repeat(session: Session) -> list[Twin]:
    """The best run that is worth repeating for what it may bring back, until one has come out different.

    Of a node that runs for many items it is several, and more each time.
    """
    history, twins = session.history, [twin for some in _twins_by_key(session).values() for twin in some]
    refuted = {twin.change.name for twin in twins if history.attempts(twin.call.key)}

    def is_worthwhile(twin: Twin) -> bool:
        # The search would begin with the earlier best in any case, so a node's first repeat need not pay for itself.
        is_first = twin.merit > -math.inf and not history.by_node[twin.run.node]
        return twin.change.name not in refuted and (is_first or history.cost_to_reach(twin.run) < twin.worth)

    worthwhile = sorted(filter(is_worthwhile, twins), key=lambda twin: (-twin.merit, -twin.worth))
    if not worthwhile or not session.snapshot.pipeline.is_pooled(node := worthwhile[0].run.node):
        return worthwhile[:1]
    count = min(1 + _GROWTH * len(history.by_node[node]), _MOST_REPEATS)
    return [twin for twin in worthwhile if twin.run.node == node][:count]


def bring_back_equal(session: Session, fresh: Record | None = None) -> bool:
    """Bring back the runs that were built on an output which today's study has too, or on that of a `fresh` run.

    Returns whether any came back. That rewrites the journal, so runs for many items wait for a call with no `fresh`.
    """
    has_traded = False
    while not (fresh and session.snapshot.pipeline.is_pooled(fresh.node)) and (pairs := _equal_pairs(session, fresh)):
        _trade_places(session, pairs)
        fresh, has_traded = None, True
    return has_traded


def _equal_pairs(session: Session, fresh: Record | None) -> list[tuple[Twin, Record]]:
    """Old runs, each with a different run of today's whose output is equal.

    Without a `fresh` run, only outputs with equal digests are loaded to be compared.
    """
    twins, history = _twins_by_key(session), session.history
    pairs: dict[str, tuple[Twin, Record]] = {}
    is_constant = cache(partial(_is_constant, history))
    for twin in twins.get(fresh.call.key, ()) if fresh else [twin for some in twins.values() for twin in some]:
        new = history.head(twin.call.key)
        if new is None or new.source != "stage" or new.is_end != twin.run.is_end or new.call.training in pairs:
            continue
        if not (fresh or new.content == twin.run.content):
            continue
        says_nothing = is_constant(twin.run.node, twin.run.call.code) and _says_nothing(session, new)
        if not says_nothing and _are_equal(session, twin.run, new):
            pairs[new.call.training] = twin, new
    return list(pairs.values())


def _are_equal(session: Session, old: Record, new: Record) -> bool:
    goals = [goal for goal in session.snapshot.pipeline.goals if goal.node == old.node]
    if any(goal.read(old.reading) != goal.read(new.reading) for goal in goals):
        return False
    if old.key not in session.history.receipts:
        return old.content == new.content and not session.ledger.handed.passes_on_files(old.node)
    return not likeness(session, old).isdisjoint(likeness(session, new))


def _is_constant(history: History, node: str, code: str) -> bool:
    """Whether all the runs of a version that was set aside gave one output."""
    return len({run.content for run in history.set_aside if run.node == node and run.call.code == code} - {None}) == 1


def _says_nothing(session: Session, run: Record) -> bool:
    """Whether a run gave a mere word or None. A stage that always does so passes its work on out of sight."""
    handed, receipt = session.ledger.handed, session.history.receipts.get(run.key)
    if handed.wanted_of(run.node) & handed.left(run).keys() or (receipt and receipt.files):
        return False
    try:
        return isinstance(session.load(run), str | bool | None)
    except StorageError:
        return True


def _trade_places(session: Session, pairs: list[tuple[Twin, Record]]) -> None:
    """Each old run becomes today's, with the fresh output. The fresh run is as good a run of the old version.

    So nothing is charged twice, and undoing the edit trades them back. A fresh run with runs of its own on it stays.
    """
    history, journal = session.history, session.journal
    built_on = {id for run in history.records for id in run.call.parents.values()}
    old_trainings: dict[str, list[Record]] = defaultdict(list)
    for run in history.set_aside:
        old_trainings[run.call.training].append(run)
    moved: dict[int, Record] = {}
    with session.transaction():
        stored = {run.id: run for run in journal.records()}
        for twin, new in pairs:
            old, own = twin.run, history.training(new.call).records or [new]
            leaving = own if built_on.isdisjoint(run.id for run in own) else []
            for run in old_trainings[old.call.training]:
                if old.call.step is not None or run.key == old.key:
                    moved[run.id] = replace(stored[run.id], call=twin.change.translate(run.call))
            for run in leaving:
                moved[run.id] = replace(stored[run.id], call=replace(old.call, step=run.call.step, done=run.call.done))
            moved[old.id] = replace(moved[old.id].with_reading(new.reading), content=new.content)
            if leaving:
                moved[new.id] = replace(moved[new.id].with_reading(old.reading), content=new.content)
                journal.set_receipt(old.key, history.receipts.get(new.key))
                journal.set_receipt(new.key, history.receipts.get(old.key))
            logger.info("%s gave the same output as run %d, so what was built on that is back.", old.node, old.id)
        relabel(journal, session.snapshot.outline, lambda run: moved.get(run.id, run))
        session.reload()
        session.note_best()


def _twins_by_key(session: Session) -> dict[str, list[Twin]]:
    history = session.history
    if history not in _twins:
        _twins[history] = defaultdict(list)
        for twin in _find_twins(session) if history.set_aside else ():
            _twins[history][twin.call.key].append(twin)
    return _twins[history]


def _find_twins(session: Session) -> list[Twin]:
    history, outline = session.history, session.history.outline
    changes: dict[str, list[Change]] = defaultdict(list)
    for met in Changes(session.journal).met.values():
        if met.node in outline.nodes and not outline.nodes[met.node].noisy:
            changes[met.node].append(replace(met, after=outline.nodes[met.node]))
    current = {run.id for run in history.records}
    # By id, the runs of edited nodes that a run waits for.
    roots: dict[int, set[int]] = defaultdict(set)
    built: dict[int, list[Record]] = defaultdict(list)
    found: dict[int, tuple[Record, Change]] = {}
    for run in (run for run in history.set_aside if run.node in outline.nodes):
        parents = [id for id in run.call.parents.values() if id not in current]
        change = next((item for item in changes[run.node] if item.translate(run.call) != run.call), None)
        if any(id not in roots for id in parents) or (change is None and not history.fits_its_node(run.call)):
            continue
        roots[run.id] = {root for id in parents for root in roots[id]}
        for root in roots[run.id]:
            built[root].append(run)
        if change is not None and not parents and run.status == "ok" and run.source == "stage":
            roots[run.id], found[run.id] = {run.id}, (run, change)
    goal, usual = outline.goals[0], {name: history.usual_cost(name) for name in outline.nodes}

    def is_work(run: Record) -> bool:
        return history.fits_its_node(run.call) and (run.cost > 0 or run.source == "stage")

    def merit(runs: list[Record]) -> float:
        values = [goal.read(run.reading) for run in runs if run.node == goal.node]
        return max((goal.sign * value for value in values if value is not None), default=-math.inf)

    return [
        Twin(
            run,
            change,
            with_key(change.translate(run.call), history.by_id),
            total(other.cost or usual[other.node] for other in built[id] if is_work(other)),
            merit(built[id]),
        )
        for id, (run, change) in found.items()
        if built[id]
    ]
