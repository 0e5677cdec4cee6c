"""An open study: its live pipeline and its stored state, kept in step between the journal and memory."""

from __future__ import annotations

import json
import logging
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from copy import deepcopy
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import numpy as np

from flowbo.errors import StorageError
from flowbo.hashing.digests import is_marked
from flowbo.hashing.memory import Memory
from flowbo.history.fits import FitSummary
from flowbo.history.hints import Source
from flowbo.history.outlook import Outlook
from flowbo.history.records import BestRecord, Call, Receipt, Record, Result
from flowbo.history.results import front_fact
from flowbo.history.runs import History, items_of
from flowbo.history.traits import shown_noisy, unlike_their_steps
from flowbo.model.costs import CostModel
from flowbo.model.observations import Observations
from flowbo.pipeline.outline import Outline
from flowbo.pipeline.snapshot import Snapshot
from flowbo.pipeline.space import Space
from flowbo.pipeline.wiring import with_unused_node
from flowbo.report.mishaps import has_outside_cause
from flowbo.search.stock import Stock
from flowbo.search.strategies import StrategyChoice
from flowbo.storage.folder import Folder
from flowbo.storage.journal import FORMAT_VERSION, Journal
from flowbo.storage.outputs import OutputStore
from flowbo.storage.pickling import Classes, classes_by_name
from flowbo.storage.pruning import Checkpoints, choose_evictions
from flowbo.storage.shared_cache import SharedCache
from flowbo.storage.versions import Copy, load_sources, save_copies
from flowbo.validity.environment import passing_values
from flowbo.validity.files import Anchors
from flowbo.validity.ledger import Ledger
from flowbo.validity.traces import Traces

logger = logging.getLogger(__name__)

_RETRIES_OF_AN_ITEM = 2


