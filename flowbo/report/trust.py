"""How far a study's best value and its model can be trusted."""

from __future__ import annotations

from collections.abc import Iterator
from statistics import fmean

import numpy as np

from flowbo.history.precision import (
    MOST_BORROWED,
    Scatter,
    draws_of,
    error_of,
    error_of_mean,
    noise_near,
    repeated_squares,
    values_in,
)
from flowbo.history.records import Record, Result
from flowbo.history.runs import History
from flowbo.history.trainings import series
from flowbo.report.data import ReportData
from flowbo.report.text import counted, digits_apart, printable, short

_FEWEST_CHECKS = 8
# Shares of the pairs of results that the model puts in the right order.
_GOOD, _FAIR = 0.8, 0.65


def standard_error(data: ReportData, result: Result) -> float:
    """Return the standard error of a result's value, from its items or else from the noise."""
    goal = data.outline.goals[0]
    by_item = list(draws_of(data.history, goal, result).values())
    if len(by_item) > 1:
        return error_of([fmean(values_in(goal, runs)) for runs in by_item]).size
    return error_of_mean(goal, by_item[0], noise_of(data, result)).size if by_item and data.outline.is_noisy else 0.0


def noise_of(data: ReportData, result: Result) -> Scatter:
    """Return the noise of one draw of a result. It uses all repeats, since its own few may happen to agree."""
    history, goal = data.history, data.outline.goals[0]
    others = repeated_squares(history, goal, (item for item in data.results.all() if item.records != result.records))
    own = repeated_squares(history, goal, [result])
    outlook = data.outlook() if len(others) < MOST_BORROWED else None
    return noise_near(own, others, outlook.noise if outlook else 0.0)


def how_chosen(data: ReportData) -> str | None:
    """Return why the best is the best, or None where it is simply the best number."""
    if (best := data.best()) is None:
        return None
    goals, sentences = data.outline.goals, []
    by_item = list(draws_of(data.history, goals[0], best).values())
    if len(data.outline.objectives) > 1:
        sentences.append(f"It is the member of the front with the best {printable(goals[0].name)}.")
    elif data.outline.is_noisy:
        sentences.append(
            "Under noise the model picks the best, from all the runs near it, so a lucky draw may beat it."
        )
    if len(by_item) > 1:
        sentences.append(
            f"Its value is the mean over {len(by_item):,} items, and only a setting with all of them counts."
        )
    elif data.outline.is_noisy:
        count = sum(map(len, by_item))
        sentences.append(f"Its value is the mean of {count:,} measurements." if count > 1 else "It was measured once.")
    if error := standard_error(data, best):
        sentences.append(f"The standard error is {error:.2g}.")
    if any(goal.is_bounded for goal in goals):
        sentences.append("Only results within the bounds count.")
    if data.outline.level:
        sentences.append(f"Only results at the last level of {printable(data.outline.level[1])} count.")
    return " ".join([*sentences, *_unkept_peak(data, best)]) or None


def model_findings(data: ReportData) -> Iterator[str]:
    """Say how well the model orders the results that it was not shown, if it has been checked on enough of them."""
    if (outlook := data.outlook()) is None or len(outlook.checks) < _FEWEST_CHECKS:
        return
    values, medians = np.transpose([(value, median) for _, value, (_, median, _) in outlook.checks])
    is_ordered = values[:, None] > values
    if not is_ordered.any():
        return
    right = float((medians[:, None] > medians)[is_ordered].mean())
    if right >= _GOOD:
        verdict = "well"
    elif right >= _FAIR:
        verdict = "only roughly"
    else:
        verdict = "poorly, so do not trust its slices"
    yield (
        f"The model predicts {verdict}. With each of {counted(len(values), 'result')} left out in turn, it put "
        f"{right:.0%} of pairs in the right order, where guessing gives 50%."
    )


def noise_finding(history: History, run: Record) -> str:
    """Say that a node is noisy, given the run that showed it."""
    cause = f"run {history.run_id(run)} was given with a standard error or a replicate"
    if (other := history.by_id.get(run.repeats or 0)) is not None:
        numbers = [item.numbers for item in (other, run)]
        digits = digits_apart(numbers)
        gave = " and ".join(short(number, digits) for number in numbers)
        gave = gave if all(isinstance(number, float) for number in numbers) else "different results"
        cause = f"runs {history.run_id(other)} and {history.run_id(run)} have the same setting, and gave {gave}"
    return f"{printable(run.node)} is noisy: {cause}. So leading settings are measured again, and the best is a mean."


def _unkept_peak(data: ReportData, best: Result) -> Iterator[str]:
    """Say why a step of some training that beat the best does not count, if there is one."""
    goal, history = data.outline.goals[0], data.history
    if not (node := data.outline.nodes[goal.node]).steps or len(data.outline.goals) > 1 or data.outline.each:
        return
    points = [
        (goal.sign * value, step, record)
        for record in history.by_node[goal.node]
        if not history.is_rough(record)
        for step, value in series(record, goal.key)
    ]
    merit, step, record = max(points, key=lambda point: point[0], default=(-np.inf, 0, best.record))
    if merit > goal.sign * best.value and not node.noisy:
        cause = "that step was not kept, so it has no output to load. study.evaluate(params, steps) can run to it again"
        if node.final_only:
            cause = f"{printable(goal.node)} is final_only, so only its last step counts"
        elif any(run.call.step == step and history.is_usable(run) for run in history.training(record.call).records):
            cause = "its setting lies outside today's ranges"
        yield f"Run {history.run_id(record)} reached {short(goal.sign * merit)} at step {step}, but {cause}."
