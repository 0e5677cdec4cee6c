"""Settles a change that may not matter, by running the affected stages of a result again and comparing."""

from __future__ import annotations

import logging
import math
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from statistics import fmean
from typing import NamedTuple

from flowbo.errors import StageError
from flowbo.history.doubts import Doubt, doubt_about, mark_of, unchecked
from flowbo.history.precision import repeated_squares, squares
from flowbo.history.records import Reason, Record
from flowbo.search.plans import Plan
from flowbo.session.charges import record_bills
from flowbo.session.edits import set_aside_unchecked, store_outline, warn_of_unchecked
from flowbo.session.equal_outputs import likeness
from flowbo.session.state import Session
from flowbo.storage.bills import Bill
from flowbo.storage.pruning import forget
from flowbo.tuning.dispatch import Dispatcher
from flowbo.tuning.plan_queue import PlanQueue
from flowbo.tuning.routes import Route

logger = logging.getLogger(__name__)

# For a change of a library's version, so many items of an Each stand for all.
_ITEMS_FOR_A_LIBRARY = 3
_MOST_DRAWS, _MOST_CHANGES = 4, 3
# In standard errors: a gap that is within noise, and one that is too wide for it however few draws there are.
_WITHIN_NOISE, _BEYOND_NOISE = 5, 100
_ROUNDING = 1e-9


class _Draw(NamedTuple):
    """One rerun of a run and of what depends on it.

    Attributes:
        values: The goals that were measured again, by name.
        outputs: By node, the content of each output that differs and has nothing after it to be judged by.
        is_same: The first stage gave the output that it had given before.
        failure: The run that failed, if one did.
    """

    values: Mapping[str, float | None]
    outputs: Mapping[str, str | None]
    is_same: bool = False
    failure: Record | None = None


