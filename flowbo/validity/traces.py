"""The traces of a study, and what it knows of each file outside its folder, as the journal keeps them."""

from __future__ import annotations

import os
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from flowbo.hashing.digests import checksum, is_settled, stamp_of
from flowbo.history.doubts import Doubt
from flowbo.storage.journal import Journal
from flowbo.validity.files import Anchors
from flowbo.validity.questions import ABOUT_PATHS, Answer, Question

BASE = Question("base", "")
_FILES = ""


@dataclass
class KnownFile:
    """One file outside the study's folder.

    Attributes:
        stamp: Its stamp when it was last looked at, and `digest` its content then, if that was read.
        writers: The nodes that write it.
        suspect: The node that was running when it last changed, while that may have been chance.
        is_output: A stage has written it without looking at it first, so what it held before does not matter.
    """

    stamp: list[int] | None = None
    digest: str | None = None
    writers: list[str] = field(default_factory=list)
    suspect: str | None = None
    is_output: bool = False


class Traces:
    """Answers by scope and question. A scope is a version of a node, or an output's key for the files that it left.

    Attributes:
        doubts: By scope, the change that a version's older runs have yet to be checked against.
    """

    def __init__(self, anchors: Anchors, journal: Journal | None, rows: Iterable[tuple[str, Any, Any]] = ()) -> None:
        self.anchors, self._home = anchors, os.getcwd()
        self._mark = journal.files_mark() if journal else 0
        self.doubts: dict[str, Doubt] = journal.doubts() if journal else {}
        self._saved_doubts = dict(self.doubts)
        self._files: dict[str, KnownFile] = {}
        self._scopes: dict[str, dict[Question, Answer]] = defaultdict(dict)
        self._versions: dict[tuple[str, object], dict[str, None]] = defaultdict(dict)
        self._unsaved: dict[tuple[str, Any], None] = {}
        for scope, name, entry in rows:
            if scope == _FILES:
                self._files[name] = KnownFile(**entry)
            else:
                self.set(scope, self.live(*name), Answer(*entry))
        self._unsaved.clear()

    def is_current(self, journal: Journal, anchors: Anchors) -> bool:
        """Whether reading the journal again would give the same."""
        is_same_place = (anchors, os.getcwd()) == (self.anchors, self._home)
        is_same_journal = journal.files_mark() == self._mark and journal.doubts() == self.doubts
        return is_same_place and is_same_journal and not self._unsaved

    def stored(self, question: Question) -> tuple[str, str]:
        """A question in the form that stays right when the project moves."""
        kind, subject = question
        return kind, self.anchors.stored(subject) if kind in ABOUT_PATHS else subject

    def live(self, kind: Any, subject: str) -> Question:
        """The question that `stored` was given, about the project's present folder."""
        return Question(kind, self.anchors.live(subject))

    def of(self, scope: str) -> Mapping[Question, Answer]:
        return self._scopes.get(scope, {})

    def set(self, scope: str, question: Question, answer: Answer | None) -> None:
        """Give a question its answer, or with None take it out of the trace."""
        if self.of(scope).get(question) == answer:
            return
        self._unsaved[scope, question] = None
        if answer is None:
            del self._scopes[scope][question]
            return
        self._scopes[scope][question] = answer
        if question == BASE:
            node, _, code = scope.rpartition(" ")
            self._versions[node, answer.value][code] = None

    def versions(self, node: str, base: str) -> list[str]:
        """The versions that a node's code has had in different surroundings, oldest first."""
        return list(self._versions.get((node, base), ()))

    def file(self, name: str) -> KnownFile:
        """What is known of a file. Use `update` to change it."""
        return self._files.get(self._key(name)) or KnownFile()

    def update(self, name: str, **fields: Any) -> None:
        key = self._key(name)
        known = self._files.setdefault(key, KnownFile())
        if any(getattr(known, field) != value for field, value in fields.items()):
            vars(known).update(fields)
            self._unsaved[_FILES, key] = None

    def content(self, name: str) -> str | None:
        """The digest of a file as it is now, "folder", or None if there is nothing to read."""
        stamp, known = stamp_of(name), self.file(name)
        if stamp is None:
            return "folder" if os.path.isdir(name) else None
        if stamp == known.stamp and known.digest is not None:
            return known.digest
        is_lasting = is_settled(stamp)
        try:
            result = checksum(Path(name))
        except OSError:
            return None
        self.update(name, stamp=stamp, digest=result if is_lasting else None)
        return result

    @property
    def has_new_doubts(self) -> bool:
        return self.doubts != self._saved_doubts

    @property
    def has_news(self) -> bool:
        """Whether anything has yet to be saved."""
        return bool(self._unsaved) or self.has_new_doubts

    def save(self, journal: Journal) -> None:
        if self._unsaved:
            journal.set_files(self._row(scope, name) for scope, name in self._unsaved)
            self._mark = journal.files_mark()
            self._unsaved.clear()
        if self.has_new_doubts:
            journal.set_fact("unchecked", {scope: asdict(doubt) for scope, doubt in self.doubts.items()})
            self._saved_doubts = dict(self.doubts)

    def _row(self, scope: str, name: Any) -> tuple[str, object, object]:
        if scope == _FILES:
            return scope, name, vars(self._files[name])
        return scope, self.stored(name), self._scopes[scope].get(name)

    def _key(self, name: str) -> str:
        return self.anchors.stored(os.path.normpath(os.path.join(self._home, name)))
