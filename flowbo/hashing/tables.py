"""Frames, labelled arrays and Hugging Face datasets, reduced to their labels and their values."""

from __future__ import annotations

import re
import sys
from collections.abc import Iterable
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import xxhash

from flowbo.hashing.arrays import split_array

# polars stores a query as MessagePack, where a string follows a header that holds its length.
_STORED_FILE_NAME = re.compile(rb"\xa5inner([\xa0-\xbf]|\xd9.|\xda..)", re.DOTALL)
_SLAB_CELLS = 1 << 24
_BATCH_ROWS = 1000
# Arrow's tables never change, so a dataset that still has the same ones is not read again.
_read: WeakKeyDictionary[object, tuple[object, object, str]] = WeakKeyDictionary()


class FileName(NamedTuple):
    """A file, or a pattern of files, that an object will open."""

    text: str


class Parts(NamedTuple):
    """What a value means. `named` parts are those that a warning can point to, each by how it is written."""

    head: object
    named: Iterable[tuple[str, object]] = ()


def frame(value: Any) -> Parts:
    columns = [(f"[{name!r}]", column.array) for name, column in value.items()]
    return Parts("frame", [(".columns", value.columns), (".index", value.index), (".attrs", value.attrs), *columns])


def series(value: Any) -> Parts:
    named = [(".name", value.name), (".index", value.index), (".values", value.array), (".attrs", value.attrs)]
    return Parts("series", named)


def index(value: Any) -> Parts:
    levels = [value.get_level_values(level) for level in range(value.nlevels)]
    return Parts(("index", [(level.name, level.array) for level in levels]))


def column(value: Any) -> Parts:
    """pandas 2 and 3 read text and times into different types by default, so neither type counts."""
    import numpy as np

    pandas = sys.modules["pandas"]
    if isinstance(value, pandas.Categorical):
        return Parts(("categories", value.categories, value.ordered, value.codes))
    if isinstance(value, pandas.arrays.SparseArray):
        kind = str(value.dtype)
        return Parts(("sparse", kind, len(value), value.sp_index.to_int_index().indices, value.sp_values))
    if isinstance(value, pandas.arrays.PeriodArray):
        return Parts(("periods", str(value.dtype), value.asi8))
    if hasattr(value, "asi8"):
        return Parts((re.sub(r"\[\w+", "[", str(value.dtype)), *_times(value.asi8, value.unit)))
    missing = np.asarray(value.isna())
    present = value[~missing].to_numpy() if missing.any() else value.to_numpy()
    kind = "object" if str(value.dtype) == "str" else str(value.dtype)
    return Parts(("column", kind, missing, present))


def moment(value: Any) -> Parts:
    return Parts((type(value).__name__, value.isoformat(), str(getattr(value, "tz", None))))


def polars_frame(value: Any) -> Parts:
    return Parts(("polars", value.columns), [(f"[{name!r}]", value[name]) for name in value.columns])


def polars_series(value: Any) -> Parts:
    present, kind = value.drop_nulls(), value.dtype
    is_number = kind.is_temporal() or ((kind.is_float() or kind.is_integer()) and "128" not in str(kind))
    values = present.to_physical().to_numpy() if is_number else present.to_list()
    return Parts(("polars", value.name, str(kind), value.is_null().to_numpy(), values))


def polars_query(value: Any) -> Parts:
    """The names of the files that it scans are taken out of its stored form, so that they are watched."""
    stored, pieces, files, position = value.serialize(), [], [], 0
    for match in _STORED_FILE_NAME.finditer(stored):
        header = match[1]
        length = header[0] - 0xA0 if len(header) == 1 else int.from_bytes(header[1:])
        pieces.append(stored[position : match.start()])
        position = match.end() + length
        files.append(FileName(stored[match.end() : position].decode(errors="replace")))
    return Parts(("query", *pieces, stored[position:], files))


def xarray_dataset(value: Any) -> Parts:
    variables = sorted(value.variables.items(), key=lambda pair: str(pair[0]))
    head = ("dataset", [name for name, _ in variables], set(value.coords), set(value.xindexes))
    return Parts(head, [(".attrs", value.attrs), *[(f"[{name!r}]", variable) for name, variable in variables]])


def xarray_array(value: Any) -> Parts:
    return Parts(("array", value.name), [(".variable", value.variable), (".coords", value.coords.to_dataset())])


def xarray_variable(value: Any) -> Parts:
    """Read in slabs, since one that was opened from a file may not fit in memory."""
    rows = max(_SLAB_CELLS * len(value) // value.size, 1) if value.ndim and value.size else 0
    slabs = (value[start : start + rows] for start in range(0, len(value), rows)) if rows else [value]
    return Parts(("variable", value.dims, [_slab(slab.values) for slab in slabs]), [(".attrs", value.attrs)])


def _slab(values: Any) -> object:
    if values.dtype.kind in "mM":
        return values.dtype.kind, _times(values.astype("int64"), str(values.dtype).partition("[")[2][:-1])
    if values.dtype.kind in "OU":
        return values.shape, values.ravel().tolist()
    return (split_array(values) or tuple)()


def _times(ticks: Any, unit: str) -> tuple[Any, Any, Any]:
    """Whether each is missing, its seconds, and its nanoseconds."""
    import numpy as np

    per_second = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}[unit]
    missing = ticks == np.iinfo("int64").min
    seconds, rest = np.divmod(np.where(missing, 0, ticks), per_second)
    return missing, seconds, rest * (10**9 // per_second)


def dataset(value: Any) -> Parts:
    if value not in _read or _read[value][0] is not value._data or _read[value][1] is not value._indices:
        _read[value] = value._data, value._indices, _rows_digest(value)
    named = [
        (".data", _read[value][2]),
        (".features", list(value.features.to_dict().items())),
        (".format", value.format | {"columns": sorted(value.format["columns"])}),
        (".split", str(value.split)),
        (".list_indexes()", value._indexes),
    ]
    added = [(f".{name}", item) for name, item in sorted(vars(value).items()) if not name.startswith("_")]
    return Parts(type(value), named + added)


def _rows_digest(value: Any) -> str:
    """The digest of a Hugging Face dataset's rows.

    Each batch is copied first, so that the way in which the rows were cut into chunks does not show.
    """
    arrow, hasher = sys.modules["pyarrow"], xxhash.xxh3_128()
    for batch in value.with_format("arrow").iter(_BATCH_ROWS):
        columns = [arrow.concat_arrays(column.chunks) for column in batch.columns]
        hasher.update(arrow.record_batch(columns, names=batch.column_names).serialize())
        # The indices of a dictionary are serialised without its entries.
        for column in (column for column in columns if isinstance(column, arrow.DictionaryArray)):
            hasher.update(repr(column.dictionary.to_pylist()).encode())
    return hasher.hexdigest()
