"""A study in a few words: for `repr`, for notebooks and for error messages."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from html import escape

from flowbo.history.records import Result
from flowbo.pipeline.goals import Goal
from flowbo.pipeline.outline import Outline
from flowbo.pipeline.tokens import Token, readable
from flowbo.report.data import ReportData
from flowbo.report.text import (
    DIGITS,
    assignments,
    counted,
    digits_apart,
    digits_within,
    headline,
    joined,
    parameter_name,
    printable,
    short,
)
from flowbo.storage.under_way import RunningStage

_MOST_NUMBERS = 8
_REMEDIES: dict[str | None, str] = {
    "budget": "Raise the budget.",
    "max_runs": "Raise max_runs.",
    "timeout": "Raise the timeout.",
    "patience": "Raise the patience.",
    "exhausted": "Widen the ranges, or tell the jobs that are pending.",
}

STAGE_HEADERS = ("Stage", "Runs", "Reuses", "Failures", "Spent")


def one_line(data: ReportData) -> str:
    outline, result = data.outline, standing(data) or "no result yet"
    if data.changes_since(data.front()):
        result += " (unchecked)"
    elif data.version is not None:
        result += " (of an earlier version)"
    runs = counted(len(data.history.runs), "run")
    return f"{aim(outline)}: {result}, {runs}, spent {data.cost(data.history.spent)}"


def caveats(data: ReportData) -> list[str]:
    """Why the best that is shown may not be what today's code gives, in sentences."""
    lines = []
    if data.version is not None:
        lines.append(
            f"This is {data.version.name}. The study has since been built with other code or data, which has no "
            "result yet."
        )
    if causes := data.changes_since(data.front()):
        lines.append(f"The best is unchecked, because {printable(joined(causes))}. Run optimize to check it.")
    return lines


def aim(outline: Outline) -> str:
    objectives = joined(f"{goal.direction} {printable(goal.name)}" for goal in outline.objectives)
    bounds = joined(f"{printable(goal.name)} {bound_text(goal)}" for goal in outline.goals if goal.is_bounded)
    return f"{objectives} with {bounds}" if bounds else objectives


def standing(data: ReportData) -> str | None:
    """The best value, or the size and the ends of the front."""
    front, objectives = data.front(), data.outline.objectives
    if len(objectives) == 1 or not front:
        return f"best {short(front[0].value, data.digits)}" if front else None
    ends = [max((member.values[goal.name] for member in front), key=float(goal.sign).__mul__) for goal in objectives]
    pairs = zip(objectives, ends, strict=True)
    return f"{len(front):,} on the front, " + joined(f"best {printable(goal.name)} {short(end)}" for goal, end in pairs)


def savings(data: ReportData) -> str:
    totals = data.totals.values()
    reuses, saved = sum(stage.reuses for stage in totals), sum((stage.saved for stage in totals), 0.0)
    return f"The cache saved {counted(reuses, 'stage run')}, which would have cost {data.cost(saved)}."


def stage_rows(data: ReportData) -> list[tuple[str, ...]]:
    return [
        (printable(name), f"{stage.runs:,}", f"{stage.reuses:,}", f"{stage.failures:,}", data.cost(stage.spent))
        for name, stage in data.totals.items()
    ]


def parameter_rows(configuration: Mapping[str, Mapping[str, object]]) -> list[tuple[str, str]]:
    return [
        (parameter_name(node, name), short(value))
        for node, values in configuration.items()
        for name, value in values.items()
    ]


def token_rows(data: ReportData, tokens: Mapping[str, Mapping[str, Token]]) -> list[tuple[str, str]]:
    """Each parameter's name and value, with as many digits as its range needs."""
    rows, parameters = [], data.parameters
    for owner, values in tokens.items():
        for name, token in values.items():
            parameter = parameters.get((owner, name))
            digits = digits_within(parameter.low or 0, parameter.high or 0) if parameter else DIGITS
            rows.append((parameter_name(owner, name), short(data.value_of(owner, name, token), digits)))
    return rows


def result_rows(data: ReportData, result: Result) -> list[tuple[str, str]]:
    steps = data.history.steps(*result.records)
    return token_rows(data, data.tokens(result)) + [(f"step of {printable(node)}", str(steps[node])) for node in steps]


def listed(rows: Iterable[tuple[str, str]]) -> str:
    return ", ".join(f"{name}={value}" for name, value in rows)


def leading_digits(data: ReportData, results: Sequence[Result]) -> int:
    return max(data.digits, digits_apart(result.value for result in results))


def ranking(data: ReportData, results: Sequence[Result]) -> list[tuple[str, ...]]:
    """A header, and for each result its run, its objectives and metrics, and its settings."""
    rows, digits = [], {data.outline.goals[0].name: leading_digits(data, results)}
    for result in results:
        numbers = {**result.values, **data.metrics(result)}
        texts = {printable(name): short(value, digits.get(name, DIGITS)) for name, value in numbers.items()}
        rows.append({"run": str(data.history.run_id(result.record))} | texts | dict(result_rows(data, result)))
    header = tuple(dict.fromkeys(name for row in rows for name in row))
    return [header, *[tuple(row.get(name, "") for name in header) for row in rows]]


def described(data: ReportData, result: Result, digits: int | None = None) -> str:
    """A result in one line: its value, its other numbers and its settings."""
    numbers = dict(list({**result.values, **data.metrics(result)}.items())[1:_MOST_NUMBERS])
    value, where = short(result.value, digits or data.digits), listed(result_rows(data, result))
    return value + (f" ({assignments(numbers)})" if numbers else "") + (f" at {where}" if where else "")


