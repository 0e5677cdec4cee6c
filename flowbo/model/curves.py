"""Loads the outputs that `known` nodes take whole, where those are more than a few numbers."""

from __future__ import annotations

import logging
from collections.abc import Callable
from contextlib import suppress
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from flowbo.history.records import Record, Result
from flowbo.history.runs import History
from flowbo.model.encoder import Encoded, NotNumeric, encode
from flowbo.pipeline.space import Array

logger = logging.getLogger(__name__)

# With 100,000 numbers each, this many take under 100 MB.
_MOST_CURVES = 96
# A curve is left out if it lacks more than this share of the best one's numbers, or lies so many times further off.
_MOST_MISSING, _WILD = 0.1, 1e3


class Curves(NamedTuple):
    """The outputs of some runs of one node, as rows of numbers.

    Attributes:
        runs: The runs, oldest first.
        values: Their outputs (runs, numbers), which are NaN only where the anchor's are.
        anchor: The row that led to the best result.
        decode: Turns a row back into an output.
        strays: The runs whose outputs were left out, for lacking too many numbers or lying too far off.
    """

    runs: list[Record]
    values: Array
    anchor: int
    decode: Callable[[Array], Any]
    strays: list[Record]


class CurveStore:
    """Keeps a study's curves and constant outputs in memory, so that each is loaded once.

    `load` gives a run's output, or raises LookupError if it is no longer to be had.
    """

    def __init__(self, history: History, load: Callable[[Record], object]) -> None:
        self._history, self._load = history, load
        self._encoded: dict[str, dict[int, Encoded]] = {}
        # By node: the length of the history when its curves were last gathered, and those curves.
        self._latest: dict[str, tuple[int, Curves | None]] = {}
        self._problems: dict[str, str] = {}
        self._constants: dict[int, object] = {}
        self._warned: set[str] = set()

    def constant(self, run: Record) -> object:
        """Return the output of a node that only ever has one. Raises LookupError if it cannot be loaded."""
        if run.id not in self._constants:
            self._constants[run.id] = self._load(run)
        return self._constants[run.id]

    def curves(self, name: str, runs: list[Record], results: list[Result], front: list[Result]) -> Curves | None:
        """Return a bounded number of the curves of a node's runs, favouring those behind the best results.

        There are none while fewer than two are of use, or if the node's outputs are not arrays of one shape.
        """
        count = len(self._history.records)
        if name not in self._latest or self._latest[name][0] != count:
            try:
                curves, problem = self._gather(name, runs, self._leaders(name, results, front)), ""
            except NotNumeric as error:
                curves, problem = None, f"{name}() returns {error}"
            self._latest[name], self._problems[name] = (count, curves), problem
        return self._latest[name][1]

    def warn_if_unusable(self, formula: str, parent: str) -> None:
        """Tell the user if a parent's outputs can never serve as curves. That is done once for each formula."""
        if self._problems[parent] and formula not in self._warned:
            self._warned.add(formula)
            logger.warning(
                "%s() is known=True, but the search cannot use it as a formula, because %s. It is tuned as an ordinary "
                "stage, which takes more runs.",
                formula,
                self._problems[parent],
            )

    def _leaders(self, name: str, results: list[Result], front: list[Result]) -> list[int]:
        """Return the ids of a node's runs that led to the best results, best first."""
        ranked = sorted(results, key=lambda result: -self._history.outline.sign * result.value)
        best = [*front[:1], *ranked[: _MOST_CURVES // 3]]
        return [run.id for result in best for run in self._history.members(result).get(name, ())]

    def _gather(self, name: str, runs: list[Record], leaders: list[int]) -> Curves | None:
        """Load and stack the outputs of some of a node's runs. Raises NotNumeric if they are not of one form."""
        runs = _thinned([run for run in runs if run.content], leaders)
        earlier, loaded = self._encoded.get(name, {}), {}
        for run in runs:
            with suppress(LookupError):
                loaded[run.id] = earlier.get(run.id) or encode(self._load(run))
        self._encoded[name] = loaded
        runs = [run for run in runs if run.id in loaded]
        if len(runs) < 2:
            return None

        best_id = next((id for id in leaders if id in loaded), runs[-1].id)
        best = loaded[best_id]
        if any(encoded.form != best.form for encoded in loaded.values()):
            raise NotNumeric("outputs whose shape or labels vary")
        values = np.array([encoded.numbers for encoded in loaded.values()])
        is_kept = _mend(values, best.numbers)
        if is_kept.sum() < 2:
            return None
        anchor = int(is_kept[: list(loaded).index(best_id)].sum())
        kept, strays = list(compress(runs, is_kept)), list(compress(runs, ~is_kept))
        return Curves(kept, values[is_kept], anchor, best.decode, strays)


def _thinned(runs: list[Record], leaders: list[int]) -> list[Record]:
    """Return at most _MOST_CURVES runs: the first of the `leaders`, the latest, and a spread of the others."""
    if len(runs) <= _MOST_CURVES:
        return runs
    third = _MOST_CURVES // 3
    spread = [runs[place] for place in np.linspace(0, len(runs) - third - 1, third).astype(int)]
    ids = {*leaders[:third], *[run.id for run in (*spread, *runs[-third:])]}
    return [run for run in runs if run.id in ids]


def _mend(values: Array, best: Array) -> Array:
    """Fill the gaps of curves (runs, numbers) in place from the best one, and mark (runs,) those of use."""
    is_known = np.isfinite(best)
    shares, distances = np.zeros((2, len(values)))
    for place, row in enumerate(values):
        is_missing = is_known & ~np.isfinite(row)
        np.copyto(row, best, where=is_missing | ~is_known)
        shares[place] = is_missing.sum() / max(is_known.sum(), 1)
        distances[place] = np.abs(row[is_known] - best[is_known]).max(initial=0)
    # Later runs crowd around the best, so the early ones say what an ordinary distance is.
    usual = np.median(distances[distances > 0][:8]) if distances.any() else 0
    return (shares <= _MOST_MISSING) & (distances <= _WILD * usual)
