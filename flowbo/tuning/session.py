"""Opens a study's folder, and holds its lock for the length of a call that writes."""

from __future__ import annotations

import contextlib
import logging
import threading
from collections.abc import Iterator

from flowbo.errors import StorageError
from flowbo.pipeline.space import Space
from flowbo.search.strategies import StrategyChoice
from flowbo.storage.folder import Folder
from flowbo.storage.journal import FORMAT_VERSION, Journal
from flowbo.storage.migration import check_migratable
from flowbo.storage.pickling import python_version
from flowbo.tuning.advice import consult
from flowbo.tuning.edits import adopt_outline, is_adopted
from flowbo.tuning.ledger import Ledger

logger = logging.getLogger(__name__)


class Session:
    def __init__(
        self, folder: Folder, space: Space, direction: str, strategy: StrategyChoice, seed: int, cache_limit: int | None
    ) -> None:
        if folder.journal.exists():
            Journal(folder).check_format()
            check_migratable(Journal(folder))
        self.ledger = ledger = Ledger(folder, space, direction)
        self.strategy, self.seed, self.cache_limit = strategy, seed, cache_limit
        self._writer: int | None = None
        self._judged: tuple[object, int] | None = None
        self._said: set[str] = set()
        folder.prepare()
        if not folder.journal.exists():
            with folder.locked(patience=10):
                if not folder.journal.exists():
                    ledger.journal.create(python_version())
        ledger.refresh()
        self._say_doubts()
        if not is_adopted(ledger):
            try:
                with folder.locked(patience=0):
                    adopt_outline(ledger)
            except StorageError:
                # If another process is tuning, or the disk is full, a study of this format can still be read.
                if ledger.journal.format() != FORMAT_VERSION:
                    raise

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
            ledger.fingerprint(ledger.snapshot.space, ledger.snapshot.outline.direction)
            self._say_doubts()
            adopt_outline(ledger)
            ledger.store.open(ledger.history.receipts.values())
            self._writer, is_clean = threading.get_ident(), False
            try:
                yield ledger
                self.judge_noisy_runs()
                ledger.note_best()
                if self.cache_limit is not None:
                    ledger.evict(self.cache_limit)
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

    def _say_doubts(self) -> None:
        unseen = [
            f"{name} uses a {kinds[0]}, whose content flowbo cannot see. Call study.discard({name!r}) when it changes."
            for name, kinds in self.ledger.snapshot.unseen.items()
        ]
        for doubt in (*unseen, *self.ledger.files.warnings):
            if doubt not in self._said:
                logger.warning("%s", doubt)
                self._said.add(doubt)
