"""Asks a trace's questions again, and says in words how an answer has changed."""

from __future__ import annotations

import os
import secrets
import shutil
import sys
from collections.abc import Callable, Iterable, Mapping
from functools import lru_cache
from pathlib import Path
from typing import assert_never

from flowbo.hashing.digests import checksum, digest, stamp_of
from flowbo.validity.environment import package_version, variable
from flowbo.validity.files import REPORTS, SOURCES, Anchors, is_library_file, is_within, matches
from flowbo.validity.questions import Answer, Question, Value
from flowbo.validity.traces import Traces

_NOTHING_KNOWN = "-"
# In a pattern's answer, this name says that the study's stages write there.
_IS_WRITTEN = ""
# Of the files that a run may only have reached, so many bytes are read. The others count by their size and date.
_HASHED_BYTES = 1 << 28
_MOST_NAMED = 3
# By file, the spec of the module that this process made of it, and the file's content then.
_imported: dict[str, tuple[object, str | None]] = {}


class Surroundings:
    """Answers the questions of one node.

    Args:
        covered: Absolute paths that do not count, since the node's fingerprint has them or the study owns them.
        scripts: The files that define the study. They are edited all the time, so no guess includes them.
        omitted: Gives what the node's fingerprint leaves out, by subject.
    """

    def __init__(
        self, traces: Traces, covered: Iterable[str], scripts: set[str], omitted: Callable[[], Mapping[str, Value]]
    ) -> None:
        self.omitted, self._traces, self._scripts = omitted, traces, scripts
        self._covered = tuple(os.path.join(path, "") for path in covered)

    def counts(self, name: str, *, is_guess: bool = False) -> bool:
        """Whether a file is one of the user's that only a trace can follow."""
        path = os.path.abspath(name)
        is_left_out = is_library_file(path) or (path + os.sep).startswith(self._covered)
        return not is_left_out and not (is_guess and path in self._scripts)

    def ask(self, question: Question, before: Answer | None, is_own: Callable[[str, bool], bool]) -> Value:
        """Today's answer. It equals the one from `before` if nothing has changed, or if this process cannot tell.

        Args:
            is_own: Says whether a stage wrote a file, from its name and whether stages write others beside it.
        """
        kind, subject = question
        old = before.value if before else None
        if kind == "file":
            now = self._traces.content(subject)
            is_made_again = now is None and bool(self._traces.file(subject).writers)
            return old if is_made_again else now
        if kind == "listing" or kind == "reach" or kind == "nearby":
            return self._entries(question, old if isinstance(old, dict) else None, is_own)
        if kind == "module":
            return self._module(subject)
        if kind == "variable":
            return salted(variable(subject), old)
        if kind == "library":
            version = getattr(sys.modules.get(subject), "__dict__", {}).get("__version__")
            return version if isinstance(version, str) else old
        if kind == "package":
            return package_version(subject)
        if kind == "program":
            return self._traces.content(shutil.which(subject) or "")
        if kind == "omitted":
            return self.omitted().get(subject, old)
        if kind == "worker variable" or kind == "handed" or kind == "base":  # This process cannot tell.
            return old
        assert_never(kind)

    def _module(self, name: str) -> str | None:
        """The content of a module's file when this process imported it.

        A module that is edited goes on running as it was, until it is imported afresh.
        """
        path = os.path.abspath(name)
        spec = getattr(sys.modules.get(_module_names(len(sys.modules)).get(path, "")), "__spec__", None)
        if spec is None or _imported.get(path, (None, None))[0] is not spec:
            _imported[path] = spec, self._traces.content(path)
        return _imported[path][1]

    def _entries(self, question: Question, old: dict[str, str] | None, is_own: Callable[[str, bool], bool]) -> Value:
        """By name, what each match holds: nothing for a listing, and otherwise its stamp and its content."""
        kind, pattern = question
        anchors, known = self._traces.anchors, old or {}
        found = {name: text for name, text in known.items() if name == _IS_WRITTEN or self._is_written(name)}
        suffixes, allowance = {os.path.splitext(name)[1] for name in known}, _HASHED_BYTES
        paths = [path for path in matches(pattern) if self.counts(path, is_guess=kind != "listing")]
        homes = {
            *anchors.folders.values(),
            os.getcwd(),
            *[_folder_of(path) for path in (*paths, *self._scripts) if path.endswith(SOURCES)],
        }
        for path in paths:
            name = anchors.stored(path)
            is_new = old is not None and name not in old
            if path.endswith(REPORTS) and not pattern.endswith(REPORTS):
                is_first_of_its_kind = is_new and os.path.splitext(path)[1] not in suffixes
                if is_first_of_its_kind or _folder_of(path) in homes:
                    continue
            if self._is_written(name) or is_own(path, _IS_WRITTEN in found and name not in known):
                found[_IS_WRITTEN] = ""
            elif kind == "listing":
                found[name] = ""
            elif not (kind == "nearby" and is_new) and (stamp := stamp_of(path)):
                allowance -= stamp[2]
                found[name] = _held(path, stamp, known.get(name, ""), may_read=allowance >= 0)
        return old if old is not None and not _differing(old, found) and found.keys() <= old.keys() else found

    def _is_written(self, name: str) -> bool:
        return bool(self._traces.file(self._traces.anchors.live(name)).writers)


