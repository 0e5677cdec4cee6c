"""The stored outputs that `known` nodes take, where those are more than a few numbers."""

from __future__ import annotations

import logging
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from flowbo.model.encoder import Encoded, NotNumeric, encode
from flowbo.pipeline.space import Array
from flowbo.storage.records import Record

if TYPE_CHECKING:
    from flowbo.model.observations import Observation, Observations

logger = logging.getLogger(__name__)

# With 100,000 numbers each, this many take under 100 MB.
_MOST_CURVES = 96
# A curve is left out if it lacks more than this share of the best one's numbers, or lies so many times further off.
_MOST_MISSING, _WILD = 0.1, 1e3


class Curves(NamedTuple):
    """A node's outputs (runs, numbers), of which the one at `anchor` led to the best result.

    They are NaN only where that one is. The `strays` are runs whose outputs were left out.
    """

    runs: list[Observation]
    values: Array
    anchor: int
    decode: Callable[[Array], Any]
    strays: list[Observation]


class CurveStore:
    """`load` gives a run's output, or raises LookupError if it is no longer to be had. Each is loaded once."""

    def __init__(self, observations: Observations, load: Callable[[Record], object]) -> None:
        self._observations, self._load = observations, load
        self._loaded: dict[str, dict[int, Encoded]] = {}
        self._latest: dict[str, tuple[int, Curves | str]] = {}
        self._constants: dict[int, object] = {}
        self._warned: set[str] = set()

    def is_constant(self, name: str) -> bool:
        """Whether a node has only one output, such as a table of observations, and that can be loaded."""
        pipeline, runs = self._observations.pipeline, self._observations.successes(name)
        if pipeline.columns(name) or not pipeline.is_exact(name) or not runs:
            return False
        try:
            if runs[-1].record.id not in self._constants:
                self._constants[runs[-1].record.id] = self._load(runs[-1].record)
        except LookupError:
            return False
        return True

    def constant(self, name: str) -> object:
        return self._constants[self._observations.successes(name)[-1].record.id]

    def of(self, name: str) -> Curves | str:
        """A node's curves, or else why it has none, which is empty if there are only too few so far."""
        count = len(self._observations.history.records)
        if self._latest.get(name, (None,))[0] != count:
            try:
                self._latest[name] = count, self._gathered(name)
            except NotNumeric as problem:
                self._latest[name] = count, f"{name}() returns {problem}"
        return self._latest[name][1]

    @property
    def is_used(self) -> bool:
        """Whether some known node has a parent with curves."""
        observations, nodes = self._observations, self._observations.pipeline.nodes.values()
        parents = {parent for node in nodes if node.declared.known for parent in node.parents}
        whole = (name for name in parents if not all(run.shape for run in observations.successes(name)[-1:]))
        return any(not isinstance(self.of(name), str) for name in whole)

    def warn(self, node: str, problem: str) -> None:
        if problem and node not in self._warned:
            self._warned.add(node)
            logger.warning(
                "%s() is known=True, but the search cannot use it as a formula, because %s. It is tuned as an ordinary "
                "stage, which takes more runs.",
                *(node, problem),
            )

    def _gathered(self, name: str) -> Curves | str:
        runs, leaders = self._chosen(name)
        earlier, loaded = self._loaded.get(name, {}), {}
        for run in runs:
            try:
                loaded[run.record.id] = earlier.get(run.record.id) or encode(self._load(run.record))
            except LookupError:
                continue
        self._loaded[name], runs = loaded, [run for run in runs if run.record.id in loaded]
        if len(runs) < 2:
            return ""
        best = next((loaded[id] for id in leaders if id in loaded), loaded[runs[-1].record.id])
        if any(encoded.form != best.form for encoded in loaded.values()):
            raise NotNumeric("outputs whose shape or labels vary")
        values = np.array([encoded.numbers for encoded in loaded.values()])
        is_kept = _mend(values, best.numbers)
        anchor = [encoded is best for encoded in loaded.values()].index(True)
        kept, strays = ([run for run, flag in zip(runs, is_kept, strict=True) if flag == side] for side in (1, 0))
        return Curves(kept, values[is_kept], int(is_kept[:anchor].sum()), best.decode, strays) if kept[1:] else ""

    def _chosen(self, name: str) -> tuple[list[Observation], list[int]]:
        """The best, the latest and a spread of the other runs, and the ids of those behind results, best first."""
        observations = self._observations
        runs, sign = (
            [run for run in observations.successes(name) if run.record.content],
            observations.history.outline.sign,
        )
        results = sorted(observations.measured(), key=lambda result: -sign * result.value)[: _MOST_CURVES // 3]
        members = (
            observations.history.members(result).get(name, ()) for result in [*observations.front()[:1], *results]
        )
        leaders = [record.id for records in members for record in records]
        if len(runs) > _MOST_CURVES:
            third = _MOST_CURVES // 3
            spread = [runs[place] for place in np.linspace(0, len(runs) - third - 1, third).astype(int)]
            ids = {*leaders[:third], *[run.record.id for run in (*spread, *runs[-third:])]}
            runs = [run for run in runs if run.record.id in ids]
        return runs, leaders


def _mend(values: Array, best: Array) -> Array:
    """Fill small gaps in place with the best curve's numbers, and mark the curves that are of use."""
    is_known = np.isfinite(best)
    shares, distances = np.zeros((2, len(values)))
    for place, row in enumerate(values):
        is_missing = is_known & ~np.isfinite(row)
        np.copyto(row, best, where=is_missing | ~is_known)
        shares[place] = is_missing.sum() / max(is_known.sum(), 1)
        distances[place] = np.abs(row[is_known] - best[is_known]).max(initial=0)
    # Later runs crowd around the best, so the early ones say what an ordinary distance is.
    usual = np.median(distances[distances > 0][:8]) if distances.any() else 0
    return np.asarray((shares <= _MOST_MISSING) & (distances <= _WILD * usual))
