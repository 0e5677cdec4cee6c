"""Opens a study's folder, and holds its lease for the length of a call that writes."""

from __future__ import annotations

import contextlib
import threading
from collections.abc import Iterator

from flowbo.errors import StorageError
from flowbo.pipeline.space import Space
from flowbo.search.strategies import StrategyChoice
from flowbo.session.charges import record_bills_left
from flowbo.session.edits import is_outline_stored, meet_traits, store_outline, warn_of_unchecked
from flowbo.session.state import Session
from flowbo.storage.folder import Folder
from flowbo.storage.journal import Journal
from flowbo.storage.pickling import python_version
from flowbo.storage.shared_cache import SharedCache
from flowbo.study.learning import read_sources
from flowbo.study.recommend import choose_noisy_best
from flowbo.tuning.sharing import sharing_of


def open_session(
    folder: Folder,
    space: Space,
    strategy: StrategyChoice,
    seed: int,
    cache_limit: int | None,
    *,
    learn_from: object,
    cache: object,
) -> Session:
    """Make the study if it is absent, and bring it in line with the pipeline if it has been edited."""
    if folder.journal.exists():
        Journal(folder).check_format()
        if Journal(folder).format() == 1:
            from flowbo.legacy.migration import check_migratable

            check_migratable(Journal(folder))
    session = Session(folder, space, strategy, seed, cache_limit)
    session.copies = None if learn_from is False else read_sources(learn_from, session.snapshot, folder)
    session.cache = None if cache is None else SharedCache(cache)
    folder.prepare()
    if not folder.journal.exists():
        with folder.locked(patience=10):
            if not folder.journal.exists():
                session.journal.create(python_version())
    session.refresh()
    session.warn_of_unseen()
    if not is_outline_stored(session) or session.copies or session.ledger.traces.has_new_doubts:
        try:
            with folder.locked(patience=0):
                store_outline(session)
        except StorageError:
            # If another process is tuning, or the disk is full, a study whose keys are today's can still be read.
            if session.journal.format() == 1:
                raise
    if session.cache is not None:
        with contextlib.suppress(StorageError), locked(session):
            pass  # Taking the lease is enough for the exchange with the cache.
    if session.ledger.traces.doubts:
        warn_of_unchecked(session, [end for result in session.front() for end in result.records])
    return session


def settle_noisy_best(session: Session) -> None:
    """Ask the model which noisy result is best, and note that for readers if it has changed.

    After a call that was cut short, the model may favour another result than was noted. Readers are told too.
    """
    noted = session.favourite
    choose_noisy_best(session)
    if session.favourite != noted and session.writer is None:
        with contextlib.suppress(StorageError), session.folder.locked(patience=0):
            session.refresh()
            if is_outline_stored(session):
                session.note_best()


@contextlib.contextmanager
def locked(session: Session) -> Iterator[Session]:
    """Code and inputs are fingerprinted again, since a notebook may have changed them in the meantime."""
    if session.writer == threading.get_ident():
        yield session
        return
    with session.folder.locked():
        session.fingerprint(session.snapshot.space)
        session.warn_of_unseen()
        store_outline(session)
        record_bills_left(session)
        session.store.open(session.history.receipts.values())
        session.writer, is_clean, outline = threading.get_ident(), False, session.snapshot.outline
        try:
            if sharing := sharing_of(session):
                sharing.take({job.call.training for job in session.journal.jobs()})
                meet_traits(session)
            yield session
            if session.snapshot.outline is not outline:  # What runs show of a node goes when they are discarded.
                store_outline(session)
            if sharing := sharing_of(session):
                sharing.give(is_last=True)
            choose_noisy_best(session)
            session.note_best()
            if session.cache_limit is not None:
                session.evict(session.cache_limit)
                session.store.clear(session.folder.copies)
            is_clean = True
        finally:
            session.writer = None
            if session.cache is not None:
                session.cache.close()
            with contextlib.suppress(StorageError):  # The spool stays, which tells the next writer to sweep.
                record_bills_left(session)
                session.store.close(None if is_clean else session.journal.receipts().values())
