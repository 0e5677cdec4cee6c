"""Checks that a file which one stage writes, and a later one reads, is still as the right run left it."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Mapping

from flowbo.pipeline.snapshot import Snapshot
from flowbo.storage.file_names import changed_at, stamp_of
from flowbo.storage.history import History
from flowbo.storage.known_files import KnownFiles, Read, scope_of
from flowbo.storage.records import Call, FileUse, Record
from flowbo.storage.run_files import CLOCK_SLACK
from flowbo.storage.run_times import runs_between, start_of

# A larger file is not hashed until some node is known to read it.
_HASHED_BYTES = 1 << 26


class HandedFiles:
    """A check looks only at the files of the runs at hand, since a study may have a file for each setting.

    `named` gives the files that a node's code names directly, which native code may read unseen.
    """

    def __init__(self, known: KnownFiles, snapshot: Snapshot, named: Callable[[str], list[str]]) -> None:
        self._known, self._snapshot, self._named = known, snapshot, named

    def note_reads(self, node: str, names: Iterable[str]) -> None:
        """The node's ancestors may write these files again, and unseen, so their next runs will look."""
        for ancestor, readers in self._snapshot.pipeline.descendants.items():
            if node in readers:
                self._to_look_at(ancestor).update(name for name in names if self._is_shared(node, name))

    def passes_on_files(self, node: str) -> bool:
        """Whether it reads a file that another stage may write, or a later stage reads one that it may write."""

        def makers(reader: str) -> set[str | None]:
            files = [self._known.file(name) for name in self._reads(reader) if self._is_shared(reader, name)]
            return {maker for file in files for maker in (*file.writers, file.suspect)} - {None, reader}

        return bool(makers(node)) or any(node in makers(reader) for reader in self._snapshot.pipeline.descendants[node])

    def note_output(self, record: Record, use: FileUse, returned: Iterable[str]) -> None:
        """Remember the content in which a run left the files that later stages may read."""
        readers = self._snapshot.pipeline.descendants.get(record.node, ())
        if not readers:
            return
        names, fresh = self._to_look_at(record.node), start_of(record) - CLOCK_SLACK
        for name in names:
            known = self._known.file(name)
            if known.suspect == record.node and not known.writers:
                known.writers += [record.node] * (stamp_of(name) != known.stamp)
                known.suspect = None
        # A file that is as another run was seen to leave it is that run's, even if this one was under way by then.
        seen = self._known.seen_written
        names -= {name for name in names if changed_at(name) < fresh or seen.get(name) == stamp_of(name)}
        seen |= {name: stamp_of(name) for name in use.written}
        left = {name for name in (*names, *use.written) if self._known.is_written(name, by=record.node)}
        for name in left.union(name for name in returned if changed_at(name) >= fresh) if record.status == "ok" else ():
            if (stamp := stamp_of(name)) is not None:
                path = os.path.abspath(name)
                is_wanted = stamp[2] <= _HASHED_BYTES or any(self._read_name(reader, path) for reader in readers)
                content = self._known.content(name) if is_wanted else None
                self._known.set_read(record.key, path, Read("", content, "alone" if path in use.alone else "opened"))

    def overwritten(
        self, call: Call, history: History, running: Mapping[str, float], use: FileUse | None = None
    ) -> tuple[Record, str] | None:
        """A run in this call's lineage whose file, which the call reads, may no longer be as that run left it.

        `running` has the time at which each node's oldest unfinished run began. `use` is that of the call's own run.
        """
        if not self._reads(call.node):
            return None
        parents = [history.by_id[id] for id in call.parents.values()]
        lineage = {node: run for parent in parents for node, run in history.lineage(parent).items()}
        ancestors = [lineage[node] for node in self._snapshot.outline.nodes if node in lineage]
        lefts = {run.node: self._left(run) for run in ancestors}
        seen = {*use.opened, *use.passed} if use else set()
        names = {self._read_name(call.node, path) for left in lefts.values() for path in left}
        for name in sorted(name for name in {*names, *seen, *self._named(call.node)} if name):
            if not self._is_shared(call.node, name) or call.node in (known := self._known.file(name)).writers:
                continue
            makers = [run for run in ancestors if run.node in (*known.writers, known.suspect)]
            if not makers or (maker := makers[-1]).source != "stage":
                continue
            path, left = os.path.abspath(name), lefts[maker.node]
            if name not in seen and path not in left and _wrote_others(maker, left):
                continue
            if self._is_contested(maker, path, history, running) or not self._is_as_left(maker, path):
                return maker, name
        return None

    def _is_as_left(self, maker: Record, path: str) -> bool:
        left = self._left(maker).get(path)
        if left is not None and left.digest is not None:
            return left.digest == self._known.content(path)
        if not 0 < changed_at(path) <= maker.finished:
            return False
        self._known.set_read(maker.key, path, Read("", self._known.content(path), left.how if left else "opened"))
        return True

    def _is_contested(self, maker: Record, path: str, history: History, running: Mapping[str, float]) -> bool:
        """Whether another run of the node, under way beside the maker, may have written the same file."""
        left, start = self._left(maker).get(path), start_of(maker)
        if (left and left.how == "alone") or 0 < changed_at(path) < start - CLOCK_SLACK or not maker.started:
            return False
        rivals = [
            run
            for run in runs_between(start, maker.finished, history)
            if run.node == maker.node and run.id != maker.id and start < run.finished and start_of(run) < maker.finished
        ]
        if not rivals and running.get(maker.node, maker.finished) >= maker.finished:
            return False
        # The rivals' writes were not seen. Other runs may have shown that each has files of its own.
        others = [self._left(run) for run in (*rivals, *history.by_node[maker.node][-2:]) if run.key != maker.key]
        return left is None or any(path in files for files in others) or not any(others)

    def _left(self, run: Record) -> dict[str, Read]:
        return {os.path.abspath(name): read for name, read in self._known.reads(run.key).items()}

    def _to_look_at(self, node: str) -> set[str]:
        if node not in self._known.to_look_at:
            readers = self._snapshot.pipeline.descendants[node]
            names = {name for reader in readers for name in self._reads(reader) if self._is_shared(reader, name)}
            self._known.to_look_at[node] = names
        return self._known.to_look_at[node]

    def _is_shared(self, node: str, name: str) -> bool:
        """Whether a node reads a file that some stage may write."""
        read = self._reads(node).get(name)
        return read is not None and read.how in ("opened", "passed") and self._known.may_be_written(name)

    def _read_name(self, node: str, path: str) -> str | None:
        """The name under which a node is known to read the file at an absolute path."""
        return next((name for name in (path, os.path.relpath(path)) if name in self._reads(node)), None)

    def _reads(self, node: str) -> Mapping[str, Read]:
        return self._known.reads(scope_of(node, self._snapshot.outline.nodes[node].code))


def _wrote_others(run: Record, left: Mapping[str, Read]) -> bool:
    """Whether the files that a whole run wrote were seen, so that a file which is not among them is another's."""
    return run.call.step is None and any(read.how == "alone" for read in left.values())
