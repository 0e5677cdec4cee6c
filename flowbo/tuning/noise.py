"""Finds out whether a stage that shows a sign of chance is noisy, by running a leading setting once more."""

from __future__ import annotations

import io
from collections.abc import Callable, Iterator, Mapping, Sequence
from fractions import Fraction
from itertools import islice
from typing import Any

import cloudpickle
import numpy as np

from flowbo.errors import StorageError
from flowbo.history.doubts import unchecked
from flowbo.history.hints import named_numbers
from flowbo.history.records import Reason, Record, Result, Verdict
from flowbo.history.runs import History
from flowbo.search.plans import Plan
from flowbo.session.state import Session
from flowbo.session.verdicts import MATTERS, conclude, gap
from flowbo.tuning.routes import Route

# The spread of results is known from so many settings.
_FEWEST_SETTINGS = 3
_LEADERS = 8
# While a repeat leaves it open, so many are made in all: of one call, or of the items of an Each.
_MOST_DRAWS, _MOST_ITEMS = 3, 16
# A difference under this share of one that matters leaves no doubt.
_CLEAR = 0.1
# Arrays that agree to this share of their largest entry differ only as a GPU's sums do.
_ARRAY_TOLERANCE = 1e-4


def repeats_for_noise(
    session: Session, route_of: Callable[[Plan], Route], among: Sequence[Result] = ()
) -> Iterator[Plan]:
    """Yield a plan for each stage that may be noisy, which repeats one of its runs.

    It waits for a few settings, and takes a leading one, unless that is to be `among` some results.
    """
    observations, goal = session.observations, session.snapshot.pipeline.goals[0]
    # A later stage goes first, since its noise would be taken for that of an earlier one.
    suspects = [name for name in reversed(list(observations.pipeline.nodes)) if _is_suspect(session, name)]
    # With one result there is no choice that luck could sway.
    if not suspects or not (len(among) > 1 or len(observations.settings(goal.node)) >= _FEWEST_SETTINGS):
        return
    ranked = sorted(among or observations.feasible(), key=lambda result: -goal.sign * result.value)
    for name in suspects:
        leaders = islice((result for result in ranked if _showed_a_sign(session.history, result, name)), _LEADERS)
        yield from islice((plan for result in leaders for plan in _repeats_of(session, route_of, name, result)), 1)


def judge_repeat(session: Session, plan: Plan, route: Route) -> None:
    """Conclude what a plan of `repeats_for_noise` has shown, now that it has ended."""
    history, pipeline = session.history, session.snapshot.pipeline
    name = next(name for name in pipeline.nodes if name in plan.redraw)
    made = [run for run in history.by_node[name] if run.plan == plan.id]
    old = {node: history.by_id[id] for node, id in plan.reason.repeats.items() if id in history.by_id}
    if not made or len(old) < len(plan.reason.repeats) or not history.is_current(old[name].call):
        return
    verdict = "unsure" if route.failure else _verdict(session, name, old, route.records)
    most = min(pipeline.runs_per_result(name), _MOST_ITEMS) if _is_itemwise(session, name) else _MOST_DRAWS
    if verdict == "unsure" and len(_unsure(session, name)) + 1 >= most:
        verdict = "steady"
    conclude(session, made[-1], verdict, old[name])


def _is_suspect(session: Session, name: str) -> bool:
    """Whether a node shows a sign of chance, and nobody knows yet if it is noisy.

    One that no parameter reaches is run only once, so its luck favours no setting.
    """
    pipeline, history = session.snapshot.pipeline, session.history
    declared = pipeline.nodes[name].declared
    if declared.noisy is not None or declared.known or name in pipeline.noisy or history.is_steady(name):
        return False
    return history.shows_chance(name) and any(not column.is_step for column in pipeline.columns(name))


def _showed_a_sign(history: History, result: Result, name: str) -> bool:
    """Whether a result has a run of a node with a sign of chance. One that was told, shared or stored by an earlier
    release has none, and so is never repeated.
    """
    runs = history.members(result).get(name, ())
    return any(part.signs for run in runs for part in history.training(run.call).records or [run])


