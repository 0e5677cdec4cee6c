"""What format 1 called the code and the values of a live pipeline."""

from __future__ import annotations

import contextlib
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from pathlib import Path

from flowbo.hashing.digests import digest
from flowbo.legacy.format1_digests import Format1Fingerprinter
from flowbo.pipeline.graph import Node
from flowbo.pipeline.parameters import Choice
from flowbo.pipeline.snapshot import Snapshot
from flowbo.pipeline.tokens import Token

_MOST_PASSES = 4


@dataclass
class Aliases:
    """Today's code by node and old digest, and today's token by node, argument and old digest."""

    codes: dict[tuple[str, str], str] = field(default_factory=dict)
    tokens: dict[tuple[str, str, str], Token] = field(default_factory=dict)

    def code(self, node: str, code: str) -> str:
        return self.codes.get((node, code), code)

    def token(self, node: str, argument: str, token: Token) -> Token:
        return self.tokens.get((node, argument, token["digest"]), token) if type(token) is dict else token


def format1_aliases(snapshot: Snapshot) -> Aliases:
    """Right only under the minor version of Python that made the study."""
    aliases = Aliases()
    for _ in _passes(snapshot, aliases):
        pass
    return aliases


def format1_content(snapshot: Snapshot, output: object, earlier: Collection[str]) -> str | None:
    """The one of the `earlier` digests that format 1 would have given an output, if any."""
    contents = (fingerprinter.content(output) for fingerprinter in _passes(snapshot, Aliases()))
    return next((content for content in contents if content in earlier), None)


def _passes(snapshot: Snapshot, aliases: Aliases) -> Iterator[Format1Fingerprinter]:
    """Fingerprints the pipeline as often as that gives new digests, and yields before each time."""
    nodes = snapshot.pipeline.nodes
    fingerprinter = Format1Fingerprinter(node.function for node in nodes.values())
    for _ in range(_MOST_PASSES):
        yield fingerprinter
        inputs: dict[str, str] = {}
        for name, node in nodes.items():
            # What format 1 could not hash, it never ran.
            with contextlib.suppress(Exception):
                version = node.declared.version
                old = fingerprinter.code(node.function) if version is None else digest("version", version)
                aliases.codes[name, old] = snapshot.outline.nodes[name].code
            for argument, old, token in _tokens(snapshot, node, fingerprinter, inputs):
                aliases.tokens[name, argument, old] = token
        if not fingerprinter.note_side_effects():
            return


def _tokens(
    snapshot: Snapshot, node: Node, fingerprinter: Format1Fingerprinter, inputs: dict[str, str]
) -> Iterator[tuple[str, str, Token]]:
    outline, function = snapshot.outline.nodes[node.name], node.function
    values = [(name, snapshot.pipeline.inputs[name], outline.fixed[name], "input") for name in node.inputs]
    values += [(name, value, outline.fixed.get(name), "default") for name, value in node.defaults.items()]
    for name, column in node.tuned.items():
        if isinstance(choice := snapshot.pipeline.parameters[column].range, Choice):
            options = zip(choice.options, outline.tuned[name].options or (), strict=True)
            values += [(name, option, token, "option") for option, token in options]
    for name, value, token, kind in values:
        if type(token) is dict:
            with contextlib.suppress(Exception):
                if kind == "input":
                    old = inputs[name] = inputs.get(name) or fingerprinter.input(value, function)
                else:
                    old = fingerprinter.setting(value, function)
                if kind == "option" and isinstance(value, Path) and value.exists():
                    old = digest(old, fingerprinter.input(value, function))
                yield name, old, token
