"""Puts a value into a shell script so that it arrives as itself, and finds where one of its commands ends."""

from __future__ import annotations

import re

_PLAIN = re.compile(r"[\w@%+=:,./-]+")
_UNQUOTED = re.compile(
    r"""\\.|\$\(\(|<<<|<<-?[ \t]*['"\\]?(?P<end>[\w.-]+)['"]?|(?<![^\s;&|(])#[^\n]*|[()'"`\n]""", re.DOTALL
)
# By what is open, the marks that mean something there, and how a variable is written so that it gives one word.
_MARKS = {"'": re.compile("'"), '"': re.compile(r'\\.|\$\(\(?|["`]', re.DOTALL), "$((": re.compile("[()]")}
_REFERENCES = {"": '"${%s}"', "(": '"${%s}"', "`": '"${%s}"', '"': "${%s}", "'": "'\"${%s}\"'"}
_SEPARATOR = re.compile(r"(?<![<>\\])[|;&\n)`]|(?<=\s)#")
_HERE_DOCUMENT = "<<"


class Unplaceable(ValueError):
    """A value cannot be written where it is wanted. The message says why, and what to do."""


class Script:
    """A script that is built from left to right. The shell never parses a value: `variables` has those it might."""

    def __init__(self) -> None:
        self.text = ""
        self.variables: dict[str, str] = {}

    def add_word(self, word: str, following: str) -> None:
        """Add a value, which the text `following` will come after. Raises Unplaceable."""
        reference = _REFERENCES.get(_open_marks(self.text)[-1])
        # A number before `>` would name a file descriptor, and letters after `$A` would lengthen its name.
        would_merge = following.startswith(("<", ">")) or re.search(r"(\$\w*|\\|~)\Z", self.text)
        if _PLAIN.fullmatch(word) and not (would_merge and reference):
            self.text += word
        elif reference:
            self.variables[name := f"FLOWBO_VALUE_{len(self.variables)}"] = word
            self.text += reference % name
        else:
            raise Unplaceable(f"only a number or a plain word can stand in a here-document or in $(( )), not {word!r}")

    def add_words(self, words: list[str], following: str) -> None:
        """Add several values with spaces between them. Raises Unplaceable."""
        for place, word in enumerate(words, 1):
            if not _PLAIN.fullmatch(word) and _open_marks(self.text)[-1] in ("'", '"'):
                raise Unplaceable(f"{word!r} would not stay one word between quotes. Remove the quotes around it")
            self.add_word(word, following if place == len(words) else "")
            self.text += " " * (place < len(words))


def end_of_command(script: str, position: int) -> int:
    """Where the command ends that this position is in. Between quotes, that is the position itself."""
    marks = _open_marks(script[:position])
    if marks[-1] not in ("", "(", "`"):
        return position
    ends = (match.start() for match in _SEPARATOR.finditer(script, position))
    return next((end for end in ends if _open_marks(script[:end]) == marks), len(script))


def is_unusual(script: str) -> bool:
    """Whether the end of a script lies in a here-document or in arithmetic, or after a comment with a quote."""
    return _open_marks(script)[-1] not in _REFERENCES or re.search(r"""(^|\s)#.*['"].*\n""", script) is not None


def _open_marks(script: str) -> list[str]:
    """The quotes, brackets and here-documents that a shell is inside at the end of this text, outermost first."""
    stack, position, documents = [""], 0, list[str]()
    while match := _MARKS.get(stack[-1], _UNQUOTED).search(script, position):
        mark, position = match[0], match.end()
        if end := match.groupdict().get("end"):
            documents.append(end)
        elif mark == "\n":
            while documents:
                if not (last := re.compile(rf"(?m)^\t*{re.escape(documents.pop(0))}\n").search(script, position)):
                    return [*stack, _HERE_DOCUMENT]
                position = last.end()
        elif (mark == ")" and len(stack) > 1) or mark == stack[-1] != "(":
            stack.pop()
        elif mark == "$((":
            stack += [mark, mark]
        elif mark in ("(", "$("):
            stack.append("$((" if stack[-1] == "$((" else "(")
        elif mark in ("'", '"', "`"):
            stack.append(mark)
    return stack
