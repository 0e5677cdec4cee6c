"""Arrays, tensors and sparse matrices, reduced to what makes two of them equal."""

from __future__ import annotations

import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import xxhash

from flowbo.hashing.digests import CHUNK_BYTES

_MOST_TYPES = 256
# Each type is kept alive, so that its id is not given to another.
_type_names: dict[tuple[int, object], tuple[object, str]] = {}


def split_array(value: object) -> Callable[[], tuple[object, ...]] | None:
    """For an array of any kind, a function that gives plainer values which together determine it.

    Memory layout and build history are left out. A library that was never imported cannot have made the value.
    """
    if (numpy := sys.modules.get("numpy")) and isinstance(value, numpy.ndarray | numpy.generic):
        return partial(_split_array, value)
    if (torch := sys.modules.get("torch")) and isinstance(value, torch.Tensor):
        return partial(_split_tensor, value)
    if (sparse := sys.modules.get("scipy.sparse")) and sparse.issparse(value):
        return partial(_split_sparse, value)
    return None


def _split_array(value: Any) -> tuple[object, ...]:
    import numpy as np

    if isinstance(value, np.ma.MaskedArray):
        return "masked", np.ma.getmaskarray(value), value.filled()
    kind = "ndarray" if isinstance(value, np.memmap) else type(value).__name__
    array = np.asarray(value)
    extras = None if isinstance(value, np.memmap) else getattr(value, "__dict__", None)
    head = (
        kind,
        _type_name(array.dtype),
        array.shape,
        extras or None,
    )
    if array.dtype.names:
        return *head, [array[name] for name in array.dtype.names]
    if array.dtype.hasobject:
        return *head, array.ravel().tolist()
    if array.dtype in (np.longdouble, np.clongdouble):
        return *head, array.astype(str)  # Their padding bytes hold garbage.
    hasher = xxhash.xxh3_128()
    if array.nbytes <= CHUNK_BYTES:
        hasher.update(array.tobytes())
    else:
        flags: Any = ["external_loop", "buffered"]
        size = max(CHUNK_BYTES // array.itemsize, 1)
        for chunk in np.nditer(array, flags, order="C", buffersize=min(size, array.size)):
            hasher.update(np.ascontiguousarray(chunk).view(np.uint8).data)
    return *head, hasher.hexdigest()


def _type_name(dtype: Any) -> str:
    """NumPy takes longer to name a type than to hash a small array."""
    # By identity, since types that are equal may print differently. Only the names of fields can change.
    key = (id(dtype), dtype.names)
    if key not in _type_names:
        if len(_type_names) >= _MOST_TYPES:
            _type_names.clear()
        _type_names[key] = dtype, str(dtype)
    return _type_names[key][1]


def _split_tensor(value: Any) -> tuple[object, ...]:
    torch = sys.modules["torch"]
    tensor = value.detach().cpu()
    head = ("tensor", str(tensor.dtype), tuple(tensor.shape), str(tensor.layout))
    if tensor.layout != torch.strided:
        entries = tensor.to_sparse_coo().coalesce()
        return *head, entries.indices(), entries.values()
    if tensor.is_quantized:
        return *head, tensor.dequantize()
    flat = tensor.resolve_conj().resolve_neg().reshape(-1)
    if flat.stride(0) != 1:
        flat = flat.clone(memory_format=torch.contiguous_format)
    return *head, flat.view(torch.uint8).numpy()


def _split_sparse(value: Any) -> tuple[object, ...]:
    entries = value.tocoo(copy=True)
    entries.sum_duplicates()
    entries.eliminate_zeros()
    return type(value).__name__, value.shape, [axis.astype("int64") for axis in entries.coords], entries.data
