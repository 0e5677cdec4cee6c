"""A pipeline with its code and inputs fingerprinted as they are now."""

from __future__ import annotations

import os
from collections.abc import Mapping
from pathlib import Path

from flowbo.fingerprints.digests import digest
from flowbo.fingerprints.fingerprinter import CodeFingerprint, Fingerprinter
from flowbo.fingerprints.values import Unfingerprintable, Versioned
from flowbo.pipeline.configurations import to_number
from flowbo.pipeline.graph import Column, Node, Pipeline, Point
from flowbo.pipeline.outline import NodeOutline, Outline, ParameterOutline
from flowbo.pipeline.parameters import Choice
from flowbo.pipeline.space import Space
from flowbo.pipeline.tokens import Token, identity, is_plain, readable, to_token
from flowbo.pipeline.wiring import refuse


class Snapshot:
    """Links live values to their tokens. Raises PipelineError if something cannot be fingerprinted."""

    def __init__(self, space: Space, direction: str) -> None:
        self.space = space
        self.pipeline: Pipeline = space.pipeline
        self.fingerprinter = Fingerprinter(node.function for node in self.pipeline.nodes.values())
        self.unseen: dict[str, tuple[str, ...]] = {}
        self._problems: list[str] = []
        self._inputs: dict[str, Token] = {}
        self._options: dict[Column, list[Token]] = {}
        nodes = {name: self._outline(node) for name, node in self.pipeline.nodes.items()}
        refuse(list(dict.fromkeys(self._problems)))
        self.outline = Outline(nodes, self.pipeline.objective, direction)
        self._positions = {
            column: {identity(token): index for index, token in enumerate(tokens)}
            for column, tokens in self._options.items()
        }

    def token(self, column: Column, number: float) -> Token:
        if column in self._options:
            return self._options[column][int(number)]
        return self.space.axes[self.space.index[column]].native(number)

    def number(self, column: Column, token: Token) -> float | None:
        """A token's entry in a design, even outside today's range. None if it has no place on that axis."""
        if column in self._positions:
            return self._positions[column].get(identity(token))
        return float(token) if type(token) in (int, float) and abs(token) < 1e300 else None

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

    def classes(self, name: str) -> list[type]:
        """The user's classes that a node may meet in its arguments or put in its output."""
        functions = [self.pipeline.nodes[member].function for member in self.pipeline.lineage[name]]
        return list(dict.fromkeys(kind for item in functions for kind in self.fingerprinter.classes(item)))

    def _outline(self, node: Node) -> NodeOutline:
        version = node.declared.version
        code = CodeFingerprint(digest("version", version or ""), {"its version": version or ""}, {}, ())
        tuned, fixed = {}, {name: self._input(name, node) for name in node.inputs}
        try:
            if version is None:
                code = self.fingerprinter.code(node.function)
            for name, default in node.defaults.items():
                if version is None or is_plain(default):
                    fixed[name] = self._setting(default, node)
            tuned = {name: self._parameter(column, node) for name, column in sorted(node.tuned.items())}
        except Unfingerprintable as error:
            self._problems.append(f"{node.name}() uses {error}. Give it a version: @node(version='1').")
        fixed |= {
            name: None for name, column in node.tuned.items() if name not in fixed and self._is_conditional(column)
        }
        fixed = {
            name: token for name, token in fixed.items() if name not in tuned or self._is_conditional(node.tuned[name])
        }
        if code.unseen:
            self.unseen[node.name] = code.unseen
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
        )

    def _is_conditional(self, column: Column) -> bool:
        return bool(self.pipeline.parameters[column].conditions)

    def _parameter(self, column: Column, node: Node) -> ParameterOutline:
        values = self.pipeline.parameters[column].range
        if not isinstance(values, Choice):
            step = None if values.step is None else float(values.step)
            return ParameterOutline(column.node, None, float(values.low), float(values.high), bool(values.log), step)
        if column not in self._options:
            tokens = self._options[column] = [self._option(option, node) for option in values.options]
            if len(set(map(identity, tokens))) < len(tokens):
                self._problems.append(f"{column} lists the same option twice. Remove the duplicate.")
        return ParameterOutline(column.node, self._options[column])

    def _option(self, option: object, node: Node) -> Token:
        if isinstance(option, Path) and option.exists():
            content = self.fingerprinter.input(option, node.function)
            return to_token(option, digest(self.fingerprinter.setting(option, node.function), content))
        return option if is_plain(option) else self._setting(option, node)

    def _setting(self, value: object, node: Node) -> Token:
        # An absolute path is hashed, because the hash leaves out where the project folder is.
        if is_plain(value) and not (isinstance(value, str) and os.path.isabs(value)):
            return value
        return to_token(value, self.fingerprinter.setting(value, node.function))

    def _input(self, name: str, node: Node) -> Token:
        if name not in self._inputs:
            value = self.pipeline.inputs[name]
            try:
                is_short = is_plain(value) and not (isinstance(value, str) and len(value) > 200)
                label = f"version {value.version}" if isinstance(value, Versioned) else type(value).__name__
                self._inputs[name] = (
                    value if is_short else {"digest": self.fingerprinter.input(value, node.function), "label": label}
                )
            except Unfingerprintable as error:
                self._inputs[name] = None
                self._problems.append(
                    f"The input {name!r} cannot be fingerprinted, because it holds {error}. Give it a version "
                    f"that you change when it does: inputs={{{name!r}: flowbo.Versioned(value, version='1')}}."
                )
        return self._inputs[name]
