"""What the objects of well-known libraries mean, where their stored form also holds caches or history."""

from __future__ import annotations

import gc
import sys
import typing
from collections.abc import Callable
from functools import lru_cache
from types import UnionType
from typing import Any

from flowbo.hashing import tables
from flowbo.hashing.interpolations import Reader
from flowbo.hashing.tables import Parts, dataset
from flowbo.hashing.traversal import is_dunder
from flowbo.hashing.working_state import own_attributes


def _attributes(items: dict[str, object]) -> list[tuple[str, object]]:
    return [(f".{name}", items[name]) for name in sorted(items)]


def _pydantic_model(value: Any) -> Parts:
    """A model's values, without regard to which fields were given and which took their defaults."""
    fields = {name: vars(value)[name] for name in type(value).model_fields if name in vars(value)}
    items = fields | (value.__pydantic_extra__ or {}) | (value.__pydantic_private__ or {})
    return Parts((type(value), sorted(items)), _attributes(items))


def _omegaconf(value: Any) -> Parts:
    return Parts(("config", sys.modules["omegaconf"].OmegaConf.get_type(value)), [("", Reader().content(value))])


def _resolved_omegaconf(value: Any) -> Parts:
    configs = sys.modules["omegaconf"].OmegaConf
    try:
        content = configs.to_container(value, resolve=True)
    except Exception:
        content = configs.to_container(value)
    return Parts(("config", configs.get_type(value)), [("", content)])


def _archive(value: Any) -> Parts:
    return Parts("npz", [("", dict(value))]) if value.zip is not None else Parts("closed npz")


def _ufunc(value: Any) -> Parts:
    """A ufunc's name, or the function inside one from `np.frompyfunc`, which only the garbage collector shows."""
    inner = [item for item in gc.get_referents(value) if callable(item)] if "(vectorized)" in value.__name__ else []
    return Parts(("ufunc", value.nin, value.nout, value.identity, inner or value.__name__))


def _vectorized(value: Any) -> Parts:
    """The settings of an `np.vectorize`, without the ufuncs that its calls have left in `_ufunc`."""
    settings = {name: item for name, item in own_attributes(value, vars(value)).items() if not is_dunder(name)}
    return Parts(type(value), _attributes(settings | {"_ufunc": None}))


def _numba_function(value: Any) -> Parts:
    """Signatures count if they were given. Otherwise they only record the calls so far."""
    signatures = [] if value._can_compile else sorted(map(str, value.nopython_signatures))
    types = {name: str(kind) for name, kind in value.locals.items()}
    return Parts(
        value.py_func, _attributes({"signatures": signatures, "options": value.targetoptions, "locals": types})
    )


def _numba_ufunc(value: Any) -> Parts:
    builder = getattr(value, "gufunc_builder", None)
    dispatcher = builder.nb_func if builder else value._dispatcher
    settings = {
        "signatures": sorted(value.types) if value._frozen else [],
        "options": dispatcher.targetoptions,
        "layout": builder and builder.signature,
        "identity": value._identity if builder else value.identity,
    }
    return Parts(dispatcher.py_func, _attributes(settings))


def _compiled_module(value: Any) -> Parts:
    return Parts("compiled", [("", value._orig_mod)])


def _type_hint(value: Any) -> Parts:
    origin = typing.get_origin(value)
    return Parts(("hint", "union" if origin in (typing.Union, UnionType) else origin, typing.get_args(value)))


_MEANINGS: dict[str, Callable[[Any], Parts]] = {
    "datasets.Dataset": dataset,
    "numba.DUFunc": _numba_ufunc,
    "numba.Dispatcher": _numba_function,
    "numba.GUFunc": _numba_ufunc,
    "numpy.NpzFile": _archive,
    "numpy.ufunc": _ufunc,
    "numpy.vectorize": _vectorized,
    "omegaconf.BaseContainer": _omegaconf,
    "pandas.DataFrame": tables.frame,
    "pandas.ExtensionArray": tables.column,
    "pandas.Index": tables.index,
    "pandas.Series": tables.series,
    "pandas.Timedelta": tables.moment,
    "pandas.Timestamp": tables.moment,
    "polars.DataFrame": tables.polars_frame,
    "polars.LazyFrame": tables.polars_query,
    "polars.Series": tables.polars_series,
    "pydantic.BaseModel": _pydantic_model,
    "pydantic.NsResolver": lambda _: Parts("the names in scope"),
    "re.Pattern": lambda value: Parts(("pattern", value.pattern, value.flags)),
    "torch.OptimizedModule": _compiled_module,
    "types.GenericAlias": _type_hint,
    "types.UnionType": _type_hint,
    "typing.Union": _type_hint,
    "typing._BaseGenericAlias": _type_hint,
    "xarray.DataArray": tables.xarray_array,
    "xarray.Dataset": tables.xarray_dataset,
    "xarray.Variable": tables.xarray_variable,
}
# What the first release of format 2 took some of them to mean. None stands for what pickle would store.
EARLIER: dict[object, Callable[[Any], Parts] | None] = {dataset: None, _omegaconf: _resolved_omegaconf}
_BULK = (tables.column, tables.polars_series, tables.xarray_variable, _archive)


@lru_cache(maxsize=1024)
def meaning_of(kind: type) -> Callable[[Any], Parts] | None:
    names = [f"{str(base.__module__).partition('.')[0]}.{base.__name__}" for base in kind.__mro__]
    if "pydantic.BaseModel" in names and not hasattr(kind, "model_fields"):
        return None  # The first version of pydantic.
    if "datasets.Dataset" in names and "datasets.DatasetInfoMixin" not in names:
        return None  # Many projects have a module of that name.
    return next((_MEANINGS[name] for name in names if name in _MEANINGS), None)


def is_bulk(meaning: Callable[[Any], Parts]) -> bool:
    """Whether it reads a lot of data."""
    return meaning in _BULK
