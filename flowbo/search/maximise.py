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
    """How hard to search. In each of the `rounds`, each of the best `leaders` gets `children` neighbours.

    They lie about `reach` away on the unit cube at first, and that is multiplied by `shrink` after each round.
    """

    leaders: int
    children: int
    rounds: int
    shrink: float = 0.5
    reach: float = 0.15


def maximise(
    score: Callable[[Array], Array], rows: Array, move: Move, effort: Effort, scores: Array | None = None
) -> tuple[Array, Array]:
    """Search from rows (count, width), and return every row that was scored, with the scores.

    `score` gives scores (count,), or (count, k) that rank by their first column. `scores` has those of the first rows,
    if they are known already.
    """
    scores = score(rows) if scores is None else scores
    for turn in range(effort.rounds):
        merits = scores if scores.ndim == 1 else scores[:, 0]
        leaders = best_first(merits)[: effort.leaders]
        parents = np.repeat(rows[leaders[merits[leaders] > -np.inf]], effort.children, 0)
        if len(parents) and len(moved := move(parents, effort.reach * effort.shrink**turn)):
            rows, scores = np.concatenate([rows, moved]), np.concatenate([scores, score(moved)])
    return rows, scores


def best_first(scores: Array) -> Array:
    """Return the indices of scores (count,) from the highest down, with equal ones in their order."""
    return np.argsort(-scores, kind="stable")


def along_valleys(space: Space, rng: np.random.Generator) -> Move:
    """Return a move by the differences between the designs, as in differential evolution. Those follow a valley."""

    def move(designs: Array, _: object) -> Array:
        units = space.to_unit(designs)
        shifts = sum(rng.normal(size=(len(units), 1)) * (rng.permutation(units) - units) for _ in range(2))
        moved = space.shifted(designs, np.nan_to_num(shifts), rng)
        return moved[space.allowed(moved)]

    return move


def anywhere(space: Space, rng: np.random.Generator) -> Move:
    """Return a move that may change any of a design's parameters."""

    def move(designs: Array, reach: Array | float) -> Array:
        moved = space.perturb(designs, reach, np.ones(space.size, bool), rng)
        return moved[space.allowed(moved)]

    return move
