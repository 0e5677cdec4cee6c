"""Figures of the parameters: the results along each, the model's prediction along each, and their importance."""

from __future__ import annotations

import math
from typing import Any

from plotly.graph_objects import Bar, Figure, Scatter
from plotly.subplots import make_subplots

from flowbo.pipeline.tokens import Token, identity, readable
from flowbo.report.data import ReportData, thinned
from flowbo.report.figures.look import (
    ACCENT,
    FAILED,
    MOST_POINTS,
    NO_MODEL,
    NO_RESULT,
    STAR,
    Names,
    axis_type,
    empty,
    error_bars,
    grid,
    hover,
    label,
    shown_results,
    stage_colours,
    styled,
    value_range,
)
from flowbo.report.importance import FEWEST_RESULTS, Tokens
from flowbo.report.mishaps import broken_bounds, failures
from flowbo.report.text import parameter_name, short

_MOST_PANELS, _MOST_TICKS, _MOST_BARS = 48, 12, 25
_BAND = "rgba(37, 99, 235, 0.15)"
# The characters that fit under a panel, and in all of its ticks together.
_TITLE, _TICKS = 30, 60
_MARKERS: dict[str, dict[str, Any]] = {
    "": {"size": 6, "opacity": 0.45},
    "outside the bounds": {"color": FAILED, "size": 6, "symbol": "circle-open"},
    "failed": {"color": FAILED, "size": 7, "symbol": "x"},
    "broke a bound early": {"color": FAILED, "size": 7, "symbol": "triangle-up-open"},
    "best": STAR,
}


def parameters(data: ReportData) -> Figure:
    """Draw the results along each parameter. Runs that failed or broke a bound stand in rows beyond the worst."""
    title, scores, best = "The objective against each parameter", data.scores(), data.best()
    names, sign, colours = list(data.parameters)[:_MOST_PANELS], data.outline.sign, stage_colours(data)
    early = [run for goal, runs in broken_bounds(data).items() if goal.node not in data.outline.ends for run in runs]
    lost = {"failed": thinned(failures(data), MOST_POINTS), "broke a bound early": thinned(early, MOST_POINTS)}
    if not names or not (scores or any(lost.values())):
        return empty(title, NO_RESULT if names else "The pipeline has no parameters.")
    if len(names) < len(data.parameters):
        title += f" (the first {_MOST_PANELS})"
    values = [result.value for result in scores] or [0.0]
    view = value_range(values, sign)
    ends = view or [min(values), max(values)]
    gap = 0.08 * (ends[1] - ends[0]) or 0.1
    worst, top = ends if sign > 0 else ends[::-1]
    groups: dict[str, list[tuple[Tokens, float, str]]] = {}
    for result in shown_results(data):
        text = f"run {data.history.run_id(result.record)}: {short(result.value, data.digits)}"
        point = data.tokens(result), result.value, text
        groups.setdefault("" if data.is_feasible(result) else "outside the bounds", []).append(point)
        if best and result.records == best.records:
            groups["best"] = [point]
    for row, (kind, runs) in enumerate((pair for pair in lost.items() if pair[1]), 1):
        groups[kind] = [(data.history.tokens(run), worst - sign * row * gap, hover(data, run)) for run in runs]
        view = sorted([top + sign * gap, worst - sign * (row + 0.6) * gap])
    panels = _Panels(data, names)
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


def slices(data: ReportData) -> Figure:
    """Draw the model's prediction and its 90% interval along each parameter, through the best configuration."""
    title, outlook, best = "The prediction along each parameter", data.outlook(), data.best()
    if outlook is None or not outlook.slices:
        return empty(title, NO_MODEL)
    panels = _Panels(data, [(owner, name) for owner, name, *_ in outlook.slices])
    for index, (owner, name, tokens, quantiles) in enumerate(outlook.slices):
        own = [best.tokens[owner][name]] if best and name in best.tokens.get(owner, ()) else []
        positions = panels.positions(index, [*tokens, *own])
        xs = positions[: len(tokens)]
        lows, medians, highs = zip(*quantiles, strict=True)
        texts = [f"{short(median)}, likely from {short(low)} to {short(high)}" for low, median, high in quantiles]
        median = Scatter(x=xs, y=medians, hovertext=texts, hoverinfo="text", name="median", line_color=ACCENT)
        if data.parameter(owner, name).options is None:
            outline = {"x": [*xs, *xs[::-1]], "y": [*lows, *highs[::-1]], "line_width": 0, "hoverinfo": "skip"}
            panels.add(index, Scatter(mode="lines", fill="toself", fillcolor=_BAND, name="90% interval", **outline))
            panels.add(index, median.update(mode="lines"))
        else:
            panels.add(index, median.update(mode="markers", error_y=error_bars(quantiles)))
        if best and own:
            panels.add(index, Scatter(x=positions[-1:], y=[best.value], mode="markers", marker=STAR, name="best"))
    return panels.finished(title, type=axis_type([middle for *_, rows in outlook.slices for _, middle, _ in rows]))


