"""The runs that came to nothing: failures, and outputs that broke a bound before anything was made from them."""

from __future__ import annotations

import re

from flowbo.history.records import Record
from flowbo.pipeline.goals import Goal
from flowbo.report.data import ReportData
from flowbo.report.text import headline

_NUMBER = re.compile(r"0x[0-9a-f]+|\b[0-9a-f]{16,}\b|[-+]?\d[\d,]*\.?\d*(?:e[-+]?\d+)?")
_OUTSIDE_CAUSE = re.compile(
    r"Connect\w*(Error|Timeout)|(Read|API)Timeout|Connection (refused|reset|aborted|timed out)|RemoteDisconnected"
    r"|(error|status|code|HTTP)\W{0,3}(429|50[234])\b|Too Many Requests|rate.?limit|quota|Service Unavailable"
    r"|name resolution|is unreachable|Input/output error|Stale file handle|No space left|CUDA.(capable|driver)",
    re.IGNORECASE,
)


def has_outside_cause(run: Record) -> bool:
    """Return whether a failure's message points to a service, a disk or a device, and not to the run's setting."""
    return _OUTSIDE_CAUSE.search(headline(run.error)) is not None


def failures(data: ReportData) -> list[Record]:
    return [run for run in data.whole_runs if run.status != "ok"]


def failure_kinds(data: ReportData) -> list[list[Record]]:
    """Group the failures of a node whose messages differ only in their numbers, with the largest group first."""
    kinds: dict[tuple[str, str], list[Record]] = {}
    for run in failures(data):
        kinds.setdefault((run.node, _NUMBER.sub("#", headline(run.error))), []).append(run)
    return sorted(kinds.values(), key=len, reverse=True)


def broken_bounds(data: ReportData) -> dict[Goal, list[Record]]:
    """Return the runs that broke each bound. Under noise, over items and at a rough level, one run cannot."""
    history = data.history
    found: dict[Goal, list[Record]] = {}
    for goal in (goal for goal in data.outline.goals if goal.is_bounded):
        for run in history.by_node[goal.node]:
            is_broken = (value := goal.read(run.reading)) is not None and goal.excess(value)
            if is_broken and history.is_usable(run) and history.item(run) is None and not history.has_noise(run):
                found.setdefault(goal, []).append(run)
    return found
