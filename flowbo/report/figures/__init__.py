"""Plotly figures of a study."""

from __future__ import annotations

from collections.abc import Iterator

from plotly.graph_objects import Figure

from flowbo.errors import UsageError
from flowbo.report.data import ReportData
from flowbo.report.figures import curves, model, parallel, pareto, results, stages

KINDS = {
    "progress": results.progress,
    "pareto": pareto.pareto,
    "curves": curves.curves,
    "parallel": parallel.parallel,
    "parameters": results.parameters,
    "slices": model.slices,
    "validation": model.validation,
    "importance": results.importances,
    "pipeline": stages.pipeline,
    "reuse": stages.reuse,
    "timeline": stages.timeline,
}


def draw(data: ReportData, kind: str) -> Figure:
    if kind not in KINDS:
        raise UsageError(f"There is no figure {kind!r}. Choose from {', '.join(map(repr, KINDS))}.")
    return KINDS[kind](data)


def telling_figures(data: ReportData) -> Iterator[tuple[str, Figure]]:
    """Those that say something about this study."""
    has_several = len(data.parameters) > 1
    is_apt = {
        "parallel": has_several,
        "importance": has_several,
        "pipeline": len(data.outline.nodes) > 1,
        "reuse": any(stage.reuses for stage in data.totals.values()),
    }
    for kind in KINDS:
        if is_apt.get(kind, True) and (figure := draw(data, kind)).data:
            yield kind, figure
