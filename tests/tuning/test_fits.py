"""Least-squares fits. SciPy's `least_squares` on the true function is the oracle for values and for errors."""

import json
import pickle
import random
import sys

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.optimize import least_squares
from support import cases, counts, history

import flowbo
from flowbo import Each, Fidelity, Fit, Float, FlowboError, Int, StageError, Study, UsageError, node
from flowbo.cli import main

TIMES = np.linspace(0.1, 5, 30)
RANGES = {"rate": Float(0.1, 3, log=True), "size": (0.5, 3)}
NOISE = 0.02 * np.random.default_rng(0).normal(size=len(TIMES))


def pulse(rate, size, times=TIMES):
    return size * times * np.exp(-rate * times)


OBSERVED = pulse(0.8, 2) + NOISE


def simulator(function=pulse, params=RANGES, **settings):
    return node(1, params, name="simulate", version="1", **settings)(lambda **values: function(**values))


def fit_to(observed=OBSERVED, sigma=0.02):
    return node(known=True, name="misfit")(lambda simulate: Fit(simulate, observed, sigma, TIMES))


def fitted(nodes, budget=15, **settings):
    study = Study(nodes, direction="minimize", **settings)
    study.optimize(budget, progress=False)
    return study


def oracle(residuals, start):
    """The least sum of squares, and the covariance there."""
    found = least_squares(residuals, start, x_scale="jac", jac="3-point")
    return 2 * found.cost, np.linalg.inv(found.jac.T @ found.jac)


LEAST, COVARIANCE = oracle(lambda values: (pulse(*values) - OBSERVED) / 0.02, [0.8, 2])


@pytest.mark.parametrize(
    ("arguments", "value"),
    [
        (([1, 2, 3], [2, None, 5]), 5),
        ((torch.tensor([1.0, 2]), pd.Series([2, pd.NA], dtype="Int64"), [0.5, np.nan]), 4),
        ((np.array([1, np.nan]), np.ma.array([3, 7], mask=[0, 1])), 4),
        (({"a": [1], "b": 2.0, "c": "unused"}, {"a": [3], "b": 5}, {"a": 2, "b": 1}), 10),
        ((pd.DataFrame({"a": [1, 1], "b": [0, 0]}), pd.DataFrame({"b": [1, 2]})), 5),
        (([1, 2], [[1, 2], [2, 4]]), 5),
        (([1j], [2 + 3j]), 8),
    ],
)
def test_a_fit_is_its_sum_of_squares_however_the_data_come(arguments, value):
    fit = Fit(*arguments)
    assert float(fit) == value == (pickle.loads(pickle.dumps(fit)).residuals ** 2).sum()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((np.ones(3), np.ones((3, 1))), r"shape \(3,\), and `observed` has \(3, 1\)"),
        (([1], [1], 0), "must be above 0"),
        (([1], [1], np.nan), "must be above 0"),
        (({"volt": [1]}, {"volts": [1]}), "Did you mean 'volt'"),
        (([1], {"a": [1], "b": [1]}), "several series"),
        (({"a": [1]}, [1]), "same names"),
        (([1], ["1,5"]), "must be numbers"),
        (([1], [np.nan]), "no observation"),
    ],
)
def test_a_fit_that_makes_no_sense_is_refused(arguments, message):
    with pytest.raises(UsageError, match=message):
        Fit(*arguments)


def test_a_fit_is_not_maximised():
    with pytest.raises(StageError, match="direction='minimize'"):
        Study([simulator(), fit_to()], direction="maximize").optimize(9, progress=False)


@pytest.mark.parametrize("sigma", [0.02, None])
def test_errors_and_correlations_are_those_of_the_true_slopes(sigma, tmp_path, capsys):
    study = fitted([simulator(), fit_to(sigma=sigma)], 12, path=tmp_path)
    std = np.sqrt(COVARIANCE.diagonal() * (1 if sigma else LEAST / 28))
    found = study.uncertainty()
    assert study.best.value == pytest.approx(LEAST * (1 if sigma else 0.02**2), rel=1e-3)
    assert found.std == {"simulate": pytest.approx({"rate": std[0], "size": std[1]}, rel=0.02)}
    expected = COVARIANCE[0, 1] / np.sqrt(COVARIANCE.diagonal().prod())
    assert found.correlation["simulate.rate"]["simulate.size"] == pytest.approx(expected, abs=0.01)
    assert found.undetermined == [] and flowbo.load(tmp_path).uncertainty() == found

    for command in ("status", "best"):
        main([command, str(tmp_path)])
        assert f"± {found.std['simulate']['size']:.2g}" in (printed := capsys.readouterr().out)
        assert ("The fit has converged" in printed) == (command == "status")
    main(["best", "--json", str(tmp_path)])
    assert json.loads(capsys.readouterr().out)["std"] == found.std
    observed, line, residuals = flowbo.load(tmp_path).plot("fit").data
    assert (observed.y, line.y) == (tuple(OBSERVED), tuple(study.best.output("simulate")))
    assert np.square(residuals.y).sum() == pytest.approx(study.best.value)
    assert "Correlations of the fitted" in study.report(tmp_path / "report.html").read_text()


