"""What the runs suggest doing next."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import accumulate
from statistics import median

from flowbo.pipeline.outline import ParameterOutline
from flowbo.pipeline.tokens import Token, identity
from flowbo.report.data import ReportData
from flowbo.report.earlier import comparisons
from flowbo.report.labels import parameter_name
from flowbo.report.levels import level_findings
from flowbo.report.text import joined, printable, short
from flowbo.report.trust import model_findings
from flowbo.storage.records import Record, Result
from flowbo.storage.results import front

_EDGE, _FEWEST_VALUES = 0.02, 5
_NEGLIGIBLE_SHARE, _RESULTS_PER_PARAMETER, _FEWEST_RESULTS = 0.005, 5, 12
_LEADING_SHARE, _WIDE = 0.25, 0.4
# Shares of the spend that count as lately, and of the whole improvement that count as progress or as none.
_LATELY, _LONG = 0.3, 0.5
_PROGRESS, _STANDSTILL = 0.05, 0.01


def advice(data: ReportData) -> list[str]:
    idle = _idle(data)
    findings = [*_ends_of_ranges(data, idle), *_idle_parameters(data, idle), *_unsteady_stages(data)]
    return [*comparisons(data), *level_findings(data), *findings, *_more_budget(data), *model_findings(data)]


def _ends_of_ranges(data: ReportData, idle: list[tuple[str, str]]) -> Iterator[str]:
    """The ends of a front lie at the ends of ranges by their nature."""
    if (best := data.best()) is None or len(data.outline.objectives) > 1 or len(data.scores()) < 3:
        return
    for (owner, name), parameter in data.parameters.items():
        token = best.tokens.get(owner, {}).get(name)
        position = parameter.position(token)
        has_middle = (parameter.high or 0) - (parameter.low or 0) > 1.5 * (parameter.step or 0)
        has_middle &= parameter.share is None
        if position is not None and has_middle and min(position, 1 - position) <= _EDGE and (owner, name) not in idle:
            end = "low" if position < 0.5 else "high"
            setting = f"{parameter_name(owner, name)}, {short(token)},"
            yield f"The best {setting} is at the {end} end of its range. Widen the range if you can."


def _idle_parameters(data: ReportData, idle: list[tuple[str, str]]) -> Iterator[str]:
    if names := [parameter_name(owner, name) for owner, name in idle]:
        verb, them = ("has", "it") if len(names) == 1 else ("have", "them")
        objective = printable(data.outline.goals[0].name)
        yield f"{joined(names)} {verb} made almost no difference to {objective}. Consider fixing {them}."


def _idle(data: ReportData) -> list[tuple[str, str]]:
    """Only those that were tried at enough values to tell, and that no other goal may depend on.

    The leading results must differ widely in it. One on which they agree may only be hidden by the size of others.
    """
    scores, parameters = data.scores(), data.parameters
    if len(scores) < max(_FEWEST_RESULTS, _RESULTS_PER_PARAMETER * len(parameters)) or len(data.outline.goals) > 1:
        return []
    configurations = [data.tokens(result) for result in scores[-500:]]
    ranked = sorted(scores[-500:], key=lambda result: -data.outline.sign * result.value)
    leaders = [data.tokens(result) for result in ranked[: round(_LEADING_SHARE * len(ranked))]]
    idle = []
    for (owner, name), share in (data.importance.parameters if data.importance else {}).items():
        tried = {repr(tokens[owner][name]) for tokens in configurations if name in tokens.get(owner, ())}
        options = parameters[owner, name].options
        if (
            share < _NEGLIGIBLE_SHARE
            and parameters[owner, name].share is None
            and len(tried) >= min(len(options) if options else _FEWEST_VALUES, _FEWEST_VALUES) > 1
            and _differ(parameters[owner, name], [item[owner][name] for item in leaders if name in item.get(owner, ())])
        ):
            idle.append((owner, name))
    return idle


def _differ(parameter: ParameterOutline, tokens: list[Token]) -> bool:
    if parameter.options is not None:
        return len(set(map(identity, tokens))) > 1
    positions = [position for token in tokens if (position := parameter.position(token)) is not None]
    return max(positions, default=0) - min(positions, default=0) >= _WIDE


def _unsteady_stages(data: ReportData) -> Iterator[str]:
    for name, records in data.history.by_node.items():
        first: dict[str, tuple[object, object]] = {}
        for record in records if not data.outline.nodes[name].noisy else ():
            if record.status != "ok" or record.source != "stage":
                continue
            # A whole output may differ in nothing but a time stamp, so its numbers decide if it has some.
            given = record.numbers if record.numbers is not None else record.content, record.is_end
            if (earlier := first.setdefault(record.call.key, given))[0] != given[0] and earlier[1] == given[1]:
                yield (
                    f"{printable(name)} gave different values for the same call, the second in run {record.id}. "
                    "Seed it, or declare it noisy=True."
                )
                break


def _more_budget(data: ReportData) -> Iterator[str]:
    scores, history = [result for result in data.scores() if data.is_feasible(result)], data.history
    if data.stop_reason == "exhausted" and scores:
        yield "More budget will not help, since every configuration has been tried."
    elif scores and len(scores) < max(2 * len(data.parameters) + 1, 5):
        yield "More budget is likely to help, since there are still few results for so many parameters."
    elif scores and history.spent:
        spent = data.spent_by_run
        early, earlier = (
            {item.records for item in scores if spent[item.record.id] <= (1 - share) * history.spent}
            for share in (_LATELY, _LONG)
        )
        if _gain_since(data, early) > _PROGRESS:
            yield f"More budget is likely to help: results still improved in the last {_LATELY:.0%} of the spend."
        elif _gain_since(data, earlier) < _STANDSTILL and not _keeps_improving(data, scores, earlier):
            yield "More budget is unlikely to help much: the second half of the spend improved little."
        else:
            yield "More budget may help a little: results still improve, but slowly."


def _keeps_improving(data: ReportData, scores: list[Result], earlier: set[tuple[Record, ...]]) -> bool:
    """Whether most of the later results were each a new best by the first objective."""
    merits = [data.outline.sign * result.value for result in scores]
    triples = zip(scores[1:], merits[1:], accumulate(merits, max), strict=False)
    is_best = [merit > peak for result, merit, peak in triples if result.records not in earlier]
    return sum(is_best) > len(is_best) / 2


def _span(merits: list[float]) -> float:
    """How far the best lies from the middle result. Once most crowd around it, a share of a wider scale counts."""
    best = max(merits)
    since_the_start = best - median(merits[: max(len(merits) // 4, _FEWEST_RESULTS)])
    return max(best - median(merits), _PROGRESS * min(since_the_start, abs(best)))


def _gain_since(data: ReportData, earlier: set[tuple[Record, ...]]) -> float:
    """How far the best now lie beyond the earlier results, as a share of the spread among the good ones."""
    feasible = [result for result in data.scores() if data.is_feasible(result)]
    before = front(data.outline.goals, [result for result in feasible if result.records in earlier])
    if not before:
        return 1.0
    leading, goals = front(data.outline.goals, feasible), data.outline.objectives
    spans = {goal: _span([goal.sign * item.values[goal.name] for item in feasible]) for goal in goals}
    return max(
        min(
            max(
                goal.sign * (new.values[goal.name] - old.values[goal.name]) / (span or 1)
                for goal, span in spans.items()
            )
            for old in before
        )
        for new in leading
    )
