"""Reads the curves in a table of results. They are stored as outputs, so that a known formula can score them."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress

import numpy as np

from flowbo.errors import UsageError
from flowbo.history.records import Record
from flowbo.imports.tables import Cells, Unusable
from flowbo.model.curves import NotNumeric, encode
from flowbo.pipeline.goals import Goal
from flowbo.pipeline.graph import Pipeline
from flowbo.pipeline.returns import Expected, read_result
from flowbo.session.state import Session
from flowbo.storage.pruning import forget, with_descendants


def curves_in(pipeline: Pipeline, cells: Cells) -> dict[Goal, object]:
    """Return the cells that hold the whole output of a stage before a known node. Raises Unusable for a wrong one."""
    found = {}
    for goal, cell in cells.items():
        if not isinstance(goal, Goal) or goal.key is not None or not _is_curve(cell):
            continue
        if any(pipeline.nodes[name].declared.known for name in pipeline.descendants[goal.node]):
            try:
                found[goal] = curve = _with_arrays(cell)
                encode(curve)
            except (NotNumeric, ValueError, TypeError) as cause:
                raise Unusable(f"{goal.name} is no curve of numbers ({cause})") from None
    return found


def _is_curve(cell: object) -> bool:
    if isinstance(cell, tuple | Mapping):  # A few numbers in one of these are separate results.
        return read_result(cell, Expected(""))[1].numbers is None
    return isinstance(cell, list) or bool(getattr(cell, "ndim", 0))


def _with_arrays(cell: object) -> object:
    """Return a cell with an array for each list, which is how JSON and databases hand arrays back."""
    if isinstance(cell, dict):
        return {name: _with_arrays(part) for name, part in cell.items()}
    if isinstance(cell, list):
        return np.array(cell, complex if np.iscomplexobj(cell) else float)
    return cell


def record_curve(session: Session, draft: Record, curve: object) -> Record:
    """Record an imported curve, unless the study has it. One that was imported for that setting before gives way."""
    receipt, old = session.store.put(curve, session.classes(draft.node)), session.history.head(draft.call.key)
    if old is not None and old.content == receipt.content:
        if old.key in session.history.receipts:
            session.store.remove(receipt.name)
        else:
            session.restore_output(old, receipt)
        return old
    if old is not None:
        forget(session.journal, session.history, with_descendants(session.history, {old.id}))
        session.reload()
    return session.record(draft, receipt)


def check_one_shape(session: Session, curves: list[tuple[str, object]]) -> None:
    """Raise UsageError if some curves, each after its node's name, differ in shape from the others of that node."""
    forms = {}
    for name, curve in curves:
        if name not in forms:
            forms[name] = encode(curve)
            with suppress(NotNumeric):
                forms[name] = encode(session.observations.sample(name))
        if (own := encode(curve)).form != forms[name].form:
            raise UsageError(
                f"No results were added. A curve of {name} with {own.numbers.size:,} numbers has another shape or "
                f"other labels than one with {forms[name].numbers.size:,}. Give each as {name}() returns it."
            )
