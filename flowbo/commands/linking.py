"""Checks a study's commands, and joins them to each other and to its Python nodes."""

from __future__ import annotations

import inspect
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import combinations, product
from types import ModuleType
from typing import Any

import networkx as nx

from flowbo.commands.declaration import Command, Key, Wiring, lies_in, shares_of
from flowbo.commands.documents import SUFFIXES, Unreadable, leaves, read_document, value_at
from flowbo.commands.lines import FLAGS, Flags, Place
from flowbo.commands.project import Project
from flowbo.commands.shell import Unplaceable
from flowbo.commands.stage import CommandStage
from flowbo.errors import refuse, suggestion
from flowbo.pipeline.nodes import declaration_of, node
from flowbo.pipeline.parameters import Choice, as_range
from flowbo.pipeline.wiring import listed_nodes


def linked(nodes: Iterable[Callable[..., Any]] | ModuleType) -> list[Callable[..., Any]]:
    """The nodes, with a stage in the place of each command. Raises PipelineError."""
    functions = listed_nodes(nodes)
    commands = [item for item in functions if isinstance(item, Command)]
    if not commands:
        return functions
    refuse([*(problem for item in commands for problem in _path_problems(item, commands)), *_shared_outs(commands)])
    links = _Links(functions, commands)
    refuse([problem for item in commands for problem in links.problems(item)])
    return [links.stage(item) if isinstance(item, Command) else item for item in functions]


class _Links:
    def __init__(self, functions: list[Callable[..., Any]], commands: list[Command]) -> None:
        self._commands = {item.name: item for item in commands}
        declared = {item.name: (function, item) for function in functions if (item := declaration_of(function))}
        self._params = {name for _, item in declared.values() for name in item.params}
        self._makers = {output: item.name for _, item in declared.values() for output in (*item.outputs, item.name)}
        wholes = {share: name for _, item in declared.values() for share, name in shares_of(item.params).items()}
        self._ranges = {name: values for _, item in declared.values() for name, values in item.params.items()}
        self._keys = {item.name: _tuned_keys(item) for item in commands}
        self._names: dict[str, list[str]] = {}
        self._flags: dict[str, list[str]] = {}
        for command in commands:
            names = list(dict.fromkeys(wholes.get(place.name, place.name) for place in _places_of(command)))
            if FLAGS in names and FLAGS not in (*self._params, *self._makers):
                flags = [name for name in command.params if name not in (*names, *self._keys[command.name])]
                self._flags[command.name], names = flags, [name for name in (*names, *flags) if name != FLAGS]
            self._names[command.name] = names
        self._taken = {name: _arguments(function, item.inputs) for name, (function, item) in declared.items()}
        self._taken |= {item.name: [*self._names[item.name], *_makers_of(item, commands)] for item in commands}
        self._graph = nx.DiGraph()
        self._graph.add_nodes_from(declared)
        for name, taken in self._taken.items():
            self._graph.add_edges_from((self._makers[source], name) for source in taken if source in self._makers)
        self._projects = {item.root: Project(item.root, commands) for item in commands}

    def problems(self, command: Command) -> Iterator[str]:
        label, known = f"The command {command.name!r}", [*self._params, *self._makers]
        for name in (name for name in self._names[command.name] if name not in known):
            remedy = suggestion(name, known) or f" To pass it on as it is, write {{{{{name}}}}} in the line."
            yield f"{label} has {{{name}}}, which is no parameter and no node.{remedy}"
        for name in self._commands.keys() & set(self._names[command.name]) - self._params:
            yield f"{label} has {{{name}}}, which is a command. List its out in deps, and write that path."
        used = {name for taken in self._taken.values() for name in taken}
        used |= {name for values in command.params.values() for name in getattr(values, "when", None) or ()}
        for name in command.params.keys() - used - self._keys[command.name].keys():
            remedy = (
                f"{command.config} has no such key.{_near(command, command.config, name)}" if command.config else ""
            )
            advice = f"Add {{{name}}} or {{flags}} there."
            yield f"{label} tunes {name!r}, which is not in its line or templates. {remedy or advice}"
        yield from (f"{label} {problem}." for problem in dict.fromkeys(self._value_problems(command)))
        for file, key in (item for item in (*command.named, *command.keys.values()) if not _has(command, item)):
            yield f"{label} reads the key {key!r}, and {file} has no such key.{_near(command, file, key)}"

    def _value_problems(self, command: Command) -> Iterator[str]:
        """Try each parameter in its places, at all of its options or at one end of its range."""
        places, flags = _places_of(command), self._flags.get(command.name, [])
        keys = {name for own in self._keys.values() for name in own}
        for name in self._names[command.name]:
            values = as_range(command.params.get(name, self._ranges.get(name)), None)
            if values is None or values.problems():
                continue
            if values.when and name not in (*flags, *keys):
                yield (
                    f"has {{{name}}}, which has no value when its when= does not hold. Write {{flags}} in the line, "
                    "which leaves an inactive parameter out, or remove when="
                )
            try:
                for value in values.options if isinstance(values, Choice) else [values.native(values.low)]:
                    command.line.check({FLAGS: Flags({name: value})} if name in flags else {name: value})
                    for place in (place for place in places if place.name == name):
                        place.text(value)
            except Unplaceable as error:
                yield f"cannot be given {name!r}: {error}"

    def _in_order(self, commands: list[Command]) -> list[Command]:
        """Parents first, so that a later command's file takes the place of an earlier one's."""
        return sorted(commands, key=lambda command: len(nx.ancestors(self._graph, command.name)))

    def stage(self, command: Command) -> Callable[..., Any]:
        own, ancestors = self._keys[command.name], nx.ancestors(self._graph, command.name)
        others = [item for item in self._commands.values() if item.root == command.root and item is not command]
        keys = {
            name: key
            for other in others
            for name, key in self._keys[other.name].items()
            if other.name in ancestors or any(named.holds(key) for named in command.named)
        }
        names = [name for name in self._names[command.name] if name not in command.params]
        shares = {name for name in (*keys, *names) if name in self._params} - command.params.keys()
        # Real scripts also read what earlier commands made, without saying so.
        parents = {item.name: item.written for item in self._in_order(others) if item.name in ancestors}
        later = [item for item in others if item.name in nx.descendants(self._graph, command.name)]
        wiring = Wiring(keys | own, parents, later, self._flags.get(command.name, []))
        stage = CommandStage(command, self._projects[command.root], wiring, sorted(shares))
        sources = {name: name for name in (*parents, *names) if name not in shares}
        return node(params=command.params, name=command.name, inputs=sources, **{"version": "", **command.settings})(
            stage
        )


