"""The figure of the best fit: each series over its observations, with the residuals below it."""

from __future__ import annotations

import numpy as np
from plotly.graph_objects import Figure
from plotly.subplots import make_subplots

from flowbo.report.data import ReportData
from flowbo.report.figures.look import ACCENT, MUTED, Names, empty, grid, styled

_INK = "#334155"
# Error bars on more points than this would hide them.
_MOST_BARS = 200


def fit(data: ReportData) -> Figure:
    """Draw the best `Fit`. A residual is the prediction less the observation, divided by sigma if there is one."""
    title, summary = "The best fit, and its residuals", data.fit()
    if summary is None or not (shown := [series for series in summary.series if series["x"]]):
        return empty(title, "This needs an objective that is known=True and returns a Fit.")
    down, across, places = grid(len(shown))
    figure, names = make_subplots(2 * down, across, row_heights=[7, 3] * down, vertical_spacing=0.07 / down), Names()
    labels = names.labels([series["name"] for series in shown], 28)
    for series, name, place in zip(shown, labels, places, strict=True):
        above, below = ({"row": 2 * place["row"] - up, "col": place["col"]} for up in (1, 0))
        x, sigma, is_first = series["x"], series["sigma"], place is places[0]
        x = names.labels(x, 40) if isinstance(x[0], str) else x
        bars = {"array": sigma, "color": MUTED, "thickness": 1, "width": 0} if sigma and len(x) <= _MOST_BARS else None
        marker, common = {"color": _INK, "size": 5}, {"x": x, "showlegend": is_first, **above}
        figure.add_scatter(y=series["observed"], mode="markers", marker=marker, error_y=bars, name="observed", **common)
        figure.add_scatter(y=series["predicted"], mode="lines", line_color=ACCENT, name="fit", **common)
        gaps = (np.array(series["predicted"]) - series["observed"]) / (sigma or 1)
        figure.add_scatter(
            x=x, y=gaps.tolist(), mode="markers", marker=marker, name="residual", showlegend=False, **below
        )
        figure.update_yaxes(title=name, **above).update_xaxes(showticklabels=False, **above)
        figure.update_yaxes(title="residual" + " / σ" * bool(sigma), zerolinecolor=MUTED, **below)  # noqa: RUF001
        figure.update_xaxes(matches=figure.data[-2].xaxis, **below)
    if (drawn := sum(len(series["x"]) for series in shown)) < (
        size := sum(series["size"] for series in summary.series)
    ):
        title += f" ({drawn:,} of {size:,} observations)"
    return styled(figure, title, 100 + 400 * down, names, least_width=320 * across if across > 1 else 0)
