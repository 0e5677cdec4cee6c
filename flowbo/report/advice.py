"""What the runs suggest, in sentences. Each kind of finding has a function here, which `advice` lists."""

from __future__ import annotations

from collections.abc import Container, Hashable, Iterator
from itertools import accumulate, combinations, pairwise
from statistics import median

from flowbo.history.precision import NEGLIGIBLE, scale_of
from flowbo.history.records import Result
from flowbo.history.results import front
from flowbo.history.traits import shown_noisy
from flowbo.pipeline.goals import Goal
from flowbo.pipeline.outline import ParameterOutline
from flowbo.pipeline.tokens import Token, identity, readable
from flowbo.report.data import ReportData
from flowbo.report.fits import fit_findings
from flowbo.report.lead import lead_findings
from flowbo.report.text import counted, joined, parameter_name, printable, short
from flowbo.report.trust import model_findings, noise_finding
from flowbo.storage.journal import Journal
from flowbo.storage.versions import stored_versions

_EDGE, _FEWEST_VALUES = 0.02, 5
_NEGLIGIBLE_SHARE, _RESULTS_PER_PARAMETER, _FEWEST_RESULTS = 0.005, 5, 12
_LEADING_SHARE, _WIDE = 0.25, 0.4
# Shares of the spend that count as lately, and of the whole improvement that count as progress or as none.
_LATELY, _LONG = 0.3, 0.5
_PROGRESS, _STANDSTILL = 0.05, 0.01
_LATEST_PLANS, _LATEST_PAIRS, _LATEST_RESULTS = 20, 60, 500
# Links at which a source of hints counts as agreeing with today's runs.
_WELL, _PARTLY = 0.75, 0.3


def advice(data: ReportData) -> list[str]:
    """Return every finding about a study, as the end of `optimize`, `flowbo status` and the page show them."""
    idle = _idle(data)
    return [
        *_sources(data),
        *lead_findings(data),
        *fit_findings(data),
        *_rough_levels(data),
        *ends_of_ranges(data, idle),
        *_idle_parameters(data, idle),
        *_unsteady_stages(data),
        *_more_budget(data),
        *model_findings(data),
    ]


def _sources(data: ReportData) -> Iterator[str]:
    """Say how well each source of hints agrees with today's runs, and how its best compares."""
    if data.version is not None:
        return
    journal = Journal(data.folder)
    with journal.reading():
        plans, versions, copied = journal.plans(latest=_LATEST_PLANS), stored_versions(journal), journal.fact("sources")
    current = {record.plan for record in data.history.records}
    links: dict[str, float | None] = {}
    for plan in plans:
        if plan.id in current and plan.reason.hints:
            links = {name: links.get(name) if link is None else link for name, link in plan.reason.hints.items()}
    known = {version.name: (version.size, version.best and version.best["value"]) for version in versions}
    known |= {entry["name"]: (entry["size"], entry["best"]) for entry in copied or ()}
    for name in (name for name in links if name in known):
        size, theirs = known[name]
        words = f"The search had {counted(size, 'result')} of {printable(name)} as hints. {_link_text(links[name])}"
        if (best := data.best()) and theirs is not None:
            words += f" Its best was {short(theirs)}, and today's is {short(best.value)}."
        yield words


def _link_text(link: float | None) -> str:
    if link is None:
        return "It is not known how well they agree with today's runs."
    if link >= _WELL:
        degree = "agree well"
    elif link >= _PARTLY:
        degree = "agree in part"
    else:
        degree = "do not agree"
    return f"They {degree} with today's runs: {link:.2f} on a scale from 0 to 1."


def _rough_levels(data: ReportData) -> Iterator[str]:
    """Say how well each rough level of a Fidelity agrees with the last, on the settings that have had both."""
    if (level := data.outline.level) is None:
        return
    *rough, last = data.parameter(*level).options or []
    for goal in (goal for goal in data.outline.goals if level in data.reaching[goal.node]):
        values = _by_level(data, goal)
        for token in (token for token in rough if identity(token) in values):
            own, true = values[identity(token)], values.get(identity(last), {})
            pairs = [(own[setting], true[setting]) for setting in own if setting in true][-_LATEST_PAIRS:]
            words = f"At {printable(level[1])}={short(readable(token))}, {printable(goal.name)}"
            yield f"{words} {_pairs_text(pairs)}."


def _by_level(data: ReportData, goal: Goal) -> dict[str, dict[Hashable, float]]:
    """Return, by the identity of each level, the value of a goal for each setting, item and step."""
    history = data.history
    found: dict[str, dict[Hashable, float]] = {}
    for record in history.by_node[goal.node]:
        if record.status == "ok" and (value := goal.read(record.reading)) is not None:
            setting = dict(history.setting(record))
            level = setting.pop(data.outline.level or ("", ""), "")
            found.setdefault(level, {})[frozenset(setting.items()), history.item(record), record.call.step] = value
    return found


def _pairs_text(pairs: list[tuple[float, float]]) -> str:
    """Return the end of a sentence about how the rough value and the true one compare in some pairs."""
    if not pairs:
        return "cannot be compared with the last level yet, since no setting has had both"
    gap = median(rough - true for rough, true in pairs)
    side = "above" if gap > 0 else "below"
    relation = f"{short(abs(gap))} {side}" if gap else "the same as"
    words = f"was typically {relation} the last level's on the {counted(len(pairs), 'setting')} that had both"
    if orders := [(a - b) * (c - d) for (a, c), (b, d) in combinations(pairs, 2) if c != d]:
        words += f", and put {sum(order > 0 for order in orders)} of {len(orders)} pairs in the same order"
    return words