@pytest.mark.parametrize("noise", [NOISE, 0])
def test_what_the_data_cannot_tell_apart_is_named_and_has_no_error(noise, tmp_path, capsys):
    def circuit(ohms, farads, volts, colour):
        return volts * (1 - np.exp(-TIMES / (ohms * farads)))

    ranges = {"ohms": (0.3, 5), "farads": (0.2, 4), "volts": (1, 8), "colour": (0, 1)}
    observed = circuit(1.5, 0.6, 5, 0) + noise
    found = fitted([simulator(circuit, ranges), fit_to(observed, None)], 36, path=tmp_path).uncertainty()
    assert sorted(map(sorted, found.undetermined)) == [["simulate.colour"], ["simulate.farads", "simulate.ohms"]]
    assert [name for name, std in found.std["simulate"].items() if std < 0.01] == ["volts"]
    main(["best", str(tmp_path)])
    assert "cannot tell simulate.farads and simulate.ohms apart" in capsys.readouterr().out


def test_a_parameter_at_the_end_of_its_range_and_a_poor_fit_are_named(tmp_path, capsys):
    fitted([simulator(params=RANGES | {"size": (0.5, 1.5)}), fit_to()], path=tmp_path)
    main(["best", str(tmp_path)])
    assert "size, 1.5, is at the high end" in (printed := capsys.readouterr().out) and "misses the data" in printed
    assert fitted([simulator(), fit_to()], 22, path=tmp_path).best.value < 1.01 * LEAST


def test_too_few_runs_give_no_errors_and_say_how_many_more_are_needed():
    study = Study([simulator(), fit_to()], direction="minimize")
    study.evaluate({"simulate": {"rate": 0.8, "size": 2}})
    with pytest.raises(FlowboError, match="at least 2 more runs"):
        study.uncertainty()
    study.optimize(10, progress=False)
    assert study.uncertainty().std["simulate"]["size"] == pytest.approx(COVARIANCE[1, 1] ** 0.5, rel=0.05)
    with pytest.raises(FlowboError, match=r"returns a flowbo\.Fit"):
        fitted([node(1, {"x": (0, 1)}, name="plain")(lambda x: x)], 2).uncertainty()


def test_a_short_curve_is_fitted_as_the_same_with_zeros_added_and_a_plain_sum_as_a_fit():
    def squares():
        return node(known=True, name="misfit")(lambda simulate: ((simulate[:6] - OBSERVED[::5]) ** 2).sum())

    def calls(zeros, misfit):
        study = fitted([simulator(lambda **at: np.append(pulse(**at)[::5], [0] * zeros)), misfit], 9)
        return [list(run.params["simulate"].values()) for run in study.runs[:12]]

    as_fit = node(known=True, name="misfit")(lambda simulate: Fit(simulate, OBSERVED[::5]))
    np.testing.assert_allclose(calls(0, squares()), calls(0, as_fit), rtol=1e-3)
    np.testing.assert_allclose(calls(0, squares())[-1], calls(3, squares())[-1], rtol=0.02)


def test_patience_ignores_gains_that_are_too_small_to_matter():
    counter = iter(range(1, 1000))
    creeping = node(1, {"x": (0, 1)}, name="loss", version="1", noisy=False)(lambda x: 1 + 10.0 ** -(next(counter) - 2))
    assert Study([creeping], direction="minimize").optimize(30, patience=4, progress=False).value > 1 + 1e-9


def test_a_local_minimum_is_left_for_a_lower_one():
    def tone(pace, size):
        return size * np.sin(pace * TIMES)

    study = fitted([simulator(tone, {"pace": (0.5, 6), "size": (0.5, 3)}), fit_to(tone(5.4, 1) + NOISE)], 30)
    kinds = [decision.kind for decision in study.decisions]
    first = study.runs[: 2 * kinds.index("elsewhere")]
    assert min(run.value for run in first if run.node == "misfit") > 100 * study.best.value


