import numpy as np
import pytest
from support import point, study_of, three_stages

import flowbo
from flowbo import Each, Fidelity, FlowboError, Output, Prediction, UsageError, checkpoint, node, resume
from flowbo.study.recommend import consult

SQUARE = {"x": (0, 1), "y": (0, 1)}


def at(x, y=None):
    return {"stage": {"x": x} | ({} if y is None else {"y": y})}


def told(function, count=40, **settings):
    study = study_of([node(cost=1, params=SQUARE, name="stage")(function)], **settings)
    rows = np.random.default_rng(0).random((count, 2))
    study.add_results([{"x": x, "y": y, "stage": function(x, y)} for x, y in rows])
    return study


@pytest.mark.parametrize(
    ("function", "direction", "width"),
    [
        (lambda x, y: 1000 + np.sin(9 * x) + y, "maximize", 0.01),
        (lambda x, y: float(np.exp(12 * ((x - 0.3) ** 2 + (y - 0.6) ** 2))) - 1, "minimize", 0.05),
        (lambda x, y: float(x > 0.5) + 0.3 * np.sin(40 * y), "minimize", 1),
    ],
)
def test_intervals_hold_untried_settings_and_beat_a_constant(function, direction, width):
    study, rows = told(function, direction=direction), np.random.default_rng(1).random((300, 2))
    truths = np.array([function(*row) for row in rows])
    low, value, high = np.transpose([(p.low, p.value, p.high) for p in study.predict([at(*row) for row in rows])])
    assert ((low <= value) & (value <= high)).all()
    assert ((low <= truths) & (truths <= high)).mean() >= 0.8
    assert np.median(high - low) < width * np.ptp(np.quantile(truths, [0.05, 0.95]))
    assert low.min() >= 0 or truths.min() < 0


def test_leaving_a_result_out_is_the_same_as_never_having_had_it():
    study = told(lambda x, y: np.sin(4 * x) + y, 12)
    with consult(study._session, "pkgfn", 0) as model:
        network, results = model.network, model.observations.measured()
        (process,), designs = network.processes.values(), model.observations.result_designs(results)
        inputs = network.inputs("stage", network.batch(designs), {})[:, 0, 0]
        (other,) = network.without(lambda _, runs: (runs == designs[3]).all(1)).processes.values()
        slow = process.to_botorch()
        slow.set_train_data(*[np.delete(part, 3, 0) for part in (slow.train_inputs[0], slow.train_targets)], False)
        expected = slow.posterior(process.scale(inputs[[3]])).mean.item() * process.spread + process.centre
        assert other.mean(inputs[[3]]).item() == pytest.approx(expected, abs=1e-5)


def test_a_measured_setting_gives_its_measurement_and_asking_changes_nothing():
    asked, other = study_of(three_stages()), study_of(three_stages())
    with pytest.raises(FlowboError, match="no model yet"):
        asked.predict(point())
    for study in (asked, other):
        study.optimize(120, progress=False)
    value = asked.best.value
    assert asked.predict(asked.best.params) == Prediction(value, value, value)
    assert (asked.predict([]), asked.best.std) == ([], 0)
    first, second = asked.predict([point(), point(c=0)])
    assert first.low < first.value < first.high
    assert asked.predict(point()).value == pytest.approx(first.value) and second.value < first.value
    for study in (asked, other):
        study.optimize(130, progress=False)
    assert [run.params for run in asked.runs] == [run.params for run in other.runs]
    for params, result, problem in (
        ({"prep": {"a": 0}}, None, "missing"),
        (point(), "prep.size", "neither"),
        (3, None, "dict"),
    ):
        with pytest.raises(UsageError, match=problem):
            asked.predict(params, result)


def test_any_objective_or_bounded_result_is_predicted_in_its_own_unit():
    stage = node(cost=1, params={"x": (0, 1)}, name="stage")(lambda x: Output(x, {"ms": 900 - 500 * x, "mb": -x}))
    aim = {"direction": {"stage": "maximize", "stage.ms": "minimize"}, "constraints": {"stage.mb": (None, -0.2)}}
    study = study_of([stage], **aim)
    for x in np.linspace(0, 1, 8):
        study.evaluate(at(x))
    found = [study.predict(at(0.5), name).value for name in (None, "stage.ms", "stage.mb")]
    assert found == pytest.approx([0.5, 650, -0.5], rel=0.02)