def ends_of_ranges(data: ReportData, idle: Container[tuple[str, str]] = ()) -> Iterator[str]:
    """Name the parameters whose best value is at an end of the range. The ends of a front lie there by nature."""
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
    """Return the parameters that have made almost no difference to a study's only goal.

    Each must have been tried at enough values to tell, and the leading results must differ widely in it. One on which
    they agree may only be hidden by the size of others.
    """
    scores, parameters = data.scores(), data.parameters
    if len(scores) < max(_FEWEST_RESULTS, _RESULTS_PER_PARAMETER * len(parameters)) or len(data.outline.goals) > 1:
        return []
    # A fit's errors say better which parameters matter.
    if data.fit() is not None or data.importance is None:
        return []
    ranked = sorted(scores[-_LATEST_RESULTS:], key=lambda result: -data.outline.sign * result.value)
    configurations = list(map(data.tokens, ranked))
    leaders = configurations[: round(_LEADING_SHARE * len(ranked))]
    idle = []
    for (owner, name), share in data.importance.parameters.items():
        parameter = parameters[owner, name]
        tried = {repr(tokens[owner][name]) for tokens in configurations if name in tokens.get(owner, ())}
        enough = min(len(parameter.options), _FEWEST_VALUES) if parameter.options else _FEWEST_VALUES
        leading = [tokens[owner][name] for tokens in leaders if name in tokens.get(owner, ())]
        is_negligible = share < _NEGLIGIBLE_SHARE and parameter.share is None
        if is_negligible and len(tried) >= enough > 1 and _differ(parameter, leading):
            idle.append((owner, name))
    return idle


def _differ(parameter: ParameterOutline, tokens: list[Token]) -> bool:
    if parameter.options is not None:
        return len(set(map(identity, tokens))) > 1
    positions = [position for token in tokens if (position := parameter.position(token)) is not None]
    return max(positions, default=0) - min(positions, default=0) >= _WIDE


def _unsteady_stages(data: ReportData) -> Iterator[str]:
    """Name the nodes that were found to be noisy, and others that gave different values for the same call."""
    history = data.history
    found = shown_noisy(data.outline, history.by_id)
    for name, records in history.by_node.items():
        is_noisy = data.outline.nodes[name].noisy
        if is_noisy and name in found:
            yield noise_finding(history, found[name])
        if is_noisy or history.judged[name]:
            continue
        firsts: dict[str, tuple[object, bool]] = {}
        for record in (record for record in records if record.status == "ok" and record.source == "stage"):
            if record.id in history.spare:
                continue
            # A whole output may differ in nothing but a time stamp, so its numbers decide if it has some.
            value = record.content if record.numbers is None else record.numbers
            first, is_end = firsts.setdefault(record.call.key, (value, record.is_end))
            if first != value and is_end == record.is_end:
                yield (
                    f"{printable(name)} gave different values for the same call, the second in run {record.id}. "
                    "Seed it, or declare it noisy=True."
                )
                break


def _more_budget(data: ReportData) -> Iterator[str]:
    """Say whether more budget is likely to help, from how much the latest part of the spend has gained."""
    scores, spent = list(filter(data.is_feasible, data.scores())), data.history.spent
    if not scores:
        return
    if data.stop_reason == "exhausted" and data.outline.is_noisy:
        yield "Every configuration has been tried. Give optimize a budget to measure the leading ones again."
    elif data.stop_reason == "exhausted":
        yield "More budget will not help, since every configuration has been tried."
    elif (fit := data.fit()) is not None and fit.is_converged:
        yield "The fit has converged. More budget would only look for a lower minimum elsewhere."
    elif len(scores) < max(2 * len(data.parameters) + 1, 5):
        yield "More budget is likely to help, since there are still few results for so many parameters."
    elif spent:
        # The results are oldest first, so those from before some share of the spend are the first so many.
        until_lately, until_halfway = (
            sum(data.spent_by_run[result.record.id] <= (1 - share) * spent for result in scores)
            for share in (_LATELY, _LONG)
        )
        if _gain_since(data, scores, until_lately) > _PROGRESS:
            yield f"More budget is likely to help: results still improved in the last {_LATELY:.0%} of the spend."
        elif _gain_since(data, scores, until_halfway) < _STANDSTILL and not _keeps_rising(data, scores, until_halfway):
            yield "More budget is unlikely to help much: the second half of the spend improved little."
        else:
            yield "More budget may help a little: results still improve, but slowly."


def _keeps_rising(data: ReportData, scores: list[Result], count: int) -> bool:
    """Return whether most results after the first `count`, of at least 1, were a new best by the first objective."""
    merits = [data.outline.sign * result.value for result in scores]
    least = NEGLIGIBLE * scale_of(merits)
    is_best = [later > earlier + least for earlier, later in pairwise(accumulate(merits, max))][count - 1 :]
    return sum(is_best) > len(is_best) / 2


def _span(merits: list[float]) -> float:
    """Return how far the best lies from the middle result. Once most crowd around it, a wider scale counts."""
    best = max(merits)
    since_the_start = best - median(merits[: max(len(merits) // 4, _FEWEST_RESULTS)])
    return max(best - median(merits), _PROGRESS * min(since_the_start, abs(best)))


def _gain_since(data: ReportData, scores: list[Result], count: int) -> float:
    """Return how far the front lies beyond that of the first `count` results, as a share of the results' spread."""
    if not (before := front(data.outline.goals, scores[:count])):
        return 1.0
    spans = {goal: _span([goal.sign * item.values[goal.name] for item in scores]) for goal in data.outline.objectives}

    def lead(new: Result, old: Result) -> float:
        gaps = {goal: goal.sign * (new.values[goal.name] - old.values[goal.name]) for goal in spans}
        return max(gap / (spans[goal] or 1) for goal, gap in gaps.items())

    return max(min(lead(new, old) for old in before) for new in front(data.outline.goals, scores))
