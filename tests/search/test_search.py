"""What the search must always do. Thresholds on scores are wide, and how well it does is for the benchmark."""

import math

import numpy as np
import pytest
import torch
from scipy.spatial.distance import pdist
from support import counts, study_of, three_stages

from flowbo import PKGFN, Float, Int, Output, UsageError, checkpoint, load, node, resume
from flowbo.search.pkgfn.closed_form import ClosedForm
from flowbo.study.recommend import consult


def toy(**second):
    first = node(cost=1, params={"x": (-4, 4)}, name="first")(lambda x: math.sin(x) + 2 * math.sin(2 * x))
    return [first, node(**{"cost": 49, **second}, name="second")(lambda first: math.sin(3 * (first - 1) / 4))]


def test_a_cheap_numeric_stage_is_learned_before_the_dear_one_is_run():
    first, second = toy()
    study = study_of([first, second])
    study.optimize(330, confirm=False, progress=False)
    assert counts(study.runs)["first"] > 3 * counts(study.runs)["second"]
    # What was left could not pay for the dear node, and went to the cheap one.
    assert study.spent == 330


def test_the_start_is_a_tree_within_a_small_share_of_the_budget():
    study = study_of(three_stages())
    study.optimize(400, progress=False)
    ids = {id for decision in study.decisions if decision.kind == "start" for id in decision.runs}
    start = [run for run in study.runs if run.id in ids]
    assert [run.node for run in start[:3]] == ["prep", "train", "score"]
    assert 2 <= counts(start)["prep"] < counts(start)["score"]
    assert sum(run.cost for run in start) <= 100


def test_a_free_run_teaches_the_model_and_is_never_the_best():
    first = node(cost=10, params={"x": (0, 1)}, name="first")(lambda x: x)
    second = node(cost=1, params={"y": (0, 1)}, free={"first": (0, 3)}, name="second")(
        lambda first, y: first - (y - 0.3) ** 2
    )
    study = study_of([first, second])
    best = study.optimize(90, progress=False)
    free = [run for run in study.runs if run.free]
    assert free
    assert all(0 <= run.free["first"] <= 3 and "first" not in run.params for run in free)
    assert best.value <= 1
    assert best.value == second(best.output("first"), **best.params["second"])


def test_under_noise_the_model_picks_the_best_and_repeats_are_averaged(tmp_path):
    rng = np.random.default_rng(0)
    stage = node(cost=1, params={"x": Int(0, 4)}, noisy=True, name="stage")(
        lambda x: -0.5 * (x - 2) ** 2 + rng.normal()
    )
    study = study_of([stage], path=tmp_path)
    assert study.evaluate({"stage": {"x": 2}}) != study.evaluate({"stage": {"x": 2}})
    study.add_results([{"stage.x": 0, "stage": 3.0}])
    best = study.optimize(60, progress=False)
    draws = [run.value for run in study.runs if run.params == best.params]
    assert (best.params, len(study.runs)) == ({"stage": {"x": 2}}, 61)
    assert best.value == pytest.approx(np.mean(draws))
    assert load(tmp_path).best == best


def test_a_noisy_stage_that_returns_an_object_is_drawn_again():
    rng = np.random.default_rng(0)
    train = node(cost=1, params={"x": [0, 1]}, noisy=True, name="train")(lambda x: str(x + 0.3 * rng.normal()))
    study = study_of([train, node(cost=1, name="score")(lambda train: float(train))])
    assert study.optimize(20, progress=False).params == {"train": {"x": 1}}
    assert counts(study.runs) == {"train": 10, "score": 10}


@pytest.mark.parametrize("pack", [tuple, list, np.array, torch.tensor, lambda pair: dict(zip("uv", pair, strict=True))])
def test_each_component_of_an_output_is_modelled(pack):
    first = node(cost=1, params={"x": (0, 1), "y": (0, 1)}, name="first")(lambda x, y: pack((x - 0.3, y - 0.6)))
    second = node(cost=10, name="second")(
        lambda first: -sum(part**2 for part in (first.values() if isinstance(first, dict) else first))
    )
    study = study_of([first, second])
    assert study.optimize(120, progress=False).value > -0.1
    assert len(study.runs[0].value) == 2
    assert any(decision.target == "first" for decision in study.decisions)


