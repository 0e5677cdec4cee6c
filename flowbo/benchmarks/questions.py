"""Races flowbo against Optuna on pipelines of language models, for a budget in dollars."""

from __future__ import annotations

import json
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from loky import ProcessPoolExecutor

from flowbo.benchmarks.harness import ONE_THREAD
from flowbo.benchmarks.peers import Peer, optuna_study
from flowbo.benchmarks.problems import Data, Unavailable
from flowbo.benchmarks.problems.questions import QUIZZES, Quiz
from flowbo.pipeline.parameters import Choice, Int
from flowbo.study.live import Study

_PEERS = {"optuna-tpe": Peer("TPESampler"), "optuna-wilcoxon": Peer("TPESampler"), "optuna-gp": Peer(random_trials=5)}
_PEERS_FACTOR, _MOST_TRIALS, _PARTS = 3, 150, 20


def race(seeds: Sequence[int], jobs: int, folder: Path, data: Data) -> Iterator[str]:
    """Yield a line for each problem and method. Each result is kept in the folder, and is not worked out again."""
    folder.mkdir(parents=True, exist_ok=True)
    with ProcessPoolExecutor(jobs, env=ONE_THREAD) as pool:
        for name, method in ((name, method) for name in QUIZZES for method in ("pkgfn", *_PEERS)):
            try:
                futures = [pool.submit(_attempt, name, method, seed, folder, data) for seed in seeds]
                regrets, shares, is_missing = np.array([future.result() for future in futures]).T
            except Unavailable as reason:
                yield f"Skipping {name}: {reason}"
                continue
            error = regrets.std(ddof=1) / len(seeds) ** 0.5 if len(seeds) > 1 else np.nan
            yield (
                f"{name} {method}: regret {regrets.mean():.1f} ± {error:.1f} points, at most {shares.max():.3f} times "
                f"the budget of ${QUIZZES[name][1]:g}, no result in {is_missing.sum():.0f}"
            )


def _attempt(name: str, method: str, seed: int, folder: Path, data: Data) -> list[float]:
    """The regret in points, the spend as a multiple of flowbo's budget, and whether there was no result."""
    if not (file := folder / f"{name}-{method}-{seed}.questions").exists():
        make, budget = QUIZZES[name]
        quiz = make(name, seed, data)
        if method == "pkgfn":
            study = Study(quiz.nodes, direction="maximize", seed=seed)
            best = study.optimize(budget, progress=False)
            score, spent = best and best.value, study.spent
        else:
            score, spent = _optuna(quiz, method, _PEERS_FACTOR * budget, seed)
        regret = quiz.scores.max() - (np.median(quiz.scores) if score is None else score)
        file.write_text(json.dumps([100 * regret, spent / budget, score is None]))
    return list(json.loads(file.read_text()))


def _optuna(quiz: Quiz, method: str, budget: float, seed: int) -> tuple[float | None, float]:
    """Optuna pays only once for an answer or an embedding. The trial that would pass the budget is lost."""
    import optuna

    study, rng = optuna_study(_PEERS[method], seed), np.random.default_rng(seed)
    if method == "optuna-wilcoxon":
        study.pruner = optuna.pruners.WilcoxonPruner(p_threshold=0.1)
    paid: dict[object, set[int]] = defaultdict(set)
    best, spent, shared = None, 0.0, set[object]()
    for _ in range(_MOST_TRIALS):
        trial = study.ask()
        setting = {name: _suggest(trial, name, values) for name, values in quiz.ranges.items()}
        (key, price), parts = quiz.shared(**setting), paid[tuple(setting.values())]
        scores, dollars = (np.reshape(values, (_PARTS, -1)) for values in quiz.answers(**setting))
        due, seen = price * (key not in shared), []
        shared.add(key)
        for part in rng.permutation(_PARTS).tolist():
            due += dollars[part].sum() * (part not in parts)
            if spent + due > budget:
                return best, spent
            spent, due = spent + due, 0.0
            parts.add(part)
            seen.append(scores[part].mean())
            trial.report(seen[-1], part)
            if method == "optuna-wilcoxon" and len(seen) < _PARTS and trial.should_prune():
                break
        study.tell(trial, float(np.mean(seen)) - 1e-3 * (len(seen) < _PARTS))
        if len(seen) == _PARTS:
            best = max(float(scores.mean()), best or 0.0)
    return best, spent


def _suggest(trial: Any, name: str, values: Any) -> Any:
    if isinstance(values, Choice):
        return trial.suggest_categorical(name, values.options)
    suggest = trial.suggest_int if isinstance(values, Int) else trial.suggest_float
    return suggest(name, values.low, values.high, log=values.log)
