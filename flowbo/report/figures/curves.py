"""The figure of every training's curve."""

from __future__ import annotations

from typing import NamedTuple

from plotly.graph_objects import Figure, Scatter
from plotly.subplots import make_subplots

from flowbo.history.records import Record
from flowbo.history.trainings import Training, series
from flowbo.report.data import ReportData, thinned
from flowbo.report.figures.look import (
    BEST,
    FAILED,
    MUTED,
    best_runs,
    empty,
    label,
    own_settings,
    stage_colours,
    styled,
    value_range,
)
from flowbo.report.text import headline, short

_MOST_POINTS, _MOST_CURVES = 100, 200
# What happened at a step, with its symbol and size. Of several things, the first is drawn.
_MARKS = {
    "the best": ("star", 16),
    "failed after this step": ("x", 8),
    "paused here, and continued later": ("triangle-right", 11),
    "paused here": ("square", 7),
    "ended here": ("diamond", 7),
    "kept": ("circle", 5),
}
_KEY = "★ the best   ■ paused   ▶ paused, then continued   ● kept step   ◆ ended   ✖ failed"


class _Point(NamedTuple):
    """One point of a line. One with no step is the gap between two trainings that share a trace."""

    step: int | None = None
    value: float | None = None
    text: str = ""
    symbol: str = "circle"
    size: int = 0


def curves(data: ReportData) -> Figure:
    """Draw every training in a panel for its node. A panel shows the node's value, or else its first metric."""
    title = "Each training, step by step"
    panels: dict[str, list[Training]] = {}
    for training in data.history.trainings.values():
        panels.setdefault(training.records[0].node, []).append(training)
    goal = data.outline.goals[0]
    shown = {name: quantity for name, trainings in panels.items() if (quantity := _quantity(trainings)) is not None}
    if goal.key and goal.node in panels:
        shown[goal.node] = goal.key
    if not shown:
        return empty(title, "No stage with steps has given a number or a metric yet.")
    winners = {record.call.training: record.call.step for record in best_runs(data)}
    figure, colours = make_subplots(len(shown), 1, vertical_spacing=0.25 / len(shown)), stage_colours(data)
    for row, (name, metric) in enumerate(shown.items(), 1):
        styles = {"paused": (MUTED, 1), "finished": (colours[name], 1.5), "failed": (FAILED, 1), "best": (BEST, 3)}
        lines: dict[str, list[_Point]] = {kind: [] for kind in styles}
        best_ones = [training for training in panels[name] if training.records[0].call.training in winners]
        others = [training for training in panels[name] if training.records[0].call.training not in winners]
        for training in (*thinned(others, _MOST_CURVES), *best_ones):
            key = training.records[-1].call.training
            kind = "best" if key in winners else _fate(training)
            lines[kind] += [*_points(data, training, metric, winners.get(key)), _Point()]
        for kind, (colour, width) in styles.items():
            if lines[kind]:
                steps, values, texts, symbols, sizes = zip(*lines[kind], strict=True)
                trace = Scatter(
                    x=steps, y=values, mode="lines+markers", line={"color": colour, "width": width},
                    marker={"size": sizes, "symbol": symbols, "line_width": 0, "opacity": 1}, hovertext=texts,
                    hoverinfo="text", name=kind, legendgroup=kind, showlegend=row == 1,
                )  # fmt: skip
                figure.add_trace(trace, row=row, col=1)
        numbers = [point.value for line in lines.values() for point in line if point.value is not None]
        view = value_range(numbers, goal.sign) if numbers and (name, metric) == (goal.node, goal.key or "") else None
        figure.update_xaxes(title=f"step<br><sub>{_KEY}</sub>" if row == len(shown) else "step", row=row, col=1)
        figure.update_yaxes(title=label(f"{name}.{metric}" if metric else name), range=view, row=row, col=1)
    return styled(figure, title, 120 + 320 * len(shown))


def _fate(training: Training) -> str:
    if training.records[-1].status != "ok":
        return "failed"
    return "finished" if training.end else "paused"


def _quantity(trainings: list[Training]) -> str | None:
    """Return what to draw of a node's trainings: "" for the value, else a metric's name, or None with neither."""
    curves = [record.progress.curve for training in trainings for record in training.records if record.progress]
    if any(isinstance(value, float) for curve in curves for value in curve.numbers[:1] + curve.numbers[-1:]):
        return ""
    return min((name for curve in curves for name in curve.metrics), default=None)


def _points(data: ReportData, training: Training, metric: str, best_step: int | None) -> list[_Point]:
    """Return the points of one training: an even spread of its steps, and each step at which something happened."""
    found: dict[int, tuple[float, int]] = {}
    for record in training.records:
        run = data.history.run_id(record)
        found |= {step: (value, run) for step, value in series(record, metric or None)}
    steps, events = sorted(found), _events(data, training.records)
    if best_step is not None:
        events.setdefault(best_step, set()).add("the best")
    last, points = training.records[-1], []
    if steps and last.status != "ok":
        events.setdefault(steps[-1], set()).add("failed after this step")
    for step in sorted({*steps[:: 1 + len(steps) // _MOST_POINTS], *steps[-1:], *events.keys() & found.keys()}):
        value, run = found[step]
        marks = [mark for mark in _MARKS if mark in events.get(step, ())]
        lines = [f"<b>run {run}, step {step}: {short(value, data.digits)}</b>", *own_settings(data, last), *marks]
        if "failed after this step" in marks:
            lines.append(label(headline(last.error)))
        symbol_and_size = _MARKS[marks[0]] if marks else ()
        points.append(_Point(step, value, "<br>".join(lines), *symbol_and_size))
    return points


def _events(data: ReportData, records: list[Record]) -> dict[int, set[str]]:
    """Return, by step, whether a training was kept, paused or ended there, in the words of `_MARKS`."""
    events: dict[int, set[str]] = {}
    starts = {data.history.whole_run(record).call.done for record in records if record.source != "step"}
    for record in records:
        if record.status != "ok" or not (step := record.call.step):
            continue
        marks = events.setdefault(step, set())
        if data.history.is_usable(record):
            marks.add("kept")
        if record.is_end:
            marks.add("ended here")
        elif data.history.run_id(record) == record.id:
            marks.add("paused here, and continued later" if step in starts else "paused here")
    return events
