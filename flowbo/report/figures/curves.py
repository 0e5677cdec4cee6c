"""The figure of every training's curve."""

from __future__ import annotations

from plotly.graph_objects import Figure, Scatter
from plotly.subplots import make_subplots

from flowbo.report.data import ReportData, thinned
from flowbo.report.figures.look import BEST, FAILED, MUTED, empty, hover, label, stage_colours, styled, value_range
from flowbo.storage.trainings import Training, series

_MOST_POINTS, _MOST_CURVES = 100, 200


def curves(data: ReportData) -> Figure:
    """A panel for each stepped node. It shows the node's value, or else its first metric."""
    title, history, best = "Each training, step by step", data.history, data.best()
    panels: dict[str, list[Training]] = {}
    for training in history.trainings.values():
        panels.setdefault(training.records[0].node, []).append(training)
    goal = data.outline.goals[0]
    shown = {name: quantity for name, trainings in panels.items() if (quantity := _quantity(trainings)) is not None}
    shown |= {goal.node: goal.key} if goal.key and goal.node in panels else {}
    if not shown:
        return empty(title, "No stage with steps has given a number or a metric yet.")
    winners = {record.call.training for runs in history.members(best).values() for record in runs} if best else set()
    figure, colours = make_subplots(len(shown), 1, vertical_spacing=0.25 / len(shown)), stage_colours(data)
    for row, (name, metric) in enumerate(shown.items(), 1):
        styles = {"paused": (MUTED, 1), "finished": (colours[name], 1.5), "failed": (FAILED, 1), "best": (BEST, 3)}
        lines: dict[str, list[tuple[int | None, float | None, str, int]]] = {kind: [] for kind in styles}
        best_ones = [training for training in panels[name] if training.records[0].call.training in winners]
        others = [training for training in panels[name] if training.records[0].call.training not in winners]
        for training in (*thinned(others, _MOST_CURVES), *best_ones):
            last, points = training.records[-1], _points(training, metric)
            kind = "failed" if last.status != "ok" else "finished" if training.end else "paused"
            text = hover(last)
            line = [(step, value, text, 5 * (step == points[-1][0])) for step, value in points]
            lines["best" if last.call.training in winners else kind] += [*line, (None, None, "", 0)]
        for kind, (colour, width) in styles.items():
            if lines[kind]:
                steps, values, texts, sizes = zip(*lines[kind], strict=True)
                trace = Scatter(
                    x=steps, y=values, mode="lines+markers", line={"color": colour, "width": width},
                    marker={"size": sizes, "line_width": 0}, hovertext=texts, hoverinfo="text+x+y", name=kind,
                    legendgroup=kind, showlegend=row == 1,
                )  # fmt: skip
                figure.add_trace(trace, row=row, col=1)
        numbers = [value for line in lines.values() for _, value, *_ in line if value is not None]
        view = value_range(numbers, goal.sign) if (name, metric) == (goal.node, goal.key or "") else None
        figure.update_xaxes(title="step", row=row, col=1)
        figure.update_yaxes(title=label(f"{name}.{metric}" if metric else name), range=view, row=row, col=1)
    return styled(figure, title, 80 + 320 * len(shown))


def _quantity(trainings: list[Training]) -> str | None:
    """Empty for the value, else a metric's name, or None if there is neither."""
    curves = [record.progress.curve for training in trainings for record in training.records if record.progress]
    if any(isinstance(value, float) for curve in curves for value in curve.numbers[:1] + curve.numbers[-1:]):
        return ""
    return min((name for curve in curves for name in curve.metrics), default=None)


def _points(training: Training, metric: str) -> list[tuple[int, float]]:
    values: dict[int, float] = {}
    for record in training.records:
        values |= series(record, metric or None)
    points = sorted(values.items())
    return points[:-1][:: 1 + len(points) // _MOST_POINTS] + points[-1:]
