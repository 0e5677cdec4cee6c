"""The part of an input that counts for a node: what it receives, less the keys that are tuned or ignored."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from copy import copy, deepcopy
from typing import Any

from flowbo.errors import PipelineError
from flowbo.fingerprints.interpolations import IGNORED, TUNED, Reader, is_omegaconf
from flowbo.fingerprints.traversal import Versioned, unversioned
from flowbo.pipeline.branches import (
    KeyPath,
    attached_copy,
    branch,
    is_within,
    key_for,
    omegaconf_on,
    overlap,
    with_value,
)
from flowbo.pipeline.graph import Node, Pipeline


class Masks:
    """A key that is always tuned never reaches the stage, so its value in the input must not count."""

    def __init__(self, pipeline: Pipeline, node: Node, source: str) -> None:
        self._inputs, self._binding, self._source = pipeline.inputs, node.binding, source
        self._root, self._path = pipeline.inputs.locate(source)
        self._feeds = {name: feed for name, feed in node.feeds.items() if feed.source == source}
        conditional = {name for name, column in node.tuned.items() if pipeline.parameters[column].conditions}
        self._always = set(node.binding.keys) - conditional

    @property
    def name(self) -> str:
        """Equal for two nodes only if the same counts for both."""
        if any(argument in self._binding.settings for argument in self._feeds):
            settings = [(name, feed.path, self._binding.settings.get(name)) for name, feed in self._feeds.items()]
            return f"{self._source} for {settings} without {self._binding.keys} {sorted(self._always)}"
        keys = [key for argument in self._feeds for key in self._own_keys(argument)]
        return self._source + "".join(f" {'without' if key in self._always else 'maybe without'} {key}" for key in keys)

    def counted(self) -> object:
        if isinstance(self._inputs[self._root], Versioned):
            return self._inputs[self._source]
        if any(feed.path for feed in self._feeds.values()):
            return {argument: self._view(argument) for argument in self._feeds}
        return self._view(next(iter(self._feeds)))

    def earlier(self) -> object | None:
        """What the first release of format 2 counted, if that may differ and no `Config` takes part."""
        (argument, *_), whole = self._feeds, self._inputs[self._root]
        if isinstance(whole, Versioned) or any(name in self._binding.settings for name in self._feeds):
            return None
        paths = {key: _inner(key) for key in self._own_keys(argument)}
        if self._ignored(self._path) or not paths:
            return None
        value = self._inputs[self._source]
        if not any(omegaconf_on(value, path) for path in paths.values()):
            return None
        for key in (key for key in paths if key in self._always):
            with suppress(Exception):
                value = with_value(value, paths[key], None, argument, deepcopy)
        return value

    def _own_keys(self, argument: str) -> list[str]:
        is_shared = len(self._feeds) > 1 and not any(feed.path for feed in self._feeds.values())
        return [] if is_shared else [key for key in self._binding.own_keys if key.partition(".")[0] == argument]

    def _ignored(self, path: KeyPath) -> list[KeyPath]:
        config, whole = self._inputs.configs.get(self._root), self._inputs[self._root]
        keys = [tuple(key.split(".")) for key in config.ignore] if config else []
        return [key for key in keys if overlap(key, path) or omegaconf_on(whole, key)]

    def _view(self, argument: str) -> object:
        """A conditional key falls back to the config's value. What refers to one may also have any other."""
        keys = {key for key, _ in self._binding.settings.get(argument, ())} | set(self._own_keys(argument))
        usual = self._masked(argument, keys & self._always)
        if keys <= self._always or not self._meets_omegaconf(argument):
            return usual
        return [usual, self._masked(argument, keys)]

    def _meets_omegaconf(self, argument: str) -> bool:
        paths = [path for _, path in self._binding.settings.get(argument, ())]
        paths += [self._feeds[argument].path + _inner(key) for key in self._own_keys(argument)]
        return any(omegaconf_on(self._inputs[self._root], self._path + path) for path in paths)

    def _masked(self, argument: str, keys: set[str]) -> object:
        path = self._path if argument in self._binding.opaque else self._path + self._feeds[argument].path
        marks = dict.fromkeys(self._ignored(path), IGNORED)
        marks |= {self._path + inner: TUNED for key, inner in self._binding.settings.get(argument, ()) if key in keys}
        if any(is_within(path, marked) for marked in marks):
            return None
        value = self._inputs[self._root]
        for marked in _outermost(marks):
            with suppress(Exception):  # It counts, which can only cost a rerun.
                value = _with_mark(value, marked, marks[marked])
        if (node := _open_node(value, path)) is not None:
            return Reader().content(node)
        value = branch(value, path, self._root)
        for key in [] if argument in self._binding.opaque else self._own_keys(argument):
            with suppress(Exception):  # A config that checks its types takes no None, and counts whole.
                mark = TUNED if omegaconf_on(value, _inner(key)) else None
                value = with_value(value, _inner(key), mark, argument) if key in keys else value
        return value


