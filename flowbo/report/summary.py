"""A study in a few words: for `repr`, for notebooks and for error messages."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from html import escape

from flowbo.report.data import ReportData
from flowbo.report.text import counted, last_line, printable, short

STAGE_HEADERS = ("Stage", "Runs", "Reuses", "Failures", "Spent")


def one_line(data: ReportData) -> str:
    outline, best = data.outline, data.best()
    result = f"best {short(best.value)}" if best else "no result yet"
    runs = counted(len(data.history.runs), "run")
    return f"{outline.direction} {printable(outline.objective)}: {result}, {runs}, spent {short(data.history.spent)}"


def savings(data: ReportData) -> str:
    totals = data.totals.values()
    reuses, saved = sum(stage.reuses for stage in totals), sum((stage.saved for stage in totals), 0.0)
    return f"The cache saved {counted(reuses, 'stage run')}, which would have cost {short(saved)}."


def stage_rows(data: ReportData) -> list[tuple[str, ...]]:
    return [
        (printable(name), f"{stage.runs:,}", f"{stage.reuses:,}", f"{stage.failures:,}", short(stage.spent))
        for name, stage in data.totals.items()
    ]


def parameter_rows(
    configuration: Mapping[str, Mapping[str, object]], steps: Mapping[str, int] | None = None
) -> list[tuple[str, str]]:
    rows = [(f"{node}.{name}", value) for node, values in configuration.items() for name, value in values.items()]
    rows += [(f"step of {node}", step) for node, step in (steps or {}).items()]
    return [(printable(name), short(value)) for name, value in rows]


def why_no_best(data: ReportData) -> str:
    history, objective = data.history, printable(data.outline.objective)
    failures = [record for record in history.records if record.status != "ok"]
    if data.scores():
        return "There is no best configuration: every measured one lies outside the current ranges. Call optimize."
    if failures:
        return (
            f"There is no best configuration: {objective} has never succeeded. {counted(len(failures), 'run')} "
            f"failed, the last in {printable(failures[-1].node)} with: {last_line(failures[-1].error)}"
        )
    edited = f" An edit set aside {counted(len(history.set_aside), 'earlier run')}." if history.set_aside else ""
    return f"There is no best configuration yet, because {objective} has not been measured.{edited} Call optimize."


def best_html(value: float, configuration: Mapping[str, Mapping[str, object]]) -> str:
    return f"<p>Best value <b>{short(value)}</b></p>{_table(('Parameter', 'Value'), parameter_rows(configuration))}"


def study_html(data: ReportData) -> str:
    best = data.best()
    parts = [f"<p><b>Study</b> {escape(one_line(data))}</p>", _table(STAGE_HEADERS, stage_rows(data))]
    return "".join([*parts, best_html(best.value, data.configuration(best.tokens)) if best else ""])


def _table(headers: Iterable[str], rows: Iterable[Iterable[str]]) -> str:
    head = "".join(f"<th>{escape(header)}</th>" for header in headers)
    body = "".join(f"<tr>{''.join(f'<td>{escape(cell)}</td>' for cell in row)}</tr>" for row in rows)
    return f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>"
