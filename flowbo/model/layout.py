"""Which numbers each node gives, and which parameters and numbers its model sees."""

from __future__ import annotations

from dataclasses import dataclass

from flowbo.model.hints import Hints
from flowbo.model.observations import Observations, Signal, goal_signal
from flowbo.pipeline.goals import WHOLE, Goal
from flowbo.pipeline.graph import Column
from flowbo.pipeline.returns import MAX_COMPONENTS


@dataclass(frozen=True)
class NodeLayout:
    """A node with no `values` is opaque. `noisy` lists the nodes whose noise its model cannot see.

    `goals` has the signal of each of its goals, once it has given them.
    """

    values: list[Signal]
    metrics: list[Signal]
    columns: list[Column]
    upstream: list[Signal]
    noisy: frozenset[str]
    is_formula: bool
    goals: dict[Goal, Signal]

    @property
    def signals(self) -> list[Signal]:
        return self.values + self.metrics

    @property
    def is_modelled(self) -> bool:
        return bool(self.signals) and not self.is_formula


def lay_out(observations: Observations, hints: Hints) -> dict[str, NodeLayout]:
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
        # A formula is applied to one design, so it could not give the mean over an Each of its own.
        is_formula = node.declared.known and bool(values) and all(layouts[p].values for p in node.parents)
        is_formula &= set(goals.values()) <= set(values) and pipeline.each not in node.tuned.values()
        names = () if is_formula or name in pipeline.ends else {key for run in runs for key in run.record.metrics}
        metrics = [Signal(name, metric, True) for metric in sorted(names)[:MAX_COMPONENTS]]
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
        )
    return layouts | {WHOLE: NodeLayout([], [], [], [], pipeline.noisy, False, {})}
