"""Which numbers each node gives, and which parameters and numbers its model sees."""

from __future__ import annotations

from dataclasses import dataclass

from flowbo.model.curves import CurveStore
from flowbo.model.hints import Hints
from flowbo.model.observations import Observations, Signal, goal_signal
from flowbo.pipeline.goals import WHOLE, Goal
from flowbo.pipeline.graph import Column
from flowbo.pipeline.returns import MAX_COMPONENTS


@dataclass(frozen=True)
class NodeLayout:
    """A node with no `values` is opaque. `noisy` lists the nodes whose noise its model cannot see.

    `goals` has the signal of each of its goals, once it has given them. A formula takes the whole outputs of the
    parents in `curves`, which are modelled, and in `constants`, which never change.
    """

    values: list[Signal]
    metrics: list[Signal]
    columns: list[Column]
    upstream: list[Signal]
    noisy: frozenset[str]
    is_formula: bool
    goals: dict[Goal, Signal]
    curves: tuple[str, ...] = ()
    constants: tuple[str, ...] = ()

    @property
    def signals(self) -> list[Signal]:
        return self.values + self.metrics

    @property
    def is_modelled(self) -> bool:
        return bool(self.signals) and not self.is_formula


def lay_out(observations: Observations, hints: Hints, *, has_curves: bool) -> dict[str, NodeLayout]:
    """A child sees a numeric parent's value. Of any other parent it sees the inputs instead, recursively."""
    pipeline = observations.pipeline
    layouts: dict[str, NodeLayout] = {}
    for name, node in pipeline.nodes.items():
        runs = observations.successes(name)
        shapes = {run.shape for run in runs}
        values = list(shapes.pop()) if len(shapes) == 1 else []
        own = [goal for goal in pipeline.goals if goal.node == name and runs]
        goals = {
            goal: Signal(name, goal.key) if Signal(name, goal.key) in values else goal_signal(goal) for goal in own
        }
        whole = [parent for parent in node.parents if not layouts[parent].values]
        is_formula = node.declared.known and bool(values) and set(goals.values()) <= set(values)
        if is_formula and whole:
            is_formula = has_curves and _can_take(observations.curves, name, whole)
        constants = tuple(filter(observations.curves.is_constant, whole)) if is_formula else ()
        curves = tuple(parent for parent in whole if is_formula and parent not in constants)
        # A formula of numbers is applied to one design, so it could not give the mean over an Each of its own.
        is_formula &= bool(curves) or pipeline.each not in node.tuned.values()
        names = () if is_formula or name in pipeline.ends else {key for run in runs for key in run.record.metrics}
        metrics = [Signal(name, metric, True) for metric in sorted(names)[:MAX_COMPONENTS]]
        if not values and any(Signal.of_steps(name) in run.signals for run in runs):
            metrics.append(Signal.of_steps(name))
        if name in pipeline.ends and not is_formula:
            values = [signal for signal in values if signal in goals.values()]

        columns, upstream = set(node.columns), []
        noisy: set[str] = set()
        tables = [table for signal in (*values, *goals.values()) for table in hints.tables(name, signal.name)]
        for parent in node.parents:
            layout = layouts[parent]
            upstream += layout.signals
            # Imported results and hints may lack a numeric parent's value.
            is_seen = bool(layout.values) and all(layout.values[0] in run.signals for run in runs)
            if not is_seen or any(layout.values[0].name not in table.hints[0].upstream for table in tables):
                columns.update(layout.columns)
                upstream += layout.upstream
                noisy |= layout.noisy
        layouts[name] = NodeLayout(
            values,
            list(dict.fromkeys([*metrics, *[signal for signal in goals.values() if signal not in values]])),
            [column for column in pipeline.parameters if column in columns],
            list(dict.fromkeys(upstream)),
            frozenset(noisy | {name} if node.declared.noisy else noisy),
            is_formula,
            goals,
            curves,
            constants,
        )
    return layouts | {WHOLE: NodeLayout([], [], [], [], pipeline.noisy, False, {})}


def _can_take(store: CurveStore, name: str, parents: list[str]) -> bool:
    """Whether a formula can be given the whole outputs of these parents. If it never will, the user is told."""
    problems = [
        found for parent in parents if not store.is_constant(parent) and isinstance(found := store.of(parent), str)
    ]
    store.warn(name, next(filter(None, problems), ""))
    return not problems
