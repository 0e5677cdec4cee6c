"""Reads `@node(when=...)`: which nodes run only for some values of another node's parameter."""

from __future__ import annotations

from collections.abc import Collection, Mapping

import networkx as nx

from flowbo.errors import suggestion
from flowbo.pipeline.declarations import as_mapping, wanted_entries
from flowbo.pipeline.graph import Column, Node, Parameter, Pipeline, Switch
from flowbo.pipeline.parameters import Choice, Int


def read_switches(
    nodes: Mapping[str, Node], parameters: Mapping[Column, Parameter], needed: Collection[str], ends: Collection[str]
) -> dict[str, Switch]:
    """Return the switch of each node that does not always run. `nodes` are in running order and have been checked.

    The `needed` nodes are those that a goal depends on, and those in `ends` have a goal themselves.
    """
    switches: dict[str, Switch] = {}
    for name, node in reversed(list(nodes.items())):
        children = tuple(child for child in needed if name in nodes[child].parents)
        if name in ends or not all(child in switches for child in children):
            children = ()
        if (conditions := _conditions(node, parameters, [])) or children:
            switches[name] = Switch(conditions, tuple(sorted(children)))
    return switches


def when_problems(nodes: Mapping[str, Node], parameters: Mapping[Column, Parameter]) -> list[str]:
    """Return what is wrong with each node's `when` in itself."""
    problems: list[str] = []
    for node in nodes.values():
        _conditions(node, parameters, problems)
    return problems


def switch_problems(pipeline: Pipeline) -> list[str]:
    """Return why it could not always be told which nodes run, or why a result could be lacking."""
    problems = []
    for name, switch in pipeline.switches.items():
        if any(goal.node == name for goal in pipeline.goals):
            problems.append(f"{name}() gives an objective or a bound, so it must always run. Remove its when=.")
        ends = [end for end in pipeline.ends if name in pipeline.lineage[end]]
        problems += [
            f"{name}() runs only for some values of {column}, which {end}() does not depend on. Let {end}() or a "
            f"node before it take {column.name!r}."
            for column in switch.conditions
            for end in ends
            if column not in pipeline.columns(end)
        ]
    for column in filter(None, (pipeline.each, pipeline.level)):
        if pipeline.takers_if_switched(column):
            problems.append(f"Only nodes with a when= take {column}. Let a node that always runs take it too.")
    if not problems and not nx.is_directed_acyclic_graph(graph := nx.DiGraph(pipeline.activations)):
        column = next(part for part, _ in nx.find_cycle(graph) if isinstance(part, Column))
        problems.append(
            f"{column} decides whether the only nodes that take it are run. Let a node that always runs take it."
        )
    return problems


def _conditions(
    node: Node, parameters: Mapping[Column, Parameter], problems: list[str]
) -> dict[Column, frozenset[int]]:
    conditions = {}
    for name, wanted in as_mapping(node.declared.when).items():
        meant = [column for column in parameters if name in (column.name, str(column))]
        label = f"{node.name}()"
        if len(meant) > 1:
            problems.append(f"The when of {label} names {name!r}, which could be {' or '.join(map(str, meant))}.")
        elif not meant:
            near = suggestion(str(name), [column.name for column in parameters])
            problems.append(f"The when of {label} names {name!r}, which is no parameter.{near}")
        elif (item := parameters[meant[0]]).role != "setting" or not isinstance(item.range, Choice | Int):
            problems.append(f"{label} depends on {name!r}, which must be a Choice or an Int.")
        else:
            conditions[meant[0]] = wanted_entries(label, name, item.range, wanted, problems)
    return conditions
