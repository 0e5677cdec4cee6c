"""How outputs, inputs and parameters reach arguments that are not named after them."""

from __future__ import annotations

from collections.abc import Container, Iterable, Iterator, Mapping
from copy import deepcopy
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from flowbo.errors import PipelineError
from flowbo.hashing.traversal import Versioned
from flowbo.pipeline.configs import Config
from flowbo.pipeline.configs.branches import KeyPath, branch, with_value


class Feed(NamedTuple):
    """Where an argument comes from.

    Attributes:
        source: A parent, or an input of the study.
        output: The one of the parent's named `outputs` that is wanted, or None for all that it returns.
        path: The branch of that which is wanted.
    """

    source: str
    output: str | None = None
    outputs: tuple[str, ...] = ()
    path: tuple[str, ...] = ()

    def take(self, value: object) -> object:
        """Return the wanted part of the source's value. Raises PipelineError if it has no such part."""
        if self.output is not None:
            if not (parts := named_parts(value, self.outputs)):
                raise PipelineError(f"What {self.source}() returned does not fit its outputs, {list(self.outputs)}.")
            value = parts[self.output]
        return branch(value, self.path, self.output or self.source)


@dataclass(frozen=True)
class Binding:
    """How a node's arguments are made from its parents, inputs and parameters.

    Attributes:
        feeds: By argument, where it comes from, unless it simply takes the parent or input of its own name.
        hidden: The sources of those feeds that no argument takes under their own name.
        own_keys: The node's parameters that tune something inside an argument, such as "options.depth".
        shared_keys: The node's parameters that are keys of a `Config`.
        settings: By argument, the parameters to set in an input before the argument is taken from it, with their paths.
        opaque: The arguments that may depend on any part of their input.
        mixtures: The parts of each of the node's parameters that is a `Mixture`.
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

    def fed_by(self, feeds: Mapping[str, Feed]) -> Binding:
        """Return a copy for a node whose arguments have these feeds, which include the plain ones."""
        renamed = {name: feed for name, feed in feeds.items() if feed != Feed(name)}
        plain = feeds.keys() - renamed.keys()
        return replace(self, feeds=renamed, hidden=frozenset({feed.source for feed in renamed.values()} - plain))

    def mixed(self, values: Mapping[str, object]) -> dict[str, object]:
        """Return parameter values by name, with one dict in the place of the shares of each mixture."""
        mixed = dict(values)
        for name, parts in self.mixtures.items():
            if shares := {part: mixed.pop(key) for part in parts if (key := f"{name}.{part}") in mixed}:
                mixed[name] = shares
        return mixed

    def arguments(self, loaded: Mapping[str, object], skipped: Container[str] = ()) -> dict[str, object]:
        """Return what the function is called with, given its parents, inputs and parameters by their own names.

        Every part of a `skipped` parent is None.
        """
        loaded = self.mixed(loaded)
        arguments = {name: value for name, value in loaded.items() if name not in (*self.hidden, *self.keys)}
        for name, feed in {**{name: Feed(name) for name in self.settings}, **self.feeds}.items():
            value = loaded[feed.source]
            for key, inner in self.settings.get(name, ()):
                if key in loaded:
                    value = with_value(value, inner, loaded[key], feed.source)
            arguments[name] = None if feed.source in skipped else feed.take(value)
        for key in (key for key in self.own_keys if key in loaded):
            name, *path = key.split(".")
            arguments[name] = with_value(arguments.get(name), path, loaded[key], name)
        return arguments

    def __str__(self) -> str:
        """Return all that decides what each argument gets. It is hashed into stored keys, so it must not change."""
        entries = []
        for name, feed in self.feeds.items():
            place = feed.outputs.index(feed.output) if feed.output else None
            if name in self.settings:
                feed = Feed(".".join((feed.source, *feed.path)))
            entries.append((name, feed.source, feed.output, place, feed.path))
        return ascii(sorted(entries))


class Inputs(Mapping[str, Any]):
    """A study's inputs by name, with each `Config` unwrapped. `configs` has the `Config` objects themselves.

    A dotted name gives a branch of an input, which is read afresh in case the whole has been edited.
    """

    def __init__(self, given: Mapping[str, object]) -> None:
        self.configs = {name: value for name, value in given.items() if isinstance(value, Config)}
        self._given = {**given, **{name: config.cfg for name, config in self.configs.items()}}

    def locate(self, name: str) -> tuple[str, KeyPath]:
        """Return the input that a dotted name starts with, and the path within it. Raises KeyError if there is none."""
        if (root := root_of(name, self._given)) is None:
            raise KeyError(name)
        return root, tuple(name[len(root) :].split(".")[1:])

    def __getitem__(self, name: str) -> Any:
        root, path = self.locate(name)
        if isinstance(value := self._given[root], Versioned) and path:
            return Versioned(branch(value.value, path, root), value.version)
        return branch(value, path, root)

    def copies(self, names: Iterable[str]) -> dict[str, Any]:
        """Return inputs by name for a known node that is called outside a run.

        They are copies, except for those that have a version, which may be too large to copy.
        """
        given = {name: self[name] for name in names}
        return {name: item.value if isinstance(item, Versioned) else deepcopy(item) for name, item in given.items()}

    def __contains__(self, name: object) -> bool:
        return name in self._given

    def __iter__(self) -> Iterator[str]:
        return iter(self._given)

    def __len__(self) -> int:
        return len(self._given)


def root_of(dotted: str, names: Container[str]) -> str | None:
    """Return the longest of some names that a dotted name starts with, or None."""
    while dotted not in names:
        if "." not in dotted:
            return None
        dotted = dotted.rpartition(".")[0]
    return dotted


def named_parts(value: Any, names: tuple[str, ...]) -> dict[str, object]:
    """Return the parts of a tuple or dict by name, or {} if they do not fit. One name may stand for the whole."""
    if isinstance(value, Mapping) and all(name in value for name in names):
        return {name: value[name] for name in names}
    has_parts = isinstance(value, tuple) or (isinstance(value, list) and len(names) > 1)
    if has_parts and len(value) == len(names):
        return dict(zip(names, value, strict=True))
    return {names[0]: value} if len(names) == 1 else {}
