"""The result of one method on one seed of one problem, and statistics over seeds.

Two methods are compared only on the seeds that both have, pair by pair.
"""

from __future__ import annotations

import json
import math
import os
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np

BySeed: TypeAlias = Mapping[int, "Attempt"]


@dataclass(frozen=True)
class Attempt:
    """`curve` has the score after each cost. `steps` counts stage runs for flowbo, and trials for Optuna.

    Under noise, `honesty` has the "flattery" of the best value, its "std", and whether `compare` "held" the true lead.
    """

    curve: list[tuple[float, float]]
    steps: int
    cpu_seconds: float
    wall_seconds: float
    runs: dict[str, int] = field(default_factory=dict)
    median_decision_seconds: float | None = None
    failures: int = 0
    honesty: dict[str, float] = field(default_factory=dict)

    def score_at(self, cost: float) -> float:
        return next((score for spent, score in self.curve[::-1] if spent <= cost * (1 + 1e-9)), math.nan)

    def save(self, file: Path) -> None:
        file.parent.mkdir(parents=True, exist_ok=True)
        file.with_suffix(".part").write_text(json.dumps(asdict(self)))
        os.replace(file.with_suffix(".part"), file)


def result_file(folder: Path, problem: str, method: str, seed: int) -> Path:
    return folder / problem / method / f"{seed}.json"


def read_results(folder: Path, problem: str, method: str) -> dict[int, Attempt]:
    """By seed, in order."""
    files = sorted(result_file(folder, problem, method, 0).parent.glob("*.json"), key=lambda file: int(file.stem))
    return {int(file.stem): Attempt(**json.loads(file.read_text())) for file in files}


class Estimate(NamedTuple):
    mean: float
    error: float

    @classmethod
    def of(cls, sample: Iterable[float]) -> Estimate:
        values = np.array(list(sample), float)
        error = values.std(ddof=1) / math.sqrt(len(values)) if len(values) > 1 else 0
        return cls(float(values.mean()), float(error))

    def __str__(self) -> str:
        places = 2 if abs(self.mean) >= 10 or self.error >= 0.1 else 3
        return f"{self.mean:z.{places}f} ± {self.error:.{places}f}"


def score(results: BySeed, cost: float) -> Estimate:
    return Estimate.of(result.score_at(cost) for result in results.values())


def lead(ours: BySeed, theirs: BySeed, cost: float) -> Estimate:
    return Estimate.of(ours[seed].score_at(cost) - theirs[seed].score_at(cost) for seed in ours.keys() & theirs.keys())


def average(estimates: list[Estimate]) -> Estimate:
    """Of independent estimates, each with the same weight."""
    means, errors = zip(*estimates, strict=True)
    return Estimate(sum(means) / len(means), math.hypot(*errors) / len(errors))


def strongest(ours: BySeed, rivals: Mapping[str, BySeed], cost: float) -> str | None:
    """The rival over which our lead is least."""
    leads = {name: lead(ours, theirs, cost).mean for name, theirs in rivals.items() if ours.keys() & theirs.keys()}
    return min((name for name in leads if not math.isnan(leads[name])), key=leads.__getitem__, default=None)


def share_to_match(ours: BySeed, theirs: BySeed, budget: float) -> float:
    """The share of the budget at which our mean first reaches their final mean, or infinity."""
    seeds = ours.keys() & theirs.keys()
    goal, paired = score({seed: theirs[seed] for seed in seeds}, budget).mean, {seed: ours[seed] for seed in seeds}
    return next((share for share in np.linspace(0, 1, 101) if score(paired, share * budget).mean >= goal), math.inf)
