import collections

import numpy as np
import pandas as pd
import pytest
import torch
from support import counts, history

import flowbo
from flowbo import Each, Fidelity, Study, node
from flowbo.model.curve_process import EXACT, NOISY, CurveProcess, curve_loss
from flowbo.model.curves import Curves, encode

TIMES = np.linspace(0, 3, 60)
RANGES = {"rate": (0.2, 2), "size": (0.5, 2)}
Pair = collections.namedtuple("Pair", "times values")


def decay(rate, size, times=TIMES):
    return size * np.exp(-rate * times)


OBSERVED = decay(0.7, 1.3)


def simulator(function=decay, **settings):
    return node(1, RANGES, name="simulate", **settings)(lambda rate, size: function(rate, size))


@node(known=True)
def misfit(simulate):
    return float(np.nanmean((simulate - OBSERVED) ** 2))


def fitted(nodes, budget=12, **settings):
    study = Study(nodes, **{"direction": "minimize", **settings})
    study.optimize(budget, progress=False)
    return study


def error(study):
    found = study.best.params["simulate"]
    return max(abs(found["rate"] - 0.7), abs(found["size"] - 1.3))


def test_a_curve_is_fitted_closely_in_a_few_calls_and_resumes_alike(tmp_path):
    study = fitted([simulator(), misfit])
    assert error(study) < 0.02
    assert counts(study.runs)["simulate"] == 12
    for _ in range(3):
        broken = Study([simulator(), misfit], direction="minimize", path=tmp_path)
        broken.optimize(12, max_runs=8, progress=False)
    assert history(broken) == history(study)


@pytest.mark.parametrize(
    "output",
    [
        np.arange(24, dtype=np.int32).reshape(2, 3, 4),
        np.arange(9) * (1 + 2j),
        [0.5, 1, 2] * 4,
        torch.arange(10.0),
        pd.Series(np.arange(10.0), pd.date_range("2020", periods=10), name="level"),
        pd.DataFrame({"a": [1, 2], "b": pd.array([0.5, None], "Float64")}, index=["x", "y"]),
        {"field": np.ones((3, 3)), "total": 2.0, "pair": Pair(TIMES, OBSERVED)},
    ],
)
def test_an_output_comes_back_from_its_numbers(output):
    numbers, form, decode = encode(output)
    again = decode(numbers.copy())
    assert type(again) is type(output)
    assert encode(again).form == form
    np.testing.assert_array_equal(encode(again).numbers, numbers)


@pytest.mark.parametrize("prior", [EXACT, NOISY])
def test_the_gradient_of_the_fit_is_that_of_its_loss(prior):
    rng = np.random.default_rng(0)
    logs, data = rng.normal(-0.5, 0.5, 4), (rng.random((9, 3)), rng.normal(size=(9, 4)), rng.random(4), prior)
    steps = 1e-5 * np.eye(len(logs))
    slopes = [(curve_loss(logs + step, *data)[0] - curve_loss(logs - step, *data)[0]) / 2e-5 for step in steps]
    np.testing.assert_allclose(curve_loss(logs, *data)[1], slopes, rtol=1e-4)


@pytest.mark.parametrize("is_growth", [False, True])
def test_growth_is_modelled_as_a_logarithm_and_comes_back_as_it_was(is_growth):
    inputs = np.random.default_rng(0).random((12, 2))
    lines = 8 * inputs[:, :1] * np.linspace(0, 1, 30) + inputs[:, 1:]
    values = np.exp(lines) if is_growth else lines - 4
    process = CurveProcess(inputs[1:], Curves([], values[1:], 0, np.asarray, []), 2, None, is_noisy=False)
    predicted = process.decode(process.predict(inputs)[0])
    np.testing.assert_allclose(predicted[1:], values[1:], rtol=1e-4, atol=1e-4)
    np.testing.assert_allclose(predicted[0], values[0], rtol=0.1 * is_growth, atol=0.05)


