"""Command lines and templates, with the places in them that values take."""

from __future__ import annotations

import re
import shlex
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import NamedTuple

from flowbo.commands.shell import Script, Unplaceable, end_of_command, is_unusual

FLAGS = "flags"
# Python's format specifications, as in "10.3e".
_FORMAT = r"(?:[^{}]?[<>=^])?[-+ ]?#?\d*[,_]?(?:\.\d+)?[bdeEfFgGnosxX%]?"
_PLACE = re.compile(rf"\{{(\{{[^\W\d]\w*(?::{_FORMAT})?\}})\}}|(?<!\$)\{{([^\W\d][\w.]*)(?::({_FORMAT}))?\}}")
_TEMPLATE_PLACE = re.compile(rb"\{\{ *([A-Za-z_\x80-\xff][\w.\x80-\xff]*)(?::(%s))? *\}\}" % _FORMAT.encode())


class Place(NamedTuple):
    """Where the value of this name goes, with its format or ""."""

    name: str
    format: str = ""

    def text(self, value: object) -> str:
        """Raises Unplaceable."""
        try:
            return format(value, self.format) if self.format else str(value)
        except (ValueError, TypeError):
            raise Unplaceable(f"the format {self.format!r} does not suit {value!r}. Give another") from None


class Flags(list[str]):
    """The words that `{flags}` stands for, given the values by name."""

    def __init__(self, values: Mapping[str, object]) -> None:
        for name, value in values.items():
            self._add(name, value)

    def _add(self, name: str, value: object) -> None:
        if isinstance(value, Mapping):
            for key, item in value.items():
                self._add(f"{name}.{key}", item)
        elif value is True:
            self.append(f"--{name}")
        elif isinstance(value, list | tuple):
            self.extend([f"--{name}", *map(_as_argument, value)])
        elif isinstance(value, str) and value.startswith("-"):  # As a word of its own it would be taken for a flag.
            self.append(f"--{name}={value}")
        elif value is not None and value is not False:
            self.extend([f"--{name}", _as_argument(value)])


@dataclass
class Line:
    """Words, each in pieces. With a `shell`, the one word is that shell's script."""

    words: list[list[str | Place]]
    shell: str | None

    @property
    def places(self) -> list[Place]:
        return [piece for word in self.words for piece in word if isinstance(piece, Place)]

    @property
    def has_unusual_places(self) -> bool:
        """Whether a value has a format, or stands where a shell does not read quotes as it does elsewhere."""
        pieces = self.words[0] if self.shell else []
        ends = [end for end, piece in enumerate(pieces) if isinstance(piece, Place)]
        starts = (Line([pieces[:end]], None).texts(lambda place: place.name)[0] for end in ends)
        return any(place.format for place in self.places) or any(map(is_unusual, starts))

    def texts(self, text_of: Callable[[Place], str]) -> list[str]:
        return ["".join(text_of(piece) if isinstance(piece, Place) else piece for piece in word) for word in self.words]

    def shown(self, values: Mapping[str, object]) -> str:
        """The line as one would type it."""
        if self.shell is None:
            return shlex.join(self.arguments(values)[0])
        return self.texts(lambda place: shlex.join(_words(place, values)))[0]

    def check(self, values: Mapping[str, object]) -> None:
        """Raise Unplaceable if one of these values cannot stand in its place."""
        self.arguments(values)

    def arguments(self, values: Mapping[str, object]) -> tuple[list[str], dict[str, str]]:
        """The program's arguments, and the variables that it needs. Raises Unplaceable."""
        if self.shell is None:
            return [text for word in self.words for text in _filled_word(word, values)], {}
        script, pieces = Script(), self.words[0]
        for piece, following in zip(pieces, [*pieces[1:], ""], strict=True):
            if not isinstance(piece, Place):
                script.text += piece
            elif isinstance(values.get(piece.name), Flags):
                script.add_words(_words(piece, values), str(following))
            else:
                script.add_word(_words(piece, values)[0], str(following))
        return [self.shell, "-c", script.text], script.variables


def parse_line(line: str | Sequence[str], known: Collection[str]) -> Line:
    """Split a command line into its words and the places in them.

    A name with dots or a format counts only if it is `known`, since other programs write such things too.
    """

    def pieces(text: str) -> list[str | Place]:
        found: list[str | Place] = []
        end = 0
        for match in _PLACE.finditer(text):
            literal, name, form = match.groups()
            is_ordinary = name is not None and "." not in name and form is None
            is_dict = form is not None and re.fullmatch(r"[- ]?\d*", form)  # Hydra and jq take {size:5} for one.
            is_place = is_ordinary or (name in known and not is_dict)
            found += [text[end : match.start()], Place(name, form or "") if is_place else literal or match[0]]
            end = match.end()
        return [*found, text[end:]]

    return Line([pieces(line)], "/bin/sh") if isinstance(line, str) else Line(list(map(pieces, line)), None)


def with_words(line: str | Sequence[str], words: str | Sequence[str]) -> str | list[str]:
    """A line with more words for the program that takes `{flags}`, or else at its end."""
    text, mark = words if isinstance(words, str) else shlex.join(words), f"{{{FLAGS}}}"
    if isinstance(line, str):
        end = end_of_command(line, line.index(mark) + len(mark)) if mark in line else len(line.rstrip())
        return f"{line[:end]} {text} {line[end:]}"
    if any(mark in word and word != mark for word in line):  # That word is a script.
        return [str(with_words(word, text)) if mark in word else word for word in line]
    return [*line, *shlex.split(text)]


def template_places(template: bytes) -> list[Place]:
    return list(map(_template_place, _TEMPLATE_PLACE.finditer(template)))


def filled(template: bytes, values: Mapping[str, object]) -> bytes:
    """Every other byte stays, whatever the file's encoding and line ends. Raises Unplaceable."""
    return _TEMPLATE_PLACE.sub(lambda match: _words(_template_place(match), values)[0].encode(), template)


def _template_place(match: re.Match[bytes]) -> Place:
    return Place(match[1].decode(errors="replace"), (match[2] or b"").decode(errors="replace"))


def _words(place: Place, values: Mapping[str, object]) -> list[str]:
    """The words for a place. A line can be tried on one value, and the other places then keep their names."""
    if place.name not in values:
        return [place.name]
    return value if isinstance(value := values[place.name], Flags) else [place.text(value)]


def _filled_word(word: list[str | Place], values: Mapping[str, object]) -> list[str]:
    """What one word of a list becomes. Flags are several words, unless they are part of a longer one."""

    def text_of(place: Place) -> str:
        return shlex.join(value) if isinstance(value := values.get(place.name), Flags) else _words(place, values)[0]

    first, *others = list(filter(None, word)) or [""]
    return _words(first, values) if isinstance(first, Place) and not others else Line([word], None).texts(text_of)


def _as_argument(value: object) -> str:
    # argparse takes -1e-05 for a flag, and -0.00001 for a number.
    return format(Decimal(repr(value)), "f") if isinstance(value, float) and value < 0 else str(value)
