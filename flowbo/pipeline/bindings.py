"""How outputs, inputs and parameters reach arguments that are not named after them."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from copy import deepcopy
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from flowbo.errors import PipelineError
from flowbo.fingerprints.traversal import Versioned
from flowbo.pipeline.branches import KeyPath, branch, with_value
from flowbo.pipeline.configs import Config


class Feed(NamedTuple):
    """A parent or an input. Of a parent it may be the `output` among its `outputs`, and then a branch of that."""

    source: str
    output: str | None = None
    outputs: tuple[str, ...] = ()
    path: tuple[str, ...] = ()

    def take(self, value: object) -> object:
        if self.output is not None:
            if not (parts := named_parts(value, self.outputs)):
                raise PipelineError(f"What {self.source}() returned does not fit its outputs, {list(self.outputs)}.")
            value = parts[self.output]
        return branch(value, self.path, self.output or self.source)


@dataclass(frozen=True)
class Binding:
    """How a node's arguments are made.

    Attributes:
        feeds: By argument, its source, unless that has the argument's name.
        hidden: Their sources that no argument takes as they are.
        own_keys: The node's parameters that tune something inside an argument.
        shared_keys: Its parameters that are keys of a `Config`.
        settings: By argument, the parameters to set in an input before the argument is taken from it, with their paths.
        opaque: The arguments that may depend on any part of their input.
        mixtures: The parts of each of its parameters that is a `Mixture`.
    """

    feeds: Mapping[str, Feed] = field(default_factory=dict)
    hidden: frozenset[str] = frozenset()
    own_keys: tuple[str, ...] = ()
    shared_keys: tuple[str, ...] = ()
    settings: Mapping[str, tuple[tuple[str, KeyPath], ...]] = field(default_factory=dict)
    opaque: frozenset[str] = frozenset()
    mixtures: Mapping[str, tuple[str, ...]] = field(default_factory=dict)

    @property
    def keys(self) -> tuple[str, ...]:
        """The parameters that are no arguments."""
        return self.own_keys + self.shared_keys

    def mixed(self, values: Mapping[str, object]) -> dict[str, object]:
        """The values with one dict in the place of the shares of each mixture."""
        mixed = dict(values)
        for name, parts in self.mixtures.items():
            if shares := {part: mixed.pop(key) for part in parts if (key := f"{name}.{part}") in mixed}:
                mixed[name] = shares
        return mixed

    def arguments(self, loaded: Mapping[str, object]) -> dict[str, object]:
        """From parents, inputs and parameters by their own names, to what the function is called with."""
        loaded = self.mixed(loaded)
        arguments = {name: value for name, value in loaded.items() if name not in (*self.hidden, *self.keys)}
        for name, feed in {**{name: Feed(name) for name in self.settings}, **self.feeds}.items():
            value = loaded[feed.source]
            for key, inner in self.settings.get(name, ()):
                value = with_value(value, inner, loaded[key], feed.source) if key in loaded else value
            arguments[name] = feed.take(value)
        for key in (key for key in self.own_keys if key in loaded):
            name, *path = key.split(".")
            arguments[name] = with_value(arguments.get(name), path, loaded[key], name)
        return arguments

    def __str__(self) -> str:
        """All that decides what an argument gets, for the node's fingerprint."""
        places = {name: feed.outputs.index(feed.output) if feed.output else None for name, feed in self.feeds.items()}
        feeds = {
            name: Feed(".".join((feed.source, *feed.path))) if name in self.settings else feed
            for name, feed in self.feeds.items()
        }
        return ascii(sorted((name, feed.source, feed.output, places[name], feed.path) for name, feed in feeds.items()))


class Inputs(Mapping[str, Any]):
    """A study's inputs. A dotted name is a branch of one, read afresh in case the whole has been edited."""

    def __init__(self, given: Mapping[str, object]) -> None:
        self.configs = {name: value for name, value in given.items() if isinstance(value, Config)}
        self._given = {**given, **{name: config.cfg for name, config in self.configs.items()}}

    def locate(self, name: str) -> tuple[str, KeyPath]:
        """The input that a dotted name starts with, and the path within it."""
        if (root := root_of(name, self._given)) is None:
            raise KeyError(name)
        return root, tuple(name[len(root) :].split(".")[1:])

    def __getitem__(self, name: str) -> Any:
        root, path = self.locate(name)
        if isinstance(value := self._given[root], Versioned) and path:
            return Versioned(branch(value.value, path, root), value.version)
        return branch(value, path, root)

    def copies(self, names: Iterable[str]) -> dict[str, Any]:
        """What a known node receives when it is called outside a run. What has a version may be too large to copy."""
        given = {name: self[name] for name in names}
        return {name: item.value if isinstance(item, Versioned) else deepcopy(item) for name, item in given.items()}

    def __contains__(self, name: object) -> bool:
        return name in self._given

    def __iter__(self) -> Iterator[str]:
        return iter(self._given)

    def __len__(self) -> int:
        return len(self._given)


def root_of(dotted: str, names: Any) -> str | None:
    """The longest of the names that a dotted name starts with."""
    parts = dotted.split(".")
    return next((root for count in range(len(parts), 0, -1) if (root := ".".join(parts[:count])) in names), None)


def named_parts(value: Any, names: tuple[str, ...]) -> dict[str, object]:
    """The parts of a returned tuple or dict, or nothing if it does not fit. One name may also stand for the whole."""
    if isinstance(value, Mapping) and all(name in value for name in names):
        return {name: value[name] for name in names}
    if (isinstance(value, tuple) or (isinstance(value, list) and len(names) > 1)) and len(value) == len(names):
        return dict(zip(names, value, strict=True))
    return {names[0]: value} if len(names) == 1 else {}
