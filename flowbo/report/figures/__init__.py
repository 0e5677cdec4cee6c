"""Plotly figures of a study.

A figure is a function from a `ReportData` to a `Figure`. It ends in `look.styled`, or returns `look.empty` if it has
nothing to show. Listing it in `KINDS` puts it in `study.plot`, the report and the dashboard, in that list's order.
"""

from __future__ import annotations

from collections.abc import Iterator

from plotly.graph_objects import Figure

from flowbo.errors import UsageError
from flowbo.report.data import ReportData
from flowbo.report.figures import curves, fit, parallel, parameters, results, stages

KINDS = {
    "progress": results.progress,
    "fit": fit.fit,
    "pareto": results.pareto,
    "curves": curves.curves,
    "parallel": parallel.parallel,
    "parameters": parameters.parameters,
    "slices": parameters.slices,
    "validation": results.validation,
    "importance": parameters.importances,
    "pipeline": stages.pipeline,
    "reuse": stages.reuse,
    "timeline": stages.timeline,
}


def draw(data: ReportData, kind: str) -> Figure:
    """Return one kind of figure of a study. Raises UsageError if there is no such kind."""
    if kind not in KINDS:
        raise UsageError(f"There is no figure {kind!r}. Choose from {', '.join(map(repr, KINDS))}.")
    return KINDS[kind](data)


def telling_figures(data: ReportData) -> Iterator[tuple[str, Figure]]:
    """Yield the kind and the figure of each one that says something about this study."""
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
