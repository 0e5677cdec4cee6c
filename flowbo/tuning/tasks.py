"""Turns a stage that is ready into a task, once all that it needs has been checked."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping

from flowbo.errors import StageError
from flowbo.history.records import Record
from flowbo.pipeline.parameters import Choice
from flowbo.runners.protocol import Task
from flowbo.session.state import Session
from flowbo.storage.outputs import LostOutput
from flowbo.tuning.plan_queue import Hold, Ready
from flowbo.tuning.steps import step_order
from flowbo.validity.handed import Timeline

MOST_LOSSES = 3


class TaskMaker:
    """Turns a stage that is ready into a task.

    An output that fails its check is forgotten, so that the plan computes it again.
    """

    def __init__(self, session: Session) -> None:
        self._session = session
        self._losses: Counter[object] = Counter()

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
            return Task(name, call.node, {}, {}, destination, steps=order, continues=hold.task)
        values = {name: call.arguments[name] for name in (*call.free, *call.tuned)}
        values |= {name: None for name in call.inactive if name not in (*node.defaults, *node.binding.keys)}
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
        return Task(name, call.node, values, parents, destination, reports_states, order, surroundings=surroundings)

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
