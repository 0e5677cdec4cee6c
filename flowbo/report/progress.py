"""The progress display: live on a terminal, and plain lines anywhere else."""

from __future__ import annotations

import math
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console, Group
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from flowbo.history.records import Record
from flowbo.report import summary
from flowbo.report.advice import advice
from flowbo.report.data import ReportData
from flowbo.report.text import STOP_REASONS, assignments, counted, headline, printable, short
from flowbo.storage.under_way import RunningStage

_RECOUNT_SECONDS, _SLOW_SECONDS = 0.2, 5
_LEADERS, _MOST_RUNNING = 3, 8
# Beyond so many items, a line is printed for only one of their successes in so many seconds.
_MANY_ITEMS, _LINE_SECONDS = 100, 2.0


class Display:
    """What the tuning loop tells of its progress. This base class shows nothing."""

    def running(self, stages: list[RunningStage]) -> None:
        """Show the stages that are running now."""

    def finished(self, record: Record) -> None:
        """Show a run that has just ended."""

    def stopped(self, reason: str) -> None:
        """Show why `optimize` stopped, and what it found."""


@contextmanager
def progress_display(data: Callable[[], ReportData], budget: float, wanted: bool | None) -> Iterator[Display]:
    """Give the display that suits stderr, or one that shows nothing if it is not `wanted`. None means that it is."""
    console = Console(stderr=True, force_jupyter=False)
    if wanted is not None and not wanted:
        yield Display()
    elif console.is_terminal and not console.is_dumb_terminal and sys.stderr.isatty():
        panel = _Panel(data, budget)
        with Live(
            console=console, get_renderable=panel.render, refresh_per_second=4, redirect_stdout=sys.stdout.isatty()
        ):
            yield panel
    else:
        yield _Lines(data, budget)


def _stage_table(rows: list[tuple[str, ...]]) -> Table:
    table = Table(box=None, pad_edge=False, header_style="bold")
    for index, header in enumerate(summary.STAGE_HEADERS):
        table.add_column(header, justify="right" if index else "left", overflow="fold")
    for row in rows:
        table.add_row(*map(Text, row))
    return table


def _standing(data: ReportData, budget: float) -> str:
    limit = "" if math.isinf(budget) else f" of {data.cost(budget)}"
    return f"spent {data.cost(data.history.spent)}{limit}, {summary.standing(data) or 'best none yet'}"


class _Lines(Display):
    """A display that prints a plain line for each run, for logs and notebooks."""

    def __init__(self, data: Callable[[], ReportData], budget: float) -> None:
        self._report_data, self._budget = data, budget
        self._announced: set[float] = set()
        self._next_line = 0.0
        self._leading = [member.records for member in data().front()]
        if runs := data().history.runs:
            verb = "Starting from" if all(run.is_imported for run in runs) else "Resuming after"
            self._print(f"{verb} {counted(len(runs), 'run')}: {_standing(data(), budget)}.")

    def running(self, stages: list[RunningStage]) -> None:
        # A quick stage's own line follows at once, so only slow or unknown ones are announced.
        by_node = self._report_data().history.by_node
        for stage in stages:
            may_be_slow = not by_node[stage.node] or by_node[stage.node][-1].seconds > _SLOW_SECONDS
            if may_be_slow and stage.started not in self._announced:
                self._print(f"running {summary.running_text(stage)}")
        self._announced = {stage.started for stage in stages}

    def finished(self, record: Record) -> None:
        data = self._report_data()
        is_one_of_many = len(data.outline.items) > _MANY_ITEMS and data.history.item(record) is not None
        if not is_one_of_many or record.status != "ok" or time.monotonic() >= self._next_line:
            self._next_line = time.monotonic() + is_one_of_many * _LINE_SECONDS
            self._print_run(data, record)
        if record.node in data.outline.ends:
            front = data.front()
            if new := [member for member in front if member.records not in self._leading]:
                place = "best" if len(data.outline.objectives) == 1 else "on the front"
                self._print(f"  new {place}: {summary.described(data, new[0])}")
            self._leading = [member.records for member in front]

    def _print_run(self, data: ReportData, record: Record) -> None:
        is_end = record.node in data.outline.ends
        result = short(record.numbers) if isinstance(record.numbers, float | tuple) else "done"
        numbers = {**record.reading.named, **record.metrics} if is_end else record.metrics
        if record.status != "ok":
            result = f"{record.status} ({headline(record.error)})"
        elif numbers:
            result += f" ({assignments(dict(list(numbers.items())[:8]))})"
        stage = RunningStage.of(record.call)
        self._print(f"run {record.id} {summary.running_text(stage)}: {result}; {_standing(data, self._budget)}")

    def stopped(self, reason: str) -> None:
        data = self._report_data()
        self._print(f"Stopped because {STOP_REASONS[reason]}: {_standing(data, self._budget)}.")
        for name, runs, reuses, failures, spent in summary.stage_rows(data):
            self._print(f"  {name}: runs {runs}, reuses {reuses}, failures {failures}, spent {spent}")
        for line in (summary.savings(data), *summary.leaderboard(data, _LEADERS), *advice(data)):
            self._print(line)

    def _print(self, line: str) -> None:
        print(line, file=sys.stderr, flush=True)


class _Panel(Display):
    """A live panel for a terminal. The study's thread works out its numbers, and rich's thread only draws them."""

    def __init__(self, data: Callable[[], ReportData], budget: float) -> None:
        self._report_data, self._budget = data, budget
        self._running: list[RunningStage] = []
        self._footer: list[str] = []
        self._recount()

    def running(self, stages: list[RunningStage]) -> None:
        self._running = stages

    def finished(self, record: Record) -> None:
        self._running = [stage for stage in self._running if stage.started != record.started]
        if record.status != "ok":
            self._footer = [f"Last failure, in {printable(record.node)}: {headline(record.error)}"]
        # Counting gets a tenth of the time at most.
        if time.monotonic() >= self._next_count or record.seconds > _RECOUNT_SECONDS:
            self._recount()

    def stopped(self, reason: str) -> None:
        self._recount()
        data, self._running = self._report_data(), []
        self._footer = [f"Stopped because {STOP_REASONS[reason]}. {summary.savings(data)}", *advice(data)]

    def render(self) -> Group:
        head = Table.grid(padding=(0, 2))
        bar = [] if math.isinf(self._budget) else [ProgressBar(self._budget or 1, self._spent, width=24)]
        head.add_row(*bar, Text(self._standing))
        stages, now = self._running, time.time()
        running = [f"{summary.running_text(stage)}: running, {now - stage.started:.0f} s" for stage in stages]
        if len(running) > _MOST_RUNNING:
            running[_MOST_RUNNING:] = [f"and {len(running) - _MOST_RUNNING} more"]
        lines = [Text(line, style="cyan") for line in running]
        return Group(head, _stage_table(self._rows), *lines, *map(Text, self._leaders), *map(Text, self._footer))

    def _recount(self) -> None:
        data, began = self._report_data(), time.monotonic()
        self._rows, self._spent = summary.stage_rows(data), data.history.spent
        self._standing, self._leaders = _standing(data, self._budget), summary.leaderboard(data, _LEADERS)
        self._next_count = began + 10 * (time.monotonic() - began)
