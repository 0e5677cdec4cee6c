"""What the figures share: colours, layout, and users' text made safe for Plotly's markup."""

from __future__ import annotations

from collections.abc import Sequence
from html import escape
from typing import Any

import numpy as np
from plotly.graph_objects import Figure

from flowbo.history.records import Record, Result
from flowbo.pipeline.tokens import readable
from flowbo.report.data import ReportData, thinned
from flowbo.report.summary import result_rows
from flowbo.report.text import DIGITS, digits_within, headline, short, shortened

ACCENT, FAILED, BEST, MUTED = "#2563eb", "#dc2626", "#d97706", "#94a3b8"
STAR = {"color": BEST, "size": 13, "symbol": "star", "line": {"color": "white", "width": 1}}
MOST_POINTS = 500
NO_RESULT = "The objective has not been measured yet."
NO_MODEL = "This needs five measured settings, and is worked out when optimize ends."
_PANELS_IN_A_ROW = 3
_STAGE_COLOURS = ("#2563eb", "#0d9488", "#7c3aed", "#db2777", "#65a30d", "#0891b2", "#a16207", "#475569")


def label(value: object, most: int = 80) -> str:
    """Return a value as short text that is safe for Plotly, which reads tags, entities, templates and TeX in it."""
    (text,) = shortened([short(value)], most)
    return escape(text, quote=False).replace("$", "&#36;").replace("%", "&#37;")


class Names(dict[str, str]):
    """Shortens the names in one figure, and keeps each whole name by its label. The page shows that on hover."""

    def plain(self, values: Sequence[object], most: int) -> list[str]:
        """Return a distinct label of about `most` characters for each value, for where Plotly reads no markup."""
        wholes = list(map(short, values))
        texts = shortened(wholes, most)
        self.update(pair for pair in zip(texts, wholes, strict=True) if pair[0] != pair[1])
        return texts

    def labels(self, values: Sequence[object], most: int) -> list[str]:
        """Return a distinct label of about `most` characters for each value, made safe for Plotly's markup."""
        return list(map(label, self.plain(values, most)))


def shown_results(data: ReportData) -> list[Result]:
    """Return few enough results to draw quickly, oldest first: the front, and an even spread of the others."""
    kept = {result.records: result for result in (*thinned(data.scores(), MOST_POINTS), *data.front())}
    return sorted(kept.values(), key=lambda result: result.record.id)


def best_runs(data: ReportData) -> list[Record]:
    """Return the runs that the best result was made from, or none if there is no best."""
    best = data.best()
    return [run for runs in data.history.members(best).values() for run in runs] if best else []


def stage_colours(data: ReportData) -> dict[str, str]:
    return {name: _STAGE_COLOURS[index % len(_STAGE_COLOURS)] for index, name in enumerate(data.outline.nodes)}


def own_settings(data: ReportData, record: Record) -> list[str]:
    """Return a line of hover text for each of the first parameters that a run's own node took."""
    lines = []
    for name in record.call.tuned[:12]:
        parameter = data.outline.nodes[record.node].tuned.get(name)
        digits = digits_within(parameter.low or 0, parameter.high or 0) if parameter else DIGITS
        lines.append(f"{label(name)} = {label(short(readable(record.call.arguments[name]), digits))}")
    return lines


def hover(data: ReportData, record: Record) -> str:
    """Return the text that is shown when the pointer is on a run."""
    lines = [f"<b>run {data.history.run_id(record)}: {label(record.node)}</b>", *own_settings(data, record)]
    if record.call.step is not None:
        lines.append(f"step {record.call.step}")
    if record.status != "ok":
        lines.append(label(headline(record.error), 80))
    elif isinstance(record.numbers, float):
        lines.append(f"value {short(record.numbers, data.digits)}")
    lines += [f"{label(name)} = {short(metric)}" for name, metric in record.metrics.items()]
    return "<br>".join(lines)


def result_hover(data: ReportData, result: Result) -> str:
    """Return the text that is shown when the pointer is on a result."""
    numbers = {**result.values, **data.metrics(result)}
    rows = [(name, short(value, data.digits)) for name, value in numbers.items()][:10] + result_rows(data, result)[:24]
    lines = [f"{label(name)} = {label(value)}" for name, value in rows]
    return "<br>".join([f"<b>run {data.history.run_id(result.record)}</b>", *lines])


def styled(
    figure: Figure, title: str, height: int = 380, names: Names | None = None, least_width: int = 560, **layout: Any
) -> Figure:
    """Give a figure the common look and a title, and then any `layout` of its own.

    In a window that is narrower than `least_width` pixels, the page lets the figure scroll.
    """
    figure.update_layout(
        template="plotly_white",
        title={"text": title, "x": 0.012, "y": 1 - 24 / height, "font": {"size": 16}},
        meta={"names": list((names or {}).items()), "least_width": least_width},
        modebar_remove=["sendChartToCloud", "sendDataToCloud"],
        height=height,
        margin={"l": 60, "r": 20, "t": 70, "b": 50},
        uirevision=title,
        font={"family": "system-ui, sans-serif"},
        legend={"orientation": "h", "x": 0, "y": 1, "yanchor": "bottom"},
    )
    return figure.update_layout(**layout)


def empty(title: str, reason: str) -> Figure:
    """Return a figure that only gives the reason why it has nothing to show. The page leaves such a one out."""
    figure = styled(Figure(), title, 180, xaxis_visible=False, yaxis_visible=False)
    return figure.add_annotation(
        text=reason, showarrow=False, xref="paper", yref="paper", x=0.5, y=0.5, font_color="#64748b"
    )


def grid(count: int) -> tuple[int, int, list[dict[str, int]]]:
    """Return the rows and columns of a grid for so many panels, and the `row` and `col` of each panel."""
    across = min(count, _PANELS_IN_A_ROW)
    places = [{"row": index // across + 1, "col": index % across + 1} for index in range(count)]
    return places[-1]["row"], across, places


def error_bars(quantiles: Sequence[Sequence[float]]) -> dict[str, object]:
    """Return Plotly's `error_y` for points at the medians of some (low, median, high)."""
    below, above = zip(*[(median - low, high - median) for low, median, high in quantiles], strict=True)
    return {"array": above, "arrayminus": below, "color": MUTED, "thickness": 1, "width": 0}


def axis_type(values: Sequence[float]) -> str:
    """Return "log" for positive values that span more than a factor of 100, and otherwise "linear"."""
    return "log" if 0 < 100 * min(values) < max(values) else "linear"


def value_range(values: list[float], sign: int) -> list[float] | None:
    """Return an axis's range without the diverged values, which would flatten the rest, or None if there are none."""
    signed = sign * np.array(values)
    ordinary = min(np.quantile(part, 0.3, method="higher") for part in (signed, signed[:12]))
    spread = signed.max() - ordinary
    kept = signed[signed >= ordinary - 8 * spread]
    if len(kept) == len(signed) or spread == 0:
        return None
    margin = 0.06 * np.ptp(kept)
    return sorted([float(sign * (kept.min() - margin)), float(sign * (kept.max() + margin))])