def test_a_sum_of_squares_is_never_predicted_below_zero():
    times = np.linspace(0, 5, 30)
    simulate = node(cost=1, params={"rate": (0.1, 2), "size": (1, 9)}, name="simulate")(
        lambda rate, size: size * np.exp(-rate * times)
    )
    misfit = node(known=True, name="misfit")(lambda simulate: ((simulate - 4 * np.exp(-0.7 * times)) ** 2).sum())
    study = study_of([simulate, misfit], direction="minimize")
    study.optimize(9, progress=False)
    rows = np.random.default_rng(0).uniform([0.1, 1], [2, 9], (50, 2))
    found = study.predict([{"simulate": {"rate": rate, "size": size}} for rate, size in rows])
    assert min(item.low for item in found) >= 0
    assert (
        np.mean([item.low <= misfit(simulate(*row)) <= item.high for item, row in zip(found, rows, strict=True)]) > 0.7
    )
    assert max(item.high for item in found) < 3 * max(misfit(simulate(*row)) for row in rows)
    assert 0 <= study.recommend().mean < 1


def test_over_items_it_is_the_mean_and_the_best_has_its_standard_error():
    study = study_of([node(cost=1, params={"x": (0, 1), "k": Each([0, 1, 5])}, name="stage")(lambda x, k: x + k)])
    for x in np.linspace(0, 1, 6):
        study.evaluate(at(x))
    assert study.predict(at(0.5)).value == pytest.approx(2.5, abs=0.05)
    assert study.predict(at(1)) == Prediction(3, 3, 3)
    assert study.best.std == pytest.approx(np.std([0, 1, 5], ddof=1) / 3**0.5)


def test_steps_and_levels_are_predicted_in_full():
    @node(cost=lambda rows: rows, steps=4, params={"x": (0, 1), "rows": Fidelity([1, 4])})
    def stage(x, rows):
        for step in range(resume()[0] + 1, 5):
            checkpoint(x + step / 4 + rows / 4)

    study = study_of([stage])
    for x in np.linspace(0, 1, 6):
        study.evaluate(at(x))
    assert study.predict(at(0.5)).value == pytest.approx(2.5, abs=0.1)
    assert study.predict(study.best.params) == Prediction(3, 3, 3)
    with pytest.raises(UsageError, match="last level"):
        study.predict({"stage": {"x": 0.5, "rows": 1}})


@pytest.mark.parametrize("seed", range(3))
def test_a_noisy_best_is_measured_again(tmp_path, seed):
    rng = np.random.default_rng(seed)
    stage = node(cost=1, params={"x": (0, 1)}, noisy=True, name="stage", version="1")(
        lambda x: rng.normal(-((x - 0.4) ** 2), 0.05)
    )
    study = study_of([stage], path=tmp_path, seed=seed)
    best = study.optimize(26, progress=False)
    draws = [run.value for run in study.runs if run.params == best.params]
    assert len(draws) > 1
    assert best.std == flowbo.load(tmp_path).best.std == pytest.approx(0.05 / len(draws) ** 0.5, rel=0.6)
    assert study.predict(best.params).low < study.predict(best.params).high


def test_a_single_noisy_draw_has_the_noise_of_the_model():
    rng = np.random.default_rng(0)
    study = study_of([node(cost=1, params={"x": (0, 1)}, noisy=True, name="stage")(lambda x: x)])
    study.add_results([{"x": x, "stage": rng.normal(100 * x, 5)} for x in np.linspace(0, 1, 40)])
    assert 3 < study.best.std < 8


def test_the_report_has_the_model_as_of_the_last_optimize_without_torch(project):
    study = study_of(three_stages(), path=project.folder / "study")
    study.optimize(200, progress=False)
    project.write(
        "main.py",
        """
        import json, sys, flowbo
        saved = flowbo.load("study")
        saved.report("report.html")
        print(json.dumps([[saved.plot(kind).to_json() for kind in ("slices", "validation")], "torch" in sys.modules]))
        """,
    )
    assert project.run() == [[study.plot(kind).to_json() for kind in ("slices", "validation")], False]
    assert "The model predicts well" in (project.folder / "report.html").read_text()
    (line,) = [trace for trace in study.plot("slices").data if trace.name == "median" and trace.xaxis == "x3"]
    assert line.y[0] == pytest.approx(study.predict(study.best.params | {"score": {"c": 0}}).value)
    study_of([three_stages()[0], node(cost=1, name="score")(lambda prep: 0)], path=study.path)
    assert not flowbo.load(study.path).plot("slices").data
