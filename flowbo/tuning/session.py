"""Opens a study's folder, and holds its lock for the length of a call that writes."""

from __future__ import annotations

import contextlib
import logging
import threading
from collections.abc import Iterator

from flowbo.errors import StorageError
from flowbo.pipeline.outline import Outline
from flowbo.pipeline.snapshot import Snapshot
from flowbo.search.strategies import Strategy
from flowbo.storage.folder import Folder
from flowbo.storage.outputs import check_python, python_version
from flowbo.tuning.advice import consult
from flowbo.tuning.changes import report_changes
from flowbo.tuning.housekeeping import enforce_limit
from flowbo.tuning.ledger import Ledger

logger = logging.getLogger(__name__)


class Session:
    def __init__(
        self, folder: Folder, snapshot: Snapshot, strategy: Strategy, seed: int, cache_limit: int | None
    ) -> None:
        self.ledger = Ledger(folder, snapshot)
        self.strategy, self.seed, self.cache_limit = strategy, seed, cache_limit
        self._writer: int | None = None
        self._judged: tuple[object, int] | None = None
        journal = self.ledger.journal
        folder.prepare()
        if not folder.journal.exists():
            with folder.locked(patience=10):
                if not folder.journal.exists():
                    journal.create(python_version())
        journal.check_format()
        check_python(folder, journal.fact("python"))
        self.ledger.refresh()
        for name, kinds in snapshot.unseen.items():
            logger.warning(
                "%s uses a %s, whose content flowbo cannot see. Call study.discard(%r) when it changes.",
                name,
                kinds[0],
                name,
            )
        if journal.fact("outline") != snapshot.outline.to_json():
            # If another process is tuning, or the disk is full, the study can still be read.
            with contextlib.suppress(StorageError), folder.locked(patience=0):
                self._adopt_outline()

    @property
    def is_writing(self) -> bool:
        return self._writer is not None

    def current(self) -> Ledger:
        """The ledger, with what other processes have added."""
        if not self.is_writing:
            self.ledger.refresh()
        return self.ledger

    @contextlib.contextmanager
    def writing(self) -> Iterator[Ledger]:
        """Code and inputs are fingerprinted again, since a notebook may have changed them in the meantime."""
        ledger = self.ledger
        if self._writer == threading.get_ident():
            yield ledger
            return
        with ledger.folder.locked():
            ledger.refresh(Snapshot(ledger.snapshot.space, ledger.snapshot.outline.direction))
            self._adopt_outline()
            ledger.store.open(ledger.history.receipts.values())
            self._writer, is_clean = threading.get_ident(), False
            try:
                yield ledger
                self.judge_noisy_runs()
                ledger.note_best()
                if self.cache_limit is not None:
                    enforce_limit(ledger, self.cache_limit)
                    ledger.store.clear(ledger.folder.copies)
                is_clean = True
            finally:
                self._writer = None
                ledger.store.close(None if is_clean else ledger.journal.receipts().values())

    def judge_noisy_runs(self) -> None:
        """Let the model pick the best, unless it has already seen every run."""
        ledger = self.ledger
        state = (ledger.history, len(ledger.history.records))
        if ledger.snapshot.pipeline.noisy and self._judged != state and len(ledger.observations.measured()) > 1:
            with consult(ledger, self.strategy, self.seed) as outlook:
                ledger.favourite = outlook.favourite
            self._judged = state

    def _adopt_outline(self) -> None:
        ledger = self.ledger
        ledger.refresh()
        stored, outline = ledger.journal.fact("outline"), ledger.snapshot.outline
        if stored != outline.to_json():
            if stored is not None:
                report_changes(Outline.from_json(stored), ledger.history)
            with ledger.writing():
                ledger.journal.set_fact("outline", outline.to_json())
                ledger.note_best()
