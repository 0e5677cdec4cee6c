"""Turns an output that is made of numbers into one flat array, and such an array back into an output."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable
from numbers import Number
from typing import Any, NamedTuple

import numpy as np

from flowbo.pipeline.space import Array

MOST_NUMBERS = 100_000
_MOST_PARTS = 64


class NotNumeric(Exception):
    """An output cannot serve as a curve. The message says why, as the end of a sentence "It returns ..."."""


class Encoded(NamedTuple):
    """An output as flat `numbers`, with a function to `decode` any such numbers into an output of the same form.

    `form` is equal for outputs of the same types, shapes and labels.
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
        return _wrapped(output.detach().cpu().numpy(), "tensor", lambda values: torch.from_numpy(values).to(output))
    if pandas is not None and isinstance(output, pandas.Series | pandas.DataFrame):
        return _labelled(output)
    if type(output) in (list, tuple) and all(isinstance(item, Number) for item in output):
        return _wrapped(np.array(output), type(output), lambda values: type(output)(values.tolist()))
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


def _wrapped(array: Array, kind: object, wrap: Callable[[Array], Any]) -> Encoded:
    """Encode an array that came out of another `kind` of object, which `wrap` makes again."""
    numbers, form, decode = _array(array)
    return Encoded(numbers, (kind, form), lambda values: wrap(np.asarray(decode(values))))


def _labelled(table: Any) -> Encoded:
    """Encode a pandas Series or DataFrame."""
    kinds = [table.dtype] if table.ndim == 1 else list(table.dtypes)
    if strangers := [kind for kind in kinds if kind.kind not in "biuf"]:
        raise NotNumeric(f"a column of the type {strangers[0]}. Put it in the index, and keep the columns for numbers")
    kind = type(table)
    labels = {"name": table.name} if table.ndim == 1 else {"columns": table.columns}
    form, index = (kind, hash(tuple(map(tuple, table.axes)))), table.index
    return _wrapped(table.to_numpy(float, na_value=math.nan), form, lambda values: kind(values, index, **labels))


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
