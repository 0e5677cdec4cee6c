"""Warns when something has changed that a program may use, though nothing says so."""

from __future__ import annotations

import logging

from flowbo.pipeline.programs import programs_of
from flowbo.report.text import joined, printable
from flowbo.session import Session

logger = logging.getLogger(__name__)
_MOST_LISTED = 5


def warn_of_doubts(session: Session) -> None:
    """Once for each change. The caller holds the write lock."""
    now = {name: program.doubts() for name, program in programs_of(session.snapshot.pipeline).items()}
    if not now or (before := session.journal.fact("doubts") or {}) == before | now:
        return
    changed = {
        name: [label for label, old in before.get(name, {}).items() if doubts.get(label, old) != old]
        for name, doubts in now.items()
        if session.history.by_node[name]
    }
    if labels := list(dict.fromkeys(label for some in changed.values() for label in some)):
        logger.warning(
            "%s changed, which no command names, so the runs of %s are kept. If a command reads it, list a file in its "
            "deps or a key in its params, and that command will run again.",
            printable(joined(labels[:_MOST_LISTED])),
            joined(name for name, some in changed.items() if some),
        )
    with session.transaction():
        session.journal.set_fact("doubts", before | now)
