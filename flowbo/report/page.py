"""The report: one HTML page that holds everything it needs."""

from __future__ import annotations

from pathlib import Path

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup
from plotly.offline import get_plotlyjs

from flowbo.errors import UsageError
from flowbo.report import summary
from flowbo.report.data import ReportData
from flowbo.report.decisions import decisions
from flowbo.report.figures import KINDS, draw
from flowbo.report.text import STOP_REASONS, counted, last_line, short
from flowbo.storage.records import Record

_MOST_FAILURE_KINDS = 30
_RECENT_DECISIONS = 25
_SCRIPT_SAFE = str.maketrans({"<": "\\u003c", ">": "\\u003e", "&": "\\u0026"})


def write_report(data: ReportData, file: Path) -> Path:
    if file.resolve() == data.folder.journal.resolve():
        raise UsageError(f"{file} is the study's journal. Give the report another name, such as report.html.")
    environment = Environment(
        loader=PackageLoader("flowbo.report"), autoescape=True, undefined=StrictUndefined, trim_blocks=True
    )
    environment.filters.update(short=short, counted=counted)
    best, history, totals = data.best(), data.history, data.totals.values()
    kinds = [
        kind
        for kind in KINDS
        if kind == "pipeline" or (history.runs and (data.scores() or kind in ("reuse", "timeline", "curves")))
        if kind != "curves" or history.trainings
        if kind != "pareto" or len(data.outline.goals) > 1
    ]
    failures = _failures(data)
    page = environment.get_template("report.html").render(
        name=data.folder.path.name,
        aim=summary.aim(data.outline),
        stop=STOP_REASONS.get(data.stop_reason or ""),
        best=best,
        no_best=None if best else summary.why_no_best(data),
        parameters=summary.parameter_rows(data.configuration(best.tokens), history.steps(*best.records))
        if best
        else [],
        spent=history.spent,
        budget=data.budget,
        best_run=history.run_id(best.record) if best else None,
        runs=len(history.runs),
        failed=sum(stage.failures for stage in totals),
        reuses=sum(stage.reuses for stage in totals),
        saved=sum((stage.saved for stage in totals), 0.0),
        stage_headers=summary.STAGE_HEADERS,
        stages=summary.stage_rows(data),
        figures={kind: Markup(draw(data, kind).to_json().translate(_SCRIPT_SAFE)) for kind in kinds},
        failures=failures[:_MOST_FAILURE_KINDS],
        more_failures=len(failures[_MOST_FAILURE_KINDS:]),
        decisions=decisions(data)[-_RECENT_DECISIONS:],
        plotly=Markup(get_plotlyjs()),
    )
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(page, encoding="utf-8", errors="backslashreplace")
    except OSError as error:
        raise UsageError(f"Cannot write the report to {file}: {error.strerror}. Choose another file.") from error
    return file


def _failures(data: ReportData) -> list[dict[str, object]]:
    """Failures that came from the same place, most frequent first, each with its latest traceback."""
    groups: dict[tuple[str, ...], list[Record]] = {}
    for record in data.history.records:
        if record.status != "ok":
            frames = [line for line in (record.error or "").splitlines() if line.startswith("  File")]
            cause = last_line(record.error)
            groups.setdefault((record.node, cause.partition(":")[0] if frames else cause, *frames), []).append(record)
    return [
        {
            "node": runs[-1].node,
            "count": len(runs),
            "cause": last_line(runs[-1].error),
            "run": runs[-1].id,
            "error": runs[-1].error,
            "parameters": summary.parameter_rows(data.configuration(data.history.tokens(runs[-1]))),
        }
        for runs in sorted(groups.values(), key=len, reverse=True)
    ]
