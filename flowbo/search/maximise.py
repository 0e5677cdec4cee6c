"""The one maximiser: score candidates, then ever closer neighbours of the best.

It needs no gradients, so integers and choices move by whole steps and are never rounded after scoring.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from flowbo.pipeline.space import Array, Space

# Gives one neighbour for each row, about so far away on the unit cube, less those that are not allowed.
Move: TypeAlias = Callable[[Array, Any], Array]


class Effort(NamedTuple):
    """Each of the `leaders` gets `children` neighbours, in each of the rounds. The steps shrink from `reach`."""

    leaders: int
    children: int
    rounds: int
    shrink: float = 0.5
    reach: float = 0.15


def maximise(
    score: Callable[[Array], Array], rows: Array, move: Move, effort: Effort, scores: Array | None = None
) -> tuple[Array, Array]:
    """Returns every row that was scored, and the scores, which if they are (rows, k) rank by their first column."""
    scores = score(rows) if scores is None else scores
    for turn in range(effort.rounds):
        merits = scores if scores.ndim == 1 else scores[:, 0]
        leaders = best_first(merits)[: effort.leaders]
        parents = np.repeat(rows[leaders[merits[leaders] > -np.inf]], effort.children, 0)
        if len(parents) and len(moved := move(parents, effort.reach * effort.shrink**turn)):
            rows, scores = np.concatenate([rows, moved]), np.concatenate([scores, score(moved)])
    return rows, scores


def best_first(scores: Array) -> Array:
    return np.argsort(-scores, kind="stable")


def along_valleys(space: Space, rng: np.random.Generator) -> Move:
    """Moves designs by the differences between them, as differential evolution does. Those follow a narrow valley."""

    def move(designs: Array, _: object) -> Array:
        units = space.to_unit(designs)
        shifts = sum(rng.normal(size=(len(units), 1)) * (rng.permutation(units) - units) for _ in range(2))
        moved = space.shifted(designs, np.nan_to_num(shifts), rng)
        return moved[space.allowed(moved)]

    return move


def anywhere(space: Space, rng: np.random.Generator) -> Move:
    """Moves designs in any of their parameters."""

    def move(designs: Array, reach: Array | float) -> Array:
        moved = space.perturb(designs, reach, np.ones(space.size, bool), rng)
        return moved[space.allowed(moved)]

    return move
