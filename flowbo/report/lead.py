"""Whether the best is really better than the user's defaults."""

from __future__ import annotations

import math
from collections.abc import Iterator
from statistics import fmean

from flowbo.history.precision import Scatter, draws_of, error_of, error_of_mean, values_in
from flowbo.history.records import Record, Result
from flowbo.pipeline.tokens import identity
from flowbo.report.data import ReportData
from flowbo.report.text import short
from flowbo.report.trust import noise_of
from flowbo.storage.journal import Journal

_TAIL = 0.05


def defaults_result(data: ReportData) -> Result | None:
    """Return the result of the user's defaults, with whatever the study chose for a parameter that has none."""
    defaults = {
        (node.tuned[name].owner, name): identity(node.defaults[name])
        for node in data.outline.nodes.values()
        for name in node.tuned.keys() & node.defaults.keys()
    }
    if not defaults:
        return None
    planned, outline = Journal(data.folder).plan_ids("defaults"), data.outline

    def is_default(result: Result) -> bool:
        pairs = [((owner, name), token) for owner, own in data.tokens(result).items() for name, token in own.items()]
        is_planned = any(run.plan in planned for run in result.records)
        return is_planned or all(defaults.get(key) == identity(token) for key, token in pairs)

    def rank(result: Result) -> tuple[float, float]:
        """Of a training's steps the best counts, or under noise the last."""
        return sum(data.history.steps(*result.records).values()) * outline.is_noisy, outline.sign * result.value

    return max(filter(is_default, data.results.all() if outline.is_noisy else data.scores()), key=rank, default=None)


def lead_findings(data: ReportData) -> Iterator[str]:
    """Compare the best with what the user's own defaults gave."""
    if (best := data.best()) is None or (defaults := defaults_result(data)) is None:
        return
    words = f"Your defaults gave {short(defaults.value)}, and the best is {short(best.value)}."
    is_exact = not (data.outline.is_noisy or data.outline.each)
    if is_exact or defaults.records == best.records:
        yield words
        return
    lead, reach = _lead(data, best, defaults)
    interval = f"{lead:.2g}, with a 90% interval from {lead - reach:.2g} to {lead + reach:.2g}"
    remedy = ' study.compare("best", "defaults") measures both afresh.' * data.outline.is_noisy
    if math.isinf(reach):
        yield f"{words} Too little has been repeated to tell, so its lead may be within noise.{remedy}"
    elif lead > reach:
        yield f"{words} Its lead is {interval}."
    elif lead < -reach and len(data.outline.goals) == 1:
        yield f"{words} On the draws that did not choose it, it does worse than they do. Its lead is {interval}."
    else:
        yield f"{words} Its lead is within noise: {interval}.{remedy}"


def _lead(data: ReportData, best: Result, defaults: Result) -> tuple[float, float]:
    """Return by how much the best is better, and the half-width of a 90% interval, which may be infinite."""
    goal = data.outline.goals[0]
    ours, theirs = (draws_of(data.history, goal, result) for result in (best, defaults))
    if len(items := [item for item in ours if item in theirs]) > 1:
        leads = [_mean(data, ours[item]) - _mean(data, theirs[item]) for item in items]
        return fmean(leads), error_of(leads).reach()
    if len(ours) != 1 or len(theirs) != 1:  # An imported mean cannot be paired with items.
        return goal.sign * (best.value - defaults.value), math.inf
    (drawn,), (default_runs,) = ours.values(), theirs.values()
    compared = Journal(data.folder).plan_ids("compare")
    # The draws that made it the best were lucky. With no others, the interval allows for the choice among all results.
    fair = [run for run in drawn if run.plan in compared] or drawn[1:]
    tail = _TAIL if fair else _TAIL / len(data.scores())
    noise = noise_of(data, best)
    errors = [error_of_mean(goal, runs, noise) for runs in (fair or drawn, default_runs)]
    error = Scatter(math.hypot(*[item.size for item in errors]), min(item.freedom for item in errors))
    return _mean(data, fair or drawn) - _mean(data, default_runs), error.reach(tail) or math.inf


def _mean(data: ReportData, runs: list[Record]) -> float:
    return data.outline.sign * fmean(values_in(data.outline.goals[0], runs))
