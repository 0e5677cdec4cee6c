"""Whether two measurements of one setting differ by an amount that matters, and the record of what was concluded."""

from __future__ import annotations

import logging
import math
from collections.abc import Iterable
from statistics import median

from flowbo.history.hints import named_numbers, result_name
from flowbo.history.records import Record, Verdict
from flowbo.report.trust import noise_finding
from flowbo.session.edits import store_outline
from flowbo.session.state import Session

logger = logging.getLogger(__name__)

# A difference matters from this share of the spread over the settings.
MATTERS = 0.01
# A spread under this share of a number is no more than rounding.
_ROUNDING = 1e-5


def gap(session: Session, old: Record, new: Record, names: Iterable[str] | None = None) -> float:
    """The largest difference between two runs' numbers, as a share of that number's spread over the settings.

    Args:
        names: The results to compare. By default they are all but the metrics that are no goals, since such a metric
            may be a duration, which never repeats.
    """
    history = session.history
    before, after = named_numbers(old.node, old.reading), named_numbers(new.node, new.reading)
    if names is None:
        goal_keys = {goal.key for goal in history.outline.goals if goal.node == old.node}
        names = before.keys() - {result_name(old.node, key) for key in old.metrics if key not in goal_keys}
    by_setting = {history.setting(run): run for run in history.by_node[old.node] if run.status == "ok"}
    others = [named_numbers(run.node, run.reading) for run in by_setting.values()]
    largest = 0.0
    for name in (name for name in names if name in before and before[name] != after.get(name)):
        values = [numbers[name] for numbers in others if name in numbers] or [0.0]
        middle, rounding = median(values), _ROUNDING * abs(before[name])
        spread = median(abs(value - middle) for value in values)
        spread = spread if spread > rounding else rounding / MATTERS
        largest = max(largest, abs(before[name] - after.get(name, math.inf)) / spread if spread else math.inf)
    return largest


def conclude(session: Session, run: Record, verdict: Verdict, repeats: Record | None = None) -> None:
    """Store what a run has shown, beside the earlier run that it `repeats`, and bring the study in line with that."""
    was_noisy = session.snapshot.pipeline.noisy
    with session.transaction():
        session.journal.add_to_records("verdict", {run.id: verdict})
        session.journal.add_to_records("repeats", {run.id: repeats and repeats.id})
        session.reload()
        store_outline(session)
        session.note_best()
    if session.snapshot.pipeline.noisy - was_noisy:
        logger.warning("%s", noise_finding(session.history, session.history.by_id[run.id]))
