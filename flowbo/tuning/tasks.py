"""Turns a stage that is ready into a task. For a stepped stage it also reads the steps that it passed on the way."""

from __future__ import annotations

import logging
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from operator import itemgetter

from flowbo.errors import StageError
from flowbo.history.records import Call, Curve, Progress, Receipt, Record
from flowbo.pipeline.goals import Goal, Reading, non_dominated
from flowbo.pipeline.parameters import Choice
from flowbo.runners.protocol import StepOrder, Task
from flowbo.session.state import Session
from flowbo.storage.outputs import LostOutput
from flowbo.tuning.plan_queue import Hold, Ready
from flowbo.validity.handed import Timeline

logger = logging.getLogger(__name__)

MOST_LOSSES = 3
_MOST_LEADING = 64


class TaskMaker:
    """Turns a stage that is ready into a task.

    An output that fails its check is forgotten, so that the plan computes it again.
    """

    def __init__(self, session: Session) -> None:
        self._session = session
        self._losses: Counter[object] = Counter()
        self._failed_resumes: dict[str, list[int]] = defaultdict(list)

    def make(
        self, ready: Ready, follows: Record | None, running: Mapping[str, float], hold: Hold | None
    ) -> Task | None:
        """The task, or None if an output that it needs is lost. `running` has since when each node has been running."""
        session, call = self._session, ready.call
        pipeline = session.snapshot.pipeline
        node = pipeline.nodes[call.node]
        order, is_held = None, hold is not None and hold.record is ready.checkpoint
        if not is_held and self.lacks_a_file(ready, running):
            return None
        try:
            if call.step is not None:
                seconds = session.history.whole_run(follows).seconds if follows else 0.0
                order = step_order(session, ready, is_held=is_held, seconds=seconds)
        except LostOutput as problem:
            assert ready.checkpoint is not None
            session.lose_output(ready.checkpoint, str(problem))
            return None
        if hold is not None and is_held:
            name, destination = session.store.reserve()
            return Task(name, call, {}, {}, destination, steps=order, continues=hold.task)
        values = {name: call.arguments[name] for name in (*call.free, *call.tuned)}
        values |= {name: None for name in call.inactive if name not in (*node.defaults, *node.binding.keys)}
        values |= dict.fromkeys(call.skipped)
        for name in call.tuned:
            if isinstance(pipeline.parameters[node.tuned[name]].range, Choice):
                values[name] = int(ready.plan.point[node.tuned[name]])
        parents = {}
        for name, id in call.parents.items():
            receipt = session.history.receipts[session.history.by_id[id].key]
            try:
                if receipt.name:
                    parents[name] = session.store.locate(receipt)
                else:
                    values[name] = receipt.number
            except LostOutput as problem:
                self.lose(ready, name, str(problem))
                return None
        name, destination = session.store.reserve()
        # Looking at the objects that a run leaves behind is worth it at first, and later only beside a long stage.
        runs, seconds = session.history.by_node[call.node], session.snapshot.fingerprinter.seconds[call.node]
        reports_states = len(runs) < 2 or runs[-1].seconds > 100 * seconds
        surroundings = session.ledger.surroundings_name(call.node)
        return Task(name, call, values, parents, destination, reports_states, order, surroundings=surroundings)

    def lacks_a_file(self, ready: Ready, running: Mapping[str, float], used: Iterable[str] = ()) -> bool:
        """If an ancestor's file was overwritten since, drop the outputs from there down, so that it runs again."""
        history = self._session.history
        if (found := self._session.ledger.handed.overwritten(ready.call, Timeline(history, running), used)) is None:
            return False
        maker, file = found
        parents = [history.by_id[id] for id in ready.call.parents.values()]
        below = {
            run.key
            for parent in parents
            for run in history.lineage(parent).values()
            if maker.node in history.lineage(run)
        }
        problem = f"goes with {file}, which another run may have overwritten (run_folder() keeps files safe)"
        self._session.lose_output(maker, problem)
        self._session.drop_outputs(sorted(below & history.receipts.keys()))
        self._count_loss(ready, maker.node, problem)
        return True

    def give_up_checkpoint(self, ready: Ready, cause: str) -> None:
        """Note that a stage could not go on from its checkpoint, so that the plan starts the training again."""
        if ready.checkpoint is not None:
            self._failed_resumes[ready.call.node].append(ready.call.done)
            logger.warning(
                "%s starts again, since it could not go on from step %d: %s", ready.call.node, ready.call.done, cause
            )
            self._session.drop_outputs([ready.checkpoint.key])

    def may_resume(self, call: Call) -> bool:
        """Whether to count on resuming at a call's step. Not if that has twice failed there or later."""
        return sum(step >= (call.step or 0) for step in self._failed_resumes[call.node]) < 2

    def lose(self, ready: Ready, parent: str, problem: str) -> None:
        """Note that a parent's output failed its check, so that the plan computes it again."""
        self._session.lose_output(self._session.history.by_id[ready.call.parents[parent]], problem)
        self._count_loss(ready, parent, problem)

    def _count_loss(self, ready: Ready, parent: str, problem: str) -> None:
        self._losses[ready.plan.id, parent] += 1
        if self._losses[ready.plan.id, parent] >= MOST_LOSSES:
            raise StageError(
                f"The output of {parent}() {problem}, even when it has just been computed. Write files to "
                "flowbo.run_folder()."
            )


