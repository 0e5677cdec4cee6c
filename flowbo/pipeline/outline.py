"""A pipeline as plain data: all that is needed to tell which runs belong to it, and to report on them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

from flowbo.fingerprints.digests import digest
from flowbo.pipeline.tokens import Token, identity


@dataclass(frozen=True)
class ParameterOutline:
    """`owner` is the node that declares it. A Choice has `options`, and a number has the other fields."""

    owner: str
    options: list[Token] | None = None
    low: float | None = None
    high: float | None = None
    log: bool = False
    step: float | None = None

    def __str__(self) -> str:
        if self.options is not None:
            return str([option["label"] if type(option) is dict else option for option in self.options])
        step = f" in steps of {self.step:g}" if self.step else ""
        return f"{self.low:g} to {self.high:g}{step}{' (log)' if self.log else ''}"


@dataclass(frozen=True)
class NodeOutline:
    """`fixed` has the tokens of inputs and defaults, and of what an inactive parameter falls back to."""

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

    @classmethod
    def from_json(cls, data: Mapping[str, Any]) -> NodeOutline:
        tuned = {argument: ParameterOutline(**fields) for argument, fields in data["tuned"].items()}
        return cls(**{**data, "tuned": tuned})


@dataclass(frozen=True)
class Outline:
    nodes: dict[str, NodeOutline]
    objective: str
    direction: str

    @property
    def sign(self) -> int:
        """What to multiply the objective by so that more is better."""
        return 1 if self.direction == "maximize" else -1

    def code_digest(self) -> str:
        """Changes with any edit that sets runs aside."""
        return digest(*[call_key(name, node.code, node.fixed, {}) for name, node in self.nodes.items()])

    def to_json(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_json(cls, data: Mapping[str, Any]) -> Outline:
        nodes = {name: NodeOutline.from_json(node) for name, node in data["nodes"].items()}
        return cls(nodes, data["objective"], data["direction"])


def call_key(
    node: str, code: str, arguments: Mapping[str, Token], parents: Mapping[str, str], step: int | None = None
) -> str:
    """The lineage of one call: its code, its arguments by value, the keys of its parents' outputs, and its step."""
    values = [f"{name}={identity(token)}" for name, token in sorted(arguments.items())]
    key = digest(node, code, *values, *[f"{name}<{key}" for name, key in sorted(parents.items())])
    return key if step is None else f"{key}@{step}"
