"""Figures of the objective: over spend, over each parameter, and what it depends on."""

from __future__ import annotations

from typing import Any

from plotly.graph_objects import Bar, Figure, Scatter
from plotly.subplots import make_subplots

from flowbo.pipeline.tokens import identity, readable
from flowbo.report.data import ReportData
from flowbo.report.figures.look import (
    ACCENT,
    BEST,
    FAILED,
    MUTED,
    STAR,
    Names,
    empty,
    label,
    result_hover,
    shown_results,
    stage_colours,
    styled,
    value_range,
)
from flowbo.report.importance import FEWEST_RESULTS
from flowbo.report.labels import parameter_name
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
    title, scores, best = "The objective against each parameter", data.scores(), data.best()
    names = list(data.parameters)[:_MOST_PANELS]
    if not scores or not names:
        return empty(title, _NO_RESULT if names else "The pipeline has no parameters.")
    if len(names) < len(data.parameters):
        title += f" (the first {_MOST_PANELS})"
    view = value_range([result.value for result in scores], data.outline.sign)
    scores = shown_results(data)
    across = min(len(names), _PANELS_IN_A_ROW)
    down = -(-len(names) // across)
    figure = make_subplots(down, across, shared_yaxes=True, horizontal_spacing=0.03, vertical_spacing=0.3 / down)
    colours = stage_colours(data)
    results = [(result, result.value, data.tokens(result)) for result in scores]
    for index, (owner, name) in enumerate(names):
        place = {"row": index // across + 1, "col": index % across + 1}
        parameter = data.parameters[owner, name]
        shown = [(run, value, tokens[owner][name]) for run, value, tokens in results if name in tokens.get(owner, {})]
        axis = {
            "title": label(f"{owner}.{name}"),
            "title_standoff": 4,
            "type": "log" if parameter.log else "linear",
            "exponentformat": "e",
        }
        if parameter.log:
            decades = np.log10((parameter.high or 1) / (parameter.low or 1))
            axis["dtick"] = None if decades < 1.5 else 1 + int(decades // 6)
        positions = [token if type(token) in (int, float) else None for _, _, token in shown]
        if parameter.options is not None:
            options = {identity(token): token for token in (*parameter.options, *[token for _, _, token in shown])}
            order = {key: position for position, key in enumerate(options)}
            positions = [order[identity(token)] for _, _, token in shown]
            axis |= {
                "tickvals": list(order.values()),
                "ticktext": [label(readable(token), 14) for token in options.values()],
                "range": [-0.5, len(order) - 0.5],
                "zeroline": False,
            }
        marker = {"color": colours.get(owner, ACCENT), "size": 6, "opacity": 0.45}
        text = [f"run {run.record.id}" for run, _, _ in shown]
        figure.add_trace(
            Scatter(
                x=positions,
                y=[value for _, value, _ in shown],
                mode="markers",
                marker=marker,
                hovertext=text,
                name="",
                showlegend=False,
            ),
            **place,
        )
        for position, (run, value, _) in zip(positions, shown, strict=True):
            if best and run.records == best.records:
                star = {"color": BEST, "size": 13, "symbol": "star", "line": {"color": "white", "width": 1}}
                figure.add_trace(
                    Scatter(x=[position], y=[value], mode="markers", marker=star, name="best", showlegend=index == 0),
                    **place,
                )
        figure.update_xaxes(axis, **place)
    figure.update_yaxes(range=view).update_yaxes(title=label(data.outline.goals[0].name), col=1)
    return styled(figure, title, 120 + 240 * down)


def importances(data: ReportData) -> Figure:
    title, shares = "Share of the objective's variation", data.importance
    if shares is None:
        return empty(title, f"This needs at least {FEWEST_RESULTS} results that differ.")
    colours = stage_colours(data)
    by_stage = [(owner, owner, share) for owner, share in shares.stages.items()]
    by_parameter = [(name[0], parameter_name(*name), share) for name, share in shares.parameters.items()]
    panels = {"by stage": by_stage} if 1 < len(by_stage) < len(by_parameter) else {}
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
