"""Decides which version of each node is today's, from one trace for each version.

A guess may add a question to a trace, and only an observation takes one out. When a firm answer changes, the node
gets another version, until the answer changes back. When any other does, its runs stay, and await a check.
"""

from __future__ import annotations

import os
import sys
import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache

from flowbo.hashing.digests import CLOCK_SLACK, changed_at, digest, marked, stamp_of
from flowbo.history.doubts import Doubt, scope_of
from flowbo.pipeline.snapshot import Snapshot
from flowbo.storage.journal import Journal
from flowbo.validity import guesses
from flowbo.validity.answers import Surroundings, change_in_words, salted
from flowbo.validity.environment import variable
from flowbo.validity.files import pattern_in
from flowbo.validity.handed import HandedFiles, Timeline
from flowbo.validity.programs import mentions_of
from flowbo.validity.questions import Answer, Asked, Evidence, Question, Value
from flowbo.validity.traces import BASE, Traces

_MOST_CAUSES = 12
# Asking every question again takes at most this share of a study's time.
_REVIEWING_SHARE = 0.02
# Only a review asks these again, and not each run.
_SLOW_TO_ASK = ("reach", "nearby", "package", "program")


class Ledger:
    """Building one asks every question again, and gives the snapshot's nodes their versions.

    Attributes:
        bases: By node, the fingerprint of its code alone.
        changed: By node, why it last got another version.
        timeline: When the study's runs were under way, once some run in this call. It tells who changed a file.
    """

    def __init__(self, traces: Traces, snapshot: Snapshot, journal: Journal) -> None:
        self.traces, self._snapshot, self._journal = traces, snapshot, journal
        self.handed = HandedFiles(traces, snapshot)
        self.bases = {name: node.code for name, node in snapshot.outline.nodes.items()}
        self.changed: dict[str, list[str]] = {}
        self.timeline: Timeline | None = None
        self._surroundings = cache(self._surroundings_of)
        self._guesses: dict[str, Asked] = {}
        self._was_cut_short, began = False, time.monotonic()
        if known := [node for node, base in self.bases.items() if traces.versions(node, base)]:
            stored, stop = (journal.fact("outline") or {"nodes": {}})["nodes"], journal.fact("stop")
            self._was_cut_short = bool(stop) and stop["reason"] is None
            for node in known:
                self._choose_version(node, stored.get(node, {}).get("code"))
        self._put_off_review(began)

    def scope(self, node: str) -> str:
        return scope_of(node, self._snapshot.outline.nodes[node].code)

    def trace(self, node: str) -> Mapping[Question, Answer]:
        return self.traces.of(self.scope(node))

    def surroundings_name(self, node: str) -> str:
        """Text that differs between studies, and changes whenever one of a node's answers does."""
        doubt = self.traces.doubts.get(self.scope(node))
        return f"{self._journal.folder.path} {self.scope(node)} {doubt and doubt.noticed}"

    @property
    def is_review_due(self) -> bool:
        return time.monotonic() >= self._next_review

    def review(self) -> None:
        """Ask every question again, since the surroundings may change while a study runs."""
        began = time.monotonic()
        for node in self.bases:
            if self.trace(node):
                self._choose_version(node, self._snapshot.outline.nodes[node].code)
        self._put_off_review(began)

    def holds_today(self, node: str, trace: Mapping[Question, Answer]) -> bool:
        """Whether all of another study's answers are today's."""
        return not self._differences(node, trace)

    def note_run(self, node: str, evidence: Evidence, started: float, *, is_check: bool) -> None:
        """Add what a run that has just ended asked to its node's trace, and act on the answers that have changed."""
        guesses_all = is_check or node not in self._guesses or not self.trace(node)
        evidence.add(self._guessed(node, guesses_all=guesses_all, written=evidence.written))
        self.traces.set(self.scope(node), BASE, Answer(self.bases[node], True))
        for name in filter(self._surroundings(node).counts, evidence.written):
            self._note_write(node, name, is_blind=Question("file", name) not in evidence.asked)
        differences: dict[Question, Value] = {}
        for question, is_firm in evidence.asked.items():
            is_new = question not in self.trace(node)
            if question.kind in _SLOW_TO_ASK and not (is_new or is_check):
                continue
            if question.kind == "module" and question not in self._guesses[node] and self._is_hashed(question.subject):
                continue
            if question.kind in ("file", "module"):
                if not self._follows(node, question.subject, evidence, started, is_guess=not is_firm):
                    continue
                known = self.traces.file(question.subject)
                is_seen = question.subject in evidence.opened
                is_firm = is_firm and not known.writers and (is_seen or not known.suspect)
                is_firm = is_firm and (is_seen or is_new)
            differences |= self._note_answer(node, question, is_firm, evidence, started if is_check or is_new else None)
        self._follow_change(node, differences)

    def note_left(self, node: str, started: float) -> list[str]:
        """The handed files that a run which has just ended wrote out of sight."""
        fresh = [path for path in self.handed.wanted_of(node) if changed_at(path) >= started - CLOCK_SLACK]
        unseen = [path for path in fresh if stamp_of(path) != self.traces.file(path).stamp]
        for path in unseen:
            self._notice(path)
        return [path for path in unseen if node in self.traces.file(path).writers]

    def take_trace(self, node: str, answers: Mapping[Question, Answer], *, is_vouched_for: bool = False) -> None:
        """Add the trace of runs that have come from another version or study. Where it differs, they are in doubt."""
        self.traces.set(self.scope(node), BASE, Answer(self.bases[node], True))
        added = {question: answer for question, answer in answers.items() if question not in self.trace(node)}
        shared = {} if is_vouched_for else {key: answers[key] for key in answers.keys() - added.keys() - {BASE}}
        self._doubt(node, {key: (shared[key].value, now) for key, now in self._differences(node, shared).items()})
        for question, answer in added.items():
            self.traces.set(self.scope(node), question, answer)
        self._follow_change(node, self._differences(node, added))

    def inherit(self, node: str, scope: str) -> None:
        """Take over the trace and the doubt of a version whose runs the user has kept."""
        answers = self.traces.of(scope)
        if scope in self.traces.doubts:
            self.traces.doubts.setdefault(self.scope(node), replace(self.traces.doubts[scope], checked=[]))
        # Where the code is the same, the changed answers are the very change that was declared harmless.
        self.take_trace(node, answers, is_vouched_for=BASE in answers and answers[BASE].value == self.bases[node])

    def assume(self, node: str, libraries: Mapping[str, str]) -> None:
        """For runs that an earlier release made, take what it did not record to have been as it is now.

        Args:
            libraries: The versions that it did record, by module.
        """
        self.take_trace(
            node, {Question("library", name): Answer(version, False) for name, version in libraries.items()}
        )
        asked = dict.fromkeys(self._guessed(node, guesses_all=True, written=set()), False)
        del self._guesses[node]
        if isinstance(program := self._snapshot.pipeline.nodes[node].function, guesses.TracedProgram):
            asked[Question("nearby", pattern_in(program.root, "**"))] = False
            asked |= {Question("omitted", subject): False for subject in program.omitted()}
        else:  # A run would show which scripts it starts, but this node's runs are over.
            helpers = mentions_of(list(self._snapshot.fingerprinter.names(node))).files
            asked |= {Question("file", name): False for name in helpers}
        for question in asked.keys() - self.trace(node).keys():
            is_file = question.kind in ("file", "module")
            if not is_file or self._follows(node, question.subject, Evidence(), 0.0, is_guess=True):
                self._note_answer(node, question, False, Evidence(), None)

    def compare_workers(self, values_of: Callable[[list[str]], list[dict[str, str | None]]]) -> None:
        """Put runs in doubt if a variable that they read has another value where the stages will now run.

        Args:
            values_of: Gives, for each process that runs stages, the digests of the variables with these names.
        """
        names = {node: [name for kind, name in self.trace(node) if kind == "variable"] for node in self.bases}
        workers = values_of(sorted(set().union(*names.values()))) if any(names.values()) else []
        for node, name in [(owner, name) for owner, own in names.items() for name in own if workers]:
            remote, trace = Question("worker variable", name), self.trace(node)
            before = trace.get(remote, trace[Question("variable", name)]).value
            if before not in (now := [salted(values[name], before) for values in workers]):
                self.traces.set(self.scope(node), remote, Answer(before, False))
                self._accept(node, {remote: now[0]})

    def split(self, node: str) -> None:
        """A check has shown that the change in doubt matters. The node gets a new version, which has no doubt."""
        scope = self.scope(node)
        doubt = self.traces.doubts.pop(scope)
        self._new_version(node, scope, {})
        self.changed[node] = doubt.causes
        for kind, subject, value in doubt.before:
            question = self.traces.live(kind, subject)
            if question in self.traces.of(scope):
                self.traces.set(scope, question, self.traces.of(scope)[question]._replace(value=value))
        if not doubt.is_first:
            self.traces.doubts[scope] = replace(doubt, checked=[])

    def _put_off_review(self, began: float) -> None:
        self._next_review = began + (time.monotonic() - began) / _REVIEWING_SHARE

    def _choose_version(self, node: str, latest: str | None) -> None:
        """The one whose answers all hold, or else one whose firm answers do, or else a new one."""
        codes = sorted(self.traces.versions(node, self.bases[node]), key=lambda code: code == latest)[::-1]
        differences: dict[str, dict[Question, Value]] = {}
        for code in codes:
            differences[code] = self._differences(node, self.traces.of(scope_of(node, code)))
            if not differences[code]:
                break
        fitting = [code for code in differences if not self._breaks(scope_of(node, code), differences[code])]
        chosen = min(fitting, key=lambda code: bool(differences[code]), default=None)
        first = scope_of(node, codes[0])
        if chosen != codes[0]:
            self.changed[node] = self._causes(self._moves(first, differences[codes[0]]))
        if chosen is None:
            self._new_version(node, first, differences[codes[0]])
        else:
            self._snapshot.set_code(node, chosen)
            self._accept(node, differences[chosen])

    def _follow_change(self, node: str, differences: dict[Question, Value]) -> None:
        if self._breaks(self.scope(node), differences):
            self._choose_version(node, self._snapshot.outline.nodes[node].code)
        else:
            self._accept(node, differences)

    def _breaks(self, scope: str, differences: Mapping[Question, Value]) -> bool:
        """Whether a firm answer has changed. A file that has gone may only be on a disk that is not mounted."""
        trace = self.traces.of(scope)
        return any(trace[key].is_firm and not _has_gone(key, trace[key].value, now) for key, now in differences.items())

    def _accept(self, node: str, differences: dict[Question, Value]) -> None:
        """Take new answers that are not firm into a node's trace, and put its runs in doubt."""
        scope, moves = self.scope(node), self._moves(self.scope(node), differences)
        for question, now in differences.items():
            # What is gone is not firm, so that its coming back is also settled by a check.
            is_firm = self.trace(node)[question].is_firm and not _has_gone(question, *moves[question])
            self.traces.set(scope, question, Answer(now, is_firm))
            if question.kind == "file" and now is not None:
                self.traces.update(question.subject, writers=[], is_output=False)
        self._doubt(node, moves)

    def _doubt(self, node: str, moves: Mapping[Question, tuple[Value, Value]]) -> None:
        """Put a node's runs in doubt. `moves` has the old and the new answer of each question that has changed."""
        if not (reasons := self._causes(moves)):
            return
        scope, first_id = self.scope(node), self._journal.next_record_id()
        earlier = self.traces.doubts.get(scope)
        before = {self.traces.stored(question): old for question, (old, _) in moves.items()}
        if earlier is not None and not earlier.checked:
            reasons = list(dict.fromkeys([*reasons, *earlier.causes]))[:_MOST_CAUSES]
            before |= {(kind, subject): old for kind, subject, old in earlier.before}
        is_first = earlier is None or (earlier.is_first and not earlier.checked and earlier.first_id == first_id)
        answers = {self.traces.live(*key): Answer(old, False) for key, old in before.items()}
        if earlier is not None and is_first and not self._differences(node, answers):
            del self.traces.doubts[scope]  # The change was undone before anything ran.
            return
        name = digest(node, repr(sorted(before.items())), repr([now for _, now in moves.values()]))[:6]
        rows = [[*key, old] for key, old in before.items()]
        self.traces.doubts[scope] = Doubt(name, reasons, first_id, time.time(), rows, is_first)

    def _new_version(self, node: str, scope: str, differences: Mapping[Question, Value]) -> None:
        """Give a node a new version, with today's answers.

        It starts with the questions of the version in `scope`, since a loader may not read its files again.
        """
        code = marked(digest(scope, str(len(self.traces.versions(node, self.bases[node])))))
        for question, answer in list(self.traces.of(scope).items()):
            today = answer._replace(value=differences.get(question, answer.value))
            self.traces.set(scope_of(node, code), question, today)
        self._snapshot.set_code(node, code)

    def _differences(self, node: str, trace: Mapping[Question, Answer]) -> dict[Question, Value]:
        """Today's answer to each question of a trace whose answer has changed."""
        for question in [question for question in trace if question.kind == "file"]:
            self._notice(question.subject)
        answers = {question: self._ask(node, question, answer, None) for question, answer in trace.items()}
        return {
            key: now for key, now in answers.items() if change_in_words(key, trace[key].value, now, self.traces.anchors)
        }

    def _moves(self, scope: str, differences: Mapping[Question, Value]) -> dict[Question, tuple[Value, Value]]:
        return {question: (self.traces.of(scope)[question].value, now) for question, now in differences.items()}

    def _causes(self, moves: Mapping[Question, tuple[Value, Value]]) -> list[str]:
        found = (cause for key, move in moves.items() for cause in change_in_words(key, *move, self.traces.anchors))
        return list(dict.fromkeys(found))[:_MOST_CAUSES]

    def _ask(self, node: str, question: Question, before: Answer | None, probed_since: float | None) -> Value:
        """Files that changed since `probed_since` were written by the run that shows where the node writes."""

        def is_own(name: str, is_beside_outputs: bool) -> bool:
            if not is_beside_outputs and probed_since is None:
                return False
            moment = changed_at(name)
            writer = self.timeline.node_at(moment) if self.timeline else None
            if is_beside_outputs:
                writer = writer or (node if self._was_cut_short and self.timeline is None else None)
            elif writer not in self._snapshot.pipeline.lineage[node] or (before and moment < (probed_since or 0)):
                return False
            if writer is not None:
                self.traces.update(name, writers=[writer], is_output=True)
            return writer is not None

        return self._surroundings(node).ask(question, before, is_own)

    def _note_answer(
        self, node: str, question: Question, is_firm: bool, evidence: Evidence, probed_since: float | None
    ) -> dict[Question, Value]:
        """Add one of a run's questions to the trace. Returns the answers that differ from those in the trace."""
        before = self.trace(node).get(question)
        is_reported = question.kind == "omitted" and question in evidence.answers
        now = evidence.answers[question] if is_reported else self._ask(node, question, before, probed_since)
        if before is None and question.subject in evidence.altered:
            before, is_firm = Answer("unknown", False), False
        differences = (
            {question: now} if before and change_in_words(question, before.value, now, self.traces.anchors) else {}
        )
        value = before.value if before and differences else now
        self.traces.set(self.scope(node), question, Answer(value, is_firm or bool(before and before.is_firm)))
        is_new_variable = before is None and question.kind == "variable" and question in evidence.answers
        if is_new_variable and (seen := evidence.answers[question]) != variable(question.subject):
            answer = Answer(salted(seen if isinstance(seen, str) else None, None), False)
            self.traces.set(self.scope(node), Question("worker variable", question.subject), answer)
        return differences

    def _follows(self, node: str, name: str, evidence: Evidence, started: float, *, is_guess: bool) -> bool:
        """Whether a file that a run used belongs in its node's trace. It does not if it is the work of a stage."""
        if not self._surroundings(node).counts(name, is_guess=is_guess):
            return False
        is_changed = self._notice(name, is_read_first=name in evidence.altered)
        known = self.traces.file(name)
        if known.suspect == node and not is_changed:
            self.traces.update(name, suspect=None)
        if not (known.writers or known.suspect):
            return True
        if os.path.isdir(name):
            return False
        ancestors = set(self._snapshot.pipeline.lineage[node]) - {node}
        if is_handed := not ancestors.isdisjoint([*known.writers, known.suspect]):
            self.traces.set(self.scope(node), Question("handed", os.path.abspath(name)), Answer(None, False))
        is_only_read = name in evidence.opened and changed_at(name) < started - CLOCK_SLACK
        return not known.is_output or (is_only_read and not is_handed)

    def _notice(self, name: str, *, is_read_first: bool = False) -> bool:
        """Whether a file has changed since it was last looked at. If so, work out whether a stage did that unseen.

        That it changed while a stage ran may be chance. When it does so twice in a row, the stage writes it.
        """
        known, stamp = self.traces.file(name), stamp_of(name)
        if stamp is None or stamp == known.stamp:
            return False
        running = self.timeline.node_at(stamp[0] / 1e9) if self.timeline else None
        if running and (known.writers or known.suspect):
            self._note_write(running, name, is_blind=known.is_output or not (is_read_first or known.writers))
        else:
            self.traces.update(name, stamp=stamp, digest=None, suspect=running)
        return True

    def _note_write(self, node: str, name: str, *, is_blind: bool) -> None:
        """Note that a node has written a file.

        A file that a stage writes without looking at it leaves every trace. Another counts as it was left.
        """
        known, path = self.traces.file(name), os.path.abspath(name)
        writers = list(dict.fromkeys([*known.writers, node]))
        self.traces.update(name, stamp=stamp_of(name), digest=None, writers=writers, suspect=None, is_output=is_blind)
        for question in {Question("file", form) for form in (name, path, os.path.relpath(path))}:
            for reader in (reader for reader in self.bases if question in self.trace(reader)):
                answer = None if is_blind else Answer(self.traces.content(name), False)
                self.traces.set(self.scope(reader), question, answer)

    def _is_hashed(self, file: str) -> bool:
        """Whether a module is one that the nodes' code names, so that fingerprints have what they use of it."""
        modules = map(sys.modules.get, self._snapshot.fingerprinter.modules())
        return any(getattr(module, "__file__", None) == file for module in modules)

    def _guessed(self, node: str, *, guesses_all: bool, written: set[str]) -> Asked:
        """Every guess about a node if `guesses_all`, and otherwise only the files that it names."""
        function, fingerprinter = self._snapshot.pipeline.nodes[node].function, self._snapshot.fingerprinter
        if guesses_all and isinstance(function, guesses.TracedProgram):
            self._guesses[node] = function.guesses()
        elif guesses_all:
            omitted = {Question("omitted", subject): False for subject in self._surroundings(node).omitted()}
            self._guesses[node] = guesses.of_code(fingerprinter, node) | omitted
        return {
            question: is_firm
            for question, is_firm in self._guesses[node].items()
            if (question.subject not in written if question.kind == "file" else guesses_all)
        }

    def _surroundings_of(self, node: str) -> Surroundings:
        function, fingerprinter = self._snapshot.pipeline.nodes[node].function, self._snapshot.fingerprinter
        covered = [str(self._journal.folder.path), *map(os.path.abspath, fingerprinter.contents(node))]
        if isinstance(function, guesses.TracedProgram):
            return Surroundings(self.traces, [*covered, *function.covered()], fingerprinter.scripts(), function.omitted)
        return Surroundings(self.traces, covered, fingerprinter.scripts(), cache(lambda: fingerprinter.omitted(node)))


def _has_gone(question: Question, before: Value, now: Value) -> bool:
    if isinstance(before, dict) and isinstance(now, dict):
        return not any(now.keys() - {""})
    return question.kind == "file" and now is None