class Checker:
    """Runs checks, which cost the budget only what they charge. The runs of a check that passes are not kept."""

    def __init__(self, session: Session, queue: PlanQueue, dispatcher: Dispatcher) -> None:
        self._session, self._queue, self._dispatcher = session, queue, dispatcher
        self._made: list[list[int]] = []

    def check_all(self, ends: Callable[[], Sequence[Sequence[Record]]]) -> bool:
        """Check until nothing behind some results awaits a check. Returns whether any runs were set aside.

        Args:
            ends: Gives the last runs of each of those results, which may be others once runs have been set aside.

        Raises:
            StageError: A check failed because data has gone, or the surroundings change whenever it runs.
        """
        session, was_refuted = self._session, False
        tries: dict[str, int] = defaultdict(int)
        self._dispatcher.compare_workers()
        while session.ledger.traces.doubts:
            waiting = [some for some in ends() if unchecked(some, session.history, session.ledger.traces.doubts)]
            if not waiting or any(self._is_handed_out(some) for some in waiting):
                break
            warn_of_unchecked(session, [end for some in waiting for end in some])
            tries[key := waiting[0][-1].key] += 1
            if tries[key] > _MOST_CHANGES:
                raise StageError(_keeps_changing(session, waiting[0]))
            was_refuted |= not self._check(waiting[0])
        if session.ledger.traces.has_new_doubts:
            store_outline(session)
        return was_refuted

    def _check(self, ends: Sequence[Record]) -> bool:
        """Whether the runs behind one result still hold."""
        session = self._session
        history, doubts, best = session.history, session.ledger.traces.doubts, session.journal.fact("best")
        self._made = []
        try:
            for run, end in unchecked(self._sample(ends), history, doubts):
                if (doubt := doubt_about(run, end, history, doubts)) is None:
                    continue
                made_before = len(self._made)
                marks = self._marks(run, end, doubt)
                if session.history is not history:  # A check has met a change of its own.
                    return False
                if marks is None:
                    set_aside_unchecked(session, run.node, self._forget(keep=self._made[made_before]), best)
                    return False
                self._mark(run, marks)
            for run, end in unchecked(ends, history, doubts) if len(self._sample(ends)) < len(ends) else ():
                self._mark(run, [mark_of(run, end)])
        finally:
            self._forget()
        return True

    def _sample(self, ends: Sequence[Record]) -> Sequence[Record]:
        """The last runs whose checks stand for all of a result's: one draw for each item, and perhaps a few items."""
        history, doubts = self._session.history, self._session.ledger.traces.doubts
        waiting = {end.id: end for _, end in unchecked(ends, history, doubts)}
        latest = list({(end.node, history.item(end)): end for end in waiting.values()}.values())
        found = (doubt_about(run, end, history, doubts) for run, end in unchecked(latest, history, doubts))
        if all(kind in ("library", "package") for doubt in found if doubt for kind, *_ in doubt.before):
            items = list(dict.fromkeys(map(history.item, latest)))[:_ITEMS_FOR_A_LIBRARY]
            return [end for end in latest if history.item(end) in items]
        return latest

    def _marks(self, run: Record, end: Record, doubt: Doubt) -> list[str] | None:
        """Check one run. Returns the marks that it has earned, or None if the change matters."""
        session = self._session
        lineage = session.history.lineage(end)
        goals = [goal for goal in session.snapshot.pipeline.goals if goal.node in lineage]
        before = {goal.name: goal.read(lineage[goal.node].reading) for goal in goals}
        outputs = {name: likeness(session, lineage[name]) for name in self._from(run, lineage)}
        draws: list[_Draw] = []
        verdict = None
        while verdict is None:
            draws.append(self._draw(run, lineage, outputs))
            if (failure := draws[-1].failure) and any(cause.endswith("has gone") for cause in doubt.causes):
                raise StageError(
                    f"{failure.node}() cannot be checked, because {doubt.causes[0]} and it now fails. Every run is "
                    f'kept. Put the data back, or skip the check with study.keep("{run.node}", "{doubt.name}"). '
                    f"Its error:\n\n{failure.error}"
                )
            verdict = _judge(before, draws, self._known_noise(draws[0].values))
        if not verdict:
            return None
        if not draws[-1].is_same:
            return [mark_of(run, end)]
        is_whole_training = run.call.step is not None and run.call.step >= session.history.training(run.call).reached
        return [run.call.training if is_whole_training else run.key]

    def _from(self, run: Record, lineage: Mapping[str, Record]) -> list[str]:
        """A run's node and those after it in a lineage, parents first."""
        return [run.node, *[name for name in self._session.snapshot.pipeline.descendants[run.node] if name in lineage]]

    def _draw(self, run: Record, lineage: Mapping[str, Record], outputs: Mapping[str, set[str]]) -> _Draw:
        """Run a stage again, and then each later one that gets another input."""
        session, given, differing = self._session, dict(lineage), set[str]()
        values: dict[str, float | None] = {}
        loose: dict[str, str | None] = {}
        self._made.append([])
        for name in self._from(run, lineage):
            old = lineage[name]
            if old is not run and differing.isdisjoint(old.call.parents):
                continue
            if old.source == "told":  # Nobody can say what it would have been.
                return _Draw(values, {parent: given[parent].content for parent in differing})
            route = self._rerun(old, given)
            if route.failure is not None:
                return _Draw({}, {}, failure=route.failure)
            given[name] = new = route.records[name]
            goals = [goal for goal in session.snapshot.pipeline.goals if goal.node == name]
            values |= {goal.name: goal.read(new.reading) for goal in goals}
            if outputs[name].isdisjoint(likeness(session, new)):
                differing.add(name)
                has_child = any(name in other.call.parents for other in lineage.values())
                if not has_child and name not in session.snapshot.pipeline.ends:
                    loose[name] = new.content
        return _Draw(values, loose, is_same=run.node not in differing)

    def _rerun(self, run: Record, given: Mapping[str, Record]) -> Route:
        session = self._session
        plan, first_id = self._queue.open(rerun_plan(session, run, given)), session.journal.next_record_id()
        try:
            self._dispatcher.finish(plan)
        finally:
            self._made[-1] += range(first_id, session.journal.next_record_id())
        return self._queue.route(plan)

    def _known_noise(self, names: Mapping[str, object]) -> dict[str, list[float]]:
        """By goal, the squared deviations of the study's repeated draws, one for each degree of freedom."""
        session, made = self._session, {id for ids in self._made for id in ids}
        results = session.observations.measured() if session.snapshot.pipeline.noisy else []
        goals = (goal for goal in session.snapshot.pipeline.goals if goal.name in names)
        return {goal.name: repeated_squares(session.history, goal, results, but=made) for goal in goals}

    def _mark(self, run: Record, marks: list[str]) -> None:
        session, scope = self._session, self._session.ledger.scope(run.node)
        doubts = session.ledger.traces.doubts
        doubts[scope] = replace(doubts[scope], checked=[*doubts[scope].checked, *marks])

    def _forget(self, keep: Sequence[int] = ()) -> set[int]:
        """Take the runs of this check out of the study, except those to `keep`, whose ids it returns."""
        spare, self._made = {id for ids in self._made for id in ids}.difference(keep), []
        forget_runs(self._session, spare)
        return set(keep)

    def _is_handed_out(self, ends: Sequence[Record]) -> bool:
        """Whether a check would have to run a call that is a pending job."""
        runs = (run for end in ends for run in self._session.history.lineage(end).values())
        return any(run.call.training in self._queue.busy for run in runs)


