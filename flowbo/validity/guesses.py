"""The questions that a run may have asked out of sight, as its code suggests. A guess only ever adds a question."""

from __future__ import annotations

import glob
import os
import re
import shutil
import sys
from abc import abstractmethod
from collections.abc import Iterable, Iterator, Mapping
from importlib.machinery import EXTENSION_SUFFIXES
from itertools import islice

from flowbo.hashing.digests import stamp_of
from flowbo.hashing.fingerprinter import Fingerprinter
from flowbo.pipeline.programs import Program
from flowbo.validity.environment import is_exempt, packages_behind
from flowbo.validity.files import REPORTS, is_library_file, is_within, matches, pattern_in
from flowbo.validity.programs import Mentions
from flowbo.validity.questions import Asked, Kind, Question

_IMPORTERS = {"import_module", "__import__", "spec_from_file_location", "SourceFileLoader", "run_module", "run_path"}
# Where a template takes a value, as in "{split}", "%03d" and "$name".
_HOLE = re.compile(r"\$?\{[^{}]*\}|%\(?\w*\)?[sdif]|\$\w+")
_PATH_LIKE = re.compile(r"[^\s:,;=<>|]+")
_NO_NAME = re.compile(r"[-+*._/\de]*|--.*|-\w")
_SUFFIX = re.compile(r"\.[A-Za-z]\w{0,9}$")
_JOINTS = ("_", "-", ".", os.sep)
_MOST_FOLDERS, _MOST_WORDS = 8, 500


class TracedProgram(Program):
    """A program that says what its runs may depend on besides its fingerprint."""

    @abstractmethod
    def guesses(self) -> Asked:
        """The questions that its line and its scripts suggest, each with whether its answer is firm."""

    @abstractmethod
    def omitted(self) -> dict[str, dict[str, str]]:
        """By config file, the digest of each key that the program does not name."""

    @abstractmethod
    def covered(self) -> list[str]:
        """The absolute paths that its trace leaves out, because its fingerprint has them or they are outputs."""


def named_files(names: Mapping[str, bool]) -> dict[str, bool]:
    """The files that a node's strings may name, alone or under one of its folders, and whether its code has them."""
    files = {name: is_direct for name, is_direct in names.items() if "." in name[:-1] or os.sep in name}
    joined = {
        os.path.join(folder, name): is_direct and names[folder]
        for folder in _folders(names)
        for name, is_direct in files.items()
        if os.path.splitext(name)[1] and not os.path.isabs(name)
    }
    return {os.path.normpath(os.path.expanduser(name)): is_direct for name, is_direct in (joined | files).items()}


def of_code(fingerprinter: Fingerprinter, node: str) -> Asked:
    """The guesses for a Python node, each with whether its answer is firm."""
    names, project = fingerprinter.names(node), fingerprinter.projects[node]
    found: Asked = {}
    for name, is_direct in named_files(names).items():
        if is_direct and "*" in name and os.sep in name and _SUFFIX.search(name) and not name.startswith(("/*", "**")):
            found[Question("listing", name)] = True
            found |= {Question("file", file): True for file in matches(name) if stamp_of(file)}
        elif stamp_of(name) and (is_direct or not name.endswith(REPORTS)):
            is_direct = is_direct and os.path.abspath(name) not in fingerprinter.scripts()
            found[Question("file", name)] = is_direct
    homes = [os.curdir, *_folders(names)]
    for pattern in patterns(names, homes, [project, os.getcwd()]):
        if Question("file", pattern) not in found:
            found[Question("reach", pattern)] = False
    if fingerprinter.mentions(node, {"environ", "getenv"}):
        found |= of_variables([name for name in names if re.fullmatch(r"[A-Z][A-Z0-9_]+", name)], is_firm=False)
    if fingerprinter.mentions(node, _IMPORTERS):
        found[Question("reach", pattern_in(project, os.path.join("**", "*.py")))] = False
        found |= of_modules(name for name in list(sys.modules) if fingerprinter.context.is_own(name))
    libraries = fingerprinter.libraries(node)
    # A compiled extension of the user's own is named as a library is, but has no version.
    own = tuple(f"{name}." for name in libraries if fingerprinter.context.is_own(name))
    compiled = [name for name in list(sys.modules) if f"{name}.".startswith(own)] if own else []
    found |= {key: False for key in of_modules(compiled) if key.subject.endswith(tuple(EXTENSION_SUFFIXES))}
    found |= {Question("library", name): False for name in libraries - sys.stdlib_module_names - {"flowbo"}}
    return found | {Question("package", name): False for name in packages_behind(libraries)}


