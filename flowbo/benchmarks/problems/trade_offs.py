"""Problems with two objectives or a bound. A score is the share of the problem's box that its results dominate."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from flowbo.benchmarks.problems import learners
from flowbo.benchmarks.problems.pipelines import hartmann_3
from flowbo.benchmarks.problems.problem import Costs, Data, Instance, Problem
from flowbo.benchmarks.problems.tasks import LCBENCH_TASKS, XGBOOST_TASKS
from flowbo.benchmarks.problems.yahpo import LCBENCH, XGBOOST, loss_merit, surrogate
from flowbo.pipeline.nodes import node
from flowbo.pipeline.parameters import Float
from flowbo.pipeline.returns import Output
from flowbo.pipeline.space import Array
from flowbo.runners.checkpoints import checkpoint, resume

_BOTH = {"direction": {"score": "maximize", "score.expense": "minimize"}}
_EPOCHS = np.arange(1, 53)


def features(costs: Costs, *_: object, is_bounded: bool = False) -> Instance:
    """`rbm`, whose classifier keeps a share of the units. The expense is the log of the weights that it needs."""
    plain = learners.boltzmann(costs).pipeline.nodes

    @node(costs[0], plain["machine"].declared.params, version="1")
    def machine(**settings: float) -> Output[Array]:
        return Output(plain["machine"].function(**settings), {"size": round(settings["units"])})

    @node(costs[1], {**plain["score"].declared.params, "share": Float(0.05, 1, log=True)}, version="1")
    def score(machine: Array, share: float, **settings: float) -> Output[float]:
        kept = machine[:, np.argsort(-machine.std(0))[: math.ceil(share * machine.shape[1])]]
        return Output(plain["score"].function(kept, **settings), {"expense": math.log(74 * kept.shape[1])})

    if is_bounded:
        aim = {"direction": "maximize", "constraints": {"machine.size": (None, 24)}}
        return Instance([machine, score], aim=aim, box=[(-0.8, 1.7)])
    return Instance([machine, score], aim=_BOTH, box=[(-0.8, 2.0), (9, 4)])


def serving(costs: Costs, seed: int, _: Data, *, is_bounded: bool = False) -> Instance:
    """Three made-up stages. Each has a size that buys quality with latency, and settings with a best value."""
    centres = np.random.default_rng([seed, 5]).uniform(0.15, 0.85, 3)

    @node(costs[0], dict.fromkeys(("size", "a", "b", "c"), (0, 1)))
    def train(size: float, a: float, b: float, c: float) -> dict[str, Any]:
        return {"quality": size**0.5 + hartmann_3(a, b, c) / 3.86278, "latency": 8 * size**2, "kind": "model"}

    @node(costs[1], dict.fromkeys(("bits", "d"), (0, 1)))
    def compress(train: dict[str, Any], bits: float, d: float) -> dict[str, Any]:
        loss = 0.6 * (1 - bits) ** 3 + 2 * (d - centres[0]) ** 2
        return train | {"quality": train["quality"] - loss, "latency": train["latency"] * (0.3 + 0.7 * bits)}

    @node(costs[2], dict.fromkeys(("beam", "e", "f"), (0, 1)))
    def score(compress: dict[str, Any], beam: float, e: float, f: float) -> Output[float]:
        quality = compress["quality"] + 0.3 * beam**0.5 - 2 * (e - centres[1]) ** 2
        return Output(quality, {"expense": (0.5 + compress["latency"]) * (1 + beam) * (1 + 3 * (f - centres[2]) ** 2)})

    if is_bounded:
        aim = {"direction": "maximize", "constraints": {"score.expense": (None, 2)}}
        return Instance([train, compress, score], aim=aim, box=[(0, 2)])
    return Instance([train, compress, score], aim=_BOTH, box=[(0, 2.3), (12, 0)])


def lcbench(task: str, costs: Costs, data: Data, *, has_steps: bool = False) -> Instance:
    """Accuracy against the log of the time, which is taken to be the same for each epoch."""
    model, fixed = surrogate(LCBENCH, data), {"OpenML_task_id": task, "epoch": _EPOCHS[-1]}

    def curve(**settings: Any) -> Array:
        seconds = model.predict(settings | fixed, is_expense=True).clip(1e-3) * _EPOCHS / _EPOCHS[-1]
        return np.column_stack([model.predict(settings | fixed | {"epoch": _EPOCHS}), np.log(seconds)])

    def whole(**settings: Any) -> Output[float]:
        accuracy, expense = curve(**settings)[-1]
        return Output(accuracy, {"expense": expense})

    def stepped(**settings: Any) -> None:
        for accuracy, expense in curve(**settings)[resume()[0] :].tolist():
            checkpoint(accuracy, {"expense": expense})

    sample = model.sample(2000) | fixed
    expenses = np.log(model.predict(sample, is_expense=True).clip(1e-3))
    (worst, best), (dearest, cheapest) = _box(model.predict(sample), expenses)
    box = [(worst, best), (dearest, cheapest - has_steps * math.log(_EPOCHS[-1]))]
    stage = node(costs[0], model.ranges, name="score", version="1", steps=len(_EPOCHS) if has_steps else None)
    return Instance([stage(stepped if has_steps else whole)], aim=_BOTH, box=box, curve=curve if has_steps else None)


def xgboost(task: str, costs: Costs, data: Data) -> Instance:
    """Minus the log of the loss against the log of the memory."""
    model, fixed = surrogate(XGBOOST, data), {"task_id": task, "trainsize": 1, "repl": 10}

    def both(settings: dict[str, Any]) -> tuple[Array, Array]:
        loss, memory = (model.predict(settings | fixed, is_expense=is_expense) for is_expense in (False, True))
        return loss_merit(loss), np.log(memory.clip(1e-3))

    @node(costs[0], model.ranges, version="1")
    def score(**settings: Any) -> Output[float]:
        merit, expense = both(settings)
        return Output(merit[0], {"expense": expense[0]})

    return Instance([score], aim=_BOTH, box=_box(*both(model.sample(10_000))))


def branin_currin(costs: Costs, *_: object) -> Instance:
    """BoTorch's `ConstrainedBraninCurrin`, with its reference point."""
    import torch
    from botorch.test_functions.multi_objective import ConstrainedBraninCurrin

    function = ConstrainedBraninCurrin()

    @node(costs[0], dict.fromkeys("xy", (0, 1)), version="1")
    def score(x: float, y: float) -> Output[float]:
        point = torch.tensor([[x, y]], dtype=torch.float64)
        first, second = function(point)[0].tolist()
        return Output(-first, {"expense": second, "slack": float(function.evaluate_slack(point)[0, 0])})

    return Instance([score], aim=_BOTH | {"constraints": {"score.slack": (0, None)}}, box=[(-80, 0), (12, 0)])


