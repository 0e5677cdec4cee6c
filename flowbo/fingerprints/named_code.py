"""Digests of the user's code that a string names, as Hydra's `_target_` does."""

from __future__ import annotations

from collections.abc import Iterable
from copy import copy
from pathlib import Path
from typing import NamedTuple

from flowbo.fingerprints.code import CodeHasher
from flowbo.fingerprints.digests import checksum, digest
from flowbo.fingerprints.dotted_names import NameFinder
from flowbo.fingerprints.values import Context


class Named(NamedTuple):
    """One class or function. The code that its own strings name is no part of its `digest`."""

    code: object
    hasher: CodeHasher
    digest: str


class NamedCode:
    """Each name is hashed on its own, so that its digest does not depend on where it was met."""

    def __init__(self, context: Context, project: str) -> None:
        self._context, self._project = context, project
        self._finder = NameFinder(context.is_own)
        self._found: dict[str, object] = {}
        self.hashed: dict[str, Named] = {}

    def stamp(self, text: str) -> str | None:
        """What a string counts as besides its text. None if it names nothing, and empty if the code was adopted."""
        if not self._is_code(text):
            return None
        current = digest(*[digest(name, named.digest) for name, named in self.reached([text]).items()])
        return self._context.adopt(f"code named {text}", current, lambda: "")

    def reached(self, texts: Iterable[str]) -> dict[str, Named]:
        """By name, the code that these strings name, and that which it names in turn."""
        waiting, names = list(texts), set()
        while waiting:
            if (text := waiting.pop()) not in names:
                names.add(text)
                if text not in self.hashed:
                    self.hashed[text] = self._hash(self._found[text])
                waiting += self.hashed[text].hasher.named
        return {text: self.hashed[text] for text in sorted(names)}

    def _is_code(self, text: str) -> bool:
        if text not in self._found and (code := self._finder.find(text)) is not None:
            self._found[text] = code
        return text in self._found

    def _hash(self, code: object) -> Named:
        context = copy(self._context)
        context.state, context.stamp = context.state.copy(), lambda text: "" if self._is_code(text) else None
        skimmer, hasher = CodeHasher(context, self._project), CodeHasher(context, self._project)
        if isinstance(code, Path):
            return Named(code, hasher, checksum(code))
        skimmer.skim = True
        skimmer.value(code)
        context.state.note_methods(skimmer.functions)
        return Named(code, hasher, hasher.value(code))
