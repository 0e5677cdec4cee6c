"""Turns decorated functions into a pipeline, or says everything that is wrong with them at once."""

from __future__ import annotations

import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from itertools import islice
from types import ModuleType
from typing import Any

import networkx as nx

from flowbo.errors import FlowboWarning, PipelineError, UsageError, refuse
from flowbo.pipeline.arguments import Resolver
from flowbo.pipeline.bindings import Inputs
from flowbo.pipeline.config_wiring import ConfigWiring
from flowbo.pipeline.declarations import as_mapping, read_parameters, reference_problems, split_mixtures
from flowbo.pipeline.goals import WHOLE, Goal
from flowbo.pipeline.graph import Column, Node, Parameter, Pipeline
from flowbo.pipeline.mixtures import Share
from flowbo.pipeline.nodes import Declaration, declaration_of
from flowbo.pipeline.parameters import Each, StepRange
from flowbo.pipeline.programs import Program
from flowbo.pipeline.result_names import read_goals
from flowbo.pipeline.switches import read_switches, switch_problems, when_problems

MAX_NODES = 200
MAX_PARAMETERS = 500


def build_pipeline(
    functions: Iterable[Callable[..., object]] | ModuleType,
    inputs: Mapping[str, object],
    objective: object = None,
    direction: object = "maximize",
    constraints: object = None,
) -> Pipeline:
    """Check some nodes and return their pipeline. The arguments are those of `Study`. What is odd gets a warning.

    Raises:
        PipelineError: They make no pipeline. The message lists every problem.
        UsageError: `direction` or `constraints` has the wrong form.
    """
    problems: list[str] = []
    declared = _collect(functions, problems)
    given = Inputs(inputs)
    resolver = Resolver(declared, given, problems)
    nodes = {name: resolver.resolve(*pair) for name, pair in declared.items()}
    resolver.check_inputs(nodes)

    graph = _graph(nodes)
    for cycle in islice(nx.simple_cycles(graph), 5):
        way = " -> ".join([*cycle, cycle[0]])
        problems.append(f"The nodes form a cycle: {way}. Remove or rename one of these arguments.")
    goals = read_goals(nodes, objective, direction, constraints, problems)
    needed = {name for goal in goals if goal.node in graph for name in (goal.node, *nx.ancestors(graph, goal.node))}
    order = nx.lexicographical_topological_sort(graph, lambda name: (name not in needed, name))
    ordered = {name: nodes[name] for name in (order if nx.is_directed_acyclic_graph(graph) else nodes)}
    configs = ConfigWiring(ordered, given, resolver.ranges, problems)
    nodes = {name: configs.nodes[name] for name in nodes}
    problems += [problem for node in nodes.values() for problem in reference_problems(node)]
    nodes, ranges = split_mixtures(nodes, resolver.ranges)
    if len(ranges) > MAX_PARAMETERS:
        problems.append(f"The pipeline has {len(ranges)} parameters and shares, and the limit is {MAX_PARAMETERS}.")
    parameters = read_parameters(nodes, ranges, problems)
    refuse(problems + _each_problems(nodes, parameters) + when_problems(nodes, parameters))
    refuse(_level_problems(nodes, parameters))

    configs.doubt_lone_keys({name: nx.ancestors(graph, name) for name in ordered if name in needed})
    late = [
        f"{goal.name!r} is no group of its command's log, so every training runs to its end. To stop poor ones, "
        "read that number in a Python node that takes the command, or use a group of the log."
        for node in nodes.values()
        for goal in _late_goals(node, goals)
    ]
    for message in (*resolver.doubts, *configs.doubts, *late):
        warnings.warn(message, FlowboWarning, stacklevel=3)
    for column, values in ranges.items():
        name = values.mixture if isinstance(values, Share) else column.name
        if place := configs.places.get(Column(column.node, name)):
            key = place.key + column.name.removeprefix(name)
            parameters[column] = replace(parameters[column], place=(place.root, key))
    pipeline = _pipeline(nodes, parameters, given, goals, goals[0].node)
    refuse(switch_problems(pipeline))
    return pipeline