def leaderboard(data: ReportData, count: int) -> list[str]:
    """Of a larger front, an even spread from end to end."""
    leaders = data.leaders(count)
    shown = sorted({round(place * (len(leaders) - 1) / max(count - 1, 1)) for place in range(count)}) if leaders else []
    digits = leading_digits(data, [leaders[place] for place in shown])
    return [f"{place + 1}. {described(data, leaders[place], digits)}" for place in shown]


def running_text(stage: RunningStage) -> str:
    values = {name: readable(token) for name, token in stage.tokens.items()}
    own, step = f"({assignments(values)})" if values else "", f" to step {stage.step}" if stage.step else ""
    return f"{printable(stage.node)}{own}{step}"


def why_no_best(data: ReportData, stop_reason: str | None = None) -> str:
    """`stop_reason` is that of the `optimize` which asks."""
    history, remedy = data.history, _REMEDIES.get(stop_reason, "Call optimize.")
    failures = [record for record in history.records if record.status != "ok"]
    if not any(map(data.is_feasible, data.scores())) and (miss := _nearest_miss(data)):
        remedy = "Loosen them." if stop_reason == "exhausted" else f"Loosen them, or {remedy[0].lower()}{remedy[1:]}"
        return f"There is no best configuration: none is within the bounds. {miss} {remedy}"
    if data.scores():
        return f"There is no best configuration: every measured one lies outside the current ranges. {remedy}"
    missing = joined(
        printable(goal.name)
        for goal in data.outline.goals
        if all(goal.read(run.reading) is None for run in history.by_node[goal.node])
    )
    failed = ""
    if failures:
        last = f"the last in {printable(failures[-1].node)} with: {headline(failures[-1].error)}"
        failed = f" {counted(len(failures), 'run')} failed, {last}"
    if not missing:
        lack = "on every item" if data.outline.each else "as a whole, with every stage at a step that counts"
        lack = f"at the last level{' on every item' * bool(data.outline.each)}" if data.outline.level else lack
        return f"There is no best configuration yet, because none has been measured {lack}. {remedy}{failed}"
    if failures:
        return f"There is no best configuration: {missing} has never succeeded.{failed}"
    edited = f" An edit set aside {counted(len(history.set_aside), 'earlier run')}." if history.set_aside else ""
    return f"There is no best configuration yet, because {missing} has not been measured.{edited} {remedy}"


def best_html(numbers: Mapping[str, float], configuration: Mapping[str, Mapping[str, object]]) -> str:
    value, *_ = numbers.values()
    rows = [(printable(name), short(number)) for name, number in list(numbers.items())[1:]]
    return f"<p>Best value <b>{short(value)}</b></p>{_table(('Name', 'Value'), rows + parameter_rows(configuration))}"


def study_html(data: ReportData) -> str:
    best = data.best()
    parts = [f"<p><b>Study</b> {escape(one_line(data))}</p>", _table(STAGE_HEADERS, stage_rows(data))]
    if best is not None:
        parts.append(
            best_html({**best.values, **data.metrics(best)}, data.outline.configuration(best.tokens, data.value_of))
        )
    return "".join(parts)


def bound_text(goal: Goal) -> str:
    if goal.low is None or goal.high is None:
        return f"at most {short(goal.high)}" if goal.low is None else f"at least {short(goal.low)}"
    return f"from {short(goal.low)} to {short(goal.high)}"


def _nearest_miss(data: ReportData) -> str | None:
    """Of whole results, and of runs that broke a bound before anything was made from them."""
    bounds, history = [goal for goal in data.outline.goals if goal.is_bounded], data.history
    tried = [(result.values, result.records) for result in data.scores()]
    for run in (run for node in {goal.node for goal in bounds} for run in history.by_node[node]):
        if history.item(run) is None and not history.is_rough(run) and not history.has_noise(run):
            lineage = history.lineage(run)
            read = {goal.name: goal.read(lineage[goal.node].reading) for goal in bounds if goal.node in lineage}
            tried.append(({name: value for name, value in read.items() if value is not None}, (run,)))

    def broken(values: Mapping[str, float]) -> dict[Goal, float]:
        """Each excess as a share of the end that it passes."""
        excesses = {goal: goal.excess(values[goal.name]) for goal in bounds if goal.name in values}
        return {
            goal: excess / (max(abs(goal.low or 0), abs(goal.high or 0)) or 1)
            for goal, excess in excesses.items()
            if excess
        }

    if not (misses := [pair for pair in tried if broken(pair[0])]):
        return None
    values, records = min(misses, key=lambda pair: sum(broken(pair[0]).values()))
    faults = joined(
        f"{printable(goal.name)} = {short(values[goal.name])} where it must be {bound_text(goal)}"
        for goal in broken(values)
    )
    where = listed(token_rows(data, history.configuration(*records)))
    return f"The nearest miss is run {history.run_id(records[-1])}, with {faults}{f', at {where}' if where else ''}."


def _table(headers: Iterable[str], rows: Iterable[Iterable[str]]) -> str:
    head = "".join(f"<th>{escape(header)}</th>" for header in headers)
    body = "".join(f"<tr>{''.join(f'<td>{escape(cell)}</td>' for cell in row)}</tr>" for row in rows)
    return f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>"
