"""Figures of the results: over the spend, against each other, and against the model's predictions of them."""

from __future__ import annotations

from itertools import combinations

from plotly.graph_objects import Figure, Scatter
from plotly.subplots import make_subplots

from flowbo.history.records import Result
from flowbo.pipeline.goals import Goal
from flowbo.report.data import ReportData
from flowbo.report.figures.look import (
    ACCENT,
    BEST,
    FAILED,
    MUTED,
    NO_MODEL,
    NO_RESULT,
    axis_type,
    empty,
    error_bars,
    grid,
    label,
    result_hover,
    shown_results,
    styled,
    value_range,
)
from flowbo.report.text import short

_MARKERS = {
    "infeasible": {"color": FAILED, "size": 6, "symbol": "x", "opacity": 0.5},
    "dominated": {"color": MUTED, "size": 6},
    "front": {"color": ACCENT, "size": 9},
}


def progress(data: ReportData) -> Figure:
    """Draw each result at what had been spent when it was measured, with a line for the best so far."""
    title, scores = "Best value against spend", data.scores()
    if not scores:
        return empty(title, NO_RESULT)
    spent, sign, shown = data.spent_by_run, data.outline.sign, shown_results(data)
    values = [result.value for result in shown]
    rises: list[Result] = []
    for result in scores:
        if data.is_feasible(result) and (not rises or sign * result.value > sign * rises[-1].value):
            rises.append(result)
    figure = Figure(
        [
            Scatter(
                x=[spent[result.record.id] for result in shown],
                y=values,
                name="measured",
                mode="markers",
                marker={"color": [MUTED if data.is_feasible(result) else FAILED for result in shown], "size": 6},
                hovertext=[result_hover(data, result) for result in shown],
                hoverinfo="text",
            ),
            Scatter(
                x=[*[spent[result.record.id] for result in rises], data.history.spent],
                y=[result.value for result in (*rises, *rises[-1:])],
                name="best so far",
                mode="lines",
                line={"color": ACCENT, "shape": "hv", "width": 2.5},
            ),
        ]
    )
    return styled(
        figure,
        title,
        least_width=0,
        xaxis={"title": "spent, s" if data.is_timed else "spent", "rangemode": "tozero"},
        yaxis={"title": label(data.outline.goals[0].name), "range": value_range(values, data.outline.sign)},
    )


def pareto(data: ReportData) -> Figure:
    """Draw the front, in a panel for each pair of objectives. A lone objective is drawn against each bound."""
    title, goals, objectives = "The front", data.outline.goals, data.outline.objectives
    pairs = list(combinations(objectives, 2)) or [(goals[0], goal) for goal in goals[1:]]
    if not pairs or not (scores := data.scores()):
        return empty(title, "Nothing has been measured yet." if pairs else "This needs a second objective or a bound.")
    front: list[Result] = [*data.front()]
    leading = {member.records for member in front}
    others = [result for result in shown_results(data) if result.records not in leading]
    groups = {
        "infeasible": [result for result in others if not data.is_feasible(result)],
        "dominated": [result for result in others if data.is_feasible(result)],
        "front": front,
    }
    texts = {name: [result_hover(data, result) for result in group] for name, group in groups.items()}
    down, across, places = grid(len(pairs))
    figure = make_subplots(down, across, vertical_spacing=0.25 / down)
    for (up, along), place in zip(pairs, places, strict=True):
        for name, group in ((name, group) for name, group in groups.items() if group):
            trace = Scatter(
                x=[result.values[along.name] for result in group], y=[result.values[up.name] for result in group],
                mode="lines+markers" if name == "front" and len(objectives) == 2 else "markers", marker=_MARKERS[name],
                line={"shape": "vh", "width": 1.5}, hovertext=texts[name], hoverinfo="text", name=name,
                legendgroup=name, showlegend=place is places[0],
            )  # fmt: skip
            figure.add_trace(trace, **place)
        for goal, add_line in ((along, figure.add_vline), (up, figure.add_hline)):
            for end in (end for end in (goal.low, goal.high) if end is not None):
                add_line(end, line={"color": FAILED, "dash": "dot", "width": 1}, **place)
        figure.update_xaxes(_axis(along, scores), **place).update_yaxes(_axis(up, scores), **place)
    return styled(figure, title, 100 + 340 * down, least_width=300 * across, showlegend=True)


def _axis(goal: Goal, scores: list[Result]) -> dict[str, object]:
    values = [result.values[goal.name] for result in scores]
    way = f" ({goal.direction})" if goal.sign else ""
    return {"title": label(goal.name) + way, "type": axis_type(values)}


def validation(data: ReportData) -> Figure:
    """Draw each result against what the model predicts for it from all the others."""
    title, outlook = "Each result against its prediction from the others", data.outlook()
    if outlook is None or not outlook.checks:
        return empty(title, NO_MODEL)
    numbers = [number for _, value, (_, median, _) in outlook.checks for number in (value, median)]
    ends, kind = [min(numbers), max(numbers)], axis_type(numbers)
    line = {"color": BEST, "dash": "dot", "width": 1}
    figure = Figure(Scatter(x=ends, y=ends, mode="lines", line=line, name="perfect", hoverinfo="skip"))
    for name, colour, is_inside in (("within its 90% interval", ACCENT, True), ("outside it", FAILED, False)):
        checks = [
            (run, value, (low, median, high))
            for run, value, (low, median, high) in outlook.checks
            if (low <= value <= high) == is_inside
        ]
        if checks:
            texts = [
                f"<b>run {run}</b><br>measured {short(value)}<br>predicted {short(median)}, likely from {short(low)} "
                f"to {short(high)}"
                for run, value, (low, median, high) in checks
            ]
            _, values, quantiles = zip(*checks, strict=True)
            figure.add_scatter(
                x=values, y=[median for _, median, _ in quantiles], mode="markers", marker_color=colour, name=name,
                error_y=error_bars(quantiles), hovertext=texts, hoverinfo="text",
            )  # fmt: skip
    objective, margin = label(data.outline.goals[0].name), 0.15 * (ends[1] - ends[0])
    view = None if kind == "log" or not margin else [ends[0] - margin, ends[1] + margin]
    return styled(
        figure,
        title,
        420,
        xaxis={"title": f"measured {objective}", "type": kind},
        yaxis={"title": f"predicted {objective}", "type": kind, "range": view},
    )
