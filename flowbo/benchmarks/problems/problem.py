"""What a benchmark problem is."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, Literal, TypeAlias

from flowbo.pipeline.graph import Node, Pipeline
from flowbo.pipeline.returns import Output
from flowbo.pipeline.space import Array, Space
from flowbo.pipeline.wiring import build_pipeline

Costs: TypeAlias = tuple[float, ...]
Group: TypeAlias = Literal[
    "one-stage",
    "steps",
    "cuts",
    "noise",
    "changes",
    "calibration",
    "levels",
    "timed",
    "folds",
    "searches",
    "fronts",
    "outside",
    "pipelines",
    "paper",
]


class Unavailable(Exception):
    """The problem needs a file or a package that is not there."""


@dataclass(frozen=True)
class Data:
    """The user's folder of data files, and the FreeSolv table if it lies elsewhere."""

    folder: Path | None = None
    freesolv: Path | None = None

    def file(self, name: str, source: str) -> Path:
        if self.folder is None or not (self.folder / name).is_file():
            raise Unavailable(f"it needs {name} in the folder given with --data. Get it from {source}.")
        return self.folder / name


@dataclass(frozen=True)
class Search:
    """What a user would hand to `RandomizedSearchCV`."""

    estimator: Any
    distributions: Mapping[str, Any]
    rows: Any
    labels: Any
    scoring: str
    cv: Any
    resource: str | None = None


@dataclass(frozen=True)
class Instance:
    """A problem for one seed.

    `exact` has the nodes without their noise. `curve` takes the parameters of a problem's only node, and gives
    its value after each step, if it has steps. `aim` has the study's direction, objective and constraints.
    With a trade-off, `box` has each objective's worst and best value, within which the hypervolume is taken.
    `earlier` is a version that has been tuned already, and `with_defaults` has the nodes with the user's defaults.
    A calibration has `residuals`, as a function on the unit cube. A `table` has settings and their curves.
    """

    nodes: list[Callable[..., Any]]
    inputs: Mapping[str, Any] = field(default_factory=dict)
    optimum: float = 0.0
    unit: float = 1.0
    exact: Instance | None = None
    curve: Callable[..., Array] | None = None
    aim: Mapping[str, Any] = field(default_factory=lambda: {"direction": "maximize"})
    box: Sequence[tuple[float, float]] = ()
    search: Search | None = None
    residuals: Callable[[Array], Array] | None = None
    table: tuple[Array, Array] | None = None
    earlier: Instance | None = None
    with_defaults: list[Callable[..., Any]] | None = None

    @cached_property
    def space(self) -> Space:
        return Space(build_pipeline(self.nodes, self.inputs, **self.aim))

    @property
    def pipeline(self) -> Pipeline:
        return self.space.pipeline

    def call(
        self, configuration: Mapping[str, Mapping[str, Any]], cache: dict[str, Any] | None = None
    ) -> tuple[float, float]:
        """Call the plain functions. Returns the objective or NaN, and the cost of the stages not in `cache`."""
        if self.curve is not None:
            objective = self.pipeline.nodes[self.pipeline.objective]
            return float(self.curve(**configuration[objective.name]).max()), objective.declared_cost({})
        cache = {} if cache is None else cache
        outputs: dict[str, Any] = {}
        cost = 0.0
        for name, node in self.pipeline.nodes.items():
            key = repr(
                [name, *[configuration.get(column.node, {}).get(column.name) for column in self.pipeline.columns(name)]]
            )
            if key not in cache:
                arguments = self._arguments(node, configuration) | {parent: outputs[parent] for parent in node.parents}
                cost += node.declared_cost(arguments)
                try:
                    result = node.function(**node.binding.arguments(arguments))
                except ArithmeticError:
                    return math.nan, cost
                cache[key] = result.value if isinstance(result, Output) else result
            outputs[name] = cache[key]
        return float(outputs[self.pipeline.objective]), cost

    def score(self, value: float) -> float:
        """How far a value lies above `optimum`, in `unit`s. Where the optimum is known, that is minus the regret."""
        return (value - self.optimum) / self.unit

    def true_score(self, configuration: Mapping[str, Mapping[str, Any]]) -> float:
        return self.score((self.exact or self).call(configuration)[0])

    def _arguments(self, node: Node, configuration: Mapping[str, Mapping[str, Any]]) -> dict[str, Any]:
        tuned = {
            name: configuration.get(column.node, {}).get(column.name, node.defaults.get(name))
            for name, column in node.tuned.items()
        }
        return tuned | {name: self.inputs[name] for name in node.inputs}


@dataclass(frozen=True)
class Problem:
    """`build` takes the costs, a seed and the data. A problem with several tasks picks one by the seed.

    With the paper's protocol, 2d + 1 whole runs are free, and the score is the true objective at the
    recommendation. Otherwise everything is charged, and the score is the best measured value.
    `plain_twin` names the same problem without its metrics or steps.
    """

    name: str
    build: Callable[[Costs, int, Data], Instance]
    costs: Costs
    budget: float
    group: Group = "pipelines"
    paper_runs: tuple[float, ...] | None = None
    plain_twin: str | None = None

    @property
    def has_paper_protocol(self) -> bool:
        return self.group == "paper"

    def instance(self, seed: int, data: Data | None = None) -> Instance:
        return self.build(self.costs, seed, data or Data())
