"""Puts a measured configuration to use: in a copy of a config, or run afresh on other inputs."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from flowbo.errors import UsageError, suggestion
from flowbo.hashing.traversal import unversioned
from flowbo.pipeline.configs import Config
from flowbo.pipeline.configs.branches import with_value
from flowbo.pipeline.graph import Configuration, Pipeline
from flowbo.pipeline.mixtures import Share


class Outputs(dict[str, Any]):
    """By node. A node that the objective does not need is run when it is first asked for."""

    def __init__(self, names: list[str], output_of: Callable[[str], Any]) -> None:
        super().__init__({name: output_of(name) for name in names})
        self._output_of = output_of

    def __missing__(self, name: str) -> Any:
        return self.setdefault(name, self._output_of(name))

    def __reduce__(self) -> tuple[type, tuple[dict[str, Any]]]:
        return dict, (dict(self),)


def tuned_config(pipeline: Pipeline, name: str, params: Configuration) -> Any:
    _check_input(name, pipeline.inputs)
    config = unversioned(pipeline.inputs.copies([name])[name])
    places = {column: item.place for column, item in pipeline.parameters.items() if item.place}
    # A key inside a tuned option is set after that option.
    for column, (root, key) in sorted(places.items(), key=lambda pair: pair[1][1].count(".")):
        own, path = column.name, key.split(".")
        if isinstance(share := pipeline.parameters[column].range, Share):
            own, path = share.mixture, path[:-1]
        if root == name and own in params.get(column.node, ()):
            config = with_value(config, path, params[column.node][own], name)
    return config


def updated_inputs(inputs: Mapping[str, Any], changes: object) -> dict[str, Any]:
    """A study's inputs with some of them replaced. A new value for a `Config` keeps its tuned keys."""
    if not isinstance(changes, Mapping | None):
        raise UsageError(f"inputs must be a dict of values by name, not a {type(changes).__name__}.")
    updated = dict(inputs)
    for name, value in (changes or {}).items():
        _check_input(name, inputs)
        is_inner = isinstance(inputs[name], Config) and not isinstance(value, Config)
        updated[name] = replace(inputs[name], cfg=value) if is_inner else value
    return updated


def _check_input(name: str, inputs: Mapping[str, Any]) -> None:
    if name not in list(inputs):
        raise UsageError(f"{name!r} is no input of the study.{suggestion(name, inputs) or f' It has {list(inputs)}.'}")
