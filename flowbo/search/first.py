"""The first result of a study or of an edit: the best hint, or else the user's own defaults."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from flowbo.pipeline.space import Array
from flowbo.search.plans import Plan
from flowbo.search.situation import Situation

# The next best hints stand in for one that fails, and keep workers busy until there is a result.
_MOST_LEADERS = 4


def first_plans(situation: Situation) -> list[Plan]:
    """One for each item, or none once it has been measured."""
    for kind, given in _candidates(situation):
        is_had, is_tried, is_planned = _progress(situation, given)
        if is_had or (is_planned and situation.has_result):
            return []
        if not (is_tried or is_planned) and (plans := _plans(situation, kind, given)):
            return plans
    return []


def _candidates(situation: Situation) -> Iterator[tuple[str, Array]]:
    """Designs with NaN where any value will do."""
    space, observations = situation.space, situation.observations
    leaders = (design for design in observations.hints.leaders if len(_completed(situation, design)))
    count = 0
    for count, design in enumerate(leaders, 1):
        yield "hint", design
        if count == _MOST_LEADERS:
            return
    if not count and (defaults := observations.snapshot.default_point()):
        design = space.at_last_steps(space.design(defaults))
        applies = ~np.isnan(space.deactivate(np.nan_to_num(design, nan=-1)[None])[0])
        if (space.is_setting & applies & ~np.isnan(design)).any():
            yield "defaults", np.where(applies, design, np.nan)


def _progress(situation: Situation, given: Array) -> tuple[bool, bool, bool]:
    """Whether a design has given a result within the bounds, has failed or broken one, and is under way."""
    observations, pipeline, space = situation.observations, situation.pipeline, situation.space
    is_given = space.is_setting & ~np.isnan(given)

    def agree(designs: Array, name: str) -> Array:
        mask = is_given & space.masks[name]
        return np.asarray((designs[:, mask] == given[mask]).all(1) & ~space.is_rough(designs))

    def has_run(name: str) -> bool:
        return bool(agree(observations.designs(observations.of(name)), name).any())

    is_tried, is_planned = all(map(has_run, pipeline.ends)), bool(agree(situation.planned(), pipeline.objective).any())
    has_failed = any(agree(observations.designs(observations.failures(name)), name).any() for name in pipeline.nodes)
    is_wanting = has_failed or (pipeline.has_trade_off and not observations.front())
    return is_tried and not is_wanting, is_tried or has_failed, is_planned


def _plans(situation: Situation, kind: str, given: Array) -> list[Plan]:
    space = situation.space
    points = [point for design in _completed(situation, given) for point in space.on_every_item(space.point(design))]
    plans = (situation.first_accepted([space.design(point)], kind, situation.left) for point in points)
    return list(filter(None, plans))


def _completed(situation: Situation, given: Array) -> Array:
    """No design or one. A number that is not given lies in the middle of its range, if the rules allow it."""
    space, rng = situation.space, np.random.default_rng([situation.seed, 2])
    given = np.where(space.is_item, 0, space.confine(given[None])[0])
    if name := situation.observations.peaked:  # Its best step may have moved, and any step counts.
        given[space.step_index[name]] = situation.pipeline.steps[name].high
    middle = np.array([axis.from_unit(np.array(0.5)) for axis in space.axes])
    designs = space.sample(1, rng, np.where(np.isnan(given) & space.is_fine, middle, given))
    return designs if len(designs) or not np.isnan(given).any() else space.sample(1, rng, given)
