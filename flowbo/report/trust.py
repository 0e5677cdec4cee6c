"""How far a study's best value and its model can be trusted."""

from __future__ import annotations

from collections.abc import Iterator
from statistics import fmean, stdev

import numpy as np

from flowbo.history.records import Result
from flowbo.history.trainings import series
from flowbo.report.data import ReportData
from flowbo.report.text import counted, printable, short

_FEWEST_CHECKS = 8
# Shares of the pairs of results that the model puts in the right order.
_GOOD, _FAIR = 0.8, 0.65


def standard_error(data: ReportData, result: Result) -> float:
    """Return the standard error of a result's value: from its items or repeats, or else from the model's noise."""
    by_item = _measurements(data, result)
    values = [fmean(draws) for draws in by_item] if len(by_item) > 1 else by_item[0]
    if len(values) > 1:
        return float(stdev(values) / len(values) ** 0.5)
    outlook = data.outlook() if _is_noisy(data) else None
    return outlook.noise if outlook else 0.0


def how_chosen(data: ReportData) -> str | None:
    """Return why the best is the best, or None where it is simply the best number."""
    if (best := data.best()) is None:
        return None
    by_item, goals, sentences = _measurements(data, best), data.outline.goals, []
    if len(data.outline.objectives) > 1:
        sentences.append(f"It is the member of the front with the best {printable(goals[0].name)}.")
    elif _is_noisy(data):
        sentences.append(
            "Under noise the model picks the best, from all the runs near it, so a lucky draw may beat it."
        )
    if len(by_item) > 1:
        sentences.append(
            f"Its value is the mean over {len(by_item):,} items, and only a setting with all of them counts."
        )
    elif _is_noisy(data):
        count = len(by_item[0])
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


def _is_noisy(data: ReportData) -> bool:
    return any(node.noisy for node in data.outline.nodes.values())


def _measurements(data: ReportData, result: Result) -> list[list[float]]:
    """Return, for each item, the draws of the first objective that a result is the mean of."""
    goal = data.outline.goals[0]
    by_item: dict[object, list[float]] = {}
    for run in data.runs_of(result)[goal.node]:
        if (value := goal.read(run.reading)) is not None:
            by_item.setdefault(data.history.item(run), []).append(value)
    return list(by_item.values()) or [[result.value]]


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