def _repeats_of(session: Session, route_of: Callable[[Plan], Route], name: str, result: Result) -> Iterator[Plan]:
    """Yield plans that run a node again for a result, with as many later stages as it takes to judge the difference."""
    pipeline, space, history = session.snapshot.pipeline, session.snapshot.space, session.history
    repeated = {run.call.key for run in _unsure(session, name) if _is_itemwise(session, name)}
    for point in space.on_every_item(space.point(session.observations.design(result))):
        known = route_of(Plan(point, Reason("noise", pipeline.objective)))
        old = known.records.get(name)
        if known.missing or old is None or old.source not in ("stage", "step") or old.call.key in repeated:
            continue
        if unchecked(known.records.values(), history, session.ledger.traces.doubts):
            return
        later = [member for member in pipeline.descendants[name] if member in known.records]
        can_judge = not any(member in pipeline.noisy or known.records[member].source == "told" for member in later)
        later = later if can_judge and not isinstance(old.numbers, float) else []
        # A stage that hands its work on in a file may return the same thing whatever it drew.
        redraw = frozenset([name, *later] if session.ledger.handed.passes_on_files(name) else [name])
        repeats = {member: known.records[member].id for member in (name, *later)}
        plan = Plan(point, Reason("noise", pipeline.objective if later else name, repeats=repeats), redraw=redraw)
        if (route := route_of(plan)).failure is None and pipeline.noisy.isdisjoint(route.missing):
            yield plan


def _verdict(session: Session, name: str, old: Mapping[str, Record], new: Mapping[str, Record]) -> Verdict:
    """Judge a node's fresh run, and those made from it, against the runs that they repeat."""
    first, again = old[name], new[name]
    if first.call.training != again.call.training:  # A lost ancestor has come out different.
        return "unsure"
    judged = {goal.name: goal.node for goal in session.snapshot.pipeline.goals if goal.node in old}
    judged |= {name: name} if isinstance(first.numbers, float) else {}
    has_later = len(old) > 1 or name in session.snapshot.pipeline.ends or isinstance(first.numbers, float)
    if not has_later and first.key != again.key and not _are_nearly_equal(session, first, again):
        return "noisy"
    size = max((gap(session, old[node], new[node], [result]) for result, node in judged.items()), default=0)
    if size > MATTERS:
        return "noisy"
    if size:
        return "unsure" if size > _CLEAR * MATTERS else "steady"
    # A count or an accuracy can tie by chance. That is ruled out only if the draws were the same.
    drew_anew = first.key != again.key or any(again.signs.get(sign, mark) != mark for sign, mark in first.signs.items())
    numbers = [named_numbers(node, old[node].reading).get(result, 0.0) for result, node in judged.items()]
    may_tie = any(abs(Fraction(number).limit_denominator(1000) - number) <= 1e-7 * abs(number) for number in numbers)
    return "unsure" if may_tie and (drew_anew or _is_itemwise(session, name)) else "steady"


def _unsure(session: Session, name: str) -> list[Record]:
    return [run for run in session.history.judged[name] if run.verdict == "unsure"]


def _is_itemwise(session: Session, name: str) -> bool:
    return session.snapshot.pipeline.runs_per_result(name) > 1


def _are_nearly_equal(session: Session, first: Record, second: Record) -> bool:
    """Whether two outputs differ only by rounding in their real numbers and arrays."""
    try:
        one, other = (_Skeleton(session.load(run)) for run in (first, second))
    except StorageError:
        return False
    if one.bones.getvalue() != other.bones.getvalue():
        return False
    return all(
        np.allclose(ours, theirs, 0, _ARRAY_TOLERANCE * np.abs(ours[np.isfinite(ours)]).max(initial=0), equal_nan=True)
        for ours, theirs in zip(one.arrays, other.arrays, strict=True)
    )


class _Skeleton(cloudpickle.Pickler):
    """Splits a value into its real numbers, as `arrays`, and a pickle of all the rest, as `bones`."""

    def __init__(self, value: object) -> None:
        self.bones, self.arrays = io.BytesIO(), list[Any]()
        super().__init__(self.bones)
        self.dump(value)

    def persistent_id(self, value: Any) -> str | None:
        is_array = hasattr(type(value), "__array__") and "float" in str(getattr(value, "dtype", ""))
        if not is_array and type(value) is not float:
            return None
        self.arrays.append(np.asarray(value.detach().cpu().double() if hasattr(value, "detach") else value))
        return str(self.arrays[-1].shape)
