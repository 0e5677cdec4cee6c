"""Figures of the model: what it predicts around the best configuration, and how well it predicts known results."""

from __future__ import annotations

from plotly.graph_objects import Figure, Scatter

from flowbo.report.data import ReportData
from flowbo.report.figures.look import ACCENT, BEST, FAILED, MUTED, STAR, axis_type, empty, label, styled
from flowbo.report.figures.panels import Panels
from flowbo.report.text import short

_NO_MODEL = "This needs five measured settings, and is worked out when optimize ends."
_BAND = "rgba(37, 99, 235, 0.15)"


def slices(data: ReportData) -> Figure:
    title, outlook, best = "The prediction along each parameter", data.outlook(), data.best()
    if outlook is None or not outlook.slices:
        return empty(title, _NO_MODEL)
    panels = Panels(data, [(owner, name) for owner, name, *_ in outlook.slices])
    for index, (owner, name, tokens, quantiles) in enumerate(outlook.slices):
        own = [best.tokens[owner][name]] if best and name in best.tokens.get(owner, ()) else []
        positions = panels.positions(index, [*tokens, *own])
        xs, (lows, medians, highs) = positions[: len(tokens)], zip(*quantiles, strict=True)
        texts = [f"{short(median)}, likely from {short(low)} to {short(high)}" for low, median, high in quantiles]
        median = Scatter(x=xs, y=medians, hovertext=texts, hoverinfo="text", name="median", line_color=ACCENT)
        if data.parameter(owner, name).options is None:
            outline = {"x": [*xs, *xs[::-1]], "y": [*lows, *highs[::-1]], "line_width": 0, "hoverinfo": "skip"}
            panels.add(index, Scatter(mode="lines", fill="toself", fillcolor=_BAND, name="90% interval", **outline))
            panels.add(index, median.update(mode="lines"))
        else:
            panels.add(index, median.update(mode="markers", error_y=_bars(quantiles)))
        if best and own:
            panels.add(index, Scatter(x=positions[-1:], y=[best.value], mode="markers", marker=STAR, name="best"))
    return panels.finished(title, type=axis_type([middle for *_, rows in outlook.slices for _, middle, _ in rows]))


def validation(data: ReportData) -> Figure:
    title, outlook = "Each result against its prediction from the others", data.outlook()
    if outlook is None or not outlook.checks:
        return empty(title, _NO_MODEL)
    numbers = [number for _, value, (_, median, _) in outlook.checks for number in (value, median)]
    ends, kind = [min(numbers), max(numbers)], axis_type(numbers)
    line = {"color": BEST, "dash": "dot", "width": 1}
    figure = Figure(Scatter(x=ends, y=ends, mode="lines", line=line, name="perfect", hoverinfo="skip"))
    for name, colour, is_inside in (("within its 90% interval", ACCENT, True), ("outside it", FAILED, False)):
        if checks := [item for item in outlook.checks if (item[2][0] <= item[1] <= item[2][2]) == is_inside]:
            texts = [
                f"<b>run {run}</b><br>measured {short(value)}<br>predicted {short(median)}, likely from {short(low)} "
                f"to {short(high)}"
                for run, value, (low, median, high) in checks
            ]
            _, values, quantiles = zip(*checks, strict=True)
            trace = Scatter(
                x=values, y=[median for _, median, _ in quantiles], mode="markers", marker_color=colour, name=name,
                error_y=_bars(list(quantiles)), hovertext=texts, hoverinfo="text",
            )  # fmt: skip
            figure.add_trace(trace)
    objective, margin = label(data.outline.goals[0].name), 0.15 * (ends[1] - ends[0])
    view = None if kind == "log" or not margin else [ends[0] - margin, ends[1] + margin]
    return styled(
        figure,
        title,
        420,
        xaxis={"title": f"measured {objective}", "type": kind},
        yaxis={"title": f"predicted {objective}", "type": kind, "range": view},
    )


def _bars(quantiles: list[list[float]]) -> dict[str, object]:
    below, above = zip(*[(median - low, high - median) for low, median, high in quantiles], strict=True)
    return {"array": above, "arrayminus": below, "color": MUTED, "thickness": 1, "width": 0}
