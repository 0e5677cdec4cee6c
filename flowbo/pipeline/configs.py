"""A config whose keys are tuned, or ignored, for the whole study."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, Generic, TypeVar

from flowbo.errors import UsageError

Value = TypeVar("Value")


@dataclass(frozen=True)
class Config(Generic[Value]):
    """An input with keys to tune or to ignore. Stages receive a copy of `cfg` itself, with the tuned keys set.

    Attributes:
        cfg: A mapping, a dataclass, or a config object such as OmegaConf's or pydantic's.
        params: A range by dotted key, such as `{"data.length": [64, 128]}`. A key is tuned for every node that receives
            it, and is listed under the first of them.
        ignore: Dotted keys that are passed on, and whose changes rerun nothing.
    """

    cfg: Value
    params: Mapping[str, Any] = field(default_factory=dict)
    _: KW_ONLY
    ignore: Iterable[str] = ()

    def __post_init__(self) -> None:
        params, ignore = {} if self.params is None else self.params, () if self.ignore is None else self.ignore
        if isinstance(self.cfg, Config):
            raise UsageError("A Config holds another Config. Give all the params and ignored keys to one.")
        if not isinstance(params, Mapping) or not all(map(_is_key, params)):
            raise UsageError(f"params must be a range by dotted key, such as {{'model.rate': (0, 1)}}, not {params!r}.")
        keys = tuple(ignore) if isinstance(ignore, Iterable) and not isinstance(ignore, str) else None
        if keys is None or not all(map(_is_key, keys)):
            raise UsageError(f"ignore must be a list of dotted keys, such as ['paths'], not {ignore!r}.")
        if both := [key for key in keys if key in params]:
            raise UsageError(f"{both[0]!r} is both tuned and ignored. Remove it from params or from ignore.")
        object.__setattr__(self, "params", dict(params))
        object.__setattr__(self, "ignore", keys)


def _is_key(key: object) -> bool:
    return isinstance(key, str) and all(key.split("."))
