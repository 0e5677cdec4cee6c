"""Loads the outputs that `known` nodes take whole, and turns each into one flat array and back."""

from __future__ import annotations

import logging
import math
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache
from itertools import compress
from numbers import Number
from typing import Any, NamedTuple

import numpy as np

from flowbo.history.records import Record, Result
from flowbo.history.runs import History
from flowbo.pipeline.space import Array

MOST_NUMBERS = 100_000
_MOST_PARTS = 64
logger = logging.getLogger(__name__)

# With 100,000 numbers each, this many take under 100 MB.
MOST_CURVES = 96
# A curve is left out if it lacks more than this share of the best one's numbers, or lies so many times further off.
_MOST_MISSING, _WILD = 0.1, 1e3


class NotNumeric(Exception):
    """An output cannot serve as a curve. The message says why, as the end of a sentence "It returns ..."."""


class Encoded(NamedTuple):
    """An output as flat `numbers`, with a function to `decode` any such numbers into an output of the same form.

    `form` is equal for outputs of the same shapes and labels.
    """

    numbers: Array
    form: object
    decode: Callable[[Array], Any]


def encode(output: object) -> Encoded:
    """Flatten an array, a tensor, a pandas object or a list of numbers, or a tuple or a dict of those.

    Raises NotNumeric for anything else, and for more than MOST_NUMBERS numbers.
    """
    encoded = _encode(output)
    if encoded.numbers.size > MOST_NUMBERS:
        raise NotNumeric(f"{encoded.numbers.size:,} numbers, and the limit is {MOST_NUMBERS:,}")
    return encoded


def _encode(output: Any) -> Encoded:
    pandas, torch = sys.modules.get("pandas"), sys.modules.get("torch")
    if type(output) is np.ndarray or isinstance(output, Number):
        return _array(np.asarray(output))
    if torch is not None and isinstance(output, torch.Tensor):
        return _wrapped(output.detach().cpu().numpy(), lambda values: torch.from_numpy(values).to(output))
    if pandas is not None and isinstance(output, pandas.Series | pandas.DataFrame):
        return _labelled(output)
    if type(output) in (list, tuple) and all(isinstance(item, Number) for item in output):
        return _wrapped(np.array(output), lambda values: type(output)(values.tolist()))
    if isinstance(output, list | tuple | dict) and len(output) <= _MOST_PARTS:
        return _container(output)
    raise NotNumeric(f"a {type(output).__name__}, which is no array of numbers")


def _array(array: Array) -> Encoded:
    shape, is_complex = array.shape, array.dtype.kind == "c"
    if array.dtype.kind not in "biufc":
        raise NotNumeric(f"values of the type {array.dtype}, which are not numbers")
    # A complex number becomes two.
    flat = array.astype(complex if is_complex else float).ravel().view(float)

    def decode(values: Array) -> Any:
        if is_complex:
            values = values.view(complex)
        # The empty index turns an array of no dimensions back into a number.
        return values.reshape(shape)[()]

    return Encoded(flat, (shape, is_complex), decode)


def _wrapped(array: Array, wrap: Callable[[Array], Any]) -> Encoded:
    """Encode an array that came out of another kind of object, which `wrap` makes again."""
    numbers, form, decode = _array(array)
    return Encoded(numbers, form, lambda values: wrap(np.asarray(decode(values))))


def _labelled(table: Any) -> Encoded:
    """Encode a pandas Series or DataFrame."""
    kinds = [table.dtype] if table.ndim == 1 else list(table.dtypes)
    if strangers := [kind for kind in kinds if kind.kind not in "biuf"]:
        raise NotNumeric(f"a column of the type {strangers[0]}. Put it in the index, and keep the columns for numbers")
    kind = type(table)
    labels = {"name": table.name} if table.ndim == 1 else {"columns": table.columns}
    form, index = (kind, hash(tuple(map(tuple, table.axes)))), table.index
    encoded = _wrapped(table.to_numpy(float, na_value=math.nan), lambda values: kind(values, index, **labels))
    return encoded._replace(form=form)


def _container(output: Any) -> Encoded:
    """Encode a list, a tuple or a dict, part by part."""
    keys = list(output) if isinstance(output, dict) else None
    parts = list(map(_encode, output.values() if isinstance(output, dict) else output))
    ends, kind = np.cumsum([0, *[part.numbers.size for part in parts]]).tolist(), type(output)
    decoders = [part.decode for part in parts]

    def decode(values: Array) -> Any:
        decoded = [decoder(values[ends[place] : ends[place + 1]]) for place, decoder in enumerate(decoders)]
        if keys is not None:
            return dict(zip(keys, decoded, strict=True))
        # A named tuple is built by its `_make`.
        return getattr(kind, "_make", kind)(decoded)

    numbers = np.concatenate([np.empty(0), *[part.numbers for part in parts]])
    return Encoded(numbers, (kind.__name__, keys, [part.form for part in parts]), decode)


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
        self._encoded = lru_cache(2 * MOST_CURVES)(lambda run: encode(load(run)))
        self._samples: dict[str, object] = {}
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
                curves, problem = self._gather(runs, self._leaders(name, results, front)), ""
            except NotNumeric as error:
                curves, problem = None, f"{name}() returns {error}"
            self._latest[name], self._problems[name] = (count, curves), problem
        return self._latest[name][1]

    def stacked(self, runs: list[Record], anchor: Record) -> Curves:
        """Return the curves of those runs that can be loaded, of which `anchor` must be one.

        Raises NotNumeric if they are not of one form, and LookupError if the anchor's cannot be loaded.
        """
        best, loaded = self._encoded(anchor), {}
        for run in runs:
            with suppress(LookupError):
                loaded[run] = self._encoded(run)
        if any(encoded.form != best.form for encoded in loaded.values()):
            raise NotNumeric("outputs whose shape or labels vary")
        values = np.array([encoded.numbers for encoded in loaded.values()])
        is_kept = _mend(values, best.numbers)
        kept, strays = list(compress(loaded, is_kept)), list(compress(loaded, ~is_kept))
        return Curves(kept, values[is_kept], kept.index(anchor), best.decode, strays)

    def sample(self, run: Record) -> object:
        """Return some output of a run's node, to tell its kind by. It is None if this run's is needed and is lost."""
        if run.node not in self._samples:
            with suppress(LookupError):
                self._samples[run.node] = self._load(run)
        return self._samples.get(run.node)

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
        best = [*front[:1], *ranked[: MOST_CURVES // 3]]
        return [run.id for result in best for run in self._history.members(result).get(name, ())]

    def _gather(self, runs: list[Record], leaders: list[int]) -> Curves | None:
        """Stack the outputs of some of a node's runs, if two are of use. Raises NotNumeric if their form varies."""
        runs = [run for run in runs if run.content and run.key in self._history.receipts]
        if len(runs := _thinned(runs, leaders)) < 2:
            return None
        by_id = {run.id: run for run in runs}
        with suppress(LookupError):
            curves = self.stacked(runs, next((by_id[id] for id in leaders if id in by_id), runs[-1]))
            return curves if len(curves.runs) > 1 else None
        return None


def _thinned(runs: list[Record], leaders: list[int]) -> list[Record]:
    """Return at most MOST_CURVES runs: the first of the `leaders`, the latest, and a spread of the others."""
    if len(runs) <= MOST_CURVES:
        return runs
    third = MOST_CURVES // 3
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
