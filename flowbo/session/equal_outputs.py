"""Brings back what was built on an output that an edited stage has given again."""

from __future__ import annotations

import logging
import math
from collections import defaultdict
from contextlib import suppress
from dataclasses import replace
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


def next_to_repeat(session: Session) -> Twin | None:
    """The best run that is worth repeating for what it may bring back, until one has come out different."""
    history, twins = session.history, [twin for some in _twins_by_key(session).values() for twin in some]
    refuted = {twin.change.name for twin in twins if history.attempts(twin.call.key)}

    def is_worthwhile(twin: Twin) -> bool:
        # The search would begin with the earlier best in any case, so a node's first repeat need not pay for itself.
        is_first = twin.merit > -math.inf and not history.by_node[twin.run.node]
        return twin.change.name not in refuted and (is_first or history.cost_to_reach(twin.run) < twin.worth)

    worthwhile = filter(is_worthwhile, twins)
    return max(worthwhile, key=lambda twin: (twin.merit, twin.worth), default=None)


def bring_back_equal(session: Session, fresh: Record | None = None) -> None:
    """Bring back the runs that were built on an output which today's study has too, or on that of a `fresh` run."""
    while pair := _equal_pair(session, fresh):
        _trade_places(session, *pair)
        fresh = None


def _equal_pair(session: Session, fresh: Record | None) -> tuple[Twin, Record] | None:
    """An old run and a run of today's with an equal output, if there are such.

    Without a `fresh` run, only outputs with equal digests are loaded to be compared.
    """
    twins = _twins_by_key(session)
    for twin in twins.get(fresh.call.key, ()) if fresh else [twin for some in twins.values() for twin in some]:
        new = session.history.head(twin.call.key)
        if new is None or new.source != "stage" or new.is_end != twin.run.is_end:
            continue
        if (fresh or new.content == twin.run.content) and _are_equal(session, twin.run, new):
            return twin, new
    return None


def _are_equal(session: Session, old: Record, new: Record) -> bool:
    goals = [goal for goal in session.snapshot.pipeline.goals if goal.node == old.node]
    if any(goal.read(old.reading) != goal.read(new.reading) for goal in goals) or _says_nothing(session, old, new):
        return False
    if old.key not in session.history.receipts:
        return old.content == new.content and not session.ledger.handed.passes_on_files(old.node)
    return not likeness(session, old).isdisjoint(likeness(session, new))


def _says_nothing(session: Session, old: Record, new: Record) -> bool:
    """Whether a stage returns a mere word or None, whatever it does. It then passes its work on out of sight."""
    history, handed = session.history, session.ledger.handed
    if handed.wanted_of(new.node) & handed.left(new).keys() or history.receipts[new.key].files:
        return False
    contents = {run.content for run in history.set_aside if run.node == old.node and run.call.code == old.call.code}
    try:
        return len(contents - {None}) == 1 and isinstance(session.load(new), str | bool | None)
    except StorageError:
        return True


def _trade_places(session: Session, twin: Twin, new: Record) -> None:
    """The old run becomes today's, with the fresh output. The fresh run is as good a run of the old version.

    So nothing is charged twice, and undoing the edit trades them back. A fresh run with runs of its own on it stays.
    """
    history, journal, old = session.history, session.journal, twin.run
    own = history.training(new.call).records or [new]
    is_built_on = not {run.id for run in own}.isdisjoint(
        id for run in history.records for id in run.call.parents.values()
    )
    leaving = set() if is_built_on else {run.id for run in own}
    old_training = [run for run in history.set_aside if run.call.training == old.call.training]
    coming = {run.id for run in old_training if old.call.step is not None or run.key == old.key}

    def moved(run: Record) -> Record:
        if run.id in coming:
            run = replace(run, call=twin.change.translate(run.call))
        elif run.id in leaving:
            run = replace(run, call=replace(old.call, step=run.call.step, done=run.call.done))
        if run.id in (old.id, new.id):
            reading = old.reading if run.id in leaving else new.reading
            run = replace(run.with_reading(reading), content=new.content)
        return run

    with session.transaction():
        if leaving:
            journal.set_receipt(old.key, history.receipts.get(new.key))
            journal.set_receipt(new.key, history.receipts.get(old.key))
        relabel(journal, session.snapshot.outline, moved)
        session.reload()
        session.note_best()
    logger.info("%s gave the same output as run %d, so what was built on that is back.", old.node, old.id)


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
