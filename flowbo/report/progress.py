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

from flowbo.report import summary
from flowbo.report.data import ReportData
from flowbo.report.text import STOP_REASONS, last_line, printable, short
from flowbo.storage.records import Record

_RECOUNT_SECONDS = 0.2


class Display:
    """Shows nothing."""

    def running(self, nodes: list[str]) -> None:
        pass

    def finished(self, record: Record) -> None:
        pass

    def stopped(self, reason: str) -> None:
        pass


@contextmanager
def progress_display(data: Callable[[], ReportData], budget: float, wanted: bool | None) -> Iterator[Display]:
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


def stage_table(rows: list[tuple[str, ...]], *extra_headers: str) -> Table:
    table = Table(box=None, pad_edge=False, header_style="bold")
    for index, header in enumerate((*summary.STAGE_HEADERS, *extra_headers)):
        table.add_column(header, justify="right" if 0 < index < len(summary.STAGE_HEADERS) else "left", overflow="fold")
    for row in rows:
        table.add_row(*map(Text, row))
    return table


def _standing(data: ReportData, budget: float) -> str:
    limit = "" if math.isinf(budget) else f" of {short(budget)}"
    return f"spent {short(data.history.spent)}{limit}, {summary.standing(data) or 'best none yet'}"


class _Lines(Display):
    def __init__(self, data: Callable[[], ReportData], budget: float) -> None:
        self._report_data, self._budget = data, budget
        self._announced: set[str] = set()
        if runs := len(data().history.runs):
            self._print(f"Resuming after {runs} runs: {_standing(data(), budget)}.")

    def running(self, nodes: list[str]) -> None:
        # A quick stage's own line follows at once, so only slow or unknown ones are announced.
        by_node = self._report_data().history.by_node
        slow = {name for name in nodes if not by_node[name] or by_node[name][-1].seconds > 5}
        for name in sorted(slow - self._announced):
            self._print(f"running {printable(name)}")
        self._announced = slow

    def finished(self, record: Record) -> None:
        self._announced.discard(record.node)
        value = short(record.numbers) if isinstance(record.numbers, float | tuple) else "done"
        result = value if record.status == "ok" else f"{record.status} ({last_line(record.error)})"
        step = "" if record.call.step is None else f" to step {record.call.step}"
        self._print(
            f"run {record.id} {printable(record.node)}{step}: {result}; {_standing(self._report_data(), self._budget)}"
        )

    def stopped(self, reason: str) -> None:
        data = self._report_data()
        self._print(f"Stopped because {STOP_REASONS[reason]}: {_standing(data, self._budget)}.")
        for name, runs, reuses, failures, spent in summary.stage_rows(data):
            self._print(f"  {name}: runs {runs}, reuses {reuses}, failures {failures}, spent {spent}")
        self._print(summary.savings(data))

    def _print(self, line: str) -> None:
        print(line, file=sys.stderr, flush=True)


class _Panel(Display):
    """The study's thread takes the figures, and rich's thread only draws them."""

    def __init__(self, data: Callable[[], ReportData], budget: float) -> None:
        self._report_data, self._budget = data, budget
        self._running: dict[str, float] = {}
        self._footer = ""
        self._recount()

    def running(self, nodes: list[str]) -> None:
        self._running = {printable(name): self._running.get(printable(name), time.monotonic()) for name in nodes}

    def finished(self, record: Record) -> None:
        self._running = {name: since for name, since in self._running.items() if name != printable(record.node)}
        if record.status != "ok":
            self._footer = f"Last failure, in {printable(record.node)}: {last_line(record.error)}"
        if time.monotonic() - self._counted > _RECOUNT_SECONDS or len(self._report_data().history.records) < 2000:
            self._recount()

    def stopped(self, reason: str) -> None:
        self._recount()
        self._footer = f"Stopped because {STOP_REASONS[reason]}. {summary.savings(self._report_data())}"

    def render(self) -> Group:
        head = Table.grid(padding=(0, 2))
        bar = [] if math.isinf(self._budget) else [ProgressBar(self._budget or 1, self._spent, width=24)]
        head.add_row(*bar, Text(self._standing))
        running, now = self._running, time.monotonic()
        rows = [(*row, f"running, {now - running[row[0]]:.0f} s" if row[0] in running else "") for row in self._rows]
        return Group(head, stage_table(rows, ""), *([Text(self._footer)] if self._footer else []))

    def _recount(self) -> None:
        data = self._report_data()
        self._rows, self._spent = summary.stage_rows(data), data.history.spent
        self._standing, self._counted = _standing(data, self._budget), time.monotonic()
