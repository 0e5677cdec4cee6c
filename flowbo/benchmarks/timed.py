"""Problems whose budget is elapsed time, so that every tuner pays for its own decisions and bookkeeping."""

from __future__ import annotations

import math
import time
from collections import Counter
from typing import Any, cast

import numpy as np

from flowbo.benchmarks.peers import PEERS, optuna_study, suggest
from flowbo.benchmarks.problems import Instance, Problem
from flowbo.benchmarks.results import Attempt
from flowbo.model.isolation import load_libraries
from flowbo.pipeline.returns import Output
from flowbo.pipeline.space.configurations import to_configuration
from flowbo.runners.checkpoints import Paused, StepTaker
from flowbo.runners.running import running
from flowbo.study.live import Study


class _Clock:
    """`curve` has the best score after each number of seconds."""

    def __init__(self, problem: Problem, instance: Instance) -> None:
        # A process's first seed would otherwise pay for imports that the others get free.
        load_libraries()
        space = instance.space
        _call(
            instance,
            to_configuration(space, space.point(space.from_unit(np.full((1, space.size), 0.5))[0])),
            _Reporter(None),
        )
        self._budget, self._began, self._cpu = problem.budget, time.perf_counter(), time.process_time()
        self.curve: list[tuple[float, float]] = []

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._began

    def note(self, score: float) -> None:
        if self.seconds <= self._budget and score > (self.curve[-1][1] if self.curve else -math.inf):
            self.curve.append((self.seconds, score))

    def result(self, steps: int, **details: Any) -> Attempt:
        return Attempt(self.curve, steps, time.process_time() - self._cpu, self.seconds, **details)


class _Reporter(StepTaker):
    """Gives an Optuna trial the metric of each step, and ends the stage when the pruner says so."""

    def __init__(self, trial: Any) -> None:
        self._trial, self._step, self.steps, self.can_resume = trial, 0, 0, False
        self.last: Any = None

    def resume(self) -> tuple[int, None]:
        return 0, None

    def total(self) -> int:
        return self.steps

    def conclude(self, output: Output[Any], *, is_step: bool) -> None:
        self.last = output.value

    def checkpoint(self, output: Output[Any], save: object, is_final: bool) -> None:
        self.last, self._step = output.value, self._step + 1
        if self._trial is None:
            raise Paused
        self._trial.report(next(iter(output.metrics.values())), self._step)
        if self._trial.should_prune():
            raise Paused


def run_timed(problem: Problem, instance: Instance, method: str, seed: int) -> Attempt:
    if method in PEERS:
        return _run_optuna(problem, instance, method, seed)
    clock = _Clock(problem, instance)
    study = Study(instance.nodes, direction="maximize", inputs=instance.inputs, seed=seed)
    objective = instance.pipeline.objective
    study.optimize(
        problem.budget,
        timeout=problem.budget,
        callbacks=[
            lambda _, run: clock.note(run.value) if run.node == objective and isinstance(run.value, float) else None
        ],
        progress=False,
    )
    counts, seconds = Counter(run.node for run in study.runs), [decision.seconds for decision in study.decisions]
    runs = {name: counts[name] for name in instance.pipeline.nodes}
    return clock.result(len(study.runs), runs=runs, median_decision_seconds=float(np.median(seconds)))


def _run_optuna(problem: Problem, instance: Instance, method: str, seed: int) -> Attempt:
    study, clock = optuna_study(PEERS[method], seed), _Clock(problem, instance)
    from optuna.trial import TrialState

    while clock.seconds < problem.budget:
        trial = study.ask()
        if math.isnan(value := _call(instance, suggest(trial, instance, on_grid=False), _Reporter(trial))):
            study.tell(trial, state=TrialState.PRUNED)
        else:
            study.tell(trial, value)
            clock.note(value)
    return clock.result(len(study.trials))


def _call(instance: Instance, configuration: dict[str, dict[str, Any]], reporter: _Reporter) -> float:
    """The objective from the plain functions, or NaN if the trial was pruned."""
    outputs: dict[str, Any] = {}
    for name, node in instance.pipeline.nodes.items():
        reporter.steps = node.declared.steps or 0
        try:
            with running(cast(Any, reporter)):
                output = node.function(**configuration[name], **{parent: outputs[parent] for parent in node.parents})
        except Paused:
            return math.nan
        outputs[name] = reporter.last if node.declared.steps else output
    return float(outputs[instance.pipeline.objective])