def test_a_batch_has_no_twins():
    study = Study([simulator(), fit_to()], direction="minimize")
    for _ in range(2):
        jobs = [study.ask() for _ in range(6)]
        places = np.log([list(job.params["simulate"].values()) for job in jobs])
        assert (np.abs(places[:, None] - places).max(-1) + np.eye(6)).min() > 0.01
        for job in jobs:
            study.tell(job, pulse(**job.params["simulate"]))


def test_every_stored_curve_is_scored_on_new_observations_with_no_budget_left(tmp_path):
    resample = node(0, name="resample")(lambda simulate, stride: simulate[::stride])
    misfit = node(known=True, name="misfit")(lambda resample, stride: Fit(resample, OBSERVED[::stride]))
    fitted([simulator(), resample, misfit], 28, path=tmp_path, inputs={"stride": 1})
    study = fitted([simulator(), resample, misfit], 5, path=tmp_path, inputs={"stride": 2})
    assert counts(study.runs) == {"simulate": 28, "resample": 28, "misfit": 28}


def test_curves_from_elsewhere_are_scored_and_teach_the_search(tmp_path):
    times = node(1, name="times")(lambda: TIMES)
    simulate = node(1, RANGES, name="simulate")(lambda times, rate, size: pulse(rate, size, times))
    misfit = node(known=True, params={"offset": (-1, 1.4)}, name="misfit")(
        lambda simulate, offset: Fit(simulate + offset, OBSERVED, 0.02)
    )
    study = Study([times, simulate, misfit], direction="minimize", path=tmp_path)
    settings = np.random.default_rng(0).uniform((0.4, 1), (1.5, 3), (8, 2)).tolist()
    rows = [{"rate": rate, "size": size, "simulate": pulse(rate, size).tolist()} for rate, size in settings]
    assert [study.add_results(table) for table in (rows, pd.DataFrame(rows))] == [8, 0]
    assert counts(study.runs)["misfit"] == 8 and study.spent == 0
    np.testing.assert_array_equal(study.best.output("simulate"), pulse(**study.best.params["simulate"]))

    with pytest.raises(UsageError, match="another shape"):
        study.add_results([rows[0] | {"simulate": np.ones(5)}])
    with pytest.raises(UsageError, match="no curve of numbers"):
        study.add_results([rows[0] | {"simulate": ["a", "b"]}])
    assert study.add_results([rows[0] | {"simulate": OBSERVED - 0.2}]) == 1 and study.best.value < 1e-9
    assert study.add_results(rows) == 1 and study.best.value > 1
    assert study.optimize(4, progress=False).value < 1.01 * LEAST


def test_a_curve_is_predicted_in_its_own_form_and_any_runs_output_can_be_had(tmp_path):
    framed = simulator(lambda **at: pd.DataFrame({"level": pulse(**at)}, TIMES))
    misfit = node(known=True, name="misfit")(lambda simulate: Fit(simulate, {"level": OBSERVED}))
    study = fitted([framed, misfit], path=tmp_path)
    new, own = study.predict([{"simulate": {"rate": 1.1, "size": 1.4}}, study.best.params], result="simulate")
    truth = pulse(1.1, 1.4)
    assert ((new.low["level"] <= truth) & (truth <= new.high["level"])).mean() > 0.7
    assert (new.high - new.low)["level"].max() < 0.1 and own.low.equals(own.high)
    assert own.value.equals(study.best.output("simulate"))
    first, second = study.runs[:2]
    np.testing.assert_array_equal(flowbo.load(tmp_path).output(first.id)["level"], pulse(**first.params["simulate"]))
    assert isinstance(study.output(second), Fit) and study.output(second) == second.value
    with pytest.raises(UsageError, match="no such run"):
        study.output(10_000)


def test_a_fit_behind_a_command_that_writes_a_table(project):
    (project.folder / "solve.py").write_text(
        "import math, sys\nrate, size = map(float, sys.argv[1:])\n"
        "rows = [f'{t / 20},{size * t / 20 * math.exp(-rate * t / 20):.6g}' for t in range(101)]\n"
        "open('out.csv', 'w').write('\\n'.join(['time,level', *rows]))\n"
    )
    line = f"{sys.executable} -S solve.py {{rate}} {{size}}"
    solve = flowbo.command(line, name="solve", cost=1, params=RANGES, outs=["out.csv"], root=project.folder)
    table = node(0, name="table")(lambda solve: pd.read_csv(solve / "out.csv"))
    misfit = node(known=True, name="misfit")(
        lambda table: Fit(np.interp(TIMES, table["time"], table["level"]), OBSERVED, 0.02)
    )
    std = fitted([solve, table, misfit], 13).uncertainty().std["solve"]
    assert [std["rate"], std["size"]] == pytest.approx(np.sqrt(COVARIANCE.diagonal()), rel=0.05)


