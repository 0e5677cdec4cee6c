"""Works out which numbers each node gives, and which parameters and numbers its model sees.

A node's model sees the value of a parent that returns numbers. Of any other parent it sees the inputs instead, and so
on up the graph.
"""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace

from flowbo.model.curves import Curves
from flowbo.model.hints import Hints
from flowbo.model.observations import Observations, Signal, goal_signal
from flowbo.pipeline.goals import WHOLE, Goal
from flowbo.pipeline.graph import Column
from flowbo.pipeline.returns import MAX_COMPONENTS


@dataclass(frozen=True)
class NodeLayout:
    """What the model of one node takes and gives.

    Attributes:
        values: The signals of the value that it returns. A node that has none is *opaque*.
        metrics: Its other signals.
        columns: The columns of a design that its model sees.
        upstream: The signals of earlier nodes that its model sees.
        noisy: The nodes whose noise its model cannot see, which may include itself.
        is_formula: Whether it is a `known` node that can be applied in place of a model.
        goals: The signal of each of its goals, once it has given them.
        curve_parents: The parents whose curves a formula takes.
        constants: The outputs of a formula's parents that only ever have one, such as a table of observations.
        curves: Its own outputs as curves, if a formula takes them.
    """

    values: list[Signal]
    metrics: list[Signal]
    columns: list[Column]
    upstream: list[Signal]
    noisy: frozenset[str]
    is_formula: bool
    goals: dict[Goal, Signal]
    curve_parents: tuple[str, ...] = ()
    constants: Mapping[str, object] = field(default_factory=dict)
    curves: Curves | None = None

    @property
    def signals(self) -> list[Signal]:
        return self.values + self.metrics


def lay_out(observations: Observations, hints: Hints, *, has_curves: bool) -> dict[str, NodeLayout]:
    """Return the layout of each node, parents first, and an empty one for the whole.

    Unless it `has_curves`, a `known` node whose parent returns more than a few numbers counts as an ordinary stage.
    """
    layouts: dict[str, NodeLayout] = {}
    for name in observations.pipeline.nodes:
        layouts[name] = layout = _node_layout(observations, name, layouts, hints, has_curves=has_curves)
        for parent in layout.curve_parents:
            layouts[parent] = replace(layouts[parent], curves=observations.curves(parent))
    return layouts | {WHOLE: NodeLayout([], [], [], [], observations.pipeline.noisy, False, {})}


def gives_curves(observations: Observations) -> bool:
    """Say whether some parent of a `known` node gives curves, without laying out the whole pipeline."""
    parents = {
        parent for node in observations.pipeline.nodes.values() if node.declared.known for parent in node.parents
    }
    opaque = (name for name in parents if observations.is_curve(name))
    return any(map(observations.curves, opaque))


def _node_layout(
    observations: Observations, name: str, earlier: Mapping[str, NodeLayout], hints: Hints, *, has_curves: bool
) -> NodeLayout:
    """Return the layout of one node, given the `earlier` layouts of its ancestors."""
    pipeline, runs = observations.pipeline, observations.successes(name)
    node = pipeline.nodes[name]
    shapes = {run.shape for run in runs}
    values = list(shapes.pop()) if len(shapes) == 1 else []
    if has_curves and _is_short_curve(observations, name):
        values = []
    goals = {}
    for goal in pipeline.goals:
        if goal.node == name and runs:
            goals[goal] = Signal(name, goal.key) if Signal(name, goal.key) in values else goal_signal(goal)

    is_formula = node.declared.known and bool(values) and set(goals.values()) <= set(values)
    is_formula &= not pipeline.is_pooled(name)  # The formula of a mean is not the mean of the formula.
    switched = [pipeline.switches[parent] for parent in node.parents if parent in pipeline.switches]
    is_formula &= not switched
    opaque = [parent for parent in node.parents if not earlier[parent].values]
    curve_parents: tuple[str, ...] = ()
    constants: dict[str, object] = {}
    if is_formula and opaque:
        taken = _taken_whole(observations, name, opaque) if has_curves else None
        is_formula = taken is not None
        curve_parents, constants = taken or ((), {})
    # A formula of numbers is applied to one design, so it could not give the mean over an Each of its own.
    if pipeline.each in node.tuned.values() and not curve_parents:
        is_formula = False

    metrics = []
    if not is_formula and name in pipeline.ends:
        values = [signal for signal in values if signal in goals.values()]
    elif not is_formula:
        keys = {key for run in runs for key in run.record.metrics}
        metrics = [Signal(name, key, True) for key in sorted(keys)[:MAX_COMPONENTS]]
    if not values and any(Signal.of_steps(name) in run.signals for run in runs):
        metrics.append(Signal.of_steps(name))
    metrics += [signal for signal in goals.values() if signal not in values]

    columns, upstream = {*node.columns, *[column for switch in switched for column in switch.conditions]}, []
    noisy = {name} & pipeline.noisy
    tables = [table for signal in (*values, *goals.values()) for table in hints.tables(signal.name)]
    for parent_name, parent in ((parent, earlier[parent]) for parent in node.parents):
        upstream += parent.signals
        # Imported results and hints may lack a numeric parent's value.
        is_seen = (
            bool(parent.values)
            and parent_name not in pipeline.switches
            and all(parent.values[0] in run.signals for run in runs)
            and all(parent.values[0].name in table.hints[0].upstream for table in tables)
        )
        if not is_seen:
            columns.update(parent.columns)
            upstream += parent.upstream
            noisy |= parent.noisy
    return NodeLayout(
        values,
        list(dict.fromkeys(metrics)),
        [column for column in pipeline.parameters if column in columns],
        list(dict.fromkeys(upstream)),
        frozenset(noisy),
        is_formula,
        goals,
        curve_parents,
        constants,
    )


def _is_short_curve(observations: Observations, name: str) -> bool:
    """Say whether a stage's few numbers are a curve that only formulas take. It is modelled as a long one is."""
    nodes = observations.pipeline.nodes
    children = [node for node in nodes.values() if name in node.parents]
    is_for_formulas = bool(children) and all(child.declared.known for child in children)
    return is_for_formulas and not nodes[name].declared.known and observations.is_curve(name)


def _taken_whole(
    observations: Observations, formula: str, parents: list[str]
) -> tuple[tuple[str, ...], dict[str, object]] | None:
    """Sort a formula's opaque parents into those that give curves, and those with one output, which is loaded.

    Returns None if one of them is neither. If that is for good, the user is told.
    """
    pipeline, constants = observations.pipeline, {}
    for name in parents:
        if not pipeline.columns(name) and pipeline.is_exact(name):
            with suppress(LookupError):
                constants[name] = observations.constant(name)
    curve_parents = tuple(name for name in parents if name not in constants)
    lacking = [name for name in curve_parents if observations.curves(name) is None]
    for name in lacking:
        observations.curve_store.warn_if_unusable(formula, name)
    return None if lacking else (curve_parents, constants)