def test_an_output_that_changes_shape_is_treated_as_an_object():
    first = node(cost=1, params={"n": Int(1, 12)}, name="first")(lambda n: [1.0] * n)
    study = study_of(
        [first, node(cost=1, params={"x": (0, 1)}, name="second")(lambda first, x: x - abs(len(first) - 5))]
    )
    assert study.optimize(40, progress=False).value > -1


@pytest.mark.parametrize(
    "formula",
    [
        lambda a: -math.fabs(a - 0.4),
        lambda a: -np.mean(np.abs(a - 0.4)),
        lambda a: -abs(a - 0.4) if a > 0.05 else 1 / 0,
    ],
)
def test_a_known_node_that_cannot_take_arrays_is_called_one_by_one(formula):
    study = study_of(
        [node(cost=1, params={"x": (0, 1)}, name="a")(lambda x: x**2), node(known=True, name="gap")(formula)]
    )
    assert study.optimize(8, progress=False).value > -0.1
    assert counts(study.runs)["gap"] == counts(study.runs)["a"] == study.spent


def test_a_known_node_may_take_gradients():
    def slope(a):
        with torch.enable_grad():
            position = torch.tensor(a, requires_grad=True)
            (-((position - 0.4) ** 3) / 3).sum().backward()
        return position.grad.numpy()[()]

    study = study_of(
        [node(cost=1, params={"x": (0, 1)}, name="a")(lambda x: x**2), node(known=True, name="gap")(slope)]
    )
    assert study.optimize(8, progress=False).value > -0.03
    assert max(decision.gain for decision in study.decisions if decision.kind == "gain") > 1e-6


def test_metrics_screen_candidates_before_the_dear_stage():
    @node(cost=1, params=dict.fromkeys("abcd", Float(0, 1)))
    def cheap(**x):
        loss = sum((value - 0.7) ** 2 for value in x.values())
        return Output(str(loss), metrics={"val_loss": 2 * loss + 1})

    study = study_of([cheap, node(cost=24, name="dear")(lambda cheap: float(cheap))], direction="minimize")
    study.optimize(200, progress=False)
    assert counts(study.runs)["cheap"] > 2 * counts(study.runs)["dear"]
    assert set(study.runs[0].metrics) == {"val_loss"}
    with pytest.raises(UsageError, match="'name' is a str"):
        Output(1, metrics={"name": "text"})


def test_a_useless_metric_is_dropped_and_draws_no_more_runs():
    @node(cost=1, params=dict.fromkeys("ab", Float(0, 1)))
    def cheap(a, b):
        return Output(str(bowl(a, b)), metrics={"noise": math.sin(1e5 * (a + b))})

    study = study_of([cheap, node(cost=24, name="dear")(lambda cheap: float(cheap))], direction="minimize")
    study.optimize(500, progress=False)
    # Some go to finding out that it is useless, and the last to what the dear node cannot use.
    assert counts(study.runs)["cheap"] - counts(study.runs)["dear"] < 70


def test_a_dear_deterministic_stage_is_not_rerun_on_nearly_the_same_input():
    # The dear node's fine ripple looks like noise, which repeats would seem to average out.
    first = node(cost=1, params={"x": (0, 1)}, name="first")(lambda x: 1 - (x - 0.5) ** 2)
    second = node(cost=49, name="second")(lambda first: first + 0.003 * math.sin(300 * first))

    def least_gap(strategy):
        study = study_of([first, second], strategy=strategy)
        study.optimize(600, confirm=False, progress=False)
        inputs = np.sort([first(**run.params["first"]) for run in study.runs if run.node == "second"])
        return np.diff(inputs).min()

    assert least_gap("pkgfn") > 1e-5 > least_gap(ClosedForm(without=["novelty"]))


