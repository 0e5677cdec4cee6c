"""A pipeline as plain data: all that is needed to tell which runs belong to it, and to report on them."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Any

from flowbo.hashing.digests import digest
from flowbo.pipeline.goals import SIGNS, Goal
from flowbo.pipeline.tokens import Token, ValueOf, identity

# The one part of the code of a node that has a `version`.
VERSION_PART = "its version"


@dataclass(frozen=True)
class ParameterOutline:
    """`owner` is the node that declares it. A Choice has `options`, and a number has its range.

    If it tunes a key of a study's input, `input` names that input, and `key` is the dotted key from its root.
    That input lacks the key if it `is_new_key`. `as_data` has its options such as paths as plain data, by `identity`.
    If it is a part of a `Mixture`, `share` is its place among the parts.
    """

    owner: str
    options: list[Token] | None = None
    low: float | None = None
    high: float | None = None
    log: bool = False
    step: float | None = None
    is_each: bool = False
    input: str | None = None
    key: str | None = None
    is_level: bool = False
    share: int | None = None
    is_new_key: bool = False
    as_data: dict[str, object] = field(default_factory=dict)

    def position(self, token: Token) -> float | None:
        """Where a number lies in the range, from 0 to 1."""
        if self.low is None or self.high is None or type(token) not in (int, float) or (self.log and token <= 0):
            return None
        low, high, number = map(math.log if self.log else float, (self.low, self.high, token))
        return (number - low) / (high - low) if high > low else 0.5

    def was_edited(self, token: Token) -> bool:
        """Whether a stored option has been edited since.

        An option that kept its label but not its digest is an edited function, class or file.
        """
        # A string that names code is stored as bare text while that code is as an earlier release left it.
        if type(token) is not dict:
            return type(token) is str and ("literal", repr(token)) in self._traits
        if token.get("literal") == repr(token["label"]) and ("text", token["label"]) in self._traits:
            return True
        return ("digest", token["digest"]) not in self._traits and ("label", token["label"]) in self._traits

    @cached_property
    def _traits(self) -> set[tuple[str, object]]:
        """What today's options are known by. There may be thousands, and every stored run is held against them."""
        fields = (option if type(option) is dict else {"text": option} for option in self.options or ())
        return {pair for some in fields for pair in some.items() if type(pair[1]) is str}

    def __str__(self) -> str:
        if self.options is not None:
            return str([option["label"] if type(option) is dict else option for option in self.options])
        step = f" in steps of {self.step:g}" if self.step else ""
        return f"{self.low:g} to {self.high:g}{step}{' (log)' if self.log else ''}"


@dataclass(frozen=True)
class NodeOutline:
    """`fixed` has the tokens of inputs and defaults, and of what an inactive parameter falls back to.

    `defaults` has what each argument that has a default, and each tuned key, would be if it were not tuned.
    """

    code: str
    parents: list[str]
    tuned: dict[str, ParameterOutline]
    fixed: dict[str, Token]
    noisy: bool
    known: bool
    parts: Mapping[str, str] = field(default_factory=dict)
    libraries: Mapping[str, str] = field(default_factory=dict)
    steps: int | None = None
    final_only: bool = False
    outputs: list[str] = field(default_factory=list)
    is_measured: bool = False
    defaults: dict[str, Token] = field(default_factory=dict)

    @classmethod
    def from_json(cls, data: Mapping[str, Any]) -> NodeOutline:
        tuned = {argument: ParameterOutline(**fields) for argument, fields in data["tuned"].items()}
        return cls(**{**data, "tuned": tuned})


@dataclass(frozen=True)
class Outline:
    nodes: dict[str, NodeOutline]
    goals: tuple[Goal, ...]
    ends: tuple[str, ...]

    @property
    def objectives(self) -> list[Goal]:
        return [goal for goal in self.goals if goal.sign]

    @property
    def sign(self) -> int:
        """What to multiply the first objective by so that more is better."""
        return self.goals[0].sign

    @property
    def is_noisy(self) -> bool:
        return any(node.noisy for node in self.nodes.values())

    @cached_property
    def needed(self) -> set[str]:
        """The nodes that a goal depends on."""
        found = set(self.ends)
        for name, node in reversed(self.nodes.items()):
            found.update(node.parents if name in found else ())
        return found

    @cached_property
    def each(self) -> tuple[str, str] | None:
        """The node that declares the pipeline's Each, and its name."""
        parameters = (pair for node in self.nodes.values() for pair in node.tuned.items())
        return next(((parameter.owner, name) for name, parameter in parameters if parameter.is_each), None)

    @cached_property
    def level(self) -> tuple[str, str] | None:
        """The node that declares the pipeline's Fidelity, and its name."""
        parameters = (pair for node in self.nodes.values() for pair in node.tuned.items())
        return next(((parameter.owner, name) for name, parameter in parameters if parameter.is_level), None)

    @cached_property
    def items(self) -> list[str]:
        """The identities of its items."""
        if self.each is None:
            return []
        parameters = (node.tuned.get(self.each[1]) for node in self.nodes.values())
        return list(map(identity, next(item.options for item in parameters if item and item.is_each) or ()))

    @cached_property
    def items_digest(self) -> str:
        return digest(*sorted(self.items))

    def configuration(self, tokens: Mapping[str, Mapping[str, Token]], value_of: ValueOf) -> dict[str, dict[str, Any]]:
        """As users get it, with one dict for the shares of each mixture."""
        configuration: dict[str, dict[str, Any]] = {}
        for owner, values in tokens.items():
            own, places = configuration.setdefault(owner, {}), self._shares.get(owner, {})
            for name in sorted(values, key=lambda name: places.get(name, -1)):
                if name in places:
                    mixture, _, part = name.rpartition(".")
                    own.setdefault(mixture, {})[part] = values[name]
                else:
                    own[name] = value_of(owner, name, values[name])
        return configuration

    @cached_property
    def _shares(self) -> dict[str, dict[str, int]]:
        found: dict[str, dict[str, int]] = {}
        for name, parameter in (pair for node in self.nodes.values() for pair in node.tuned.items()):
            if parameter.share is not None:
                found.setdefault(parameter.owner, {})[name] = parameter.share
        return found

    def code_digest(self) -> str:
        """Changes with any edit that sets runs aside."""
        return digest(*[call_key(name, node.code, node.fixed, {}) for name, node in self.nodes.items()])

    def is_same(self, other: Outline) -> bool:
        """Whether two outlines are equal, where 1, 1.0 and True are three different inputs."""
        return self is other or (self == other and self.code_digest() == other.code_digest())

    def to_json(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_json(cls, data: Mapping[str, Any]) -> Outline:
        nodes = {name: NodeOutline.from_json(node) for name, node in data["nodes"].items()}
        if "goals" not in data:  # Format 1 had one objective, which was a node.
            name = data["objective"]
            return cls(nodes, (Goal(name, name, None, SIGNS[data["direction"]]),), (name,))
        return cls(nodes, tuple(Goal(**goal) for goal in data["goals"]), tuple(data["ends"]))


def call_key(
    node: str, code: str, arguments: Mapping[str, Token], parents: Mapping[str, str], step: int | None = None
) -> str:
    """The lineage of one call: its code, its arguments by value, the keys of its parents' outputs, and its step."""
    values = [f"{name}={identity(token)}" for name, token in sorted(arguments.items())]
    key = digest(node, code, *values, *[f"{name}<{key}" for name, key in sorted(parents.items())])
    return key if step is None else f"{key}@{step}"
