"""Pipelines of language models, which answer many questions and say what each answer cost."""

from __future__ import annotations

import csv
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from flowbo.benchmarks.problems.problem import Data
from flowbo.pipeline.nodes import node
from flowbo.pipeline.parameters import Choice, Each, Float, Int, Range
from flowbo.pipeline.space import Array
from flowbo.runners.charges import charge

_SOURCE = "the lookup tables of github.com/AgentOptimizer/agentopt, as CSV"
# The same for every problem, and wrong for nearly every setting.
_GUESSED_PRICE = 0.002
_MODELS = {"small": (0.80, 0.15e-6), "medium": (0.90, 0.6e-6), "large": (0.95, 3e-6)}


@dataclass(frozen=True)
class Quiz:
    """One problem of this kind.

    Attributes:
        answers: Gives a setting's score and dollars (questions,) for each question.
        shared: Gives the key and the dollars of the work that all questions of a setting share.
        nodes: The same as a pipeline.
        scores: The mean scores of all settings, or of many. A study with no result counts as their median.
    """

    ranges: Mapping[str, Range]
    answers: Callable[..., tuple[Array, Array]]
    shared: Callable[..., tuple[object, float]]
    nodes: list[Callable[..., Any]]
    scores: Array


def recorded(name: str, seed: int, data: Data) -> Quiz:
    """The recorded answers of 81 pairs of models to 200 questions. The seed numbers the questions afresh."""
    cells = _table(data.file(f"agents/{name}.csv", _SOURCE))[:, :, np.random.default_rng(seed).permutation(200)]
    models = Choice([f"model {letter}" for letter in "abcdefghi"])

    def answers(first: str, second: str) -> tuple[Array, Array]:
        scores, dollars = cells[models.options.index(first), models.options.index(second)].T
        return scores, dollars

    @node(_GUESSED_PRICE, {"question": Each(range(200)), "first": models, "second": models}, version="1")
    def answer(question: int, first: str, second: str) -> float:
        scores, dollars = answers(first, second)
        charge(dollars[question])
        return float(scores[question])

    ranges = {"first": models, "second": models}
    return Quiz(ranges, answers, lambda **_: (None, 0.0), [answer], cells[..., 0].mean(-1).ravel())


@cache
def _table(file: Path) -> Array:
    """The scores and dollars (9, 9, 200, 2). A missing cell takes that of another question of its pair."""
    with file.open(encoding="utf-8") as stream:
        rows = list(csv.DictReader(stream))
    names, rng = sorted({row["first"] for row in rows}), np.random.default_rng(0)
    cells = np.full((9, 9, 200, 2), np.nan)
    for row in rows:
        cells[names.index(row["first"]), names.index(row["second"]), int(row["question"])] = (
            row["score"],
            row["dollars"],
        )
    for own in cells.reshape(81, 200, 2):
        is_missing = np.isnan(own[:, 0])
        own[is_missing] = rng.choice(own[~is_missing], is_missing.sum())
    return cells


def retrieval(_name: str, seed: int, _data: Data) -> Quiz:
    """A made-up pipeline that embeds chunks, retrieves some and answers 1,000 questions. The seed moves its optimum."""
    rng = np.random.default_rng([seed, 36])
    best_size, best_overlap, best_warmth = math.exp(rng.uniform(4.8, 6.4)), rng.uniform(0.1, 0.4), rng.uniform(0, 0.6)
    depths, hardness = {"bm25": rng.uniform(3, 6), "dense": rng.uniform(1.5, 4)}, rng.normal(size=1000)
    quirks, lengths = rng.normal(size=(len(_MODELS) + 4, 1000)), rng.lognormal(0, 0.3, 1000)
    ranges: dict[str, Range] = {
        "size": Int(64, 1024, log=True), "overlap": Float(0, 0.5), "retriever": Choice(list(depths)), "k": Int(1, 20),
        "model": Choice(list(_MODELS)), "warmth": Float(0, 1),
    }  # fmt: skip

    @cache
    def answers(size: int, overlap: float, retriever: str, k: int, model: str, warmth: float) -> tuple[Array, Array]:
        from scipy.special import ndtr

        skill, price = _MODELS[model]
        found = (1 - math.exp(-k / depths[retriever])) * math.exp(-(math.log(size / best_size) ** 2) / 6)
        chance = skill * found * (1 - (overlap - best_overlap) ** 2 - 0.3 * (warmth - best_warmth) ** 2)
        chance *= 1 - 0.1 * k * size / 8000  # A long context distracts.
        # Like settings get like questions right.
        turns = [turn(angle) for angle in (2 * math.log(size), 3 * warmth + k / 3) for turn in (math.sin, math.cos)]
        luck = 0.7 * hardness + 0.4 * quirks[list(_MODELS).index(model)] + 0.42 * (turns @ quirks[len(_MODELS) :])
        return (ndtr(luck) < chance) * 1.0, price * (k * size + 400) * lengths

    def shared(size: int, overlap: float, retriever: str, **_: object) -> tuple[object, float]:
        return ((size, overlap), 0.04 / (1 - overlap)) if retriever == "dense" else (None, 0.0)

    @node(0, {name: ranges[name] for name in ("size", "overlap")}, version="1")
    def chunk(size: int, overlap: float) -> list[Any]:
        return [size, overlap, "chunks"]

    @node(0.05, when={"retriever": ["dense"]}, version="1")
    def embed(chunk: list[Any]) -> str:
        charge(shared(chunk[0], chunk[1], "dense")[1])
        return "vectors"

    own = {name: ranges[name] for name in ("retriever", "k", "model", "warmth")}

    @node(_GUESSED_PRICE, {"question": Each(range(1000)), **own}, version="1")
    def answer(
        chunk: list[Any], embed: object, question: int, retriever: str, k: int, model: str, warmth: float
    ) -> float:
        scores, dollars = answers(chunk[0], chunk[1], retriever, k, model, warmth)
        charge(dollars[question])
        return float(scores[question])

    drawn = zip(
        np.exp(rng.uniform(math.log(64), math.log(1024), 4000)).astype(int).tolist(), rng.uniform(0, 0.5, 4000),
        rng.choice(list(depths), 4000), rng.integers(1, 21, 4000), rng.choice(list(_MODELS), 4000), rng.random(4000),
        strict=True,
    )  # fmt: skip
    scores = np.array([answers.__wrapped__(*setting)[0].mean() for setting in drawn])
    return Quiz(ranges, answers, shared, [chunk, embed, answer], scores)


# By name, how a problem is made and its budget in dollars.
QUIZZES = {"hotpotqa": (recorded, 1.5), "mathqa": (recorded, 3.0), "retrieval": (retrieval, 10.0)}
