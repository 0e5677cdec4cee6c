"""What the figures share: colours, layout, and users' text made safe for Plotly's markup."""

from __future__ import annotations

from collections.abc import Sequence
from html import escape
from typing import Any

import numpy as np
from plotly.graph_objects import Figure

from flowbo.pipeline.tokens import readable
from flowbo.report.data import ReportData, thinned
from flowbo.report.labels import digits_within, shortened
from flowbo.report.summary import result_rows
from flowbo.report.text import DIGITS, headline, short
from flowbo.storage.records import Record, Result

ACCENT, FAILED, BEST, MUTED = "#2563eb", "#dc2626", "#d97706", "#94a3b8"
STAR = {"color": BEST, "size": 13, "symbol": "star", "line": {"color": "white", "width": 1}}
MOST_POINTS = 500
_STAGE_COLOURS = ("#2563eb", "#0d9488", "#7c3aed", "#db2777", "#65a30d", "#0891b2", "#a16207", "#475569")


def label(value: object, most: int = 80) -> str:
    """Plotly reads tags, entities, templates and TeX in nearly any text."""
    (text,) = shortened([short(value)], most)
    return escape(text, quote=False).replace("$", "&#36;").replace("%", "&#37;")


class Names(dict[str, str]):
    """By each label of a figure that was shortened, the whole name. The page shows that on hover."""

    def plain(self, values: Sequence[object], most: int) -> list[str]:
        wholes = list(map(short, values))
        texts = shortened(wholes, most)
        self.update(pair for pair in zip(texts, wholes, strict=True) if pair[0] != pair[1])
        return texts

    def labels(self, values: Sequence[object], most: int) -> list[str]:
        return list(map(label, self.plain(values, most)))


def shown_results(data: ReportData) -> list[Result]:
    """Few enough to draw quickly: the front, and an even spread of the others. Oldest first."""
    kept = {result.records: result for result in (*thinned(data.scores(), MOST_POINTS), *data.front())}
    return sorted(kept.values(), key=lambda result: result.record.id)


def stage_colours(data: ReportData) -> dict[str, str]:
    return {name: _STAGE_COLOURS[index % len(_STAGE_COLOURS)] for index, name in enumerate(data.outline.nodes)}


def own_settings(data: ReportData, record: Record) -> list[str]:
    owned = {name: data.outline.nodes[record.node].tuned.get(name) for name in record.call.tuned[:12]}
    digits = {name: digits_within(item.low or 0, item.high or 0) if item else DIGITS for name, item in owned.items()}
    return [f"{label(name)} = {label(short(readable(record.call.arguments[name]), digits[name]))}" for name in owned]


def hover(data: ReportData, record: Record) -> str:
    lines = [f"<b>run {data.history.run_id(record)}: {label(record.node)}</b>", *own_settings(data, record)]
    lines += [] if record.call.step is None else [f"step {record.call.step}"]
    if record.status != "ok":
        lines.append(label(headline(record.error), 80))
    elif isinstance(record.numbers, float):
        lines.append(f"value {short(record.numbers, data.digits)}")
    lines += [f"{label(name)} = {short(metric)}" for name, metric in record.metrics.items()]
    return "<br>".join(lines)


def result_hover(data: ReportData, result: Result) -> str:
    numbers = {**result.values, **data.metrics(result)}
    rows = [(name, short(value, data.digits)) for name, value in numbers.items()][:10] + result_rows(data, result)[:24]
    lines = [f"{label(name)} = {label(value)}" for name, value in rows]
    return "<br>".join([f"<b>run {data.history.run_id(result.record)}</b>", *lines])


def styled(
    figure: Figure, title: str, height: int = 380, names: Names | None = None, least_width: int = 560, **layout: Any
) -> Figure:
    """In a window that is narrower than `least_width` pixels, the page lets the figure scroll."""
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
    figure = styled(Figure(), title, 180, xaxis_visible=False, yaxis_visible=False)
    return figure.add_annotation(
        text=reason, showarrow=False, xref="paper", yref="paper", x=0.5, y=0.5, font_color="#64748b"
    )


def axis_type(values: Sequence[float]) -> str:
    return "log" if 0 < 100 * min(values) < max(values) else "linear"


def value_range(values: list[float], sign: int) -> list[float] | None:
    """A range that leaves out diverged values, which would flatten all the rest. None if there are none."""
    signed = sign * np.array(values)
    ordinary = min(np.quantile(part, 0.3, method="higher") for part in (signed, signed[:12]))
    spread = signed.max() - ordinary
    kept = signed[signed >= ordinary - 8 * spread]
    if len(kept) == len(signed) or spread == 0:
        return None
    margin = 0.06 * np.ptp(kept)
    return sorted([float(sign * (kept.min() - margin)), float(sign * (kept.max() + margin))])
