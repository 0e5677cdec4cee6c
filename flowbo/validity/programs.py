"""What a command line mentions, and what the scripts that it names mention in turn."""

from __future__ import annotations

import ast
import os
import re
import shutil
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from itertools import pairwise
from pathlib import Path

from flowbo.hashing.digests import by_stamp, stamp_of
from flowbo.validity.files import SOURCES, is_library_file

_MAKEFILES = ("GNUmakefile", "makefile", "Makefile")
_SHELLS = ("", ".sh", ".bash", ".zsh", ".mk", ".bat", ".ps1")
_INCLUDING = re.compile(r"^[\s.#*%\\-]*(inc(lude)?|lib|source|import|require|load|run|use|merge)\b.*", re.I | re.M)
_SEPARATORS = re.compile(r"""[\s=<>|;&'"`(),{}]+""")
_RULE = re.compile(r"^([^\s#:=][^#:=\n]*)::?(?!=)(.*(?:\n\t.*)*)", re.M)
_SHELL_VARIABLE = re.compile(r"\$[{(]?([A-Za-z_]\w*)")
_LOOKED_UP = re.compile(r"""(?:environ|getenv|\benv)(?:\.get|\.setdefault)?\s*[\[({]\s*["'](\w+)""", re.I)
_LISTING = re.compile(r"\b(listdir|scandir|iterdir|r?glob|walk|ls|find)\b")
_TEMPLATE = re.compile(r"[\w./*-]*(?:\$\{?\w+\}?[\w./*-]*)+")
_MOST_WORDS, _MOST_FILES, _LARGEST_SCRIPT = 2000, 1000, 1 << 20


@dataclass
class Mentions:
    """What a command line and its scripts mention.

    Attributes:
        files: The user's files among them. Names stay relative where they were given so.
        words: Every word that may be the name of a file or a program, or a piece of one, in the order found.
        modules: The top-level modules that its Python code imports.
        variables: The environment variables that it looks up.
        lists_folders: It has code that lists a folder.
    """

    files: set[str] = field(default_factory=set)
    words: list[str] = field(default_factory=list)
    modules: set[str] = field(default_factory=set)
    variables: set[str] = field(default_factory=set)
    lists_folders: bool = False

    def pythons(self) -> list[str]:
        """The interpreters that it names, or else the one on the PATH if it has Python code."""
        named = [word for word in self.words if re.fullmatch(r"python[\d.]*", os.path.basename(word))]
        found = map(shutil.which, dict.fromkeys(named or ["python3"] * bool(self.modules)))
        return [os.path.abspath(python) for python in found if python]

    def python_prefixes(self) -> set[str]:
        """Where each of its Pythons is installed. It is "" for this process's own, and for a shim."""
        prefixes = {os.path.dirname(os.path.dirname(python)) for python in self.pythons()}
        return {prefix if prefix != sys.prefix and os.path.isdir(f"{prefix}/lib") else "" for prefix in prefixes}


def mentions_of(words: Sequence[str], folder: str = "", python_path: str = "") -> Mentions:
    """Follow a command that starts in `folder` through the user's scripts. `python_path` is its PYTHONPATH."""
    search = _Search([folder], [entry for entry in python_path.split(os.pathsep) if entry])
    search.command([piece for word in words for piece in dict.fromkeys((word, *_pieces(word)))], "")
    search.note_text(" ".join(words), is_shell=True)
    for option, code in pairwise(words):
        if option == "-c":
            search.python(*_python_names(code), [])
    return search.mentions


class _Search:
    """Follows a command line through its scripts.

    `folders` are those that the command may be working in, since it is not known when each `cd` holds.
    """

    def __init__(self, folders: list[str], import_path: list[str]) -> None:
        self._folders, self._import_path = folders, import_path
        self.mentions = Mentions()
        self.found = self.mentions.files

    def note_text(self, text: str, *, is_shell: bool) -> None:
        self.mentions.variables.update(_LOOKED_UP.findall(text))
        self.mentions.lists_folders |= _LISTING.search(text) is not None
        if is_shell:
            self.mentions.variables.update(_SHELL_VARIABLE.findall(text))
            self.mentions.words += _TEMPLATE.findall(text)
        elif re.search("environ|getenv", text):
            self.mentions.variables.update(re.findall(r"""["']([A-Z][A-Z0-9_]+)["']""", text))

    def command(self, words: Sequence[str], home: str) -> None:
        """Follow the words of a command. `home` is the folder of the script in which they stand."""
        words = words[:_MOST_WORDS]
        self.mentions.words += words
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
            if not level:
                self.mentions.modules.add(parts[0])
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
            modules, words = by_stamp(_names_in, path, stamp)
            suffix = os.path.splitext(name)[1].lower()
            if suffix in _SHELLS or name.lower().endswith(SOURCES):
                self.note_text(_text(path), is_shell=suffix in _SHELLS and not modules)
            if modules:
                self.python(modules, words, [os.path.dirname(name)])
            else:
                self.command(words, os.path.dirname(name))

    def _make(self, words: Sequence[str], home: str) -> None:
        names = [os.path.join(folder, file) for folder in (*self._folders[::-1], home) for file in _MAKEFILES]
        for name in [os.path.normpath(name) for name in names if stamp_of(name)][:1]:
            if name not in self.found:
                self._follow(name)
                self.note_text(_text(name), is_shell=True)
                self.command(_make_words(_text(name), words), os.path.dirname(name))


def _names_in(file: Path) -> tuple[list[str], list[str]]:
    """The modules that a file imports, and its words that may name files. Of other text, only the includes count."""
    text, suffix = _text(str(file)), file.suffix.lower()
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
