"""Makes the files that a node reads part of its fingerprint.

A node's first version has the fingerprint of its code, and takes in each file as a run is first seen to read it. When
one of them changes, the node gets another version, until the file changes back.
"""

from __future__ import annotations

import glob
import logging
import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from itertools import takewhile
from typing import Any

from flowbo.fingerprints.digests import digest, marked
from flowbo.pipeline.outline import call_key
from flowbo.pipeline.snapshot import Snapshot
from flowbo.storage.file_names import candidates, is_library_file, is_pattern, is_within, matches, stamp_of
from flowbo.storage.folder import Folder
from flowbo.storage.history import History
from flowbo.storage.journal import Journal
from flowbo.storage.known_files import KnownFiles, Read
from flowbo.storage.records import Call, FileUse, Record
from flowbo.storage.run_files import CLOCK_SLACK

logger = logging.getLogger(__name__)

_REMEDY = "If it is data, pass it in inputs as a pathlib.Path, and flowbo follows its content."


class FileLineage:
    """Building one gives the snapshot's nodes their versions. `changed` then has the files that ended the last."""

    def __init__(self, journal: Journal | None, folder: Folder, snapshot: Snapshot) -> None:
        self._snapshot, self._folder = snapshot, str(folder.path)
        self._project = snapshot.fingerprinter.projects[snapshot.pipeline.goals[0].node]
        self.known = KnownFiles(journal.files() if journal else [], self._project)
        self.changed: dict[str, list[str]] = {}
        self.warnings: list[str] = []
        self._bases = {name: node.code for name, node in snapshot.outline.nodes.items()}
        self._candidates: dict[str, dict[str, bool]] = {}
        if journal and self.known.scopes:
            stored = (journal.fact("outline") or {"nodes": {}})["nodes"]
            for node in self._bases:
                self.choose_version(node, stored.get(node, {}).get("code"))

    def choose_version(self, node: str, latest: str | None) -> None:
        base, prefix = self._bases[node], f"{node} "
        versions = {
            scope.removeprefix(prefix): reads
            for scope, reads in self.known.scopes.items()
            if scope.startswith(prefix) and any(read.code == base for read in reads.values())
        }
        if not versions:
            return
        order = sorted(versions, key=lambda code: code == latest)[::-1]
        changed = self._changed(versions[order[0]])
        code = next((code for code in order if not self._changed(versions[code])), None) if changed else order[0]
        if code is None:
            now = {name: self.known.content(name, read.how) for name, read in versions[order[0]].items()}
            code = marked(digest(order[0], *[now[name] or "" for name in changed]))
            for name, read in versions[order[0]].items():
                self.known.set_read(prefix + code, name, replace(read, code=base, digest=now[name] or read.digest))
        self.changed[node] = changed
        for name in changed:
            self.known.file(name).suspect = None
        self._snapshot.set_code(node, code)
        self._note_warnings(node)

    def follow_change(self, call: Call, names: list[str], use: FileUse, history: History) -> Call:
        """Move a node on to the version of files that changed during a study, and with it a run that read them."""
        self.choose_version(call.node, call.code)
        for name in names:
            # If it changes in the next run too, the stage must be what changes it.
            self.known.file(name).suspect = _running_at((stamp_of(name) or [0])[0] / 1e9, history) or call.node
        if use.altered.intersection(names) or call.done:  # Its earlier steps may have read the file as it was.
            return call
        code = self._snapshot.outline.nodes[call.node].code
        parents = {name: history.by_id[id].key for name, id in call.parents.items()}
        return replace(call, code=code, key=call_key(call.node, code, call.arguments, parents, call.step))

    def assume(self, node: str) -> None:
        """For runs that nobody watched, take the files that the node names as those that it may have read."""
        for name in self._named_files(node):
            if name not in self._reads(node) and self._counts(node, name):
                self._add(node, name, "assumed", self.known.content(name))

    def inherit(self, node: str, code: str) -> None:
        """The files of a version whose runs are kept become those of the present one."""
        for name, read in list(self.known.scopes[f"{node} {code}"].items()):
            if name not in self._reads(node):
                self._add(node, name, read.how, read.digest)

    def note_run(self, call: Call, use: FileUse, started: float, history: History) -> list[str]:
        """Learn from a run that has just ended. Returns the files of its node that changed from outside."""
        node, outside = call.node, []
        for name in use.written:
            if self._counts(node, name) and node not in (writers := self.known.file(name).writers):
                writers.append(node)
        hows = {name: "passed" if is_direct else "held" for name, is_direct in self._named_files(node).items()}
        hows |= dict.fromkeys(use.passed, "passed") | dict.fromkeys(use.opened, "opened")
        for name, how in hows.items():
            if self._counts(node, name) and not self._note_read(call, name, how, use, started, history):
                outside.append(name)
        for pattern in self._patterns(node, use):
            if pattern not in self._reads(node) and (content := self.known.content(pattern, "listed")):
                self._add(node, pattern, "listed", content)
        if not history.by_node.get(node):
            self._warn_of_unseen_use(node, use, hows)
        return outside

    def note_output(self, record: Record) -> None:
        """Remember the content in which a run left the files that later stages read."""
        for reader in self._snapshot.pipeline.descendants.get(record.node, ()):
            for name in self._shared_files(reader):
                known = self.known.file(name)
                if known.suspect == record.node and not known.writers:
                    known.writers += [record.node] * (stamp_of(name) != known.stamp)
                    known.suspect = None
                if record.node in known.writers and record.status == "ok":
                    self.known.set_read(record.key, name, Read("", self.known.content(name), "opened"))

    def overwritten(self, call: Call, history: History, running: Mapping[str, float]) -> tuple[Record, str] | None:
        """A run in this call's lineage whose file, which the call reads, may no longer be as that run left it.

        `running` has the time at which each node's oldest unfinished run began.
        """
        for name in self._shared_files(call.node):
            known, stamp = self.known.file(name), stamp_of(name)
            parents = [history.by_id[id] for id in call.parents.values()]
            lineage = {node: run for parent in parents for node, run in history.lineage(parent).items()}
            makers = [
                lineage[node] for node in self._bases if node in lineage and node in (*known.writers, known.suspect)
            ]
            if makers and makers[-1].source == "stage" and call.node not in known.writers:
                maker, left = makers[-1], self.known.scopes[makers[-1].key].get(name)
                if _overlapped(maker, history, running):
                    return maker, name
                if left is None and stamp is not None and stamp[0] / 1e9 <= maker.finished:
                    self.known.set_read(maker.key, name, Read("", self.known.content(name), "opened"))
                elif left is None or left.digest != self.known.content(name):
                    return maker, name
        return None

    def _note_read(self, call: Call, name: str, how: Any, use: FileUse, started: float, history: History) -> bool:
        """False if the file has changed from outside."""
        node, known, stamp = call.node, self.known.file(name), stamp_of(name)
        read = self._reads(node).get(name)
        if stamp is None:
            return True
        is_touched = known.stamp is not None and stamp != known.stamp
        if not known.writers and (known.stamp is None or is_touched):
            running = _running_at(stamp[0] / 1e9, history, (node, started))
            if known.stamp is None:
                known.suspect = running
            elif running and known.suspect:
                known.writers.append(running)
            elif running and "opened" not in (how, read and read.how):
                known.writers.append(running)
                if read is not None and read.how != "assumed":
                    logger.warning("%s changed while %s ran, so it counts as written by it. %s", name, running, _REMEDY)
        elif known.suspect == node:
            known.suspect = None
        content = None if known.writers else self.known.content(name)
        if read is None or (read.how != how and read.how != "opened" and read.digest in (content, None)):
            # What was read is not known if the file changed afterwards.
            self._add(node, name, how, "unknown" if name in use.altered and not known.suspect else content)
            return True
        return bool(known.writers) or read.digest == content or read.how == "assumed"

    def _changed(self, reads: dict[str, Read]) -> list[str]:
        return [
            name
            for name, read in reads.items()
            if read.how != "assumed"
            and not self.known.is_written(name)
            and self.known.content(name, read.how) not in (read.digest, None)
        ]

    def _note_warnings(self, node: str) -> None:
        reads = {name: read for name, read in self._reads(node).items() if not self.known.is_written(name)}
        now = {name: self.known.content(name, read.how) for name, read in reads.items()}
        if missing := [name for name in reads if now[name] is None]:
            others = f" and {len(missing) - 1} more" if missing[1:] else ""
            self.warnings.append(f"{node} read {missing[0]}{others}, which cannot be found now. Its runs are kept.")
        self.warnings += [
            f"{node} names {name}, which has changed. If its earlier runs read that file, call study.discard({node!r})."
            for name, read in reads.items()
            if read.how == "assumed" and now[name] not in (read.digest, None)
        ]

    def _warn_of_unseen_use(self, node: str, use: FileUse, seen: Iterable[str]) -> None:
        used = [os.path.abspath(name) for name in (*seen, *use.written, *use.listed)]
        for name, is_direct in self._snapshot.fingerprinter.names(node).items():
            path = os.path.abspath(name)
            is_data = is_direct and os.sep in name and self._counts(node, name) and os.path.isdir(path)
            if is_data and not any(
                is_within(other, path) for other in (*used, self._project, self._folder, os.getcwd())
            ):
                with os.scandir(path) as entries:
                    if any(entries):
                        logger.warning(
                            "%s names the folder %s, and flowbo cannot see what it reads there. %s", node, name, _REMEDY
                        )
        for path in map(os.path.abspath, self._snapshot.fingerprinter.contents(node)):
            if any(is_within(os.path.abspath(name), path) for name in use.written):
                logger.warning(
                    "%s wrote to %s, which is an input, so its runs will be set aside. Write to flowbo.run_folder().",
                    node,
                    path,
                )

    def _named_files(self, node: str) -> dict[str, bool]:
        if node not in self._candidates:
            self._candidates[node] = candidates(self._snapshot.fingerprinter.names(node))
        return {
            file: is_direct
            for name, is_direct in self._candidates[node].items()
            for file in (matches(name) if is_direct and is_pattern(name) and os.sep in name else [name])
            if stamp_of(file)
        }

    def _patterns(self, node: str, use: FileUse) -> set[str]:
        """For each folder that was listed, the kinds of entry that were then read."""
        named = self._candidates[node].items()
        patterns = {name for name, is_direct in named if is_direct and is_pattern(name) and os.sep in name}
        for name in (name for name in use.opened if self._counts(node, name) and not self.known.is_written(name)):
            folder, suffix = os.path.dirname(name), os.path.splitext(name)[1]
            if suffix and (folder or ".") in use.listed:
                patterns.add(os.path.join(glob.escape(folder), f"*{suffix}"))
            if (above := os.path.dirname(folder)) in use.listed and above != self._project:
                patterns.add(os.path.join(glob.escape(above), "*", ""))
        return patterns

    def _shared_files(self, node: str) -> list[str]:
        """The files that a node reads and some stage may write."""
        return [
            name
            for name, read in self._reads(node).items()
            if read.how in ("opened", "passed") and self.known.may_be_written(name)
        ]

    def _counts(self, node: str, name: str) -> bool:
        path = os.path.abspath(name)
        followed = (self._folder, *map(os.path.abspath, self._snapshot.fingerprinter.contents(node)))
        return not is_library_file(path) and not any(is_within(path, folder) for folder in followed)

    def _reads(self, node: str) -> dict[str, Read]:
        return self.known.scopes.get(self._scope(node), {})

    def _add(self, node: str, name: str, how: Any, content: str | None) -> None:
        self.known.set_read(self._scope(node), name, Read(self._bases[node], content, how))

    def _scope(self, node: str) -> str:
        return f"{node} {self._snapshot.outline.nodes[node].code}"


def _overlapped(run: Record, history: History, running: Mapping[str, float]) -> bool:
    """Whether another run of its node was under way beside it, and so may have written the same file."""
    others = [other for other in history.by_node[run.node] if other is not run and other.started and run.started]
    overlaps = (max(run.started or 0, other.started or 0) < min(run.finished, other.finished) for other in others)
    return running.get(run.node, run.finished) < run.finished or any(overlaps)


def _running_at(moment: float, history: History, latest: tuple[str, float] | None = None) -> str | None:
    """The node that had a run under way at a file's time. `latest` is one that has no record yet, and its start.

    A run that began just afterwards may have written the file too, since files' clock lags. But the next stage starts
    as soon as its parent has written, so it counts only if no other run was under way.
    """
    runs = [latest] if latest else []
    for record in takewhile(lambda record: record.finished >= moment, reversed(history.by_id.values())):
        runs += [(record.node, record.started or record.finished - record.seconds)] * (record.source == "stage")
    return next((node for slack in (0, CLOCK_SLACK) for node, started in runs if started - slack <= moment), None)
