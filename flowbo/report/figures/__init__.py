"""Plotly figures of a study."""

from __future__ import annotations

from plotly.graph_objects import Figure

from flowbo.errors import UsageError
from flowbo.report.data import ReportData
from flowbo.report.figures import curves, parallel, pareto, results, stages

KINDS = {
    "progress": results.progress,
    "pareto": pareto.pareto,
    "curves": curves.curves,
    "parallel": parallel.parallel,
    "parameters": results.parameters,
    "importance": results.importances,
    "pipeline": stages.pipeline,
    "reuse": stages.reuse,
    "timeline": stages.timeline,
}


def draw(data: ReportData, kind: str) -> Figure:
    if kind not in KINDS:
        raise UsageError(f"There is no figure {kind!r}. Choose from {', '.join(map(repr, KINDS))}.")
    return KINDS[kind](data)
