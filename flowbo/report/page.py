"""The page of a study: as one file that holds everything it needs, or in parts for the dashboard."""

from __future__ import annotations

import time
from datetime import datetime
from functools import cache
from importlib.resources import files
from pathlib import Path
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup
from plotly.offline import get_plotlyjs

from flowbo.errors import UsageError
from flowbo.history.records import Record
from flowbo.report import mishaps, summary
from flowbo.report.advice import advice
from flowbo.report.data import ReportData
from flowbo.report.decisions import decisions
from flowbo.report.figures import telling_figures
from flowbo.report.fits import correlation_rows, with_errors
from flowbo.report.text import STOP_REASONS, as_shown, cost_text, counted, headline, printable, short, shortened
from flowbo.report.trust import how_chosen
from flowbo.storage.under_way import running_stages

PARTS = ("heading", "cards", "findings", "details")
_MOST_FAILURE_KINDS, _MOST_RUNS_OF_A_KIND = 30, 100
_RECENT_DECISIONS, _RECENT_LOGS, _LEADERS = 25, 20, 10
_SCRIPT_SAFE = str.maketrans({"<": "\\u003c", ">": "\\u003e", "&": "\\u0026"})


def write_report(data: ReportData, file: Path) -> Path:
    """Write a study's page as one file that works offline, and return that file.

    Raises:
        UsageError: The file is the study's journal, or cannot be written.
    """
    if file.resolve() == data.folder.journal.resolve():
        raise UsageError(f"{file} is the study's journal. Give the report another name, such as report.html.")
    drawn = figures(data)
    page = render(
        "page.html",
        name=data.folder.path.name,
        parts={"heading": heading(data, written=time.time()), "cards": cards(data), **findings(data)},
        kinds=list(drawn),
        figures={kind: Markup(figure.translate(_SCRIPT_SAFE)) for kind, figure in drawn.items()},
        scripts=[Markup(get_plotlyjs()), Markup(script("draw.js"))],
        is_listed=False,
    )
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(page, encoding="utf-8", errors="backslashreplace")
    except OSError as error:
        raise UsageError(f"Cannot write the report to {file}: {error.strerror}. Choose another file.") from error
    return file


def render(template: str, **values: Any) -> Markup:
    """Return one of the files in `templates/`, filled in with some values."""
    return Markup(_environment().get_template(template).render(values))


def script(name: str) -> str:
    """Return the text of one of the scripts in `templates/`."""
    return (files("flowbo.report") / "templates" / name).read_text(encoding="utf-8")


def heading(data: ReportData, written: float | None = None) -> Markup:
    """Render the top of the page, which changes even while no run ends. A report says when it was `written`."""
    stages, now = running_stages(data.folder), time.time()
    return render(
        "heading.html",
        name=data.folder.path.name,
        aim=summary.aim(data.outline),
        stop=STOP_REASONS.get(data.stop_reason or ""),
        is_live=stages is not None,
        is_unfinished=data.is_unfinished,
        written=written,
        last_run=data.last_run,
        set_aside=len(data.history.set_aside),
        caveats=summary.caveats(data),
        running=[
            (summary.running_text(stage), cost_text(max(round(now - stage.started), 0), True)) for stage in stages or ()
        ],
    )


def cards(data: ReportData) -> Markup:
    """Render the few numbers at the top of the page, which are quick to work out."""
    best, totals = data.best(), data.totals.values()
    return render(
        "cards.html",
        data=data,
        best=best,
        value=best and short(best.value, summary.leading_digits(data, data.leaders(_LEADERS))),
        failed=sum(stage.failures for stage in totals),
        reuses=sum(stage.reuses for stage in totals),
        saved=sum((stage.saved for stage in totals), 0.0),
    )


def findings(data: ReportData) -> dict[str, Markup]:
    """Render the "findings" between the cards and the figures, and the "details" below the figures."""
    best, history, kinds = data.best(), data.history, mishaps.failure_kinds(data)
    numbers = {**best.values, **data.metrics(best)} if best else {}
    above = render(
        "findings.html",
        best=best,
        no_best=None if best else summary.why_no_best(data),
        parameters=with_errors(data, summary.result_rows(data, best)) if best else [],
        correlations=correlation_rows(fit) if (fit := data.fit()) else [],
        numbers=[(printable(name), short(number)) for name, number in numbers.items()][1:],
        how_chosen=how_chosen(data),
        has_front=len(data.outline.objectives) > 1,
        ranking=summary.ranking(data, data.leaders(_LEADERS)),
        advice=advice(data),
        stages=[summary.STAGE_HEADERS, *summary.stage_rows(data)],
        failures=[(runs, _listed(data, runs)) for runs in kinds[:_MOST_FAILURE_KINDS]],
        more_failures=len(kinds[_MOST_FAILURE_KINDS:]),
        bounds=[
            (goal, summary.bound_text(goal), runs, _listed(data, runs))
            for goal, runs in mishaps.broken_bounds(data).items()
        ],
    )
    leading = [run for some in history.members(best).values() for run in some[:1]] if best else []
    wanted = {history.run_id(run) for run in leading}
    printed = [run for run in data.whole_runs if run.log]
    logs = _listed(data, [run for run in printed[:-_RECENT_LOGS] if run.id in wanted] + printed[-_RECENT_LOGS:])
    below = render("details.html", logs=logs, decisions=decisions(data, _RECENT_DECISIONS))
    return {"findings": above, "details": below}


def figures(data: ReportData) -> dict[str, str]:
    """Return the figures that have something to show, as JSON by kind."""
    return {kind: figure.to_json() for kind, figure in telling_figures(data)}


@cache
def _environment() -> Environment:
    loader = PackageLoader("flowbo.report")
    environment = Environment(loader=loader, autoescape=True, undefined=StrictUndefined, trim_blocks=True)
    environment.filters.update(short=short, counted=counted, headline=headline, as_shown=as_shown, moment=_moment)
    environment.filters.update(breakable=_breakable, shortened=shortened)
    return environment


def _breakable(name: str) -> Markup:
    """Return a name as HTML that may wrap after each dot."""
    return Markup(".<wbr>").join(name.split("."))


def _moment(seconds: float) -> str:
    return f"{datetime.fromtimestamp(seconds).astimezone():%Y-%m-%d %H:%M:%S %Z}"


def _listed(data: ReportData, runs: list[Record]) -> list[tuple[int, Record, str]]:
    """Return the latest of some runs, each with the id that users know and a text of its parameters."""
    history = data.history
    return [
        (history.run_id(run), run, summary.listed(summary.token_rows(data, history.tokens(run))))
        for run in runs[-_MOST_RUNS_OF_A_KIND:]
    ]