class Session:
    """The one holder of a live study's state. Every run is recorded through it.

    Attributes:
        snapshot: The pipeline as it was last fingerprinted.
        ledger: Decides which version of each node is today's.
        writer: The thread that holds the folder's lease, if one of this process does.
        copies: The sources of `learn_from` that the journal lacks so far, or None if hints are switched off.
        cache: The one that it shares with other studies, if any. `sharing` is how far the exchange with it has got.
        favourite: Under noise, the id of the run that the model thinks best.
        favourite_basis: The history, and its length, that the model saw when it was last asked for that.
        fit: The latest summary of the best fit, after what it was worked out from.
    """

    def __init__(
        self, folder: Folder, space: Space, strategy: StrategyChoice, seed: int, cache_limit: int | None
    ) -> None:
        self.folder, self.journal, self.store = folder, Journal(folder), OutputStore(folder)
        self.strategy, self.seed, self.cache_limit = strategy, seed, cache_limit
        self.writer: int | None = None
        self.copies: list[Copy] | None = []
        self.cache: SharedCache | None = None
        self.sharing: object = None
        self.favourite: int | None = None
        self.favourite_basis: tuple[History, int] | None = None
        self._warned: set[str] = set()
        self._revision: int | None = None
        self._replaced: list[str] = []
        self._traits_basis: Outline | None = None
        self.fingerprint(space)

    def fingerprint(self, space: Space) -> None:
        """Look at the code, the inputs and the files afresh. Raises PipelineError."""
        has_journal = self.folder.journal.is_file()
        self._memory = (self.journal.fact("fingerprints") if has_journal else None) or {}
        has_outline = has_journal and self.journal.fact("outline") is not None
        memory = Memory.from_json(self._memory, has_outline=has_outline)
        self.snapshot: Snapshot = Snapshot(space, memory, passing_values())
        self.ledger: Ledger = Ledger(self._traces(has_journal), self.snapshot, self.journal)

    def _traces(self, has_journal: bool) -> Traces:
        """The study's traces.

        Those in memory are taken over if the journal has no news, since reading them takes long in a large study.
        """
        journal, anchors = self.journal, Anchors.of(self.snapshot.projects())
        if not has_journal:
            return Traces(anchors, None)
        with journal.reading():
            if journal.format() < FORMAT_VERSION:
                from flowbo.legacy.traces import read_rows

                read_rows(traces := Traces(anchors, None), journal.files())
                return traces
            if hasattr(self, "ledger") and self.ledger.traces.is_current(journal, anchors):
                return self.ledger.traces
            return Traces(anchors, journal, journal.files())

    @contextmanager
    def including(self, node: str) -> Iterator[None]:
        """For a while, have a node in the pipeline that the objective does not depend on."""
        snapshot, ledger = self.snapshot, self.ledger
        try:
            self.fingerprint(Space(with_unused_node(snapshot.pipeline, node)))
            self.snapshot.inherit(snapshot)
            self.reload()
            yield
        finally:
            self.snapshot, self.ledger = snapshot, ledger
            self.reload()

    def warn_of_unseen(self) -> None:
        """Say what the last fingerprints could not cover."""
        for name, kinds in self.snapshot.unseen.items():
            self.warn_once(
                f"{name} uses a {kinds[0]}, whose content flowbo cannot see. Call study.discard({name!r}) when it "
                "changes."
            )

    def warn_once(self, warning: str) -> None:
        if warning not in self._warned:
            logger.warning("%s", warning)
            self._warned.add(warning)

    def current(self) -> Session:
        """Itself, with what other processes have added."""
        if self.writer is None:
            self.refresh()
        return self

    def refresh(self) -> None:
        """Read the journal again if another process has written to it, or if the code has changed."""
        with self.journal.reading():
            revision = self.journal.fact("revision")
            records = None if revision == self._revision else self.journal.records()
            if records is not None or self.snapshot.outline is not self._traits_basis:
                self._find_traits(self.history.by_id if records is None else {run.id: run for run in records})
            if records is not None or not self.history.outline.is_same(self.snapshot.outline):
                records = self.journal.records() if records is None else records
                self.history: History = History(self.snapshot.outline, records, self.journal.receipts())
                sources = partial(self._sources, self.history)
                self.observations = Observations(self.snapshot, self.history, sources, self._output_for_model)
                self.costs, self._checkpoints = CostModel(self.observations), Checkpoints(self.history)
                self.stock = Stock(self.observations)
                self._described: dict[Result, BestRecord] = {}
                self._noted: list[Result] | None = None
                self.outlook: Outlook | None = None
                self.fit: tuple[object, FitSummary] | None = None
                self.favourite = (self.journal.fact("best") or {}).get("run")
                self._revision = revision

    def _find_traits(self, records: Mapping[int, Record]) -> None:
        outline = self.snapshot.outline
        final_only = unlike_their_steps(outline, records.values(), self._returning)
        self.snapshot.set_traits(shown_noisy(outline, records), final_only)
        self._traits_basis = self.snapshot.outline
        self._note_used(records.values())

    def _note_used(self, records: Iterable[Record]) -> None:
        """Let each range take the values between its steps at which someone has really run an experiment."""
        space = self.snapshot.space
        for run in records:
            if run.source in ("told", "imported", "placeholder") and run.node in space.pipeline.nodes:
                for name, column in space.pipeline.nodes[run.node].tuned.items():
                    axis, token = space.axes[space.index[column]], run.call.arguments.get(name, "")
                    if (
                        axis.step
                        and type(token) in (int, float)
                        and name in run.call.tuned
                        and axis.spans(float(token))
                    ):
                        axis.used.add(float(token))

    @property
    def _returning(self) -> list[str]:
        """The stepped nodes whose early steps could feed a child, and that may return something else."""
        pipeline = self.snapshot.pipeline
        inner = (pipeline.nodes[name] for name in pipeline.steps if name not in pipeline.ends)
        return [node.name for node in inner if node.may_return and not node.declared.final_only]

    @property
    def has_news_of_steps(self) -> bool:
        """Whether the latest runs have shown that a node's early steps can feed a child, or that they cannot."""
        unlike = unlike_their_steps(self.snapshot.outline, self.history.by_id.values(), self._returning)
        return unlike != self.snapshot.pipeline.found.final_only

    @property
    def has_learned(self) -> bool:
        """Whether there is news about fingerprints, traces or hints that the journal lacks."""
        is_same = vars(self.snapshot.fingerprinter.context.memory) == self._memory
        return not is_same or self.ledger.traces.has_news or bool(self.copies)

    def save_learned(self) -> None:
        self.ledger.traces.save(self.journal)
        if self.copies:
            save_copies(self.journal, self.copies)
            self.copies = []
        if (memory := vars(self.snapshot.fingerprinter.context.memory)) != self._memory:
            self.journal.set_fact("fingerprints", memory)
            self._memory = deepcopy(memory)

    def reload(self) -> None:
        self._revision = None
        self.refresh()

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """Make all that is written inside one commit. If it fails, memory is read back from the journal."""
        is_outermost, revision = not self.journal.is_open, self._revision
        self._revision = None
        try:
            with self.journal.writing():
                yield
        finally:
            self._revision = None
            replaced, self._replaced = (self._replaced, []) if is_outermost else ([], self._replaced)
        self._revision = revision if revision is None else revision + is_outermost
        for name in replaced:
            self.store.remove(name)

    def record(self, draft: Record, receipt: Receipt | None = None, same_as: Record | None = None) -> Record:
        """Complete and add a run whose output is already in the store, or is the `same_as` that of an earlier record.

        A draft that `is_retried` is tried again only if it has retries left.
        """
        call, pipeline = draft.call, self.snapshot.pipeline
        node, content = pipeline.nodes.get(call.node), self._content(call, receipt) if receipt else draft.content
        if call.node in pipeline.unused and draft.source == "stage":
            draft = replace(draft, source="extra", cost=draft.cost if draft.bill else 0.0)
        with self.transaction():
            record = replace(
                draft,
                id=self.journal.next_record_id(),
                repeat=self.history.repeat_number(call.key, content, is_noisy=call.node in pipeline.noisy),
                finished=time.time(),
                content=content,
                is_retried=bool(
                    node and draft.status != "ok" and self.history.retries_used(call) < self._retries(draft)
                ),
                last_step=node.declared.steps if node and draft.is_end else None,
                items=items_of(self.history, call) if draft.source == "imported" else None,
            )
            if same_as is not None:
                record = replace(record.with_reading(same_as.reading), repeat=same_as.repeat, content=same_as.content)
            self.journal.add_record(record)
            self._note_used([record])
            for imported in self.history.add(record):
                self.history.replacements.warn_of_difference(imported)
            if receipt is not None:
                self.journal.set_receipt(record.key, receipt)
                replaced, self.history.receipts[record.key] = self.history.receipts.get(record.key), receipt
                self._replaced += [replaced.name] if replaced and replaced.name != receipt.name else []
            if call.node in pipeline.ends and record.source == "stage":
                self.note_best()
        return record

    def _retries(self, failure: Record) -> int:
        """How often a call that fails in this way is tried again.

        One item that fails would waste all others of its setting, so it gets more tries unless the setting seems to be
        at fault.
        """
        pipeline, history, call = self.snapshot.pipeline, self.history, failure.call
        declared = pipeline.nodes[call.node].declared.retries if failure.is_retried else 0
        if pipeline.runs_per_result(call.node) == 1 or not (failure.is_retried or failure.status == "timeout"):
            return declared
        if has_outside_cause(failure):
            return declared + _RETRIES_OF_AN_ITEM
        setting = history.setting_of(history.call_tokens(call))
        others = (run for run in reversed(history.by_node[call.node]) if run.call.training != call.training)
        return declared + any(run.status == "ok" and history.setting(run) == setting for run in others)

    @contextmanager
    def without_eviction(self) -> Iterator[None]:
        """Evict nothing for a while, since an output that is handed to the user may be a path."""
        limit, self.cache_limit = self.cache_limit, None
        try:
            yield
        finally:
            self.cache_limit = limit

    def load(self, record: Record, *, with_artifact: bool = False) -> Any:
        """A run's output, or the pair of that and its artifact. Raises LostOutput or UnloadableOutput."""
        receipt = self.history.receipts.get(record.key)
        return self.store.load(record.node, receipt, self.classes(record.node), with_artifact=with_artifact)

    def classes(self, node: str) -> Classes:
        return classes_by_name(self.snapshot.classes(node) if node in self.snapshot.pipeline.nodes else [])

    def drop_outputs(self, keys: list[str]) -> int:
        """Forget outputs, then delete them, and return the bytes freed. Their runs stay in the history."""
        if not keys:
            return 0
        with self.transaction():
            receipts = [self.history.receipts.pop(key) for key in keys]
            for key in keys:
                self.journal.set_receipt(key, None)
        for receipt in receipts:
            self.store.remove(receipt.name)
        return sum(receipt.size for receipt in receipts)

    def evict(self, limit: int, planned: Callable[[], set[str]] | None = None) -> None:
        """Bring the outputs within a size. While stages run, `planned` gives those that open plans will use."""
        excess = sum(receipt.size for receipt in self.history.receipts.values()) - limit
        if excess > 0:
            keys, precious = planned() if planned else None, self.history.keys(self.front())
            self.drop_outputs(choose_evictions(self.journal, self.history, excess, precious, keys))

    def drop_spare_checkpoints(self, planned: Callable[[], set[str]]) -> None:
        """Delete the checkpoints that are overtaken. `planned` gives the keys of those that open plans will use."""

        def in_use() -> set[str]:
            asked = self.history.needed_by([job.call for job in self.journal.jobs()])
            return planned() | asked | self.history.keys(self.front())

        self.drop_outputs(self._checkpoints.spare(in_use))

    def restore_output(self, record: Record, receipt: Receipt) -> None:
        """Give a run that has lost its output a copy, which is already in the store."""
        with self.transaction():
            self.journal.set_receipt(record.key, receipt)
            self.history.receipts[record.key] = receipt

    def lose_output(self, record: Record, problem: str) -> None:
        if record.key in self.history.receipts:
            logger.warning("The output of %s (run %d) %s. It will be computed again.", record.node, record.id, problem)
            self.drop_outputs([record.key])

    def front(self) -> list[Result]:
        """The feasible results that nothing dominates, best first.

        With one objective it is the best result alone, which under noise is the model's favourite.
        """
        leading = self.observations.front()
        if len(self.snapshot.outline.objectives) > 1:
            return leading
        feasible = self.observations.feasible() if self.snapshot.pipeline.noisy else []
        favoured = [result for result in feasible if any(run.id == self.favourite for run in result.records)]
        return (favoured or leading)[:1]

    def best_records(self) -> list[BestRecord]:
        self._described = {result: self._described.get(result) or self._describe(result) for result in self.front()}
        return list(self._described.values())

    def _describe(self, result: Result) -> BestRecord:
        space = self.snapshot.space
        tokens = self.snapshot.to_tokens(space.setting(space.point(self.observations.design(result))))
        return BestRecord(result.records, result.values, tokens)

    def note_best(self) -> None:
        if (front := self.front()) != self._noted:
            self._note("best", front_fact(self.best_records()))
            self._noted = front

    def note_stop(self, reason: str | None, budget: float) -> None:
        self._note("stop", {"reason": reason, "budget": budget if np.isfinite(budget) else None})

    def note_outlook(self, outlook: Outlook | None) -> None:
        self._note("outlook", outlook and json.loads(json.dumps(asdict(outlook))))

    def note_fit(self, fit: FitSummary | None) -> None:
        self._note("fit", fit and json.loads(json.dumps(vars(fit))))

    def _sources(self, history: History) -> list[Source]:
        return [] if self.copies is None else load_sources(self.journal, history, self.copies)

    def _output_for_model(self, record: Record) -> object:
        try:
            return self.load(record)
        except StorageError as error:
            raise LookupError(record.id) from error

    def _content(self, call: Call, receipt: Receipt) -> str:
        """The digest by which a new output is compared with the earlier ones of its call.

        An output that comes out as it did under format 1 keeps the digest that it had then.
        """
        earlier = [record.content for record in self.history.attempts(call.key) if record.content]
        if is_marked(receipt.content) and receipt.content not in earlier and not all(map(is_marked, earlier)):
            from flowbo.legacy.migration import format1_content

            with suppress(StorageError):
                output = self.store.load(call.node, receipt, self.classes(call.node))
                return format1_content(self.snapshot, output, earlier) or receipt.content
        return receipt.content

    def _note(self, name: str, fact: object) -> None:
        if fact != self.journal.fact(name):
            with self.transaction():
                self.journal.set_fact(name, fact)
