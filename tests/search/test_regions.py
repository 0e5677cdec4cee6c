"""Where the search may go, and what it recommends."""

import itertools

import numpy as np
import pytest
from support import study_of

from flowbo import FlowboWarning, Output, checkpoint, node, resume

NAMES = "abcdefghijk"
NARROW = {
    "shares": lambda **x: sum(x.values()) <= 1,
    "rising": lambda **x: all(x[one] < x[other] for one, other in itertools.pairwise(NAMES)),
    "a whole": lambda **x: abs(sum(x.values()) - 1) < 0.02,
    "high": lambda **x: min(x.values()) > 0.8,
}


@pytest.mark.parametrize("case", NARROW)
def test_the_search_finds_a_narrow_region_and_spreads_over_it(case):
    stage = node(1, dict.fromkeys(NAMES, (0, 1)), name="blend", where=NARROW[case])(lambda **x: x["c"] - x["e"] ** 2)
    study = study_of([stage])
    study.enqueue({"blend": {"k": 0.9 if case in ("rising", "high") else 0.1}})
    study.optimize(26, progress=False)
    settings = [run.params["blend"] for run in study.runs]
    assert len(settings) == 26 and all(NARROW[case](**setting) for setting in settings)
    assert settings[0]["k"] in (0.9, 0.1) and "gain" in {decision.kind for decision in study.decisions}
    assert np.ptp([list(setting.values()) for setting in settings], axis=0).mean() > 0.05


def test_no_stage_is_run_that_breaks_a_bound_on_a_formula_of_parameters():
    first = node(5, {"t1": (20, 90)}, name="a")(lambda t1: 0.1 * t1)
    second = node(5, {"t2": (20, 90)}, name="b")(lambda a, t2: t2 - 10 * abs(a - 6))
    gap = node(known=True, name="gap")(lambda t1, t2: t1 - t2)
    study = study_of([first, second, gap], objective="b", constraints={"gap": (0, None)})
    study.optimize(120, progress=False)
    pairs = [(run.params["a"]["t1"], run.params["b"]["t2"]) for run in study.runs if run.node == "b"]
    assert len(pairs) > 5 and all(t1 >= t2 for t1, t2 in pairs)
    assert study.evaluate({"a": {"t1": 60}, "b": {"t2": 90}}) == 90 > study.best.value


def test_with_nothing_feasible_the_recommendation_is_the_nearest_miss():
    stage = node(1, {"x": (0, 1)}, name="f")(lambda x: Output(x, {"memory": 100 + 10 * x}))
    study = study_of([stage], constraints={"f.memory": (None, 1)})
    for x in np.linspace(0, 1, 6):
        study.evaluate({"f": {"x": x}})
    with pytest.warns(FlowboWarning, match="nearest miss"):
        assert study.recommend().params["f"]["x"] < 0.1


@pytest.mark.parametrize("direction", ["minimize", {"train": "minimize", "train.seconds": "minimize"}])
def test_a_recommendation_says_at_which_step_it_holds(direction):
    @node(cost=3, steps=9, params={"x": (0, 1)})
    def train(x):
        for step in range(resume()[0] + 1, 10):
            checkpoint((x - 0.3) ** 2 + (step - 3) ** 2 / 10, {"seconds": step})

    study = study_of([train], direction=direction)
    for x in np.linspace(0, 1, 6):
        study.evaluate({"train": {"x": x}})
    assert study.recommend().steps == {"train": 3}


def test_repeats_are_pooled_before_any_are_left_out_of_the_model():
    rng, levels = np.random.default_rng(0), np.linspace(0, 1, 20)
    rows = [
        {"f.x": x, "f.y": y, "f": 20 - 20 * (x - 0.2) ** 2 - 20 * (y - 0.5) ** 2 + rng.normal(0, 12 if x > 0.6 else 1)}
        for _ in range(4)
        for x, y in itertools.product(levels, levels)
    ]
    study = study_of([node(1, {"x": (0, 1), "y": (0, 1)}, name="f", noisy=True)(lambda x, y: 0.0)])
    study.add_results(rows)
    assert study.best.params["f"]["x"] < 0.5


def test_a_front_reaches_the_best_end_of_an_objective():
    train = node(4, {"width": (0, 1)}, name="train")(lambda width: ["model", width])
    score = node(12, {"cut": (0, 1)}, name="score")(
        lambda train, cut: Output(train[1] - (cut - 0.4) ** 2, {"latency": train[1] ** 2 + 0.1 * cut})
    )
    study = study_of([train, score], direction={"score": "maximize", "score.latency": "minimize"})
    assert study.optimize(400, progress=False).value > 0.9
