"""What the model made of a study, kept as plain numbers so that a reader needs neither torch nor the user's code."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from flowbo.hashing.digests import digest
from flowbo.history.runs import History
from flowbo.pipeline.outline import Outline
from flowbo.pipeline.tokens import Token


@dataclass(frozen=True)
class Outlook:
    """What the model predicts of the first objective. Quantiles are a 90% interval's ends and the median.

    Attributes:
        version: Changes with the pipeline, its ranges and its goals.
        basis: Changes with any run.
        slices: For each parameter of the best configuration: its node, its name, some values, and their quantiles.
        checks: For some results: the run, the value, and the quantiles that the other results give it.
        noise: The standard deviation of one measurement of the best configuration.
    """

    version: str
    basis: list[float]
    slices: list[tuple[str, str, list[Token], list[list[float]]]]
    checks: list[tuple[int, float, list[float]]]
    noise: float

    @classmethod
    def stored(cls, fact: Mapping[str, Any] | None, outline: Outline) -> Outlook | None:
        return cls(**fact) if fact and fact["version"] == version_of(outline) else None


def version_of(outline: Outline) -> str:
    ranges = [f"{name} {item}" for node in outline.nodes.values() for name, item in node.tuned.items()]
    return digest(outline.code_digest(), repr(outline.goals), *ranges)


def basis_of(history: History) -> list[float]:
    return [len(history.records), max((record.id for record in history.records[-1:]), default=0)]
