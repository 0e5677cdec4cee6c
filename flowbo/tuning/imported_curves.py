"""Plans that score the curves which `add_results` has brought, without running their stage."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from flowbo.history.records import Reason
from flowbo.search.plans import Plan
from flowbo.session.state import Session


def scorings(session: Session) -> Iterator[Plan]:
    """Yield a plan for each imported curve that has led to no result, if the later stages need no other simulation.

    The parameters of those stages are at their defaults, or else in the middle.
    """
    history, space, pipeline = session.history, session.snapshot.space, session.snapshot.pipeline
    if not (curves := [run for run in history.imported_outputs if run.key in history.receipts]):
        return
    ends = (run for name in pipeline.ends for run in history.by_node[name])
    scored = {member.id for end in ends for member in history.lineage(end).values()}
    middle = np.array([axis.from_unit(np.array(0.5)) for axis in space.axes])
    guess = space.design(space.point(middle) | session.snapshot.default_point())
    for curve in (run for run in curves if run.id not in scored and session.observations.get(run).inside):
        given = history.lineage(curve)
        others = (name for name in pipeline.nodes if name not in (*given, *pipeline.descendants[curve.node]))
        if not any(space.masks[name][space.is_setting].any() for name in others):
            design = np.where(space.masks[curve.node], session.observations.get(curve).design, guess)
            point = space.point(space.deactivate(space.balanced(design[None]))[0])
            is_itemwise = pipeline.each in pipeline.columns(curve.node)
            for own in [point] if is_itemwise else space.on_every_item(point):
                yield Plan(own, Reason("rescore", pipeline.objective), given=given)
