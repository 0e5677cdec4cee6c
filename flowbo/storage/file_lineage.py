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
from typing import Any

from flowbo.fingerprints.digests import digest, marked
from flowbo.pipeline.outline import call_key
from flowbo.pipeline.snapshot import Snapshot
from flowbo.storage.file_names import candidates, changed_at, is_library_file, is_pattern, is_within, matches, stamp_of
from flowbo.storage.folder import Folder
from flowbo.storage.handed_files import HandedFiles
from flowbo.storage.history import History
from flowbo.storage.journal import Journal
from flowbo.storage.known_files import KnownFiles, Read, scope_of
from flowbo.storage.nearby_sources import sources_in
from flowbo.storage.programs import files_of
from flowbo.storage.records import Call, FileUse
from flowbo.storage.run_times import running_at
from flowbo.storage.write_logs import WriteLogs

logger = logging.getLogger(__name__)

_REMEDY = "If it is data, pass it in inputs as a pathlib.Path, and flowbo follows its content."


class FileLineage:
    """Building one gives the snapshot's nodes their versions. `changed` then has the files that ended the last.

    `bases` has each node's fingerprint without its files.

    What an `earlier` one knows is taken over if the journal has no news, since reading it takes long in a large study.
    """

    def __init__(
        self, journal: Journal | None, folder: Folder, snapshot: Snapshot, earlier: FileLineage | None
    ) -> None:
        self._snapshot, self._folder = snapshot, str(folder.path)
        self.project = snapshot.fingerprinter.projects[snapshot.pipeline.goals[0].node]
        known = earlier.known if earlier and earlier.known.is_current(journal, self.project) else None
        self.known: KnownFiles = known or KnownFiles(journal, self.project)
        self.handed = HandedFiles(self.known, snapshot, self._directly_named)
        self.write_logs = WriteLogs(folder)
        self.changed: dict[str, list[str]] = {}
        self.warnings: list[str] = []
        self.bases = {name: node.code for name, node in snapshot.outline.nodes.items()}
        self._candidates: dict[str, dict[str, bool]] = {}
        self._has_looked_around: set[str] = set()
        if journal and any(self.known.versions(node, base) for node, base in self.bases.items()):
            stored = (journal.fact("outline") or {"nodes": {}})["nodes"]
            for node in self.bases:
                self.choose_version(node, stored.get(node, {}).get("code"))

    def choose_version(self, node: str, latest: str | None) -> None:
        base = self.bases[node]
        order = sorted(self.known.versions(node, base), key=lambda code: code == latest)[::-1]
        if not order:
            return
        scopes = {code: scope_of(node, code) for code in order}
        changed = self._changed(scopes[order[0]])
        code = next((code for code in order if not self._changed(scopes[code])), None) if changed else order[0]
        if code is None:
            reads = self.known.reads(scopes[order[0]])
            now = {name: self.known.content(name, read.how) for name, read in reads.items()}
            code = marked(digest(order[0], *[now[name] or "" for name in changed]))
            for name, read in reads.items():
                self.known.set_read(
                    scope_of(node, code), name, replace(read, code=base, digest=now[name] or read.digest)
                )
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
            self.known.file(name).suspect = running_at(changed_at(name), history) or call.node
        if use.altered.intersection(names) or call.done:  # Its earlier steps may have read the file as it was.
            return call
        code = self._snapshot.outline.nodes[call.node].code
        parents = {name: history.by_id[id].key for name, id in call.parents.items()}
        return replace(call, code=code, key=call_key(call.node, code, call.arguments, parents, call.step))

    def assume(self, node: str) -> None:
        """For runs that nobody watched, take the files that the node names as those that it may have read."""
        for name in self._named_files(node):
            if name not in self.reads(node) and self._counts(node, name):
                self.add(node, name, "assumed", self.known.content(name))

    def follow_helpers(self, node: str) -> None:
        """For runs whose scripts were followed without their helpers, take those to have been as they are now."""
        scripts = [name for name, read in self.reads(node).items() if read.how == "passed"]
        for name in files_of(scripts) - self.reads(node).keys():
            if name.endswith((".py", ".sh")) and self._counts(node, name):
                self.add(node, name, "passed", self.known.content(name))

    def inherit(self, node: str, code: str) -> None:
        """The files of a version whose runs are kept become those of the present one."""
        for name, read in list(self.known.reads(scope_of(node, code)).items()):
            if name not in self.reads(node):
                self.add(node, name, read.how, read.digest)

    def note_run(self, call: Call, use: FileUse, started: float, history: History) -> list[str]:
        """Learn from a run that has just ended. Returns the files of its node that changed from outside."""
        node, outside = call.node, []
        for name in use.written:
            if self._counts(node, name) and node not in (writers := self.known.file(name).writers):
                writers.append(node)
        for name in use.writable:
            if self.known.is_written(name, by=node) and not running_at(changed_at(name), history, (node, started)):
                self._follow_again(node, name, history)
        hows = {name: "passed" if is_direct else "held" for name, is_direct in self._named_files(node).items()}
        hows |= dict.fromkeys(use.passed, "passed") | dict.fromkeys(use.opened, "opened")
        for name, how in hows.items():
            if self._counts(node, name) and not self._note_read(call, name, how, use, started, history):
                outside.append(name)
        self.handed.note_reads(node, hows)
        for pattern in self._patterns(node, use):
            if pattern not in self.reads(node) and (content := self.known.content(pattern, "listed")):
                self.add(node, pattern, "listed", content)
        if not history.by_node.get(node):
            self._warn_of_unseen_use(node, use, hows)
        if node not in self._has_looked_around and (use.programs or self._snapshot.fingerprinter.imports_by_name(node)):
            self._note_nearby(node, use.programs, hows, started)
        return outside

    def _note_nearby(self, node: str, folders: set[str], seen: Iterable[str], started: float) -> None:
        """Once in a call, note the source files that the node may use unseen. One that a run writes is no source."""
        self._has_looked_around.add(node)
        scripts = [os.path.dirname(os.path.abspath(name)) for name in seen if name.endswith((".py", ".sh"))]
        followed = self._snapshot.fingerprinter.scripts()
        followed |= {os.path.abspath(name) for name, read in self.reads(node).items() if read.how != "nearby"}
        for path in sources_in([*sorted(folders), *scripts, self.project]):
            if path not in followed and (folders or path.endswith(".py")) and self._counts(node, path):
                self.add(node, path, "nearby", None if changed_at(path) > started else self.known.content(path))

    def _follow_again(self, node: str, name: str, history: History) -> None:
        """A file that was taken for the node's own turns out to be one that it only reads."""
        self.known.forget_writer(name, node)
        self.add(node, name, "opened", self.known.content(name))
        if (runs := history.by_node.get(node)) and runs[0].finished < changed_at(name):
            logger.warning(
                "%s reads %s, which was taken for a file that it writes, and has changed since its first run. "
                "If the content differs, call study.discard(%r).",
                *(node, name, node),
            )

    def _note_read(self, call: Call, name: str, how: Any, use: FileUse, started: float, history: History) -> bool:
        """False if the file has changed from outside."""
        node, known, stamp = call.node, self.known.file(name), stamp_of(name)
        read = self.reads(node).get(name)
        if stamp is None:
            return True
        read = None if read and read.how == "nearby" else read
        is_touched = known.stamp is not None and stamp != known.stamp
        if not known.writers and (known.stamp is None or is_touched):
            running = running_at(stamp[0] / 1e9, history, (node, started))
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
            self.add(node, name, how, "unknown" if name in use.altered and not known.suspect else content)
            return True
        return bool(known.writers) or read.digest == content or read.how == "assumed"

    def _changed(self, scope: str) -> list[str]:
        return [
            name
            for name, read in self.known.unwritten_reads(scope).items()
            if read.how not in ("assumed", "nearby") and self.known.content(name, read.how) not in (read.digest, None)
        ]

    def _note_warnings(self, node: str) -> None:
        reads = self.known.unwritten_reads(self._scope(node))
        now = {name: self.known.content(name, read.how) for name, read in reads.items()}
        nearby = [name for name, read in reads.items() if read.how == "nearby"]
        seen = {os.path.abspath(name) for name in reads.keys() - set(nearby)}
        edited = [name for name in nearby if reads[name].digest not in (now[name], None) and name not in seen]
        if edited := [os.path.relpath(name) for name in edited if now[name]]:
            self.warnings.append(
                f"{', '.join(edited[:5])} changed since {node} last ran. That stage starts a program or imports by a "
                f"computed name, so flowbo cannot tell whether it uses such a file. If it does, call "
                f"study.discard({node!r}), and pass the file in inputs as a pathlib.Path, which flowbo follows."
            )
        if missing := [name for name, read in reads.items() if now[name] is None and read.how != "nearby"]:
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
                is_within(other, path) for other in (*used, self.project, self._folder, os.getcwd())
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
        return {
            file: is_direct
            for name, is_direct in self._names(node).items()
            for file in (matches(name) if is_direct and is_pattern(name) and os.sep in name else [name])
            if stamp_of(file)
        }

    def _directly_named(self, node: str) -> list[str]:
        """The files that a node's code names one by one. A pattern may fit the files of every setting."""
        return [name for name, is_direct in self._names(node).items() if is_direct]

    def _names(self, node: str) -> dict[str, bool]:
        if node not in self._candidates:
            self._candidates[node] = candidates(self._snapshot.fingerprinter.names(node))
        return self._candidates[node]

    def _patterns(self, node: str, use: FileUse) -> set[str]:
        """For each folder that was listed, the kinds of entry that were then read."""
        named = self._names(node).items()
        patterns = {name for name, is_direct in named if is_direct and is_pattern(name) and os.sep in name}
        for name in (name for name in use.opened if self._counts(node, name) and not self.known.is_written(name)):
            folder, suffix = os.path.dirname(name), os.path.splitext(name)[1]
            if suffix and (folder or ".") in use.listed:
                patterns.add(os.path.join(glob.escape(folder), f"*{suffix}"))
            if (above := os.path.dirname(folder)) in use.listed and above != self.project:
                patterns.add(os.path.join(glob.escape(above), "*", ""))
        return patterns

    def _counts(self, node: str, name: str) -> bool:
        path = os.path.abspath(name)
        followed = (self._folder, *map(os.path.abspath, self._snapshot.fingerprinter.contents(node)))
        return not is_library_file(path) and not any(is_within(path, folder) for folder in followed)

    def reads(self, node: str) -> Mapping[str, Read]:
        return self.known.reads(self._scope(node))

    def add(self, node: str, name: str, how: Any, content: str | None) -> None:
        self.known.set_read(self._scope(node), name, Read(self.bases[node], content, how))

    def _scope(self, node: str) -> str:
        return scope_of(node, self._snapshot.outline.nodes[node].code)
