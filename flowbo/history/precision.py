"""How precisely a result is known, from its draws and items, and from the scatter of all repeated settings."""

from __future__ import annotations

import math
from collections.abc import Container, Iterable, Mapping, Sequence
from statistics import fmean, median_low, stdev, variance
from typing import NamedTuple

from flowbo.history.records import Record, Result
from flowbo.history.runs import History
from flowbo.pipeline.goals import Goal

# Noise may differ between settings, so the others' repeats and the model count as only so many of its own.
MOST_BORROWED, _MODELS_SAY = 8, 2
# Draws that scatter so many times more than their given errors show that those are too small.
_UNDERSTATED = 3
# A gain of less than this share of `scale_of` is too small to matter to a user.
NEGLIGIBLE = 1e-3
_FIRST_RESULTS, _ROUNDING = 5, 1e-8


class Scatter(NamedTuple):
    """A standard deviation or a standard error, and the degrees of freedom with which it is known."""

    size: float
    freedom: float

    def reach(self, tail: float = 0.05) -> float:
        """The distance that Student's t passes with this chance, on one side."""
        from scipy.special import stdtrit

        return self.size * float(stdtrit(self.freedom, 1 - tail)) if self.size else 0.0


def draws_of(history: History, goal: Goal, result: Result) -> dict[str | None, list[Record]]:
    """By item, the runs of a goal's node that a result is the mean of, oldest first."""
    runs = (end if end.node == goal.node else history.lineage(end).get(goal.node) for end in result.records)
    by_item: dict[str | None, list[Record]] = {}
    for run in {run.id: run for run in runs if run and goal.read(run.reading) is not None}.values():
        by_item.setdefault(history.item(run), []).append(run)
    return by_item


def values_in(goal: Goal, runs: Iterable[Record]) -> list[float]:
    return [value for run in runs if (value := goal.read(run.reading)) is not None]


def squares(draws: Sequence[float]) -> list[float]:
    """The variance of some draws, once for each of its degrees of freedom."""
    return [variance(draws)] * (len(draws) - 1) if len(draws) > 1 else []


def repeated_squares(history: History, goal: Goal, results: Iterable[Result], but: Container[int] = ()) -> list[float]:
    """The `squares` of every repeated call among some results, without the runs whose ids are in `but`."""
    repeated = (result for result in results if len(result.records) > 1)
    calls = (runs for result in repeated for runs in draws_of(history, goal, result).values())
    return [square for runs in calls for square in squares(values_in(goal, (run for run in runs if run.id not in but)))]


def noise_near(own: list[float], others: list[float], modelled: float) -> Scatter:
    """The noise of one draw, from a setting's `own` squares, those of the `others`, and what the model makes of it."""
    borrowed = [fmean(others)] * min(len(others), MOST_BORROWED) if others else []
    borrowed += [modelled**2] * _MODELS_SAY if modelled else []
    pooled = own + borrowed
    return Scatter(math.sqrt(fmean(pooled)) if pooled else 0.0, len(pooled))


def error_of_mean(goal: Goal, runs: Sequence[Record], noise: Scatter) -> Scatter:
    """The standard error of the mean of some draws. Those with an error of their own do not need the `noise`."""
    known = [run.std for run in runs if run.std]
    if len(known) < len(runs):
        unknown = noise.size or fmean(known or [0.0])
        return Scatter(math.hypot(*[run.std or unknown for run in runs]) / len(runs), noise.freedom or math.inf)
    stated, seen = sum(std**-2 for std in known) ** -0.5, error_of(values_in(goal, runs))
    return seen if seen.size > _UNDERSTATED * math.hypot(*known) / len(runs) else Scatter(stated, math.inf)


def error_of(values: Sequence[float]) -> Scatter:
    """The standard error of the mean of independent values, which is 0 for one."""
    return Scatter(stdev(values) / math.sqrt(len(values)) if len(values) > 1 else 0.0, len(values) - 1)


def scale_of(merits: Sequence[float]) -> float:
    """The size beside which a gain is small or large, given signed results, oldest first, of which more is better.

    It is that of the best, or its lead over the first results if that is less, as it is where all share an offset.
    """
    best = max(merits)
    lead = best - median_low(merits[:_FIRST_RESULTS])
    # A misfit that falls to 0 would otherwise go on halving until it is all rounding.
    return min(abs(best), lead) + _ROUNDING * lead


def mean_of_draws(results: Sequence[Result]) -> Mapping[str, float]:
    """The mean of each value over some draws. If all have a standard error, the more precise ones count for more."""
    errors = [result.record.std or 0.0 for result in results]
    weights = [(min(errors) / error) ** 2 for error in errors] if all(errors) else None
    return {name: fmean([result.values[name] for result in results], weights) for name in results[0].values}