def follows(whole: object, key: KeyPath, paths: Iterable[KeyPath]) -> set[KeyPath]:
    """The branches that refer to a key through OmegaConf's interpolations."""
    paths = [path for path in paths if not overlap(path, key)]
    if not paths or not omegaconf_on(whole, key):
        return set()
    marked, reader = with_value(whole, key, TUNED, ""), Reader()
    places = {path: omegaconf_on(marked, path) for path in paths}
    nodes = {path: reader.find(*place) for path, place in places.items() if place}
    return {path for path, node in nodes.items() if node is not None and TUNED in reader.open_parts(node)}


def newly_followed(pipeline: Pipeline, node: Node) -> list[str]:
    """The node's own keys that an interpolation refers to by way of the config's root.

    The first release of format 2 gave such an interpolation the untuned value, so its runs are wrong.
    """
    binding = node.binding
    found = {key for settings in binding.settings.values() for key, _ in settings if key in binding.own_keys}
    for key in binding.own_keys:
        feed = node.feeds.get(argument := key.partition(".")[0])
        if feed is not None and feed.source not in node.inputs:
            continue
        with suppress(Exception):  # Reported when the stage runs.
            value = unversioned(node.defaults.get(argument) if feed is None else pipeline.inputs[feed.source])
            if place := omegaconf_on(value if feed is None else feed.take(value), _inner(key)):
                now, then = (with_value(*place, TUNED, argument, copied) for copied in (attached_copy, deepcopy))
                found |= {key} if _tuned_places(Reader(), now) != _tuned_places(Reader(), then) else set()
    return sorted(found)


def _tuned_places(reader: Reader, node: Any) -> object:
    """Which entries depend on a tuned key."""
    raw = node._value()
    if is_omegaconf(node) and isinstance(raw, dict | list):
        return [_tuned_places(reader, item) for item in (raw.values() if isinstance(raw, dict) else raw)]
    return TUNED in reader.open_parts(node) and repr(reader.content(node))


def _inner(key: str) -> KeyPath:
    return tuple(key.split(".")[1:])


def _outermost(paths: Iterable[KeyPath]) -> list[KeyPath]:
    paths = sorted(paths)
    return [path for path in paths if not any(other != path and is_within(path, other) for other in paths)]


def _open_node(value: object, path: KeyPath) -> Any:
    """The interpolation at a path, if it has no lasting value."""
    if (place := omegaconf_on(value, path)) is None:
        return None
    reader = Reader()
    node = reader.find(*place)
    return node if node is not None and node._is_interpolation() and reader.open_parts(node) else None


def _with_mark(whole: Any, path: KeyPath, mark: str) -> object:
    """An ignored key of a mapping is left out, so that it may come and go."""
    if is_omegaconf(whole):
        return with_value(whole, path, mark, "")
    part, rest = path[0], path[1:]
    key = key_for(whole, part)
    if isinstance(whole, Mapping) and mark == IGNORED:
        others = {name: item for name, item in whole.items() if name != key}
        return others | {key: _with_mark(whole.get(key) or {}, rest, mark)} if rest else others
    value = _with_mark(branch(whole, [part], ""), rest, mark) if rest else None
    try:
        return with_value(whole, [part], value, "")
    except PipelineError:
        raise
    except Exception:  # It checks its fields.
        if isinstance(whole, Mapping | Sequence):
            raise
        object.__setattr__(twin := copy(whole), part, value)
        return twin
