"""Figures of the objective: over spend, over each parameter, and what it depends on."""

from __future__ import annotations

from typing import Any

from plotly.graph_objects import Bar, Figure, Scatter
from plotly.subplots import make_subplots

from flowbo.report.data import ReportData, thinned
from flowbo.report.figures.look import (
    ACCENT,
    FAILED,
    MOST_POINTS,
    MUTED,
    STAR,
    Names,
    empty,
    hover,
    label,
    result_hover,
    shown_results,
    stage_colours,
    styled,
    value_range,
)
from flowbo.report.figures.panels import Panels
from flowbo.report.importance import FEWEST_RESULTS, Tokens
from flowbo.report.labels import parameter_name
from flowbo.report.mishaps import broken_bounds, failures
from flowbo.report.text import short
from flowbo.storage.records import Result

_NO_RESULT = "The objective has not been measured yet."
_MARKERS: dict[str, dict[str, Any]] = {
    "": {"size": 6, "opacity": 0.45},
    "outside the bounds": {"color": FAILED, "size": 6, "symbol": "circle-open"},
    "failed": {"color": FAILED, "size": 7, "symbol": "x"},
    "broke a bound early": {"color": FAILED, "size": 7, "symbol": "triangle-up-open"},
    "best": STAR,
}
_MOST_PANELS = 48
_MOST_BARS = 25


def progress(data: ReportData) -> Figure:
    title, scores = "Best value against spend", data.scores()
    if not scores:
        return empty(title, _NO_RESULT)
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


def parameters(data: ReportData) -> Figure:
    """Runs that failed or broke a bound stand in rows beyond the worst result."""
    title, scores, best = "The objective against each parameter", data.scores(), data.best()
    names, sign, colours = list(data.parameters)[:_MOST_PANELS], data.outline.sign, stage_colours(data)
    early = [run for goal, runs in broken_bounds(data).items() if goal.node not in data.outline.ends for run in runs]
    lost = {"failed": thinned(failures(data), MOST_POINTS), "broke a bound early": thinned(early, MOST_POINTS)}
    if not names or not (scores or any(lost.values())):
        return empty(title, _NO_RESULT if names else "The pipeline has no parameters.")
    if len(names) < len(data.parameters):
        title += f" (the first {_MOST_PANELS})"
    values = [result.value for result in scores] or [0.0]
    view = value_range(values, sign)
    ends = view or [min(values), max(values)]
    gap, worst = 0.08 * (ends[1] - ends[0]) or 0.1, ends[sign < 0]
    groups: dict[str, list[tuple[Tokens, float, str]]] = {}
    for result in shown_results(data):
        text = f"run {data.history.run_id(result.record)}: {short(result.value, data.digits)}"
        point = data.tokens(result), result.value, text
        groups.setdefault("" if data.is_feasible(result) else "outside the bounds", []).append(point)
        groups |= {"best": [point]} if best and result.records == best.records else {}
    for row, (kind, runs) in enumerate((pair for pair in lost.items() if pair[1]), 1):
        groups[kind] = [(data.history.tokens(run), worst - sign * row * gap, hover(data, run)) for run in runs]
        view = sorted([ends[sign > 0] + sign * gap, worst - sign * (row + 0.6) * gap])
    panels = Panels(data, names)
    for index, (owner, name) in enumerate(names):
        for kind in filter(groups.get, _MARKERS):
            if points := [point for point in groups[kind] if name in point[0].get(owner, ())]:
                tokens, heights, texts = zip(*points, strict=True)
                trace = Scatter(
                    x=panels.positions(index, [some[owner][name] for some in tokens]), y=heights, mode="markers",
                    marker={"color": colours.get(owner, ACCENT)} | _MARKERS[kind], hovertext=texts, name=kind,
                    hoverinfo="text+x",
                )  # fmt: skip
                panels.add(index, trace)
    return panels.finished(title, range=view, visible=bool(scores))


def importances(data: ReportData) -> Figure:
    title, shares = "Share of the objective's variation", data.importance
    if shares is None:
        return empty(title, f"This needs at least {FEWEST_RESULTS} results that differ.")
    colours = stage_colours(data)
    by_stage = [(owner, owner, share) for owner, share in shares.stages.items()]
    by_parameter = [(name[0], parameter_name(*name), share) for name, share in shares.parameters.items()]
    panels = {"by stage": by_stage} if len(by_stage) > 1 else {}
    panels |= {"by parameter": by_parameter}
    figure, whole = make_subplots(1, len(panels), horizontal_spacing=0.26, subplot_titles=list(panels)), Names()
    for column, bars in enumerate(panels.values(), 1):
        bars = sorted(bars, key=lambda bar: bar[2])[-_MOST_BARS:]
        names = whole.labels([name for _, name, _ in bars], 28)
        trace = Bar(
            x=[share for *_, share in bars],
            y=list(range(len(bars))),
            orientation="h",
            width=0.6,
            marker_color=[colours.get(owner, ACCENT) for owner, *_ in bars],
            hovertext=[label(name) for _, name, _ in bars],
            hoverinfo="text+x",
            texttemplate="%{x:.0%}",
            textposition="auto",
            showlegend=False,
        )
        figure.add_trace(trace, row=1, col=column).update_yaxes(
            tickvals=list(range(len(bars))), ticktext=names, zeroline=False, row=1, col=column
        )
    return styled(
        figure.update_xaxes(tickformat=".0%").update_annotations(font_size=13),
        title,
        170 + 26 * min(len(by_parameter), _MOST_BARS),
        whole,
        least_width=420 * len(panels),
    )