def with_unused_node(pipeline: Pipeline, name: str) -> Pipeline:
    """Return a pipeline that also runs a node which no goal depends on, and that node's ancestors.

    Raises:
        UsageError: The node needs a parameter that was never tuned and has no default.
    """
    nodes = {**pipeline.nodes}
    for unused, node in pipeline.unused.items():
        tuned = {
            argument: column
            for argument, column in node.tuned.items()
            if column in pipeline.parameters or argument not in (*node.defaults, *node.binding.shared_keys)
        }
        nodes[unused] = replace(node, tuned=tuned)
    needed = nx.ancestors(_graph(nodes), name) | {name}
    columns = {column for member in needed for column in nodes[member].tuned.values()}
    if untuned := sorted(columns - pipeline.parameters.keys()):
        raise UsageError(
            f"{name}() needs {untuned[0]}, which was never tuned, because the objective does not depend on it. "
            "Give that argument a default."
        )
    return _pipeline(nodes, pipeline.parameters, pipeline.inputs, pipeline.goals, name)


def _graph(nodes: Mapping[str, Node]) -> nx.DiGraph:
    graph = nx.DiGraph()
    graph.add_nodes_from(nodes)
    graph.add_edges_from((parent, node.name) for node in nodes.values() for parent in node.parents)
    return graph


def _pipeline(
    nodes: Mapping[str, Node],
    parameters: Mapping[Column, Parameter],
    inputs: Inputs,
    goals: tuple[Goal, ...],
    also: str,
) -> Pipeline:
    """Put checked nodes together. The pipeline runs what the goals need, and the node `also` with its ancestors."""
    graph = _graph(nodes)
    inner = {name for goal in goals for name in nx.ancestors(graph, goal.node)}
    ends = tuple(dict.fromkeys(goal.node for goal in goals if goal.node not in inner))
    needed = inner | set(ends)
    if any(isinstance(parameter.range, Each) for parameter in parameters.values()):
        nodes = {name: _final_only(node) for name, node in nodes.items()}
    order = list(nx.lexicographical_topological_sort(graph.subgraph(needed | nx.ancestors(graph, also) | {also})))
    ancestors = {name: nx.ancestors(graph, name) | {name} for name in order}
    parameters = dict(parameters)
    for node in nodes.values():
        if steps := node.declared.steps:
            is_only_goal = len(goals) == 1 and goals[0].node == node.name and not goals[0].is_bounded
            is_early_useful = not is_only_goal and not node.declared.final_only
            parameters[node.step_column] = Parameter(
                StepRange(1, int(steps), is_early_useful, not _late_goals(node, goals)), {}
            )
    switches = read_switches({name: nodes[name] for name in order}, parameters, needed, [goal.node for goal in goals])
    used = {column for name in order for column in nodes[name].columns}
    used |= {controller for switch in switches.values() for controller in switch.conditions}
    used |= {controller for column in used for controller in parameters[column].conditions}
    rank = {name: index for index, name in enumerate(order)}
    columns = sorted(used, key=lambda column: (rank.get(column.node, -1), column))
    lineage = {name: tuple(member for member in order if member in ancestors[name]) for name in order}
    lineage[WHOLE] = (*[name for name in order if name in needed], WHOLE)
    return Pipeline(
        nodes={name: nodes[name] for name in order},
        parameters={column: parameters[column] for column in columns},
        lineage=lineage,
        inputs=inputs,
        goals=goals,
        ends=ends,
        unused={name: node for name, node in nodes.items() if name not in needed},
        switches=switches,
    )


def _late_goals(node: Node, goals: Iterable[Goal]) -> list[Goal]:
    """Return the goals that a program with steps gives only at its end."""
    program = node.function
    if not (isinstance(program, Program) and node.declared.steps):
        return []
    return [goal for goal in goals if goal.node == node.name and not program.prints(goal.key)]


