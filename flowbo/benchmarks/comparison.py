"""Statistics over seeds. Two methods are compared only on the seeds that both have, pair by pair."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import NamedTuple, TypeAlias

import numpy as np

from flowbo.benchmarks.results import Attempt

BySeed: TypeAlias = Mapping[int, Attempt]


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
