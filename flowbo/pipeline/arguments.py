"""Resolves each argument of a node to a parameter, a node or one of its outputs, an input, or a default."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping

from flowbo.errors import PipelineError, suggestion
from flowbo.hashing.traversal import Versioned, unversioned
from flowbo.pipeline.bindings import Binding, Feed, Inputs, root_of
from flowbo.pipeline.configs import Config
from flowbo.pipeline.configs.branches import Unset, branch, keys_of
from flowbo.pipeline.declarations import Declared, as_mapping, declaration_problems, read_ranges
from flowbo.pipeline.graph import Column, Node
from flowbo.pipeline.nodes import Declaration
from flowbo.pipeline.programs import Program


class Resolver:
    """Works out where each argument of each node comes from. What is wrong is added to `problems`.

    Attributes:
        ranges: The range of each parameter that a node declares.
        doubts: Warnings about what is valid but odd.
    """

    def __init__(
        self,
        declared: Mapping[str, tuple[Callable[..., object], Declaration]],
        inputs: Inputs,
        problems: list[str],
    ) -> None:
        self._inputs, self._problems = inputs, problems
        self.doubts: list[str] = []
        self.ranges: dict[Column, Declared] = {}
        self._owners: dict[str, list[str]] = {}  # By parameter name, the nodes that declare it.
        self._made = {name: Feed(name) for name in declared}  # The nodes and their named outputs.
        self._sound: set[str] = set()  # The nodes whose declarations have no problem.
        for function, declaration in declared.values():
            found = declaration_problems(function, declaration)
            problems += found
            self.ranges.update(read_ranges(function, declaration, problems))
            for name in as_mapping(declaration.params):
                self._owners.setdefault(name, []).append(declaration.name)
            if not found:
                self._sound.add(declaration.name)
                self._add_outputs(declaration)

    def resolve(self, function: Callable[..., object], declaration: Declaration) -> Node:
        """Return a function as a node.

        An argument takes the first of these that there is: what `params` or `inputs` say, a node or output of its name,
        an input of its name, its own default, or a parameter that one other node declares.
        """
        own, arguments = declaration.name, inspect.signature(function).parameters
        named = {
            name: argument
            for name, argument in arguments.items()
            if argument.kind not in (argument.VAR_POSITIONAL, argument.VAR_KEYWORD)
        }
        tuned = {name: Column(own, name) for name, owners in self._owners.items() if own in owners}
        keys = sorted(name for name in tuned if name not in named and str(name).partition(".")[0] in named)
        sources = declaration.inputs if own in self._sound else {}
        if not any(argument.kind is argument.VAR_KEYWORD for argument in arguments.values()):
            self._refuse_unknown(own, "declares the parameter", [name for name in tuned if name not in keys], named)
            self._refuse_unknown(own, "has inputs for", list(sources), named)
        self._problems += [
            f"{own}() has {name!r} in both its params and its inputs. Remove one." for name in sources if name in tuned
        ]
        feeds = {name: feed for name, source in sources.items() if (feed := self._feed(own, name, source))}
        defaults: dict[str, object] = {}
        if isinstance(function, Program):
            for name in function.shares:
                self._share(own, name, tuned)
            defaults |= function.defaults
        for name, argument in named.items():
            has_default = argument.default is not argument.empty
            made = self._made.get(name)
            if argument.kind is argument.POSITIONAL_ONLY:
                self._problems.append(f"{own}() takes {name!r} by position only. Remove the '/'.")
            if name in tuned or name in sources:
                if has_default and name in tuned:
                    defaults[name] = argument.default
            elif made is not None and not (made.source == own and (has_default or name in self._inputs)):
                feeds[name] = made
            elif name in self._inputs:
                feeds[name] = Feed(name)
            elif has_default:
                defaults[name] = argument.default
                self._doubt_default(own, name, named)
            else:
                self._share(own, name, tuned)
        parents = sorted({feed.source for feed in feeds.values() if self._is_parent(own, feed)})
        inputs = dict.fromkeys(feed.source for feed in feeds.values() if feed.source not in parents)
        binding = Binding(own_keys=tuple(keys)).fed_by(feeds)
        self._problems += [
            f"{own}() takes something from {name!r}, and has a parameter or default of that name too. Give the node "
            "or the input another name."
            for name in sorted({feed.source for feed in binding.feeds.values()} & {*tuned, *defaults})
        ]
        node = Node(function, declaration, tuple(parents), tuned, tuple(inputs), defaults, binding)
        for key in keys:
            self._check_key(node, key, feeds.get(key.partition(".")[0]))
        return node

    def check_inputs(self, nodes: Mapping[str, Node]) -> None:
        """Note a problem for each input of the study that is unused, has a node's name, or is wrapped wrongly."""
        taken = {root_of(name, self._inputs) for node in nodes.values() for name in node.inputs}
        for name in self._inputs:
            if isinstance(self._inputs[name], Versioned) and isinstance(self._inputs[name].value, Config):
                self._problems.append(f"The input {name!r} has a Config inside Versioned. Put Versioned inside it.")
            if name in self._made:
                kind = "an output" if self._made[name].output else "a node"
                self._problems.append(f"{name!r} is ambiguous: it names {kind} and an input. Rename one.")
            elif name not in taken and not any(f"{name!r} has no" in problem for problem in self._problems):
                arguments = [key for node in nodes.values() for key in inspect.signature(node.function).parameters]
                near = suggestion(name, [key for key in arguments if key != name])
                self._problems.append(f"The input {name!r} is unused: no node takes it.{near or ' Remove it.'}")

    def _share(self, own: str, name: str, tuned: dict[str, Column]) -> None:
        """Add to `tuned` the parameter that one other node declares under a name, or else note a problem."""
        owners = self._owners.get(name, [])
        if len(owners) == 1:
            tuned[name] = Column(owners[0], name)
        elif owners:
            self._problems.append(
                f"{own}() takes {name!r}, which is ambiguous: {' and '.join(owners)} each declare it. "
                "Rename one of them."
            )
        else:
            near = suggestion(name, [*self._made, *self._inputs, *self._owners])
            self._problems.append(
                f"{own}() takes {name!r}, which is no node, input or parameter."
                + (near or " Add it to params or inputs, or give it a default.")
            )

    def _is_parent(self, own: str, feed: Feed) -> bool:
        is_own_input = feed.source == own and own in self._inputs
        return self._made.get(feed.source) == Feed(feed.source) and not is_own_input

    def _add_outputs(self, declaration: Declaration) -> None:
        outputs = tuple(declaration.outputs)
        for name in outputs:
            if name in self._made:
                other = f"an output of {self._made[name].source}()" if self._made[name].output else "a node"
                self._problems.append(f"{name!r} names an output of {declaration.name}() and {other}. Rename one.")
            else:
                self._made[name] = Feed(declaration.name, name, outputs)

    def _feed(self, own: str, argument: str, source: str) -> Feed | None:
        """Return the feed for one entry of a node's `inputs=`, or None if its source is unknown."""
        root = root_of(source, {*self._made, *self._inputs})
        if root is None:
            near = suggestion(source.partition(".")[0], [*self._made, *self._inputs])
            self._problems.append(
                f"{own}() takes {argument!r} from {source!r}, which is no node, output or input."
                + (near or " Add it to the study's inputs.")
            )
            return None
        if root in self._made:
            path = source[len(root) :].split(".")[1:]
            if path and (output := self._made.get(path[0])) and output.source == root:
                return output._replace(path=tuple(path[1:]))
            return self._made[root]._replace(path=tuple(path))
        try:
            self._inputs[source]
        except Unset:
            pass  # A tuned key may give it a value.
        except PipelineError as error:
            self._problems.append(f"{own}() takes {argument!r} from {source!r}, but {error}")
        return Feed(source)

    def _check_key(self, node: Node, key: str, feed: Feed | None) -> None:
        """Check that a key which a node tunes exists in an input or a default. One in a parent's output must wait."""
        name, *path = key.split(".")
        if feed is not None and feed.source not in node.inputs:
            return
        try:
            value = unversioned(node.defaults.get(name) if feed is None else self._inputs[feed.source])
            for part in path:
                if value is None or (isinstance(value, Mapping) and part not in keys_of(value)):
                    if near := suggestion(part, keys_of(value or {}), cutoff=0.75):
                        self.doubts.append(f"{node.name}() tunes {key!r}, which adds a key to {name!r}.{near}")
                    return
                value, name = branch(value, [part], name), f"{name}.{part}"
        except Unset:
            pass
        except PipelineError as error:
            self._problems.append(f"{node.name}() tunes {key!r}, but {error}")

    def _refuse_unknown(self, own: str, deed: str, names: list[str], named: Mapping[str, object]) -> None:
        self._problems += [
            f"{own}() {deed} {name!r} but takes no such argument."
            + (suggestion(name, named) or " Add it to the signature.")
            for name in names
            if name not in named
        ]

    def _doubt_default(self, own: str, name: str, named: Mapping[str, object]) -> None:
        """Warn if an argument keeps its default although its name is, or is nearly, that of something it could take."""
        others = [other for other in (*self._made, *self._inputs, *self._owners) if other not in (*named, own)]
        if owners := self._owners.get(name):
            self.doubts.append(
                f"{own}() keeps its default for {name!r}, although {owners[0]}() tunes a parameter of that "
                "name. Remove the default to share it."
            )
        elif near := suggestion(name, others, cutoff=0.8):
            self.doubts.append(f"{own}() keeps its default for {name!r}.{near}")
