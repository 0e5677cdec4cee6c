"""Command lines and templates with names in them, and how a value gets there as one word of text."""

from __future__ import annotations

import re
import shlex
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

_PLACE = re.compile(r"\{\{([^\W\d]\w*)\}\}|(?<!\$)\{([^\W\d][\w.]*)\}")
_TEMPLATE_PLACE = re.compile(rb"\{\{ *([A-Za-z_\x80-\xff][\w.\x80-\xff]*) *\}\}")
_QUOTING = re.compile(r"""\\.|\$\(|[()'"]""", re.DOTALL)
# How the variable that holds a value is written inside each kind of quote.
_REFERENCES = {"": '"${%s}"', '"': "${%s}", "'": "'\"${%s}\"'"}


class Name(str):
    """The piece of a word that a value takes the place of."""


class Line(NamedTuple):
    """Words, each in pieces. With a `shell`, the one word is that shell's script."""

    words: list[list[str]]
    shell: str | None

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys(str(piece) for word in self.words for piece in word if isinstance(piece, Name)))

    def texts(self, value_of: Callable[[str], str]) -> list[str]:
        return ["".join(value_of(piece) if isinstance(piece, Name) else piece for piece in word) for word in self.words]

    def shown(self, values: Mapping[str, str]) -> str:
        return (
            self.texts(lambda name: shlex.quote(values[name]))[0]
            if self.shell
            else shlex.join(self.texts(values.__getitem__))
        )

    def arguments(self, values: Mapping[str, str]) -> tuple[list[str], dict[str, str]]:
        """The program's arguments, and the variables that it needs. A shell never parses a value."""
        if self.shell is None:
            return self.texts(values.__getitem__), {}
        variables, script = {name: f"FLOWBO_VALUE_{place}" for place, name in enumerate(self.names)}, ""
        for piece in self.words[0]:
            script += _REFERENCES[_open_quote(script)] % variables[piece] if isinstance(piece, Name) else piece
        return [self.shell, "-c", script], {variable: values[name] for name, variable in variables.items()}


def parse_line(line: str | Iterable[str], known: Iterable[str]) -> Line:
    """Split a command line into its words and the names in them.

    A name with dots counts only if it is `known`, since other programs write such things too.
    """
    dotted = set(known)

    def pieces(text: str) -> list[str]:
        found, end = [], 0
        for match in _PLACE.finditer(text):
            literal, name = match.groups()
            if name is not None and ("." not in name or name in dotted):
                piece: str = Name(name)
            else:
                piece = f"{{{literal}}}" if literal else match[0]
            found += [text[end : match.start()], piece]
            end = match.end()
        return [*found, text[end:]]

    return Line([pieces(line)], "/bin/sh") if isinstance(line, str) else Line(list(map(pieces, line)), None)


def template_names(template: bytes) -> list[str]:
    return [name.decode(errors="replace") for name in _TEMPLATE_PLACE.findall(template)]


def filled(template: bytes, values: Mapping[str, str]) -> bytes:
    """Every other byte stays, whatever the file's encoding and line ends."""
    return _TEMPLATE_PLACE.sub(lambda match: values[match[1].decode()].encode(), template)


def _open_quote(script: str) -> str:
    """The kind of quote that a shell is inside at the end of this text."""
    stack, position = [""], 0
    while match := (re.compile("'") if stack[-1] == "'" else _QUOTING).search(script, position):
        mark, position = match[0], match.end()
        if mark == stack[-1] or (mark == ")" and not stack[-1] and len(stack) > 1):
            stack.pop()
        elif mark == "$(" or (not stack[-1] and mark in ("(", "'", '"')):
            stack.append("" if "(" in mark else mark)
    return stack[-1]