def _final_only(node: Node) -> Node:
    return replace(node, declared=replace(node.declared, final_only=True)) if node.declared.steps else node


def listed_nodes(functions: Any) -> list[Callable[..., Any]]:
    """Return the nodes of a module, or the items of an iterable, up to one more than a pipeline may have."""
    if isinstance(functions, ModuleType):
        functions = {id(item): item for item in vars(functions).values() if declaration_of(item)}.values()
    elif not isinstance(functions, Iterable) or isinstance(functions, str):
        raise PipelineError(f"nodes must be a list of @node functions or a module, not {functions!r}.")
    return list(islice(functions, MAX_NODES + 1))


def _collect(functions: Any, problems: list[str]) -> dict[str, tuple[Callable[..., object], Declaration]]:
    """Return each function with its declaration, by the node's name. What is no node is added to `problems`."""
    found = []
    for function in listed_nodes(functions):
        if (declaration := declaration_of(function)) is None:
            problems.append(f"{getattr(function, '__name__', function)!r} is no node. Put @node above it.")
        elif not isinstance(declaration.name, str) or declaration.name in ("", WHOLE):
            problems.append(f"A node's name must be some text, not {declaration.name!r}.")
        else:
            found.append((function, declaration))
    if len(found) > MAX_NODES:
        raise PipelineError(f"The pipeline has more than {MAX_NODES} nodes, which is the limit. Merge some.")
    count = sum(len(as_mapping(item.params)) for _, item in found)
    if count > MAX_PARAMETERS:
        raise PipelineError(
            f"The pipeline has {count} parameters, and the limit is {MAX_PARAMETERS}. Fix the value of some."
        )
    if not found:
        refuse(problems or ["A study needs at least one function decorated with @node."])
    for name, times in Counter(declaration.name for _, declaration in found).items():
        if times > 1:
            problems.append(f"Duplicate name: {times} nodes are called {name!r}. Use @node(name=...).")
    return {declaration.name: (function, declaration) for function, declaration in found}


def _level_problems(nodes: Mapping[str, Node], parameters: Mapping[Column, Parameter]) -> list[str]:
    columns = [column for column, parameter in parameters.items() if parameter.role == "level"]
    if len(columns) > 1:
        names = " and ".join(map(str, columns))
        return [
            f"A pipeline has one Fidelity, and this has {names}. Declare it once, and let other nodes take it by name."
        ]
    graph = _graph(nodes)
    takers = [node for node in nodes.values() if set(columns) & set(node.tuned.values())]
    varying = {name for node in takers for name in (node.name, *nx.descendants(graph, node.name))}

    def has_level(node: Node, arguments: Iterable[str]) -> bool:
        return any(node.tuned.get(name) in columns or (name in node.parents and name in varying) for name in arguments)

    problems = [
        f"{node.name}() has a where that takes a Fidelity, whose level the search chooses. Leave it out of the where."
        for node in takers
        if has_level(node, node.where_arguments)
    ]
    saves = any(nodes[name].is_measured or has_level(nodes[name], nodes[name].cost_arguments) for name in varying)
    if columns and not saves:
        problems.append(
            f"No cost depends on the Fidelity {columns[0]}, so its rough levels would save nothing. Give a cost like "
            f"cost=lambda {columns[0].name}: ..., or cost=None to have it measured."
        )
    return problems


def _each_problems(nodes: Mapping[str, Node], parameters: Mapping[Column, Parameter]) -> list[str]:
    columns = [column for column, parameter in parameters.items() if isinstance(parameter.range, Each)]
    found = [
        f"{node.name}() has a where that takes {name!r}, but every item of an Each is run. Leave it out of the where."
        for node in nodes.values()
        for name in node.where_arguments
        if node.tuned.get(name) in columns
    ]
    if len(columns) > 1:
        found.append(
            f"A pipeline has one Each, and this has {' and '.join(map(str, columns))}. Declare it once, and let other "
            "nodes take it by name. To cross two, use Each(itertools.product(folds, seeds))."
        )
    return found