def _box(merits: Array, expenses: Array) -> list[tuple[float, float]]:
    """From a poor random setting to the best one."""
    return [
        (float(np.quantile(merits, 0.25)), float(merits.max())),
        (float(np.quantile(expenses, 0.95)), float(expenses.min())),
    ]


def _on_tasks(
    build: Callable[..., Instance], tasks: Sequence[str], **options: bool
) -> Callable[[Costs, int, Data], Instance]:
    return lambda costs, seed, data: build(tasks[seed % len(tasks)], costs, data, **options)


PROBLEMS = [
    Problem("front-rbm", features, (24, 1), 750, "fronts"),
    Problem("bound-rbm", partial(features, is_bounded=True), (24, 1), 750, "fronts"),
    Problem("front-serving", serving, (20, 4, 1), 750, "fronts"),
    Problem("bound-serving", partial(serving, is_bounded=True), (20, 4, 1), 750, "fronts"),
    Problem("front-branin", branin_currin, (1,), 30, "fronts"),
    *[
        Problem(f"front-{name}{suffix}", _on_tasks(build, tasks[part], **options), (1,), runs, "fronts")
        for name, build, tasks, runs, options in (
            ("lcbench", lcbench, LCBENCH_TASKS, 30, {}),
            ("lcbench-steps", lcbench, LCBENCH_TASKS, 20, {"has_steps": True}),
            ("xgboost", xgboost, XGBOOST_TASKS, 40, {}),
        )
        for part, suffix in enumerate(("", "-dev"))
    ],
]
