"""The part of an input that counts for a node: what it receives, less the keys that are tuned or ignored."""

from __future__ import annotations

from contextlib import suppress
from copy import deepcopy

from flowbo.hashing.traversal import Versioned, unversioned
from flowbo.pipeline.configs.branches import KeyPath, overlap, with_value
from flowbo.pipeline.configs.marks import can_be_referred_to, is_referred_to_by_root, masked_branch
from flowbo.pipeline.graph import Node, Pipeline


class Masks:
    """Says which keys of one input count in the fingerprint of one node. `source` is the input, or a branch of it.

    A key that is always tuned never reaches the stage with the input's value, so that value must not count.
    """

    def __init__(self, pipeline: Pipeline, node: Node, source: str) -> None:
        self._inputs, self._binding, self._source = pipeline.inputs, node.binding, source
        self._root, self._path = pipeline.inputs.locate(source)
        self._whole = pipeline.inputs[self._root]
        self._feeds = {name: feed for name, feed in node.feeds.items() if feed.source == source}
        self._has_settings = any(argument in node.binding.settings for argument in self._feeds)
        self._has_branches = any(feed.path for feed in self._feeds.values())
        conditional = {name for name, column in node.tuned.items() if pipeline.parameters[column].conditions}
        self._always = set(node.binding.keys) - conditional

    @property
    def name(self) -> str:
        """A name for what counts, which two nodes share only if the same counts for both."""
        if self._has_settings:
            settings = [(name, feed.path, self._binding.settings.get(name)) for name, feed in self._feeds.items()]
            return f"{self._source} for {settings} without {self._binding.keys} {sorted(self._always)}"
        keys = [key for argument in self._feeds for key in self._own_keys(argument)]
        return self._source + "".join(f" {'without' if key in self._always else 'maybe without'} {key}" for key in keys)

    def counted(self) -> object:
        """Return the value to fingerprint in the place of the input."""
        if isinstance(self._whole, Versioned):
            return self._inputs[self._source]
        if self._has_branches:
            return {argument: self._view(argument) for argument in self._feeds}
        return self._view(next(iter(self._feeds)))

    def earlier(self) -> object | None:
        """Return what the first release of format 2 counted, or None if that is the same or a `Config` takes part."""
        if isinstance(self._whole, Versioned) or self._has_settings:
            return None
        argument = next(iter(self._feeds))
        paths = self._own_keys(argument)
        if self._ignored(self._path) or not paths:
            return None
        value = self._inputs[self._source]
        if not any(can_be_referred_to(value, path) for path in paths.values()):
            return None
        for key in (key for key in paths if key in self._always):
            with suppress(Exception):
                value = with_value(value, paths[key], None, argument, deepcopy)
        return value

    def _own_keys(self, argument: str) -> dict[str, KeyPath]:
        """Return the keys that the node tunes inside an argument, each with its path there."""
        if len(self._feeds) > 1 and not self._has_branches:  # Another argument receives the same value untuned.
            return {}
        return {key: _inner(key) for key in self._binding.own_keys if key.partition(".")[0] == argument}

    def _ignored(self, path: KeyPath) -> list[KeyPath]:
        """Return the ignored keys that may bear on the branch of the input at a path."""
        config = self._inputs.configs.get(self._root)
        keys = [tuple(key.split(".")) for key in config.ignore] if config else []
        return [key for key in keys if overlap(key, path) or can_be_referred_to(self._whole, key)]

    def _view(self, argument: str) -> object:
        """Return what counts of one argument.

        A conditional key falls back to the config's value, so that value counts. What refers to such a key may also
        get any other value, so it is counted once more with the key masked.
        """
        settings, own = self._binding.settings.get(argument, ()), self._own_keys(argument)
        keys = {key for key, _ in settings} | own.keys()
        usual = self._masked(argument, keys & self._always)
        paths = [path for _, path in settings] + [self._feeds[argument].path + path for path in own.values()]
        if keys <= self._always or not any(can_be_referred_to(self._whole, self._path + path) for path in paths):
            return usual
        return [usual, self._masked(argument, keys)]

    def _masked(self, argument: str, keys: set[str]) -> object:
        """Return what an argument receives, without the ignored keys and some tuned `keys`."""
        path, own = self._path, []
        if argument not in self._binding.opaque:
            path += self._feeds[argument].path
            own = [inner for key, inner in self._own_keys(argument).items() if key in keys]
        tuned = [self._path + inner for key, inner in self._binding.settings.get(argument, ()) if key in keys]
        return masked_branch(self._whole, self._root, path, ignored=self._ignored(path), tuned=tuned, own=own)


def newly_followed(pipeline: Pipeline, node: Node) -> list[str]:
    """Return the node's own keys that an interpolation refers to by way of the config's root.

    The first release of format 2 gave such an interpolation the untuned value, so its runs are wrong.
    """
    binding = node.binding
    found = {key for settings in binding.settings.values() for key, _ in settings if key in binding.own_keys}
    for key in binding.own_keys:
        argument = key.partition(".")[0]
        feed = node.feeds.get(argument)
        if feed is not None and feed.source not in node.inputs:
            continue
        with suppress(Exception):  # It is reported when the stage runs.
            if feed is None:
                value = unversioned(node.defaults.get(argument))
            else:
                value = feed.take(unversioned(pipeline.inputs[feed.source]))
            if is_referred_to_by_root(value, _inner(key)):
                found.add(key)
    return sorted(found)


def _inner(key: str) -> KeyPath:
    """Return the path within its argument of a key such as "options.depth"."""
    return tuple(key.split(".")[1:])
