"""The page of a study: as one file that holds everything it needs, or in parts for the dashboard."""

from __future__ import annotations

import time
from functools import cache
from pathlib import Path
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup
from plotly.offline import get_plotlyjs

from flowbo.errors import UsageError
from flowbo.report import summary
from flowbo.report.advice import advice
from flowbo.report.data import ReportData
from flowbo.report.decisions import decisions
from flowbo.report.figures import KINDS, draw
from flowbo.report.text import STOP_REASONS, cost_text, counted, last_line, printable, short
from flowbo.storage.records import Record
from flowbo.storage.running import running_stages

_MOST_FAILURE_KINDS = 30
_RECENT_DECISIONS, _RECENT_LOGS, _LEADERS = 25, 20, 10
_SCRIPT_SAFE = str.maketrans({"<": "\\u003c", ">": "\\u003e", "&": "\\u0026"})


def write_report(data: ReportData, file: Path) -> Path:
    if file.resolve() == data.folder.journal.resolve():
        raise UsageError(f"{file} is the study's journal. Give the report another name, such as report.html.")
    page = render(
        "page.html",
        name=data.folder.path.name,
        parts={"heading": heading(data), **parts(data)},
        kinds=list(drawn := figures(data)),
        figures={kind: Markup(figure.translate(_SCRIPT_SAFE)) for kind, figure in drawn.items()},
        plotly=Markup(get_plotlyjs()),
    )
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(page, encoding="utf-8", errors="backslashreplace")
    except OSError as error:
        raise UsageError(f"Cannot write the report to {file}: {error.strerror}. Choose another file.") from error
    return file


def render(template: str, **values: Any) -> Markup:
    return Markup(_environment().get_template(template).render(values))


def heading(data: ReportData) -> Markup:
    """The part that changes while no run ends."""
    stages = running_stages(data.folder)
    return render(
        "heading.html",
        name=data.folder.path.name,
        aim=summary.aim(data.outline),
        stop=STOP_REASONS.get(data.stop_reason or ""),
        is_live=stages is not None,
        running=[
            (summary.running_text(stage), cost_text(max(round(time.time() - stage.started), 0), True))
            for stage in stages or ()
        ],
    )


def parts(data: ReportData) -> dict[str, Markup]:
    """What stands above the figures, and what stands below."""
    best, history, totals, failures = data.best(), data.history, data.totals.values(), _failures(data)
    numbers = {**best.values, **data.metrics(best)} if best else {}
    findings = render(
        "findings.html",
        data=data,
        best=best,
        no_best=None if best else summary.why_no_best(data),
        parameters=summary.parameter_rows(data.configuration(best.tokens), history.steps(*best.records))
        if best
        else [],
        numbers=[(printable(name), short(number)) for name, number in numbers.items()][1:],
        has_front=len(data.outline.objectives) > 1,
        ranking=summary.ranking(data, data.leaders(_LEADERS)),
        advice=advice(data),
        failed=sum(stage.failures for stage in totals),
        reuses=sum(stage.reuses for stage in totals),
        saved=sum((stage.saved for stage in totals), 0.0),
        stages=[summary.STAGE_HEADERS, *summary.stage_rows(data)],
        failures=failures[:_MOST_FAILURE_KINDS],
        more_failures=len(failures[_MOST_FAILURE_KINDS:]),
    )
    leading = [run for some in history.members(best).values() for run in some[:1]] if best else []
    printed = {
        run.id: run for run in (*[run for run in data.whole_runs if run.log][-_RECENT_LOGS:], *leading) if run.log
    }
    logs = [(run, summary.settings(data.configuration(history.tokens(run)))) for _, run in sorted(printed.items())]
    return {
        "findings": findings,
        "details": render("details.html", logs=logs, decisions=decisions(data, _RECENT_DECISIONS)),
    }


def figures(data: ReportData) -> dict[str, str]:
    """As JSON, those that have something to show."""
    has_results, has_runs = bool(data.scores()), bool(data.whole_runs)
    is_shown = {
        "pipeline": True,
        "reuse": has_runs,
        "timeline": has_runs,
        "curves": bool(data.history.trainings),
        "pareto": has_results and len(data.outline.goals) > 1,
    }
    return {kind: draw(data, kind).to_json() for kind in KINDS if is_shown.get(kind, has_results)}


@cache
def _environment() -> Environment:
    loader = PackageLoader("flowbo.report")
    environment = Environment(loader=loader, autoescape=True, undefined=StrictUndefined, trim_blocks=True)
    environment.filters.update(short=short, counted=counted)
    return environment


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
            "log": runs[-1].log,
            "parameters": summary.parameter_rows(data.configuration(data.history.tokens(runs[-1]))),
        }
        for runs in sorted(groups.values(), key=len, reverse=True)
    ]