def test_first_runs_are_kept_apart_while_the_model_predicts_badly():
    rough = node(cost=1, params={"x": (0, 1), "y": (0, 1)}, name="rough")(
        lambda x, y: math.sin(23 * x) * math.sin(19 * y)
    )

    def least_distance(strategy):
        study = study_of([rough], strategy=strategy, seed=3)
        study.optimize(20, max_runs=6, confirm=False, progress=False)
        return pdist([list(run.params["rough"].values()) for run in study.runs]).min()

    assert least_distance("pkgfn") > 0.19 > least_distance(ClosedForm(without=["spacing"]))


def test_the_model_promises_no_gain_where_a_run_has_failed():
    @node(cost=1, params={"x": (0, 1)})
    def stage(x):
        if x > 0.8:
            raise OverflowError
        return math.sin(9 * x) + x

    study = study_of([stage])
    for x in (0.0, 0.1, 0.25, 0.4):
        study.evaluate({"stage": {"x": x}})
    with pytest.raises(OverflowError):
        study.evaluate({"stage": {"x": 0.9}})

    def improvement(corrections):
        with consult(study._session, "pkgfn", 0, uses=corrections) as model:
            return model.network.prospect(np.array([[0.9]])).improvement(model.incumbent[1])[0]

    assert improvement(["dead_ends"]) < 0.01 * improvement([])


def test_integers_and_choices_are_searched_well():
    @node(cost=1, params={"kind": list("abcde"), "n": Int(1, 200), "flag": [False, True]})
    def stage(kind, n, flag):
        return (kind == "d") + 0.5 * flag - ((n - 137) / 100) ** 2

    best = study_of([stage]).optimize(35, progress=False).params["stage"]
    assert best == {"flag": True, "kind": "d", "n": pytest.approx(137, abs=30)}


def bowl(x, y):
    return (x - 0.3) ** 2 + (y - 0.6) ** 2


@pytest.mark.parametrize(
    "function",
    [lambda x, y: 1e-10 * bowl(x, y), lambda x, y: 1e10 * bowl(x, y), lambda x, y: 1e6 if x > 0.75 else 1 + bowl(x, y)],
)
@pytest.mark.parametrize("is_upstream", [False, True])
def test_extreme_scales_and_a_diverged_loss_do_not_blind_the_search(function, is_upstream):
    nodes = [node(cost=1, params={"x": (0, 1), "y": (0, 1)}, name="loss")(function)]
    study = study_of(nodes + [node(cost=0.1, name="report")(lambda loss: 2 * loss)] * is_upstream, direction="minimize")
    study.evaluate({"loss": {"x": 0.9, "y": 0.9}})
    assert bowl(**study.optimize(28, progress=False).params["loss"]) < 0.05


def test_there_is_a_next_step_with_constant_single_or_near_equal_data():
    study = study_of(
        [node(cost=1, params={"x": (0, 1)}, name="flat")(lambda x: 3), node(cost=1, name="last")(lambda flat: 5)]
    )
    study.evaluate({"flat": {"x": 0.5}})
    assert study.recommend().mean == pytest.approx(5)
    for step in range(1, 5):
        study.evaluate({"flat": {"x": 0.5 + step * 1e-15}})
    study.optimize(24, progress=False)
    assert study.spent == 24


def test_a_fit_that_raises_does_not_stop_the_search(monkeypatch):
    def broken(*_, **__):
        raise torch.linalg.LinAlgError

    monkeypatch.setattr("flowbo.model.fitting.fit_gpytorch_mll_scipy", broken)
    assert study_of(three_stages()).optimize(200, progress=False).value > -0.3


def test_a_long_history_is_thinned_for_the_model_and_still_finds_the_optimum():
    study = study_of([node(cost=1, params={"x": (0, 1), "y": (0, 1)}, name="f")(bowl)], direction="minimize")
    study.add_results([{"f.x": x, "f.y": y, "f": bowl(x, y)} for x, y in np.random.default_rng(0).random((700, 2))])
    assert study.optimize(2, progress=False).value < 1e-3


