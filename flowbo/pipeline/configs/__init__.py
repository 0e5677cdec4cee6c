"""Configs of any kind, from dicts and dataclasses to OmegaConf's. Nothing in this package knows of nodes.

It is the only part of `pipeline/` that knows OmegaConf. `branches.py` reads and replaces keys, and `marks.py` finds
what depends on a key.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, Generic, TypeVar

from flowbo.errors import UsageError

Value = TypeVar("Value")


@dataclass(frozen=True)
class Config(Generic[Value]):
    """A study input with keys to tune or to ignore. Stages receive a copy of `cfg` itself, with the tuned keys set.

    Args:
        cfg: A mapping, a dataclass, or a config object such as OmegaConf's or pydantic's.
        params: A range by dotted key, such as `{"data.length": [64, 128]}`. A key is tuned for every node that receives
            it, and a configuration lists it under the first of them.
        ignore: Dotted keys that are passed on, and whose changes rerun nothing.

    Raises:
        UsageError: `cfg` is itself a `Config`, a key is not a dotted name, or one is both tuned and ignored.
        PipelineError: When a `Study` is built, if the config lacks a tuned key, or no node receives one.

    Example:
        >>> from flowbo import Config, Study, node
        >>> @node(cost=1)
        ... def score(cfg):
        ...     return cfg["model"]["rate"]
        >>> cfg = Config({"model": {"rate": 0.1}, "logs": "today"}, {"model.rate": (0, 1)}, ignore=["logs"])
        >>> Study([score], direction="maximize", inputs={"cfg": cfg}).evaluate({"score": {"model.rate": 0.5}})
        0.5
    """

    cfg: Value
    params: Mapping[str, Any] = field(default_factory=dict)
    _: KW_ONLY
    ignore: Iterable[str] = ()

    def __post_init__(self) -> None:
        params = {} if self.params is None else self.params
        ignore = () if self.ignore is None else self.ignore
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