def salted(value: str | None, before: Value) -> str | None:
    """A digest from which the value cannot be looked up in a table. It has the salt of the answer from `before`."""
    salt = before.partition(" ")[0] if isinstance(before, str) else secrets.token_hex(8)
    return value and f"{salt} {digest(salt, value)}"


def change_in_words(question: Question, before: Value, now: Value, anchors: Anchors) -> list[str]:
    """How an answer has changed, in words. It is empty if the two mean the same."""
    kind, subject = question
    if before == now:
        return []
    if isinstance(before, dict) and isinstance(now, dict):
        names = _differing(before, now)
        if kind == "omitted":
            return [f"{name} changed" for name in names[:_MOST_NAMED]]
        return [_about_file(anchors.live(name), name in before, name in now) for name in names[:_MOST_NAMED]]
    if kind in ("file", "module"):
        return [_about_file(subject, before is not None, now is not None)]
    if kind in ("library", "package"):
        old, new = (f"version {version}" if version else "not installed" for version in (before, now))
        return [f"{subject.partition('@')[0]} was {old} and is now {new.removeprefix('version ')}"]
    return [f"the {'environment variable' if kind.endswith('variable') else kind} {subject} changed"]


@lru_cache(maxsize=1)
def _module_names(count: int) -> dict[object, str]:
    """By file, the names of the imported modules, while there are so many."""
    return {getattr(module, "__dict__", {}).get("__file__"): name for name, module in list(sys.modules.items())}


def _about_file(name: str, was_there: bool, is_there: bool) -> str:
    shown = os.path.relpath(name) if is_within(name, os.getcwd()) else name
    if was_there and is_there:
        return f"the file {shown} changed"
    return f"the file {shown} {'has gone' if was_there else 'appeared'}"


def _differing(before: Mapping[str, str], now: Mapping[str, str]) -> list[str]:
    return sorted(name for name in {*before, *now} - {_IS_WRITTEN} if before.get(name) != now.get(name))


def _held(path: str, stamp: list[int], before: str, *, may_read: bool) -> str:
    """The text for a file's stamp and content. It stays the one from `before` if either of the two is as it was."""
    old_stamp, _, old_content = before.partition(" ")
    new_stamp = digest(str(stamp))[:12]
    if new_stamp == old_stamp:
        return before
    try:
        content = checksum(Path(path)) if may_read else f"{stamp[1]}-{stamp[2]}"
    except OSError:
        content = _NOTHING_KNOWN
    return before if content == old_content else f"{new_stamp} {content}"


def _folder_of(path: str) -> str:
    return os.path.dirname(os.path.abspath(path))