def test_several_simulators_a_loaded_table_and_a_parameter_of_the_loss():
    rise = node(1, {"speed": (0.2, 2)}, name="rise")(lambda speed: {"values": 1 - decay(speed, 1)})
    table = node(1, name="table")(lambda: {"site": "north", "seen": OBSERVED + 0.25 * (1 - decay(1.5, 1))})

    @node(known=True, params={"weight": (0, 1)})
    def loss(simulate, rise, table, weight):
        return np.abs(simulate + weight * rise["values"] - table["seen"]).max()

    study = fitted([simulator(), rise, table, loss], 16)
    assert study.best.value < 0.03
    assert any(decision.stages == ("loss",) for decision in study.decisions)
    assert counts(study.runs)["table"] == 1


def test_failures_gaps_and_wild_curves_do_not_blind_the_fit():
    def unruly(rate, size):
        curve = decay(rate, size) / (size < 1.8)
        curve[:3], curve[int(rate * 20) + 5] = np.nan, np.nan
        return curve * (1e30 if rate > 1.5 else 1)

    with np.errstate(all="ignore"):
        assert error(fitted([simulator(lambda rate, size: unruly(rate, size) + 0 / (size > 0.6)), misfit], 20)) < 0.05


def test_a_noisy_simulator():
    rng = np.random.default_rng(0)
    assert (
        error(
            fitted([simulator(lambda *at: decay(*at) + rng.normal(0, 0.05, 60), noisy=True, version="1"), misfit], 16)
        )
        < 0.12
    )


def test_a_bound_and_an_objective_that_are_formulas_of_a_curve():
    totals = node(known=True, name="totals")(lambda simulate: {"area": simulate.mean(), "late": simulate[30:].max()})
    study = fitted(
        [simulator(), totals], direction="maximize", objective="totals.area", constraints={"totals.late": (None, 0.3)}
    )
    assert study.best.metrics["totals.late"] <= 0.3
    assert study.best.value > 0.95 * decay(np.log(2 / 0.3) / TIMES[30], 2).mean()


def test_each_experiment_has_its_own_curve_and_observations():
    simulate = node(1, RANGES | {"dose": Each([1, 3])}, name="simulate")(
        lambda rate, size, dose: decay(rate, size * dose)
    )
    loss = node(known=True, name="loss")(lambda simulate, dose: ((simulate - dose * OBSERVED) ** 2).sum())
    assert error(fitted([simulate, loss], 20)) < 0.05


def test_a_simulator_with_levels():
    @node(lambda cells: cells / 100, RANGES | {"cells": Fidelity([10, 100])})
    def simulate(rate, size, cells):
        return decay(rate * (1 + 0.5 / cells - 0.005), size)

    study = fitted([simulate, misfit], 8)
    assert (study.best.params["simulate"]["cells"], error(study) < 0.05) == (100, True)


def test_told_curves_and_those_of_an_earlier_loss_are_used(tmp_path):
    other = node(known=True, name="misfit")(lambda simulate: float(((simulate - decay(1, 1)) ** 2).sum()))
    study = Study([simulator(), other], direction="minimize", path=tmp_path)
    for _ in range(8):
        job = study.ask()
        study.tell(job, decay(**job.params["simulate"]))
    study = fitted([simulator(), misfit], 12, path=tmp_path)
    assert (error(study) < 0.02, counts(study.runs)["simulate"]) == (True, 12)


@pytest.mark.parametrize(
    ("function", "problem"),
    [
        (lambda rate, size: decay(rate, size)[: 20 + int(20 * rate)], "whose shape or labels vary"),
        (lambda rate, size: np.full(100_001, rate), "100,001 numbers, and the limit is 100,000"),
        (lambda rate, size: [rate, "text"], "a str, which is no array of numbers"),
    ],
)
def test_a_formula_that_cannot_be_used_gives_one_warning(function, problem, caplog):
    study = fitted([simulator(function), node(known=True, name="first")(lambda simulate: simulate[0])], 7)
    assert (study.spent, caplog.text.count("first() is known=True, but"), caplog.text.count(problem)) == (7, 1, 1)


def test_lost_outputs_only_cost_the_model_its_curves(tmp_path):
    study = fitted([simulator(), misfit], 5, path=tmp_path)
    study.prune()
    assert fitted([simulator(), misfit], 9, path=tmp_path).spent == flowbo.load(tmp_path).spent == 9
