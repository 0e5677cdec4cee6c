"""Files that one stage writes and a later one reads. Each must still be as the right run left it."""

from __future__ import annotations

import json
import os
import time
from bisect import bisect_left
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from flowbo.hashing.digests import CLOCK_SLACK, changed_at, stamp_of
from flowbo.history.doubts import scope_of
from flowbo.history.records import Call, Record
from flowbo.history.runs import History
from flowbo.pipeline.snapshot import Snapshot
from flowbo.storage.folder import Folder
from flowbo.validity.questions import Answer, Question
from flowbo.validity.traces import Traces

# A larger file is not hashed until some node is known to read it.
_HASHED_BYTES = 1 << 26
_MOST_AT_ONCE = 256


class Timeline(NamedTuple):
    """When the study's runs were under way. `running` has, by node, the start of its oldest run with no record yet."""

    history: History
    running: Mapping[str, float]

    def runs_between(self, start: float, end: float) -> Iterator[Record]:
        records = self.history.records
        first = bisect_left(records, start, key=lambda record: record.finished)
        return (run for run in records[first : first + _MOST_AT_ONCE] if run.started and run.started <= end)

    def node_at(self, moment: float) -> str | None:
        """The node that had a run under way at a file's time.

        A run that began just afterwards may have written the file too, since files' clock lags. But the next stage
        starts as soon as its parent has written, so it counts only if no other run was under way.
        """
        runs = [(run.node, run.started or 0) for run in self.runs_between(moment, moment + CLOCK_SLACK)]
        runs += self.running.items()
        return next((node for slack in (0, CLOCK_SLACK) for node, start in runs[::-1] if start - slack <= moment), None)


class HandedFiles:
    """The files that a run left are a trace under its output's key, in which an answer is firm if it wrote it alone."""

    def __init__(self, traces: Traces, snapshot: Snapshot) -> None:
        self._traces, self._snapshot = traces, snapshot

    def passes_on_files(self, node: str) -> bool:
        """Whether a node reads a file that an earlier stage writes, or a later stage reads one that it writes."""
        return bool(self._read_by([node])) or any(node in self._makers(name) for name in self.wanted_of(node))

    def wanted_of(self, node: str) -> set[str]:
        """The absolute paths of the handed files that a node's descendants read."""
        return self._read_by(self._snapshot.pipeline.descendants.get(node, ()))

    def left(self, run: Record) -> dict[str, Answer]:
        """By absolute path, the content in which a run left the files that later stages may read."""
        return {question.subject: answer for question, answer in self._traces.of(run.key).items()}

    def note_output(self, run: Record, written: Iterable[str], alone: set[str]) -> None:
        """Remember the content in which a run that has just ended left these files."""
        if run.status != "ok" or not self._snapshot.pipeline.descendants.get(run.node):
            return
        for question in list(self._traces.of(run.key)):
            self._traces.set(run.key, question, None)
        for path in map(os.path.abspath, written):
            if (stamp := stamp_of(path)) is not None:
                is_wanted = stamp[2] <= _HASHED_BYTES or path in self.wanted_of(run.node)
                content = self._traces.content(path) if is_wanted else None
                self._traces.set(run.key, Question("file", path), Answer(content, path in alone))

    def overwritten(self, call: Call, timeline: Timeline, used: Iterable[str] = ()) -> tuple[Record, str] | None:
        """A run in a call's lineage whose file may no longer be as it left it, and that file.

        Args:
            used: The files that the call's own run has used, if it has run.
        """
        history = timeline.history
        lineage = {run.node: run for id in call.parents.values() for run in history.lineage(history.by_id[id]).values()}
        ancestors = [lineage[node] for node in self._snapshot.outline.nodes if node in lineage]
        trace = self._trace(call.node)
        for path in sorted({*map(os.path.abspath, used)}.union(*map(self.left, ancestors))):
            if Question("handed", path) not in trace or call.node in self._traces.file(path).writers:
                continue
            makers = [run for run in ancestors if run.node in self._makers(path)]
            if not makers or (maker := makers[-1]).source != "stage":
                continue
            if self._is_contested(maker, path, timeline) or not self._is_as_left(maker, path):
                return maker, os.path.relpath(path)
        return None

    def _is_as_left(self, maker: Record, path: str) -> bool:
        left = self.left(maker).get(path)
        if left is not None and left.value is not None:
            return left.value == self._traces.content(path)
        if not 0 < changed_at(path) <= maker.finished:
            return False
        if changed_at(path) >= (maker.started or 0) - CLOCK_SLACK:
            answer = Answer(self._traces.content(path), left is not None and left.is_firm)
            self._traces.set(maker.key, Question("file", path), answer)
        return True

    def _is_contested(self, maker: Record, path: str, timeline: Timeline) -> bool:
        """Whether another run of the node, under way beside the maker, may have written the same file."""
        left, start = self.left(maker).get(path), maker.started
        if not start or (left and left.is_firm) or 0 < changed_at(path) < start - CLOCK_SLACK:
            return False
        beside = timeline.runs_between(start, maker.finished)
        rivals = [run for run in beside if run.node == maker.node and run.id != maker.id]
        if not rivals and timeline.running.get(maker.node, maker.finished) >= maker.finished:
            return False
        # The rivals' writes were not seen. Other runs may have shown that each has files of its own.
        latest = timeline.history.by_node[maker.node][-2:]
        others = [self.left(run) for run in (*rivals, *latest) if run.key != maker.key]
        return left is None or any(path in files for files in others) or not any(others)

    def _makers(self, name: str) -> list[str | None]:
        known = self._traces.file(name)
        return [*known.writers, known.suspect]

    def _read_by(self, nodes: Iterable[str]) -> set[str]:
        return {subject for node in nodes for kind, subject in self._trace(node) if kind == "handed"}

    def _trace(self, node: str) -> Mapping[Question, Answer]:
        return self._traces.of(scope_of(node, self._snapshot.outline.nodes[node].code))


def log_write(payload: Path, path: str) -> None:
    """Log an absolute path that a task is about to write, so that the study knows of it while the task runs."""
    with suppress(OSError), payload.with_suffix(".writes").open("a") as log:
        log.write(json.dumps(path) + "\n")


class WriteLogs:
    """Reads what `log_write` has logged for a study's tasks. Tasks on other machines are out of its reach."""

    def __init__(self, folder: Folder) -> None:
        self._folder = folder
        self._ended: list[tuple[float, set[str]]] = []

    def close(self, task: str, started: float, running: Mapping[str, float]) -> set[str]:
        """The paths that a task which has ended wrote, and no task beside it. `running` has the others' starts."""
        own = self._read(task)
        beside = [paths for ended, paths in self._ended if ended > started]
        alone = own.difference(*beside, *map(self._read, running)) if own else own
        if own:
            (self._folder.spool / f"{task}.writes").unlink(missing_ok=True)
            self._ended.append((time.time(), own))
        oldest = min(running.values(), default=float("inf"))
        self._ended = [(ended, paths) for ended, paths in self._ended if ended >= oldest]
        return alone

    def _read(self, task: str) -> set[str]:
        try:
            # The last line is empty, or is still being written.
            return set(map(json.loads, (self._folder.spool / f"{task}.writes").read_text().split("\n")[:-1]))
        except (OSError, ValueError):
            return set()