def importances(data: ReportData) -> Figure:
    """Draw each stage's and each parameter's share of the objective's variation."""
    title, shares = "Share of the objective's variation", data.importance
    if shares is None:
        return empty(title, f"This needs at least {FEWEST_RESULTS} results that differ.")
    colours = stage_colours(data)
    by_stage = [(owner, owner, share) for owner, share in shares.stages.items()]
    by_parameter = [(name[0], parameter_name(*name), share) for name, share in shares.parameters.items()]
    panels = {"by stage": by_stage} if len(by_stage) > 1 else {}
    panels |= {"by parameter": by_parameter}
    figure, names = make_subplots(1, len(panels), horizontal_spacing=0.26, subplot_titles=list(panels)), Names()
    for column, bars in enumerate(panels.values(), 1):
        owners, wholes, lengths = zip(*sorted(bars, key=lambda bar: bar[2])[-_MOST_BARS:], strict=True)
        places = list(range(len(owners)))
        trace = Bar(
            x=lengths,
            y=places,
            orientation="h",
            width=0.6,
            marker_color=[colours.get(owner, ACCENT) for owner in owners],
            hovertext=list(map(label, wholes)),
            hoverinfo="text+x",
            texttemplate="%{x:.0%}",
            textposition="auto",
            showlegend=False,
        )
        figure.add_trace(trace, row=1, col=column)
        figure.update_yaxes(tickvals=places, ticktext=names.labels(wholes, 28), zeroline=False, row=1, col=column)
    figure.update_xaxes(tickformat=".0%").update_annotations(font_size=13)
    return styled(figure, title, 170 + 26 * min(len(by_parameter), _MOST_BARS), names, least_width=420 * len(panels))


class _Panels:
    """A grid of panels, each with the objective against one parameter."""

    def __init__(self, data: ReportData, parameters: list[tuple[str, str]]) -> None:
        self._data, self._parameters, self._names = data, parameters, Names()
        self._down, self._across, self._places = grid(len(parameters))
        self._figure = make_subplots(
            self._down, self._across, shared_yaxes=True, horizontal_spacing=0.04, vertical_spacing=0.34 / self._down
        )
        self._options = [
            {identity(token): token for token in data.parameter(*name).options or ()} for name in parameters
        ]
        self._listed: set[str] = set()

    def positions(self, index: int, tokens: list[Token]) -> list[float | None]:
        """Return where values lie on a panel's axis. An option that the parameter no longer has gains a tick."""
        if self._data.parameter(*self._parameters[index]).options is None:
            return [token if type(token) in (int, float) else None for token in tokens]
        self._options[index] |= {identity(token): token for token in tokens}
        order = {key: position for position, key in enumerate(self._options[index])}
        return [order[identity(token)] for token in tokens]

    def add(self, index: int, trace: Scatter) -> None:
        """Add a trace to one panel. The legend has each name once, however many panels have it."""
        trace.update(legendgroup=trace.name, showlegend=bool(trace.name) and trace.name not in self._listed)
        self._listed.add(trace.name)
        self._figure.add_trace(trace, **self._places[index])

    def finished(self, title: str, **objective_axis: Any) -> Figure:
        """Label the axes and return the figure."""
        titles = self._names.labels([parameter_name(*name) for name in self._parameters], _TITLE)
        for index, text in enumerate(titles):
            self._figure.update_xaxes(self._axis(index), title=text, title_standoff=4, **self._places[index])
        self._figure.update_yaxes(objective_axis).update_yaxes(title=label(self._data.outline.goals[0].name), col=1)
        return styled(self._figure, title, 130 + 270 * self._down, self._names, least_width=250 * self._across)

    def _axis(self, index: int) -> dict[str, Any]:
        parameter, options = self._data.parameter(*self._parameters[index]), list(self._options[index].values())
        if parameter.options is not None:
            every = math.ceil(len(options) / _MOST_TICKS)
            texts = self._names.labels(list(map(readable, options[::every])), max(_TICKS // len(options), 14))
            ticks = {"tickvals": list(range(0, len(options), every)), "ticktext": texts, "tickfont_size": 11}
            return ticks | {"range": [-0.5, len(options) - 0.5], "zeroline": False}
        if not parameter.log:
            return {"type": "linear", "exponentformat": "e"}
        decades = math.log10((parameter.high or 1) / (parameter.low or 1))
        return {"type": "log", "exponentformat": "e", "dtick": None if decades < 1.5 else 1 + int(decades // 6)}
