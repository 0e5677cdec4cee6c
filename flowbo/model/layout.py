"""Which numbers each node gives, and which parameters and numbers its model sees."""

from __future__ import annotations

from dataclasses import dataclass

from flowbo.model.observations import Observations, Signal, value_signals
from flowbo.pipeline.graph import Column
from flowbo.pipeline.returns import MAX_COMPONENTS


@dataclass(frozen=True)
class NodeLayout:
    """A node with no `values` is opaque. `noisy` lists the nodes whose noise its model cannot see."""

    values: list[Signal]
    metrics: list[Signal]
    columns: list[Column]
    upstream: list[Signal]
    noisy: frozenset[str]
    is_formula: bool

    @property
    def signals(self) -> list[Signal]:
        return self.values + self.metrics

    @property
    def is_modelled(self) -> bool:
        return bool(self.signals) and not self.is_formula


def lay_out(observations: Observations) -> dict[str, NodeLayout]:
    """A child sees a numeric parent's value. Of any other parent it sees the inputs instead, recursively."""
    pipeline = observations.pipeline
    layouts: dict[str, NodeLayout] = {}
    for name, node in pipeline.nodes.items():
        runs = observations.successes(name)
        shapes = {tuple(value_signals(name, run.record.numbers)) for run in runs}
        values = list(shapes.pop()) if len(shapes) == 1 else []
        metrics = sorted({metric for run in runs for metric in run.record.metrics})[:MAX_COMPONENTS]
        is_formula = node.declared.known and bool(values) and all(layouts[p].values for p in node.parents)

        columns, upstream = set(node.columns), []
        noisy: set[str] = set()
        for parent in node.parents:
            layout = layouts[parent]
            upstream += layout.signals
            # Imported results may lack a numeric parent's value.
            if not layout.values or any(layout.values[0] not in run.signals for run in runs):
                columns.update(layout.columns)
                upstream += layout.upstream
                noisy |= layout.noisy
        layouts[name] = NodeLayout(
            values,
            [] if is_formula or name == pipeline.objective else [Signal(name, metric, True) for metric in metrics],
            [column for column in pipeline.parameters if column in columns],
            list(dict.fromkeys(upstream)),
            frozenset(noisy | {name} if node.declared.noisy else noisy),
            is_formula,
        )
    return layouts