@pytest.mark.parametrize("strategy", ["random", "ei", "kg", "eifn", "kgfn", "tsfn"])
def test_a_baseline_makes_whole_runs_and_recommends_by_the_network(strategy):
    first = node(cost=1, params={"x": (0, 1)}, name="first")(lambda x: x - 0.3)
    study = study_of(
        [first, node(cost=4, name="second")(lambda first: 1 + first**2)], direction="minimize", strategy=strategy
    )
    study.optimize(35, confirm=False, progress=False)
    assert [run.node for run in study.runs] == ["first", "second"] * 7
    assert study.decisions[-1].kind == strategy
    assert study.recommend().params["first"]["x"] == pytest.approx(0.3, abs=0.15)


@pytest.mark.parametrize("estimator", ["fantasies", "one-shot"])
def test_the_papers_estimators_make_partial_evaluations(estimator):
    first, second = toy()
    study = study_of([first, second], strategy=PKGFN(estimator=estimator))
    for x in (-3, -0.5, 1):
        study.evaluate({"first": {"x": x}})
    study.optimize(max_runs=9, progress=False)
    assert counts(study.runs[6:])["first"] > counts(study.runs[6:])["second"]


@pytest.mark.parametrize(
    "strategy",
    ["ei", "eifn", "kgfn", "tsfn", PKGFN(estimator="fantasies", samples=8), PKGFN(estimator="one-shot", samples=8)],
)
def test_research_strategies_take_every_kind_of_node(strategy):
    prep = node(cost=2, params={"kind": ["a", "b", "c"], "n": Int(1, 9, when={"kind": "a"})}, name="prep")(
        lambda kind, n: f"{kind}{n}"
    )
    size = node(cost=1, params={"x": (0, 1)}, name="size")(lambda prep, x: len(prep) * x)
    other = node(cost=1, name="other")(lambda prep, x: (x, x**2))
    last = node(cost=1, params={"y": (0, 1)}, free={"size": (0, 5)}, where=lambda y: y < 0.9, name="last")(
        lambda size, other, y: size + other[1] - y
    )
    study = study_of(
        [prep, size, other, last, node(known=True, name="end")(lambda last: -(last**2))], strategy=strategy
    )
    study.optimize(30, progress=False)
    assert all(run.status == "ok" for run in study.runs)
    assert {decision.kind for decision in study.decisions} & {"gain", strategy}


@pytest.mark.parametrize(
    "settings", [{"estimator": "exact"}, {"fantasies": 4}, {"estimator": "one-shot", "samples": 3}]
)
def test_a_setting_of_the_strategy_is_never_ignored(settings):
    with pytest.raises(UsageError):
        PKGFN(**settings)


@pytest.mark.parametrize("seed", range(2))
def test_a_plateau_is_not_tried_over_and_over(seed):
    table = np.random.default_rng(seed).random((4, 4, 4)) ** 8

    def repeats(strategy):
        stage = node(1, dict.fromkeys("xyz", (0, 3.999)), name="stage")(lambda x, y, z: table[int(x), int(y), int(z)])
        study = study_of([stage], strategy=strategy, seed=seed)
        study.optimize(50, progress=False)
        return len(study.runs) - len({run.value for run in study.runs})

    assert repeats("pkgfn") < repeats(ClosedForm(without=["ties"]))


def test_a_training_that_began_badly_is_finished_so_that_slow_starters_are_found():
    @node(cost=1, steps=27, params=dict.fromkeys("xy", (0, 1)))
    def train(x, y):
        quality = np.exp(-4 * ((x - 0.8) ** 2 + (y - 0.3) ** 2))
        for step in range(resume()[0] + 1, 28):
            checkpoint(quality if step > 20 else -0.1 * quality)

    study = study_of([train])
    study.optimize(20, progress=False)
    start = [id for decision in study.decisions if decision.kind == "start" for id in decision.runs]
    assert sum(run.step == 27 for run in study.runs if run.id in start) == 2
