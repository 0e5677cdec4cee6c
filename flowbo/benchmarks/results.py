"""One method's result on one seed of one problem, as it is kept on disk."""

from __future__ import annotations

import json
import math
import os
from dataclasses import asdict, dataclass, field
from pathlib import Path


@dataclass(frozen=True)
class Attempt:
    """`curve` has the score after each cost. `steps` counts stage runs for flowbo, and trials for Optuna."""

    curve: list[tuple[float, float]]
    steps: int
    cpu_seconds: float
    wall_seconds: float
    runs: dict[str, int] = field(default_factory=dict)
    median_decision_seconds: float | None = None
    failures: int = 0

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