def step_order(session: Session, ready: Ready, *, is_held: bool, seconds: float) -> StepOrder:
    """Tell a stepped stage where to go on from, and how far. Raises LostOutput if its checkpoint is damaged."""
    call, checkpoint, outline = ready.call, ready.checkpoint, session.snapshot.outline
    best = None
    if call.node == outline.goals[0].node and not outline.nodes[call.node].final_only:
        best = outline.sign * front[0].value if (front := session.front()) else -float("inf")
    reading, place = Reading(), None
    if checkpoint is not None and not is_held:
        reading, receipt = checkpoint.reading, session.history.receipts[checkpoint.key]
        place = session.store.locate(receipt) if receipt.name else None
    return StepOrder(call.done, call.step or 0, reading, place, best, seconds)


def note_passed_steps(
    session: Session, call: Call, progress: Progress, plan: int | None, ending: Reading | None
) -> None:
    """Give a record of their own to the steps that the search or the best may need.

    Those are the rungs, the best steps, and the last before a failure. `ending` is None after a failure.
    """
    outline, curve = session.snapshot.outline, progress.curve
    if call.node not in session.snapshot.pipeline.steps:
        return
    given = {step: numbers for step, numbers in enumerate(curve.numbers, call.done + 1) if numbers is not None}
    wanted = set(session.snapshot.pipeline.steps[call.node].rungs)
    if given and ending is None:
        wanted.add(max(given))
    if given and progress.is_plain and call.node in outline.ends:
        wanted.update(
            call.done + 1 + index for index in _leading(curve, session.snapshot.pipeline.expected(call.node).goals)
        )
    for step in sorted(step for step in wanted if 0 <= step - call.done - 1 < len(curve)):
        reading, passed = curve[step - call.done - 1], call.between(step, step)
        is_own = ending is not None and step == call.step and (not progress.is_end or reading.numbers == ending.numbers)
        is_known = not outline.nodes[call.node].noisy and session.history.head(passed.key) is not None
        if not is_own and not is_known and (reading.numbers is not None or reading.metrics):
            note_step(session, passed, reading, plan, is_kept=progress.is_plain)


def _leading(curve: Curve, goals: tuple[Goal, ...]) -> list[int]:
    """The positions of the steps within the bounds that no other dominates, or an even spread of those."""
    columns = [curve.column(goal.key) for goal in goals]
    points = {
        index: tuple(goal.sign * value for goal, value in zip(goals, values, strict=True) if goal.sign)
        for index, values in enumerate(zip(*columns, strict=True))
        if all(isinstance(value, float) and not goal.excess(value) for goal, value in zip(goals, values, strict=True))
    }
    # Of equal steps the first will do.
    firsts = {point: index for index, point in reversed(points.items())}
    if len(next(iter(firsts), ())) < 2:
        return [firsts[max(firsts)]] if firsts else []
    distinct = list(firsts)
    distinct = [
        *distinct[:: 1 + len(distinct) // (8 * _MOST_LEADING)],
        *[max(distinct, key=itemgetter(axis)) for axis in range(len(distinct[0]))],
    ]
    front = [firsts[distinct[index]] for index in non_dominated(distinct)]
    return [*front[:: 1 + len(front) // _MOST_LEADING], front[-1]]


def note_step(session: Session, call: Call, reading: Reading, plan: int | None, *, is_kept: bool) -> Record:
    """Record one step that has been paid for. If it `is_kept`, its numbers are its output."""
    numbers, receipt = reading.numbers, None
    if is_kept and isinstance(numbers, float):
        receipt = Receipt(content=repr(numbers), number=numbers)
    elif is_kept:
        receipt = session.store.put(numbers, {})
    return session.record(Record(call=call, source="step", plan=plan).with_reading(reading), receipt)
