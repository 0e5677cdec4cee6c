"""Hugging Face datasets, by their rows. Where they lie, and the fingerprint that they carry, do not count."""

from __future__ import annotations

import sys
from typing import Any
from weakref import WeakKeyDictionary

import xxhash

from flowbo.fingerprints.tables import Parts

_BATCH_ROWS = 1000
# Arrow's tables never change, so a dataset that still has the same ones is not read again.
_read: WeakKeyDictionary[object, tuple[object, object, str]] = WeakKeyDictionary()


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
    """Each batch is copied first, so that the way in which the rows were cut into chunks does not show."""
    arrow, hasher = sys.modules["pyarrow"], xxhash.xxh3_128()
    for batch in value.with_format("arrow").iter(_BATCH_ROWS):
        columns = [arrow.concat_arrays(column.chunks) for column in batch.columns]
        hasher.update(arrow.record_batch(columns, names=batch.column_names).serialize())
        # The indices of a dictionary are serialised without its entries.
        for column in (column for column in columns if isinstance(column, arrow.DictionaryArray)):
            hasher.update(repr(column.dictionary.to_pylist()).encode())
    return hasher.hexdigest()
