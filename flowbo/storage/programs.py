"""Finds the files that a command line depends on: those that it names, and those that its scripts name in turn."""

from __future__ import annotations

import ast
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from fnmatch import fnmatchcase
from functools import lru_cache
from itertools import pairwise
from pathlib import Path

from flowbo.storage.file_names import is_library_file, stamp_of

_MAKEFILES = ("GNUmakefile", "makefile", "Makefile")
_SHELLS = ("", ".sh", ".bash", ".zsh", ".mk", ".bat", ".ps1")
_INCLUDING = re.compile(r"^[\s.#*%\\-]*(inc(lude)?|lib|source|import|require|load|run|use|merge)\b.*", re.I | re.M)
_SEPARATORS = re.compile(r"""[\s=<>|;&'"`(),{}]+""")
_RULE = re.compile(r"^([^\s#:=][^#:=\n]*)::?(?!=)(.*(?:\n\t.*)*)", re.M)
_MOST_WORDS, _MOST_FILES, _LARGEST_SCRIPT = 2000, 1000, 1 << 20


def files_of(words: Sequence[str], folder: str = "", python_path: str = "") -> set[str]:
    """The user's files behind a command that starts in `folder`. Names stay relative where they were given so."""
    search = _Search([folder], [entry for entry in python_path.split(os.pathsep) if entry])
    search.command([piece for word in words for piece in dict.fromkeys((word, *_pieces(word)))], "")
    for option, code in pairwise(words):
        if option == "-c":
            search.python(*_python_names(code), [])
    return search.found


class _Search:
    """`folders` are those that the command may be working in, since it is not known when each `cd` holds."""

    def __init__(self, folders: list[str], import_path: list[str]) -> None:
        self._folders, self._import_path = folders, import_path
        self.found: set[str] = set()

    def command(self, words: Sequence[str], home: str) -> None:
        """`home` is the folder of the script in which the words stand."""
        words = words[:_MOST_WORDS]
        for before, word in zip(["", *words], words, strict=False):
            if before in ("cd", "pushd", "-C", "--directory"):
                inner = [os.path.join(folder, word) for folder in self._folders]
                self._folders += [item for item in inner if os.path.isdir(item) and item not in self._folders][:1]
        for before, word in zip(["", *words], words, strict=False):
            if before == "-m":
                self.python([word, f"{word}.__main__"], [], [])
            if os.path.basename(word) in ("make", "gmake"):
                self._make(words, home)
            self._file(word, [home])

    def python(self, modules: Iterable[str], strings: Sequence[str], homes: list[str]) -> None:
        self._import_path += [home for home in homes if home not in self._import_path]
        for module in modules:
            parts, level = module.lstrip(".").split("."), len(module) - len(module.lstrip("."))
            roots = [os.path.join(home, *[os.pardir] * (level - 1)) for home in homes]
            for root in roots if level else [*self._import_path, *self._folders]:
                for count in range(1, len(parts) + 1):
                    self._follow(os.path.join(root, *parts[:count], "__init__.py"))
                    self._follow(os.path.join(root, *parts[:count]) + ".py")
        self.command(strings, homes[0] if homes else "")

    def _file(self, word: str, homes: list[str]) -> None:
        if re.search(r"\$\w*/|^/", word) and not os.path.isfile(word):  # As in "$HERE/helper.sh".
            word = re.sub(r"^.*\$\w*/|^/", "", word)
        for folder in dict.fromkeys([*self._folders, *homes]) if word else ():
            self._follow(os.path.join(folder, word))

    def _follow(self, name: str) -> None:
        name = os.path.normpath(name)
        if name in self.found or len(self.found) >= _MOST_FILES or (stamp := stamp_of(name)) is None:
            return
        if is_library_file(path := os.path.abspath(name)):
            return
        self.found.add(name)
        if stamp[2] <= _LARGEST_SCRIPT and os.path.basename(name) not in _MAKEFILES:
            modules, words = _names_in(path, tuple(stamp))
            if modules:
                self.python(modules, words, [os.path.dirname(name)])
            else:
                self.command(words, os.path.dirname(name))

    def _make(self, words: Sequence[str], home: str) -> None:
        names = [os.path.join(folder, file) for folder in (*self._folders[::-1], home) for file in _MAKEFILES]
        for name in [os.path.normpath(name) for name in names if stamp_of(name)][:1]:
            if name not in self.found:
                self._follow(name)
                self.command(_make_words(_text(name), words), os.path.dirname(name))


@lru_cache(maxsize=4096)
def _names_in(path: str, stamp: tuple[int, ...]) -> tuple[list[str], list[str]]:
    """The modules that a file imports, and its words that may name files. Of other text, only the includes count."""
    text, suffix = _text(path), os.path.splitext(path)[1].lower()
    if suffix == ".py" or re.match(r"#!.*python", text):
        return _python_names(text)
    if suffix in _SHELLS:
        return [], _pieces(re.sub(r"(^|\s)#.*", "", text))
    return [], [piece for line in _INCLUDING.finditer(text) for piece in _pieces(line[0])]


def _python_names(code: str) -> tuple[list[str], list[str]]:
    modules, words = [], []
    for part in _walk(code):
        if isinstance(part, ast.Import):
            modules += [alias.name for alias in part.names]
        elif isinstance(part, ast.ImportFrom):
            base = "." * part.level + (f"{part.module}." if part.module else "")
            modules += [base + alias.name for alias in part.names]
        elif isinstance(part, ast.Constant) and isinstance(part.value, str) and "\n" not in part.value:
            words += [part.value] * (len(part.value) < 300)
    return modules, words


def _walk(code: str) -> Iterator[ast.AST]:
    with suppress(SyntaxError, ValueError, RecursionError):
        yield from ast.walk(ast.parse(code))


def _make_words(text: str, command: Sequence[str]) -> list[str]:
    """The words of the variables, and of the rules that the command's goals lead to."""
    text = re.sub(r"#.*", "", text.replace("\\\n", " "))
    rules = [(match[1].split(), _pieces(match[2])) for match in _RULE.finditer(text)]
    rules = [rule for rule in rules if not rule[0][0].isupper() or not rule[0][0].startswith(".")]
    goals = [word for word in command if any(word in targets for targets, _ in rules)]
    words = [*_pieces(_RULE.sub("", text)), *(goals or (rules[0][0][:1] if rules else []))]

    def is_needed(target: str) -> bool:
        return "$" in target or any(fnmatchcase(word, target.replace("%", "*")) for word in words)

    while needed := [rule for rule in rules if any(map(is_needed, rule[0]))]:
        rules = [rule for rule in rules if rule not in needed]
        words += [word for _, recipe in needed for word in recipe]
    return words


def _pieces(text: str) -> list[str]:
    return [piece.lstrip("@") for piece in _SEPARATORS.split(text) if piece]


def _text(name: str) -> str:
    """Empty for a file that is no text."""
    with suppress(OSError):
        data = Path(name).read_bytes()
        return "" if b"\0" in data else data.decode("utf-8-sig", errors="replace")
    return ""
