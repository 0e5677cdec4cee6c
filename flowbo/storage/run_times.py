"""Finds the runs that were under way at a time, without going through the whole history."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Iterator
from itertools import islice
from weakref import WeakKeyDictionary

from flowbo.storage.history import History
from flowbo.storage.records import Record
from flowbo.storage.run_files import CLOCK_SLACK


class _Timeline:
    """A history's runs as recorded. `ends` has the latest end so far, and `starts` the first start to come."""

    def __init__(self) -> None:
        self.runs: list[Record] = []
        self.ends: list[float] = []
        self.starts: list[float] = []
        self._count = 0

    def catch_up(self, history: History) -> None:
        new = list(islice(reversed(history.by_id.values()), len(history.by_id) - self._count))
        self._count = len(history.by_id)
        for run in (record for record in reversed(new) if record.source == "stage"):
            start = start_of(run)
            later = bisect_left(self.starts, start)
            self.starts[later:] = [start] * (len(self.starts) - later + 1)
            self.ends.append(max([run.finished, *self.ends[-1:]]))
            self.runs.append(run)


_timelines: WeakKeyDictionary[History, _Timeline] = WeakKeyDictionary()


def start_of(run: Record) -> float:
    return run.started or run.finished - run.seconds


def runs_between(start: float, end: float, history: History) -> Iterator[Record]:
    """The runs that were under way at some time from `start` to `end`, in the order in which they were recorded."""
    if (timeline := _timelines.get(history)) is None:
        timeline = _timelines[history] = _Timeline()
    timeline.catch_up(history)
    for index in range(bisect_left(timeline.ends, start), len(timeline.runs)):
        if timeline.starts[index] > end:
            return
        if (run := timeline.runs[index]).finished >= start and start_of(run) <= end:
            yield run


def running_at(moment: float, history: History, latest: tuple[str, float] | None = None) -> str | None:
    """The node that had a run under way at a file's time. `latest` is one that has no record yet, and its start.

    A run that began just afterwards may have written the file too, since files' clock lags. But the next stage starts
    as soon as its parent has written, so it counts only if no other run was under way.
    """
    runs = [(run.node, start_of(run)) for run in runs_between(moment, moment + CLOCK_SLACK, history)]
    runs += [latest] if latest else []
    return next((node for slack in (0, CLOCK_SLACK) for node, start in runs[::-1] if start - slack <= moment), None)
