"""The search quotes thousands of plans at once, and the study then routes one exactly. The two must agree."""

import random
from contextlib import suppress

import numpy as np
import pytest
from drawn_pipelines import Drawn

from flowbo import StageError
from flowbo.history.records import Reason
from flowbo.search.plans import Plan
from flowbo.search.situation import Situation
from flowbo.tuning.routes import find_route


@pytest.mark.parametrize("seed", range(12))
def test_an_open_quote_names_the_stages_and_steps_of_its_route(seed, tmp_path):
    study, rng = Drawn.of(random.Random(seed)).study(tmp_path, seed), np.random.default_rng(seed)
    session, checked = study._session, 0
    for change in (lambda: None, lambda: None, study.prune):
        with suppress(StageError):
            study.optimize(max_runs=8, progress=False)
        change()
        inventory = Situation(session.observations, session.costs, seed, stock=session.stock).inventory
        space, pipeline = session.snapshot.space, session.snapshot.pipeline
        known = [run.design for name in pipeline.nodes for run in session.observations.of(name)]
        known = space.complete(space.confine(np.array(known)), rng)
        nearby = space.perturb(np.repeat(known, 3, 0), 0.2, np.ones(space.size, bool), rng)
        designs = np.concatenate([known, space.at_last_steps(known), nearby])
        for target in {*pipeline.nodes, pipeline.objective}:
            quote = inventory.quote(target, designs)
            for row in np.flatnonzero(quote.is_open):
                plan = Plan(space.point(designs[row]), Reason("gain", target))
                route = find_route(session.snapshot, session.history, plan, {})
                if any(call.step == call.done for call in route.ready.values()):
                    continue  # A step that was passed costs nothing, which the search does not foresee.
                assert route.failure is None
                assert set(route.missing) == {name for name, runs in quote.runs.items() if runs[row]}
                assert all(inventory.entry(name, designs[row]).done == call.done for name, call in route.ready.items())
                checked += 1
    assert checked > 50
