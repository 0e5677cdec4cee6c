"""A pipeline with its code and inputs fingerprinted as they are now."""

from __future__ import annotations

import os
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from flowbo.errors import refuse
from flowbo.hashing.details import tree_of
from flowbo.hashing.digests import digest, marked, unmarked
from flowbo.hashing.fingerprinter import CodeFingerprint, Fingerprinter
from flowbo.hashing.memory import Memory
from flowbo.hashing.traversal import Unfingerprintable, Versioned, unversioned
from flowbo.pipeline.configs.branches import branch, lacks
from flowbo.pipeline.graph import Column, Node, Pipeline, Point
from flowbo.pipeline.masks import Masks, newly_followed
from flowbo.pipeline.mixtures import Share
from flowbo.pipeline.outline import VERSION_PART, NodeOutline, Outline, ParameterOutline
from flowbo.pipeline.parameters import Choice, Float
from flowbo.pipeline.programs import Program, python_code
from flowbo.pipeline.space import MEAN_ITEM, Space
from flowbo.pipeline.space.axes import StepAxis
from flowbo.pipeline.space.configurations import to_number
from flowbo.pipeline.tokens import EVERY_ITEM, Token, as_data, identity, is_literal, readable, to_token


class Snapshot:
    """Links live values to their tokens. Raises PipelineError if something cannot be fingerprinted."""

    def __init__(self, space: Space, memory: Memory | None = None, passing: Mapping[str, str] | None = None) -> None:
        self.space = space
        self.pipeline: Pipeline = space.pipeline
        self.fingerprinter = Fingerprinter(python_code(self.pipeline), memory or Memory(), passing or {})
        self.unseen: dict[str, tuple[str, ...]] = {}
        self._problems: list[str] = []
        self._options: dict[Column, list[Token]] = {}
        nodes = {name: self._outline(node) for name, node in self.pipeline.nodes.items()}
        refuse(list(dict.fromkeys(self._problems)))
        self.outline = Outline(nodes, self.pipeline.goals, self.pipeline.ends)
        self._positions = {
            column: {identity(token): index for index, token in enumerate(tokens)}
            for column, tokens in self._options.items()
        }

    def token(self, column: Column, number: float) -> Token:
        if column in self._options:
            return EVERY_ITEM if number == MEAN_ITEM else self._options[column][int(number)]
        return self.space.axes[self.space.index[column]].native(number)

    def number(self, column: Column, token: Token) -> float | None:
        """A token's entry in a design, even outside today's range. None if it has no place on that axis."""
        if column in self._positions:
            return MEAN_ITEM if token == EVERY_ITEM else self._positions[column].get(identity(token))
        return float(token) if type(token) in (int, float) and abs(token) < 1e300 else None

    def options(self, column: Column) -> list[Token]:
        """The tokens of a parameter's options, of which a number has none."""
        return self._options.get(column, [])

    def value(self, owner: str, name: str, token: Token) -> object:
        """The option itself while it is still one, and otherwise what the token shows."""
        column = Column(owner, name)
        index = self._positions[column].get(identity(token)) if column in self._positions else None
        return readable(token) if index is None else self.space.axes[self.space.index[column]].native(index)

    def to_tokens(self, point: Point) -> dict[str, dict[str, Token]]:
        tokens: dict[str, dict[str, Token]] = {}
        for column in self.space.columns:
            if column in point:
                tokens.setdefault(column.node, {})[column.name] = self.token(column, point[column])
        return tokens

    def from_tokens(self, tokens: Mapping[str, Mapping[str, Token]]) -> dict[Column, float]:
        """The values that today's parameters can still take."""
        point = {}
        for column, axis in zip(self.space.columns, self.space.axes, strict=True):
            if column.name in tokens.get(column.node, ()):
                number = self.number(column, tokens[column.node][column.name])
                if number is not None and (axis.is_choice or to_number(axis, number) == number):
                    point[column] = number
        return point

    def default_point(self) -> dict[Column, float]:
        """The user's own values for the parameters that have one within their range."""
        tokens: dict[str, dict[str, Token]] = {}
        for node in self.outline.nodes.values():
            for name in node.tuned.keys() & node.defaults.keys():
                tokens.setdefault(node.tuned[name].owner, {}).setdefault(name, node.defaults[name])
        return self.from_tokens(tokens)

    def classes(self, name: str) -> list[type]:
        """The user's classes that a node may meet in its arguments or put in its output."""
        members = self.pipeline.lineage[name]
        return list(dict.fromkeys(kind for member in members for kind in self.fingerprinter.classes(member)))

    def projects(self) -> dict[str, str]:
        """By node, the folder that moves with its code. The first objective's comes first, and programs' come last."""
        nodes, goal = self.pipeline.nodes, self.pipeline.goals[0].node
        functions: dict[str, object] = {name: node.function for name, node in nodes.items()}
        roots = {name: function.root for name, function in functions.items() if isinstance(function, Program)}
        return {name: self.fingerprinter.projects[name] for name in (goal, *nodes) if name not in roots} | roots

    def behind_versions(self, name: str) -> list[str]:
        """What a node's `version` and its `Versioned` paths stand for here. Other projects may use those too."""
        function, fingerprinter = self.pipeline.nodes[name].function, self.fingerprinter
        if self.pipeline.nodes[name].declared.version is None:
            return fingerprinter.versioned(name)
        if isinstance(function, Program):
            return function.behind_version()
        return [fingerprinter.code_behind_version(name), *fingerprinter.versioned(name)]

    def set_code(self, name: str, code: str) -> None:
        """Give a node the fingerprint of the version that fits today's surroundings."""
        nodes = {**self.outline.nodes, name: replace(self.outline.nodes[name], code=code)}
        self.outline = replace(self.outline, nodes=nodes)

    def set_traits(self, noisy: Collection[str], final_only: frozenset[str]) -> None:
        """Take in what runs have shown of some nodes. One that is declared to have no noise stays so."""
        pipeline, found = self.pipeline, self.pipeline.found
        found.noisy = frozenset(name for name in noisy if pipeline.nodes[name].declared.noisy is None)
        found.final_only = final_only
        for name, index in self.space.step_index.items():
            self.space.axes[index] = StepAxis(pipeline.steps[name], is_final_only=name in final_only)
        nodes = {
            name: replace(node, noisy=name in pipeline.noisy, final_only=bool(pipeline.is_final_only(name)))
            for name, node in self.outline.nodes.items()
        }
        if nodes != self.outline.nodes:
            self.outline = replace(self.outline, nodes=nodes)

    def inherit(self, other: Snapshot) -> None:
        """Give the nodes that another snapshot has too the fingerprints that they have there."""
        self.outline = replace(self.outline, nodes={**self.outline.nodes, **other.outline.nodes})

    def details(self, name: str) -> dict[str, Any]:
        """By label: the digests of each function's statements, and of the parts of each value and argument."""
        node, inside = self.outline.nodes[name], self.fingerprinter.context.inside
        roots = {argument: unmarked(token["digest"]) for argument, token in node.fixed.items() if type(token) is dict}
        trees = {label: tree_of(root, inside) for label, root in {**node.parts, **roots}.items() if root in inside}
        sources = self.fingerprinter.sources(name)
        return trees | {label: [short for _, short in source.statements] for label, source in sources.items()}

    def _outline(self, node: Node) -> NodeOutline:
        version = node.declared.version
        code = CodeFingerprint(marked(digest("version", version or "")), {VERSION_PART: version or ""}, {}, ())
        tuned, fixed = {}, {name: self._input(name, node) for name in node.inputs}
        try:
            if version is None:
                code = self.fingerprinter.code(node.name)
            for name, default in node.defaults.items():
                if version is None or is_literal(default):
                    fixed[name] = self._setting(default, node)
                else:
                    self.fingerprinter.note_name(default, node.name)
            tuned = {name: self._parameter(column, node) for name, column in sorted(node.tuned.items())}
        except Unfingerprintable as error:
            self._problems.append(f"{node.name}() uses {error}. Give it a version: @node(version='1').")
        defaults = {name: fixed[name] for name in node.defaults if name in fixed} | self._untuned(node, tuned)
        fixed |= {
            name: None for name, column in node.tuned.items() if name not in fixed and self._is_conditional(column)
        }
        fixed = {
            name: token for name, token in fixed.items() if name not in tuned or self._is_conditional(node.tuned[name])
        }
        if code.unseen:
            self.unseen[node.name] = code.unseen
        if isinstance(node.function, Program):
            for label, part in node.function.fingerprint().items():
                code = _with_part(code, label, digest(label, part))
        if node.binding.feeds:
            code = _with_part(code, "its inputs=", digest(str(node.binding)))
        if node.binding.mixtures:
            code = _with_part(code, "the parts of its mixtures", digest(ascii(sorted(node.binding.mixtures.items()))))
        for key in newly_followed(self.pipeline, node):
            label = f"the tuned {key!r} in interpolations, where earlier runs had the config's own value"
            code = _with_part(code, label, digest("interpolated", key))
        declared = node.declared
        return NodeOutline(
            code.digest,
            list(node.parents),
            tuned,
            fixed,
            bool(declared.noisy),
            bool(declared.known),
            code.parts,
            code.libraries,
            int(declared.steps) if declared.steps else None,
            bool(declared.final_only),
            list(declared.outputs),
            node.is_measured,
            defaults,
        )

    def _untuned(self, node: Node, tuned: Mapping[str, ParameterOutline]) -> dict[str, Token]:
        """The tokens of the values that the user's own code gives to a node's parameters."""
        tokens = {}
        for name in tuned:
            column, (argument, *path) = node.tuned[name], name.split(".")
            axis, place = self.space.axes[self.space.index[column]], self.pipeline.parameters[column].place
            with suppress(Exception):  # It has none.
                value = self.pipeline.inputs[".".join(place)] if place else branch(node.defaults[argument], path, "")
                value = unversioned(value)
                if (number := to_number(axis, value)) is not None:
                    tokens[name] = self.token(column, number)
                elif is_literal(value):
                    tokens[name] = float(value) if type(value) is int and isinstance(axis.range, Float) else value
        return tokens

    def _is_conditional(self, column: Column) -> bool:
        return bool(self.pipeline.parameters[column].conditions)

    def _parameter(self, column: Column, node: Node) -> ParameterOutline:
        parameter = self.pipeline.parameters[column]
        values, (source, key) = parameter.range, parameter.place or (None, None)
        if isinstance(owner := self.pipeline.nodes.get(column.node, node).function, Program):
            whole = values.mixture if isinstance(values, Share) else column.name
            key = owner.overrides[whole] + column.name.removeprefix(whole) if whole in owner.overrides else None
        outline = ParameterOutline(
            column.node, input=source, key=key, share=values.place if isinstance(values, Share) else None
        )
        if source is not None:
            outline = replace(outline, is_new_key=lacks(unversioned(self.pipeline.inputs[source]), str(key).split(".")))
        if not isinstance(values, Choice):
            step = None if values.step is None else float(values.step)
            return replace(outline, low=float(values.low), high=float(values.high), log=bool(values.log), step=step)
        if column not in self._options:
            tokens = self._options[column] = [self._option(option, node) for option in values.options]
            if len(set(map(identity, tokens))) < len(tokens):
                self._problems.append(f"{column} lists the same option twice. Remove the duplicate.")
        for token, option in zip(self._options[column], values.options, strict=True) if key else ():
            with suppress(TypeError):
                outline.as_data.update({} if is_literal(option) else {identity(token): as_data(option)})
        role = parameter.role
        return replace(outline, options=self._options[column], is_each=role == "item", is_level=role == "level")

    def _option(self, option: object, node: Node) -> Token:
        if isinstance(option, Path) and option.exists():
            parts = self.fingerprinter.setting(option, node.name), self.fingerprinter.content(option, node.name)
            return to_token(option, marked(digest(*parts)))
        return self._literal(option, node) if is_literal(option) else self._setting(option, node)

    def _literal(self, value: object, node: Node) -> Token:
        """A plain value is its own token, unless it is a string that names code of the user's."""
        self.fingerprinter.note_name(value, node.name)
        if stamp := self.fingerprinter.stamp(value, node.name):
            return {"digest": marked(digest(str(value), stamp)), "label": value, "literal": repr(value)}
        return value

    def _setting(self, value: object, node: Node) -> Token:
        self.fingerprinter.note_name(value, node.name)
        # An absolute path is hashed, because the hash leaves out where the project folder is.
        if is_literal(value) and not (isinstance(value, str) and os.path.isabs(value)):
            return self._literal(value, node)
        return to_token(value, self.fingerprinter.setting(value, node.name))

    def _input(self, name: str, node: Node) -> Token:
        masks = Masks(self.pipeline, node, name)
        value = masks.counted()
        label = f"version {value.version}" if isinstance(value, Versioned) else type(value).__name__
        try:
            if is_literal(value) and not (isinstance(value, str) and len(value) > 200):
                return self._literal(value, node)
            earlier = masks.earlier() if self.fingerprinter.context.memory.is_inherited else None
            return {"digest": self.fingerprinter.input(masks.name, value, node.name, earlier), "label": label}
        except Unfingerprintable as error:
            self._problems.append(
                f"The input {name!r} cannot be fingerprinted, because it holds {error}. Give it a version "
                f"that you change when it does: inputs={{{name!r}: flowbo.Versioned(value, version='1')}}."
            )
            return None


def _with_part(code: CodeFingerprint, label: str, part: str) -> CodeFingerprint:
    return replace(code, digest=marked(digest(code.digest, part)), parts={**code.parts, label: part})
