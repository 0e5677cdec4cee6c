"""The first result of a study or of an edit."""

from __future__ import annotations

import numpy as np

from flowbo.model.head_start import HeadStart
from flowbo.pipeline.space import Array
from flowbo.search.plans import Plan
from flowbo.search.situation import Situation


def first_plans(situation: Situation, head_start: HeadStart) -> list[Plan]:
    """One for each item, or none once it has been measured."""
    for kind, given in head_start.first_guesses():
        is_had, is_tried, is_planned = _progress(situation, given)
        if is_had or (is_planned and situation.observations.has_result):
            return []
        if not (is_tried or is_planned) and (plans := _plans(situation, kind, head_start.completed(given))):
            return plans
    return []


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


def _plans(situation: Situation, kind: str, designs: Array) -> list[Plan]:
    space = situation.space
    points = [point for design in designs for point in space.on_every_item(space.point(design))]
    plans = (situation.first_accepted([space.design(point)], kind, situation.left) for point in points)
    return list(filter(None, plans))