def rerun_plan(session: Session, run: Record, given: Mapping[str, Record], *, is_kept: bool = False) -> Plan:
    """A plan to make a run again, on the `given` runs of its ancestors. It is charged only if it `is_kept`."""
    point = session.observations.point_of(run) or {}
    ancestors = {name: given[name] for name in session.history.lineage(run) if name != run.node}
    reason = Reason("retry" if is_kept else "recheck", run.node)
    return Plan(point, reason, redraw=frozenset([run.node]), given=ancestors, is_charged=is_kept)


def forget_runs(session: Session, ids: Collection[int]) -> None:
    """Take runs that only served a check out of the study, and keep what they taught of the nodes' surroundings."""
    if ids or session.has_learned:
        with session.transaction():
            runs = [run for id in ids if (run := session.history.by_id.get(id)) and run.source != "bill"]
            forget(session.journal, session.history, {run.id for run in runs})
            record_bills(session, [Bill(run.bill, run.call, run.cost) for run in runs if run.bill])
            session.save_learned()
            session.reload()
            session.note_best()
        session.store.sweep(session.history.receipts.values())


def _judge(before: Mapping[str, float | None], draws: list[_Draw], noise: Mapping[str, list[float]]) -> bool | None:
    """Whether fresh draws agree with the values from `before`, or None if it takes another draw to tell."""
    whole = [draw for draw in draws if draw.failure is None]
    if len(draws) - len(whole) > 1:
        return False
    if not whole:
        return None
    verdicts = [_judge_value(before[name], [draw.values.get(name) for draw in whole], noise.get(name, []))
                for name in whole[0].values]  # fmt: skip
    if whole[0].outputs:
        # An output that differs from one draw to the next is noisy, and then differing says nothing.
        verdicts.append(whole[0].outputs != whole[1].outputs if len(whole) > 1 else None)
    if False in verdicts:
        return False
    return None if None in verdicts else True


def _judge_value(before: float | None, values: list[float | None], known: list[float]) -> bool | None:
    numbers = [value for value in values if value is not None]
    if before is None or not numbers:
        return before is None and not numbers
    if any(math.isclose(before, number, rel_tol=_ROUNDING) for number in numbers):
        return True
    if not (pooled := [*known, *squares(numbers)]):
        return None
    error = math.sqrt(fmean(pooled) * (1 + 1 / len(numbers)))
    gap = abs(before - fmean(numbers))
    if gap <= _WITHIN_NOISE * error:
        return True
    is_clear = len(numbers) > 1 and gap > _BEYOND_NOISE * error
    return False if is_clear or len(values) >= _MOST_DRAWS else None


def _keeps_changing(session: Session, ends: Sequence[Record]) -> str:
    run, _ = unchecked(ends, session.history, session.ledger.traces.doubts)[0]
    cause = session.ledger.traces.doubts[session.ledger.scope(run.node)].causes[0]
    return (
        f"{run.node}() cannot be checked, because each time {cause} again. Every run is kept. Give the stage a copy "
        "that stays as it is, or pass the path as flowbo.Versioned(path, version='1')."
    )
