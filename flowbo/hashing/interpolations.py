"""What an OmegaConf config holds, where some of its interpolations have no lasting value.

A key that is tuned or ignored is marked by an interpolation of its own, and is then *open*. So is a resolver whose
value is new at each launch. What refers to something open counts by its text, and by whatever else it refers to.
"""

from __future__ import annotations

import re
import sys
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

TUNED, IGNORED = "${flowbo.tuned:}", "${flowbo.ignored:}"
_LAUNCH = re.compile(r"\$\{\s*(now\s*:|hydra\s*:\s*(runtime\.output_dir|run\.dir|sweep\.(sub)?dir|job\.(id|num))\s*\})")
_TAKE_A_KEY = ("oc.select", "oc.deprecated", "oc.dict.keys", "oc.dict.values")


def is_omegaconf(value: object) -> bool:
    return "omegaconf" in sys.modules and isinstance(value, sys.modules["omegaconf"].Container)


class Reader:
    """Reads OmegaConf's nodes, which are its containers and their entries before they are resolved."""

    def __init__(self) -> None:
        self._library = sys.modules["omegaconf"]
        self._open: dict[int, frozenset[str]] = {}
        self._reading: set[int] = set()

    def content(self, node: Any) -> object:
        """A config node as plain data. A tuned key holds None, and an ignored one is left out."""
        raw = node._value()
        if node._is_interpolation():
            return None if raw in (TUNED, IGNORED) else self._interpolation(node)
        if not is_omegaconf(node) or not isinstance(raw, dict | list):
            return raw
        if isinstance(raw, list):
            return list(map(self.content, raw))
        return {key: self.content(item) for key, item in raw.items() if not _is_ignored(item)}

    def open_parts(self, node: Any) -> frozenset[str]:
        """The marks, and the resolvers that are new at each launch, on which a node's value depends."""
        if id(node) not in self._open:
            self._open[id(node)] = frozenset()  # In case it refers to itself.
            raw = node._value()
            if node._is_interpolation():
                found = [self._open_in(piece, node) for piece in _pieces(raw)]
            else:
                inner = list(raw.values()) if isinstance(raw, dict) else raw
                found = list(map(self.open_parts, inner)) if is_omegaconf(node) and isinstance(inner, list) else []
            self._open[id(node)] = frozenset().union(*found)
        return self._open[id(node)]

    def find(self, node: Any, path: Sequence[str]) -> Any:
        """The node at a path, or an interpolation on the way that cannot be followed, or None."""
        for part in path:
            if node is None or (node := self._followed(node))._is_interpolation():
                return node
            raw = node._value() if is_omegaconf(node) else None
            if isinstance(raw, list):
                node = raw[int(part)] if re.fullmatch(r"-?\d+", part) and -len(raw) <= int(part) < len(raw) else None
            else:
                items = raw.items() if isinstance(raw, dict) else ()
                node = next((item for key, item in items if str(getattr(key, "name", key)) == part), None)
        return node

    def _followed(self, node: Any) -> Any:
        """What a node stands for, if it is nothing but a reference."""
        raw = node._value()
        if not node._is_interpolation() or id(node) in self._reading or not re.fullmatch(r"\$\{[^${}:]+\}", raw):
            return node
        self._reading.add(id(node))
        target = self._target(raw, node)
        target = node if target is None else self._followed(target)
        self._reading.remove(id(node))
        return target

    def _interpolation(self, node: Any) -> object:
        if not self.open_parts(node) and (resolved := self._resolved(node)):
            return resolved[0]
        if id(node) in self._reading:
            return "cycle"
        self._reading.add(id(node))
        operands = [self._operand(piece, node) for piece in _pieces(node._value())]
        self._reading.remove(id(node))
        return "interpolation", node._value(), operands

    def _operand(self, piece: str, node: Any) -> object:
        if not self._open_in(piece, node) and (resolved := self._resolved(node, piece)):
            return resolved
        target = self._target(piece, node)
        inner = [self._operand(item, node) for item in _pieces(piece[2:-1])]
        return None if target is None else self.content(target), inner

    def _open_in(self, piece: str, node: Any) -> frozenset[str]:
        own = frozenset([piece] if piece in (TUNED, IGNORED) or _LAUNCH.match(piece) else [])
        target = self._target(piece, node)
        inner = [self._open_in(item, node) for item in _pieces(piece[2:-1])]
        return own.union(*inner, () if target is None else self.open_parts(target))

    def _target(self, piece: str, node: Any) -> Any:
        """The node that a piece names. Where a part of the name is open, it is the branch that holds all it may be."""
        if (key := _key_in(piece)) is None:
            return None
        for inner in _pieces(key):
            resolved = [] if self._open_in(inner, node) else self._resolved(node, inner)
            if not resolved:
                key = re.sub(r"[^.\[]*$", "", key.partition(inner)[0])
                break
            key = key.replace(inner, str(resolved[0]))
        key, start = key.strip(" \t'\""), node
        for _ in range(len(key) - len(key.lstrip(".")) or sys.maxsize):
            if start._get_parent() is None:
                break
            start = start._get_parent()
        return self.find(start, re.findall(r"[^.\[\]]+", key))

    def _resolved(self, node: Any, piece: str | None = None) -> list[object]:
        """The value of a node or of a piece of its text, or nothing. The stage meets the same error if it reads it."""
        try:
            found = (self._library.AnyNode(piece, parent=node._get_parent()) if piece else node)._dereference_node()
            return [
                self._library.OmegaConf.to_container(found, resolve=True) if is_omegaconf(found) else found._value()
            ]
        except Exception:
            return []


def _is_ignored(node: Any) -> bool:
    return bool(node._is_interpolation() and node._value() == IGNORED)


@lru_cache(maxsize=4096)
def _pieces(text: str) -> tuple[str, ...]:
    """The outermost interpolations in a text, by OmegaConf's own grammar."""
    from omegaconf.grammar_parser import parse

    if "${" not in text:
        return ()
    return tuple(text[piece.start.start : piece.stop.stop + 1] for piece in parse(text).text().interpolation())


@lru_cache(maxsize=4096)
def _key_in(piece: str) -> str | None:
    """The text of the key that one interpolation refers to, or None if it calls a resolver that takes no key."""
    from omegaconf.grammar_parser import parse

    call = parse(piece).text().interpolation(0).interpolationResolver()
    if call is None:
        return piece[2:-1]
    arguments = call.sequence().element() if call.sequence() else []
    return arguments[0].getText() if arguments and call.resolverName().getText() in _TAKE_A_KEY else None
