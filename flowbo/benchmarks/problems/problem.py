"""What a benchmark problem is."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from flowbo.pipeline.graph import Node, Pipeline
from flowbo.pipeline.returns import Output
from flowbo.pipeline.space import Space
from flowbo.pipeline.wiring import build_pipeline


class Unavailable(Exception):
    """The problem needs a file that was not given."""


@dataclass(frozen=True)
class Instance:
    """A problem for one seed. Scores are given less `optimum`. `exact` has the nodes without their noise."""

    nodes: list[Callable[..., Any]]
    inputs: Mapping[str, Any] = field(default_factory=dict)
    optimum: float = 0.0
    exact: Instance | None = None

    @cached_property
    def space(self) -> Space:
        return Space(build_pipeline(self.nodes, self.inputs, None))

    @property
    def pipeline(self) -> Pipeline:
        return self.space.pipeline

    def call(
        self, configuration: Mapping[str, Mapping[str, Any]], cache: dict[str, Any] | None = None
    ) -> tuple[float, float]:
        """Call the plain functions. Returns the objective, and the cost of the stages that were not in `cache`."""
        cache = {} if cache is None else cache
        outputs: dict[str, Any] = {}
        cost = 0.0
        for name, node in self.pipeline.nodes.items():
            key = repr(
                [name, *[configuration.get(column.node, {}).get(column.name) for column in self.pipeline.columns(name)]]
            )
            if key not in cache:
                arguments = self._arguments(node, configuration) | {parent: outputs[parent] for parent in node.parents}
                result = node.function(**arguments)
                cache[key] = result.value if isinstance(result, Output) else result
                cost += node.declared_cost(arguments)
            outputs[name] = cache[key]
        return float(outputs[self.pipeline.objective]), cost

    def true_score(self, configuration: Mapping[str, Mapping[str, Any]]) -> float:
        return (self.exact or self).call(configuration)[0] - self.optimum

    def _arguments(self, node: Node, configuration: Mapping[str, Mapping[str, Any]]) -> dict[str, Any]:
        tuned = {
            name: configuration.get(column.node, {}).get(column.name, node.defaults.get(name))
            for name, column in node.tuned.items()
        }
        return tuned | {name: self.inputs[name] for name in node.inputs}


@dataclass(frozen=True)
class Problem:
    """`build` takes the costs, a seed and the FreeSolv file.

    With the paper's protocol, 2d + 1 whole runs are free, and the score is the true objective at the
    recommendation. Otherwise everything is charged, and the score is the best measured value.
    `without_metrics` names the same problem with no metrics reported.
    """

    name: str
    build: Callable[[tuple[float, ...], int, Path | None], Instance]
    costs: tuple[float, ...]
    budget: float
    has_paper_protocol: bool = False
    paper_runs: tuple[float, ...] | None = None
    without_metrics: str | None = None

    def instance(self, seed: int, freesolv: Path | None = None) -> Instance:
        return self.build(self.costs, seed, freesolv)