FEATURES = ("own", "integer", "choice", "items", "levels", "fails", "rough", "series", "two stages", "hints", "jobs")


@pytest.mark.parametrize("seed", cases(len(FEATURES)))
def test_fits_work_with_the_other_features(seed, tmp_path):
    rng = random.Random(seed)
    has = {FEATURES[seed % len(FEATURES)], rng.choice(FEATURES)}
    truth, doses = [rng.uniform(0.4, 1.5), rng.uniform(1, 2.5), 0.1 * ("own" in has)], [1, 2][: 1 + ("items" in has)]

    def curve(rate, size, dose=1, power=2, shape="pulse", cells=4):
        values = dose * pulse(rate * (1 + 0.1 / cells - 0.025), size) * TIMES ** ((power - 2) / 4)
        return values if shape == "pulse" else values / (1 + TIMES)

    def stage(prepare=None, **values):
        if "fails" in has and hash(values["size"]) % 7 == 0:
            raise ArithmeticError
        rough = 1e-5 * ("rough" in has) * np.random.default_rng(abs(hash(values["size"]))).normal(size=len(TIMES))
        return curve(**(prepare or {}), **values) + rough

    def residuals(values):
        return np.concatenate([(curve(*values[:2], dose) + sum(values[2:]) - observed[dose]) / 0.02 for dose in doses])

    def misfit(simulate, dose, offset=0.0):
        if "series" not in has:
            return Fit(simulate + offset, observed[dose], 0.02)
        parts = lambda values: {"early": values[:9], "late": 1e3 * values[9:]}  # noqa: E731
        return Fit(parts(simulate + offset), parts(observed[dose]), {"early": 0.02, "late": 20})

    observed = {dose: curve(*truth[:2], dose) + truth[2] + np.roll(NOISE, dose) for dose in doses}
    extras = {"integer": ("power", Int(1, 4)), "choice": ("shape", ["pulse", "other"])}
    extras |= {"items": ("dose", Each(doses)), "levels": ("cells", Fidelity([1, 4]))}
    params = RANGES | dict(extras[name] for name in sorted(has & extras.keys()))
    cost = (lambda cells: cells / 4) if "levels" in has else 1
    nodes = [node(known=True, params={"offset": (-1, 1)} if "own" in has else {}, version="1")(misfit)]
    if "two stages" in has:
        nodes.append(
            node(1, {"rate": params.pop("rate")}, name="prepare")(lambda rate: {"rate": rate, "shape": "pulse"})
        )
        function = lambda prepare, **values: stage(**prepare | values)  # noqa: E731
    else:
        function = lambda **values: stage(**values)  # noqa: E731
    nodes.append(node(cost, params, name="simulate", version="1", noisy=False)(function))
    hints = [{"rate": 1.0, "size": 2.0, "misfit": 5.0}] if "hints" in has else None
    inputs = {} if "items" in has else {"dose": 1}
    budget = (14 + 8 * len(has & {"integer", "choice", "fails"})) * (len(doses) + ("two stages" in has))

    def study(name):
        return Study(nodes, direction="minimize", path=tmp_path / name, seed=seed, learn_from=hints, inputs=inputs)

    whole = study("whole")
    if "jobs" in has and not has & {"two stages", "fails"}:
        for job in [whole.ask() for _ in range(4)]:
            whole.tell(job, function(**job.params["simulate"]))
    whole.optimize(budget, progress=False)
    least, covariance = oracle(residuals, truth[: 2 + ("own" in has)])
    found = {name: std for own in whole.uncertainty().std.values() for name, std in own.items()}
    assert whole.best.value * len(doses) < 1.02 * least and whole.spent <= budget
    assert [found["rate"], found["size"]] == pytest.approx(np.sqrt(covariance.diagonal()[:2]), rel=0.1)
    if not has & {"jobs", "levels"}:
        for _ in range(3):
            study("broken").optimize(budget, max_runs=7, progress=False)
        assert history(study("broken")) == history(whole)[:21]
