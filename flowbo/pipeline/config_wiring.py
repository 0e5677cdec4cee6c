"""Gives each tuned key of a study's input to the nodes that receive it."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

from flowbo.errors import PipelineError
from flowbo.hashing.traversal import unversioned
from flowbo.pipeline.bindings import Feed, Inputs
from flowbo.pipeline.configs import Config
from flowbo.pipeline.configs.branches import KeyPath, Unset, annotation_at, branch, is_within, overlap, with_value
from flowbo.pipeline.configs.marks import differs, may_refer, referring_to
from flowbo.pipeline.declarations import Declared, as_mapping, read_range
from flowbo.pipeline.graph import Column, Node
from flowbo.pipeline.mixtures import Mixture
from flowbo.pipeline.parameters import Choice

_MOST_TRIALS = 8


class Place(NamedTuple):
    """A key or a branch of a study's input: the input's name, and the path within it."""

    root: str
    path: KeyPath

    @property
    def key(self) -> str:
        return ".".join(self.path)


class ConfigWiring:
    """Makes each tuned key of a `Config` a parameter of every node whose arguments it reaches.

    The nodes must be given in running order. `ranges` gains the range of each key, and `problems` what is wrong.

    Attributes:
        nodes: The nodes, now with those parameters and with bindings that set them.
        places: For each parameter that tunes a key of an input, where that key is.
        doubts: Warnings about what is valid but odd.
    """

    def __init__(
        self, nodes: Mapping[str, Node], inputs: Inputs, ranges: dict[Column, Declared], problems: list[str]
    ) -> None:
        self._inputs, self._ranges, self._problems = inputs, ranges, problems
        self.doubts: list[str] = []
        self._given = dict(nodes)
        # By node and argument, the branch of an input that it takes.
        self._taken = {
            name: {
                argument: Place(*inputs.locate(feed.source))
                for argument, feed in node.feeds.items()
                if feed.source in node.inputs
            }
            for name, node in nodes.items()
        }
        # The branches that may depend on any part of their input.
        self._opaque: set[Place] = set()
        # By node and argument, the parameters that are set in the input before the argument is taken from it.
        self._settings: dict[str, dict[str, dict[str, KeyPath]]] = {name: {} for name in nodes}
        self._tuned = {name: dict(node.tuned) for name, node in nodes.items()}
        self._columns: dict[Place, Column] = {}
        self._own = {name: self._own_places(name) for name in nodes}
        self.places = {Column(name, key): place for name in nodes for key, place in self._own[name].items()}
        for name in nodes:
            self._follow_own_keys(name)
        for root, config in inputs.configs.items():
            self._check_ignored(root, config)
            for key, given in config.params.items():
                self._share(Place(root, tuple(key.split("."))), given)
        self._share_controllers()
        self.nodes = {name: self._wired(node) for name, node in nodes.items()}

    def doubt_lone_keys(self, ancestors: Mapping[str, set[str]]) -> None:
        """Warn of each key that one node tunes while others receive it untuned, which is seldom what was meant.

        `ancestors` has those of each node that the study runs.
        """
        for name in ancestors:
            node = self._given[name]
            others = [other for other in ancestors if other != name and other not in ancestors[name]]
            for key in node.binding.keys:
                if not (receivers := [f"{other}()" for other in self._untuned_receivers(node, key, others)]):
                    continue
                place = self._own[name].get(key) or Place("cfg", tuple(key.split(".")[1:]))
                self.doubts.append(
                    f"{name}() tunes {key!r} for itself alone, and {' and '.join(receivers)} will receive the untuned "
                    f"value. To tune it for every node, use inputs={{{place.root!r}: flowbo.Config(..., "
                    f"params={{{place.key!r}: ...}})}}. If it is not read there, pass only the branches that are."
                )

    def _untuned_receivers(self, node: Node, key: str, others: Sequence[str]) -> Iterator[str]:
        """Yield those of the `others` that receive a key which a node tunes, and do not tune it themselves."""
        if (place := self._own[node.name].get(key)) is not None:
            reached = self._reached(place, {taken for other in others for taken in self._taken[other].values()})
            for other in others:
                if place not in self._own[other].values() and reached.intersection(self._taken[other].values()):
                    yield other
        elif (way := _way_in_output(node, key)) is not None:
            for taker in map(self._given.__getitem__, others):
                tuned = [_way_in_output(taker, item) for item in taker.binding.keys]
                if way not in tuned and any(overlap(way, _way(feed)) for feed in taker.feeds.values()):
                    yield taker.name

    def _own_places(self, name: str) -> dict[str, Place]:
        """Return where each key lies that a node tunes for itself inside an input."""
        splits = {key: key.split(".") for key in self._given[name].binding.keys}
        return {
            key: Place(taken.root, (*taken.path, *path))
            for key, (argument, *path) in splits.items()
            if (taken := self._taken[name].get(argument))
        }

    def _whole(self, root: str) -> Any:
        return unversioned(self._inputs[root])

    def _reached(self, key: Place, branches: set[Place]) -> set[Place]:
        """Return those of some branches that hold a key, lie in it, or refer to it."""
        paths = {place.path for place in branches if place.root == key.root}
        found = {path for path in paths if overlap(path, key.path)}
        with suppress(Exception):  # A key that cannot be set is reported elsewhere.
            found |= referring_to(self._whole(key.root), key.path, paths)
        return {Place(key.root, path) for path in found}

    def _follow_own_keys(self, name: str) -> None:
        """Set a node's own keys in its other arguments that refer to them. One that holds the key has its own copy."""
        for key, place in self._own[name].items():
            reached = self._reached(place, set(self._taken[name].values()))
            for argument, taken in self._taken[name].items():
                if taken in reached and not overlap(taken.path, place.path):
                    self._settings[name].setdefault(argument, {})[key] = place.path

    def _check_ignored(self, root: str, config: Config[Any]) -> None:
        """Refuse an ignored key that looks misspelt. Any other absent one only gets a warning, since it may come."""
        for key in config.ignore:
            if lack := self._lack(Place(root, tuple(key.split(".")))):
                found = self._problems if "Did you mean" in lack else self.doubts
                found.append(f"The Config {root!r} ignores {key!r}, but {lack}")

    def _lack(self, place: Place) -> str | None:
        """Return why a config has no such key, or None if it has. A key inside one that is None or `???` is added."""
        value, name = self._whole(place.root), place.root
        try:
            for part in place.path:
                if (value := branch(value, [part], name)) is None:
                    break
                name += f".{part}"
        except Unset:
            pass
        except PipelineError as error:
            return str(error)
        return None

    def _share(self, place: Place, given: object) -> None:
        """Make one key of a `Config`, with the range that was `given`, a parameter of every node that receives it."""
        label = f"The key {place.key!r} of the Config {place.root!r}"
        values = read_range(label, given, annotation_at(self._whole(place.root), place.path), self._problems)
        keys = [tuple(key.split(".")) for key in self._inputs.configs[place.root].params]
        is_in_option = any(key != place.path and is_within(place.path, key) for key in keys)
        if not is_in_option and (lack := self._lack(place)):
            self._problems.append(f"The Config {place.root!r} tunes {place.key!r}, but {lack}")
            return
        if values is None:
            return
        branches = {taken for node in self._taken.values() for taken in node.values() if taken.root == place.root}
        reached = self._reached(place, branches)
        reached |= self._derived(place, values, branches - reached)
        if isinstance(values, Choice) and may_refer(values.options):
            self._opaque |= reached
        receivers = [name for name, taken in self._taken.items() if reached.intersection(taken.values())]
        if not receivers:
            self._problems.append(f"{label} is tuned, but no node receives it. Remove it, or pass its branch to one.")
            return
        self._problems += [
            f"{label} is tuned for every node, and {column.node}() tunes {column.name!r} too. Remove one."
            for column, other in self.places.items()
            if other == place
        ]
        column = self._columns[place] = Column(receivers[0], self._name(place, receivers))
        self._ranges[column], self.places[column] = values, place
        for name in receivers:
            self._tuned[name][column.name] = column
            for argument in (argument for argument, taken in self._taken[name].items() if taken in reached):
                self._settings[name].setdefault(argument, {})[column.name] = place.path

    def _derived(self, place: Place, values: Declared, branches: set[Place]) -> set[Place]:
        """Return the branches that code works out from a key, as a property or a resolver may. Trials find them."""
        if not branches:
            return set()
        whole, found = self._whole(place.root), set[Place]()
        for trial in _trials(values):
            with suppress(Exception):
                changed = with_value(whole, place.path, trial, place.root)
                found |= {other for other in branches - found if differs(whole, changed, other.path)}
        self._opaque |= found
        return found

    def _name(self, place: Place, receivers: Sequence[str]) -> str:
        """Return the name of a key's parameter: the key itself, with its input's name in front if that one is taken."""
        keys = Counter(key for config in self._inputs.configs.values() for key in config.params)
        nodes = [self._given[name] for name in receivers]
        used = {name for node in nodes for name in (*node.tuned, *node.defaults, *node.parents, *node.inputs)}
        name = place.key
        while name in used or name in self._inputs or keys[name] > (name == place.key):
            name = f"{place.root}.{name}"
        return name

    def _share_controllers(self) -> None:
        """Give each node that takes a conditional key the keys that its condition names too."""
        names = {(place.root, place.key): column.name for place, column in self._columns.items()}
        for place, column in self._columns.items():
            values = self._ranges[column]
            if not isinstance(values, Mixture) and isinstance(values.when, Mapping):
                when = {names.get((place.root, key), key): wanted for key, wanted in values.when.items()}
                self._ranges[column] = replace(values, when=when)
        by_name = {column.name: column for column in self._columns.values()}
        for tuned in self._tuned.values():
            waiting = [column for column in tuned.values() if column in by_name.values()]
            while waiting:
                for name in as_mapping(self._ranges[waiting.pop()].when):
                    if name in by_name and name not in tuned:
                        tuned[name] = by_name[name]
                        waiting.append(by_name[name])

    def _wired(self, node: Node) -> Node:
        """Return a node with the keys that reach it.

        An argument that is reached by a key outside its own branch is taken from the whole input, once that is set.
        """
        shared = sorted(self._tuned[node.name].keys() - node.tuned.keys())
        if not shared and not self._settings[node.name]:
            return node
        feeds, settings, opaque = node.feeds, {}, set()
        for argument, keys in self._settings[node.name].items():
            taken = self._taken[node.name][argument]
            is_inside = all(path != taken.path and is_within(path, taken.path) for path in keys.values())
            if taken in self._opaque:
                opaque.add(argument)
            if taken.path and (argument in opaque or not is_inside):
                feeds[argument] = Feed(taken.root, path=taken.path)
            start = len(taken.path) - len(feeds[argument].path)
            settings[argument] = tuple((key, keys[key][start:]) for key in sorted(keys, key=keys.__getitem__))
        binding = node.binding.fed_by(feeds)
        binding = replace(binding, shared_keys=tuple(shared), settings=settings, opaque=frozenset(opaque))
        inputs = tuple(dict.fromkeys(feeds[argument].source for argument in self._taken[node.name]))
        return replace(node, tuned=self._tuned[node.name], inputs=inputs, binding=binding)


def _trials(values: Declared) -> Sequence[object]:
    """Return a few values of a range that are likely to change whatever is worked out from it."""
    if isinstance(values, Mixture):
        return values.examples()
    return values.options[:_MOST_TRIALS] if isinstance(values, Choice) else (values.low, values.high)


def _way(feed: Feed) -> KeyPath:
    """Return all that leads to an argument as one path: the parent or input, its named output, and the branch."""
    return feed.source, *([feed.output] if feed.output else []), *feed.path


def _way_in_output(node: Node, key: str) -> KeyPath | None:
    """Return all that leads to a node's own key as one path, or None if the key lies in a default."""
    argument, *path = key.split(".")
    return (*_way(node.feeds[argument]), *path) if argument in node.feeds else None