def _path_problems(command: Command, commands: list[Command]) -> Iterator[str]:
    label, root = f"The command {command.name!r}", command.root
    configs = [*filter(None, [command.config]), *[key.file for key in (*command.named, *command.keys.values())]]
    if not root.is_dir():
        yield f"{label} has the root {root}, which is no folder."
        return
    for path in (*command.deps, *command.written, *command.templates, *configs, *command.optional, command.folder):
        if lies_in(path, os.pardir) or (path == "." and path in command.written):
            yield f"{label} names {path!r}, which is not inside its root {root}. Give a root that holds it."
    outs = [out for other in commands if other.root == root for out in other.written]
    for path in (path for path in command.deps if not any(lies_in(path, out) or lies_in(out, path) for out in outs)):
        if not (root / path).exists():
            yield f"{label} needs {path!r}, which is not in {root} and is no command's out.{suggestion(path, outs)}"
    for path, out in product(command.deps, command.written):
        if lies_in(path, out):
            yield f"{label} has {path!r} as a dep and an out, which is a circle. Write to another file."
    for path in dict.fromkeys([*configs, *command.templates]):
        if not (root / path).is_file() or any(lies_in(path, out) for out in outs):
            yield f"{label} needs {path!r} as a config or template. It must be a file in {root} that no command writes."
        elif path == command.config and not path.lower().endswith(SUFFIXES):
            yield f"{label} has the config {path!r}. Give a YAML, JSON or TOML file, or list it in templates."
        elif path in configs:
            try:
                list(leaves(read_document(root / path)))
            except Unreadable as error:
                yield f"{label} has a config that is of no use. {error}."


def _shared_outs(commands: list[Command]) -> Iterator[str]:
    for first, second in (pair for pair in combinations(commands, 2) if pair[0].root == pair[1].root):
        for one, other in product(first.written, second.written):
            if lies_in(one, other) or lies_in(other, one):
                path = max(one, other, key=len)
                yield f"The commands {first.name!r} and {second.name!r} both write {path!r}. Give each its own out."


def _makers_of(command: Command, commands: list[Command]) -> list[str]:
    others = (other for other in commands if other.root == command.root and other is not command)
    return [
        other.name
        for other in others
        if any(lies_in(dep, out) or lies_in(out, dep) for dep, out in product(command.deps, other.written))
    ]


def _places_of(command: Command) -> list[Place]:
    return [*(command.resume or command.line).places, *command.places_in_templates()]


def _tuned_keys(command: Command) -> dict[str, Key]:
    keys = {name: Key(command.config, name) for name in command.params if command.config}
    return {name: key for name, key in keys.items() if _has(command, key)} | command.keys


def _has(command: Command, key: Key) -> bool:
    try:
        value_at(read_document(command.root / key.file), key.key)
    except KeyError:
        return False
    return True


def _near(command: Command, file: str, key: str) -> str:
    return suggestion(key, [name for name, _ in leaves(read_document(command.root / file))])


def _arguments(function: Callable[..., Any], inputs: object) -> list[str]:
    sources = inputs.values() if isinstance(inputs, Mapping) else ()
    return [*inspect.signature(function).parameters, *[str(source).partition(".")[0] for source in sources]]