def of_modules(names: Iterable[str]) -> Asked:
    """The guesses for modules that this process has imported: the file of one of the user's, or else its package."""
    files = {name: getattr(sys.modules.get(name), "__dict__", {}).get("__file__") or "" for name in names}
    own = {file for file in map(str, files.values()) if os.path.isabs(file) and not is_library_file(file)}
    libraries = {name for name, file in files.items() if file and file not in own and "." not in name}
    found = {Question("module", file): False for file in own}
    return found | {Question("package", name): False for name in packages_behind(libraries)}


def of_program(mentions: Mentions, home: str, *, sees_reads: bool) -> Asked:
    """The guesses for a program that starts in the folder `home`, from what its line and its scripts mention.

    Args:
        sees_reads: What it reads in that folder is observed, so it only remains to ask which names are there.
    """
    found: Asked = {}
    homes = list(dict.fromkeys([home, *map(os.path.dirname, sorted(mentions.files))]))[:_MOST_FOLDERS]
    words = [*mentions.words, *[f"{name}.py" for name in sorted(mentions.modules - sys.stdlib_module_names)]]
    for word in islice(dict.fromkeys(words), _MOST_WORDS):
        kind: Kind = "listing" if sees_reads and not os.path.isabs(word) else "reach"
        found |= {Question(kind, pattern): False for pattern in patterns([word], homes, homes, keeps_words=True)}
        if os.sep not in word and shutil.which(word):
            found[Question("program", word)] = False
    found |= of_variables(mentions.variables, is_firm=True)
    for prefix in mentions.python_prefixes():
        found |= {Question("package", name): False for name in packages_behind(mentions.modules, prefix)}
    return found


def of_variables(names: Iterable[str], *, is_firm: bool) -> Asked:
    return {Question("variable", name): is_firm for name in names if not is_exempt(name)}


def as_pattern(word: str) -> str | None:
    """A word with a wildcard wherever a template takes a value, or None if it is a number, a flag or other text."""
    text = _HOLE.sub("*", word)
    return text if _PATH_LIKE.fullmatch(text) and not _NO_NAME.fullmatch(text) and "**" not in text else None


def patterns(words: Iterable[str], homes: list[str], roots: list[str], *, keeps_words: bool = False) -> Iterator[str]:
    """Patterns for the files that these words may lead to, as whole names or as pieces of names that are computed.

    Args:
        homes: The folders from which a relative name may start.
        roots: Folders that are too wide to count as named, as are those above them.
        keeps_words: A word with no suffix also counts while nothing has that name.
    """
    for word in words:
        if (text := as_pattern(word)) is None:
            continue
        forms = [os.path.expanduser(text)]
        if text.startswith(_JOINTS) and not text.startswith(("./", "../")) and not os.path.exists(text):
            forms.append(f"*{text}")
        if text.endswith(_JOINTS) and not os.path.isdir(text):
            forms.append(f"{text}*")
        for pattern in {pattern_in(home, form) for home in homes for form in forms}:
            found = [os.path.abspath(path) for path in islice(glob.iglob(pattern), _MOST_FOLDERS)]
            if any(is_library_file(path) or is_within(root, path) for path in found for root in roots):
                continue
            if any(map(os.path.isdir, found)):
                yield os.path.join(pattern, "**")
            if found or keeps_words or _SUFFIX.search(pattern):
                yield pattern


def _folders(names: Iterable[str]) -> list[str]:
    return list(islice((name for name in names if name.strip("./") and os.path.isdir(name)), _MOST_FOLDERS))
