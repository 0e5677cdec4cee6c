import sys
import threading

import pytest
from support import POINT, counts, point, study_of, three_stages

from flowbo import FlowboError, StageError, node


@pytest.mark.parametrize("bad", [float("nan"), float("inf"), -float("inf")])
def test_a_value_that_is_not_finite_is_a_charged_failure(bad):
    study = study_of([node(cost=2, params={"x": (0, 1)}, name="score")(lambda x: bad if x > 0.5 else x)])
    best = study.optimize(30, progress=False)
    failed = [run for run in study.runs if run.status == "failed"]
    assert failed
    assert all(run.value is None and run.cost == 2 and "finite" in run.error for run in failed)
    assert 0.3 < best.value <= 0.5


@pytest.mark.parametrize("seed", range(3))
def test_the_search_ends_near_an_edge_of_failure_without_dwelling_past_it(seed):
    prep, _, score = three_stages()

    @node(cost=4, params={"width": (0, 1)})
    def train(prep, width):
        if width > 0.7:
            raise MemoryError("too wide")
        return prep + width

    study = study_of([prep, train, score], seed=seed)
    best = study.optimize(400, progress=False)
    failed = [run for run in study.runs if run.status == "failed"]
    assert 0.65 < best.params["train"]["width"] <= 0.7
    assert 0 < sum(run.cost for run in failed) < 400 / 3
    assert 'raise MemoryError("too wide")' in failed[0].error
    assert study.recommend().params["train"]["width"] < 0.71


def typo(train, c):
    return train.maen()


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (typo, "train.maen()"),
        (lambda train, c: None, "returned a NoneType"),
        (lambda train, c: sys.exit(2), "SystemExit"),
    ],
)
def test_a_broken_stage_stops_the_study_early_and_upstream_outputs_are_kept(function, message, tmp_path):
    prep, train, _ = three_stages()
    study = study_of([prep, train, node(cost=1, params={"c": (0, 1)}, name="score")(function)], path=tmp_path)
    with pytest.raises(StageError, match="failed 5 times") as caught:
        study.optimize(1000, progress=False)
    assert message in str(caught.value)
    assert counts(study.runs)["score"] == 5
    assert study.spent <= 125
    with pytest.raises(FlowboError, match="never succeeded"):
        _ = study.best
    mended = study_of(three_stages(), path=tmp_path)
    mended.optimize(1000, max_runs=1, progress=False)
    assert (mended.runs[-1].node, mended.runs[-1].status) == ("score", "ok")


def test_a_stage_with_one_setting_that_fails_is_raised():
    with pytest.raises(StageError, match="ZeroDivisionError"):
        study_of(
            [node(cost=1, name="root")(lambda: 1 / 0), node(cost=1, params={"x": (0, 1)})(lambda root, x: x)]
        ).optimize(50, progress=False)


def test_evaluate_raises_the_users_error_and_only_the_user_retries_it(monkeypatch):
    import os

    @node(cost=1, params={"x": [1, 2, 3]})
    def stage(x):
        if x > 1 and os.environ["FLOWBO_FLAKY"]:
            raise KeyError("flaky")
        return x

    monkeypatch.setenv("FLOWBO_FLAKY", "1")
    study = study_of([stage])
    with pytest.raises(KeyError, match="flaky"):
        study.evaluate({"stage": {"x": 2}})
    study.optimize(10, progress=False)
    monkeypatch.setenv("FLOWBO_FLAKY", "")
    assert study.optimize(10, progress=False).value == 1
    assert study.evaluate({"stage": {"x": 2}}) == 2
    study.enqueue({"stage": {"x": 3}})
    assert study.optimize(10, progress=False).value == 3
    assert len(study.runs) == 5


def test_a_lambda_is_cached():
    make = node(cost=1, params={"a": (0, 1)}, name="make")(lambda a: lambda x: a + x)
    study = study_of([make, node(cost=1, params={"x": (0, 1)}, name="use")(lambda make, x: make(x))])
    assert [study.evaluate({"make": {"a": 1}, "use": {"x": x}}) for x in (0, 1)] == [1, 2]
    assert counts(study.runs) == {"make": 1, "use": 2}


@pytest.mark.parametrize("make", [lambda: (x for x in "ab"), lambda: {"lock": threading.Lock()}])
def test_an_output_that_cannot_be_stored_stops_with_the_way_out(make):
    _, train, score = three_stages()
    study = study_of([node(cost=1, params={"a": (0, 1)}, name="prep")(lambda a: make()), train, score])
    with pytest.raises(StageError, match=r"prep\(\) gave a .* cannot be stored.*Return plain data"):
        study.optimize(100, progress=False)
    assert len(study.runs) == 1


def test_an_output_that_never_loads_ends_with_an_error():
    class Brittle:
        def __reduce__(self):
            return int, ("not a number",)

    _, train, score = three_stages()
    study = study_of([node(cost=1, params={"a": (0, 1)}, name="prep")(lambda a: Brittle()), train, score])
    with pytest.raises(StageError, match="cannot be loaded"):
        study.evaluate(POINT)


def test_a_failure_in_a_callback_loses_no_run():
    study = study_of(three_stages())
    with pytest.raises(FlowboError, match="already running"):
        study.optimize(100, callbacks=[lambda study, run: study.evaluate(point())], progress=False)
    assert study.spent == 20
