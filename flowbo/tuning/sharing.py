"""Gives a study's outputs to the shared cache, and takes from it those of its own lineage."""

from __future__ import annotations

import json
import time
from collections import defaultdict
from collections.abc import Collection, Iterator
from dataclasses import asdict, replace
from functools import cached_property
from typing import Any, TypeAlias

from flowbo.hashing.digests import digest
from flowbo.history.calls import holds
from flowbo.history.doubts import doubt_about
from flowbo.history.records import Call, Receipt, Record
from flowbo.pipeline.outline import call_key
from flowbo.pipeline.tokens import identity
from flowbo.session.state import Session
from flowbo.storage.journal import parse_result, result_fields
from flowbo.storage.outputs import LostOutput
from flowbo.storage.pickling import python_version
from flowbo.storage.pruning import with_descendants
from flowbo.storage.shared_cache import SharedCache
from flowbo.tuning.tasks import note_passed_steps
from flowbo.validity.changes import Changes
from flowbo.validity.questions import Answer, Question
from flowbo.validity.traces import BASE

Entry: TypeAlias = dict[str, Any]


class Sharing:
    """Follows one history. In the cache a run is known by its *tag*: its code, its arguments and its output."""

    def __init__(self, session: Session, cache: SharedCache) -> None:
        self._session, self._cache, self.history = session, cache, session.history
        self._pipeline, self._began = session.snapshot.pipeline, time.time()
        self._discarded: dict[str, float] = session.journal.fact("discarded") or {}
        self._tags: dict[int, str] = {}
        self._by_tag: dict[str, Record] = {}
        self._ungiven: list[Record] = []
        self._tagged = 0
        self._read: dict[str, int] = defaultdict(int)
        self._offers: dict[str, list[Entry]] = defaultdict(list)
        self._receipts: dict[str, Receipt] = {}
        self._traces: dict[str, dict[Question, Answer] | None] = {}

    def give(self, *, is_last: bool = False) -> None:
        """Put the study's new runs in the cache.

        A run waits until its node's descendants have run, since that shows if it hands them a file.
        """
        self._catch_up()
        waiting, self._ungiven = self._ungiven, []
        for record in waiting:
            if is_last or all(self.history.by_node[name] for name in self._pipeline.descendants[record.node]):
                self._give(record)
            else:
                self._ungiven.append(record)

    def take(self, busy: Collection[str]) -> None:
        """Copy the fitting entries of the cache into the study. `busy` has the trainings that are under way."""
        for name in self._shelves:
            # Where a call gave several outputs, the latest counts.
            fitting = self._fitting(name, self._ready_offers(name), busy)
            if latest := {(call.key, call.done): (call, entry) for call, entry in fitting}:
                with self._session.transaction():
                    for call, entry in latest.values():
                        self._take(call, entry)
                    self._session.save_learned()
                    self._session.note_best()

    def restore(self, call: Call) -> bool:
        """Fetch the output of a call that has run before, if the study has evicted it and the cache has it."""
        head = self.history.head(call.key)
        if head is None or head.key in self.history.receipts or self._tags.get(head.id) not in self._receipts:
            return False
        if self._session.ledger.handed.passes_on_files(call.node):
            return False
        if (receipt := self._fetched(self._receipts[self._tags[head.id]])) is None:
            return False
        self._session.restore_output(head, receipt)
        return True

    def withdraw(self, distrusted: str | set[int]) -> None:
        """Keep every study from taking a node's outputs, or those of the runs with these ids, or what follows them."""
        self._catch_up()
        if isinstance(distrusted, str):
            nodes = {distrusted, *self._pipeline.descendants[distrusted]} & self._shelves.keys()
            self._cache.withdraw(self._shelves[name] for name in nodes)
        else:
            ids = with_descendants(self.history, distrusted) & self._tags.keys()
            self._cache.withdraw(self._tags[id] for id in ids)

    @cached_property
    def _shelves(self) -> dict[str, str]:
        """The shelf of each node that is shared. What was shared before a node was found to be noisy is withdrawn."""
        pipeline, unseen = self._pipeline, self._session.snapshot.unseen
        if lucky := [name for name in pipeline.nodes if pipeline.found.noisy.intersection(pipeline.lineage[name])]:
            self._cache.withdraw(map(self._shelf, lucky))
        return {
            name: self._shelf(name) for name in pipeline.nodes if not pipeline.has_noise(name) and name not in unseen
        }

    def _shelf(self, name: str) -> str:
        """All that a node's entries must have in common with it."""
        snapshot, node = self._session.snapshot, self._session.snapshot.outline.nodes[name]
        # In a study of an earlier release, some digests are that release's, which covered less.
        adopted = json.dumps(snapshot.fingerprinter.context.memory.adopted, sort_keys=True)
        inputs = [identity(node.fixed[key]) for key in sorted(self._pipeline.nodes[name].inputs)]
        final_only = bool(self._pipeline.nodes[name].declared.final_only)
        setting = repr([sorted(node.libraries.items()), node.steps, final_only, python_version(), adopted])
        return digest(name, self._session.ledger.bases[name], setting, *inputs, *snapshot.behind_versions(name))

    @cached_property
    def _kept(self) -> set[str]:
        """The nodes whose stored runs may be of other code, which the user has vouched for in this study alone."""
        changes = Changes(self._session.journal)
        return {change.node for name, change in changes.met.items() if name in changes.harmless}

    def _catch_up(self) -> None:
        for record in self.history.records[self._tagged :]:
            call = record.call
            is_output = record.status == "ok" and not record.is_imported and record.id not in self.history.spare
            if is_output and self._tags.keys() >= {*call.parents.values()}:
                parents = {name: self._tags[id] for name, id in call.parents.items()}
                key = call_key(call.node, self._session.ledger.bases[call.node], call.arguments, parents, call.step)
                tag = self._tags[record.id] = digest(key, record.content or "")
                self._by_tag[tag] = record
                is_own = record.source == "stage" and not record.is_shared and not call.free
                if (
                    is_own
                    and call.node in self._shelves
                    and (call.node not in self._kept or record.finished > self._began)
                ):
                    self._ungiven.append(record)
        self._tagged = len(self.history.records)

    def _give(self, record: Record) -> None:
        call, receipt = record.call, self.history.receipts.get(record.key)
        ledger = self._session.ledger
        is_tied = (receipt and receipt.files) or ledger.handed.passes_on_files(call.node)
        if is_tied or doubt_about(record, record, self.history, ledger.traces.doubts):
            return
        rows = [[*ledger.traces.stored(key), *answer] for key, answer in ledger.trace(call.node).items() if key != BASE]
        trace = self._cache.put_trace(sorted(rows, key=lambda row: row[:2]))
        left = ledger.handed.left(record).items()
        written = {ledger.traces.anchors.stored(path): answer.value or "unknown" for path, answer in left}
        try:
            place = self._session.store.locate(receipt) if receipt and receipt.name else None
        except LostOutput:
            return
        progress = record.progress and replace(record.progress, follows=None, was_asked_for=False)
        kind = [trace, call.done, record.is_end]
        entry = {
            "name": digest(self._shelves[call.node], self._tags[record.id], json.dumps(kind, sort_keys=True)),
            "call": {name: getattr(call, name) for name in ("arguments", "inactive", "step", "done", "skipped")},
            "parents": {name: self._tags[id] for name, id in call.parents.items()},
            "result": result_fields(replace(record, progress=progress, log="", signs={}, verdict=None, repeats=None)),
            "tag": self._tags[record.id], "content": record.content, "seconds": record.seconds,
            "finished": record.finished, "receipt": receipt and asdict(replace(receipt, name="")), "trace": trace,
            "files": {"written": written},
        }  # fmt: skip
        self._cache.put(self._shelves[call.node], entry, place, self._session.folder.spool)

    def _ready_offers(self, name: str) -> list[Entry]:
        """The entries whose parents the study has. The others wait, since it may yet make or take those."""
        self._catch_up()
        entries, self._read[name] = self._cache.new_entries(self._shelves[name], self._read[name])
        offers = self._offers.pop(name, []) + [
            entry for entry in entries if entry["finished"] > self._discarded.get(name, 0)
        ]
        ready: list[Entry] = []
        for entry in offers:
            (ready if self._by_tag.keys() >= {*entry["parents"].values()} else self._offers[name]).append(entry)
        return ready

    def _fitting(self, name: str, entries: list[Entry], busy: Collection[str]) -> Iterator[tuple[Call, Entry]]:
        snapshot, ledger = self._session.snapshot, self._session.ledger
        holding: dict[int, bool] = {}
        node, columns = snapshot.outline.nodes[name], self._pipeline.nodes[name].tuned
        for entry in entries:
            if entry["receipt"] and entry["receipt"]["checksum"]:
                self._receipts[entry["tag"]] = Receipt(**entry["receipt"])
            given, parents = entry["call"], {key: self._by_tag[tag] for key, tag in entry["parents"].items()}
            inactive = sorted(node.tuned.keys() & given["inactive"])
            key = call_key(
                name, node.code, given["arguments"], {key: run.key for key, run in parents.items()}, given["step"]
            )
            ids, tuned = {key: run.id for key, run in parents.items()}, sorted(node.tuned.keys() - inactive)
            call = Call(
                name, key, node.code, given["arguments"], tuned, inactive, [], ids, given["step"], given["done"]
            )
            call = replace(call, skipped=given.get("skipped", []))
            if call.training in busy or self._is_had(call) or not holds(call, node):
                continue
            is_placed = all(snapshot.number(columns[key], call.arguments[key]) is not None for key in tuned)
            if not is_placed or (trace := self._trace_of(entry)) is None or ledger.handed.passes_on_files(name):
                continue
            if id(trace) not in holding:
                holding[id(trace)] = ledger.holds_today(name, trace)
            if holding[id(trace)]:
                yield call, entry

    def _trace_of(self, entry: Entry) -> dict[Question, Answer] | None:
        """What the study that made an entry had asked by then, or None if the cache has lost that."""
        traces, name = self._session.ledger.traces, entry.get("trace") or json.dumps(entry["files"]["read"])
        if name in self._traces:
            return self._traces[name]
        if "trace" not in entry:
            from flowbo.legacy.traces import read_entry

            return self._traces.setdefault(name, read_entry(traces, entry["files"]))
        if (rows := self._cache.trace(name)) is None:
            return None
        return self._traces.setdefault(name, {traces.live(*row[:2]): Answer(*row[2:]) for row in rows})

    def _is_had(self, call: Call) -> bool:
        training = self.history.training(call)
        return bool(self.history.head(call.key) if call.step is None else training.end or training.reached > call.done)

    def _take(self, call: Call, entry: Entry) -> None:
        session, expected = self._session, self._pipeline.expected(call.node)
        draft = Record(call=call, seconds=entry["seconds"], content=entry["content"], **parse_result(entry["result"]))
        is_next = not self._is_had(call) and self.history.training(call).reached == call.done
        if not is_next or any(goal.read(draft.reading) is None for goal in expected.goals):
            return
        if draft.progress is not None:
            note_passed_steps(session, call, draft.progress, None, draft.reading)
        receipt = entry["receipt"] and self._fetched(Receipt(**entry["receipt"]))
        record = session.record(replace(draft, is_shared=True, started=time.time()), receipt)
        traces = session.ledger.traces
        session.ledger.take_trace(call.node, self._trace_of(entry) or {}, is_vouched_for=True)
        if "trace" not in entry and len(self.history.by_node[call.node]) == 1:
            session.ledger.assume(call.node, {})
        for name, content in entry["files"]["written"].items():
            traces.update(path := traces.anchors.live(name), writers=[call.node], is_output=True)
            traces.set(record.key, Question("file", path), Answer(content, False))

    def _fetched(self, receipt: Receipt) -> Receipt | None:
        """The receipt of a checked copy in the study's own store. A plain number needs none."""
        if not receipt.checksum:
            return receipt
        store = self._session.store
        name, place = store.reserve()
        if not self._cache.fetch(receipt, place):
            return None
        store.take_in(copy := replace(receipt, name=name))
        try:
            store.locate(copy)
        except LostOutput:
            store.remove(name)
            self._cache.drop_damaged(receipt)
            return None
        return copy


def sharing_of(session: Session) -> Sharing | None:
    """The study's exchange with its shared cache. It is None without one, and while an unused node is included."""
    pipeline = session.snapshot.pipeline
    if session.cache is None or pipeline.unused.keys() & pipeline.nodes.keys():
        return None
    if not isinstance(session.sharing, Sharing) or session.sharing.history is not session.history:
        session.sharing = Sharing(session, session.cache)
    return session.sharing
